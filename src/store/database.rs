//! Opens a database file, and brings its format up to date.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::Error;

/// "ippm", in the header of each of our files.
const APPLICATION_ID: u32 = 0x6970_706d;

/// One kind of database file.
pub(crate) struct Format {
    pub file: &'static str,
    /// The SQL that makes each version from the one before. The format's version is their number, so a
    /// released one never changes: add another.
    pub migrations: &'static [&'static str],
    /// Whether a transaction must survive a power cut. Any transaction survives the agent being killed.
    pub durable: bool,
}

/// Opens the file in `folder`, making it if it is missing. One that is damaged or too new is left untouched.
pub(crate) fn open(folder: &Path, format: &Format) -> Result<Connection, Error> {
    let path = folder.join(format.file);
    if !path.try_exists().map_err(|cause| Error::Io { path: path.clone(), cause })? {
        create(folder, &path, format)?;
    }
    let damaged = |cause: String| Error::Damaged { path: path.clone(), cause };
    let fault = |cause: rusqlite::Error| match cause.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => damaged(cause.to_string()),
        _ => Error::Open { path: path.clone(), cause },
    };
    let mut connection = connect(&path).map_err(fault)?;
    let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, u32>(0)).map_err(fault);
    let found = number("user_version")?;
    let known = format.migrations.len() as u32;
    if number("application_id")? != APPLICATION_ID || found == 0 {
        return Err(damaged("it is empty, or not a file of ippmd".into()));
    }
    if found > known {
        return Err(Error::Newer { path, found, known });
    }
    let verdict: String =
        connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(fault)?;
    if verdict != "ok" {
        return Err(damaged(verdict.replace('\n', " ")));
    }
    configure(&connection, format).map_err(fault)?;
    migrate(&mut connection, format, found as usize).map_err(fault)?;
    Ok(connection)
}

/// A further connection to a file that [`open`] has just checked, which takes as long as reading it whole.
pub(super) fn open_again(folder: &Path, format: &Format) -> Result<Connection, Error> {
    let path = folder.join(format.file);
    let connection =
        connect(&path).and_then(|connection| configure(&connection, format).map(|()| connection));
    connection.map_err(|cause| Error::Open { path, cause })
}

fn configure(connection: &Connection, format: &Format) -> rusqlite::Result<()> {
    let synchronous = if format.durable { "FULL" } else { "NORMAL" };
    let settings = format!(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = {synchronous}; PRAGMA cache_size = -256;
         PRAGMA journal_size_limit = 4194304; PRAGMA temp_store = MEMORY; PRAGMA foreign_keys = ON"
    );
    connection.execute_batch(&settings)
}

/// The size of the pages that hold something.
pub(super) fn bytes_in_use(connection: &Connection) -> rusqlite::Result<u64> {
    let read = |sql| connection.prepare_cached(sql)?.query_row([], |row| row.get::<_, u32>(0).map(u64::from));
    Ok((read("PRAGMA page_count")? - read("PRAGMA freelist_count")?) * read("PRAGMA page_size")?)
}

/// Builds the file under another name, so that one which exists was whole once, and an empty one is damage.
fn create(folder: &Path, path: &Path, format: &Format) -> Result<(), Error> {
    let draft = path.with_added_extension("new");
    let fault = |cause| Error::Io { path: draft.clone(), cause };
    File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft).map_err(fault)?;
    let built = connect(&draft).and_then(|mut connection| {
        connection
            .execute_batch(&format!("PRAGMA journal_mode = OFF; PRAGMA application_id = {APPLICATION_ID}"))?;
        migrate(&mut connection, format, 0)
    });
    built.map_err(|cause| Error::Open { path: draft.clone(), cause })?;
    // The journal of a file that was moved away must not be replayed into this one.
    let journal = folder.join(format!("{}-wal", format.file));
    if journal.exists() {
        fs::rename(&journal, journal.with_added_extension("orphan")).map_err(fault)?;
    }
    fs::rename(&draft, path).and_then(|()| File::open(folder)?.sync_all()).map_err(fault)
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    // SQLite would read a relative name that starts with "file:" as a URI.
    let path = Path::new(".").join(path);
    Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX)
}

fn migrate(connection: &mut Connection, format: &Format, from: usize) -> rusqlite::Result<()> {
    if from == format.migrations.len() {
        return Ok(());
    }
    let transaction = connection.transaction()?;
    format.migrations[from..].iter().try_for_each(|sql| transaction.execute_batch(sql))?;
    transaction.pragma_update(None, "user_version", format.migrations.len() as u32)?;
    transaction.commit()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    const FIRST: &str = "CREATE TABLE t (a); INSERT INTO t VALUES (7)";
    const ONE: Format = Format { file: "t.db", migrations: &[FIRST], durable: true };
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
