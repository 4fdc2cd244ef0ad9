//! A histogram of delays that can be added to another without losing precision.
//!
//! Each power of two is cut into 64 ranges, so the middle of a range is within 0.8% of all its values.

use std::ops::RangeInclusive;

use super::distribution::Percent;
use crate::compact::{Compact, Reader, Writer};
use crate::time::Nanos;

/// The ranges that have samples, rising, and how many each has.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Sketch(Vec<(Range, u64)>);

/// The number of a range of magnitudes. It has 12 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Range(pub u32);

impl Sketch {
    /// Of values and how often each occurs, in rising order. A negative one counts as zero.
    pub fn of_sorted(samples: impl IntoIterator<Item = (Nanos, u64)>) -> Self {
        let mut ranges: Vec<(Range, u64)> = Vec::new();
        for (value, count) in samples {
            let range = Range::of(value.max(0).unsigned_abs());
            match ranges.last_mut() {
                Some((last, sum)) if *last == range => *sum += count,
                _ => ranges.push((range, count)),
            }
        }
        Self(ranges)
    }

    pub fn count(&self) -> u64 {
        self.count_where(|_| true)
    }

    /// The samples in the ranges that `takes` accepts.
    pub fn count_where(&self, takes: impl Fn(RangeInclusive<Nanos>) -> bool) -> u64 {
        let taken = self.0.iter().filter(|(range, _)| takes(range.values()));
        taken.fold(0, |sum, &(_, count)| sum.saturating_add(count))
    }

    /// The middle of each range, and its count.
    pub fn samples(&self) -> impl Iterator<Item = (Nanos, u64)> {
        self.0.iter().map(|&(range, count)| (range.middle() as Nanos, count))
    }

    /// By nearest rank (RFC 2330, Section 11.3). `least` and `greatest` are the exact extremes.
    pub fn percentile(&self, percent: Percent, least: Nanos, greatest: Nanos) -> Option<Nanos> {
        percent.of_sorted(self.samples(), self.count(), least, greatest)
    }

    pub fn merge(&mut self, other: &Self) {
        let (known, mut index) = (self.0.len(), 0);
        for &(range, count) in &other.0 {
            while index < known && self.0[index].0 < range {
                index += 1;
            }
            match self.0[..known].get_mut(index) {
                Some((same, sum)) if *same == range => *sum = sum.saturating_add(count),
                _ => self.0.push((range, count)),
            }
        }
        // The sum of many soon has every range that another can bring.
        if known > 0 && self.0.len() > known {
            self.0.sort_by_key(|&(range, _)| range);
        }
    }
}

impl Compact for Sketch {
    fn write(&self, out: &mut Writer) {
        out.small(self.0.len() as u64);
        let mut next = 0;
        for &(Range(range), count) in &self.0 {
            out.small((range - next).into());
            out.small(count.saturating_sub(1));
            next = range + 1;
        }
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        let (length, mut next) = (input.small()?, 0);
        let last = Range::of(Nanos::MAX.unsigned_abs()).0;
        let mut ranges = Vec::with_capacity(length.min(input.remaining_bits() as u64 / 2) as usize);
        for _ in 0..length {
            let range =
                u32::try_from(input.small()?).ok()?.checked_add(next).filter(|&range| range <= last)?;
            ranges.push((Range(range), input.small()? + 1));
            next = range + 1;
        }
        Some(Self(ranges))
    }
}

impl Range {
    pub fn of(magnitude: u64) -> Self {
        let shift = (u64::BITS - magnitude.leading_zeros()).saturating_sub(7);
        Self(shift * 64 + (magnitude >> shift) as u32)
    }

    pub fn middle(self) -> u64 {
        let (least, width) = self.least_and_width();
        least + width / 2
    }

    fn values(self) -> RangeInclusive<Nanos> {
        let (least, width) = self.least_and_width();
        least as Nanos..=(least + (width - 1)) as Nanos
    }

    fn least_and_width(self) -> (u64, u64) {
        let shift = (self.0 / 64).saturating_sub(1);
        (u64::from(self.0 - shift * 64) << shift, 1 << shift)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compact;

    #[test]
    fn merging_gives_the_sketch_of_all_samples() {
        let of = |values: &[Nanos]| Sketch::of_sorted(values.iter().map(|&value| (value, 1)));
        let mut merged = of(&[3, 1000, 1001, Nanos::MAX]);
        merged.merge(&of(&[0, 1002, 20_000_000]));
        assert_eq!(merged, of(&[0, 3, 1000, 1001, 1002, 20_000_000, Nanos::MAX]));
        assert_eq!(merged.count_where(|values| values == (1000..=1007)), 3);
        assert_eq!(compact::from_bytes(&compact::to_bytes(&merged)), Some(merged));
    }
}
