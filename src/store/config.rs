//! The configuration, one row for each piece that an edit can change alone.
//!
//! While a commit awaits confirmation, `undo` holds each row of running as it was before. Opening the
//! file puts those back, which is how a restart undoes the commit (RFC 6241, Section 8.4.1).

use std::path::Path;

use rusqlite::{Connection, params};

use super::reserve::Reserve;
use super::{Error, Format, Journal};

const FORMAT: Format = Format {
    file: "config.db",
    journal: Journal::WriteAhead,
    migrations: &["
        CREATE TABLE running (path TEXT PRIMARY KEY, parent TEXT NOT NULL, rank INTEGER NOT NULL, xml TEXT NOT NULL);
        CREATE TABLE startup (path TEXT PRIMARY KEY, parent TEXT NOT NULL, rank INTEGER NOT NULL, xml TEXT NOT NULL);
        CREATE TABLE undo (path TEXT PRIMARY KEY, parent TEXT, rank INTEGER, xml TEXT);
        CREATE TABLE facts (has_startup INTEGER NOT NULL, is_new INTEGER NOT NULL);
        INSERT INTO facts VALUES (0, 1);
    "],
};

const UNDO: &str = "
    DELETE FROM running WHERE path IN (SELECT path FROM undo);
    INSERT INTO running SELECT * FROM undo WHERE xml IS NOT NULL;
    DELETE FROM undo;";
const CONFIRM: &str = "DELETE FROM undo WHERE true";

pub(crate) struct ConfigStore {
    connection: Connection,
    reserve: Reserve,
    /// The SQL of a rollback or a confirmation that could not be written, and must be before anything else is.
    owed: Option<&'static str>,
    is_new: bool,
}

#[derive(Clone)]
pub(crate) struct Row {
    pub path: String,
    pub parent: String,
    /// Orders the entries of a list.
    pub rank: u64,
    /// `None` deletes the row.
    pub xml: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Table {
    Running,
    Startup,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Write {
    /// To running, making final whatever was provisional.
    Final,
    /// To running, until [`ConfigStore::roll_back`] or a restart.
    Provisional,
    Startup,
}

impl ConfigStore {
    /// With `has_startup`, running begins as a copy of startup; the first time, startup as one of running.
    pub fn open(folder: &Path, has_startup: bool) -> Result<Self, Error> {
        let mut reserve = Reserve::new(folder);
        let (connection, is_new) = loop {
            match Self::connect(folder, has_startup) {
                Err(error) if error.is_disk_full() && reserve.release() => {}
                outcome => break outcome?,
            }
        };
        reserve.renew();
        Ok(Self { connection, reserve, owed: None, is_new })
    }

    /// Also says whether the store is new.
    fn connect(folder: &Path, has_startup: bool) -> Result<(Connection, bool), Error> {
        let mut connection = super::open(folder, &FORMAT)?;
        let transaction = connection.transaction()?;
        let query = "SELECT has_startup, is_new, EXISTS (SELECT * FROM undo) FROM facts";
        let (had_startup, is_new, unconfirmed) = transaction.query_row(query, [], |row| row.try_into())?;
        if unconfirmed {
            tracing::warn!("undoing a commit that was not confirmed before the agent stopped");
            transaction.execute_batch(UNDO)?;
        }
        transaction.execute_batch(match (had_startup, has_startup) {
            (false, false) => "",
            (true, false) => "UPDATE facts SET has_startup = 0",
            (false, true) => "DELETE FROM startup; INSERT INTO startup SELECT * FROM running; UPDATE facts SET has_startup = 1",
            (true, true) => {
                "DELETE FROM running WHERE path NOT IN (SELECT path FROM startup);
                 REPLACE INTO running SELECT * FROM startup EXCEPT SELECT * FROM running"
            }
        })?;
        transaction.commit()?;
        Ok((connection, is_new))
    }

    /// Whether nothing has ever been written, as opposed to all having been deleted.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Gives the rows of a table, each container before its content and the entries of a list in order.
    pub fn read(&self, table: Table, mut visit: impl FnMut(Row)) -> Result<(), Error> {
        let query = format!("SELECT path, parent, rank, xml FROM {} ORDER BY rank, path", table.name());
        let mut statement = self.connection.prepare(&query)?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            visit(Row {
                path: row.get(0)?,
                parent: row.get(1)?,
                rank: row.get::<_, i64>(2)? as u64,
                xml: row.get(3)?,
            });
        }
        Ok(())
    }

    /// Writes all the rows or none, and returns once they are on the disk.
    pub fn write(&mut self, write: Write, rows: impl Iterator<Item = Row> + Clone) -> Result<(), Error> {
        let outcome = match self.write_once(write, rows.clone()) {
            Err(error) if error.is_disk_full() => self.write_on_full_disk(write, rows),
            outcome => outcome,
        };
        self.reserve.renew();
        outcome
    }

    /// Each attempt begins with an empty log, whose space it has again, and takes more of the reserve.
    fn write_on_full_disk(
        &mut self,
        write: Write,
        rows: impl Iterator<Item = Row> + Clone,
    ) -> Result<(), Error> {
        let held = self.reserve.held();
        loop {
            let _ = self.connection.execute_batch("PRAGMA wal_checkpoint(RESTART)");
            match self.write_once(write, rows.clone()) {
                Err(error) if error.is_disk_full() && self.reserve.release() => {}
                Err(error) => {
                    // An edit that is too large must leave the reserve to those that are not.
                    let _ = self.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
                    self.reserve.grow_to(held);
                    return Err(error);
                }
                Ok(()) => return Ok(()),
            }
        }
    }

    fn write_once(&mut self, write: Write, rows: impl Iterator<Item = Row>) -> Result<(), Error> {
        let transaction = self.connection.transaction()?;
        if let Some(owed) = self.owed {
            transaction.execute_batch(owed)?;
        }
        let stays_new = self.is_new && write == Write::Provisional && self.owed != Some(CONFIRM);
        if self.is_new && !stays_new {
            transaction.execute_batch("UPDATE facts SET is_new = 0")?;
        }
        if write == Write::Final {
            transaction.prepare_cached(CONFIRM)?.execute([])?;
        }
        {
            let table = write.table().name();
            let mut put = transaction.prepare_cached(&format!(
                "INSERT INTO {table} VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET rank = ?3, xml = ?4"
            ))?;
            let mut delete = transaction.prepare_cached(&format!("DELETE FROM {table} WHERE path = ?"))?;
            let mut remember = transaction.prepare_cached(
                "INSERT OR IGNORE INTO undo SELECT ?1, parent, rank, xml FROM (SELECT 1) LEFT JOIN running ON path = ?1",
            )?;
            for Row { path, parent, rank, xml } in rows {
                if write == Write::Provisional {
                    remember.execute([&path])?;
                }
                match xml {
                    Some(xml) => put.execute(params![path, parent, rank as i64, xml])?,
                    None => delete.execute([path])?,
                };
            }
        }
        transaction.commit()?;
        self.owed = None;
        self.is_new = stays_new;
        Ok(())
    }

    /// Undoes the provisional writes. Even if this fails, no later write or restart will see them.
    pub fn roll_back(&mut self) -> Result<(), Error> {
        self.owed = Some(UNDO);
        self.write(Write::Provisional, std::iter::empty())
    }

    /// Makes the provisional writes final. If this fails, the next write does so, and a restart before that undoes them.
    pub fn confirm(&mut self) -> Result<(), Error> {
        self.owed = Some(CONFIRM);
        self.write(Write::Final, std::iter::empty())
    }
}

impl Table {
    fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Startup => "startup",
        }
    }
}

