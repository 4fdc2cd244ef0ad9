//! LMAP results that wait for a schedule to run, and what its scheduler remembers.
//!
//! A record is addressed to one action, or to a schedule. One for a schedule is shared by the actions
//! that read its queue: each has a cursor, and the record goes once all have passed it. Records and marks
//! are text that this module does not look into.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, params};

use super::database::{bytes_in_use, shrink};
use super::{Disk, Error, Format, Journal, LentFile};

pub(super) const FORMAT: Format =
    Format { file: "lmap.db", migrations: MIGRATIONS, journal: Journal::WriteAhead };

/// An id is never used twice, or a cursor would pass over a new record.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE queue (
        id INTEGER PRIMARY KEY AUTOINCREMENT, schedule TEXT NOT NULL, action TEXT NOT NULL, record TEXT NOT NULL
    ) STRICT;
    CREATE INDEX queue_by_schedule ON queue (schedule);
    CREATE TABLE cursors (
        schedule TEXT NOT NULL, action TEXT NOT NULL, id INTEGER NOT NULL, PRIMARY KEY (schedule, action)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE marks (subject TEXT PRIMARY KEY, mark TEXT NOT NULL) STRICT, WITHOUT ROWID;
"];

/// Stands for the schedule itself where an action's name is expected. No action has this name.
pub(crate) const SHARED: &str = "";

pub(crate) struct QueueStore {
    connection: Connection,
    disk: Disk,
    usage: Arc<Mutex<Usage>>,
}

/// An action that takes input.
#[derive(Clone)]
pub(crate) struct Reader {
    pub schedule: Arc<str>,
    pub action: Arc<str>,
    /// The actions that read the schedule's queue, if this is one of them.
    pub peers: Option<Arc<[Arc<str>]>>,
}

/// What is stored. It is kept apart, so that looking at it never waits for the disk.
#[derive(Default)]
pub(crate) struct Usage {
    /// The length of the records, by schedule and action.
    lengths: HashMap<String, HashMap<String, u64>>,
    total_length: u64,
    /// The size of the file's pages that are in use.
    pub allocated: u64,
    pub last_id: i64,
}

impl QueueStore {
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let connection = super::open(folder, &FORMAT)?;
        let mut usage = Usage { allocated: bytes_in_use(&connection)?, ..Usage::default() };
        {
            let sql = "SELECT schedule, action, sum(octet_length(record)), max(id) FROM queue GROUP BY 1, 2";
            let mut query = connection.prepare(sql)?;
            let mut rows = query.query([])?;
            while let Some(row) = rows.next()? {
                usage.add(&row.get::<_, String>(0)?, &row.get::<_, String>(1)?, row.get(2)?);
                usage.last_id = usage.last_id.max(row.get(3)?);
            }
        }
        Ok(Self { connection, disk: Disk::of(folder), usage: Arc::new(Mutex::new(usage)) })
    }

    pub fn lend(&self) -> LentFile<'_> {
        LentFile::new(&self.connection, &FORMAT)
    }

    pub fn usage(&self) -> Arc<Mutex<Usage>> {
        self.usage.clone()
    }

    /// The reader's oldest records with an id above `after` and up to `through`. It stops at `count`, or
    /// before the one that would exceed `bytes` unless that is the first.
    pub fn read(
        &self,
        reader: &Reader,
        after: i64,
        through: i64,
        count: usize,
        mut bytes: usize,
    ) -> Result<Vec<(i64, String)>, Error> {
        let shared_after = match reader.peers {
            Some(_) => cursor(&self.connection, &reader.schedule, &reader.action)?,
            None => i64::MAX,
        };
        let mut query = self.connection.prepare_cached(
            "SELECT id, record FROM queue WHERE schedule = ? AND id > ? AND id <= ?
             AND (action = ? OR action = '' AND id > ?) ORDER BY id",
        )?;
        let mut rows = query.query(params![reader.schedule, after, through, reader.action, shared_after])?;
        let mut records = Vec::new();
        while records.len() < count
            && let Some(row) = rows.next()?
        {
            let record: String = row.get(1)?;
            if record.len() > bytes && !records.is_empty() {
                break;
            }
            bytes = bytes.saturating_sub(record.len());
            records.push((row.get(0)?, record));
        }
        Ok(records)
    }

    /// Takes a reader's input off the queue up to an id, and adds `record` for each schedule and action
    /// in `addresses`: both or neither. Returns false, for neither, if the addition would exceed `limit`.
    pub fn exchange(
        &mut self,
        taken: Option<(&Reader, i64)>,
        record: &str,
        addresses: &[(Arc<str>, Arc<str>)],
        limit: u64,
    ) -> Result<bool, Error> {
        if !addresses.is_empty() {
            let held = self.usage.lock().allocated;
            self.disk.check_room_to_grow(held)?;
        }
        let transaction = self.connection.transaction()?;
        let mut changes = Vec::new();
        if let Some((reader, through)) = taken {
            changes.push((
                &*reader.schedule,
                &*reader.action,
                -delete(&transaction, &reader.schedule, &reader.action, through)?,
            ));
            changes.push((&reader.schedule, SHARED, -advance_cursor(&transaction, reader, through)?));
        }
        for (schedule, action) in addresses {
            let sql = "INSERT INTO queue (schedule, action, record) VALUES (?, ?, ?)";
            transaction.prepare_cached(sql)?.execute(params![schedule, action, record])?;
            changes.push((schedule, action, record.len() as i64));
            if bytes_in_use(&transaction)? > limit {
                return Ok(false);
            }
        }
        let allocated = bytes_in_use(&transaction)?;
        let last_id = transaction.last_insert_rowid();
        transaction.commit()?;
        if taken.is_some() {
            shrink(&self.connection);
        }
        let mut usage = self.usage.lock();
        changes.into_iter().for_each(|(schedule, action, change)| usage.add(schedule, action, change));
        usage.allocated = allocated;
        if !addresses.is_empty() {
            usage.last_id = last_id;
        }
        Ok(true)
    }

    /// Drops all that waits at one address.
    pub fn discard(&mut self, schedule: &str, action: &str) -> Result<(), Error> {
        let length = delete(&self.connection, schedule, action, i64::MAX)?;
        shrink(&self.connection);
        let allocated = bytes_in_use(&self.connection)?;
        let mut usage = self.usage.lock();
        usage.add(schedule, action, -length);
        usage.allocated = allocated;
        Ok(())
    }

    /// Drops all that waits.
    pub fn erase(&mut self) -> Result<(), Error> {
        self.connection.execute_batch("DELETE FROM queue; DELETE FROM cursors")?;
        let mut usage = self.usage.lock();
        *usage = Usage { last_id: usage.last_id, ..Usage::default() };
        usage.allocated = bytes_in_use(&self.connection)?;
        Ok(())
    }

    pub fn marks(&self) -> Result<Vec<(String, String)>, Error> {
        let mut query = self.connection.prepare("SELECT subject, mark FROM marks")?;
        Ok(query.query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?.collect::<Result<_, _>>()?)
    }

    /// Sets the marks of subjects, and removes those that have `None`.
    pub fn set_marks(&mut self, marks: impl Iterator<Item = (String, Option<String>)>) -> Result<(), Error> {
        let transaction = self.connection.transaction()?;
        for (subject, mark) in marks {
            match mark {
                Some(mark) => transaction
                    .prepare_cached("REPLACE INTO marks VALUES (?, ?)")?
                    .execute([subject, mark])?,
                None => {
                    transaction.prepare_cached("DELETE FROM marks WHERE subject = ?")?.execute([subject])?
                }
            };
        }
        Ok(transaction.commit()?)
    }
}

