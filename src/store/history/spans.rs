//! When each path was available. A span is a row of its own only once another has followed it, so a path that stays
//! as it is costs nothing.

use std::ops::Range;

use rusqlite::params;

use super::{History, StoredSeries};
use crate::store::Error;
use crate::time::{MILLISECOND, Nanos, Span, Timestamp};

impl History {
    /// Those that reach into `range`, in no order. They overlap where the clock was set back.
    pub fn spans(&self, series: &StoredSeries, range: &Range<Timestamp>) -> Result<Vec<Span>, Error> {
        let sql = "SELECT start, end, is_available FROM spans WHERE series = ? AND end > ? AND start < ?";
        let mut spans =
            self.rows(sql, [series.id, range.start.0, range.end.0], |row| row.try_into().map(span))?;
        spans.extend(series.last_span.filter(|last| last.end > range.start && last.start < range.end));
        Ok(spans)
    }

    pub(super) fn add_spans(&mut self, series: &mut StoredSeries, spans: &[Span]) -> Result<(), Error> {
        for &span in spans {
            if let Some(Span { start, end, is_available }) = span.follow(&mut series.last_span) {
                let values = params![series.id, end.0, start.0, is_available];
                self.run("INSERT OR IGNORE INTO spans VALUES (?, ?, ?, ?)", values)?;
            }
        }
        Ok(())
    }

    /// Cuts off what lies before `time`, so that no time is called available whose packets are gone.
    pub(super) fn drop_spans_before(&mut self, Timestamp(time): Timestamp) -> Result<(), Error> {
        [
            "DELETE FROM spans WHERE end <= ?",
            "UPDATE OR REPLACE spans SET start = ?1 WHERE start < ?1",
            "UPDATE series SET (span_start, span_end, span_is_available) = (NULL, NULL, NULL) WHERE span_end <= ?",
            "UPDATE series SET span_start = ?1 WHERE span_start < ?1",
        ]
        .into_iter()
        .try_for_each(|sql| self.run(sql, [time]))
    }
}

impl Span {
    /// Two spans that meet on the monotonic clock can be this far apart on the wall clock, since the two cannot be
    /// read at one instant.
    pub const JITTER: Nanos = 2 * MILLISECOND;

    /// Continues the `last` span, or takes its place and returns it.
    pub fn follow(mut self, last: &mut Option<Self>) -> Option<Self> {
        if let Some(last) =
            last.as_mut().filter(|last| (self.start - last.end).saturating_abs() <= Self::JITTER)
        {
            if last.is_available == self.is_available || self.end <= last.end {
                last.end = last.end.max(self.end);
                return None;
            }
            self.start = last.end;
        }
        last.replace(self)
    }
}

pub(super) fn span((start, end, is_available): (i64, i64, bool)) -> Span {
    Span { start: Timestamp(start), end: Timestamp(end), is_available }
}