impl Write {
    pub fn table(self) -> Table {
        if self == Self::Startup { Table::Startup } else { Table::Running }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(store: &mut ConfigStore, write: Write, rows: &[(&str, Option<&str>)]) {
        let row = |&(path, xml): &(&str, Option<&str>)| Row {
            path: path.into(),
            parent: "/".into(),
            rank: 0,
            xml: xml.map(Into::into),
        };
        store.write(write, rows.iter().map(row)).unwrap();
    }

    fn running(store: &ConfigStore) -> String {
        let mut all = String::new();
        store.read(Table::Running, |row| all.extend([row.path, row.xml.unwrap()])).unwrap();
        all
    }

    #[test]
    fn a_restart_undoes_provisional_writes_and_keeps_confirmed_ones() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = ConfigStore::open(folder.path(), false).unwrap();
        write(&mut store, Write::Provisional, &[("a", Some("1")), ("b", Some("1"))]);
        write(&mut store, Write::Final, &[]);
        write(&mut store, Write::Provisional, &[("a", Some("2")), ("b", None), ("c", Some("2"))]);
        write(&mut store, Write::Provisional, &[("a", Some("3"))]);
        assert_eq!(running(&store), "a3c2");
        drop(store);
        assert_eq!(running(&ConfigStore::open(folder.path(), false).unwrap()), "a1b1");
    }

    #[test]
    fn a_confirmation_that_could_not_be_written_survives_the_next_rollback() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = ConfigStore::open(folder.path(), false).unwrap();
        write(&mut store, Write::Provisional, &[("a", Some("1"))]);
        store.connection.pragma_update(None, "query_only", true).unwrap();
        assert!(store.confirm().is_err());
        store.connection.pragma_update(None, "query_only", false).unwrap();
        write(&mut store, Write::Provisional, &[("a", Some("2"))]);
        store.roll_back().unwrap();
        assert_eq!(running(&store), "a1");
    }

    #[test]
    fn turning_startup_on_keeps_what_was_running() {
        let folder = tempfile::tempdir().unwrap();
        write(&mut ConfigStore::open(folder.path(), false).unwrap(), Write::Final, &[("a", Some("1"))]);
        let mut store = ConfigStore::open(folder.path(), true).unwrap();
        write(&mut store, Write::Final, &[("a", Some("2")), ("b", Some("2"))]);
        write(&mut store, Write::Startup, &[("c", Some("3"))]);
        drop(store);
        assert_eq!(running(&ConfigStore::open(folder.path(), true).unwrap()), "a1c3");
    }
}
