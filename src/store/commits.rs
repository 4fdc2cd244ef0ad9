//! The commit history, in the file of the configuration and in its transactions.
//!
//! Each commit keeps the rows that it replaced. An earlier configuration is the present one with those of every later
//! commit put back, so every change of the table `running` has to be recorded here.

use std::sync::Arc;

use rusqlite::{Connection, params};

use super::{Error, Row};
use crate::time::Timestamp;

pub(super) const MIGRATION: &str = "
    CREATE TABLE commits (id INTEGER PRIMARY KEY, time INTEGER NOT NULL, user TEXT, transport TEXT, address TEXT,
        comment TEXT, replaced BLOB);";

/// Rows are deflated this many bytes at a time, so that reading them back takes little memory.
const CHUNK_BYTES: usize = 256 << 10;
/// For less than this, setting up the compressor costs more than the rest of a commit.
const WORTH_DEFLATING: usize = 2 << 10;
/// More than the largest row and the rest of its chunk.
const MAX_CHUNK_BYTES: usize = 128 << 20;
/// Ends each field. Neither XML nor a path has it.
const END: char = '\0';

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// Zero keeps no history.
    pub commits: usize,
    /// Of the replaced rows of all commits.
    pub bytes: u64,
}

/// Who made a commit, and why.
#[derive(Clone, Default)]
pub(crate) struct Note {
    pub user: Option<String>,
    pub transport: Option<String>,
    pub address: Option<String>,
    pub comment: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Commit {
    pub id: u32,
    pub time: Timestamp,
    pub note: Arc<Note>,
    /// The size of its replaced rows. `None` once they have been dropped, and then those of every earlier commit are too.
    pub bytes: Option<u64>,
}

/// What the table holds. A change gives a new one, which is to take this one's place once it is on the disk.
#[derive(Clone)]
pub(crate) struct Commits {
    pub(super) limits: Limits,
    /// The oldest comes first.
    pub kept: Arc<Vec<Commit>>,
}

/// The rows that one commit replaced, packed.
#[derive(Default)]
pub(crate) struct Replaced {
    packed: Vec<u8>,
    /// What is not packed yet.
    rest: String,
}

/// A row as it was. One that did not exist is there as the commit made it, which tells its keys.
pub(crate) struct ReplacedRow {
    pub row: Row,
    pub existed: bool,
}

impl Commits {
    /// Also drops what is beyond the limits.
    pub(super) fn read(connection: &Connection, limits: Limits) -> Result<Self, Error> {
        let query =
            "SELECT id, time, user, transport, address, comment, length(replaced) FROM commits ORDER BY id";
        let read = |row: &rusqlite::Row<'_>| {
            let note = Note {
                user: row.get(2)?,
                transport: row.get(3)?,
                address: row.get(4)?,
                comment: row.get(5)?,
            };
            let bytes = row.get::<_, Option<u32>>(6)?.map(u64::from);
            Ok(Commit { id: row.get(0)?, time: Timestamp(row.get(1)?), note: Arc::new(note), bytes })
        };
        let kept = connection.prepare(query)?.query_map([], read)?.collect::<Result<_, _>>()?;
        Self::trim(connection, limits, kept)
    }

    pub fn is_on(&self) -> bool {
        self.limits.commits > 0
    }

    /// Zero before the first.
    pub fn latest_id(&self) -> u32 {
        self.kept.last().map_or(0, |commit| commit.id)
    }

    /// The id of the earliest configuration that can still be had.
    pub fn earliest_id(&self) -> u32 {
        let first = self.kept.iter().find(|commit| commit.bytes.is_some());
        first.map_or(self.latest_id(), |commit| commit.id.saturating_sub(1))
    }

    /// Records a commit, unless it replaced nothing.
    pub(super) fn add(
        &self,
        connection: &Connection,
        note: &Note,
        replaced: Replaced,
    ) -> Result<Self, Error> {
        let Some((commit, packed)) = self.next(note, replaced) else { return Ok(self.clone()) };
        let trimmed =
            Self::trim(connection, self.limits, self.kept.iter().cloned().chain([commit.clone()]).collect())?;
        // After the trimming, so that it takes the pages which that has freed.
        commit.insert(connection, packed)?;
        Ok(trimmed)
    }

    /// Stores a commit that may yet be aborted, so no other makes room for it. The next [`Self::read`] takes it in.
    pub(super) fn prepare(
        &self,
        connection: &Connection,
        note: &Note,
        replaced: Replaced,
    ) -> Result<(), Error> {
        self.next(note, replaced).map_or(Ok(()), |(commit, packed)| commit.insert(connection, packed))
    }

    fn next(&self, note: &Note, replaced: Replaced) -> Option<(Commit, Option<Vec<u8>>)> {
        let packed = Some(replaced.finish()).filter(|packed| !packed.is_empty() && self.is_on())?;
        let packed = Some(packed).filter(|packed| packed.len() as u64 <= self.limits.bytes);
        let commit = Commit {
            id: self.latest_id() + 1,
            time: Timestamp::now(),
            note: Arc::new(note.clone()),
            bytes: packed.as_ref().map(|packed| packed.len() as u64),
        };
        Some((commit, packed))
    }