impl Usage {
    pub fn has_input(&self, reader: &Reader) -> bool {
        let has =
            |action: &str| self.lengths.get(&*reader.schedule).is_some_and(|all| all.contains_key(action));
        has(&reader.action) || reader.peers.is_some() && has(SHARED)
    }

    /// The share of the pages in use that falls to a schedule, or to one of its actions alone.
    pub fn storage(&self, schedule: &str, action: Option<&str>) -> u64 {
        let Some(lengths) = self.lengths.get(schedule) else { return 0 };
        let length =
            action.map_or_else(|| lengths.values().sum(), |action| lengths.get(action).copied().unwrap_or(0));
        (u128::from(length) * u128::from(self.allocated) / u128::from(self.total_length)) as u64
    }

    /// Each schedule and action for which something waits.
    pub fn addresses(&self) -> Vec<(String, String)> {
        let all =
            self.lengths.iter().flat_map(|(schedule, all)| all.keys().map(move |action| (schedule, action)));
        all.map(|(schedule, action)| (schedule.clone(), action.clone())).collect()
    }

    fn add(&mut self, schedule: &str, action: &str, change: i64) {
        self.total_length = self.total_length.saturating_add_signed(change);
        let lengths = self.lengths.entry(schedule.to_owned()).or_default();
        match lengths.remove(action).unwrap_or(0).saturating_add_signed(change) {
            0 if lengths.is_empty() => drop(self.lengths.remove(schedule)),
            0 => {}
            length => drop(lengths.insert(action.to_owned(), length)),
        }
    }
}

/// Moves a reader's cursor, and returns the length of the shared records that nobody needs any more.
fn advance_cursor(connection: &Connection, reader: &Reader, through: i64) -> rusqlite::Result<i64> {
    let Reader { schedule, action, peers: Some(peers) } = reader else { return Ok(0) };
    let sql = "INSERT INTO cursors VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET id = max(id, excluded.id)";
    connection.prepare_cached(sql)?.execute(params![schedule, action, through])?;
    let slowest = peers
        .iter()
        .try_fold(through, |least, peer| cursor(connection, schedule, peer).map(|id| id.min(least)))?;
    connection
        .prepare_cached("DELETE FROM cursors WHERE schedule = ? AND id <= ?")?
        .execute(params![schedule, slowest])?;
    delete(connection, schedule, SHARED, slowest)
}

