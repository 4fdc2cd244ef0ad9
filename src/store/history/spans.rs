//! When each path was available. A span is a row of its own only once another has followed it, so a path that stays
//! as it is costs nothing.

use std::ops::Range;

use rusqlite::{Params, params};

use super::{History, StoredSeries};
use crate::store::Error;
use crate::time::{MILLISECOND, Nanos, Span, SpanKind, Timestamp};

/// The spans that are read at once.
pub(crate) const MAX_SPANS_READ: usize = 100_000;
/// About what a row takes.
const SPAN_BYTES: i64 = 28;
/// The most that one step of making room drops.
const DROPPED_AT_ONCE: i64 = 1 << 15;

impl History {
    /// The first [`MAX_SPANS_READ`] that reach into `range`, and the last. They overlap where the clock was set back.
    pub fn spans(&self, series: &StoredSeries, range: &Range<Timestamp>) -> Result<Vec<Span>, Error> {
        let sql = "SELECT start, end, kind FROM spans WHERE series = ? AND end > ? AND start < ? ORDER BY end LIMIT ?";
        let values = [series.id, range.start.0, range.end.0, MAX_SPANS_READ as i64];
        let mut spans = self.rows(sql, values, |row| row.try_into().map(span))?;
        spans.extend(series.last_span.filter(|last| last.end > range.start && last.start < range.end));
        Ok(spans)
    }

    /// Whether they take more room than any resolution.
    pub fn is_mostly_spans(&self) -> bool {
        self.facts.bytes.iter().all(|&bytes| self.facts.spans * SPAN_BYTES > bytes)
    }

    /// Takes the oldest from the series that has the most, so that one path that flaps costs the others nothing.
    pub fn drop_oldest_spans(&mut self) -> Result<bool, Error> {
        let sql = "SELECT series, count(*) FROM spans GROUP BY series ORDER BY 2 DESC LIMIT 1";
        let Some((series, count)) = self.rows(sql, [], |row| <(i64, i64)>::try_from(row))?.pop() else {
            return Ok(false);
        };
        let oldest =
            "series = ?1 AND end <= (SELECT end FROM spans WHERE series = ?1 ORDER BY end LIMIT ?2, 1)";
        self.delete_spans(oldest, [series, (count / 4).min(DROPPED_AT_ONCE)]).map(|()| true)
    }

    pub(super) fn add_spans(&mut self, series: &mut StoredSeries, spans: &[Span]) -> Result<(), Error> {
        for &span in spans {
            if let Some(Span { start, end, kind }) = span.follow(&mut series.last_span) {
                let values = params![series.id, end.0, start.0, kind as u8];
                self.run("INSERT OR IGNORE INTO spans VALUES (?, ?, ?, ?)", values)?;
                self.facts.spans += self.connection.changes() as i64;
            }
        }
        Ok(())
    }

    /// Cuts off what lies before `time`, so that no time is called available whose packets are gone.
    pub(super) fn drop_spans_before(&mut self, Timestamp(time): Timestamp) -> Result<(), Error> {
        self.run("UPDATE OR IGNORE spans SET start = ?1 WHERE start < ?1 AND end > ?1", [time])?;
        self.delete_spans("start < ?", [time])?;
        self.run(
            "UPDATE series SET (span_start, span_end, span_kind) = (NULL, NULL, NULL) WHERE span_end <= ?",
            [time],
        )?;
        self.run("UPDATE series SET span_start = ?1 WHERE span_start < ?1", [time])
    }

    pub(super) fn delete_spans(&mut self, condition: &'static str, values: impl Params) -> Result<(), Error> {
        self.run(&format!("DELETE FROM spans WHERE {condition}"), values)?;
        self.facts.spans -= self.connection.changes() as i64;
        Ok(())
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
            if last.kind == self.kind || self.end <= last.end {
                last.end = last.end.max(self.end);
                return None;
            }
            self.start = last.end;
        }
        last.replace(self)
    }
}

pub(super) fn span((start, end, kind): (i64, i64, u8)) -> Span {
    let kind = [SpanKind::Available, SpanKind::Refused].into_iter().find(|&it| it as u8 == kind);
    Span { start: Timestamp(start), end: Timestamp(end), kind: kind.unwrap_or(SpanKind::Unavailable) }
}
