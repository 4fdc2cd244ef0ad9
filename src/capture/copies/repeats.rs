//! Judges a frame that comes again unchanged by whether those around it do too.
//!
//! A burst is one packet's frames. A stream is the bursts between two addresses at one observation point.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use hashlink::LinkedHashMap;

use super::Verdict;
use crate::capture::Packet;
use crate::capture::decode::{Point, digest};
use crate::time::{MICROSECOND, MILLISECOND, Nanos, SECOND, Timestamp};

/// The longest gap in a burst: a switch's queue.
const MAX_GAP: Nanos = 100 * MILLISECOND;

/// The same where a stream's packets are all equal, so that a longer gap is just their spacing.
const MAX_GAP_AMONG_EQUALS: Nanos = 100 * MICROSECOND;

/// How many times a capture may have each frame.
const MULTIPLES: RangeInclusive<u32> = 2..=4;

/// The bursts on each side that a burst is compared with.
const NEIGHBOURS: usize = 16;

/// A burst with this many frames ends once as many others as its neighbours have begun after it. A stream keeps
/// every burst from its oldest open one on, so all streams keep some [`MAX_ENTRIES`] times this at most.
const LONG_BURST: u32 = 16;

/// How long a packet waits for those after it. It exceeds a gap, so its own burst is complete.
const LOOKAHEAD: Nanos = 250 * MILLISECOND;

/// How long a silent stream is remembered. It exceeds the lookahead.
const MAX_IDLE: Nanos = 5 * SECOND;

/// Of packets that wait, of the contents that are remembered, and of streams.
const MAX_ENTRIES: usize = 1 << 16;

pub(in crate::capture) struct Repeats<T> {
    waiting: VecDeque<Waiting<T>>,
    /// Both have the least recent first.
    contents: LinkedHashMap<u64, Content>,
    streams: LinkedHashMap<u64, Stream>,
}

struct Waiting<T> {
    item: T,
    time: Timestamp,
    stream: u64,
    burst: usize,
    /// Its place in the burst.
    index: u32,
}

/// The latest burst with certain bytes.
#[derive(Clone, Copy)]
struct Content {
    burst: usize,
    latest: Timestamp,
    gap: Option<Nanos>,
    /// An earlier burst had them too.
    is_recurring: bool,
}

#[derive(Default)]
struct Stream {
    /// The number of the first in `bursts`.
    first: usize,
    bursts: VecDeque<Burst>,
    latest: Timestamp,
}

#[derive(Clone, Copy, Default)]
struct Burst {
    frames: u32,
    /// Its frames are too far apart to be copies.
    is_spaced: bool,
    /// Another burst has the same bytes.
    is_recurring: bool,
    waiting: u32,
}

impl<T> Repeats<T> {
    pub fn new() -> Self {
        Self { waiting: VecDeque::new(), contents: LinkedHashMap::new(), streams: LinkedHashMap::new() }
    }

    /// Packets come in the order of their times.
    pub fn push(&mut self, [stream_key, content_key]: [u64; 2], time: Timestamp, item: T) {
        // This and `insert` move an entry to the back.
        let stream = self.streams.entry(stream_key).or_insert_with(Stream::default);
        let before = self.contents.get(&content_key).copied();
        // A pause far longer than the gap before it parts two packets that each came twice.
        let continued = before.filter(|before| {
            let longest = before.gap.map_or(MAX_GAP, |gap| (10 * gap).clamp(10 * MICROSECOND, MAX_GAP));
            time - before.latest <= longest && stream.is_open(before.burst)
        });
        let content = match continued {
            Some(before) => Content { latest: time, gap: Some((time - before.latest).max(0)), ..before },
            None => {
                if let Some(earlier) = before.and_then(|before| stream.burst(before.burst)) {
                    earlier.is_recurring = true;
                }
                stream.bursts.push_back(Burst { is_recurring: before.is_some(), ..Burst::default() });
                let burst = stream.first + stream.bursts.len() - 1;
                Content { burst, latest: time, gap: None, is_recurring: before.is_some() }
            }
        };
        let burst = &mut stream.bursts[content.burst - stream.first];
        self.waiting.push_back(Waiting {
            item,
            time,
            stream: stream_key,
            burst: content.burst,
            index: burst.frames,
        });
        burst.frames = burst.frames.saturating_add(1);
        burst.waiting += 1;
        burst.is_spaced |= content.is_recurring && content.gap > Some(MAX_GAP_AMONG_EQUALS);
        stream.latest = time;
        self.contents.insert(content_key, content);
        forget(&mut self.contents, |content| time - content.latest > MAX_IDLE);
    }

