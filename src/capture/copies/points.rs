//! Knows a packet again at another observation point.

use std::collections::{BTreeMap, VecDeque};

use super::Verdict;
use crate::capture::decode::{Point, digest};
use crate::capture::packet::UDP;
use crate::capture::{Direction, Packet};
use crate::time::{MILLISECOND, Nanos, SECOND, Timestamp};

/// The longest that a packet may wait in a queue between two points.
const MAX_WAIT: Nanos = 5 * SECOND;
const MAX_REMEMBERED: usize = 1 << 18;

/// The bytes that tell packets apart. More would not be there at both points if the snap length is small.
const COMPARED: usize = 24;

/// How many segments are searched for the offloaded one that a segment is part of.
const MAX_SEARCHED: usize = 16;

/// A packet that has passed one point more often than this is one of a stream of equal packets.
const MAX_EQUAL: u32 = 4;

/// If such a stream goes on elsewhere after a longer pause, it may have changed its route.
const MAX_PAUSE: Nanos = 100 * MILLISECOND;

#[derive(Default)]
pub(in crate::capture) struct Points {
    /// A packet is known again though the capturing host has translated the address and port of one end.
    pub is_across_nat: bool,
    sightings: BTreeMap<Key, Sighting>,
    /// The oldest first.
    expiry: VecDeque<(Timestamp, Key)>,
}

/// What no router changes. Offloading cuts a TCP segment into pieces that share only the digest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    digest: u64,
    sequence: u32,
    identification: u16,
}

/// Of a packet at the point that saw it first.
struct Sighting {
    point: Point,
    ttl: u8,
    latest: Timestamp,
    /// From the one before.
    gap: Nanos,
    count: u32,
    /// Bytes of TCP data.
    size: u32,
}

impl Points {
    /// Packets come in the order of their times.
    pub fn judge(&mut self, packet: &Packet<'_>, point: Point, time: Timestamp) -> Verdict {
        self.forget(time);
        let (content, size) = content(packet);
        let with = |ends: [bool; 2]| {
            let end = |at: usize| ends[at].then(|| (packet.addresses[at], packet.ports.map(|it| it[at])));
            Key { digest: digest((content.digest, end(0), end(1))), ..content }
        };
        let whole = with([true, true]);
        let halves = (self.is_across_nat && packet.version == 4 && point.direction.is_some())
            .then(|| [[true, false], [false, true]].map(with));
        let [incoming, outgoing] = [Direction::In, Direction::Out]
            .map(|direction| halves.filter(|_| point.direction == Some(direction)).into_iter().flatten());

        let first = outgoing.fold(self.find(whole), |first, key| first.or_else(|| self.find(key)));
        match first.filter(|first| first.point.id != point.id) {
            Some(first) if first.count <= MAX_EQUAL || first.precedes(packet, point, time) => Verdict::Copy,
            Some(_) => Verdict::Ambiguous,
            None => {
                for key in incoming.chain([whole]) {
                    let new = Sighting { point, ttl: packet.ttl, latest: time, gap: 0, count: 0, size };
                    let sighting = self.sightings.entry(key).or_insert(new);
                    sighting.gap = time - std::mem::replace(&mut sighting.latest, time);
                    sighting.count = sighting.count.saturating_add(1);
                    self.expiry.push_back((time, key));
                }
                Verdict::Original
            }
        }
    }

    fn find(&self, key: Key) -> Option<&Sighting> {
        let least = Key { sequence: 0, identification: 0, ..key };
        let greatest = Key { sequence: u32::MAX, identification: u16::MAX, ..key };
        // The greatest sequence number comes before the least.
        let wrapped = self.sightings.range(key..=greatest).next_back();
        let mut candidates = self.sightings.range(least..=key).rev().take(MAX_SEARCHED).chain(wrapped);
        let holds = |(known, sighting): &(&Key, &Sighting)| {
            let offset = key.sequence.wrapping_sub(known.sequence);
            // Each piece has the next identification, or the same. One that was sent again has a later one.
            offset < sighting.size.max(1)
                && u32::from(key.identification.wrapping_sub(known.identification)) <= offset.div_ceil(256)
        };
        candidates.find(holds).map(|(_, sighting)| sighting)
    }

    fn forget(&mut self, now: Timestamp) {
        while let Some(&(time, key)) = self.expiry.front()
            && (now - time > MAX_WAIT || self.expiry.len() > MAX_REMEMBERED)
        {
            self.expiry.pop_front();
            if self.sightings.get(&key).is_some_and(|sighting| sighting.latest <= time) {
                self.sightings.remove(&key);
            }
        }
    }
}

impl Sighting {
    /// Whether a stream of equal packets passes `point` after this one, and is not shared out between the two.
    fn precedes(&self, packet: &Packet<'_>, point: Point, time: Timestamp) -> bool {
        let lag = time - self.latest;
        let is_forwarded = packet.ttl < self.ttl
            || (self.point.direction, point.direction) == (Some(Direction::In), Some(Direction::Out));
        lag <= MAX_PAUSE && (is_forwarded || lag <= self.gap / 4)
    }
}

/// The key without the addresses and ports, and the bytes of TCP data. Checksums are left out, since an
/// outgoing packet may be captured before it has one.
fn content(packet: &Packet<'_>) -> (Key, u32) {
    let payload = packet.payload();
    let part = |start: usize, end: usize| payload.get(start..end.min(payload.len())).unwrap_or_default();
    let identification = packet.identification;
    let Some((headers, sequence)) = packet.tcp_headers().zip(packet.field(packet.transport + 4)) else {
        let start = packet.ports.map_or(0, |_| if packet.protocol == UDP { 8 } else { 4 });
        let fragment = packet.fragment.map(|it| (it.identification, it.offset));
        let digest = digest((packet.protocol, packet.length, fragment, part(start, start + COMPARED)));
        return (Key { digest, sequence: 0, identification }, 0);
    };
    let size = packet.length.saturating_sub(headers) as u32;
    let flags = payload.get(13).copied().unwrap_or(0);
    // Timestamps come first among the options. Those of a SYN may be rewritten on the way.
    let options = if flags & 0x02 == 0 { part(20, (headers - packet.transport).min(32)) } else { &[] };
    // Only one piece of an offloaded segment has its FIN, PSH or CWR.
    let digest = digest((part(8, 12), options, (size == 0).then_some(flags)));
    (Key { digest, sequence: u32::from_be_bytes(sequence), identification }, size)
}
