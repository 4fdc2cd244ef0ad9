//! Settles probes in the order of sending, and gives up the intervals that are complete.

use std::ops::Range;

use super::super::direction::{Mark, Split};
use super::super::summary::Direction;
use super::{Meter, Probe, ProbeState, Tally};
use crate::time::{Monotonic, Now, Span};

/// With more probes than this in the window, the oldest is lost before its time.
const MAX_WINDOW: usize = 1 << 18;

/// How many later probes may overtake one whose reply is then lost, without that loss being called forward.
const MAX_OVERTAKING: usize = 64;

/// After so many losses in a row the path is to blame for the next, and not our own socket. Otherwise a dead path would
/// take the socket's drops for its own, and those whose replies were dropped would report loss.
const DEAD_PATH: u8 = 3;

/// The unanswered probes of a flow since its last answered one.
#[derive(Debug, Default)]
pub(super) struct Gap {
    /// Those that were lost, and whose direction the next answer may tell.
    lost: u64,
    /// Those whose replies the sender's own socket dropped.
    dropped: u64,
    /// Those that the end of the run left unsettled.
    abandoned: u64,
    /// The lost ones whose replies came after all. They left no hole, yet were held up in either direction.
    late: u64,
    /// The number of the first.
    first: u64,
}

impl Gap {
    pub fn note_late_reply(&mut self, probe: u64) {
        self.late += u64::from(probe >= self.first);
    }
}

impl Meter {
    /// Settles what can be settled, given that every reply that arrived before `read_until` has been seen.
    ///
    /// `timed_out` is told the sequence number of each probe that has. `dropped_locally` is then asked, with the
    /// time at which the probe was sent: if it says yes, the probe does not count as lost.
    pub fn settle(
        &mut self,
        now: &Now,
        read_until: Monotonic,
        mut timed_out: impl FnMut(u32),
        mut dropped_locally: impl FnMut(Monotonic) -> bool,
    ) {
        self.follow_clock(now);
        while let Some(probe) = self.window.front() {
            if let ProbeState::Pending { .. } = probe.state {
                if read_until < probe.sent + self.method.loss_threshold && self.window.len() <= MAX_WINDOW {
                    break;
                }
                timed_out(self.first as u32);
                if self.flows.of(self.first).lost_in_a_row < DEAD_PATH && dropped_locally(probe.sent) {
                    self.discard(self.first as u32);
                }
            }
            self.settle_first();
        }
        if self.window.is_empty() {
            // The next probe then goes where the last one was.
            self.window.clear();
            if self.window.capacity() > 16 {
                self.window.shrink_to(1);
            }
        }
    }

    /// Ends a run that another will follow.
    pub fn pause(&mut self, now: &Now) {
        self.is_continued = true;
        self.finish(now);
    }

    /// Ends the run. Probes that are still within their time stay unsettled.
    pub fn finish(&mut self, now: &Now) {
        if let Some(current) = self.intervals.last_mut().filter(|current| !current.ended) {
            let end = current.end.map_or(now.monotonic, |end| end.min(now.monotonic));
            current.end_at(end, now.wall_at(end));
        }
        let mut unsettled_since = None;
        while let Some(&Probe { sent, state, .. }) = self.window.front() {
            if let ProbeState::Pending { .. } = state {
                self.interval_of(self.first).tally.loss[Direction::TwoWay as usize].end();
                self.flows.of(self.first).gap.abandoned += 1;
                unsettled_since.get_or_insert(sent);
                self.pop(false);
            } else {
                // Or the slot before them would reach up to this probe, across what may have been an outage.
                if let Some(since) = unsettled_since.take() {
                    self.availability.leave_out(since..sent);
                }
                self.settle_first();
            }
        }
        // The wait for the last replies tells nothing of the path.
        if let Some(end) = self.intervals.last_mut().and_then(|last| last.end.as_mut()) {
            *end = self.availability.slot_end().min(*end);
        }
    }

    /// When [`Self::settle`] next has work to do.
    pub fn deadline(&self) -> Option<Monotonic> {
        let timeout = self.window.front().map(|probe| probe.sent + self.method.loss_threshold);
        let end = self.intervals.last().filter(|current| !current.ended).and_then(|current| current.end);
        timeout.into_iter().chain(end).min()
    }

    /// The oldest interval, if it has ended and all its probes are settled.
    pub fn take_interval(&mut self) -> Option<Box<Tally>> {
        let oldest = self.intervals.first().filter(|oldest| oldest.ended)?;
        let unsettled = self.first < self.intervals.get(1).map_or(self.probes(), |next| next.first);
        // An answer that is already in the window will tell the direction of the interval's last losses.
        if unsettled || self.flows.awaits_direction(oldest.undirected, self.first) {
            return None;
        }
        self.end_slots_before(1);
        let mut oldest = self.intervals.remove(0);
        self.intervals.shrink_to_fit();
        self.flows.close_interval(&oldest.tally);
        if self.intervals.is_empty() && !self.is_continued {
            self.availability.decide(&mut oldest.tally.counts.availability);
        }
        Some(Box::new(oldest.tally))
    }

    /// Whether the path has become available or unavailable, and since when.
    pub fn take_change(&mut self) -> Option<(bool, Monotonic)> {
        self.availability.take_change()
    }

