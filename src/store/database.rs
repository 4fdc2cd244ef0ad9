//! Opens a database file, and brings its format up to date.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rusqlite::{Connection, ErrorCode, OpenFlags, ffi};

use super::{Disk, Error};

/// "ippm", in the header of each of our files.
const APPLICATION_ID: u32 = 0x6970_706d;

/// Beyond this a write-ahead log is emptied into its file. It is a 64th of the disk if that is less.
const MAX_LOG_BYTES: u64 = 4 << 20;
pub(super) const PAGE_BYTES: u64 = 4096;

/// A file is rewritten smaller, which takes its content in memory, if it has this much free and no more in use.
const WORTH_SHRINKING: u64 = 1 << 20;
const MAX_SHRUNK_BYTES: u64 = 16 << 20;

/// One kind of database file.
pub(crate) struct Format {
    pub file: &'static str,
    /// The SQL that makes each version from the one before. The format's version is their number, so a
    /// released one never changes: add another.
    pub migrations: &'static [&'static str],
    pub journal: Journal,
}

/// How a transaction is made to survive a kill or a power cut.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Journal {
    /// A write-ahead log, for quick small transactions.
    WriteAhead,
    /// A rollback journal, for a large file that is appended to in batches. New pages are then written only once.
    /// Such a file is not checked when it is opened, which would read it whole: damage shows when it is met.
    Rollback,
}

/// Opens the file in `folder`, making it if it is missing. One that is damaged or too new is left untouched.
pub(crate) fn open(folder: &Path, format: &Format) -> Result<Connection, Error> {
    let path = folder.join(format.file);
    if !path.try_exists().map_err(|cause| Error::Io { path: path.clone(), cause })? {
        create(folder, &path, format)?;
    }
    let journal = folder.join(format!("{}-journal", format.file));
    if is_foreign(&journal, &path).unwrap_or(false) {
        set_aside(&journal).map_err(|cause| Error::Io { path: journal, cause })?;
    }
    match open_with_locking(&path, format, "NORMAL") {
        // The index of a write-ahead log is a shared mapping, which JFFS2 does not have. One who locks all others
        // out keeps it in memory.
        Err(Error::Open { cause, .. }) if lacks_shared_memory(&cause) => {
            open_with_locking(&path, format, "EXCLUSIVE")
        }
        outcome => outcome,
    }
}

fn lacks_shared_memory(error: &rusqlite::Error) -> bool {
    let codes = [ffi::SQLITE_IOERR_SHMOPEN, ffi::SQLITE_IOERR_SHMSIZE, ffi::SQLITE_IOERR_SHMMAP];
    error.sqlite_error().is_some_and(|error| codes.contains(&error.extended_code.get()))
}

fn open_with_locking(path: &Path, format: &Format, locking_mode: &str) -> Result<Connection, Error> {
    let damaged = |cause: String| Error::Damaged { path: path.to_owned(), cause };
    let fault = |cause: rusqlite::Error| match cause.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => damaged(cause.to_string()),
        _ => Error::Open { path: path.to_owned(), cause },
    };
    let mut connection = connect(path).map_err(fault)?;
    connection.pragma_update(None, "locking_mode", locking_mode).map_err(fault)?;
    let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, u32>(0)).map_err(fault);
    let found = number("user_version")?;
    let known = format.migrations.len() as u32;
    if number("application_id")? != APPLICATION_ID || found == 0 {
        return Err(damaged("it is empty, or not a file of ippmd".into()));
    }
    if found > known {
        return Err(Error::Newer { path: path.to_owned(), found, known });
    }
    if format.journal != Journal::Rollback {
        let verdict: String =
            connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(fault)?;
        if verdict != "ok" {
            return Err(damaged(verdict.replace('\n', " ")));
        }
    }
    configure(&connection, format, &Disk::of(path)).map_err(fault)?;
    migrate(&mut connection, format.migrations, found as usize).map_err(fault)?;
    Ok(connection)
}

