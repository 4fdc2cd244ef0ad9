//! The store's files as one backup, and back.
//!
//! A backup holds rows, not pages. So it has nothing that was deleted, and a restore makes each file from this
//! release's own SQL.

mod archive;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod restore;
mod rows;
mod snapshot;

use std::io;

pub(crate) use archive::{Archive, ArchiveWriter};
pub(crate) use restore::Destination;
pub(crate) use snapshot::Snapshot;

use super::Format;

/// A file that a backup may hold. No other name is ever made of one in a backup.
struct Member {
    name: &'static str,
    format: &'static Format,
    /// Whether it is in the history's folder, and not in the state folder.
    is_history: bool,
}

const MEMBERS: &[Member] = &[
    Member { name: "config.db", format: &super::config::FORMAT, is_history: false },
    Member { name: "alarms.db", format: &super::alarms::FORMAT, is_history: false },
    Member { name: "events.db", format: &super::events::FORMAT, is_history: false },
    #[cfg(feature = "lmap")]
    Member { name: "lmap.db", format: &super::queue::FORMAT, is_history: false },
    Member { name: "history.db", format: &super::history::FORMAT, is_history: true },
    Member { name: "marking/history.db", format: &super::history::FORMAT, is_history: true },
];

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("this is not a backup of ippmd")]
    Foreign,
    #[error("the backup is cut short or altered: its checksum is wrong")]
    Checksum,
    #[error("{what} has format {found}, from a newer ippmd; this one reads up to format {known}")]
    Newer { what: &'static str, found: u32, known: u32 },
    #[error("the backup holds {0:?}, which this build of ippmd does not know")]
    Unknown(String),
    #[error("the backup is malformed: {0}")]
    Malformed(&'static str),
    #[error(
        "since the backup began, {0} has been rewritten or has changed more than the disk can hold back; \
         try again, and if it recurs use a faster link or make room"
    )]
    Overtaken(String),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Sql(#[from] rusqlite::Error),
    #[error(transparent)]
    Store(#[from] super::Error),
}
