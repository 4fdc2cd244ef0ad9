//! Packets that were only watched: in a capture file or on an interface. `docs/captures.md` is its manual.
//!
//! A source gives [`Frame`]s, which may be cut short anywhere. Nothing here trusts their contents. A
//! [`Selection`] turns them into the [`Packet`]s that a measurement wants, and tells of each frame that it
//! could not decode.

mod blocks;
mod copies;
mod decode;
mod file;
#[cfg(feature = "metrics")]
mod filter;
mod frame;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod input;
mod packet;
#[cfg(any(test, fuzzing))]
mod samples;
mod selection;
#[cfg(feature = "metrics")]
mod tap;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod undecoded;

pub(crate) use blocks::Drops;
pub(crate) use file::{Error, File};
pub(crate) use frame::{Direction, Frame, Link};
pub(crate) use input::{is_standard_input, name};
pub(crate) use packet::{Packet, SCTP, TCP, UNTAGGED, WITH_PORTS};
pub(crate) use selection::{Event, MAX_DISORDER, Selected, Selection};
#[cfg(feature = "metrics")]
pub(crate) use tap::Tap;
pub(crate) use undecoded::{Undecoded, UndecodedCounts};