pub(super) fn configure(connection: &Connection, format: &Format, disk: &Disk) -> rusqlite::Result<()> {
    let log_bytes = MAX_LOG_BYTES.min(disk.space().total / 64);
    connection.execute_batch(&match format.journal {
        // The cache holds all that a batch changes, so that no page is written before the end.
        Journal::Rollback => "PRAGMA journal_mode = TRUNCATE; PRAGMA cache_size = -1536".to_owned(),
        Journal::WriteAhead => format!(
            "PRAGMA journal_mode = WAL; PRAGMA cache_size = -256;
             PRAGMA journal_size_limit = {log_bytes}; PRAGMA wal_autocheckpoint = {}",
            (log_bytes * 15 / 16).div_ceil(PAGE_BYTES)
        ),
    })?;
    connection
        .execute_batch("PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY; PRAGMA foreign_keys = ON")?;
    // The first read of a new log is what maps its index.
    connection.pragma_query(None, "user_version", |_| Ok(()))
}

/// The size of the pages that hold something.
pub(super) fn bytes_in_use(connection: &Connection) -> rusqlite::Result<u64> {
    Ok(bytes_of(connection, "PRAGMA page_count")? - bytes_of(connection, "PRAGMA freelist_count")?)
}

/// Gives the disk back a file's free pages, if they are most of it. Otherwise only this file could use them.
pub(super) fn shrink(connection: &Connection) {
    let attempt = || -> rusqlite::Result<()> {
        let (used, free) = (bytes_in_use(connection)?, bytes_of(connection, "PRAGMA freelist_count")?);
        if free >= WORTH_SHRINKING.max(3 * used) && used <= MAX_SHRUNK_BYTES {
            connection.execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")?;
        }
        Ok(())
    };
    // A failure leaves the file as it was.
    let _ = attempt();
}

fn bytes_of(connection: &Connection, pages: &str) -> rusqlite::Result<u64> {
    let read = |sql| connection.prepare_cached(sql)?.query_row([], |row| row.get::<_, u32>(0).map(u64::from));
    Ok(read(pages)? * read("PRAGMA page_size")?)
}

/// Builds the file under another name, so that one which exists was whole once, and an empty one is damage.
fn create(folder: &Path, path: &Path, format: &Format) -> Result<(), Error> {
    let draft = path.with_added_extension("new");
    let fault = |cause| Error::Io { path: draft.clone(), cause };
    File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft).map_err(fault)?;
    let built = connect(&draft).and_then(|mut connection| initialise(&mut connection, format.migrations));
    built.map_err(|cause| Error::Open { path: draft.clone(), cause })?;
    // The journal of a file that was moved away must not be replayed into this one.
    for journal in ["wal", "journal"].map(|kind| folder.join(format!("{}-{kind}", format.file))) {
        if journal.metadata().is_ok_and(|found| found.len() > 0) {
            set_aside(&journal).map_err(fault)?;
        }
    }
    fs::rename(&draft, path).and_then(|()| File::open(folder)?.sync_all()).map_err(fault)
}

/// Makes an empty draft a file of ours, of the version that `migrations` lead to.
pub(super) fn initialise(connection: &mut Connection, migrations: &[&str]) -> rusqlite::Result<()> {
    connection
        .execute_batch(&format!("PRAGMA journal_mode = OFF; PRAGMA application_id = {APPLICATION_ID}"))?;
    migrate(connection, migrations, 0)
}

/// Those of a file that is closed, and about to go.
pub(super) fn remove_journals(path: &Path) -> Result<(), Error> {
    let extensions = ["db-wal", "db-shm", "db-journal", "db-wal.orphan", "db-journal.orphan"];
    extensions.into_iter().try_for_each(|extension| remove_if_present(&path.with_extension(extension)))
}

pub(super) fn remove_if_present(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
            Err(Error::Io { path: path.to_owned(), cause })
        }
        _ => Ok(()),
    }
}

