//! What the agent keeps on disk, in SQLite.
//!
//! Each kind of data has a file of its own, so that results which fill a disk or a file that is damaged
//! cannot harm the configuration. Every file carries the version of its format.

pub(crate) mod alarms;
mod background;
#[cfg(all(feature = "lmap", feature = "cli"))]
pub(crate) mod collection;
mod config;
mod database;
mod events;
mod folder;
pub(crate) mod history;
#[cfg(feature = "lmap")]
pub(crate) mod queue;

use std::io;
use std::path::PathBuf;

pub(crate) use background::{BackgroundWriter, STALL};
pub(crate) use config::{ConfigStore, Row, Table, Write};
pub(crate) use database::{Format, open};
pub(crate) use events::{EventLog, Record, Retention};
pub(crate) use folder::Folder;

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
    #[error(transparent)]
    Sql(#[from] rusqlite::Error),
}
