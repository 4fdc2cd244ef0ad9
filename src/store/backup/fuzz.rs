//! The fuzz target for backups.

use std::io::{Cursor, Read};

use rusqlite::Connection;

use super::{Archive, ArchiveWriter, MEMBERS, rows};
use crate::store::database::initialise;
use crate::time::Timestamp;

/// Takes the input as a whole backup, and as the rows inside one, which no checksum keeps from the fuzzer.
pub(crate) fn backup(input: &[u8]) {
    let restores = |input: &mut dyn Read| rows::read_files(input, &mut |_| Ok(Connection::open_in_memory()?));
    _ = Archive::open(Cursor::new(input)).and_then(|mut archive| restores(&mut archive.rows));
    if restores(&mut &input[..]).is_ok() {
        assert!(restores(&mut &input[..input.len() - 1]).is_err(), "rows that are cut short are taken");
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    for member in MEMBERS {
        let mut connection = Connection::open_in_memory().unwrap();
        initialise(&mut connection, member.format.migrations).unwrap();
        _ = connection.execute_batch("INSERT INTO running VALUES ('/a', '/', 1.5, '<a/>')");
        _ = connection.execute_batch("INSERT INTO series (name, findings) VALUES ('stamp/1', x'0102')");
        rows::write_file(member.name, &connection, &mut all).unwrap();
    }
    rows::write_end(&mut all).unwrap();
    let mut empty = Vec::new();
    ArchiveWriter::new(&mut empty, Timestamp(0)).unwrap().finish().unwrap();
    vec![all, empty]
}
