//! What the requests of all RPCs have in common: their framing, their cost, and the fields that are refused.

use prost::Message;

use super::proto::{self, Encoding};
use super::status::Status;
use crate::budget::Reservation;
use crate::datastore::{Client, Datastore};
use crate::yang::cost;

/// As much as a NETCONF message.
pub(super) const MAX_BYTES: usize = 32 << 20;
/// Whether the message is compressed, and its length.
const HEADER_BYTES: usize = 5;
/// A decoded message, with its share of a vector that has doubled.
const MESSAGE_BYTES: usize = 384;
/// A message at least this long is paid for by its length.
const LONG: u8 = 32;

/// For whom a request is answered, and what its memory counts against.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub datastore: &'a Datastore,
    pub client: &'a Client,
    pub memory: &'a Reservation,
}

/// The bytes of a stream of gRPC messages that have arrived and not been taken.
#[derive(Default)]
pub(super) struct Input(Vec<u8>);

impl Input {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, bytes: &[u8], memory: &Reservation) -> Result<(), Status> {
        memory.grow_to(cost::of_arriving(self.0.len() + bytes.len()))?;
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    /// The next message, if it is whole. `memory` is left covering it.
    pub fn take<M: Message + Default>(
        &mut self,
        limit: usize,
        memory: &Reservation,
    ) -> Result<Option<M>, Status> {
        let Some((&[is_compressed, length @ ..], rest)) = self.0.split_first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        let length = u32::from_be_bytes(length) as usize;
        if is_compressed != 0 {
            return Err(Status::unimplemented("compression is not supported"));
        }
        if length > limit {
            return Err(Status::exhausted(format!("the message has {length} bytes, and may have {limit}")));
        }
        let Some(bytes) = rest.get(..length) else { return Ok(None) };
        memory.grow_to(cost_of_decoding(bytes))?;
        let message = M::decode(bytes).map_err(|cause| Status::invalid(cause.to_string()))?;
        self.0.drain(..HEADER_BYTES + length);
        self.0.shrink_to_fit();
        Ok(Some(message))
    }
}

/// Two bytes can be a whole message. So each pair that could start a short one counts, and few in a text could.
fn cost_of_decoding(bytes: &[u8]) -> usize {
    let short = bytes.windows(2).filter(|pair| pair[0] & 7 == 2 && pair[1] & 0x7f < LONG).count();
    short.saturating_mul(MESSAGE_BYTES).saturating_add(MESSAGE_BYTES / usize::from(LONG) * bytes.len())
}

impl Context<'_> {
    /// Checks the right to an operation of `ietf-netconf`.
    pub fn check_as(&self, operation: &str) -> Result<(), Status> {
        Ok(self.datastore.check_as(self.client, "ietf-netconf", operation)?)
    }
}

pub(super) fn refuse_extensions(extensions: &[proto::Extension]) -> Result<(), Status> {
    if extensions.is_empty() {
        Ok(())
    } else {
        Err(Status::unimplemented("no extension of gNMI is supported"))
    }
}

pub(super) fn refuse_models(models: &[proto::ModelData]) -> Result<(), Status> {
    let message = "use_models is not supported; name what is wanted by its paths";
    if models.is_empty() { Ok(()) } else { Err(Status::unimplemented(message)) }
}

pub(super) const ENCODINGS: [Encoding; 3] = [Encoding::Json, Encoding::JsonIetf, Encoding::Proto];

pub(super) fn encoding(number: i32) -> Result<Encoding, Status> {
    let found = ENCODINGS.into_iter().find(|&encoding| encoding as i32 == number);
    found.ok_or_else(|| Status::unimplemented("this encoding is unsupported; use JSON, JSON_IETF or PROTO"))
}

/// The value of an enumeration in the field `name`.
pub(super) fn known<E: TryFrom<i32>>(name: &str, number: i32) -> Result<E, Status> {
    E::try_from(number).map_err(|_| Status::invalid(format!("there is no {name} {number}")))
}
