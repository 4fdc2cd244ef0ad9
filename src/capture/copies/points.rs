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

/// What comes elsewhere after a longer pause may have been sent again, and have taken another route.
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
#[derive(Clone, Copy)]
struct Sighting {
    point: Point,
    ttl: u8,
    label: u32,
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
        let verdict = first.map_or(Verdict::Original, |first| first.judge(packet, point, time));
        if verdict == Verdict::Original {
            for key in incoming.chain([whole]) {
                let new = Sighting {
                    point,
                    ttl: packet.ttl,
                    label: packet.label,
                    latest: time,
                    gap: 0,
                    count: 0,
                    size,
                };
                self.sightings.entry(key).or_insert(new).renew(new);
                self.expiry.push_back((time, key));
            }
        }
        verdict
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
    /// Of a later packet with the same key.
    fn judge(&self, packet: &Packet<'_>, point: Point, time: Timestamp) -> Verdict {
        if self.point.id == point.id {
            return Verdict::Original;
        }
        let lag = time - self.latest;
        let is_forwarded = packet.ttl < self.ttl || self.is_input_of(point);
        let is_of_stream = self.count > MAX_EQUAL;
        if lag <= MAX_PAUSE {
            // A stream of equal packets may be shared out between the two points.
            let is_copy = !is_of_stream || is_forwarded || lag <= self.gap / 4;
            return if is_copy { Verdict::Copy } else { Verdict::Ambiguous };
        }
        // A sender changes the flow label after a timeout. It is not in the key, as a marking point changes it too.
        match (is_forwarded, packet.label == self.label) {
            (true, true) if !is_of_stream => Verdict::Copy,
            (false, false) => Verdict::Original,
            _ => Verdict::Ambiguous,
        }
    }

    fn is_input_of(&self, point: Point) -> bool {
        (self.point.direction, point.direction) == (Some(Direction::In), Some(Direction::Out))
    }

    /// Takes a later packet with the same key that is no copy.
    fn renew(&mut self, new: Self) {
        if self.point.id != new.point.id && self.label != new.label {
            *self = new;
        }
        self.gap = new.latest - self.latest;
        self.latest = new.latest;
        self.label = new.label;
        self.count = self.count.saturating_add(1);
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
