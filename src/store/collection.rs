//! The results that `ippmd collect` has accepted, each of them once.

use std::io;
use std::path::Path;

use rusqlite::{Connection, params};

use super::{Error, Format, Journal};

const FORMAT: Format = Format { file: "collected.db", migrations: MIGRATIONS, journal: Journal::WriteAhead };

/// Ids rise and are never used twice, so that an export can go on where the last one ended.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE results (
        id INTEGER PRIMARY KEY AUTOINCREMENT, digest BLOB NOT NULL UNIQUE, result TEXT NOT NULL
    ) STRICT;
"];

pub(crate) struct Collection(Connection);

impl Collection {
    pub fn open(folder: &Path) -> Result<Self, Error> {
        super::open(folder, &FORMAT).map(Self)
    }

    /// Opens one that exists, also while a collector is adding to it. All reads see it as of the first.
    pub fn snapshot(folder: &Path) -> Result<Self, Error> {
        let path = folder.join(FORMAT.file);
        if !path.exists() {
            return Err(Error::Io { path, cause: io::Error::other("there is no such file") });
        }
        let collection = Self::open(folder)?;
        collection.0.execute_batch("BEGIN")?;
        Ok(collection)
    }

    /// Adds the results whose digests are new, all or none, and returns their number.
    pub fn add(&mut self, results: impl Iterator<Item = ([u8; 32], String)>) -> Result<usize, Error> {
        let transaction = self.0.transaction()?;
        let mut added = 0;
        for (digest, result) in results {
            // Not ON CONFLICT, which would use up an id.
            let sql = "INSERT INTO results (digest, result)
                       SELECT ?1, ?2 WHERE NOT EXISTS (SELECT 1 FROM results WHERE digest = ?1)";
            added += transaction.prepare_cached(sql)?.execute(params![digest, result])?;
        }
        transaction.commit()?;
        Ok(added)
    }

    /// Visits the results with an id above `after`, oldest first.
    pub fn each<E: From<Error>>(
        &self,
        after: i64,
        mut visit: impl FnMut(i64, &str) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut query =
            self.0.prepare("SELECT id, result FROM results WHERE id > ? ORDER BY id").map_err(Error::Sql)?;
        let rows = query.query_map([after], |row| Ok((row.get(0)?, row.get::<_, String>(1)?)));
        for row in rows.map_err(Error::Sql)? {
            let (id, result) = row.map_err(Error::Sql)?;
            visit(id, &result)?;
        }
        Ok(())
    }
}
