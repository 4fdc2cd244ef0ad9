//! The most recent notifications, kept for replay.
//!
//! Each [`Class`] has an allowance of its own, so that a flood of one cannot push out another. Records wait in memory
//! until [`EventLog::flush`], and are stored in chunks of one class.

pub(crate) mod chunk;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use rusqlite::{Connection, OptionalExtension, params};

use super::database::{remove_if_present, remove_journals, shrink};
use super::{Disk, Error, Format, Journal, LentFile};

/// A chunk's key is its class and the number of its last record. The records of a class up to `aged_number` have made
/// room for newer ones, though their chunk may still be there.
pub(super) const FORMAT: Format = Format {
    file: "events.db",
    journal: Journal::Rollback,
    migrations: &[
        "CREATE TABLE events (number INTEGER PRIMARY KEY, micros INTEGER NOT NULL, xml TEXT NOT NULL);
         CREATE TABLE facts (created_micros INTEGER NOT NULL, aged_micros INTEGER);
         INSERT INTO facts VALUES (unixepoch() * 1000000, NULL);",
        "CREATE TABLE chunks (key INTEGER PRIMARY KEY, latest_micros INTEGER NOT NULL, records BLOB NOT NULL) STRICT;
         CREATE TABLE classes (
             class INTEGER PRIMARY KEY, records INTEGER NOT NULL, bytes INTEGER NOT NULL, aged_number INTEGER NOT NULL
         ) STRICT;
         INSERT INTO classes VALUES (0, 0, 0, 0), (1, 0, 0, 0), (2, 0, 0, 0);",
    ],
};

/// How much XML makes a chunk.
const CHUNK_BYTES: usize = 128 << 10;
/// With this much in chunks that are not written, a flush is due.
const MAX_UNWRITTEN_BYTES: usize = 512 << 10;
/// The chunks that stay unpacked, for subscribers that are reading them.
const CACHED_CHUNKS: usize = 6;
/// The records of format 1 that one transaction converts.
const CONVERTED_AT_ONCE: u32 = 256;

pub(crate) struct EventLog {
    connection: Connection,
    disk: Disk,
    retention: Retention,
    /// What the file has, by class.
    held: [Held; 3],
    unwritten: Vec<Chunk>,
    /// The records that are in no chunk yet, by class.
    unpacked: [Vec<Record>; 3],
    cache: VecDeque<Arc<[Record]>>,
    pub created: DateTime<Utc>,
    /// The latest time of a record that made room for newer ones.
    pub aged: Option<DateTime<Utc>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Class {
    /// What a test has measured. These are nearly all there is.
    Result = 0,
    /// A change of the configuration.
    Change = 1,
    Other = 2,
}

#[derive(Clone, Copy)]
pub(crate) struct Retention {
    /// Of each class.
    pub records: u64,
    /// Of all together, as they are stored.
    pub bytes: u64,
    /// How long a record may wait in memory, unless it is a change.
    pub flush_time: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Record {
    /// Each is one more than the last, so a gap is a record that has aged or could not be written.
    pub number: u64,
    pub time: DateTime<Utc>,
    pub class: Class,
    pub xml: String,
}

#[derive(Clone, Copy, Default)]
struct Held {
    records: i64,
    bytes: i64,
    aged_number: i64,
}

struct Chunk {
    class: Class,
    last_number: u64,
    latest: DateTime<Utc>,
    count: usize,
    packed: Vec<u8>,
}

impl EventLog {
    /// Returns the log, and the number for its next record.
    pub fn open(folder: &Path, mut retention: Retention) -> Result<(Self, u64), Error> {
        let connection = super::open(folder, &FORMAT)?;
        let disk = Disk::of(folder);
        retention.bytes = retention.bytes.min(disk.space().total / 8);
        let (created, aged): (i64, Option<i64>) =
            connection.query_row("SELECT * FROM facts", [], |row| row.try_into())?;
        let (mut held, mut last) = ([Held::default(); 3], 0);
        for class in Class::ALL {
            let sql = "SELECT records, bytes, aged_number FROM classes WHERE class = ?";
            let (records, bytes, aged_number) =
                connection.query_row(sql, [class as u8], |row| row.try_into())?;
            held[class as usize] = Held { records, bytes, aged_number };
        }
        let mut log = Self {
            connection,
            disk,
            retention,
            held,
            unwritten: Vec::new(),
            unpacked: Default::default(),
            cache: VecDeque::new(),
            created: time(created),
            aged: aged.map(time),
        };
        log.convert_format_1()?;
        shrink(&log.connection);
        for class in Class::ALL {
            let sql = "SELECT key - ?1 FROM chunks WHERE key BETWEEN ?1 AND ?2 ORDER BY key DESC LIMIT 1";
            let found = log.connection.query_row(sql, class.keys_from(0), |row| row.get::<_, i64>(0));
            last = last.max(found.optional()?.unwrap_or(0));
        }
        Ok((log, last as u64 + 1))
    }

