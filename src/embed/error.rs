//! A refusal, as a host program is told of it.

use std::fmt;

use crate::yang::{self, Tag};

/// Why a call of a [`Session`](super::Session) failed, in the terms of an `rpc-error` (RFC 6241, Section 4.3).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RpcError {
    /// The `error-tag`, such as `invalid-value`.
    pub tag: &'static str,
    /// The `error-app-tag`.
    pub app_tag: Option<String>,
    /// The node at fault, with module names as prefixes (RFC 7951, Section 6.11).
    pub path: Option<String>,
    /// What is wrong, for the operator who made the request. It may quote a secret of that request, so do not log it.
    pub message: String,
}

impl RpcError {
    pub(super) fn new(tag: Tag, message: impl Into<String>) -> Self {
        Self { tag: tag.name(), app_tag: None, path: None, message: message.into() }
    }

    pub(super) fn of(error: impl Into<yang::Error>) -> Self {
        let error = error.into();
        let path = error.path.as_ref().map(yang::Path::expressible).filter(|path| !path.is_empty());
        Self {
            app_tag: error.app_tag.clone(),
            path: path.map(|path| path.to_string()),
            ..Self::new(error.tag, &error.message)
        }
    }

    pub(super) fn stopped() -> Self {
        Self::new(Tag::OperationFailed, "the agent has stopped")
    }
}

impl fmt::Display for RpcError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => write!(f, "{} (at {path})", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for RpcError {}
