//! Follows the fragments of a datagram until all have passed. Only the first one's headers are kept.

use std::collections::BTreeMap;

use hashlink::LinkedHashMap;

use super::{Point, digest, tunnel};
use crate::capture::{Packet, Undecoded};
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
    /// Those whose identification another has taken: at most one for each IP header of the latest frame.
    displaced: Vec<Datagram>,
}

#[derive(Default)]
struct Datagram {
    began: Timestamp,
    first: Option<Packet<'static>>,
    /// By their starts.
    parts: BTreeMap<usize, Part>,
    size: Option<usize>,
}

struct Part {
    end: usize,
    /// How often it has come, less the times that the datagram was completed.
    count: u32,
}

impl Fragments {
    /// Returns the datagram that this fragment completes. One whose fragments all come twice is returned twice.
    pub fn add(&mut self, packet: &Packet<'_>, point: Point, time: Timestamp) -> Option<Packet<'static>> {
        let fragment = packet.fragment?;
        let protocol = (packet.version == 4).then(|| packet.field::<1>(9));
        let key = digest((point.id, packet.addresses, protocol, fragment.identification));
        let first = (fragment.offset == 0).then(|| packet.detached(KEPT.min(packet.payload().len())));
        let known = self.datagrams.get(&key).and_then(|it| it.first.as_ref());
        if known.zip(first.as_ref()).is_some_and(|(known, first)| known.payload() != first.payload()) {
            self.displaced.extend(self.datagrams.remove(&key));
        }
        if !self.datagrams.contains_key(&key) {
            self.datagrams.insert(key, Datagram { began: time, ..Datagram::default() });
        }
        let datagram = self.datagrams.get_mut(&key)?;
        if datagram.parts.len() == MAX_FRAGMENTS && !datagram.parts.contains_key(&fragment.offset) {
            return None;
        }
        let end = fragment.offset + packet.length.saturating_sub(fragment.start);
        let part = datagram.parts.entry(fragment.offset).or_insert(Part { end, count: 0 });
        *part = Part { end, count: part.count.saturating_add(1) };
        datagram.size = fragment.is_last.then_some(end).or(datagram.size);
        datagram.first = first.or(datagram.first.take());
        let whole = datagram.take_whole()?;
        if datagram.parts.is_empty() {
            self.datagrams.remove(&key);
        }
        Some(whole)
    }

    /// Forgets old datagrams, up to one of a tunnel that was never completed.
    pub fn pop_incomplete(&mut self, now: Timestamp) -> Option<(Timestamp, Undecoded)> {
        loop {
            let datagram = self.displaced.pop().or_else(|| self.pop_old(now))?;
            if let Some(cause) = datagram.first.and_then(|first| tunnel::why_incomplete(&first)) {
                return Some((datagram.began, cause));
            }
        }
    }

    fn pop_old(&mut self, now: Timestamp) -> Option<Datagram> {
        if self.datagrams.len() <= MAX_DATAGRAMS && now - self.datagrams.front()?.1.began <= MAX_WAIT {
            return None;
        }
        self.datagrams.pop_front().map(|(_, datagram)| datagram)
    }
}

impl Datagram {
    /// Uses up one of each part, if none is missing.
    fn take_whole(&mut self) -> Option<Packet<'static>> {
        let size = self.size?;
        let extend =
            |reach: usize, (&start, part): (&usize, &Part)| (start <= reach).then(|| reach.max(part.end));
        self.parts.iter().try_fold(0, extend).filter(|&reach| reach >= size)?;
        let first = self.first.take()?;
        for part in self.parts.values_mut() {
            part.count -= 1;
        }
        self.parts.retain(|_, part| part.count > 0);
        self.first = self.parts.contains_key(&0).then(|| first.clone());
        Some(Packet { length: first.fragment?.start + size, fragment: None, is_reassembled: true, ..first })
    }
}
