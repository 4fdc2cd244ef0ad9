//! The results of past intervals, their rollups, and when each path was available.
//!
//! They have a file of their own, so that their volume and their faults never touch the configuration. A *series* is
//! the history of one test. Records, aggregates and findings are bytes that this module does not look into.
//!
//! The layout spares the flash. Intervals of all series are appended in the order of their arrival, and have no index,
//! which would cost a page for each series in each batch: an interval points to the one before it, and its series to
//! the newest. Rollups are in the order of their periods, so they too are added at one end and dropped at the other.

mod format_1;
mod rollups;
mod spans;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rusqlite::{Connection, OptionalExtension, Params, Row, params};

pub(crate) use format_1::OldInterval;
pub(crate) use rollups::{Period, Resolution};
pub(crate) use spans::MAX_SPANS_READ;

use super::database::{bytes_in_use, remove_if_present, remove_journals};
use super::{Borrower, Disk, Error, Format, Journal, LentFile};
use crate::time::Span;

pub(super) const FORMAT: Format =
    Format { file: "history.db", migrations: MIGRATIONS, journal: Journal::Rollback };

/// An id is never used twice, so the rollups of a deleted series can be left to age.
const MIGRATIONS: &[&str] = &[
    "CREATE TABLE series (
         name TEXT PRIMARY KEY, last_interval INTEGER NOT NULL, findings TEXT NOT NULL
     ) STRICT, WITHOUT ROWID;
     CREATE TABLE intervals (
         series TEXT NOT NULL, number INTEGER NOT NULL, record TEXT NOT NULL, UNIQUE (series, number)
     ) STRICT;",
    "ALTER TABLE series RENAME TO series_1;
     ALTER TABLE intervals RENAME TO intervals_1;
     CREATE TABLE series (
         id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE,
         keep INTEGER NOT NULL DEFAULT 0, last_number INTEGER NOT NULL DEFAULT 0, skipped INTEGER NOT NULL DEFAULT 0,
         is_provisional INTEGER NOT NULL DEFAULT 0, findings BLOB NOT NULL DEFAULT x'',
         newest INTEGER NOT NULL DEFAULT 0, rolled_up INTEGER NOT NULL DEFAULT 0,
         span_start INTEGER, span_end INTEGER, span_kind INTEGER
     ) STRICT;
     CREATE TABLE intervals (
         id INTEGER PRIMARY KEY, series INTEGER NOT NULL, number INTEGER NOT NULL, previous INTEGER NOT NULL,
         aggregate BLOB NOT NULL, record BLOB NOT NULL
     ) STRICT;
     CREATE TABLE quarter_hours (key INTEGER PRIMARY KEY, parts BLOB NOT NULL) STRICT;
     CREATE TABLE hours (key INTEGER PRIMARY KEY, parts BLOB NOT NULL) STRICT;
     CREATE TABLE days (key INTEGER PRIMARY KEY, parts BLOB NOT NULL) STRICT;
     CREATE TABLE spans (
         series INTEGER NOT NULL, end INTEGER NOT NULL, start INTEGER NOT NULL, kind INTEGER NOT NULL,
         PRIMARY KEY (series, end, start, kind)
     ) STRICT, WITHOUT ROWID;
     CREATE TABLE facts (
         last_interval INTEGER NOT NULL, rolled_up_to INTEGER NOT NULL, skipped INTEGER NOT NULL,
         at_risk INTEGER NOT NULL, interval_bytes INTEGER NOT NULL, quarter_hour_bytes INTEGER NOT NULL,
         hour_bytes INTEGER NOT NULL, day_bytes INTEGER NOT NULL, spans INTEGER NOT NULL
     ) STRICT;
     INSERT INTO facts VALUES (0, 0, 0, 0, 0, 0, 0, 0, 0);",
];

/// The least that a short disk limits the history to. With less room than that, recording stops.
const MIN_BYTES: u64 = 1 << 20;

/// Every method but those that open it and [`Self::write`] belongs inside `write` or [`Self::read`].
pub(crate) struct History {
    connection: Connection,
    pub disk: Disk,
    path: PathBuf,
    /// The file's inode and SQLite's data version when it was opened.
    identity: (u64, i64),
    facts: Facts,
}

