//! The rows of the files, as a backup holds them. It is a stored format.
//!
//! ```text
//! all    = file* "E"
//! file   = "F" name version:u32 table*
//! table  = "T" name columns:u32 ("R" value*)*
//! value  = "n" | "i" i64 | "f" f64 | "t" bytes | "b" bytes
//! bytes  = length:u32 u8*            A name is such bytes.
//! ```

use std::io::{self, Read, Write};

use rusqlite::Connection;
use rusqlite::types::{Value, ValueRef};

use super::{Error, MEMBERS, Member};
use crate::store::database::initialise;

/// Twice what one request can put into a row.
const MAX_ROW_BYTES: usize = 64 << 20;
const MAX_NAME_BYTES: usize = 64;

/// SQLite's own table of the ids that have been used comes last, since filling the others changes it.
const TABLES: &str =
    "SELECT name FROM sqlite_schema WHERE type = 'table' ORDER BY name = 'sqlite_sequence', rowid";

pub(super) fn write_file(name: &str, connection: &Connection, out: &mut dyn Write) -> Result<(), Error> {
    let version: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    write_bytes(b'F', name.as_bytes(), out)?;
    out.write_all(&version.to_be_bytes())?;
    for table in tables(connection)? {
        let mut query = connection.prepare(&format!("SELECT * FROM \"{table}\" NOT INDEXED"))?;
        let columns = query.column_count();
        write_bytes(b'T', table.as_bytes(), out)?;
        out.write_all(&(columns as u32).to_be_bytes())?;
        let mut rows = query.query([])?;
        while let Some(row) = rows.next()? {
            out.write_all(b"R")?;
            for column in 0..columns {
                write_value(row.get_ref(column)?, out)?;
            }
        }
    }
    Ok(())
}

pub(super) fn write_end(out: &mut dyn Write) -> io::Result<()> {
    out.write_all(b"E")
}

fn write_value(value: ValueRef<'_>, out: &mut dyn Write) -> io::Result<()> {
    let (tag, number) = match value {
        ValueRef::Null => return out.write_all(b"n"),
        ValueRef::Text(text) => return write_bytes(b't', text, out),
        ValueRef::Blob(blob) => return write_bytes(b'b', blob, out),
        ValueRef::Integer(number) => (b'i', number.to_be_bytes()),
        ValueRef::Real(number) => (b'f', number.to_be_bytes()),
    };
    out.write_all(&[tag])?;
    out.write_all(&number)
}

fn write_bytes(tag: u8, bytes: &[u8], out: &mut dyn Write) -> io::Result<()> {
    out.write_all(&[tag])?;
    out.write_all(&(bytes.len() as u32).to_be_bytes())?;
    out.write_all(bytes)
}

/// Fills the empty database that `create` gives for each file, in the format that the file had. Returns their names.
pub(super) fn read_files(
    input: &mut dyn Read,
    create: &mut dyn FnMut(&Member) -> Result<Connection, Error>,
) -> Result<Vec<&'static str>, Error> {
    let mut names = Vec::new();
    let mut tag = read_tag(input)?;
    while tag == b'F' {
        let name = read_name(input)?;
        let member = MEMBERS.iter().find(|member| member.name == name).ok_or(Error::Unknown(name))?;
        if names.contains(&member.name) {
            return Err(Error::Malformed("it holds a file twice"));
        }
        names.push(member.name);
        let (found, known) = (read_number(input)?, member.format.migrations.len() as u32);
        let migrations = member.format.migrations.get(..found as usize);
        let migrations = migrations.ok_or(Error::Newer { what: member.name, found, known })?;
        if migrations.is_empty() {
            return Err(Error::Malformed("a file has no format"));
        }
        let mut connection = create(member)?;
        initialise(&mut connection, migrations)?;
        tag = read_tables(input, &connection)?;
    }
    if tag != b'E' || read_tag(input).is_ok() {
        return Err(Error::Malformed("it does not end after its last file"));
    }
    if !names.contains(&MEMBERS[0].name) {
        return Err(Error::Malformed("it holds no configuration"));
    }
    Ok(names)
}

