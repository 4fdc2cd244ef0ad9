//! Turns frames into the packets that a measurement wants: decoded, in the order of their times, and once each.

use std::collections::{BTreeMap, VecDeque};

use super::copies::{Points, Repeats, Verdict, repeat_keys};
use super::decode::{Decoder, Point};
use super::{Frame, Packet, Undecoded};
use crate::time::{Nanos, SECOND, Timestamp};

/// How far out of order the frames of a file may be. dumpcap writes each interface's in batches.
pub(crate) const MAX_DISORDER: Nanos = 2 * SECOND;

/// Packets that wait to be put in order.
const MAX_HELD: usize = 1 << 16;

/// What is kept of a packet after its IP headers: the longest TCP header, and some data.
const KEPT: usize = 96;

/// After each frame, every event is to be taken with [`pop`](Self::pop).
pub(crate) struct Selection {
    disorder: Nanos,
    decoder: Decoder,
    held: Held,
    points: Points,
    repeats: Repeats<Box<Selected>>,
    events: VecDeque<(Timestamp, Event)>,
    frames: u64,
    /// The time of the latest frame, and of the latest packet that was put in order.
    now: Timestamp,
    ordered: Timestamp,
}

pub(crate) enum Event {
    Packet(Box<Selected>),
    /// The capture had a wanted packet once more.
    Copy,
    /// A frame had no wanted packet as far as it could be decoded.
    Undecoded(Undecoded),
    /// A wanted packet came too late to be put in order, after one of this time. It is given all the same.
    OutOfOrder(Timestamp),
}

pub(crate) struct Selected {
    /// Of its frame, from 1.
    pub number: u64,
    /// The outermost packet that is wanted, and the innermost if that is another.
    pub outer: Packet<'static>,
    pub inner: Option<Packet<'static>>,
    /// It may be a copy that the capture made.
    pub is_ambiguous: bool,
    time: Timestamp,
}

/// The packets that wait to be put in order: by time, and then by number.
#[derive(Default)]
struct Held {
    /// Most come in order, and need no search.
    in_order: VecDeque<(Box<Selected>, Point)>,
    /// Each is earlier than the last of those.
    late: BTreeMap<(Timestamp, u64), (Box<Selected>, Point)>,
}

impl Selection {
    /// Packets are held for `disorder`, so that earlier ones can pass them.
    pub fn new(disorder: Nanos) -> Self {
        Self {
            disorder,
            decoder: Decoder::default(),
            held: Held::default(),
            points: Points::default(),
            repeats: Repeats::new(),
            events: VecDeque::new(),
            frames: 0,
            now: Timestamp(Nanos::MIN),
            ordered: Timestamp(Nanos::MIN),
        }
    }

    /// Also takes a packet for a copy if it leaves the capturing host with one end translated. That suits a count
    /// of packets, and not a connection, which would have each direction under other addresses.
    #[cfg(any(test, fuzzing, feature = "marking"))]
    pub fn across_nat(mut self) -> Self {
        self.points.is_across_nat = true;
        self
    }

    /// `wants` is asked of each IP packet in the frame, from the outermost on.
    pub fn add(&mut self, frame: &Frame<'_>, mut wants: impl FnMut(&Packet<'_>) -> bool) {
        self.frames += 1;
        self.advance(frame.time);
        let (number, time) = (self.frames, frame.time);
        let mut found: Option<(Box<Selected>, Point)> = None;
        let decoded = self.decoder.decode(frame, &mut |packet, point| {
            if !wants(packet) {
                return;
            }
            let packet = packet.detached(KEPT);
            if let Some((selected, innermost)) = &mut found {
                (selected.inner, *innermost) = (Some(packet), point);
            } else {
                let selected = Selected { number, outer: packet, inner: None, is_ambiguous: false, time };
                found = Some((Box::new(selected), point));
            }
        });
        match (found, decoded) {
            (Some(found), _) => self.held.push(found),
            (None, Err(cause)) => self.events.push_back((time, Event::Undecoded(cause))),
            (None, Ok(())) => {}
        }
    }

    /// Says that it is `now`, though no frame may have come.
    pub fn advance(&mut self, now: Timestamp) {
        self.now = now;
        while let Some((time, cause)) = self.decoder.pop_incomplete(now) {
            self.events.push_back((time, Event::Undecoded(cause)));
        }
    }

    /// Says that no more frames come.
    pub fn finish(&mut self) {
        self.advance(Timestamp(Nanos::MAX));
    }

    /// Packets come in the order of their times. Other events may come before their turn.
    pub fn pop(&mut self) -> Option<(Timestamp, Event)> {
        let is_finished = self.now == Timestamp(Nanos::MAX);
        let settled = if is_finished { self.now } else { self.now + -self.disorder };
        loop {
            if let Some(event) = self.events.pop_front() {
                return Some(event);
            }
            let oldest = self.held.oldest();
            let seen = oldest.map_or(settled, |oldest| oldest.min(settled));
            if let Some((mut selected, verdict)) = self.repeats.pop(seen) {
                selected.is_ambiguous |= verdict == Verdict::Ambiguous;
                let time = selected.time;
                return Some((
                    time,
                    if verdict == Verdict::Copy { Event::Copy } else { Event::Packet(selected) },
                ));
            }
            if oldest? > settled && self.held.len() <= MAX_HELD {
                return None;
            }
            let (selected, point) = self.held.pop()?;
            self.release(selected, point);
        }
    }

    fn release(&mut self, mut selected: Box<Selected>, point: Point) {
        let time = selected.time;
        let before = std::mem::replace(&mut self.ordered, time);
        if time < before {
            self.events.push_back((time, Event::OutOfOrder(before)));
        }
        let packet = selected.innermost();
        let keys = repeat_keys(packet, point);
        match self.points.judge(packet, point, time) {
            Verdict::Copy => self.events.push_back((time, Event::Copy)),
            verdict => {
                selected.is_ambiguous = verdict == Verdict::Ambiguous;
                self.repeats.push(keys, time, selected);
            }
        }
    }
}

impl Held {
    fn len(&self) -> usize {
        self.in_order.len() + self.late.len()
    }

    fn push(&mut self, found: (Box<Selected>, Point)) {
        let Selected { time, number, .. } = *found.0;
        if self.in_order.back().is_some_and(|(last, _)| time < last.time) {
            self.late.insert((time, number), found);
        } else {
            self.in_order.push_back(found);
        }
    }

    fn oldest(&self) -> Option<Timestamp> {
        let time = self.in_order.front()?.0.time;
        Some(self.late.first_key_value().map_or(time, |(&(late, _), _)| late.min(time)))
    }

    fn pop(&mut self) -> Option<(Box<Selected>, Point)> {
        let (first, _) = self.in_order.front()?;
        match self.late.first_entry() {
            Some(late) if *late.key() < (first.time, first.number) => Some(late.remove()),
            _ => self.in_order.pop_front(),
        }
    }
}

impl Selected {
    pub fn innermost(&self) -> &Packet<'static> {
        self.inner.as_ref().unwrap_or(&self.outer)
    }
}