#[derive(Clone, Copy, PartialEq)]
struct Facts {
    last_interval: i64,
    rolled_up_to: i64,
    /// The numbers that each series has left out after kills and power cuts, in all.
    skipped: i64,
    /// How many numbers of a series may be in use without being stored. Zero after a clean stop.
    at_risk: i64,
    /// What each resolution holds.
    bytes: [i64; 4],
    /// The rows of that table.
    spans: i64,
}

/// What a series carries over a restart, even if all its intervals have been dropped.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Head {
    pub last_number: u32,
    /// How many of its latest intervals are kept once they are rolled up.
    pub keep: u32,
    /// A commit that has not been confirmed made it.
    pub is_provisional: bool,
    pub findings: Vec<u8>,
}

/// A head, with the number and the record of its newest interval.
pub(crate) type Resumed = (Head, Option<(u32, Vec<u8>)>);

/// Where the rest of a series is.
#[derive(Clone, Debug)]
pub(crate) struct StoredSeries {
    pub id: i64,
    pub name: String,
    pub keep: u32,
    /// The id of its newest interval, and of the newest that its rollups have.
    newest: i64,
    pub rolled_up: i64,
    /// The one that the next may continue.
    pub last_span: Option<Span>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NewInterval {
    pub number: u32,
    /// What is rolled up. Empty for a record that is not a test's.
    pub aggregate: Vec<u8>,
    pub record: Vec<u8>,
}

const SERIES: &str = "SELECT id, name, keep, newest, rolled_up, span_start, span_end, span_kind FROM series";

impl History {
    /// `convert` is given the series and the record of each interval that format 1 stored.
    pub fn open(
        folder: &Path,
        convert: impl Fn(&str, &str, Option<Span>) -> OldInterval,
    ) -> Result<Self, Error> {
        let connection = super::open(folder, &FORMAT)?;
        let facts = connection.query_row("SELECT * FROM facts", [], |row| {
            let (last_interval, rolled_up_to, skipped, at_risk, a, b, c, d, spans) = row.try_into()?;
            Ok(Facts { last_interval, rolled_up_to, skipped, at_risk, bytes: [a, b, c, d], spans })
        })?;
        let path = folder.join(FORMAT.file);
        let mut history = Self { connection, disk: Disk::of(folder), path, identity: (0, 0), facts };
        history.connection.set_prepared_statement_cache_capacity(48);
        history.convert_format_1(convert)?;
        history.facts.skipped += history.facts.at_risk;
        history.identity = history.identity().unwrap_or_default();
        Ok(history)
    }

    /// Whether the file has been moved away, replaced or written over since it was opened.
    pub fn is_replaced(&self) -> bool {
        self.identity() != Some(self.identity)
    }

    /// Deletes the file in `folder`, which must not be open.
    pub fn remove(folder: &Path) -> Result<(), Error> {
        let path = folder.join(FORMAT.file);
        remove_journals(&path).and_then(|()| remove_if_present(&path))
    }

    pub fn lend(&mut self, borrower: Borrower<'_>) -> Result<(), Error> {
        let was_replaced = self.is_replaced();
        let outcome = borrower(LentFile::new(&self.connection, &FORMAT));
        // A change of journal counts as one of the data.
        if !was_replaced {
            self.identity = self.identity().unwrap_or_default();
        }
        outcome.map_err(|error| error.in_file(&self.path))
    }

