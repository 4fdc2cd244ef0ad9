//! A file as it was at one moment, while its owner goes on writing.
//!
//! The writes go to a write-ahead log, which is not emptied into the file until it has reached an allowance. Until
//! then the file stands still, and is read with no lock. So a snapshot takes no copy, and nobody waits for its reader.
//! When the allowance is used up it is the snapshot that fails.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rusqlite::{Connection, OpenFlags, ffi};

use super::Error;
use crate::store::database::{PAGE_BYTES, configure};
use crate::store::{self, Disk, Journal, LentFile};

/// Slow flash empties a log of this size in less time than counts as a stall.
const MAX_LOG_BYTES: u64 = 32 << 20;
const MIN_LOG_BYTES: u64 = 64 << 10;
/// Of the disk's spare room, each log may take one such share. The files then grow by as much.
const SHARES: u64 = 12;

pub(crate) struct Snapshot {
    /// In a backup.
    pub(super) name: String,
    path: PathBuf,
    identity: Option<Identity>,
}

/// A file's inode, and the seconds and nanoseconds of its last change.
type Identity = (u64, i64, i64);

impl Snapshot {
    /// Whatever the outcome, [`Self::release`] must follow.
    pub fn take(file: LentFile<'_>) -> Result<Self, store::Error> {
        let LentFile { connection, format, subfolder } = file;
        let path = path_of(connection)?;
        if format.journal == Journal::Rollback {
            // Locking others out saves the log a shared mapping, which JFFS2 does not have.
            connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL")?;
        }
        let allowance = (Disk::of(path).space().spare() / SHARES).clamp(MIN_LOG_BYTES, MAX_LOG_BYTES);
        connection.execute_batch(&format!("PRAGMA wal_autocheckpoint = {}", allowance / PAGE_BYTES))?;
        if connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0))? {
            return Err(rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_BUSY), None).into());
        }
        // Some file systems count whole seconds, and would hide a change that comes at once.
        if let Some((_, seconds, _)) = identity(path) {
            let earlier = TimeSpec::new((seconds - 2) as _, 0);
            let _ = utimensat(AT_FDCWD, path, &TimeSpec::UTIME_OMIT, &earlier, UtimensatFlags::FollowSymlink);
        }
        let name = subfolder.join(format.file).display().to_string();
        Ok(Self { name, path: path.to_owned(), identity: identity(path) })
    }

    /// Has a file written in its usual way again. It does no harm to one of which there is no snapshot.
    pub fn release(LentFile { connection, format, .. }: LentFile<'_>) -> Result<(), store::Error> {
        connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
        configure(connection, format, &Disk::of(path_of(connection)?))?;
        if format.journal == Journal::Rollback {
            // The lock goes with the next read.
            connection.execute_batch("PRAGMA locking_mode = NORMAL; PRAGMA user_version")?;
        }
        Ok(())
    }

    /// Fails if the file has not stood still until `work` is done.
    pub(super) fn read(&self, work: impl FnOnce(&Connection) -> Result<(), Error>) -> Result<(), Error> {
        let path = self.path.to_string_lossy();
        let uri = format!("file:{}?immutable=1", utf8_percent_encode(&path, NON_ALPHANUMERIC));
        let read = || {
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
            let connection = Connection::open_with_flags(uri, flags)?;
            connection.execute_batch("PRAGMA cache_size = -64")?;
            work(&connection)
        };
        match read() {
            _ if self.identity.is_none() || identity(&self.path) != self.identity => {
                Err(Error::Overtaken(self.name.clone()))
            }
            Err(Error::Sql(cause)) => Err(store::Error::from(cause).in_file(&self.path).into()),
            outcome => outcome,
        }
    }
}

fn path_of(connection: &Connection) -> Result<&Path, store::Error> {
    connection.path().map(Path::new).ok_or(store::Error::Unreadable("file's name"))
}

/// It opens nothing: closing a file would drop all the locks that SQLite has on it.
fn identity(path: &Path) -> Option<Identity> {
    fs::metadata(path).ok().map(|file| (file.ino(), file.mtime(), file.mtime_nsec()))
}
