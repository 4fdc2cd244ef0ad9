//! Which traces a test keeps of itself, and when it makes them.

use std::sync::Arc;

use super::Report;
use crate::results::{Ends, Figures, Health, SelfTrace};
use crate::time::{Monotonic, Nanos, SECOND, Timestamp};

/// The least time between two traces of a test that keeps going down, and before a failed trace is tried again.
const HOLD_DOWN: Nanos = 60 * SECOND;

/// The traces of one test, and when the next are due. It does no I/O.
#[derive(Clone, Default)]
pub(super) struct Kept {
    /// Traces to other ends say nothing of the test.
    pub ends: Ends,
    pub good: Option<Arc<Attempt>>,
    pub down: Option<Arc<Attempt>>,
    /// What `good` was when `down` was made.
    pub good_before_down: Option<Arc<Attempt>>,
    /// When the outage began that was last traced.
    traced_outage: Option<Timestamp>,
    last_good: Option<Monotonic>,
    good_held_until: Monotonic,
    down_held_until: Monotonic,
    is_running: [bool; 2],
    /// An outage shows in the health only after a while, so a good trace waits for a result.
    pub unconfirmed: Option<Box<Unconfirmed>>,
}

#[derive(Clone)]
pub(super) struct Unconfirmed {
    pub attempt: Attempt,
    pub end: Timestamp,
    /// Since when the path had been up, as the trace began.
    pub path_since: Option<Timestamp>,
}

/// A trace, or when and why it could not be made.
pub(super) type Attempt = Result<Report, (Timestamp, String)>;

/// In the order of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Occasion {
    Down,
    Up,
}

impl Kept {
    pub fn follow_ends(&mut self, ends: &Ends) {
        if self.ends != *ends {
            *self = Self { ends: ends.clone(), ..Self::default() };
        }
    }

    /// For a test that has had this `health` `since` then.
    pub fn due(
        &self,
        wanted: &SelfTrace,
        health: Health,
        since: Timestamp,
        now: Monotonic,
    ) -> Option<Occasion> {
        let occasion = match health {
            Health::Down if self.traced_outage != Some(since) => Occasion::Down,
            Health::Ok if self.last_good.is_none_or(|last| now - last >= wanted.refresh) => Occasion::Up,
            _ => return None,
        };
        (now >= self.held_until(occasion) && !self.is_running[occasion as usize]).then_some(occasion)
    }

    pub fn begin(&mut self, occasion: Occasion, since: Timestamp, now: Monotonic) {
        self.is_running[occasion as usize] = true;
        match occasion {
            Occasion::Down => (self.traced_outage, self.down_held_until) = (Some(since), now + HOLD_DOWN),
            Occasion::Up => self.good_held_until = now + HOLD_DOWN,
        }
    }

    /// A trace during which the test broke is not a good one. One that failed replaces no trace that worked.
    pub fn end(&mut self, occasion: Occasion, attempt: Attempt, has_stayed_up: bool, now: Monotonic) {
        self.is_running[occasion as usize] = false;
        match occasion {
            Occasion::Down => {
                (self.down, self.good_before_down) = (Some(Arc::new(attempt)), self.good.clone())
            }
            Occasion::Up if has_stayed_up && (attempt.is_ok() || self.last_good.is_none()) => {
                self.last_good = attempt.is_ok().then_some(now);
                self.good = Some(Arc::new(attempt));
            }
            Occasion::Up => {}
        }
    }

    /// Ends the good trace that waits, once the test has broken or its `latest` result shows that it had not.
    pub fn confirm(
        &mut self,
        health: Health,
        path_since: Option<Timestamp>,
        latest: Option<&Figures>,
        now: Monotonic,
    ) {
        let has_stayed_up = |trace: &Unconfirmed| health.is_up() && path_since == trace.path_since;
        let vouches = |figures: &Figures, end| {
            let is_whole = figures.overall().lost == Some(0) && figures.unsent == 0;
            figures.start_time >= Some(end) || figures.end_time >= end && is_whole
        };
        let is_decided = |it: &mut Box<Unconfirmed>| {
            !has_stayed_up(it) || latest.is_some_and(|latest| vouches(latest, it.end))
        };
        if let Some(trace) = self.unconfirmed.take_if(is_decided) {
            let has_stayed_up = has_stayed_up(&trace);
            self.end(Occasion::Up, trace.attempt, has_stayed_up, now);
        }
    }

    pub fn held_until(&self, occasion: Occasion) -> Monotonic {
        if occasion == Occasion::Down { self.down_held_until } else { self.good_held_until }
    }
}