    /// Does all of `work` or none.
    pub fn write<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        let before = self.facts;
        let write = || {
            self.run("BEGIN", [])?;
            let outcome = work(self)?;
            let Facts { last_interval, rolled_up_to, skipped, at_risk, bytes: [a, b, c, d], spans } =
                self.facts;
            let sql = "UPDATE facts SET (last_interval, rolled_up_to, skipped, at_risk, interval_bytes,
                       quarter_hour_bytes, hour_bytes, day_bytes, spans) = (?, ?, ?, ?, ?, ?, ?, ?, ?)";
            self.run(sql, [last_interval, rolled_up_to, skipped, at_risk, a, b, c, d, spans])?;
            self.run("COMMIT", [])?;
            Ok(outcome)
        };
        write().map_err(|error: Error| {
            let _ = self.run("ROLLBACK", []);
            self.facts = before;
            error.in_file(&self.path)
        })
    }

    /// Takes the file's lock once for all of `work`.
    pub fn read<T>(&self, work: impl FnOnce(&Self) -> Result<T, Error>) -> Result<T, Error> {
        let _transaction = self.connection.unchecked_transaction()?;
        work(self).map_err(|error| error.in_file(&self.path))
    }

    /// Says how many numbers of a series the next opening must leave out.
    pub fn set_at_risk(&mut self, numbers: u32) {
        self.facts.at_risk = numbers.into();
    }

    /// The last number of each is the last that may have been used.
    pub fn heads(&self) -> Result<Vec<(String, Resumed)>, Error> {
        type Stored = (String, i64, u32, bool, Vec<u8>, Option<u32>, Option<Vec<u8>>);
        let sql = "SELECT name, last_number + ? - skipped, keep, is_provisional, findings, number, record
                   FROM series LEFT JOIN intervals ON intervals.id = newest";
        self.rows(sql, [self.facts.skipped], |row| {
            let (name, last, keep, is_provisional, findings, number, record): Stored = row.try_into()?;
            Ok((
                name,
                (Head { last_number: last as u32, keep, is_provisional, findings }, number.zip(record)),
            ))
        })
    }

    pub fn series(&self, name: &str) -> Result<Option<StoredSeries>, Error> {
        Ok(self.rows(&format!("{SERIES} WHERE name = ?"), [name], StoredSeries::read)?.pop())
    }

    /// Up to `limit` of those with a higher id, rising.
    pub fn series_after(&self, id: i64, limit: u32) -> Result<Vec<StoredSeries>, Error> {
        self.rows(
            &format!("{SERIES} WHERE id > ? ORDER BY id LIMIT ?"),
            params![id, limit],
            StoredSeries::read,
        )
    }

    pub fn series_count(&self) -> Result<usize, Error> {
        Ok(self.connection.query_row("SELECT count(*) FROM series", [], |row| row.get::<_, u32>(0))? as usize)
    }

    /// Adds to a series, which is made if it is missing.
    pub fn append(
        &mut self,
        name: &str,
        head: &Head,
        intervals: &[NewInterval],
        spans: &[Span],
    ) -> Result<(), Error> {
        let mut series = match self.series(name)? {
            Some(series) => series,
            None => {
                self.run("INSERT INTO series (name) VALUES (?)", [name])?;
                self.series(name)?.ok_or(Error::Unreadable("series"))?
            }
        };
        self.add_to(&mut series, intervals, spans)?;
        self.set_head(name, head)
    }

    /// Does nothing if the series is missing.
    pub fn set_head(&mut self, name: &str, head: &Head) -> Result<(), Error> {
        let Head { last_number, keep, is_provisional, findings } = head;
        let sql = "UPDATE series SET (last_number, skipped, keep, is_provisional, findings) = (?, ?, ?, ?, ?)
                   WHERE name = ?";
        self.run(sql, params![last_number, self.facts.skipped, keep, is_provisional, findings, name])
    }

    /// Says that the commit which made a series stands.
    pub fn confirm(&mut self, name: &str) -> Result<(), Error> {
        self.run("UPDATE series SET is_provisional = 0 WHERE name = ?", [name])
    }

    pub fn forget(&mut self, name: &str) -> Result<(), Error> {
        let Some(series) = self.series(name)? else { return Ok(()) };
        let intervals = self.intervals(&series, 0, usize::MAX)?;
        self.drop_intervals(intervals.iter().map(|&(id, _)| id))?;
        self.delete_spans("series = ?", [series.id])?;
        self.run("DELETE FROM series WHERE id = ?", [series.id])
    }

    /// The id and the number of up to `limit` intervals whose ids are above `after`, newest first.
    pub fn intervals(
        &self,
        series: &StoredSeries,
        after: i64,
        limit: usize,
    ) -> Result<Vec<(i64, u32)>, Error> {
        let sql = "SELECT number, previous FROM intervals WHERE id = ? AND series = ?";
        let mut query = self.connection.prepare_cached(sql)?;
        let (mut found, mut id) = (Vec::new(), series.newest);
        while id > after && found.len() < limit {
            let row = query.query_row([id, series.id], |row| <(u32, i64)>::try_from(row));
            let Some((number, distance)) = row.optional()? else { break };
            found.push((id, number));
            id = id.saturating_sub(distance.max(1));
        }
        Ok(found)
    }

    /// Nothing unless the interval with this id is that number of that series.
    pub fn record(&self, id: i64, name: &str, number: u32) -> Result<Option<Vec<u8>>, Error> {
        let sql = "SELECT record FROM intervals JOIN series ON series.id = series
                   WHERE intervals.id = ? AND name = ? AND number = ?";
        Ok(self.rows(sql, params![id, name, number], |row| row.get(0))?.pop())
    }

    pub fn aggregate(&self, id: i64) -> Result<Vec<u8>, Error> {
        let mut query = self.connection.prepare_cached("SELECT aggregate FROM intervals WHERE id = ?")?;
        Ok(query.query_row([id], |row| row.get(0))?)
    }

    /// The id of each of the oldest intervals, and that of its series.
    pub fn oldest_intervals(&self, limit: u32) -> Result<Vec<(i64, i64)>, Error> {
        self.rows("SELECT id, series FROM intervals ORDER BY id LIMIT ?", [limit], |row| row.try_into())
    }

    pub fn drop_intervals(&mut self, ids: impl IntoIterator<Item = i64>) -> Result<(), Error> {
        // Not by RETURNING, with which SQLite would write the pages that become free.
        let sql = "SELECT length(aggregate) + length(record) FROM intervals WHERE id = ?";
        for id in ids {
            let bytes: Vec<i64> = self.rows(sql, [id], |row| row.get(0))?;
            self.run("DELETE FROM intervals WHERE id = ?", [id])?;
            self.facts.bytes[Resolution::Interval as usize] -= bytes.iter().sum::<i64>();
        }
        Ok(())
    }

    /// Whether it holds more than `max_bytes`, or than its disk has room for.
    pub fn exceeds(&self, max_bytes: u64) -> Result<bool, Error> {
        let size = fs::metadata(&self.path).map_or(0, |file| file.len());
        let room = size.saturating_add(self.disk.space().for_growth()).max(MIN_BYTES);
        Ok(bytes_in_use(&self.connection)? > max_bytes.min(room))
    }

    /// The resolutions, from the one that takes the most room.
    pub fn largest_first(&self) -> [Resolution; 4] {
        let mut all = Resolution::ALL;
        all.sort_by_key(|&resolution| std::cmp::Reverse(self.facts.bytes[resolution as usize]));
        all
    }

    fn add_to(
        &mut self,
        series: &mut StoredSeries,
        intervals: &[NewInterval],
        spans: &[Span],
    ) -> Result<(), Error> {
        for NewInterval { number, aggregate, record } in intervals {
            let id = self.facts.last_interval + 1;
            let values = params![id, series.id, number, id - series.newest, aggregate, record];
            self.run("INSERT INTO intervals VALUES (?, ?, ?, ?, ?, ?)", values)?;
            self.facts.bytes[Resolution::Interval as usize] += (aggregate.len() + record.len()) as i64;
            (self.facts.last_interval, series.newest) = (id, id);
        }
        self.add_spans(series, spans)?;
        let span = series.last_span;
        let sql = "UPDATE series SET (newest, span_start, span_end, span_kind) = (?, ?, ?, ?) WHERE id = ?";
        let (start, end) = span.map(|it| (it.start.0, it.end.0)).unzip();
        self.run(sql, params![series.newest, start, end, span.map(|it| it.kind as u8), series.id])
    }

    fn identity(&self) -> Option<(u64, i64)> {
        let version = self.rows("PRAGMA data_version", [], |row| row.get(0)).ok()?.pop()?;
        Some((fs::metadata(&self.path).ok()?.ino(), version))
    }

    fn run(&self, sql: &str, values: impl Params) -> Result<(), Error> {
        self.connection.prepare_cached(sql)?.execute(values)?;
        Ok(())
    }

    fn rows<T>(
        &self,
        sql: &str,
        values: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, Error> {
        Ok(self.connection.prepare_cached(sql)?.query_map(values, read)?.collect::<Result<_, _>>()?)
    }
}

impl StoredSeries {
    pub fn has_unrolled(&self) -> bool {
        self.newest > self.rolled_up
    }

    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let (id, name, keep, newest, rolled_up, start, end, kind) = row.try_into()?;
        let last_span =
            Option::zip(start, end).zip(kind).map(|((start, end), kind)| spans::span((start, end, kind)));
        Ok(Self { id, name, keep, newest, rolled_up, last_span })
    }
}
