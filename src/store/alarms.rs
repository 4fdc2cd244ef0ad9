//! The stored alarm list.
//!
//! Each change of an alarm is a row of its own, so that a write costs the same however long the alarm's
//! history is. Keys and records are text that this module does not look into.

use std::path::Path;

use rusqlite::{Connection, params};

use super::{Disk, Error, Format, Journal, LentFile};

pub(super) const FORMAT: Format =
    Format { file: "alarms.db", migrations: MIGRATIONS, journal: Journal::WriteAhead };

const MIGRATIONS: &[&str] = &["
    CREATE TABLE alarms (id INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, record TEXT NOT NULL) STRICT;
    CREATE TABLE changes (
        alarm INTEGER NOT NULL REFERENCES alarms ON DELETE CASCADE,
        time INTEGER NOT NULL,
        record TEXT NOT NULL,
        PRIMARY KEY (alarm, time)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE list (record TEXT NOT NULL) STRICT;
    INSERT INTO list VALUES ('');
"];

pub(crate) struct AlarmStore {
    connection: Connection,
    disk: Disk,
}

#[derive(Debug, PartialEq)]
pub(crate) struct StoredAlarm {
    pub key: String,
    pub record: String,
    /// Oldest first.
    pub changes: Vec<String>,
}

#[derive(Debug)]
pub(crate) enum Write {
    /// Adds or updates an alarm. Its changes are known by their times; those not named here stay.
    Alarm {
        key: String,
        record: String,
        removed: Vec<i64>,
        added: Vec<(i64, String)>,
    },
    Remove {
        key: String,
    },
    /// Replaces the record about the list as a whole.
    List {
        record: String,
    },
}

impl AlarmStore {
    /// Whether there may be a file to read. Opening makes one.
    pub fn exists(folder: &Path) -> bool {
        folder.join(FORMAT.file).try_exists().unwrap_or(true)
    }

    pub fn open(folder: &Path) -> Result<Self, Error> {
        Ok(Self { connection: super::open(folder, &FORMAT)?, disk: Disk::of(folder) })
    }

    pub fn lend(&self) -> LentFile<'_> {
        LentFile::new(&self.connection, &FORMAT)
    }

    /// The record about the list as a whole; empty until one is written.
    pub fn list(&self) -> Result<String, Error> {
        Ok(self.connection.query_row("SELECT record FROM list", [], |row| row.get(0))?)
    }

    /// Reads one alarm at a time.
    pub fn for_each(&self, mut visit: impl FnMut(StoredAlarm)) -> Result<(), Error> {
        let mut alarms = self.connection.prepare("SELECT id, key, record FROM alarms ORDER BY id")?;
        let mut history =
            self.connection.prepare("SELECT record FROM changes WHERE alarm = ? ORDER BY time")?;
        let mut rows = alarms.query([])?;
        while let Some(row) = rows.next()? {
            let (id, key, record): (i64, String, String) = row.try_into()?;
            let changes = history.query_map([id], |row| row.get(0))?.collect::<Result<_, _>>()?;
            visit(StoredAlarm { key, record, changes });
        }
        Ok(())
    }

    /// Does all of `writes` or none.
    pub fn write(&mut self, writes: impl IntoIterator<Item = Write>) -> Result<(), Error> {
        self.disk.check_room()?;
        let transaction = self.connection.transaction()?;
        let run = |sql, values: &[&dyn rusqlite::ToSql]| transaction.prepare_cached(sql)?.execute(values);
        for write in writes {
            match write {
                Write::Alarm { key, record, removed, added } => {
                    let upsert = "INSERT INTO alarms (key, record) VALUES (?1, ?2)
                                  ON CONFLICT (key) DO UPDATE SET record = ?2 RETURNING id";
                    let id: i64 =
                        transaction.prepare_cached(upsert)?.query_one([key, record], |row| row.get(0))?;
                    for time in removed {
                        run("DELETE FROM changes WHERE alarm = ? AND time = ?", params![id, time])?;
                    }
                    for (time, record) in added {
                        run("REPLACE INTO changes VALUES (?, ?, ?)", params![id, time, record])?;
                    }
                }
                Write::Remove { key } => {
                    run("DELETE FROM alarms WHERE key = ?", params![key])?;
                }
                Write::List { record } => {
                    run("UPDATE list SET record = ?", params![record])?;
                }
            }
        }
        Ok(transaction.commit()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn alarm(key: &str, record: &str, removed: &[i64], added: &[i64]) -> Write {
        let added = added.iter().map(|&time| (time, format!("at {time}"))).collect();
        Write::Alarm { key: key.into(), record: record.into(), removed: removed.into(), added }
    }

    fn stored(key: &str, record: &str, changes: &[&str]) -> StoredAlarm {
        let changes = changes.iter().map(|&change| change.into()).collect();
        StoredAlarm { key: key.into(), record: record.into(), changes }
    }

    #[test]
    fn changes_are_kept_in_order_and_go_with_their_alarm() {
        let folder = tempfile::tempdir().unwrap();
        assert!(!AlarmStore::exists(folder.path()));
        let writes = [
            alarm("a'", "first", &[], &[2, 1]),
            alarm("b", "first", &[], &[7]),
            alarm("a'", "second", &[1], &[10]),
            Write::Remove { key: "b".into() },
            alarm("b", "again", &[], &[8]),
            Write::List { record: "whole".into() },
        ];
        AlarmStore::open(folder.path()).unwrap().write(writes).unwrap();

        assert!(AlarmStore::exists(folder.path()));
        let store = AlarmStore::open(folder.path()).unwrap();
        let mut found = Vec::new();
        store.for_each(|alarm| found.push(alarm)).unwrap();
        assert_eq!(found, [stored("a'", "second", &["at 2", "at 10"]), stored("b", "again", &["at 8"])]);
        assert_eq!(store.list().unwrap(), "whole");
    }
}
