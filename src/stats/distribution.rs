//! A set of signed samples: its extremes, mean, deviation and percentiles.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::sketch::{Range, Sketch};
use super::summary::Spread;
use crate::compact::{Compact, Reader, Writer};
use crate::time::Nanos;

#[derive(Clone, Debug)]
pub(super) struct Distribution {
    count: u64,
    min: Nanos,
    max: Nanos,
    /// The first sample. Sums and buckets are relative to it, so that an offset between two clocks costs
    /// no precision.
    origin: Nanos,
    sum: i128,
    squares: f64,
    samples: Samples,
}

#[derive(Clone, Debug)]
enum Samples {
    /// Boxed, since continuous tests, of which there may be thousands, have only sketches.
    Exact(Box<AllSamples>),
    /// The buckets that are in use, in the order of their keys. A dense table would take several times the
    /// memory at the few hundred samples of a usual interval.
    Sketch(Vec<Bucket>),
}

/// Full blocks are shared, so that a copy takes no time on a packet thread.
#[derive(Clone, Debug, Default)]
struct AllSamples {
    blocks: Vec<Arc<[Nanos]>>,
    rest: Vec<Nanos>,
}

impl Distribution {
    const BLOCK: usize = 1024;

    pub fn new(exact: bool) -> Self {
        let samples = match exact {
            true => Samples::Exact(Box::default()),
            false => Samples::Sketch(Vec::new()),
        };
        Self { count: 0, min: Nanos::MAX, max: Nanos::MIN, origin: 0, sum: 0, squares: 0.0, samples }
    }

