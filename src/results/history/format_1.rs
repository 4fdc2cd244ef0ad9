//! Gives the intervals that format 1 stored what reports need of them.

use crate::compact;
use crate::results::aggregate::Aggregate;
use crate::stats::AvailableTime;
use crate::store::history::OldInterval;
use crate::time::{Span, SpanKind};

/// Given the name of a series and one of its records. Nothing if that is not the interval of a test.
pub(crate) type ReadFormat1 = fn(&str, &str) -> Option<(Aggregate, AvailableTime)>;

/// Such an interval says how much time it found available and unavailable, but not where that lies. It is laid
/// out to end with the interval, and to begin in the state that the one before ended in.
pub(super) fn convert(read: ReadFormat1, series: &str, record: &str, last: Option<Span>) -> OldInterval {
    let Some((mut aggregate, time)) = read(series, record) else { return OldInterval::default() };
    aggregate.old_intervals = 1;
    let extent = aggregate.extent;
    let mut parts = [(time.available, SpanKind::Available), (time.unavailable, SpanKind::Unavailable)];
    if last.is_some_and(|last| last.kind != SpanKind::Available) {
        parts.reverse();
    }
    // Time that was still undecided at the end is counted by the next interval, which then reaches back.
    let length = time.available.saturating_add(time.unavailable);
    let mut start = extent.start.min(extent.end + -length);
    // A small overlap comes of that, and a large one of a clock that was set back.
    if let Some(last) = last.filter(|last| (0..length / 2).contains(&(last.end - start))) {
        start = last.end;
    }
    let mut spans = Vec::new();
    for (length, kind) in parts.into_iter().filter(|&(length, _)| length > 0) {
        spans.push(Span { start, end: start + length, kind });
        start = start + length;
    }
    OldInterval { aggregate: compact::to_bytes(&aggregate), spans }
}
