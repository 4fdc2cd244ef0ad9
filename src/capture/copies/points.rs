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
    /// The packets that were no copies, the oldest first.
    recent: VecDeque<Seen>,
    /// Of each recent packet, under the first `keys_in_use` of its keys. Most captures need none or one.
    sightings: BTreeMap<Key, Sighting>,
    keys_in_use: usize,
    first_point: Option<u64>,
    /// A bit for each TTL that a packet has had.
    ttls: [u128; 2],
}

struct Seen {
    /// Without the ends.
    content: Key,
    /// A digest of each end's address and port.
    ends: [u64; 2],
    sighting: Sighting,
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
        let seen = Seen::new(packet, point, time);
        let needed = self.keys_needed(packet.ttl, point);
        if needed > self.keys_in_use {
            self.use_keys(needed, time);
        }
        self.forget(time);
        let verdict = if self.keys_in_use == 0 { Verdict::Original } else { self.compare(packet, &seen) };
        if verdict == Verdict::Original {
            self.remember(seen);
        }
        verdict
    }

    /// None while there is one point, and those of single ends once a packet may have been forwarded.
    fn keys_needed(&mut self, ttl: u8, point: Point) -> usize {
        let bit = |ttl: u8| (usize::from(ttl >> 7), 1 << (ttl & 127));
        let ((word, own), (word_above, above)) = (bit(ttl), bit(ttl.wrapping_add(1)));
        self.ttls[word] |= own;
        if *self.first_point.get_or_insert(point.id) == point.id && self.keys_in_use == 0 {
            return 0;
        }
        let may_be_forwarded = point.direction == Some(Direction::Out) || self.ttls[word_above] & above != 0;
        if self.is_across_nat && may_be_forwarded { 3 } else { 1 }
    }

    fn use_keys(&mut self, count: usize, now: Timestamp) {
        self.sightings.clear();
        self.keys_in_use = count;
        self.forget(now);
        for seen in std::mem::take(&mut self.recent) {
            self.remember(seen);
        }
    }

    fn compare(&self, packet: &Packet<'_>, seen: &Seen) -> Verdict {
        let Sighting { point, latest: time, .. } = seen.sighting;
        let [whole, halves @ ..] = seen.keys();
        if let Some(first) = self.find(whole) {
            return first.judge(packet, point, time);
        }
        if self.keys_in_use == 1 || point.direction == Some(Direction::In) {
            return Verdict::Original;
        }
        for first in halves.into_iter().filter_map(|key| self.find(key)) {
            if first.is_input_of(point) {
                return first.judge(packet, point, time);
            }
            // Without directions it may also be another host's equal packet.
            if first.point.link != point.link && first.ttl.checked_sub(1) == Some(packet.ttl) {
                return Verdict::Ambiguous;
            }
        }
        Verdict::Original
    }

    fn remember(&mut self, seen: Seen) {
        let new = seen.sighting;
        // What goes out is not translated again.
        let most = if new.point.direction == Some(Direction::Out) { 1 } else { 3 };
        for &key in &seen.keys()[..self.keys_in_use.min(most)] {
            self.sightings.entry(key).or_insert(new).renew(new);
        }
        self.recent.push_back(seen);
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
        let most = MAX_REMEMBERED / self.keys_in_use.max(1);
        while let Some(oldest) = self.recent.front()
            && (now - oldest.sighting.latest > MAX_WAIT || self.recent.len() > most)
        {
            for key in &oldest.keys()[..self.keys_in_use] {
                if self.sightings.get(key).is_some_and(|it| it.latest <= oldest.sighting.latest) {
                    self.sightings.remove(key);
                }
            }
            self.recent.pop_front();
        }
    }
}

impl Seen {
    fn new(packet: &Packet<'_>, point: Point, time: Timestamp) -> Self {
        let (content, size) = content(packet);
        let end = |at: usize| digest((at, packet.addresses[at], packet.ports.map(|it| it[at])));
        let sighting =
            Sighting { point, ttl: packet.ttl, label: packet.label, latest: time, gap: 0, count: 0, size };
        Self { content, ends: [end(0), end(1)], sighting }
    }

    /// With both ends, with only the source, and with only the destination.
    fn keys(&self) -> [Key; 3] {
        let [source, destination] = self.ends;
        let with = |ends: u64| Key { digest: self.content.digest ^ ends, ..self.content };
        [with(source ^ destination), with(source), with(destination)]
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