    /// Forgets the commits after `id`.
    pub(super) fn remove_after(&self, connection: &Connection, id: u32) -> Result<Self, Error> {
        connection.execute("DELETE FROM commits WHERE id > ?", [id])?;
        let kept = self.kept.iter().filter(|commit| commit.id <= id).cloned().collect();
        Ok(Self { limits: self.limits, kept: Arc::new(kept) })
    }

    fn trim(connection: &Connection, limits: Limits, mut kept: Vec<Commit>) -> Result<Self, Error> {
        if let Some(last) = kept.drain(..kept.len().saturating_sub(limits.commits)).next_back() {
            connection.prepare_cached("DELETE FROM commits WHERE id <= ?")?.execute([last.id])?;
        }
        let mut room = Some(limits.bytes);
        for commit in kept.iter_mut().rev() {
            room = room.zip(commit.bytes).and_then(|(room, bytes)| room.checked_sub(bytes));
            if room.is_none() && commit.bytes.take().is_some() {
                connection.execute("UPDATE commits SET replaced = NULL WHERE id = ?", [commit.id])?;
            }
        }
        Ok(Self { limits, kept: Arc::new(kept) })
    }
}

impl Commit {
    fn insert(&self, connection: &Connection, packed: Option<Vec<u8>>) -> Result<(), Error> {
        let Note { user, transport, address, comment } = &*self.note;
        let values = params![self.id, self.time.0, user, transport, address, comment, packed];
        connection.prepare_cached("INSERT INTO commits VALUES (?, ?, ?, ?, ?, ?, ?)")?.execute(values)?;
        Ok(())
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { commits: 100, bytes: 4 << 20 }
    }
}

impl Note {
    /// For a commit that the agent makes itself.
    pub fn of_agent(comment: &str) -> Self {
        Self { comment: Some(comment.to_owned()), ..Self::default() }
    }
}

impl Replaced {
    /// Those of each commit after `id`, the oldest first.
    pub(super) fn after(connection: &Connection, id: u32) -> Result<Vec<Self>, Error> {
        let mut statement = connection.prepare("SELECT replaced FROM commits WHERE id > ? ORDER BY id")?;
        let read = statement.query_map([id], |row| Ok(Self { packed: row.get(0)?, rest: String::new() }))?;
        Ok(read.collect::<Result<_, _>>()?)
    }

    /// Takes the rows of a query for the path, parent, rank and XML of each, and for whether it existed.
    pub(super) fn add_all(&mut self, mut rows: rusqlite::Rows<'_>) -> Result<(), Error> {
        while let Some(row) = rows.next()? {
            let text = |index| Ok::<_, rusqlite::Error>(row.get_ref(index)?.as_str()?);
            let rank = (row.get::<_, i64>(2)? as u64).to_string();
            for field in [text(0)?, text(1)?, &rank, text(3)?, if row.get(4)? { "1" } else { "0" }] {
                self.rest.push_str(field);
                self.rest.push(END);
            }
            if self.rest.len() >= CHUNK_BYTES {
                self.pack();
            }
        }
        Ok(())
    }

    /// The rows, some at a time.
    pub fn chunks(&self) -> impl Iterator<Item = Result<Vec<ReplacedRow>, Error>> {
        let mut rest = &self.packed[..];
        std::iter::from_fn(move || {
            (!rest.is_empty()).then(|| {
                let (rows, after) = unpack(rest).unzip();
                rest = after.unwrap_or_default();
                rows.ok_or(Error::Unreadable("commit"))
            })
        })
    }

    /// A chunk is a byte that says whether it is deflated, its length in four, and the fields of its rows.
    fn pack(&mut self) {
        let text = std::mem::take(&mut self.rest).into_bytes();
        let is_deflated = text.len() >= WORTH_DEFLATING;
        let chunk = if is_deflated { miniz_oxide::deflate::compress_to_vec(&text, 1) } else { text };
        self.packed.push(is_deflated.into());
        self.packed.extend((chunk.len() as u32).to_le_bytes());
        self.packed.extend(chunk);
    }

    fn finish(mut self) -> Vec<u8> {
        if !self.rest.is_empty() {
            self.pack();
        }
        self.packed
    }
}

/// The rows of the first chunk, and what follows it. Nothing if it is damaged.
fn unpack(packed: &[u8]) -> Option<(Vec<ReplacedRow>, &[u8])> {
    let (&[is_deflated, length @ ..], rest) = packed.split_first_chunk::<5>()?;
    let (chunk, rest) = rest.split_at_checked(u32::from_le_bytes(length) as usize)?;
    let text = match is_deflated {
        0 => chunk.to_vec(),
        _ => miniz_oxide::inflate::decompress_to_vec_with_limit(chunk, MAX_CHUNK_BYTES).ok()?,
    };
    let fields: Vec<_> = str::from_utf8(&text).ok()?.strip_suffix(END)?.split(END).collect();
    let (rows, []) = fields.as_chunks() else { return None };
    let read = |&[path, parent, rank, xml, existed]: &[&str; 5]| {
        let row =
            Row { path: path.into(), parent: parent.into(), rank: rank.parse().ok()?, xml: Some(xml.into()) };
        Some(ReplacedRow { row, existed: existed == "1" })
    };
    Some((rows.iter().map(read).collect::<Option<_>>()?, rest))
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(data: &[u8]) {
    Replaced { packed: data.to_vec(), rest: String::new() }.chunks().for_each(drop);
}
