//! The delays of one interval, and their variation.
//!
//! Filing a probe in six distributions touches a dozen cache lines, which thousands of sessions have long since pushed
//! out. So a probe only appends eight bytes to a log. A usual interval never outgrows that, and is filed when it is
//! summarized, away from the packet threads.

use rand::RngExt;

use super::distribution::Distribution;
use super::meter::Method;
use super::sketch::Sketch;
use super::summary::{Bin, Delay, Direction, PerDirection, Percentile};
use crate::sys::cache;
use crate::time::Nanos;

/// The delays of one probe, in the order of [`Direction::ALL`]. An echo has no one-way delays.
pub(super) type Delays = [Option<Nanos>; 3];

/// A log is first filed at a length in this range. Each draws its own, so that tests which started together do
/// not all do that at once.
const FIRST_FILING: std::ops::RangeInclusive<u16> = 320..=512;

/// From then on it is filed at this length, which holds a packet thread up for only a few microseconds.
const LATER_FILING: u16 = 32;

/// What it takes, beside a [`Delay`], to add up the delays of several intervals.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Samples {
    pub sketch: Sketch,
    /// How many values the variation is of.
    pub variations: u64,
}

#[derive(Clone, Debug)]
pub(super) struct DelayLog {
    entries: Vec<Entry>,
    /// What the forward delays of the entries are relative to, since they include the offset between two clocks.
    origin: Nanos,
    filing_length: u16,
    filed: Option<Box<Distributions>>,
}

/// The backward delay is the two-way delay less the forward one.
#[derive(Clone, Copy, Debug)]
struct Entry {
    /// With two flags in its highest bits.
    two_way: u32,
    forward: i32,
}

#[derive(Clone, Debug)]
struct Distributions {
    delay: [Distribution; 3],
    variation: [Distribution; 3],
    bins: Vec<[u64; 3]>,
}

impl DelayLog {
    pub fn new() -> Self {
        Self {
            entries: Vec::new(),
            origin: 0,
            filing_length: rand::rng().random_range(FIRST_FILING),
            filed: None,
        }
    }

    /// Adds the variation from `before` to `delays`, and `delays` themselves if they are `counted`.
    pub fn add(&mut self, before: Delays, delays: Delays, is_counted: bool, method: &Method) {
        if delays[0].is_none() {
            return;
        }
        if self.entries.len() + 2 > self.filing_length.into() {
            self.file(method);
        }
        if self.entries.is_empty() {
            self.origin = delays[1].unwrap_or(0);
        }
        let is_paired = before[0].is_some();
        let needs_before =
            is_paired && self.entries.last().is_none_or(|last| last.delays(self.origin) != before);
        let flags = if is_counted { Entry::COUNTED } else { 0 } | if is_paired { Entry::PAIRED } else { 0 };
        let earlier = if needs_before { Entry::new(before, self.origin, 0).map(Some) } else { Some(None) };
        match earlier.zip(Entry::new(delays, self.origin, flags)) {
            Some((earlier, entry)) => self.entries.extend(earlier.into_iter().chain([entry])),
            None => Distributions::of(&mut self.filed, method).add(before, delays, is_counted, method),
        }
    }

    /// Fetches the latest entry, and the room for the next.
    pub fn prefetch(&self) {
        cache::prefetch_at(self.entries.as_ptr_range().end.wrapping_sub(1).cast::<[Entry; 2]>());
    }

    pub fn summarize(&self, method: &Method) -> PerDirection<Option<(Delay, Samples)>> {
        // Where every sample is still at hand, sorting them is cheaper than a sketch.
        let mut all = self.filed.as_deref().cloned().unwrap_or_else(|| Distributions::new(true, method));
        all.add_entries(&self.entries, self.origin, method);
        PerDirection::from_fn(|direction| all.delay_in(direction, method))
    }

    fn file(&mut self, method: &Method) {
        Distributions::of(&mut self.filed, method).add_entries(&self.entries, self.origin, method);
        self.filing_length = LATER_FILING;
        self.entries.clear();
        self.entries.shrink_to(LATER_FILING.into());
    }
}

impl Entry {
    /// Its delays are samples. Otherwise it is there only for a variation.
    const COUNTED: u32 = 1 << 31;
    /// The entry before it is of the probe before its own.
    const PAIRED: u32 = 1 << 30;
    const NO_ONE_WAY: i32 = i32::MIN;

