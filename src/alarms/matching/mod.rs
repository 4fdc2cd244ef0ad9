//! The `resource-match` of `ietf-alarms`, and the expressions that it is written in.
//!
//! A client's text is compiled once, within the [`limits`](super::limits), and then tried against many
//! alarms. Whatever cannot be honoured is refused with a reason.

mod instance;
mod selector;
#[cfg(test)]
mod tests;
mod tokens;

use instance::Instance;
use selector::Selector;

use super::limits::MAX_EXPRESSION_BYTES;
use crate::yang::{Error, Pattern, SchemaNode, Tag, shorten};

/// Each form matches only the resources of its own kind.
pub(super) enum ResourceMatch {
    XPath(Selector),
    /// Matches those that start with its numbers.
    ObjectIdentifier(String),
    Pattern(Pattern),
    /// This very resource, of whatever kind.
    Exact(String),
}

/// An alarm's resource, read once for all that it is tried against.
pub(super) struct Resource<'a> {
    text: &'a str,
    instance: Option<Instance<'a>>,
}

impl ResourceMatch {
    /// `root` is that of the schema.
    ///
    /// The union's own order cannot tell the forms apart, since a name such as `ippmd` is XPath too. So
    /// text is XPath if it starts as a path does: with `/`, or with a top-level node and `/`.
    pub fn parse(text: &str, root: &SchemaNode) -> Result<Self, Error> {
        let first = text.split_once('/').map(|(first, _)| first.trim_start_matches(['(', '.', ' ']));
        if first.is_some_and(|first| first.is_empty() || root.child(first).is_some()) {
            check_length(text)?;
            Selector::parse(text, root).map(Self::XPath).map_err(|cause| refusal("XPath", text, &cause))
        } else if is_object_identifier(text) {
            check_length(text)?;
            Ok(Self::ObjectIdentifier(text.to_owned()))
        } else {
            parse_pattern(text).map(Self::Pattern)
        }
    }

    pub fn matches(&self, resource: &Resource<'_>) -> bool {
        let Resource { text, instance } = resource;
        match self {
            Self::XPath(selector) => instance.as_ref().is_some_and(|instance| selector.selects(instance)),
            Self::ObjectIdentifier(prefix) => {
                is_object_identifier(text)
                    && text.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
            }
            Self::Pattern(pattern) => {
                instance.is_none() && !is_object_identifier(text) && pattern.matches(text)
            }
            Self::Exact(wanted) => wanted == text,
        }
    }
}

impl<'a> Resource<'a> {
    pub fn parse(text: &'a str) -> Self {
        Self { text, instance: Instance::parse(text) }
    }
}

pub(crate) fn parse_pattern(text: &str) -> Result<Pattern, Error> {
    check_length(text)?;
    Pattern::parse(text).map_err(|cause| refusal("regular", text, &cause))
}

fn is_object_identifier(text: &str) -> bool {
    let is_number = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    matches!(text.as_bytes(), [b'0'..=b'2', b'.', ..]) && text.split('.').all(is_number)
}

fn check_length(text: &str) -> Result<(), Error> {
    if text.len() > MAX_EXPRESSION_BYTES {
        let message = format!("an expression to match alarms with has at most {MAX_EXPRESSION_BYTES} bytes");
        return Err(Error::new(Tag::TooBig, message));
    }
    Ok(())
}

fn refusal(language: &str, text: &str, cause: &str) -> Error {
    Error::new(
        Tag::InvalidValue,
        format!("the {language} expression \"{}\" cannot be used: {cause}", shorten(text)),
    )
}
