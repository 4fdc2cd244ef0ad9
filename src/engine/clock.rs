//! A packet thread's view of the clocks.

use crate::sys::clock;
use crate::time::{Monotonic, Nanos, Now, SECOND};

/// Slewing moves both clocks alike, so only a step changes the distance between them by this much.
const STEP: Nanos = 50_000;

/// Reads both clocks, notices steps of the wall clock, and follows its quality. It needs no timer.
pub(crate) struct Clock {
    last: Now,
    offset: Nanos,
    quality_read: Monotonic,
}

impl Clock {
    pub fn new() -> Self {
        let last = Now { quality: clock::quality(), ..Now::default() };
        Self { last, offset: offset(), quality_read: clock::monotonic() }
    }

    pub fn now(&mut self) -> Now {
        let mut monotonic = clock::monotonic();
        if monotonic - self.quality_read > SECOND {
            self.last.quality = clock::quality();
            monotonic = clock::monotonic();
            self.quality_read = monotonic;
        }
        let wall = clock::wall();
        self.last.monotonic = monotonic;
        self.last.wall = wall;
        if (wall.0 - monotonic.0 - self.offset).abs() > STEP {
            // More often the thread was only interrupted between the two readings.
            let offset = offset();
            if (offset - self.offset).abs() > STEP {
                self.offset = offset;
                self.last.steps = self.last.steps.wrapping_add(1);
                self.last.quality = clock::quality();
            }
            self.last.monotonic = clock::monotonic();
            self.last.wall.0 = self.last.monotonic.0 + self.offset;
        }
        self.last
    }

    /// The latest reading.
    pub fn last(&self) -> Now {
        self.last
    }
}

/// The wall clock less the monotonic one, from the tightest of a few readings.
fn offset() -> Nanos {
    let readings = (0..5).map(|_| {
        let before = clock::monotonic();
        let wall = clock::wall();
        let after = clock::monotonic();
        (after - before, wall.0 - before.0.midpoint(after.0))
    });
    readings.min().unwrap_or_default().1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_offset_is_one_step() {
        let mut clock = Clock::new();
        assert_eq!(clock.now().steps, 0);
        clock.offset += SECOND;
        assert_eq!([clock.now().steps, clock.now().steps], [1, 1]);
    }
}