    /// Nothing for a round trip of over a second, or a forward delay that is seconds from `origin`.
    fn new(delays: Delays, origin: Nanos, flags: u32) -> Option<Self> {
        let two_way = u32::try_from(delays[0]?).ok().filter(|&it| it < Self::PAIRED)? | flags;
        let forward = delays[1].map_or(Self::NO_ONE_WAY, |forward| forward.wrapping_sub(origin) as i32);
        Some(Self { two_way, forward }).filter(|entry| entry.delays(origin) == delays)
    }

    fn delays(self, origin: Nanos) -> Delays {
        let two_way = Nanos::from(self.two_way & (Self::PAIRED - 1));
        let forward = (self.forward != Self::NO_ONE_WAY).then(|| origin.wrapping_add(self.forward.into()));
        [Some(two_way), forward, forward.map(|forward| two_way.wrapping_sub(forward))]
    }
}

impl Distributions {
    fn new(exact: bool, method: &Method) -> Self {
        let three = || std::array::from_fn(|_| Distribution::new(exact));
        Self { delay: three(), variation: three(), bins: vec![[0; 3]; method.bins.len()] }
    }

    fn of<'a>(filed: &'a mut Option<Box<Self>>, method: &Method) -> &'a mut Self {
        filed.get_or_insert_with(|| Box::new(Self::new(method.exact, method)))
    }

    fn add_entries(&mut self, entries: &[Entry], origin: Nanos, method: &Method) {
        let mut previous = [None; 3];
        for entry in entries {
            let before = if entry.two_way & Entry::PAIRED == 0 { [None; 3] } else { previous };
            previous = entry.delays(origin);
            self.add(before, previous, entry.two_way & Entry::COUNTED != 0, method);
        }
    }

    fn add(&mut self, before: Delays, delays: Delays, is_counted: bool, method: &Method) {
        for (direction, (before, delay)) in before.into_iter().zip(delays).enumerate() {
            let Some(delay) = delay else { continue };
            if let Some(before) = before {
                self.variation[direction].add(delay.saturating_sub(before).saturating_abs());
            }
            if is_counted {
                self.delay[direction].add(delay);
                if let Some(bin) = method.bins.partition_point(|&bound| bound <= delay).checked_sub(1) {
                    self.bins[bin][direction] += 1;
                }
            }
        }
    }

    fn delay_in(&self, direction: Direction, method: &Method) -> Option<(Delay, Samples)> {
        let delay = &self.delay[direction as usize];
        let variation = &self.variation[direction as usize];
        let spread = delay.spread()?;
        let wanted = &method.percentiles;
        let mut variations = variation.percentiles(wanted).into_iter();
        let (delays, sketch) = delay.percentiles_and_sketch(wanted);
        let percentiles = wanted.iter().zip(delays).map(|(&percent, delay)| Percentile {
            percent,
            delay,
            variation: variations.next(),
            pdv: delay.saturating_sub(spread.min),
        });
        let bins = method.bins.iter().zip(&self.bins);
        let figures = Delay {
            samples: delay.count(),
            min: spread.min,
            avg: spread.avg,
            max: spread.max,
            standard_deviation: delay.deviation(),
            variation: variation.spread(),
            percentiles: percentiles.collect(),
            bins: bins.map(|(&lower_bound, n)| Bin { lower_bound, count: n[direction as usize] }).collect(),
        };
        Some((figures, Samples { sketch, variations: variation.count() }))
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::SmallRng;

    use super::*;
    use crate::time::SECOND;

    #[test]
    fn the_log_gives_the_figures_of_filing_each_probe_at_once() {
        let mut random = SmallRng::seed_from_u64(1);
        let method = Method { bins: vec![0, 500_000, SECOND], ..Method::new(Some(1)) };
        for length in [1, 2, 30, 300, 2000] {
            let mut draw = || -> (Delays, bool) {
                let scale = [1_000_000, 1_000_000, 1_000_000, 5 * SECOND][random.random_range(0..4)];
                let [two_way, forward] =
                    [0, -37 * SECOND].map(|offset| offset + random.random_range(0..scale));
                let delays = match random.random_range(0..10) {
                    0 => [None; 3],
                    1 => [Some(two_way), None, None],
                    _ => [two_way, forward, two_way - forward].map(Some),
                };
                (delays, random.random_range(0..10) > 0)
            };
            let (mut log, mut direct) = (DelayLog::new(), Distributions::new(true, &method));
            let mut previous = draw().0;
            for _ in 0..length {
                let ((delays, is_counted), (other, is_in_order)) = (draw(), draw());
                let before = if is_in_order { previous } else { other };
                log.add(before, delays, is_counted, &method);
                direct.add(before, delays, is_counted, &method);
                previous = delays;
            }
            assert_eq!(log.summarize(&method), PerDirection::from_fn(|it| direct.delay_in(it, &method)));
        }
    }
}
