//! What one host of a connection has sent: its gaps and repeats, and what awaits an answer.

use std::collections::VecDeque;

use super::segment::Segment;
use crate::time::{Nanos, Timestamp};

/// Segments that are timed at once. Beyond that, the oldest gives no delay.
const MAX_TIMED: usize = 1 << 16;
const MAX_GAPS: usize = 4096;

/// Sequence numbers count from the SYN, and so never wrap.
#[derive(Debug)]
pub(super) struct Half {
    origin: u32,
    /// NextExp of RFC 4737.
    next: i64,
    acknowledged: i64,
    fin: Option<i64>,
    /// The segments whose acknowledgement can only be their own.
    timed: VecDeque<Timed>,
    gaps: Vec<Gap>,
    /// Packets that were sent again, or that filled a gap.
    pub lost: u64,
    /// Something was acknowledged that was not seen.
    pub lacks_data: bool,
    /// There was no room for a gap.
    pub is_crowded: bool,
}

#[derive(Debug)]
struct Timed {
    end: i64,
    sent: Timestamp,
    has_data: bool,
}

/// How long a segment took to be acknowledged.
#[derive(Clone, Copy)]
pub(super) enum Acknowledged {
    Data(Nanos),
    /// A FIN that followed data so closely that one ACK was of both.
    Fin(Nanos),
}

#[derive(Clone, Copy, Debug)]
struct Gap {
    start: i64,
    end: i64,
    /// The time and TSval of the segment that showed it.
    opened: Timestamp,
    stamp: Option<u32>,
}

/// What is known of the whole connection.
#[derive(Clone, Copy)]
pub(super) struct Path {
    /// The least round trip so far. Nothing can be sent again sooner.
    pub round_trip: Nanos,
    /// The most data in one packet on the wire.
    pub segment_size: u64,
}

impl Half {
    pub fn new(syn: &Segment) -> Self {
        Self {
            origin: syn.sequence,
            next: syn.size(),
            acknowledged: 0,
            fin: None,
            timed: VecDeque::new(),
            gaps: Vec::new(),
            lost: 0,
            lacks_data: false,
            is_crowded: false,
        }
    }

    pub fn began_with(&self, syn: &Segment) -> bool {
        self.origin == syn.sequence
    }

    pub fn is_closed(&self) -> bool {
        self.fin.is_some_and(|fin| self.acknowledged >= fin)
    }

    pub fn send(&mut self, segment: &Segment, path: Path) {
        let start = self.position(segment.sequence);
        let end = start + segment.size();
        if segment.is_fin {
            self.fin = Some(end);
        }
        if start > self.next {
            self.open_gap(Gap { start: self.next, end: start, opened: segment.time, stamp: segment.stamp });
        }
        if start < self.next && start < end {
            self.repeat(start, end.min(self.next), segment, path);
        } else if segment.length > 0 || segment.is_fin {
            if self.timed.len() == MAX_TIMED {
                self.timed.pop_front();
            }
            self.timed.push_back(Timed { end, sent: segment.time, has_data: segment.length > 0 });
        }
        self.next = self.next.max(end);
    }

    /// Takes the other host's acknowledgement. Returns how long after its segment it came.
    pub fn acknowledge(&mut self, ack: u32, time: Timestamp) -> Option<Acknowledged> {
        let ack = self.position(ack);
        if ack > self.next || self.gaps.iter().any(|gap| gap.start < ack) {
            self.lacks_data = true;
            self.gaps.retain(|gap| gap.end > ack);
        }
        self.acknowledged = self.acknowledged.max(ack);
        self.next = self.next.max(ack);
        let covered = self.timed.partition_point(|timed| timed.end <= ack);
        let last = self.timed.drain(..covered).next_back().filter(|it| it.end == ack && it.sent <= time)?;
        if last.has_data {
            return Some(Acknowledged::Data(time - last.sent));
        }
        (covered > 1).then_some(Acknowledged::Fin(time - last.sent))
    }

    /// Takes the acknowledgement of a SYN of this `size`. Data in it that the other host did not take is sent
    /// again, though it was not lost (RFC 7413, Section 4.2.2).
    pub fn withdraw_after(&mut self, ack: u32, size: i64) {
        if self.next == size {
            self.next = self.position(ack).clamp(1, size);
        }
    }

    /// The packets in gaps that have stood for a round trip by `now`, and so were not made by reordering.
    pub fn missing(&self, now: Timestamp, path: Path) -> u64 {
        let standing = self.gaps.iter().filter(|gap| now - gap.opened >= path.round_trip);
        standing.map(|gap| path.packets(gap.end - gap.start)).sum()
    }

    /// A segment from before the highest one seen is a loss, unless it was only overtaken or not needed.
    fn repeat(&mut self, start: i64, end: i64, segment: &Segment, path: Path) {
        let mut overtaken = 0;
        for gap in std::mem::take(&mut self.gaps) {
            let is_sent_later =
                segment.stamp.zip(gap.stamp).is_some_and(|(own, other)| own.wrapping_sub(other) as i32 > 0);
            if segment.time - gap.opened < path.round_trip && !is_sent_later {
                overtaken += (gap.end.min(end) - gap.start.max(start)).max(0);
            }
            let rest = [Gap { end: gap.end.min(start), ..gap }, Gap { start: gap.start.max(end), ..gap }];
            rest.into_iter().filter(|gap| gap.start < gap.end).for_each(|gap| self.open_gap(gap));
        }
        // What was acknowledged had arrived. That also leaves out keep-alives.
        let needed = end - start.max(self.acknowledged);
        if needed > 0 {
            // A FIN takes a number but no room.
            self.lost += path.packets((needed - overtaken).min(segment.length.max(1).into()));
            // Karn's rule: what is under way will be acknowledged only after the repair.
            self.timed.clear();
        }
    }

    fn open_gap(&mut self, gap: Gap) {
        if self.gaps.len() < MAX_GAPS {
            self.gaps.push(gap);
        } else {
            self.is_crowded = true;
        }
    }

    fn position(&self, number: u32) -> i64 {
        self.next + i64::from(number.wrapping_sub(self.origin).wrapping_sub(self.next as u32) as i32)
    }
}

impl Path {
    /// An offloaded segment was several packets on the wire.
    fn packets(self, bytes: i64) -> u64 {
        bytes.max(0).unsigned_abs().div_ceil(self.segment_size)
    }
}
