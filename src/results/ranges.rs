//! Sets of moments: when a path was available, when it was not, and when it was under maintenance.

use std::ops::Range;

use crate::time::{Nanos, Span, SpanKind, Timestamp};

/// In order, and apart from each other.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Ranges(Vec<Range<Timestamp>>);

/// What was found of a path. Where the clock was set back and both were found, the time is unavailable.
#[derive(Default)]
pub(super) struct Timeline {
    pub available: Ranges,
    pub unavailable: Ranges,
    /// The part of the unavailable time that has no packets.
    pub refused: Ranges,
}

impl Ranges {
    /// The parts that lie in `bounds`.
    pub fn within(&self, bounds: &Range<Timestamp>) -> impl Iterator<Item = Range<Timestamp>> {
        let first = self.0.partition_point(|range| range.end <= bounds.start);
        let reached = self.0[first..].iter().take_while(|range| range.start < bounds.end);
        reached.map(|range| range.start.max(bounds.start)..range.end.min(bounds.end))
    }

    pub fn time_within(&self, bounds: &Range<Timestamp>) -> Nanos {
        self.within(bounds).map(|range| (range.end - range.start).max(0)).sum()
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut rest = Vec::new();
        for range in &self.0 {
            let mut next = range.start;
            for hole in other.within(range) {
                rest.push(next..hole.start);
                next = hole.end;
            }
            rest.push(next..range.end);
        }
        rest.into_iter().collect()
    }
}

impl FromIterator<Range<Timestamp>> for Ranges {
    fn from_iter<I: IntoIterator<Item = Range<Timestamp>>>(ranges: I) -> Self {
        let mut sorted: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        sorted.sort_unstable_by_key(|range| range.start);
        let mut apart: Vec<Range<Timestamp>> = Vec::new();
        for range in sorted {
            match apart.last_mut() {
                Some(last) if last.end >= range.start => last.end = last.end.max(range.end),
                _ => apart.push(range),
            }
        }
        Self(apart)
    }
}

impl Timeline {
    pub fn of(spans: &[Span]) -> Self {
        let ranges = |kinds: &[SpanKind]| -> Ranges {
            spans.iter().filter(|span| kinds.contains(&span.kind)).map(|span| span.start..span.end).collect()
        };
        let unavailable = ranges(&[SpanKind::Unavailable, SpanKind::Refused]);
        let available = ranges(&[SpanKind::Available]).without(&unavailable);
        Self { available, unavailable, refused: ranges(&[SpanKind::Refused]) }
    }

    pub fn without(&self, time: &Ranges) -> Self {
        let [available, unavailable, refused] =
            [&self.available, &self.unavailable, &self.refused].map(|ranges| ranges.without(time));
        Self { available, unavailable, refused }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_that_was_lived_twice_counts_once_and_at_its_worst() {
        use SpanKind::{Available, Refused, Unavailable};
        let spans = [(20, 60, Available), (0, 30, Available), (25, 28, Refused), (70, 80, Unavailable)]
            .map(|(start, end, kind)| Span { start: Timestamp(start), end: Timestamp(end), kind });
        let Timeline { available, unavailable, .. } = Timeline::of(&spans);
        let bounds = Timestamp(10)..Timestamp(75);
        assert_eq!((available.time_within(&bounds), unavailable.time_within(&bounds)), (47, 8));
    }
}
