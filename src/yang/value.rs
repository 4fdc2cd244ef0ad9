//! The values of leaves, and how a client's text becomes one.

use std::ops::RangeInclusive;
use std::sync::Arc;

use compact_str::CompactString;

use super::error::shorten;
use super::xml::{self, Element};
use super::xpath::{self, XPath};
use super::{Error, Kind, Module, Path, Schema, SchemaNode, Tag};

/// The longest value of a leaf. It bounds what the patterns of a type are run on.
const MAX_VALUE_BYTES: usize = 1 << 20;

/// A value in canonical form. Where XML would have a prefix, it has the module's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Value {
    pub text: CompactString,
    pub form: Form,
}

/// What printing a value involves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Form {
    Text,
    Identity,
    /// An instance identifier.
    Path,
    XPath,
    /// The content of `anydata`, as XML.
    Xml,
}

/// What we need to know of a leaf's type. Judging a value is left to libyang.
#[derive(Default, PartialEq, Eq, Hash)]
pub(super) struct Type {
    /// The forms of its values: one, or one for each member of a union.
    pub forms: Vec<Form>,
    /// Whether every value is a whole number, written in one way only.
    pub is_integer: bool,
    pub enums: Vec<(String, i32)>,
    pub unquoted: Vec<Unquoted>,
    #[cfg(feature = "gnmi")]
    pub scalars: Vec<super::ScalarType>,
}

/// Values that JSON writes without quotes (RFC 7951, Section 6).
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Unquoted {
    Number(RangeInclusive<i64>),
    Boolean,
    Empty,
}

impl Type {
    /// Wraps text that our own code made, and that is canonical already.
    pub fn canonical_value(&self, text: CompactString) -> Value {
        let fits = |form: &Form| match form {
            Form::Identity => text.split_once(':').is_some_and(|(a, b)| xml::is_name(a) && xml::is_name(b)),
            Form::Path => text.starts_with('/'),
            Form::XPath | Form::Xml => true,
            Form::Text => false,
        };
        Value { form: self.forms.iter().copied().find(fits).unwrap_or(Form::Text), text }
    }
}

impl Schema {
    /// Reads the content of `element` as a value of `node`.
    pub(super) fn element_value(&self, node: &SchemaNode, element: &Element) -> Result<Value, Error> {
        if node.kind == Kind::Any {
            if has_mixed_content(element) {
                return Err(Error::new(Tag::InvalidValue, "text beside elements is not supported"));
            }
            return Ok(Value { text: element.inner_xml()?.into(), form: Form::Xml });
        }
        if let Some(child) = element.children.first() {
            let message = format!("\"{}\" holds a value, not the element \"{}\"", node.name, child.name);
            return Err(Error::element(Tag::UnknownElement, &child.name, message));
        }
        if element.is_object {
            return Err(Error::new(
                Tag::InvalidValue,
                format!("\"{}\" holds a value, not an object", node.name),
            ));
        }
        self.value(node, &element.text, Some(element))
    }

    /// Checks `text` against the type of `node`. Its prefixes are those in `scope`, or module names.
    pub(super) fn value(
        &self,
        node: &SchemaNode,
        text: &str,
        scope: Option<&Element>,
    ) -> Result<Value, Error> {
        if text.len() > MAX_VALUE_BYTES {
            return Err(Error::new(Tag::TooBig, format!("the value of \"{}\" is over 1 MiB", node.name)));
        }
        let forms = &node.value_type.forms;
        if let Some(value) = node.latest_value.lock().as_deref().filter(|latest| latest.text == text) {
            return Ok(value.clone());
        }
        let mut refusal = None;
        for &form in forms {
            match self.without_prefixes(form, text.trim_ascii(), scope) {
                Ok(None) => {}
                Ok(Some(text)) => match self.context.lock().value(node, &text) {
                    Ok(value) if value.form == form => return Ok(value),
                    Ok(_) => {}
                    Err(error) => refusal = Some(error),
                },
                Err(error) => refusal = Some(error),
            }
        }
        if let Some(error) = refusal.filter(|_| !forms.contains(&Form::Text)) {
            return Err(error);
        }
        // An indented document leaves white space around values whose type has no use for it.
        let context = self.context.lock();
        let value = context.value(node, text).or_else(|_| context.value(node, text.trim_ascii()))?;
        // libyang would make the 2nd of March of the 30th of February.
        let is_time = |text: &str| chrono::DateTime::parse_from_rfc3339(text).is_ok();
        if value.text != text && is_time(&value.text) && !is_time(text.trim_ascii()) {
            let message =
                format!("bad value for \"{}\": there is no such time as {}", node.name, shorten(text));
            return Err(Error::new(Tag::InvalidValue, message));
        }
        let is_plain = forms.iter().all(|&form| form == Form::Text) && !value.text.is_heap_allocated();
        if is_plain && value.text == text && !node.deny_all {
            *node.latest_value.lock() = Some(Box::new(value.clone()));
        }
        Ok(value)
    }

