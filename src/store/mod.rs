//! What the agent keeps on disk, in SQLite.
//!
//! Each kind of data has a file of its own, so that results which fill a disk or a file that is damaged
//! cannot harm the configuration. Every file carries the version of its format.

pub(crate) mod alarms;
mod background;
#[cfg(feature = "backup")]
pub(crate) mod backup;
#[cfg(all(feature = "lmap", feature = "cli"))]
pub(crate) mod collection;
pub(crate) mod commits;
mod config;
mod database;
mod disk;
mod events;
mod folder;
pub(crate) mod history;
mod lent;
#[cfg(feature = "lmap")]
pub(crate) mod queue;
mod reserve;

use std::io;
use std::path::{Path, PathBuf};

pub(crate) use background::{BackgroundWriter, STALL};
pub(crate) use config::{ConfigStore, Outcome, Row, Table, Write};
pub(crate) use database::{Format, Journal, open};
pub(crate) use disk::Disk;
#[cfg(any(test, fuzzing))]
pub(crate) use events::chunk::fuzz as fuzz_events;
pub(crate) use events::{Class, EventLog, Record, Retention};
pub(crate) use folder::Folder;
pub(crate) use lent::{Borrower, LentFile};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("another agent is using the folder {}", .0.display())]
    InUse(PathBuf),
    #[error("cannot use {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("cannot open {}: {cause}", path.display())]
    Open { path: PathBuf, cause: rusqlite::Error },
    #[error("{} is damaged ({cause}) and was left as it is; restore it, or move it away to start without it", path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error("{} has format {found}, from a newer ippmd; this one reads up to format {known}", path.display())]
    Newer { path: PathBuf, found: u32, known: u32 },
    #[error("the disk is full")]
    DiskFull,
    #[error("{0} cannot be used: {1}")]
    Unavailable(&'static str, String),
    #[error("a stored {0} cannot be read")]
    Unreadable(&'static str),
    #[error(transparent)]
    Sql(#[from] rusqlite::Error),
}

impl Error {
    pub fn stalled(what: &'static str) -> Self {
        Self::Unavailable(what, "its disk does not answer".to_owned())
    }

    /// Names the file, if this is damage that was met while using it.
    fn in_file(self, path: &Path) -> Self {
        use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase};
        let is_damage = match &self {
            Self::Sql(cause) => matches!(cause.sqlite_error_code(), Some(DatabaseCorrupt | NotADatabase)),
            other => matches!(other, Self::Unreadable(_)),
        };
        if is_damage { Self::Damaged { path: path.to_owned(), cause: self.to_string() } } else { self }
    }

    fn is_disk_full(&self) -> bool {
        let (Self::Sql(cause) | Self::Open { cause, .. }) = self else { return false };
        cause.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull)
    }
}
