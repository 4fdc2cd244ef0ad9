//! Moves what format 1 stored into the tables of format 2.
//!
//! Each transaction deletes the rows that it has moved. So a kill loses none and doubles none, the next start goes on
//! from there, and the file does not grow. Records and findings stay the JSON that they were.

use super::{History, NewInterval};
use crate::store::Error;
use crate::time::Span;

/// The rows that one transaction moves.
const MOVED_AT_ONCE: u32 = 128;

/// What format 2 keeps beside the record of an interval.
#[derive(Default)]
pub(crate) struct OldInterval {
    pub aggregate: Vec<u8>,
    pub spans: Vec<Span>,
}

impl History {
    pub(super) fn convert_format_1(
        &mut self,
        convert: impl Fn(&str, &str, Option<Span>) -> OldInterval,
    ) -> Result<(), Error> {
        // A series keeps all that it has until its test says how many to keep.
        let heads = "INSERT INTO series (name, last_number, findings, keep)
                     SELECT name, last_interval, CAST(findings AS BLOB), 4294967295 FROM series_1;
                     INSERT OR IGNORE INTO series (name, last_number, keep)
                     SELECT series, max(number), 4294967295 FROM intervals_1 GROUP BY series;
                     DROP TABLE series_1";
        if self.connection.table_exists(None, "series_1")? {
            self.write(|history| Ok(history.connection.execute_batch(heads)?))?;
        }
        while self.connection.table_exists(None, "intervals_1")? {
            self.write(|history| history.move_oldest(&convert))?;
        }
        Ok(())
    }

    fn move_oldest(
        &mut self,
        convert: impl Fn(&str, &str, Option<Span>) -> OldInterval,
    ) -> Result<(), Error> {
        let sql = "SELECT rowid, series, number, record FROM intervals_1 ORDER BY rowid LIMIT ?";
        let rows: Vec<(i64, String, u32, String)> = self.rows(sql, [MOVED_AT_ONCE], |row| row.try_into())?;
        let Some(&(last, ..)) = rows.last() else { return self.run("DROP TABLE intervals_1", []) };
        self.run("DELETE FROM intervals_1 WHERE rowid <= ?", [last])?;
        for (_, name, number, record) in rows {
            let mut series = self.series(&name)?.ok_or(Error::Unreadable("series"))?;
            let OldInterval { aggregate, spans } = convert(&name, &record, series.last_span);
            self.add_to(&mut series, &[NewInterval { number, aggregate, record: record.into() }], &spans)?;
        }
        Ok(())
    }
}
