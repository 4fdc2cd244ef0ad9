//! Tells when a packet thread is so busy that being woken for each datagram would cost more than the work.

use crate::time::{MICROSECOND, MILLISECOND, Monotonic, Nanos};

/// The longest that a busy thread leaves its sockets alone. The kernel has stamped what waits there, so no
/// delay is measured wrongly.
pub(super) const BUSY_SLEEP: Nanos = 100 * MICROSECOND;

/// So many datagrams within [`WINDOW`] make a thread busy for as long again.
const BUSY: usize = 16;
const WINDOW: Nanos = MILLISECOND;

#[derive(Default)]
pub(super) struct LoadDetector {
    window_end: Monotonic,
    datagrams: usize,
    busy_until: Monotonic,
}

impl LoadDetector {
    pub fn count(&mut self, datagrams: usize, now: Monotonic) {
        if now >= self.window_end {
            self.window_end = now + WINDOW;
            self.datagrams = 0;
        }
        self.datagrams += datagrams;
        if self.datagrams >= BUSY {
            self.busy_until = now + WINDOW;
        }
    }

    pub fn is_busy(&self, now: Monotonic) -> bool {
        now < self.busy_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_dense_stream_makes_a_thread_busy_and_only_while_it_lasts() {
        for (gap, expected) in [(100 * MICROSECOND, false), (50 * MICROSECOND, true)] {
            let mut load = LoadDetector::default();
            (1..=100).for_each(|number| load.count(1, Monotonic(number * gap)));
            assert_eq!(load.is_busy(Monotonic(101 * gap)), expected);
            assert!(!load.is_busy(Monotonic(100 * gap + WINDOW)));
        }
    }
}