    /// Deletes the file in `folder`, which must not be open.
    pub fn remove(folder: &Path) -> Result<(), Error> {
        let path = folder.join(FORMAT.file);
        remove_journals(&path).and_then(|()| remove_if_present(&path))
    }

    pub fn lend(&self) -> LentFile<'_> {
        LentFile::new(&self.connection, &FORMAT)
    }

    /// Drops every record. The log then counts as made at this moment.
    pub fn erase(&mut self) -> Result<(), Error> {
        let created = time(Utc::now().timestamp_micros());
        self.write(&[], |log| {
            (log.held, log.aged) = Default::default();
            log.connection.execute("UPDATE facts SET created_micros = ?", [created.timestamp_micros()])?;
            Ok(log.connection.execute_batch("DELETE FROM chunks")?)
        })?;
        self.created = created;
        self.take_chunks();
        self.cache.clear();
        Ok(())
    }

    pub fn flush_time(&self) -> Duration {
        self.retention.flush_time
    }

    /// Takes a record, which can be read from now on. It uses no disk.
    pub fn append(&mut self, record: Record) {
        let unpacked = &mut self.unpacked[record.class as usize];
        unpacked.push(record);
        if unpacked.iter().map(|record| record.xml.len()).sum::<usize>() >= CHUNK_BYTES {
            self.unwritten.extend(Chunk::of(&std::mem::take(unpacked)));
        }
    }

    /// Whether what waits in memory must not wait any longer.
    pub fn needs_flush(&self) -> bool {
        let packed: usize = self.unwritten.iter().map(|chunk| chunk.packed.len()).sum();
        packed >= MAX_UNWRITTEN_BYTES
    }

    /// Writes all that was appended, or loses it.
    pub fn flush(&mut self) -> Result<(), Error> {
        let chunks = self.take_chunks();
        self.disk.check_room()?;
        let held = self.held.iter().map(|held| held.bytes as u64).sum();
        let limit = self.retention.bytes;
        let mut max_bytes = [limit / 2, limit / 4, limit / 4].map(|bytes| bytes as i64);
        if self.disk.check_room_to_grow(held).is_err() {
            // The largest class makes room for what is added.
            let largest = (0..3).max_by_key(|&class| self.held[class].bytes).unwrap_or(0);
            max_bytes[largest] = max_bytes[largest].min(self.held[largest].bytes);
        }
        self.write(&chunks, |log| log.age(max_bytes))
    }

    /// The number of the first record that is not older than `start`.
    pub fn first_since(&mut self, start: DateTime<Utc>) -> Result<Option<u64>, Error> {
        let mut first = None;
        for class in Class::ALL {
            let mut from = self.aged_numbers()[class as usize] + 1;
            while let Some(records) = self.records_from(class, from, start)? {
                if let Some(found) = records.iter().find(|it| it.number >= from && it.time >= start) {
                    first = first.into_iter().chain([found.number]).min();
                    break;
                }
                from = records.last().map_or(from, |last| last.number).max(from) + 1;
            }
        }
        Ok(first)
    }

