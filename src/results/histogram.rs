//! Counts of a test's round-trip delays between bounds that a whole fleet can share.

use std::sync::Arc;

use super::aggregate::Aggregate;
use crate::time::Nanos;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DelayHistogram {
    /// Rising.
    bounds: Arc<[Nanos]>,
    /// Up to each bound, and above the last.
    counts: Box<[u64]>,
    pub sum: i128,
}

impl DelayHistogram {
    pub(super) fn new(bounds: Arc<[Nanos]>) -> Self {
        Self { counts: vec![0; bounds.len() + 1].into(), bounds, sum: 0 }
    }

    /// A delay within 1% of a bound may be counted on its other side.
    pub(super) fn add(&mut self, interval: &Aggregate) {
        let delay = &interval.delay.two_way;
        for (value, count) in interval.sketches.two_way.samples() {
            let value = value.min(delay.max).max(delay.min);
            self.counts[self.bounds.partition_point(|&bound| bound < value)] += count;
        }
        self.sum += delay.total;
    }

    /// Each bound and the delays up to it. The last has no bound, and has them all.
    pub fn cumulative(&self) -> impl Iterator<Item = (Option<Nanos>, u64)> {
        let sums = self.counts.iter().scan(0, |sum, count| {
            *sum += count;
            Some(*sum)
        });
        self.bounds.iter().copied().map(Some).chain([None]).zip(sums)
    }
}
