//! The only code that calls libyang.
//!
//! It goes through `yang2::ffi`, because the safe calls of `yang2` hand C unterminated strings and lack
//! what validation of a part needs. Every string passed here ends in a NUL and holds no other. libyang
//! gets module texts and single values; trees are built for it node by node.

mod load;
mod mirror;
mod tree;

use std::ffi::{CStr, CString, c_char};
use std::ptr;

use yang2::ffi;

pub(super) use tree::{Check, Diagnostic};

use super::error::shorten;
use super::value::Value;
use super::{Error, SchemaNode, Tag};

/// A libyang context whose modules are compiled and never change again.
pub(super) struct Context {
    raw: *mut ffi::ly_ctx,
    /// libyang's node for each [`SchemaNode::id`]. They live as long as the context.
    nodes: Vec<*const ffi::lysc_node>,
}

// SAFETY: libyang ties nothing in a context to a thread but its error records, which every method here
// reads and clears before it returns.
unsafe impl Send for Context {}

impl Context {
    /// Checks `text`, in the JSON form, against the type of a leaf or leaf-list, and makes it canonical.
    pub fn value(&self, node: &SchemaNode, text: &str) -> Result<Value, Error> {
        assert!(node.is_terminal() && node.kind != super::Kind::Any, "{node:?} has no type");
        let value = terminated(text)?;
        let mut real_type = ptr::null();
        let mut canonical = ptr::null();
        // SAFETY: the node is a leaf or leaf-list of this context, and `value` has `text.len()` bytes. On
        // success we own one reference to the dictionary string `canonical`, and give it back.
        unsafe {
            let result = ffi::lyd_value_validate(
                self.raw,
                self.node(node),
                value.as_ptr(),
                text.len(),
                ptr::null(),
                &mut real_type,
                &mut canonical,
            );
            // A reference is incomplete until there is a tree to look for its target in.
            if result != ffi::LY_ERR::LY_SUCCESS && result != ffi::LY_ERR::LY_EINCOMPLETE {
                let Diagnostic { message, app_tag, .. } = self.last_diagnostic();
                // RFC 7950, Section 7.5.4.1: a module's own `error-message` is passed on as it is.
                let is_libyangs = ["Invalid", "Unsatisfied", "Value", "Failed"]
                    .iter()
                    .any(|word| message.starts_with(word));
                let message = if is_libyangs {
                    format!("bad value for \"{}\": {}", node.name, shorten(&in_one_line(&message)))
                } else {
                    shorten(&message)
                };
                let mut error = Error::new(Tag::InvalidValue, message);
                error.app_tag = app_tag;
                return Err(error);
            }
            let value =
                Value { text: string(canonical).unwrap_or_default().into(), form: mirror::form(real_type) };
            ffi::lydict_remove(self.raw, canonical);
            Ok(value)
        }
    }

    fn node(&self, node: &SchemaNode) -> *const ffi::lysc_node {
        self.nodes[node.id as usize]
    }

    /// Takes the errors that this thread's last call left.
    fn take_diagnostics(&self) -> Vec<Diagnostic> {
        let mut diagnostics = Vec::new();
        // SAFETY: the records belong to this thread, and stay until they are cleared here.
        unsafe {
            let mut next = ffi::ly_err_first(self.raw);
            while let Some(item) = next.as_ref() {
                if item.level == ffi::LY_LOG_LEVEL::LY_LLERR {
                    diagnostics.push(Diagnostic {
                        message: string(item.msg).unwrap_or_default(),
                        app_tag: string(item.apptag),
                        path: string(item.data_path).or_else(|| string(item.schema_path)),
                        line: item.line,
                    });
                }
                next = item.next;
            }
            ffi::ly_err_clean(self.raw, ptr::null_mut());
        }
        diagnostics
    }

    fn last_diagnostic(&self) -> Diagnostic {
        self.take_diagnostics().pop().unwrap_or_else(|| Diagnostic::new("libyang gave no reason"))
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: no tree outlives the call that built it.
        unsafe { ffi::ly_ctx_destroy(self.raw) }
    }
}

/// libyang gives a line for each member of a union, which starts with the name of its plugin.
fn in_one_line(message: &str) -> String {
    fn cause(line: &str) -> &str {
        let line = line.trim();
        line.strip_prefix("libyang 2 - ")
            .and_then(|rest| rest.split_once(": "))
            .map_or(line, |(_, cause)| cause)
    }
    message.lines().map(cause).collect::<Vec<_>>().join(" ")
}

fn terminated(text: &str) -> Result<CString, Error> {
    CString::new(text).map_err(|_| Error::new(Tag::InvalidValue, "the text holds a NUL character"))
}

/// Copies a C string.
///
/// # Safety
/// `text` is null or ends in a NUL.
unsafe fn string(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}

/// Views one of libyang's sized arrays, which have their length in the eight bytes before them.
///
/// # Safety
/// `items` is null or such an array, and outlives `'a` unchanged.
unsafe fn array<'a, T>(items: *const T) -> &'a [T] {
    if items.is_null() {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(items, items.cast::<u64>().sub(1).read_unaligned() as usize) }
}

#[cfg(test)]
mod tests {
    use crate::yang::file::parse_configuration;
    use crate::yang::testing;

    #[test]
    fn a_value_that_fits_no_member_of_a_union_gets_one_line() {
        let schema = testing::schema("leaf u { type union { type uint8; type boolean; } }");
        let message = parse_configuration(&schema, "<u xmlns='urn:t'>x</u>").err().unwrap().message.clone();
        assert!(
            message.ends_with("found: Invalid type uint8 value \"x\". Invalid boolean value \"x\"."),
            "{message}"
        );
    }
}