    /// Rewrites text of a form that has prefixes as libyang takes it. `None` for the other forms.
    fn without_prefixes(
        &self,
        form: Form,
        text: &str,
        scope: Option<&Element>,
    ) -> Result<Option<String>, Error> {
        Ok(match form {
            Form::Text | Form::Xml => None,
            Form::Identity => Some(self.identity(text, scope)?),
            Form::Path => Some(Path::parse(self, text, scope)?.to_string()),
            Form::XPath => {
                XPath::parse_in(self, text, scope)?;
                Some(self.with_module_names(text, scope))
            }
        })
    }

    /// An XPath expression with module names in the place of its prefixes.
    pub fn with_module_names(&self, xpath: &str, scope: Option<&Element>) -> String {
        xpath::replace_prefixes(xpath, |prefix| {
            self.prefixed(prefix, scope).map(|module| module.name.clone())
        })
    }

    /// Turns `prefix:name` into `module:name`. A bare name is in the default namespace.
    pub fn identity(&self, text: &str, scope: Option<&Element>) -> Result<String, Error> {
        let (prefix, name) = text.split_once(':').unwrap_or(("", text));
        match self.prefixed(prefix, scope) {
            Some(module) => Ok(format!("{}:{name}", module.name)),
            None if prefix.is_empty() => Ok(name.to_owned()),
            None => {
                let message = format!("the prefix of \"{}\" stands for no loaded module", shorten(text));
                Err(Error::new(Tag::InvalidValue, message))
            }
        }
    }

    /// The module that `prefix` is declared for, or else the one that has it as its name.
    pub(super) fn prefixed(&self, prefix: &str, scope: Option<&Element>) -> Option<&Arc<Module>> {
        match scope.and_then(|element| element.resolve(prefix)) {
            Some(namespace) => self.module_by_namespace(namespace),
            None => self.module(prefix),
        }
    }

    /// The canonical form of `text` as a value of `node`, if it is one.
    pub fn canonical(&self, node: &SchemaNode, text: &str, scope: Option<&Element>) -> Option<CompactString> {
        let has_type = matches!(node.kind, Kind::Leaf | Kind::LeafList);
        has_type.then(|| self.value(node, text, scope).ok())?.map(|value| value.text)
    }
}

fn has_mixed_content(element: &Element) -> bool {
    !element.children.is_empty()
        && (!element.text.is_empty() || element.children.iter().any(has_mixed_content))
}

#[cfg(test)]
mod tests {
    use crate::yang::testing::schema;

    #[test]
    fn a_time_that_the_calendar_lacks_is_refused() {
        let schema = schema("import ietf-yang-types { prefix yang; } leaf at { type yang:date-and-time; }");
        let accepts = |text| schema.canonical(schema.root.child("at").unwrap(), text, None).is_some();
        for text in ["2028-02-29T00:00:00Z", " 2030-01-01T00:00:00.5-03:30 ", "2016-12-31T23:59:60Z"] {
            assert!(accepts(text), "{text}");
        }
        for text in [
            "2030-02-29T00:00:00Z",
            "2030-04-31T00:00:00Z",
            "2030-01-01T24:00:00Z",
            "2030-01-01T00:00:00+99:99",
        ] {
            assert!(!accepts(text), "{text}");
        }
    }
}
