//! Files, encapsulations and copies. `interop/test_captures.py` has those that other people's tools make.

mod copies;
mod decode;
mod files;

use super::samples::{INNER, bytes};
use super::*;
use crate::time::{MICROSECOND, MILLISECOND, Nanos, SECOND, Timestamp};

/// Every event, of the packets to 192.0.2.2.
fn select<'a>(frames: impl IntoIterator<Item = Frame<'a>>) -> Vec<(Timestamp, Event)> {
    let mut selection = Selection::new(MAX_DISORDER).across_nat();
    let mut events = Vec::new();
    for frame in frames {
        selection.add(&frame, |packet| packet.addresses[1] == 0xc000_0202 << 96);
        events.extend(std::iter::from_fn(|| selection.pop()));
    }
    selection.finish();
    events.extend(std::iter::from_fn(|| selection.pop()));
    events
}
