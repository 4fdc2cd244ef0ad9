//! Follows the fragments of a datagram until all have passed. Only the first one's headers are kept.

use std::collections::BTreeMap;

use hashlink::LinkedHashMap;

use super::{Point, digest, tunnel};
use crate::capture::Packet;
use crate::time::{Nanos, SECOND, Timestamp};

/// Fragments travel together. A long wait would join those of two datagrams with one identification.
const MAX_WAIT: Nanos = SECOND;
const MAX_DATAGRAMS: usize = 4096;
const MAX_FRAGMENTS: usize = 128;

/// Room for the headers inside a tunnel.
const KEPT: usize = 1024;

#[derive(Default)]
pub(super) struct Fragments {
    /// The oldest first.
    datagrams: LinkedHashMap<u64, Datagram>,
}

#[derive(Default)]
struct Datagram {
    began: Timestamp,
    first: Option<Packet<'static>>,
    /// The start and the end of each fragment's part.
    parts: BTreeMap<usize, usize>,
    size: Option<usize>,
    /// It is kept, so that a further copy of a fragment does not begin another.
    is_complete: bool,
}

impl Fragments {
    /// Returns the datagram that this fragment completes.
    pub fn add(&mut self, packet: &Packet<'_>, point: Point, time: Timestamp) -> Option<Packet<'static>> {
        let fragment = packet.fragment?;
        let protocol = (packet.version == 4).then(|| packet.field::<1>(9));
        let key = digest((point.id, packet.addresses, protocol, fragment.identification));
        if !self.datagrams.contains_key(&key) {
            self.datagrams.insert(key, Datagram { began: time, ..Datagram::default() });
        }
        let datagram = self.datagrams.get_mut(&key)?;
        if datagram.is_complete || datagram.parts.len() == MAX_FRAGMENTS {
            return None;
        }
        let end = fragment.offset + packet.length.saturating_sub(fragment.start);
        datagram.parts.insert(fragment.offset, end);
        datagram.size = datagram.size.or(fragment.is_last.then_some(end));
        if fragment.offset == 0 {
            datagram.first = Some(packet.detached(KEPT.min(packet.payload().len())));
        }
        let size = datagram.size?;
        let extend =
            |reach: usize, (&start, &end): (&usize, &usize)| (start <= reach).then(|| reach.max(end));
        datagram.parts.iter().try_fold(0, extend).filter(|&reach| reach >= size)?;
        let first = datagram.first.take()?;
        datagram.is_complete = true;
        Some(Packet { length: first.fragment?.start + size, fragment: None, is_reassembled: true, ..first })
    }

    /// Forgets old datagrams, up to one of a tunnel that was never completed.
    pub fn pop_incomplete(&mut self, now: Timestamp) -> Option<Timestamp> {
        while self.datagrams.len() > MAX_DATAGRAMS || now - self.datagrams.front()?.1.began > MAX_WAIT {
            let (_, datagram) = self.datagrams.pop_front()?;
            if datagram.first.is_some_and(|first| tunnel::find(&first).is_some()) {
                return Some(datagram.began);
            }
        }
        None
    }
}
