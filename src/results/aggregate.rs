//! The figures of one or more intervals, in a form that can be added up. Rollups and reports are made of these.

use super::figures::{Figures, Statistics};
use crate::compact::{Compact, Reader, Writer, compact_struct};
use crate::stats::{Direction, PerDirection, Percent, Samples, Sketch, Summary};
use crate::time::{Nanos, Timestamp};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Aggregate {
    pub(super) extent: Extent,
    pub(super) intervals: u64,
    /// Those that format 1 stored. They have no sketch, and do not say where their unavailable time lies.
    pub(super) old_intervals: u64,
    pub(super) packets: Packets,
    /// One-way delay is only that of intervals whose clocks were trusted.
    pub(super) delay: PerDirection<Sum>,
    pub(super) sketches: PerDirection<Sketch>,
    pub(super) variation: PerDirection<Sum>,
    pub(super) violations: Vec<Violations>,
}

/// An interval belongs to the period in which it starts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Extent {
    pub start: Timestamp,
    /// Of the interval that starts last.
    pub last_start: Timestamp,
    pub end: Timestamp,
    /// The sum of the intervals' lengths.
    pub length: Nanos,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Packets {
    pub sent: u64,
    pub received: u64,
    pub unsent: u64,
    /// Sent, and neither answered nor lost, because the test was stopped.
    pub unsettled: u64,
    /// In any direction.
    pub lost: u64,
    /// Absent where the test cannot tell.
    pub forward_lost: Option<u64>,
    pub backward_lost: Option<u64>,
}

/// Of a number of samples. Without any, the rest is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Sum {
    pub count: u64,
    pub min: Nanos,
    pub max: Nanos,
    pub total: i128,
    /// For some of the samples, their mean stands in for `min` and `max`.
    pub lacks_extremes: bool,
}

/// The intervals that were held to one objective (RFC 9544, Section 3.1).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Violations {
    /// Tells the objective's terms from any others.
    pub terms: u32,
    pub violation_free: u64,
    pub violated: u64,
    pub severely_violated: u64,
}

/// The versions of objectives that one rollup counts violations of.
const MAX_VIOLATIONS: usize = 64;

impl Aggregate {
    /// For a kind of test that keeps no samples.
    pub fn of(figures: &Figures) -> Self {
        let start = figures.start_time.unwrap_or(figures.end_time);
        let of_received = |statistics: &Statistics| Sum::of(statistics, figures.received);
        let directions = &figures.directions;
        Self {
            extent: Extent::new(start, figures.end_time),
            intervals: 1,
            packets: Packets {
                sent: figures.sent,
                received: figures.received,
                unsent: figures.unsent,
                unsettled: 0,
                lost: figures.overall().lost.unwrap_or(0),
                forward_lost: directions.forward.lost,
                backward_lost: directions.backward.lost,
            },
            delay: PerDirection::from_fn(|direction| of_received(&directions[direction].delay)),
            variation: PerDirection::from_fn(|direction| of_received(&directions[direction].variation)),
            ..Self::default()
        }
    }

    /// `figures` are those of `summary`, and so have only the delays that can be trusted.
    pub fn of_probes(
        figures: &Figures,
        summary: &Summary,
        mut samples: Option<PerDirection<Samples>>,
    ) -> Self {
        let mut aggregate = Self::of(figures);
        aggregate.packets.unsettled = summary.packets.unsettled;
        aggregate.packets.forward_lost = summary.loss.forward.map(|loss| loss.count);
        aggregate.packets.backward_lost = summary.loss.backward.map(|loss| loss.count);
        for direction in Direction::ALL {
            let count = summary.delay[direction].as_ref().map_or(0, |delay| delay.samples);
            let Samples { sketch, variations } = match &mut samples {
                Some(samples) => std::mem::take(&mut samples[direction]),
                None => Samples { variations: count.saturating_sub(1).max(1), ..Samples::default() },
            };
            let figures = &figures.directions[direction];
            aggregate.delay[direction] = Sum::of(&figures.delay, count);
            aggregate.variation[direction] = Sum::of(&figures.variation, variations);
            if figures.delay.avg.is_some() {
                aggregate.sketches[direction] = sketch;
            }
        }
        aggregate
    }

    pub(super) fn merge(&mut self, other: &Self) {
        if other.intervals == 0 {
            return;
        }
        self.extent = if self.intervals == 0 { other.extent } else { self.extent.union(other.extent) };
        add(&mut self.intervals, other.intervals);
        add(&mut self.old_intervals, other.old_intervals);
        self.packets.merge(&other.packets);
        for direction in Direction::ALL {
            self.delay[direction].merge(&other.delay[direction]);
            self.sketches[direction].merge(&other.sketches[direction]);
            self.variation[direction].merge(&other.variation[direction]);
        }
        for other in &other.violations {
            match self.violations.iter().position(|own| own.terms == other.terms) {
                Some(index) => self.violations[index].merge(other),
                None if self.violations.len() < MAX_VIOLATIONS => self.violations.push(*other),
                None => {}
            }
        }
    }

    /// Nothing unless the sketch has every sample.
    pub(super) fn percentile(&self, direction: Direction, percent: Percent) -> Option<Nanos> {
        let (least, greatest) = self.delay[direction].extremes().filter(|_| self.has_sketch(direction))?;
        self.sketches[direction].percentile(percent, least, greatest)
    }

    pub(super) fn has_sketch(&self, direction: Direction) -> bool {
        self.sketches[direction].count() == self.delay[direction].count
    }
}

