//! Text, errors and results on their way between C and Rust.

use std::alloc::{Layout, handle_alloc_error};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use crate::embed::RpcError;
use crate::yang::Tag;

/// An `ippmd_error *` that is returned.
pub(super) type Outcome = Option<Box<Error>>;

/// A `T **` for a result. What it points to need not be initialised.
pub(super) type Out<'a, T> = Option<&'a mut MaybeUninit<Option<T>>>;

/// `ippmd_error`.
#[repr(C)]
pub(super) struct Error {
    tag: Text,
    app_tag: Option<Text>,
    path: Option<Text>,
    message: Text,
}

/// A `char *` of ours. It is on the C library's heap, which frees it even if the host has shortened it.
#[repr(transparent)]
pub(super) struct Text(ptr::NonNull<c_char>);

/// A `const char *` of the host's. Only C makes one, so it is null or ends in a NUL.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct HostText(*const c_char);

/// The `void *` that the host wants back.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Context(pub *mut c_void);

// SAFETY: only the host's callbacks look behind it, and the header says on which threads they run.
unsafe impl Send for Context {}
// SAFETY: likewise.
unsafe impl Sync for Context {}

/// Runs `work`, and makes an error of its panic.
pub(super) fn guard(work: impl FnOnce() -> Result<(), RpcError>) -> Outcome {
    // What a panic could leave half done is watched by the agent's panic monitor, which then fails every call.
    let outcome = catch_unwind(AssertUnwindSafe(work));
    let outcome =
        outcome.unwrap_or_else(|_| Err(RpcError::new(Tag::OperationFailed, "the call has panicked")));
    outcome.err().map(|error| Box::new(Error::new(&error)))
}

/// Leaves in `out` what `work` gives, or null if it fails.
pub(super) fn give<T>(out: Out<'_, T>, work: impl FnOnce() -> Result<Option<T>, RpcError>) -> Outcome {
    guard(|| {
        let out = required(out, "the place for the result")?.write(None);
        *out = work()?;
        Ok(())
    })
}

pub(super) fn free<T>(thing: T) {
    guard(|| {
        drop(thing);
        Ok(())
    });
}

pub(super) fn required<T>(argument: Option<T>, name: &str) -> Result<T, RpcError> {
    argument.ok_or_else(|| RpcError::new(Tag::InvalidValue, format!("{name} is NULL")))
}

/// What a constant of the header stands for.
pub(super) fn choose<T: Copy>(constant: c_int, meanings: &[T], name: &str) -> Result<T, RpcError> {
    let meaning = usize::try_from(constant).ok().and_then(|index| meanings.get(index).copied());
    meaning.ok_or_else(|| RpcError::new(Tag::InvalidValue, format!("{constant} is no {name}")))
}

impl Error {
    pub fn new(error: &RpcError) -> Self {
        Self {
            tag: Text::new(error.tag),
            app_tag: error.app_tag.as_deref().map(Text::new),
            path: error.path.as_deref().map(Text::new),
            message: Text::new(&error.message),
        }
    }
}

impl Text {
    pub fn new(text: &str) -> Self {
        // A message may quote a NUL that was escaped in JSON.
        let text = if text.contains('\0') { &text.replace('\0', "\u{fffd}") } else { text };
        // SAFETY: it reads no more than the text's bytes.
        let copy = unsafe { libc::strndup(text.as_ptr().cast(), text.len()) };
        Self(ptr::NonNull::new(copy).unwrap_or_else(|| handle_alloc_error(Layout::for_value(text))))
    }

    pub fn as_ptr(&self) -> *const c_char {
        self.0.as_ptr()
    }
}

impl Drop for Text {
    fn drop(&mut self) {
        // SAFETY: `new` allocated it, and this is its one owner.
        unsafe { libc::free(self.0.as_ptr().cast()) };
    }
}

impl HostText {
    pub fn optional(&self, name: &str) -> Result<Option<&str>, RpcError> {
        // SAFETY: see the type. It stays as it is during the call that it was given to.
        let text = (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) });
        text.map(CStr::to_str)
            .transpose()
            .map_err(|cause| RpcError::new(Tag::MalformedMessage, format!("{name} is not UTF-8: {cause}")))
    }

    pub fn required(&self, name: &str) -> Result<&str, RpcError> {
        required(self.optional(name)?, name)
    }
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_error_free(_error: Outcome) {}

#[unsafe(no_mangle)]
extern "C" fn ippmd_free(_text: Option<Text>) {}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &Text) -> String {
        HostText(text.as_ptr()).required("it").unwrap().to_owned()
    }

    #[test]
    fn a_panic_becomes_an_error_and_leaves_no_result() {
        let mut result = MaybeUninit::new(Some(1));
        let error = give(Some(&mut result), || panic!()).unwrap();
        assert_eq!([&error.tag, &error.message].map(read), ["operation-failed", "the call has panicked"]);
        // SAFETY: it was made with a value.
        assert_eq!(unsafe { result.assume_init() }, None);
    }

    #[test]
    fn a_panic_while_freeing_goes_no_further() {
        struct Faulty<'a>(&'a mut bool);
        impl Drop for Faulty<'_> {
            fn drop(&mut self) {
                *self.0 = true;
                panic!();
            }
        }
        let mut is_dropped = false;
        free(Faulty(&mut is_dropped));
        assert!(is_dropped);
    }

    #[test]
    fn a_nul_does_not_cut_a_text_short() {
        assert_eq!(read(&Text::new("a\0b")), "a\u{fffd}b");
    }
}