/// Returns the tag that follows them. One that an agent has dropped, after converting it, is left empty.
fn read_tables(input: &mut dyn Read, connection: &Connection) -> Result<u8, Error> {
    let mut unread = tables(connection)?;
    connection.execute_batch("PRAGMA cache_size = -512; BEGIN")?;
    let mut tag = read_tag(input)?;
    while tag == b'T' {
        let name = read_name(input)?;
        let known = unread.iter().position(|table| *table == name);
        let table = unread.remove(known.ok_or(Error::Malformed("a table is unknown, or is there twice"))?);
        tag = read_rows(input, connection, &table)?;
    }
    connection.execute_batch("COMMIT")?;
    Ok(tag)
}

/// Returns the tag that follows them.
fn read_rows(input: &mut dyn Read, connection: &Connection, table: &str) -> Result<u8, Error> {
    let columns = connection.prepare(&format!("SELECT * FROM \"{table}\""))?.column_count();
    if read_number(input)? as usize != columns {
        return Err(Error::Malformed("a table has the wrong number of columns"));
    }
    let initial_rows = connection.execute(&format!("DELETE FROM \"{table}\" WHERE true"), [])?;
    let places = vec!["?"; columns].join(",");
    let mut insert = connection.prepare(&format!("INSERT INTO \"{table}\" VALUES ({places})"))?;
    let mut is_empty = true;
    let mut tag = read_tag(input)?;
    while tag == b'R' {
        let mut room = MAX_ROW_BYTES;
        for column in 1..=columns {
            insert.raw_bind_parameter(column, read_value(input, &mut room)?)?;
        }
        insert.raw_execute()?;
        is_empty = false;
        tag = read_tag(input)?;
    }
    if is_empty && initial_rows > 0 && table != "sqlite_sequence" {
        return Err(Error::Malformed("a table lacks the rows that it always has"));
    }
    Ok(tag)
}

fn read_value(input: &mut dyn Read, room: &mut usize) -> Result<Value, Error> {
    Ok(match read_tag(input)? {
        b'n' => Value::Null,
        b'i' => Value::Integer(i64::from_be_bytes(read_array(input)?)),
        b'f' => Value::Real(f64::from_be_bytes(read_array(input)?)),
        b't' => Value::Text(read_text(input, room)?),
        b'b' => Value::Blob(read_bytes(input, room)?),
        _ => return Err(Error::Malformed("a value has an unknown type")),
    })
}

fn read_name(input: &mut dyn Read) -> Result<String, Error> {
    read_text(input, &mut { MAX_NAME_BYTES })
}

fn read_text(input: &mut dyn Read, room: &mut usize) -> Result<String, Error> {
    String::from_utf8(read_bytes(input, room)?).map_err(|_| Error::Malformed("a text is not UTF-8"))
}

/// They are taken off `room`.
fn read_bytes(input: &mut dyn Read, room: &mut usize) -> Result<Vec<u8>, Error> {
    let length = read_number(input)? as usize;
    *room = room.checked_sub(length).ok_or(Error::Malformed("a name or a row is too long"))?;
    let mut bytes = vec![0; length];
    fill(input, &mut bytes)?;
    Ok(bytes)
}

fn read_tag(input: &mut dyn Read) -> Result<u8, Error> {
    read_array(input).map(u8::from_be_bytes)
}

fn read_number(input: &mut dyn Read) -> Result<u32, Error> {
    read_array(input).map(u32::from_be_bytes)
}

pub(super) fn read_array<const N: usize>(input: &mut dyn Read) -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    fill(input, &mut bytes).map(|()| bytes)
}

fn fill(input: &mut dyn Read, bytes: &mut [u8]) -> Result<(), Error> {
    input.read_exact(bytes).map_err(|cause| match cause.kind() {
        io::ErrorKind::UnexpectedEof => Error::Malformed("it ends early"),
        _ => cause.into(),
    })
}

fn tables(connection: &Connection) -> rusqlite::Result<Vec<String>> {
    connection.prepare(TABLES)?.query_map([], |row| row.get(0))?.collect()
}
