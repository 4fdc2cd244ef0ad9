//! Packets that were only watched: in a capture file or on an interface.
//!
//! A source gives [`Frame`]s, which may be cut short anywhere. Nothing here trusts their contents.

mod checksum;
mod file;
mod frame;
mod packet;
#[cfg(feature = "metrics")]
mod tap;
#[cfg(test)]
pub(crate) mod testing;

#[cfg(any(test, feature = "metrics"))]
pub(crate) use checksum::checksum;
pub(crate) use file::{Error, File};
pub(crate) use frame::{Frame, Link};
pub(crate) use packet::{Packet, SCTP, TCP, UNTAGGED, WITH_PORTS};
#[cfg(feature = "metrics")]
pub(crate) use tap::Tap;
