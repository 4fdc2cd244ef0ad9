//! How an RPC ends: gRPC's status code, and a message.

use hyper::HeaderMap;
use hyper::header::HeaderValue;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::budget::Denied;
use crate::yang::{Error, Tag};

/// Escaping can treble it, and clients take 8 KiB of trailers.
const MAX_MESSAGE_BYTES: usize = 2000;

#[derive(Debug)]
pub(super) struct Status {
    pub code: Code,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Code {
    Ok = 0,
    Cancelled = 1,
    InvalidArgument = 3,
    DeadlineExceeded = 4,
    NotFound = 5,
    PermissionDenied = 7,
    ResourceExhausted = 8,
    FailedPrecondition = 9,
    Aborted = 10,
    Unimplemented = 12,
    Internal = 13,
    DataLoss = 15,
    Unauthenticated = 16,
}

impl Status {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::InvalidArgument, message)
    }

    pub fn unimplemented(message: impl Into<String>) -> Self {
        Self::new(Code::Unimplemented, message)
    }

    pub fn exhausted(message: impl Into<String>) -> Self {
        Self::new(Code::ResourceExhausted, message)
    }

    pub fn trailers(&self) -> HeaderMap {
        const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
        let mut trailers = HeaderMap::new();
        trailers.insert("grpc-status", HeaderValue::from(self.code as u16));
        let message = self.message[..self.message.floor_char_boundary(MAX_MESSAGE_BYTES)].trim();
        if let Ok(message) = HeaderValue::try_from(utf8_percent_encode(message, ESCAPED).to_string())
            && !message.is_empty()
        {
            trailers.insert("grpc-message", message);
        }
        trailers
    }
}

/// Section 3.4.7.
impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match error.tag {
            Tag::AccessDenied => Code::PermissionDenied,
            Tag::InUse | Tag::LockDenied => Code::FailedPrecondition,
            Tag::ResourceDenied | Tag::TooBig => Code::ResourceExhausted,
            Tag::OperationNotSupported => Code::Unimplemented,
            // With a path it is a broken constraint, which is the client's doing.
            Tag::OperationFailed if error.path.is_none() => Code::Internal,
            _ => Code::InvalidArgument,
        };
        Self::new(code, error.to_string())
    }
}

impl From<Denied> for Status {
    fn from(denied: Denied) -> Self {
        Error::from(denied).into()
    }
}
