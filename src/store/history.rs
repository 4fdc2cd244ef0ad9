//! The results of past intervals.
//!
//! They have a file of their own, so that their volume and their faults never touch the configuration. A
//! *series* is the history of one test. Records are text that this module does not look into.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::sys::statvfs::statvfs;
use rusqlite::{Connection, OptionalExtension, params};

use super::database::{bytes_in_use, open_again};
use super::{Error, Format};

const FORMAT: Format = Format { file: "history.db", migrations: MIGRATIONS, durable: false };

/// The row id of an interval gives its age among all series.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE series (
        name TEXT PRIMARY KEY, last_interval INTEGER NOT NULL, findings TEXT NOT NULL
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE intervals (
        series TEXT NOT NULL, number INTEGER NOT NULL, record TEXT NOT NULL, UNIQUE (series, number)
    ) STRICT;
"];

/// History leaves this much of its disk to the configuration, or a tenth if that is less.
const RESERVE: u128 = 16 << 20;

pub(crate) struct History {
    connection: Connection,
    folder: PathBuf,
}

/// What a series carries over a restart, even if all its intervals have been dropped.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Head {
    pub last_interval: u32,
    pub findings: String,
}

#[derive(Debug)]
pub(crate) enum Write {
    Head {
        series: String,
        head: Head,
    },
    /// Adds an interval, and drops all but the latest `keep`.
    Interval {
        series: String,
        number: u32,
        record: Arc<str>,
        keep: u32,
    },
    Forget {
        series: String,
    },
}

impl Write {
    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Head { series, head } => series.len() + head.findings.len(),
                Self::Interval { series, record, .. } => series.len() + record.len(),
                Self::Forget { series } => series.len(),
            }
    }

    /// The series and number of the record that it adds.
    pub fn record_key(&self) -> Option<(String, u32)> {
        if let Self::Interval { series, number, .. } = self { Some((series.clone(), *number)) } else { None }
    }
}

impl History {
    pub fn open(folder: &Path) -> Result<Self, Error> {
        Ok(Self { connection: super::open(folder, &FORMAT)?, folder: folder.to_owned() })
    }

    /// The same file by another connection.
    pub fn try_clone(&self) -> Result<Self, Error> {
        Ok(Self { connection: open_again(&self.folder, &FORMAT)?, folder: self.folder.clone() })
    }

    pub fn heads(&self) -> Result<Vec<(String, Head)>, Error> {
        let mut query = self.connection.prepare("SELECT name, last_interval, findings FROM series")?;
        let head = |row: &rusqlite::Row<'_>| {
            Ok((row.get(0)?, Head { last_interval: row.get(1)?, findings: row.get(2)? }))
        };
        Ok(query.query_map([], head)?.collect::<Result<_, _>>()?)
    }

    /// The numbers of the intervals that a series has, rising.
    pub fn intervals(&self, series: &str) -> Result<Vec<u32>, Error> {
        let sql = "SELECT number FROM intervals WHERE series = ? ORDER BY number";
        let mut query = self.connection.prepare_cached(sql)?;
        Ok(query.query_map([series], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    pub fn record(&self, series: &str, number: u32) -> Result<Option<String>, Error> {
        let sql = "SELECT record FROM intervals WHERE series = ? AND number = ?";
        let mut query = self.connection.prepare_cached(sql)?;
        Ok(query.query_row(params![series, number], |row| row.get(0)).optional()?)
    }

    /// Whether more can be written without eating into the reserve.
    pub fn has_room(&self) -> bool {
        // A file system that does not tell gives its answer to the write.
        statvfs(&self.folder).ok().is_none_or(|disk| {
            let bytes = |blocks| u128::from(blocks) * u128::from(disk.fragment_size());
            bytes(disk.blocks_available()) >= RESERVE.min(bytes(disk.blocks()) / 10)
        })
    }

    /// Does all of `writes` or none. The oldest intervals of any series give way to stay within `max_bytes`.
    pub fn write(&mut self, writes: &[Write], max_bytes: u64) -> Result<(), Error> {
        let transaction = self.connection.transaction()?;
        let run = |sql, values: &[&dyn rusqlite::ToSql]| transaction.prepare_cached(sql)?.execute(values);
        let make_room = || {
            let oldest = "DELETE FROM intervals WHERE rowid = (SELECT min(rowid) FROM intervals)";
            while bytes_in_use(&transaction)? > max_bytes && run(oldest, &[])? > 0 {}
            Ok::<_, Error>(())
        };
        // Asking for the size costs more than a write, so it waits for a small part of the limit.
        let mut unchecked = 0;
        for write in writes {
            match write {
                Write::Head { series, head: Head { last_interval, findings } } => {
                    run("REPLACE INTO series VALUES (?, ?, ?)", params![series, last_interval, findings])?;
                }
                Write::Interval { series, number, record, keep } => {
                    let expired = number.saturating_sub(*keep);
                    run("DELETE FROM intervals WHERE series = ? AND number <= ?", params![series, expired])?;
                    run("REPLACE INTO intervals VALUES (?, ?, ?)", params![series, number, record])?;
                    unchecked += write.bytes() as u64;
                    if unchecked > max_bytes / 256 {
                        make_room()?;
                        unchecked = 0;
                    }
                }
                Write::Forget { series } => {
                    run("DELETE FROM intervals WHERE series = ?", params![series])?;
                    run("DELETE FROM series WHERE name = ?", params![series])?;
                }
            }
        }
        if unchecked > 0 {
            make_room()?;
        }
        Ok(transaction.commit()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn interval(series: &str, number: u32, keep: u32) -> Write {
        Write::Interval { series: series.into(), number, record: format!("{number:2000}").into(), keep }
    }

    #[test]
    fn each_series_keeps_its_latest_intervals_across_a_restart() {
        let folder = tempfile::tempdir().unwrap();
        let head = Head { last_interval: 5, findings: "it's \"fine\"".into() };
        let mut writes: Vec<_> = (1..=5).flat_map(|n| [interval("a", n, 2), interval("b'", n, 9)]).collect();
        writes.push(Write::Head { series: "a".into(), head: head.clone() });
        History::open(folder.path()).unwrap().write(&writes, u64::MAX).unwrap();

        let mut history = History::open(folder.path()).unwrap();
        assert_eq!(history.heads().unwrap(), [("a".into(), head)]);
        assert_eq!(history.intervals("a").unwrap(), [4, 5]);
        assert_eq!(history.record("a", 4).unwrap().unwrap().trim(), "4");
        assert_eq!(history.record("a", 3).unwrap(), None);

        history.write(&[Write::Forget { series: "a".into() }], u64::MAX).unwrap();
        assert!(history.heads().unwrap().is_empty() && history.intervals("a").unwrap().is_empty());
        assert_eq!(history.intervals("b'").unwrap(), [1, 2, 3, 4, 5]);
    }

    #[test]
    fn the_oldest_intervals_give_way_to_the_size_limit() {
        const LIMIT: u64 = 256 << 10;
        let folder = tempfile::tempdir().unwrap();
        let writes: Vec<_> = (1..=500).map(|number| interval("a", number, 1000)).collect();
        History::open(folder.path()).unwrap().write(&writes, LIMIT).unwrap();

        let kept = History::open(folder.path()).unwrap().intervals("a").unwrap();
        assert!(kept.len() > 50 && kept.iter().copied().eq(501 - kept.len() as u32..=500), "{kept:?}");
        assert!(folder.path().join(FORMAT.file).metadata().unwrap().len() < LIMIT + LIMIT / 4);
    }
}
