//! Whether a receiver has had every result.

use std::collections::HashSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::common::PATIENCE;

/// What names a result.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IntervalIds {
    pub test: u32,
    pub interval: u32,
}

/// Its subscription ends when it is dropped.
pub trait Receiver {
    fn name(&self) -> &'static str;

    /// The results that have come since the last call.
    fn take(&mut self) -> Vec<IntervalIds>;

    /// What they were like on the wire.
    fn summary(&self) -> String;

    /// Waits for these results, prints how that went, and gives the number that never came.
    fn report(&mut self, expected: &[IntervalIds]) -> usize {
        let mut missing: HashSet<_> = expected.iter().collect();
        let start = Instant::now();
        loop {
            for result in self.take() {
                missing.remove(&result);
            }
            if missing.is_empty() || start.elapsed() > PATIENCE {
                break;
            }
            sleep(Duration::from_millis(100));
        }
        let (name, summary) = (self.name(), self.summary());
        let (count, waited) = (expected.len(), start.elapsed().as_secs_f64());
        println!(
            "    {name}: {} of {count} results missing after a wait of {waited:.1} s; {summary}",
            missing.len()
        );
        missing.len()
    }
}