impl Extent {
    pub fn new(start: Timestamp, end: Timestamp) -> Self {
        let end = end.max(start + 1);
        Self { start, last_start: start, end, length: end - start }
    }

    pub fn union(self, other: Self) -> Self {
        Self {
            start: self.start.min(other.start),
            last_start: self.last_start.max(other.last_start),
            end: self.end.max(other.end),
            length: self.length.saturating_add(other.length),
        }
    }
}

impl Packets {
    pub fn settled(&self) -> u64 {
        self.sent.saturating_sub(self.unsettled)
    }

    pub fn lost_in_unknown_direction(&self) -> u64 {
        let known = [self.forward_lost, self.backward_lost].into_iter().flatten();
        known.fold(self.lost, u64::saturating_sub)
    }

    /// The packets that are known to be lost in `direction`, and those that went that way.
    pub fn loss(&self, direction: Direction) -> (Option<u64>, u64) {
        match direction {
            Direction::TwoWay => (Some(self.lost), self.settled()),
            Direction::Forward => (self.forward_lost, self.settled()),
            Direction::Backward => {
                (self.backward_lost, self.settled().saturating_sub(self.forward_lost.unwrap_or(0)))
            }
        }
    }

    /// A direction has none while some of the loss may or may not be its own.
    pub fn loss_ratio(&self, direction: Direction) -> Option<Percent> {
        let (lost, offered) = self.loss(direction);
        Percent::ratio(lost?, offered)
            .filter(|_| direction == Direction::TwoWay || self.lost_in_unknown_direction() == 0)
    }

    fn merge(&mut self, other: &Self) {
        add(&mut self.sent, other.sent);
        add(&mut self.received, other.received);
        add(&mut self.unsent, other.unsent);
        add(&mut self.unsettled, other.unsettled);
        add(&mut self.lost, other.lost);
        for (own, other) in
            [(&mut self.forward_lost, other.forward_lost), (&mut self.backward_lost, other.backward_lost)]
        {
            if let Some(other) = other {
                add(own.get_or_insert(0), other);
            }
        }
    }
}

impl Sum {
    fn of(statistics: &Statistics, count: u64) -> Self {
        let Some(avg) = statistics.avg.filter(|_| count > 0) else { return Self::default() };
        let (min, max) = (statistics.min.unwrap_or(avg), statistics.max.unwrap_or(avg));
        Self {
            count,
            min,
            max,
            total: i128::from(avg) * i128::from(count),
            lacks_extremes: statistics.max.is_none(),
        }
    }

    /// The least and the greatest sample, if they are known.
    pub fn extremes(&self) -> Option<(Nanos, Nanos)> {
        (self.count > 0 && !self.lacks_extremes).then_some((self.min, self.max))
    }

    /// Rounded to the nearest nanosecond.
    pub fn mean(&self) -> Option<Nanos> {
        let count = i128::from(self.count);
        Some(self.total.saturating_add(count / 2).checked_div_euclid(count)? as Nanos)
    }

    fn merge(&mut self, other: &Self) {
        match (self.count, other.count) {
            (_, 0) => {}
            (0, _) => *self = *other,
            _ => {
                add(&mut self.count, other.count);
                (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
                self.total = self.total.saturating_add(other.total);
                self.lacks_extremes |= other.lacks_extremes;
            }
        }
    }
}

impl Violations {
    pub fn judged(&self) -> u64 {
        self.violation_free.saturating_add(self.violated).saturating_add(self.severely_violated)
    }

    fn merge(&mut self, other: &Self) {
        add(&mut self.violation_free, other.violation_free);
        add(&mut self.violated, other.violated);
        add(&mut self.severely_violated, other.severely_violated);
    }
}

fn add(sum: &mut u64, more: u64) {
    *sum = sum.saturating_add(more);
}

compact_struct!(Aggregate {
    extent,
    intervals,
    old_intervals,
    packets,
    delay,
    sketches,
    variation,
    violations
});
compact_struct!(Packets { sent, received, unsent, unsettled, lost, forward_lost, backward_lost });
compact_struct!(Violations { terms, violation_free, violated, severely_violated });

impl Compact for Extent {
    fn write(&self, out: &mut Writer) {
        out.put(&self.start)
            .relative(self.last_start.0, self.start.0)
            .relative(self.end.0, self.last_start.0)
            .relative(self.length, self.end - self.start);
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        let start: Timestamp = input.take()?;
        let last_start = input.relative(start.0)?;
        let end = Timestamp(input.relative(last_start)?);
        Some(Self { start, last_start: Timestamp(last_start), end, length: input.relative(end - start)? })
    }
}

/// The total is stored as a mean and a remainder, which a single interval does not have.
impl Compact for Sum {
    fn write(&self, out: &mut Writer) {
        out.put(&self.count);
        if let Some(mean) = self.total.checked_div_euclid(self.count.into()) {
            out.put(&self.min).relative(self.max, self.min).relative(mean as Nanos, self.min);
            out.put(&(self.total.rem_euclid(self.count.into()) as u64)).put(&self.lacks_extremes);
        }
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        let count: u64 = input.take()?;
        if count == 0 {
            return Some(Self::default());
        }
        let min = input.take()?;
        let (max, mean) = (input.relative(min)?, input.relative(min)?);
        let total = (i128::from(mean) * i128::from(count)).checked_add(input.take::<u64>()?.into())?;
        Some(Self { count, min, max, total, lacks_extremes: input.take()? })
    }
}