    /// The first record that is kept and has this number or a higher one.
    pub fn next_from(&mut self, number: u64) -> Result<Option<Record>, Error> {
        let mut next = None::<(Arc<[Record]>, usize)>;
        for class in Class::ALL {
            let from = number.max(self.aged_numbers()[class as usize] + 1);
            let Some(records) = self.records_from(class, from, DateTime::<Utc>::MIN_UTC)? else { continue };
            let index = records.partition_point(|record| record.number < from);
            let Some(found) = records.get(index).map(|record| record.number) else { continue };
            if next.as_ref().is_none_or(|(best, at)| found < best[*at].number) {
                next = Some((records, index));
            }
            if found == number {
                break;
            }
        }
        Ok(next.map(|(records, index)| records[index].clone()))
    }

    /// For each class, the number of the last record that made room for newer ones.
    pub fn aged_numbers(&self) -> [u64; 3] {
        self.held.map(|held| held.aged_number as u64)
    }

    /// The first chunk of `class` that reaches both `number` and `time`.
    fn records_from(
        &mut self,
        class: Class,
        number: u64,
        time: DateTime<Utc>,
    ) -> Result<Option<Arc<[Record]>>, Error> {
        let sql = "SELECT key - ?4 FROM chunks WHERE key BETWEEN ?1 AND ?2 AND latest_micros >= ?3 LIMIT 1";
        let [least, most] = class.keys_from(number);
        let values = [least, most, time.timestamp_micros(), class.key(0)];
        let stored = self.connection.prepare_cached(sql)?.query_row(values, |row| row.get::<_, i64>(0));
        let reaches =
            |chunk: &&Chunk| chunk.class == class && chunk.last_number >= number && chunk.latest >= time;
        let unwritten = self.unwritten.iter().find(reaches);
        let stored = stored.optional()?.map(|last| last as u64);
        let Some(last) = stored.or(unwritten.map(|chunk| chunk.last_number)) else {
            let unpacked = &self.unpacked[class as usize];
            let first = unpacked.iter().find(|record| record.number >= number && record.time >= time);
            return Ok(first.map(|record| [record.clone()].into()));
        };
        let is_wanted = |records: &Arc<[Record]>| records.last().is_some_and(|record| record.number == last);
        let cached = self.cache.iter().position(is_wanted).and_then(|index| self.cache.remove(index));
        let records = match (cached, unwritten) {
            (Some(records), _) => records,
            (None, Some(chunk)) if stored.is_none() => unpack(&chunk.packed, class)?.into(),
            _ => {
                let mut query = self.connection.prepare_cached("SELECT records FROM chunks WHERE key = ?")?;
                unpack(&query.query_one([class.key(last)], |row| row.get::<_, Vec<u8>>(0))?, class)?.into()
            }
        };
        self.cache.push_front(records.clone());
        self.cache.truncate(CACHED_CHUNKS);
        Ok(Some(records))
    }

    fn take_chunks(&mut self) -> Vec<Chunk> {
        let mut chunks = std::mem::take(&mut self.unwritten);
        chunks.extend(std::mem::take(&mut self.unpacked).iter().filter_map(|records| Chunk::of(records)));
        chunks
    }

