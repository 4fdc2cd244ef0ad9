//! The error that a management client is told (RFC 6241, Section 4.3).

use std::fmt;
use std::ops::{Deref, DerefMut};

use super::Path;

/// A refusal, with all that an `rpc-error` can say about it.
#[derive(Clone, Debug)]
pub(crate) struct Error(Box<Details>);

#[derive(Clone, Debug)]
pub(crate) struct Details {
    pub layer: Layer,
    pub tag: Tag,
    pub app_tag: Option<String>,
    /// What is wrong, in words that an operator can act on. It may quote a secret: never log it.
    pub message: String,
    pub path: Option<Path>,
    /// Other nodes that the message speaks of.
    pub related: Vec<Path>,
    /// The message speaks of nodes that could not be identified.
    pub is_unplaced: bool,
    /// The same work may succeed in a moment.
    pub is_transient: bool,
    /// The content of `error-info`, as XML.
    pub info: String,
    /// Where the fault is in the document that was read.
    pub line: Option<u32>,
}

impl Error {
    pub fn new(tag: Tag, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            layer: Layer::Application,
            tag,
            app_tag: None,
            message: message.into(),
            path: None,
            related: Vec::new(),
            is_unplaced: false,
            is_transient: false,
            info: String::new(),
            line: None,
        }))
    }

    pub fn layer(mut self, layer: Layer) -> Self {
        self.layer = layer;
        self
    }

    pub fn at(mut self, path: Path) -> Self {
        self.path = Some(path);
        self
    }

    pub fn app_tag(mut self, app_tag: impl Into<String>) -> Self {
        self.app_tag = Some(app_tag.into());
        self
    }

    /// Sets the line, unless a more exact one is known already.
    pub fn on_line(mut self, line: u32) -> Self {
        self.line.get_or_insert(line);
        self
    }

    /// Adds an element of the NETCONF namespace, such as `bad-element`, to `error-info`.
    pub fn info(mut self, name: &str, text: impl fmt::Display) -> Self {
        super::xml::push_element(&mut self.info, name, &text.to_string());
        self
    }

    /// An error about the element `name`, for the tags that must carry `bad-element`.
    pub fn element(tag: Tag, name: &str, message: impl Into<String>) -> Self {
        Self::new(tag, message).info("bad-element", name)
    }

    /// An error about an attribute, for the tags that must carry `bad-attribute` and `bad-element`.
    pub fn attribute(tag: Tag, attribute: &str, element: &str, message: impl Into<String>) -> Self {
        Self::new(tag, message).info("bad-attribute", attribute).info("bad-element", element)
    }
}

impl Deref for Error {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl DerefMut for Error {
    fn deref_mut(&mut self) -> &mut Details {
        &mut self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) if !path.is_empty() => write!(f, "{} (at {path})", self.message),
            _ => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for Error {}

/// The `error-type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layer {
    Rpc,
    Protocol,
    Application,
}

impl Layer {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rpc => "rpc",
            Self::Protocol => "protocol",
            Self::Application => "application",
        }
    }
}

/// The `error-tag` (RFC 6241, Appendix A).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tag {
    InUse,
    InvalidValue,
    TooBig,
    MissingAttribute,
    BadAttribute,
    UnknownAttribute,
    MissingElement,
    BadElement,
    UnknownElement,
    UnknownNamespace,
    AccessDenied,
    LockDenied,
    ResourceDenied,
    DataExists,
    DataMissing,
    OperationNotSupported,
    OperationFailed,
    MalformedMessage,
}

impl Tag {
    pub fn name(self) -> &'static str {
        match self {
            Self::InUse => "in-use",
            Self::InvalidValue => "invalid-value",
            Self::TooBig => "too-big",
            Self::MissingAttribute => "missing-attribute",
            Self::BadAttribute => "bad-attribute",
            Self::UnknownAttribute => "unknown-attribute",
            Self::MissingElement => "missing-element",
            Self::BadElement => "bad-element",
            Self::UnknownElement => "unknown-element",
            Self::UnknownNamespace => "unknown-namespace",
            Self::AccessDenied => "access-denied",
            Self::LockDenied => "lock-denied",
            Self::ResourceDenied => "resource-denied",
            Self::DataExists => "data-exists",
            Self::DataMissing => "data-missing",
            Self::OperationNotSupported => "operation-not-supported",
            Self::OperationFailed => "operation-failed",
            Self::MalformedMessage => "malformed-message",
        }
    }
}

/// Cuts a client's text to a length that suits a message.
pub(crate) fn shorten(text: &str) -> String {
    const LONGEST: usize = 400;
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
