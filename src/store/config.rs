//! The configuration, one row for each piece that an edit can change alone.
//!
//! While a commit awaits confirmation, `undo` holds each row of running as it was before. Opening the
//! file puts those back, which is how a restart undoes the commit (RFC 6241, Section 8.4.1).

use std::path::Path;

use rusqlite::{Connection, params};

use super::commits::{self, Commits, Limits, Note, Replaced};
use super::reserve::Reserve;
use super::{Disk, Error, Format, Journal, LentFile};

pub(super) const FORMAT: Format = Format {
    file: "config.db",
    journal: Journal::WriteAhead,
    migrations: &["
        CREATE TABLE running (path TEXT PRIMARY KEY, parent TEXT NOT NULL, rank INTEGER NOT NULL, xml TEXT NOT NULL);
        CREATE TABLE startup (path TEXT PRIMARY KEY, parent TEXT NOT NULL, rank INTEGER NOT NULL, xml TEXT NOT NULL);
        CREATE TABLE undo (path TEXT PRIMARY KEY, parent TEXT, rank INTEGER, xml TEXT);
        CREATE TABLE facts (has_startup INTEGER NOT NULL, is_new INTEGER NOT NULL);
        INSERT INTO facts VALUES (0, 1);
    ", commits::MIGRATION],
};

const UNDO: &str = "
    DELETE FROM running WHERE path IN (SELECT path FROM undo);
    INSERT INTO running SELECT * FROM undo WHERE xml IS NOT NULL;
    DELETE FROM undo;";
const CONFIRM: &str = "DELETE FROM undo WHERE true";
const START_UP: &str = "
    DELETE FROM running WHERE path NOT IN (SELECT path FROM startup);
    REPLACE INTO running SELECT * FROM startup EXCEPT SELECT * FROM running";

// The rows of running that each change is about to replace, for `Replaced::add_all`.
const REPLACED_BY_UNDO: &str = "
    SELECT path, coalesce(now.parent, undo.parent), coalesce(now.rank, 0), coalesce(now.xml, undo.xml), now.xml NOTNULL
    FROM undo LEFT JOIN running AS now USING (path) WHERE now.xml IS NOT undo.xml OR now.rank IS NOT undo.rank";
const REPLACED_BY_START_UP: &str = "
    SELECT *, 1 FROM (SELECT * FROM running EXCEPT SELECT * FROM startup)
    UNION ALL SELECT *, 0 FROM startup WHERE path NOT IN (SELECT path FROM running)";
const REPLACED_BY_ROW: &str = "
    SELECT ?1, ?2, coalesce(rank, 0), coalesce(xml, ?3), xml NOTNULL
    FROM (SELECT 1) LEFT JOIN running ON path = ?1 WHERE coalesce(xml, ?3) NOTNULL";

pub(crate) struct ConfigStore {
    connection: Connection,
    reserve: Reserve,
    /// What could not be written, and must be before anything else is.
    owed: Option<Outcome>,
    is_new: bool,
    commits: Commits,
    /// Those of `commits` are lower while the disk is full.
    history: Limits,
}

/// What becomes of the provisional writes.
pub(crate) enum Outcome {
    /// They are final. If that cannot be written, the next write does it, and a restart before that undoes them.
    Confirmed,
    /// They are undone by a commit with this note. Even if that cannot be written, no later write or restart sees them.
    Undone(Note),
    /// Likewise, but they were only prepared, and the history has nothing of them.
    Aborted,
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
    /// To running, until [`ConfigStore::conclude`] or a restart.
    Provisional,
    /// Likewise, but it joins the history only once it is confirmed.
    Prepared,
    Startup,
}

impl ConfigStore {
    /// With `has_startup`, running begins as a copy of startup; the first time, startup as one of running.
    pub fn open(folder: &Path, has_startup: bool, mut history: Limits) -> Result<Self, Error> {
        history.bytes = history.bytes.min(Disk::of(folder).space().total / 32);
        let mut reserve = Reserve::new(folder);
        let mut limits = history;
        let (connection, is_new, commits) = loop {
            match Self::connect(folder, has_startup, limits) {
                Err(error) if error.is_disk_full() && reserve.release() => spare(&reserve, &mut limits),
                outcome => break outcome?,
            }
        };
        reserve.renew();
        Ok(Self { connection, reserve, owed: None, is_new, commits, history })
    }

    /// Also says whether the store is new.
    fn connect(
        folder: &Path,
        has_startup: bool,
        history: Limits,
    ) -> Result<(Connection, bool, Commits), Error> {
        let mut connection = super::open(folder, &FORMAT)?;
        let transaction = connection.transaction()?;
        let had_history =
            transaction.query_row("SELECT EXISTS (SELECT * FROM commits)", [], |row| row.get(0))?;
        let mut commits = Commits::read(&transaction, history)?;
        let query = "SELECT has_startup, is_new, EXISTS (SELECT * FROM undo) FROM facts";
        let (had_startup, is_new, unconfirmed) = transaction.query_row(query, [], |row| row.try_into())?;
        if unconfirmed {
            tracing::warn!("undoing a commit that was not confirmed before the agent stopped");
            let note = Note::of_agent("Undoes what was not confirmed before the agent stopped");
            commits = change_running(&transaction, &commits, &note, REPLACED_BY_UNDO, UNDO)?;
        }
        match (had_startup, has_startup) {
            (false, false) => {}
            (true, false) => transaction.execute_batch("UPDATE facts SET has_startup = 0")?,
            (false, true) => transaction.execute_batch(
                "DELETE FROM startup; INSERT INTO startup SELECT * FROM running; UPDATE facts SET has_startup = 1",
            )?,
            (true, true) => {
                let note = Note::of_agent("Starts from the startup datastore");
                commits = change_running(&transaction, &commits, &note, REPLACED_BY_START_UP, START_UP)?;
            }
        }
        transaction.commit()?;
        if had_history
            && !commits.is_on()
            && let Err(cause) = connection.execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
        {
            tracing::warn!("the commit history is deleted, but the file may still hold its secrets: {cause}");
        }
        Ok((connection, is_new, commits))
    }

    pub fn commits(&self) -> &Commits {
        &self.commits
    }

    /// The rows that each commit after `id` replaced, the oldest commit first.
    pub fn replaced_after(&self, id: u32) -> Result<Vec<Replaced>, Error> {
        Replaced::after(&self.connection, id)
    }

    /// Writes an outcome that could not be written before. Until then the history lags behind.
    pub fn settle(&mut self) -> Result<(), Error> {
        let write = match self.owed {
            None => return Ok(()),
            Some(Outcome::Confirmed) => Write::Final,
            Some(_) => Write::Provisional,
        };
        self.write(write, std::iter::empty(), None)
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

    /// Writes all the rows or none, and returns once they are on the disk. With a note, that is a commit in the history.
    pub fn write(
        &mut self,
        write: Write,
        rows: impl Iterator<Item = Row> + Clone,
        note: Option<&Note>,
    ) -> Result<(), Error> {
        self.reserve.renew();
        if self.reserve.is_whole() {
            self.commits.limits = self.history;
        }
        let outcome = match self.write_once(write, rows.clone(), note) {
            Err(error) if error.is_disk_full() => self.write_on_full_disk(write, rows, note),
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
        note: Option<&Note>,
    ) -> Result<(), Error> {
        let (held, limits) = (self.reserve.held(), self.commits.limits);
        loop {
            spare(&self.reserve, &mut self.commits.limits);
            let _ = self.connection.execute_batch("PRAGMA wal_checkpoint(RESTART)");
            match self.write_once(write, rows.clone(), note) {
                Err(error) if error.is_disk_full() && self.reserve.release() => {}
                Err(error) => {
                    // An edit that is too large must leave the reserve to those that are not.
                    let _ = self.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
                    self.reserve.grow_to(held);
                    self.commits.limits = limits;
                    return Err(error);
                }
                Ok(()) => return Ok(()),
            }
        }
    }

    fn write_once(
        &mut self,
        write: Write,
        rows: impl Iterator<Item = Row>,
        note: Option<&Note>,
    ) -> Result<(), Error> {
        let transaction = self.connection.transaction()?;
        let mut commits = match &self.owed {
            None => self.commits.clone(),
            Some(outcome) => outcome.write(&transaction, &self.commits)?,
        };
        let is_provisional = matches!(write, Write::Provisional | Write::Prepared);
        let stays_new = self.is_new && is_provisional && !matches!(self.owed, Some(Outcome::Confirmed));
        if self.is_new && !stays_new {
            transaction.execute_batch("UPDATE facts SET is_new = 0")?;
        }
        if write == Write::Final {
            transaction.prepare_cached(CONFIRM)?.execute([])?;
        }
        let note = note.filter(|_| commits.is_on());
        let mut replaced = Replaced::default();
        {
            let mut find_replaced = transaction.prepare_cached(REPLACED_BY_ROW)?;
            let table = write.table().name();
            let mut put = transaction.prepare_cached(&format!(
                "INSERT INTO {table} VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET rank = ?3, xml = ?4"
            ))?;
            let mut delete = transaction.prepare_cached(&format!("DELETE FROM {table} WHERE path = ?"))?;
            let mut remember = transaction.prepare_cached(
                "INSERT OR IGNORE INTO undo SELECT ?1, parent, rank, xml FROM (SELECT 1) LEFT JOIN running ON path = ?1",
            )?;
            for Row { path, parent, rank, xml } in rows {
                if is_provisional {
                    remember.execute([&path])?;
                }
                if note.is_some() {
                    replaced.add_all(find_replaced.query(params![path, parent, xml])?)?;
                }
                match xml {
                    Some(xml) => put.execute(params![path, parent, rank as i64, xml])?,
                    None => delete.execute([path])?,
                };
            }
        }
        match note {
            Some(note) if write == Write::Prepared => commits.prepare(&transaction, note, replaced)?,
            Some(note) => commits = commits.add(&transaction, note, replaced)?,
            None => {}
        }
        transaction.commit()?;
        self.commits = commits;
        self.owed = None;
        self.is_new = stays_new;
        Ok(())
    }

    pub fn lend(&self) -> LentFile<'_> {
        LentFile::new(&self.connection, &FORMAT)
    }

    /// Deletes what no datastore shows: these rows, the commit history, and a startup datastore that is turned off.
    pub fn erase_unused(&mut self, rows: &[(Table, String)]) -> Result<(), Error> {
        let transaction = self.connection.transaction()?;
        for (table, path) in rows {
            transaction.execute(&format!("DELETE FROM {} WHERE path = ?", table.name()), [path])?;
        }
        transaction.execute_batch("DELETE FROM startup WHERE NOT (SELECT has_startup FROM facts)")?;
        let commits = self.commits.remove_after(&transaction, 0)?;
        transaction.commit()?;
        self.commits = commits;
        Ok(())
    }

    /// Decides on the provisional writes.
    pub fn conclude(&mut self, outcome: Outcome) -> Result<(), Error> {
        self.owed = Some(outcome);
        self.settle()
    }
}

impl Outcome {
    fn write(&self, transaction: &Connection, commits: &Commits) -> Result<Commits, Error> {
        match self {
            Self::Confirmed => {
                transaction.execute_batch(CONFIRM)?;
                Commits::read(transaction, commits.limits)
            }
            Self::Undone(note) => change_running(transaction, commits, note, REPLACED_BY_UNDO, UNDO),
            Self::Aborted => {
                transaction.execute_batch(UNDO)?;
                commits.remove_after(transaction, commits.latest_id())
            }
        }
    }
}

/// On a full disk the history gives up its differences before it has taken the room that commits need.
fn spare(reserve: &Reserve, history: &mut Limits) {
    if reserve.is_half_spent() {
        history.bytes = 0;
    }
}

/// Runs the SQL of a `change` as a commit, whose rows the query `replaced` gives.
fn change_running(
    transaction: &Connection,
    commits: &Commits,
    note: &Note,
    replaced: &str,
    change: &str,
) -> Result<Commits, Error> {
    let mut rows = Replaced::default();
    rows.add_all(transaction.prepare(replaced)?.query([])?)?;
    transaction.execute_batch(change)?;
    commits.add(transaction, note, rows)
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
        store.write(write, rows.iter().map(row), Some(&Note::default())).unwrap();
    }

    fn running(store: &ConfigStore) -> String {
        let mut all = String::new();
        store.read(Table::Running, |row| all.extend([row.path, row.xml.unwrap()])).unwrap();
        all
    }

    #[test]
    fn a_restart_undoes_provisional_writes_and_keeps_confirmed_ones() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = ConfigStore::open(folder.path(), false, Limits::default()).unwrap();
        write(&mut store, Write::Provisional, &[("a", Some("1")), ("b", Some("1"))]);
        write(&mut store, Write::Final, &[]);
        write(&mut store, Write::Provisional, &[("a", Some("2")), ("b", None), ("c", Some("2"))]);
        write(&mut store, Write::Provisional, &[("a", Some("3"))]);
        assert_eq!(running(&store), "a3c2");
        drop(store);
        assert_eq!(running(&ConfigStore::open(folder.path(), false, Limits::default()).unwrap()), "a1b1");
    }

    #[test]
    fn a_confirmation_that_could_not_be_written_survives_the_next_rollback() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = ConfigStore::open(folder.path(), false, Limits::default()).unwrap();
        write(&mut store, Write::Provisional, &[("a", Some("1"))]);
        store.connection.pragma_update(None, "query_only", true).unwrap();
        assert!(store.conclude(Outcome::Confirmed).is_err());
        store.connection.pragma_update(None, "query_only", false).unwrap();
        write(&mut store, Write::Provisional, &[("a", Some("2"))]);
        store.conclude(Outcome::Undone(Note::default())).unwrap();
        assert_eq!(running(&store), "a1");
    }

    #[test]
    fn an_aborted_write_costs_the_history_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = ConfigStore::open(folder.path(), false, Limits { commits: 1, bytes: 99 }).unwrap();
        let ids = |store: &ConfigStore| (store.commits.earliest_id(), store.commits.latest_id());
        write(&mut store, Write::Final, &[("a", Some("1"))]);
        write(&mut store, Write::Prepared, &[("b", Some(&"2".repeat(99)))]);
        store.conclude(Outcome::Aborted).unwrap();
        assert_eq!((ids(&store), store.replaced_after(0).unwrap().len()), ((0, 1), 1));
        write(&mut store, Write::Prepared, &[("a", Some("3"))]);
        store.conclude(Outcome::Confirmed).unwrap();
        assert_eq!((ids(&store), running(&store)), ((1, 2), "a3".into()));
    }

    #[test]
    fn turning_startup_on_keeps_what_was_running() {
        let folder = tempfile::tempdir().unwrap();
        write(
            &mut ConfigStore::open(folder.path(), false, Limits::default()).unwrap(),
            Write::Final,
            &[("a", Some("1"))],
        );
        let mut store = ConfigStore::open(folder.path(), true, Limits::default()).unwrap();
        write(&mut store, Write::Final, &[("a", Some("2")), ("b", Some("2"))]);
        write(&mut store, Write::Startup, &[("c", Some("3"))]);
        drop(store);
        assert_eq!(running(&ConfigStore::open(folder.path(), true, Limits::default()).unwrap()), "a1c3");
    }
}