    /// The oldest packet, once all that came up to `now` show what it is.
    pub fn pop(&mut self, now: Timestamp) -> Option<(T, Verdict)> {
        let is_full = self.waiting.len() >= MAX_ENTRIES;
        let waiting = self.waiting.pop_front_if(|oldest| is_full || now - oldest.time > LOOKAHEAD)?;
        let stream = self.streams.get_mut(&waiting.stream);
        let verdict = stream.map_or(Verdict::Original, |it| it.judge(waiting.burst, waiting.index));
        forget(&mut self.streams, |stream| waiting.time - stream.latest > MAX_IDLE);
        Some((waiting.item, verdict))
    }
}

impl Stream {
    fn burst(&mut self, number: usize) -> Option<&mut Burst> {
        self.bursts.get_mut(number.checked_sub(self.first)?)
    }

    fn is_open(&self, number: usize) -> bool {
        let Some(at) = number.checked_sub(self.first) else { return false };
        self.bursts
            .get(at)
            .is_some_and(|burst| burst.frames < LONG_BURST || self.bursts.len() - at <= NEIGHBOURS)
    }

    fn judge(&mut self, number: usize, index: u32) -> Verdict {
        let Some(burst) = self.burst(number) else { return Verdict::Original };
        burst.waiting = burst.waiting.saturating_sub(1);
        let verdict = if index == 0 { Verdict::Original } else { self.compare(number - self.first, index) };
        while self.first + NEIGHBOURS < number && self.bursts.pop_front_if(|it| it.waiting == 0).is_some() {
            self.first += 1;
        }
        verdict
    }

    /// Of a frame that is not the first of the burst at `at`.
    fn compare(&self, at: usize, index: u32) -> Verdict {
        let around = at.saturating_sub(NEIGHBOURS)..self.bursts.len().min(at + NEIGHBOURS + 1);
        // A burst that has no neighbour is judged by itself.
        let others = Vec::from_iter(around.clone().filter(|&other| other != at || around.len() == 1));
        let repeated = others.iter().map(|&other| self.bursts[other]);
        let repeated = repeated.filter(|burst| !burst.is_spaced && MULTIPLES.contains(&burst.frames));
        let recurring = repeated.clone().filter(|burst| burst.is_recurring).count();
        let mut multiples = Vec::from_iter(repeated.map(|burst| burst.frames));
        multiples.sort_unstable();
        match multiples.len() {
            count if 3 * count < others.len() => Verdict::Original,
            count if index.is_multiple_of(multiples[(count - 1) / 2]) => Verdict::Original,
            count if 4 * count < 3 * others.len() => Verdict::Ambiguous,
            // Equal packets that an interface hands over in batches look just the same.
            count if 2 * recurring >= count => Verdict::Ambiguous,
            _ => Verdict::Copy,
        }
    }
}

/// What [`Repeats::push`] is to be given for a packet.
pub(in crate::capture) fn repeat_keys(packet: &Packet<'_>, point: Point) -> [u64; 2] {
    let stream = digest((point.id, packet.addresses));
    let fragment = packet.fragment.map(|it| (it.identification, it.offset));
    [stream, digest((stream, packet.identification, fragment, packet.length, packet.payload()))]
}

fn forget<V>(map: &mut LinkedHashMap<u64, V>, is_old: impl Fn(&V) -> bool) {
    while map.len() > MAX_ENTRIES || map.front().is_some_and(|(_, oldest)| is_old(oldest)) {
        map.pop_front();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_that_keeps_recurring_does_not_keep_the_bursts_after_it() {
        let mut repeats = Repeats::new();
        for index in 1..=5000 {
            let time = Timestamp(index * 10 * MILLISECOND);
            repeats.push([0, 0], time, ());
            repeats.push([0, index as u64], time, ());
            while let Some(((), verdict)) = repeats.pop(time) {
                assert_eq!(verdict, Verdict::Original);
            }
            assert!(repeats.streams[&0].bursts.len() < 100);
        }
    }
}