    /// Where the time lies that has been found available or unavailable since the last call.
    pub fn take_spans(&mut self, now: &Now) -> Vec<Span> {
        self.availability.take_spans().map(|span| span.on_wall_clock(now)).collect()
    }

    /// The sender stood still for this `time`, which says nothing of the path.
    pub fn leave_out(&mut self, time: Range<Monotonic>) {
        self.availability.leave_out(time);
    }

    fn settle_first(&mut self) {
        let Some(&Probe { sent, state, .. }) = self.window.front() else { return };
        let directional = self.method.directional;
        let index = self.interval_index(self.first);
        self.end_slots_before(index);
        let flow = self.flows.of(self.first);
        let interval = &mut self.intervals[index];
        let counts = &mut interval.tally.counts;
        let two_way = &mut interval.tally.loss[0];
        if let ProbeState::Withheld = state {
            self.availability.interrupt(sent, &mut counts.availability);
        } else if !matches!(state, ProbeState::Discarded) {
            self.availability.add(
                sent,
                !matches!(state, ProbeState::Answered { .. }),
                &mut counts.availability,
            );
        }
        match state {
            ProbeState::Answered { mark, .. } => {
                two_way.end();
                flow.lost_in_a_row = 0;
                if let Some(mark) = mark {
                    self.close_gap(mark);
                }
            }
            ProbeState::Discarded => {
                two_way.end();
                counts.instrument.local_drops += 1;
                flow.gap.dropped += 1;
            }
            ProbeState::Pending { .. } => {
                two_way.extend(1);
                flow.gap.lost += 1;
                flow.lost_in_a_row = flow.lost_in_a_row.saturating_add(1);
                *self.undirected(index) += u64::from(directional);
                self.count_in_flow(self.first, |flow| flow.lost += 1);
            }
            ProbeState::Failed => {
                two_way.extend(1);
                self.count_in_flow(self.first, |flow| flow.lost += 1);
            }
            ProbeState::Unsent | ProbeState::Withheld => {}
        }
        self.pop(matches!(state, ProbeState::Answered { .. } | ProbeState::Failed));
    }

    fn pop(&mut self, replied: bool) {
        self.flows.of(self.first).previous =
            self.window.pop_front().map(|probe| probe.delays()).unwrap_or_default();
        self.set_replied(self.first, replied);
        self.first += 1;
        self.flows.forget_before(self.first.saturating_sub(Self::MEMORY));
    }

    /// Ends the last availability slot of each interval before the one at `index`.
    fn end_slots_before(&mut self, index: usize) {
        for interval in &mut self.intervals[..index] {
            if let Some(end) = interval.end.take() {
                self.availability.end_slot(end, &mut interval.tally.counts.availability);
            }
        }
    }

    /// Gives the gap of its flow a direction, now that the first probe of the window was answered with `mark`.
    fn close_gap(&mut self, mark: Mark) {
        let first = self.first;
        let next = Gap { first: first + 1, ..Gap::default() };
        let gap = std::mem::replace(&mut self.flows.of(first).gap, next);
        let unanswered = gap.lost + gap.dropped + gap.abandoned;
        if unanswered > 0 {
            let following = self.flows.among(first, first..self.probes()).take(MAX_OVERTAKING);
            let marks = following.map_while(|number| match self.window[(number - first) as usize].state {
                ProbeState::Answered { mark: later, .. } => later.filter(|later| later.is_in_era_of(mark)),
                _ => None,
            });
            let furthest = marks.max().unwrap_or(mark);
            let split = self.flows.of(first).counter.split(unanswered, mark, furthest);
            self.direct_gap(&gap, split);
        }
        let (place, _) = self.flows.place(first, self.probes());
        self.flows.of(first).counter.settle(place, mark);
    }

    /// Nothing tells in which order a gap's forward and backward losses fell. So where it spans several
    /// intervals, each is given only what must be its share.
    fn direct_gap(&mut self, gap: &Gap, split: Split) {
        let total = gap.lost + gap.abandoned;
        let forward = split.missed.saturating_sub(gap.late).min(total);
        let backward = split.reached.saturating_sub(gap.dropped);
        for index in 0..self.intervals.len() {
            let elsewhere = total - std::mem::take(self.undirected(index));
            let [forward, backward] = [forward, backward].map(|count| count.saturating_sub(elsewhere));
            for (direction, count) in [(Direction::Forward, forward), (Direction::Backward, backward)] {
                let bursts = &mut self.intervals[index].tally.loss[direction as usize];
                // In a sweep, the probes of other flows lie between those of the gap.
                if self.method.sweep.is_some() {
                    bursts.add_scattered(count);
                } else {
                    bursts.extend(count);
                    bursts.end();
                }
            }
            self.count_in_flow_at(index, self.first, |flow| {
                flow.forward_lost += forward;
                flow.backward_lost += backward;
            });
        }
    }

    /// The lost probes of the interval at `index` that are in the gap before the window's first probe.
    fn undirected(&mut self, index: usize) -> &mut u64 {
        match self.flows.tally(index, self.first) {
            Some(flow) => &mut flow.undirected,
            None => &mut self.intervals[index].undirected,
        }
    }
}