fn cursor(connection: &Connection, schedule: &str, action: &str) -> rusqlite::Result<i64> {
    let mut query = connection.prepare_cached("SELECT id FROM cursors WHERE schedule = ? AND action = ?")?;
    Ok(query.query_row([schedule, action], |row| row.get(0)).optional()?.unwrap_or(0))
}

/// Returns the length of the records that it deletes.
fn delete(connection: &Connection, schedule: &str, action: &str, through: i64) -> rusqlite::Result<i64> {
    let sql =
        "DELETE FROM queue WHERE schedule = ? AND action = ? AND id <= ? RETURNING octet_length(record)";
    connection
        .prepare_cached(sql)?
        .query_map(params![schedule, action, through], |row| row.get::<_, i64>(0))?
        .sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCHEDULE: &str = "../x'; --";

    fn reader(action: &str, peers: &[&str]) -> Reader {
        let peers = (!peers.is_empty()).then(|| peers.iter().map(|&peer| peer.into()).collect());
        Reader { schedule: SCHEDULE.into(), action: action.into(), peers }
    }

    fn add(store: &mut QueueStore, action: &str, record: &str) {
        assert!(store.exchange(None, record, &[(SCHEDULE.into(), action.into())], u64::MAX).unwrap());
    }

    fn take(store: &mut QueueStore, reader: &Reader, through: i64) {
        assert!(store.exchange(Some((reader, through)), "", &[], 0).unwrap());
    }

    fn waiting(store: &QueueStore, reader: &Reader) -> String {
        store.read(reader, 0, i64::MAX, 99, 99).unwrap().into_iter().map(|(_, record)| record).collect()
    }

    #[test]
    fn a_shared_record_stays_until_every_reader_has_taken_it() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = QueueStore::open(folder.path()).unwrap();
        let quick = reader("q", &["q", "s"]);
        let slow = reader("s", &["q", "s"]);
        let other = reader("o", &[]);
        [(SHARED, "a"), ("o", "b"), (SHARED, "c")]
            .iter()
            .for_each(|(action, record)| add(&mut store, action, record));
        take(&mut store, &quick, 3);
        take(&mut store, &slow, 1);

        let mut store = QueueStore::open(folder.path()).unwrap();
        assert_eq!([&quick, &slow, &other].map(|reader| waiting(&store, reader)), ["", "c", "b"]);
        let usage = store.usage();
        let allocated = usage.lock().allocated;
        assert_eq!(
            [None, Some("o")].map(|action| usage.lock().storage(SCHEDULE, action)),
            [allocated, allocated / 2]
        );
        take(&mut store, &slow, 3);
        take(&mut store, &other, 3);
        assert_eq!(usage.lock().addresses(), []);

        add(&mut store, SHARED, "d");
        assert_eq!([&quick, &slow, &other].map(|reader| waiting(&store, reader)), ["d", "d", ""]);
    }

    #[test]
    fn a_queue_that_has_drained_gives_its_room_back_to_the_disk() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = QueueStore::open(folder.path()).unwrap();
        (0..50).for_each(|_| add(&mut store, "a", &"r".repeat(100_000)));
        add(&mut store, "a", "last");
        take(&mut store, &reader("a", &[]), 50);
        let files = std::fs::read_dir(folder.path()).unwrap();
        assert!(files.map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>() < 100 << 10);
        assert_eq!(waiting(&store, &reader("a", &[])), "last");
    }

    #[test]
    fn a_batch_is_bounded_but_never_empty() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = QueueStore::open(folder.path()).unwrap();
        ["long record", "b", "c", "d", "arrived later"]
            .iter()
            .for_each(|record| add(&mut store, "a", record));
        let ids = |after, count, bytes| -> Vec<_> {
            store.read(&reader("a", &[]), after, 4, count, bytes).unwrap().iter().map(|(id, _)| *id).collect()
        };
        assert_eq!(
            [ids(0, 9, 2), ids(1, 9, 2), ids(1, 1, 99), ids(3, 9, 99)],
            [&[1][..], &[2, 3], &[2], &[4]]
        );
    }

    #[test]
    fn input_is_kept_if_the_output_does_not_fit() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = QueueStore::open(folder.path()).unwrap();
        let reader = reader("a", &["a"]);
        add(&mut store, SHARED, "input");
        let fitted =
            store.exchange(Some((&reader, 1)), &"x".repeat(1 << 17), &[("b".into(), SHARED.into())], 1 << 16);
        assert!(!fitted.unwrap() && store.usage().lock().has_input(&reader));
        assert_eq!(waiting(&store, &reader), "input");
    }
}
