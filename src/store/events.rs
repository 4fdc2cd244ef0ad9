//! The most recent notifications, kept for replay.

use std::path::Path;

use chrono::{DateTime, Utc};
use rusqlite::{Connection, params};

use super::{Error, Format};

const FORMAT: Format = Format {
    file: "events.db",
    durable: false,
    migrations: &["
        CREATE TABLE events (number INTEGER PRIMARY KEY, micros INTEGER NOT NULL, xml TEXT NOT NULL);
        CREATE TABLE facts (created_micros INTEGER NOT NULL, aged_micros INTEGER);
        INSERT INTO facts VALUES (unixepoch() * 1000000, NULL);
    "],
};

pub(crate) struct EventLog {
    connection: Connection,
    retention: Retention,
    held: Retention,
    pub created: DateTime<Utc>,
    /// The time of the last record that made room for newer ones.
    pub aged: Option<DateTime<Utc>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Retention {
    pub records: u64,
    pub bytes: u64,
}

pub(crate) struct Record {
    /// Each is one more than the last, so a gap is a record that could not be written.
    pub number: u64,
    pub time: DateTime<Utc>,
    pub xml: String,
}

impl EventLog {
    /// Returns the log, and the number for its next record.
    pub fn open(folder: &Path, retention: Retention) -> Result<(Self, u64), Error> {
        let connection = super::open(folder, &FORMAT)?;
        let totals =
            "SELECT count(*), coalesce(sum(octet_length(xml)), 0), coalesce(max(number), 0) FROM events";
        let (records, bytes, last): (i64, i64, i64) =
            connection.query_row(totals, [], |row| row.try_into())?;
        let (created, aged): (i64, Option<i64>) =
            connection.query_row("SELECT * FROM facts", [], |row| row.try_into())?;
        let held = Retention { records: records as u64, bytes: bytes as u64 };
        Ok((
            Self { connection, retention, held, created: time(created), aged: aged.map(time) },
            last as u64 + 1,
        ))
    }

    /// Adds all the records or none.
    pub fn append<'a>(&mut self, records: impl Iterator<Item = &'a Record>) -> Result<(), Error> {
        let transaction = self.connection.transaction()?;
        let mut held = self.held;
        for record in records {
            let values = params![record.number as i64, record.time.timestamp_micros(), record.xml];
            transaction.prepare_cached("INSERT INTO events VALUES (?, ?, ?)")?.execute(values)?;
            held.records += 1;
            held.bytes += record.xml.len() as u64;
        }
        let mut aged = None;
        while held.records > 1 && (held.records > self.retention.records || held.bytes > self.retention.bytes)
        {
            let oldest = "DELETE FROM events WHERE number = (SELECT min(number) FROM events) RETURNING micros, octet_length(xml)";
            let (micros, bytes): (i64, i64) =
                transaction.prepare_cached(oldest)?.query_one([], |row| row.try_into())?;
            held.records -= 1;
            held.bytes -= bytes as u64;
            aged = Some(micros);
        }
        if aged.is_some() {
            transaction.prepare_cached("UPDATE facts SET aged_micros = ?")?.execute([aged])?;
        }
        transaction.commit()?;
        self.held = held;
        self.aged = aged.map(time).or(self.aged);
        Ok(())
    }

    /// The number of the first record that is not older than `start`.
    pub fn first_since(&self, start: DateTime<Utc>) -> Result<Option<u64>, Error> {
        let query = "SELECT min(number) FROM events WHERE micros >= ?";
        let first: Option<i64> =
            self.connection.query_row(query, [start.timestamp_micros()], |row| row.get(0))?;
        Ok(first.map(|number| number as u64))
    }

    pub fn get(&self, number: u64) -> Result<Option<Record>, Error> {
        let mut statement =
            self.connection.prepare_cached("SELECT micros, xml FROM events WHERE number = ?")?;
        let mut rows = statement.query_map([number as i64], |row| {
            Ok(Record { number, time: time(row.get(0)?), xml: row.get(1)? })
        })?;
        Ok(rows.next().transpose()?)
    }
}

fn time(micros: i64) -> DateTime<Utc> {
    DateTime::from_timestamp_micros(micros).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_records_make_room_by_count_and_by_size_across_restarts() {
        let folder = tempfile::tempdir().unwrap();
        let retention = Retention { records: 3, bytes: 10 };
        for (xml, first) in
            [("a", 1), ("b", 1), ("c", 1), ("d", 2), ("123456789", 4), ("far too long to fit", 6)]
        {
            let (mut log, number) = EventLog::open(folder.path(), retention).unwrap();
            log.append([Record { number, time: time(number as i64), xml: xml.into() }].iter()).unwrap();
            assert_eq!(log.first_since(time(0)).unwrap(), Some(first));
            assert_eq!(log.aged, (first > 1).then(|| time(first as i64 - 1)));
            assert_eq!(log.get(number).unwrap().unwrap().xml, xml);
        }
    }
}
