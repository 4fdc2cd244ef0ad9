//! Receives the body of a request, within the memory budget.

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::fault::Fault;
use crate::budget::{Denied, MAX_STALL, Reservation};
use crate::yang::cost::{self, DeniedRequest};
use crate::yang::{Error, Tag};

/// As much as a NETCONF message.
const MAX_BYTES: usize = 32 << 20;

/// Leaves `memory` covering the reading of the body too. This blocks.
pub(super) fn receive(body: Incoming, memory: &Reservation) -> Result<Vec<u8>, Fault> {
    let too_big = || Fault::new(StatusCode::PAYLOAD_TOO_LARGE, Tag::TooBig, "the body is larger than 32 MiB");
    if body.size_hint().lower() > MAX_BYTES as u64 {
        return Err(too_big());
    }
    let mut body = Limited::new(body, MAX_BYTES);
    // Not `collect`, which would keep every chunk of a body that comes a byte at a time.
    let mut bytes = Vec::new();
    // The rest of a body that was denied is still read, since a client that is cut off may miss the reply.
    let mut denied: Option<DeniedRequest> = None;
    loop {
        let frame = match Handle::current().block_on(timeout(MAX_STALL, body.frame())) {
            Ok(None) => break,
            Ok(Some(Ok(frame))) => frame,
            Ok(Some(Err(cause))) if cause.is::<LengthLimitError>() => return Err(too_big()),
            Ok(Some(Err(cause))) => {
                return Err(Fault::new(StatusCode::BAD_REQUEST, Tag::MalformedMessage, cause.to_string()));
            }
            Err(_) => return Err(Error::from(Denied::Stalled).into()),
        };
        let data = frame.data_ref().map_or(&[][..], |data| data);
        denied = denied.or_else(|| memory.add(cost::of_arriving(data.len())).err().map(DeniedRequest::new));
        bytes.extend_from_slice(data);
        if let Some(denied) = &mut denied {
            denied.count(&bytes);
            bytes.truncate(DeniedRequest::HEAD_BYTES);
            bytes.shrink_to_fit();
            memory.set(0);
        }
    }
    match denied {
        Some(denied) => Err(denied.cause(&bytes, memory)),
        None => memory.grow_to(cost::of_request(&bytes)),
    }
    .map_err(Error::from)?;
    Ok(bytes)
}