    pub fn add(&mut self, sample: Nanos) {
        if self.count == 0 {
            self.origin = sample;
        }
        let offset = i128::from(sample) - i128::from(self.origin);
        self.count += 1;
        self.min = self.min.min(sample);
        self.max = self.max.max(sample);
        self.sum += offset;
        self.squares += (sample.saturating_sub(self.origin) as f64).powi(2);
        match &mut self.samples {
            Samples::Exact(all) => {
                all.rest.push(sample);
                if all.rest.len() == Self::BLOCK {
                    all.blocks.push(all.rest.drain(..).collect());
                }
            }
            Samples::Sketch(buckets) => Bucket::of(sample, self.origin).add_to(buckets),
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// The mean is rounded to the nearest nanosecond.
    pub fn spread(&self) -> Option<Spread> {
        let count = i128::from(self.count);
        let offset = (2 * self.sum + count).checked_div_euclid(2 * count)?;
        Some(Spread { min: self.min, avg: (i128::from(self.origin) + offset) as Nanos, max: self.max })
    }

    /// The standard deviation of the population.
    pub fn deviation(&self) -> Nanos {
        let count = self.count as f64;
        (self.squares / count - (self.sum as f64 / count).powi(2)).max(0.0).sqrt().round() as Nanos
    }

    /// The sample of nearest rank for each percentage, or nothing without samples; and the sketch of all samples.
    pub fn percentiles_and_sketch(&self, wanted: &[Percent]) -> (Vec<Nanos>, Sketch) {
        let mut weighted: Vec<(Nanos, u64)> = match &self.samples {
            Samples::Exact(all) => all
                .blocks
                .iter()
                .flat_map(|block| block.iter())
                .chain(&all.rest)
                .map(|&sample| (sample, 1))
                .collect(),
            Samples::Sketch(buckets) => {
                buckets.iter().map(|bucket| (bucket.middle(self.origin), bucket.count().into())).collect()
            }
        };
        weighted.sort_unstable();
        let at =
            |percent: &Percent| percent.of_sorted(weighted.iter().copied(), self.count, self.min, self.max);
        (wanted.iter().filter_map(at).collect(), Sketch::of_sorted(weighted))
    }

    pub fn percentiles(&self, wanted: &[Percent]) -> Vec<Nanos> {
        self.percentiles_and_sketch(wanted).0
    }
}

/// A range of values and a count, packed into 32 bits.
///
/// A large sample near the origin is measured from there, which resolves small variation around a large delay.
/// Near is within a quarter of the sample: filing such a bucket in a [`Sketch`] then stays within 1% in all.
#[derive(Clone, Copy, Debug)]
struct Bucket(u32);

impl Bucket {
    const COUNT_BITS: u32 = 18;
    const MAX_COUNT: u32 = (1 << Self::COUNT_BITS) - 1;
    const FROM_ORIGIN: u32 = 1 << 31;
    const NEGATIVE: u32 = 1 << 30;
    /// Below this a bucket is under a microsecond wide as it is, and finer ones would only take memory.
    const FINE: u64 = 1 << 16;

    /// The empty bucket for `sample`.
    fn of(sample: Nanos, origin: Nanos) -> Self {
        let (value, base) = match sample.checked_sub(origin).filter(|_| sample.unsigned_abs() >= Self::FINE) {
            Some(offset) if offset.unsigned_abs() < sample.unsigned_abs() / 4 => (offset, Self::FROM_ORIGIN),
            _ => (sample, 0),
        };
        let Range(range) = Range::of(value.unsigned_abs());
        Self(base | if value < 0 { Self::NEGATIVE } else { 0 } | range << Self::COUNT_BITS)
    }

    fn middle(self, origin: Nanos) -> Nanos {
        let magnitude = Range((self.0 & !(Self::FROM_ORIGIN | Self::NEGATIVE)) >> Self::COUNT_BITS).middle();
        let base = if self.0 & Self::FROM_ORIGIN == 0 { 0 } else { origin };
        match self.0 & Self::NEGATIVE {
            0 => base.saturating_add_unsigned(magnitude),
            _ => base.saturating_sub_unsigned(magnitude),
        }
    }

    fn count(self) -> u32 {
        self.0 & Self::MAX_COUNT
    }

    /// A range whose count is full gets a further bucket, in front of the full one.
    fn add_to(self, buckets: &mut Vec<Self>) {
        let index = buckets.partition_point(|bucket| bucket.0 < self.0);
        match buckets.get_mut(index) {
            Some(bucket) if bucket.0 - self.0 < Self::MAX_COUNT => bucket.0 += 1,
            _ => {
                if buckets.len() == buckets.capacity() {
                    buckets.reserve_exact(32);
                }
                buckets.insert(index, Self(self.0 + 1));
            }
        }
    }
}

/// A percentage from 0 to 100, with five decimals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "f64", into = "f64")]
pub(crate) struct Percent(u32);

impl Percent {
    pub const ZERO: Self = Self(0);
    const ONE: u32 = 100_000;
    const ALL: u128 = 100 * Self::ONE as u128;
    const USUAL: [u32; 7] = [0, 5_000_000, 9_000_000, 9_500_000, 9_900_000, 9_990_000, 10_000_000];

    /// `part` of `whole`, rounded to the nearest; nothing if `whole` is zero.
    pub fn ratio(part: u64, whole: u64) -> Option<Self> {
        let part = u128::from(part);
        let whole = u128::from(whole);
        Some(Self((2 * part * Self::ALL + whole).checked_div(2 * whole)?.min(Self::ALL) as u32))
    }

    /// What is left of 100%.
    pub fn complement(self) -> Self {
        Self(Self::ALL as u32 - self.0)
    }

    pub fn is_exceeded_by(self, part: u64, whole: u64) -> bool {
        u128::from(part) * Self::ALL > u128::from(whole) * u128::from(self.0)
    }

    /// The sample of nearest rank (RFC 2330, Section 11.3) among `count`, which are given as rising values with
    /// their weights. The extremes are exact even where the values are not.
    pub(super) fn of_sorted(
        self,
        samples: impl Iterator<Item = (Nanos, u64)>,
        count: u64,
        least: Nanos,
        greatest: Nanos,
    ) -> Option<Nanos> {
        let rank = ((u128::from(count) * u128::from(self.0)).div_ceil(Self::ALL) as u64).max(1);
        let mut seen = 0u64;
        for (value, weight) in samples {
            seen = seen.saturating_add(weight);
            if seen >= rank {
                return Some(match rank {
                    1 => least,
                    _ if rank == count => greatest,
                    _ => value.min(greatest).max(least),
                });
            }
        }
        None
    }
}

/// The usual ones take a few bits.
impl Compact for Percent {
    fn write(&self, out: &mut Writer) {
        let usual = Self::USUAL.iter().position(|&usual| usual == self.0);
        out.bits(usual.map_or(0, |index| index as u64 + 1), 3);
        if usual.is_none() {
            out.bits(self.0.into(), 24);
        }
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        match input.bits(3)?.checked_sub(1) {
            Some(index) => Self::USUAL.get(index as usize).copied().map(Self),
            None => Some(Self(input.bits(24)? as u32)).filter(|it| u128::from(it.0) <= Self::ALL),
        }
    }
}

impl From<f64> for Percent {
    fn from(percent: f64) -> Self {
        Self((percent.clamp(0.0, 100.0) * f64::from(Self::ONE)).round() as u32)
    }
}

impl From<Percent> for f64 {
    fn from(percent: Percent) -> Self {
        Self::from(percent.0) / Self::from(Percent::ONE)
    }
}

impl FromStr for Percent {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let percent = text.parse().ok().filter(|percent: &f64| (0.0..=100.0).contains(percent));
        percent.map(Self::from).ok_or("a percentage lies between 0 and 100")
    }
}

impl fmt::Display for Percent {
    /// The canonical form of a YANG decimal64.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decimals = format!("{:05}", self.0 % Self::ONE);
        write!(f, "{}.{:0<1}", self.0 / Self::ONE, decimals.trim_end_matches('0'))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn of(exact: bool, samples: impl IntoIterator<Item = Nanos>) -> Distribution {
        let mut distribution = Distribution::new(exact);
        samples.into_iter().for_each(|sample| distribution.add(sample));
        distribution
    }