/// Whether a kill left this rollback journal to another copy of the file, which a saved one has since replaced.
/// SQLite would undo the transaction in the wrong one, and so destroy it.
///
/// Both have the first page, which counts the commits. See <https://sqlite.org/fileformat.html>.
fn is_foreign(journal: &Path, database: &Path) -> io::Result<bool> {
    const MAGIC: u32 = 0xd9d5_05f9;
    const COMMITS: u64 = 24;
    /// A copy of that count, which shows a header to be whole.
    const COMMITS_AGAIN: u64 = 92;
    let number = |file: &File, offset| {
        let mut bytes = [0; 4];
        file.read_exact_at(&mut bytes, offset).map(|()| u32::from_be_bytes(bytes))
    };
    let (journal, database) = (File::open(journal)?, File::open(database)?);
    let commits = number(&database, COMMITS)?;
    if number(&journal, 0)? != MAGIC || number(&database, COMMITS_AGAIN)? != commits {
        return Ok(false);
    }
    let (pages, start, page_size) = (number(&journal, 8)?, number(&journal, 20)?, number(&journal, 24)?);
    for offset in (0..pages.into()).map(|index: u64| u64::from(start) + index * (u64::from(page_size) + 8)) {
        if number(&journal, offset)? == 1 {
            return Ok(commits.wrapping_sub(number(&journal, offset + 4 + COMMITS)?) > 1);
        }
    }
    Ok(false)
}

fn set_aside(journal: &Path) -> io::Result<()> {
    fs::rename(journal, journal.with_added_extension("orphan"))
}

pub(super) fn connect(path: &Path) -> rusqlite::Result<Connection> {
    // SQLite would read a relative name that starts with "file:" as a URI.
    let path = Path::new(".").join(path);
    Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX)
}

fn migrate(connection: &mut Connection, migrations: &[&str], from: usize) -> rusqlite::Result<()> {
    if from == migrations.len() {
        return Ok(());
    }
    let transaction = connection.transaction()?;
    migrations[from..].iter().try_for_each(|sql| transaction.execute_batch(sql))?;
    transaction.pragma_update(None, "user_version", migrations.len() as u32)?;
    transaction.commit()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    const FIRST: &str = "CREATE TABLE t (a); INSERT INTO t VALUES (7)";
    const ONE: Format = Format { file: "t.db", migrations: &[FIRST], journal: Journal::WriteAhead };
    const TWO: Format = Format { migrations: &[FIRST, "ALTER TABLE t ADD b DEFAULT 8"], ..ONE };

    #[test]
    fn an_older_file_is_migrated_and_a_newer_one_refused() {
        let folder = tempfile::tempdir().unwrap();
        drop(open(folder.path(), &ONE).unwrap());
        let sum = open(folder.path(), &TWO).unwrap().query_row("SELECT a + b FROM t", [], |row| row.get(0));
        assert_eq!(sum, Ok(15));
        assert!(matches!(open(folder.path(), &ONE), Err(Error::Newer { found: 2, known: 1, .. })));
        assert_eq!(fs::metadata(folder.path().join("t.db")).unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn the_journal_of_a_kill_undoes_its_own_file_and_spares_a_saved_one() {
        const LARGE: Format = Format { journal: Journal::Rollback, ..ONE };
        let folder = tempfile::tempdir().unwrap();
        let files = ["t.db", "t.db-journal"].map(|name| folder.path().join(name));
        let read = || files.each_ref().map(|path| fs::read(path).unwrap());
        let connection = open(folder.path(), &LARGE).unwrap();
        let saved = fs::read(&files[0]).unwrap();
        connection.execute_batch("UPDATE t SET a = 8; UPDATE t SET a = 9").unwrap();
        connection.execute_batch("BEGIN; UPDATE t SET a = zeroblob(99999); PRAGMA user_version = 1").unwrap();
        connection.cache_flush().unwrap();
        let [own, journal] = read();
        drop(connection);
        for (database, expected) in [(own, 9), (saved, 7)] {
            files.iter().zip([&database, &journal]).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
            let value =
                open(folder.path(), &LARGE).unwrap().query_row("SELECT a FROM t", [], |row| row.get(0));
            assert_eq!(value, Ok(expected));
        }
    }

    #[test]
    fn a_damaged_file_is_refused_and_kept() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("t.db");
        drop(open(folder.path(), &ONE).unwrap());
        let whole = fs::read(&path).unwrap();
        let scribbled = [&whole[..4096], &[0xff; 4096]].concat();
        for bytes in
            [&[][..], b"not a database, but long enough to have a header", &whole[..4096], &scribbled]
        {
            fs::write(&path, bytes).unwrap();
            assert!(matches!(open(folder.path(), &ONE), Err(Error::Damaged { .. })));
            assert_eq!(fs::read(&path).unwrap(), bytes);
        }
    }
}
