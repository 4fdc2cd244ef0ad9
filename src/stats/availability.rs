//! Availability by a sliding window (ITU-T Y.1731 and Y.1563, MEF 10.3 and 35).
//!
//! Time is cut into short slots, each of high loss or not. A window of consecutive high-loss slots makes
//! the path unavailable from the start of that window, and a window without any makes it available again.
//! Time is credited once its state is decided, which may be in the next measurement interval. The spans that go
//! with it say where that time lies.
//!
//! The window goes on from run to run of a test. The pause between two runs belongs to the slot before it.
//! It counts toward the window only if the whole run before it and the first slot after it agree.
//! A pause after a lost run is never available time: if no outage comes of it, it is credited to neither state.

use std::ops::Range;

use smallvec::SmallVec;

use super::distribution::Percent;
use super::summary::AvailableTime;
use crate::time::{Monotonic, Nanos, SECOND, Span, SpanKind};

/// The spans that one interval can hand over. A path that changes more often than this has the rest unmeasured.
const MAX_SPANS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct AvailabilityRule {
    pub slot: Nanos,
    /// A slot has high loss if it loses more than this.
    pub loss_threshold: Percent,
    /// The number of slots in the window.
    pub window: u32,
}

impl Default for AvailabilityRule {
    fn default() -> Self {
        Self { slot: SECOND, loss_threshold: 50.0.into(), window: 10 }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Availability {
    rule: AvailabilityRule,
    available: bool,
    /// The state has changed as of this moment, and nobody has been told.
    changes: Vec<(bool, Monotonic)>,
    /// Time up to here has been credited.
    decided: Monotonic,
    /// The slots since then, all of which speak against the state.
    contrary: u32,
    /// How many further slots those span, being longer than one or having a pause between them.
    spanned: u32,
    /// Every slot of the present run is among them.
    is_run_contrary: bool,
    /// Time that has yet to be decided, and in which nothing was measured.
    gaps: Vec<Gap>,
    /// The time that has been credited, and that nobody has taken.
    spans: SmallVec<[Span<Monotonic>; 1]>,
    /// Nothing is being measured, and the time until the next probe is credited to neither state.
    is_interrupted: bool,
    /// The end of the last slot that was evaluated.
    evaluated: Monotonic,
    slot_end: Monotonic,
    probes: u64,
    failures: u64,
}

/// It is credited to neither state.
#[derive(Clone, Debug)]
struct Gap {
    time: Range<Monotonic>,
    /// It is the pause after a lost run, and so is part of the outage if one comes of it.
    follows_loss: bool,
}

impl Availability {
    pub fn new(rule: AvailabilityRule, start: Monotonic, available: bool) -> Self {
        Self {
            rule,
            available,
            changes: Vec::new(),
            decided: start,
            contrary: 0,
            spanned: 0,
            is_run_contrary: true,
            gaps: Vec::new(),
            spans: SmallVec::new(),
            is_interrupted: false,
            evaluated: start,
            slot_end: start,
            probes: 0,
            failures: 0,
        }
    }

    pub fn slot_end(&self) -> Monotonic {
        self.slot_end
    }

    /// When an outage began that is known to last from `since`: earlier, if the last slot had high loss.
    pub fn outage_start(&self, since: Monotonic) -> Monotonic {
        let had_high_loss = self.available == (self.contrary > 0);
        if had_high_loss && !self.is_interrupted { self.decided } else { since.max(self.evaluated) }
    }

    /// Goes on with a run that begins at `start`.
    pub fn resume(&mut self, start: Monotonic, time: &mut AvailableTime) {
        self.slot_end = start;
        if self.contrary == 0 {
            if !self.is_interrupted {
                self.evaluated = start.max(self.evaluated);
                self.decide(time);
            }
        } else if self.is_run_contrary {
            let pause = start - self.evaluated;
            self.spanned = self.spanned.saturating_add(self.slots_in(pause));
            if self.available {
                self.gaps.push(Gap { time: self.evaluated..start, follows_loss: true });
            }
        }
        self.is_run_contrary = true;
    }

    /// The sender cannot measure from `at` on, through no fault of the path.
    pub fn interrupt(&mut self, at: Monotonic, time: &mut AvailableTime) {
        self.end_slot(self.slot_end.min(at), time);
        self.decide(time);
        self.is_interrupted = true;
    }

    /// Nothing is known of this `time`.
    pub fn leave_out(&mut self, time: Range<Monotonic>) {
        match self.gaps.last_mut() {
            _ if self.is_interrupted => {}
            Some(last) if !last.follows_loss && (last.time.start..=last.time.end).contains(&time.start) => {
                last.time.end = last.time.end.max(time.end);
            }
            _ => self.gaps.push(Gap { time, follows_loss: false }),
        }
    }

    /// Adds a span of which only the totals are known. It stands for as many slots as fit in it.
    ///
    /// A gap before it neither counts toward the window nor empties it.
    pub fn add_interval(
        &mut self,
        span: Range<Monotonic>,
        packets: u64,
        failures: u64,
        time: &mut AvailableTime,
    ) {
        if span.start > self.evaluated && self.contrary > 0 {
            self.gaps.push(Gap { time: self.evaluated..span.start, follows_loss: false });
            self.evaluated = span.start;
        } else if span.start != self.evaluated {
            self.decide(time);
            self.skip_to(span.start);
        }
        self.probes = packets;
        self.failures = failures;
        self.spanned = self.spanned.saturating_add(self.slots_in(span.end - span.start).saturating_sub(1));
        self.end_slot(span.end, time);
    }

    /// Adds a probe, in the order of sending. A slot without probes lengthens the one before it.
    pub fn add(&mut self, sent: Monotonic, failed: bool, time: &mut AvailableTime) {
        if self.is_interrupted {
            self.skip_to(sent);
        }
        if sent >= self.slot_end {
            let start = sent + -((sent - self.slot_end) % self.rule.slot);
            self.end_slot(start, time);
            self.slot_end = start + self.rule.slot;
        }
        self.probes += 1;
        self.failures += u64::from(failed);
    }

    /// Evaluates the current slot, which ends at `end`. The next slots are counted from there.
    pub fn end_slot(&mut self, end: Monotonic, time: &mut AvailableTime) {
        self.slot_end = end;
        if self.probes == 0 {
            return;
        }
        let high_loss = self.rule.loss_threshold.is_exceeded_by(self.failures, self.probes);
        self.probes = 0;
        self.failures = 0;
        self.evaluated = end;
        if high_loss == self.available {
            self.contrary += 1;
            if self.contrary.saturating_add(self.spanned) < self.rule.window {
                return;
            }
            self.available = !self.available;
            self.contrary = 0;
            self.changes.push((self.available, self.decided));
        }
        self.decide(time);
    }

    /// Credits the evaluated slots to the present state.
    pub fn decide(&mut self, time: &mut AvailableTime) {
        let mut next = self.decided;
        if !self.gaps.is_empty() {
            let mut gaps = std::mem::take(&mut self.gaps);
            gaps.sort_unstable_by_key(|gap| gap.time.start);
            let is_available = self.available;
            for gap in gaps.iter().filter(|gap| is_available || !gap.follows_loss) {
                self.credit(next, gap.time.start.min(self.evaluated), time);
                next = next.max(gap.time.end);
            }
            gaps.retain(|gap| gap.time.end > self.evaluated);
            self.gaps = gaps;
        }
        self.credit(next, self.evaluated, time);
        if self.available {
            time.high_loss_slots += u64::from(self.contrary);
        }
        self.decided = self.evaluated;
        self.contrary = 0;
        self.spanned = 0;
        self.is_run_contrary = false;
    }

    pub fn take_change(&mut self) -> Option<(bool, Monotonic)> {
        (!self.changes.is_empty()).then(|| self.changes.remove(0))
    }

    /// Where the time lies that has been credited since the last call.
    pub fn take_spans(&mut self) -> impl Iterator<Item = Span<Monotonic>> + use<> {
        std::mem::take(&mut self.spans).into_iter()
    }

    fn credit(&mut self, start: Monotonic, end: Monotonic, time: &mut AvailableTime) {
        if start >= end {
            return;
        }
        let (sum, kind) = match self.available {
            true => (&mut time.available, SpanKind::Available),
            false => (&mut time.unavailable, SpanKind::Unavailable),
        };
        *sum = sum.saturating_add(end - start);
        let has_room = self.spans.len() < MAX_SPANS;
        match self.spans.last_mut() {
            Some(last) if last.end == start && last.kind == kind => last.end = end,
            _ if has_room => self.spans.push(Span { start, end, kind }),
            _ => {}
        }
    }

    fn skip_to(&mut self, start: Monotonic) {
        self.decided = start;
        self.evaluated = start;
        self.slot_end = start;
        self.is_interrupted = false;
    }

    fn slots_in(&self, span: Nanos) -> u32 {
        (span.max(0) / self.rule.slot).try_into().unwrap_or(u32::MAX)
    }
}
