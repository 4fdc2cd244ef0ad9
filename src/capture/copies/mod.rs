//! Tells the copies that a capture has made from packets that really passed twice.
//!
//! A capture that covers several observation points has a packet once for each, and the frames differ in
//! their interface, addresses, tags or TTL: `points` keeps the first. Where the frames do not differ, as on a
//! port that mirrors both directions, it is all packets that come twice and not some: `repeats` looks for that.

mod points;
mod repeats;

pub(super) use points::Points;
pub(super) use repeats::{Repeats, repeat_keys};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    Original,
    Copy,
    /// It may be either.
    Ambiguous,
}
