//! Rollups: for each series and each period of UTC, the sum of the intervals that start in it.

use std::ops::Range;

use rusqlite::params;

use super::History;
use crate::store::Error;
use crate::time::{DAY, HOUR, MINUTE, Nanos, Timestamp};

/// The rollups that one step drops.
const DROPPED_AT_ONCE: u32 = 2048;

/// From fine to coarse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resolution {
    Interval,
    QuarterHour,
    Hour,
    Day,
}

/// A quarter-hour, an hour or a day.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Period {
    pub resolution: Resolution,
    /// Counted from 1970.
    index: i64,
}

impl History {
    pub fn rollup(&self, period: Period, series: i64) -> Result<Option<Vec<u8>>, Error> {
        let sql = format!("SELECT parts FROM {} WHERE key = ?", period.resolution.table());
        Ok(self.rows(&sql, [period.key(series)], |row| row.get(0))?.pop())
    }

    /// `replaced` is the length of the one that it had.
    pub fn put_rollup(
        &mut self,
        period: Period,
        series: i64,
        parts: &[u8],
        replaced: usize,
    ) -> Result<(), Error> {
        let sql = format!("REPLACE INTO {} VALUES (?, ?)", period.resolution.table());
        self.run(&sql, params![period.key(series), parts])?;
        self.facts.bytes[period.resolution as usize] += parts.len() as i64 - replaced as i64;
        Ok(())
    }

    /// Up to `limit` of the periods from `first` on that any series has a rollup of, rising.
    pub fn periods(&self, first: Period, limit: usize) -> Result<Vec<Period>, Error> {
        let sql =
            format!("SELECT key >> 32 FROM {} WHERE key >= ? ORDER BY key LIMIT 1", first.resolution.table());
        let (mut periods, mut next) = (Vec::new(), first);
        while periods.len() < limit
            && let Some(index) = self.rows(&sql, [next.key(0)], |row| row.get(0))?.pop()
        {
            periods.push(Period { index, ..first });
            next.index = index + 1;
        }
        Ok(periods)
    }

    /// Drops some of a period's rollups, or all, and returns how many. A day takes with it the spans up to its end.
    pub fn drop_rollups(&mut self, period: Period) -> Result<usize, Error> {
        let table = period.resolution.table();
        let sql =
            format!("SELECT key, length(parts) FROM {table} WHERE key BETWEEN ? AND ? ORDER BY key LIMIT ?");
        let values = params![period.key(0), period.key(u32::MAX.into()), DROPPED_AT_ONCE];
        let dropped: Vec<(i64, i64)> = self.rows(&sql, values, |row| row.try_into())?;
        if let Some(&(last, _)) = dropped.last() {
            self.run(&format!("DELETE FROM {table} WHERE key BETWEEN ? AND ?"), [period.key(0), last])?;
        }
        self.facts.bytes[period.resolution as usize] -= dropped.iter().map(|(_, length)| length).sum::<i64>();
        if period.resolution == Resolution::Day {
            self.drop_spans_before(period.time().end)?;
        }
        Ok(dropped.len())
    }

    /// Notes that the rollups of a series have its intervals up to this id.
    pub fn set_rolled_up(&mut self, series: i64, interval: i64) -> Result<(), Error> {
        self.run("UPDATE series SET rolled_up = ? WHERE id = ?", [interval, series])
    }

    /// The quarter-hour that was in progress when all series were last rolled up.
    pub fn rolled_up_to(&self) -> Period {
        Period { resolution: Resolution::QuarterHour, index: self.facts.rolled_up_to }
    }

    pub fn set_rolled_up_to(&mut self, quarter_hour: Period) {
        self.facts.rolled_up_to = quarter_hour.index;
    }
}

impl Resolution {
    pub const ALL: [Self; 4] = [Self::Interval, Self::QuarterHour, Self::Hour, Self::Day];
    pub const OF_ROLLUPS: [Self; 3] = [Self::QuarterHour, Self::Hour, Self::Day];

    /// The one of its periods that `time` lies in. Times before 1970 lie in the first.
    pub fn period_at(self, time: Timestamp) -> Period {
        Period { resolution: self, index: time.0.max(0) / self.length() }
    }

    pub fn name(self) -> &'static str {
        ["interval", "quarter-hour", "hour", "day"][self as usize]
    }

    pub fn finer(self) -> Self {
        Self::ALL[(self as usize).saturating_sub(1)]
    }

    pub fn coarser(self) -> Option<Self> {
        Self::ALL.get(self as usize + 1).copied()
    }

    /// Intervals have no periods, and are taken for the quarter-hours that they are rolled up in.
    pub fn length(self) -> Nanos {
        match self {
            Self::Interval | Self::QuarterHour => 15 * MINUTE,
            Self::Hour => HOUR,
            Self::Day => DAY,
        }
    }

    fn table(self) -> &'static str {
        match self {
            Self::Interval | Self::QuarterHour => "quarter_hours",
            Self::Hour => "hours",
            Self::Day => "days",
        }
    }
}

impl Period {
    pub fn time(self) -> Range<Timestamp> {
        let start = Timestamp(self.index.saturating_mul(self.resolution.length()));
        start..start + self.resolution.length()
    }

    /// The hours of a day, or the quarters of an hour.
    pub fn children(self) -> impl Iterator<Item = Self> {
        let first = self.resolution.finer().period_at(self.time().start);
        let count = self.resolution.length() / first.resolution.length();
        (0..count).map(move |offset| Self { index: first.index + offset, ..first })
    }

    fn key(self, series: i64) -> i64 {
        self.index << 32 | series
    }
}
