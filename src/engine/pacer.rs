//! When each probe of a stream is due.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::time::{Monotonic, Nanos};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stream {
    /// RFC 3432.
    Periodic { interval: Nanos },
    /// RFC 2330, Section 11.1.1. A longer gap than `longest` is cut to it.
    Poisson { mean: Nanos, longest: Option<Nanos> },
    /// RFC 8912, Section 9.3.2. No probe leaves before the one ahead of it is answered or lost, and that puts the rest
    /// of the stream off. The interval may be zero.
    SendOnReceive { interval: Nanos },
}

impl Stream {
    /// The shortest interval that a test may ask for: about what one probe and its reply cost a thread.
    pub const MIN_INTERVAL: Nanos = 10_000;

    /// The mean time between probes.
    pub fn interval(self) -> Nanos {
        let (Self::Periodic { interval }
        | Self::Poisson { mean: interval, .. }
        | Self::SendOnReceive { interval }) = self;
        interval
    }

    /// The longest that so many gaps add up to. A Poisson stream exceeds it less than once in a billion times.
    pub fn longest_time_for(self, gaps: u64) -> Nanos {
        let gaps = gaps as f64;
        let nanos = match self {
            Self::Periodic { interval } => gaps * interval as f64,
            Self::SendOnReceive { .. } => f64::INFINITY,
            Self::Poisson { mean, longest } => {
                let likely = (gaps + 6.0 * gaps.sqrt() + 15.0) * mean as f64;
                longest.map_or(likely, |longest| likely.min(gaps * longest as f64))
            }
        };
        nanos as Nanos
    }
}

/// Times follow from the start and never from the last send, so lateness does not add up.
#[derive(Debug)]
pub(super) struct Pacer {
    stream: Stream,
    due: Monotonic,
    random: SmallRng,
}

/// One probe's place in the schedule.
#[derive(Debug, PartialEq)]
pub(super) struct SendSlot {
    /// Since the first turn that has not been used.
    pub lateness: Nanos,
    /// The turns before it that passed unused. Sending them now would be a burst.
    pub missed: u64,
}

impl Pacer {
    pub fn new(stream: Stream, start: Monotonic, seed: u64) -> Self {
        Self { stream, due: start, random: SmallRng::seed_from_u64(seed) }
    }

    pub fn due(&self) -> Monotonic {
        self.due
    }

    /// Whether a probe waits until the one before is settled.
    pub fn awaits_replies(&self) -> bool {
        matches!(self.stream, Stream::SendOnReceive { .. })
    }

    /// The next probe is due no sooner than `time`.
    pub fn put_off(&mut self, time: Monotonic) {
        self.due = self.due.max(time);
    }

    pub fn take_slot(&mut self, now: Monotonic) -> Option<SendSlot> {
        if now < self.due {
            return None;
        }
        let interval = self.stream.interval();
        let lateness = now - self.due;
        let missed = if self.awaits_replies() { 0 } else { lateness / interval };
        let due = self.due + missed * interval;
        self.due = due
            + match self.stream {
                Stream::Periodic { interval } | Stream::SendOnReceive { interval } => interval,
                Stream::Poisson { mean, longest } => {
                    let gap = -(1.0 - self.random.random::<f64>()).ln() * mean as f64;
                    (gap as Nanos).min(longest.unwrap_or(Nanos::MAX))
                }
            };
        Some(SendSlot { lateness, missed: missed as u64 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_periodic_stream_keeps_its_grid_and_counts_missed_turns() {
        let mut pacer = Pacer::new(Stream::Periodic { interval: 100 }, Monotonic(1000), 0);
        assert_eq!(pacer.take_slot(Monotonic(999)), None);
        assert_eq!(pacer.take_slot(Monotonic(1099)), Some(SendSlot { lateness: 99, missed: 0 }));
        assert_eq!(pacer.take_slot(Monotonic(1350)), Some(SendSlot { lateness: 250, missed: 2 }));
        assert_eq!(pacer.due(), Monotonic(1400));
    }

    fn gaps(longest: Option<Nanos>) -> Vec<Nanos> {
        let mut pacer = Pacer::new(Stream::Poisson { mean: 1_000_000, longest }, Monotonic(0), 7);
        let gap = |_| {
            let due = pacer.due();
            pacer.take_slot(due).unwrap();
            pacer.due() - due
        };
        let mut gaps: Vec<_> = (0..10_000).map(gap).collect();
        gaps.sort_unstable();
        gaps
    }

    #[test]
    fn poisson_gaps_are_exponential() {
        let distances = gaps(None)
            .into_iter()
            .zip(1..)
            .map(|(gap, rank)| (1.0 - (-gap as f64 / 1e6).exp() - f64::from(rank) / 10_000.0).abs());
        // The Kolmogorov-Smirnov bound at 5% is 1.36 over the root of the sample's size.
        assert!(distances.fold(0.0, f64::max) < 0.0136);
    }

    #[test]
    fn a_long_poisson_gap_is_cut_and_not_drawn_again() {
        let cut: Vec<_> = gaps(None).into_iter().map(|gap| gap.min(2_000_000)).collect();
        assert_eq!(gaps(Some(2_000_000)), cut);
    }
}
