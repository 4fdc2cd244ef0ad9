//! A file whose owner lends it for a moment, so that all files can be treated alike.

use std::path::Path;

use rusqlite::Connection;

use super::{Error, Format};

/// An open file with no transaction under way. Its owner writes nothing meanwhile.
#[derive(Clone, Copy)]
pub(crate) struct LentFile<'a> {
    pub(super) connection: &'a Connection,
    pub(super) format: &'static Format,
    /// Where it is below the folder of its kind.
    pub(super) subfolder: &'a Path,
}

/// What the files are lent to.
pub(crate) type Borrower<'a> = &'a mut dyn FnMut(LentFile<'_>) -> Result<(), Error>;

impl<'a> LentFile<'a> {
    pub(super) fn new(connection: &'a Connection, format: &'static Format) -> Self {
        Self { connection, format, subfolder: Path::new("") }
    }

    pub fn below(self, subfolder: &'a Path) -> Self {
        Self { subfolder, ..self }
    }

    /// Rewrites it, so that neither it nor its journal holds what has been deleted. That takes its content in memory.
    pub fn compact(self) -> Result<(), Error> {
        Ok(self.connection.execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")?)
    }
}