    /// Adds the chunks and does the `rest`, in one transaction.
    fn write(
        &mut self,
        chunks: &[Chunk],
        rest: impl FnOnce(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let before = (self.held, self.aged);
        let write = || {
            self.connection.execute_batch("BEGIN")?;
            for Chunk { class, last_number, latest, count, packed } in chunks {
                let values = params![class.key(*last_number), latest.timestamp_micros(), packed];
                self.connection.prepare_cached("INSERT INTO chunks VALUES (?, ?, ?)")?.execute(values)?;
                self.held[*class as usize].records += *count as i64;
                self.held[*class as usize].bytes += packed.len() as i64;
            }
            rest(self)?;
            for (class, Held { records, bytes, aged_number }) in (0..).zip(self.held) {
                let sql = "UPDATE classes SET records = ?, bytes = ?, aged_number = ? WHERE class = ?";
                self.connection.prepare_cached(sql)?.execute([records, bytes, aged_number, class])?;
            }
            let aged = self.aged.map(|time| time.timestamp_micros());
            self.connection.prepare_cached("UPDATE facts SET aged_micros = ?")?.execute([aged])?;
            Ok(self.connection.execute_batch("COMMIT")?)
        };
        write().inspect_err(|_| {
            let _ = self.connection.execute_batch("ROLLBACK");
            (self.held, self.aged) = before;
        })
    }

    /// Drops the oldest records of each class that is over its allowance. Its latest chunk is never too large.
    fn age(&mut self, max_bytes: [i64; 3]) -> Result<(), Error> {
        for (class, max_bytes) in Class::ALL.into_iter().zip(max_bytes) {
            let held = &mut self.held[class as usize];
            while held.records > self.retention.records as i64 || held.bytes > max_bytes {
                let sql = "SELECT key, records FROM chunks WHERE key BETWEEN ? AND ? LIMIT 1";
                let (key, packed): (i64, Vec<u8>) = self
                    .connection
                    .prepare_cached(sql)?
                    .query_one(class.keys_from(0), |row| row.try_into())?;
                let mut records = unpack(&packed, class)?;
                records.retain(|record| record.number as i64 > held.aged_number);
                let surplus = (held.records - self.retention.records as i64).max(0) as usize;
                let is_too_large = held.bytes > max_bytes && held.bytes > packed.len() as i64;
                let count = if is_too_large { records.len() } else { surplus.min(records.len()) };
                if let Some(last) = records[..count].last() {
                    held.records -= count as i64;
                    held.aged_number = last.number as i64;
                    self.aged = self.aged.max(Some(last.time));
                }
                if count < records.len() {
                    break;
                }
                self.connection.prepare_cached("DELETE FROM chunks WHERE key = ?")?.execute([key])?;
                held.bytes -= packed.len() as i64;
            }
        }
        Ok(())
    }

    /// Moves the records a few at a time, so that it needs no room and a kill loses none.
    fn convert_format_1(&mut self) -> Result<(), Error> {
        while self.connection.table_exists(None, "events")? {
            let sql = "SELECT number, micros, xml FROM events ORDER BY number LIMIT ?";
            let rows: Vec<(i64, i64, String)> = (self.connection.prepare(sql)?)
                .query_map([CONVERTED_AT_ONCE], |row| row.try_into())?
                .collect::<Result<_, _>>()?;
            let deletion = match rows.last() {
                Some((last, ..)) => format!("DELETE FROM events WHERE number <= {last}"),
                None => "DROP TABLE events".to_owned(),
            };
            for (number, micros, xml) in rows {
                let class = Class::of_format_1(&xml);
                self.append(Record { number: number as u64, time: time(micros), class, xml });
            }
            let chunks = self.take_chunks();
            self.write(&chunks, |log| Ok(log.connection.execute_batch(&deletion)?))?;
        }
        Ok(())
    }
}

impl Class {
    const ALL: [Self; 3] = [Self::Result, Self::Change, Self::Other];
    const NUMBER_BITS: u32 = 56;

    fn of_format_1(xml: &str) -> Self {
        match xml.split([' ', '>']).next().and_then(|tag| tag.strip_prefix('<')).unwrap_or_default() {
            "netconf-config-change" | "netconf-confirmed-commit" => Self::Change,
            "stamp-result" | "twamp-result" | "marking-block" | "marking-result" | "action-result" => {
                Self::Result
            }
            _ => Self::Other,
        }
    }

    fn key(self, number: u64) -> i64 {
        (self as i64) << Self::NUMBER_BITS | number as i64
    }

    /// The least and the greatest key of the chunks that reach `number`.
    fn keys_from(self, number: u64) -> [i64; 2] {
        [self.key(number), self.key((1 << Self::NUMBER_BITS) - 1)]
    }
}

impl Chunk {
    fn of(records: &[Record]) -> Option<Self> {
        let (last, latest) = (records.last()?, records.iter().map(|record| record.time).max()?);
        let packed = chunk::pack(records);
        Some(Self { class: last.class, last_number: last.number, latest, count: records.len(), packed })
    }
}

fn unpack(packed: &[u8], class: Class) -> Result<Vec<Record>, Error> {
    chunk::unpack(packed, class).ok_or(Error::Unreadable("notification"))
}

fn time(micros: i64) -> DateTime<Utc> {
    DateTime::from_timestamp_micros(micros).unwrap_or_default()
}