    #[test]
    fn percentiles_take_the_nearest_rank() {
        let wanted = [5.0, 50.0, 95.0, 99.9].map(Percent::from);
        assert_eq!(of(true, (1..=20).rev()).percentiles(&wanted), [1, 10, 19, 20]);
        assert_eq!(of(true, 1..=10).percentiles(&wanted), [1, 5, 10, 10]);
        assert_eq!(of(true, 1..=3000).percentiles(&wanted), [150, 1500, 2850, 2997]);
        assert!(of(true, []).percentiles(&wanted).is_empty());
    }

    #[test]
    fn mean_and_deviation_survive_a_clock_offset() {
        let offset = -1_700_000_000_000_000_000;
        let distribution = of(false, [2, 4, 4, 4, 5, 5, 7, 9].map(|sample| sample + offset));
        assert_eq!(distribution.spread(), Some(Spread { min: offset + 2, avg: offset + 5, max: offset + 9 }));
        assert_eq!(distribution.deviation(), 2);
        assert_eq!(distribution.percentiles(&[75.0.into()]), [offset + 5]);
        assert_eq!(of(false, []).spread(), None);
    }

    #[test]
    fn a_sketch_is_within_one_percent() {
        let mut random = SmallRng::seed_from_u64(1);
        let wanted = [1.0, 25.0, 50.0, 95.0, 99.0, 99.9].map(Percent::from);
        for round in 0..200 {
            let width = 1 << (round % 61);
            let centre = random.random_range(-1_000_000..50_000_000);
            let samples: Vec<Nanos> =
                (0..500).map(|_| centre + random.random_range(-width..=width)).collect();
            let exact = of(true, samples.clone()).percentiles(&wanted);
            for (exact, near) in exact.into_iter().zip(of(false, samples).percentiles(&wanted)) {
                assert!(exact.abs_diff(near) <= exact.unsigned_abs() / 100, "{near} for {exact}");
            }
        }
    }

    #[test]
    fn the_sketch_that_is_stored_is_within_one_percent_of_every_sample() {
        let mut random = SmallRng::seed_from_u64(2);
        for _ in 0..20_000 {
            let samples = [(); 2].map(|()| random.random_range(1_000_000..9_000_000));
            let sketch = of(false, samples).percentiles_and_sketch(&[]).1;
            let is_near = |sample: Nanos| sketch.samples().any(|(it, _)| (it - sample).abs() <= sample / 100);
            assert!(samples.into_iter().all(is_near), "{sketch:?} for {samples:?}");
        }
    }

    #[test]
    fn a_sketch_counts_past_the_size_of_a_bucket() {
        let samples = std::iter::repeat_n(7, 600_000).chain(std::iter::repeat_n(9, 400_000));
        assert_eq!(of(false, samples).percentiles(&[60.0.into(), 60.0001.into()]), [7, 9]);
    }

    #[test]
    fn percentages_are_rounded_and_written_canonically() {
        let text = |part, whole| Percent::ratio(part, whole).map(|percent| percent.to_string());
        assert_eq!(text(2, 3).unwrap(), "66.66667");
        assert_eq!(text(1, 2000).unwrap(), "0.05");
        assert_eq!(text(5, 5).unwrap(), "100.0");
        assert_eq!(text(0, 0), None);
    }
}
