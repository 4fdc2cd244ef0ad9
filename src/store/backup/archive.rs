//! The outer form of a backup. It is a stored format: later releases must read what this one writes.
//!
//! ```text
//! "ippmd backup\n"   the version, u32   DEFLATE (RFC 1951) of the time and the rows   SHA-256 of all before
//! ```
//!
//! Numbers are big-endian. The time is an i64 of nanoseconds since 1970.

use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use sha2::{Digest, Sha256};

use super::{Error, Snapshot, rows};
use crate::time::Timestamp;

const MAGIC: &[u8; 13] = b"ippmd backup\n";
const VERSION: u32 = 1;
const HEADER_BYTES: u64 = MAGIC.len() as u64 + 4;
const CHECKSUM_BYTES: usize = 32;

pub(crate) struct ArchiveWriter<'a>(BufWriter<DeflateEncoder<Hashing<'a>>>);

/// A backup whose checksum is right.
pub(crate) struct Archive<'a> {
    /// When it was taken.
    pub time: Timestamp,
    pub(super) rows: Box<dyn Read + 'a>,
}

struct Hashing<'a> {
    out: &'a mut dyn Write,
    hash: Sha256,
}

impl<'a> ArchiveWriter<'a> {
    pub fn new(out: &'a mut dyn Write, time: Timestamp) -> io::Result<Self> {
        let mut out = Hashing { out, hash: Sha256::new() };
        out.write_all(MAGIC)?;
        out.write_all(&VERSION.to_be_bytes())?;
        let mut content = BufWriter::new(DeflateEncoder::new(out, Compression::fast()));
        content.write_all(&time.0.to_be_bytes())?;
        Ok(Self(content))
    }

    pub fn add(&mut self, snapshot: &Snapshot) -> Result<(), Error> {
        snapshot.read(|connection| rows::write_file(&snapshot.name, connection, &mut self.0))
    }

    pub fn finish(mut self) -> io::Result<()> {
        rows::write_end(&mut self.0)?;
        let Hashing { out, hash } = self.0.into_inner()?.finish()?;
        out.write_all(&hash.finalize())
    }
}

impl<'a> Archive<'a> {
    /// Reads all of `file` once, to check it.
    pub fn open(mut file: impl Read + Seek + 'a) -> Result<Self, Error> {
        let length = file.seek(SeekFrom::End(0))?;
        file.rewind()?;
        let mut start = Vec::new();
        file.by_ref().take(MAGIC.len() as u64).read_to_end(&mut start)?;
        if start.is_empty() || !MAGIC.starts_with(&start) {
            return Err(Error::Foreign);
        }
        let content = length.checked_sub(HEADER_BYTES + CHECKSUM_BYTES as u64).ok_or(Error::Checksum)?;
        let found = u32::from_be_bytes(rows::read_array(&mut file)?);
        if found > VERSION {
            return Err(Error::Newer { what: "the backup", found, known: VERSION });
        }
        file.rewind()?;
        let mut all = Hashing { out: &mut io::sink(), hash: Sha256::new() };
        io::copy(&mut file.by_ref().take(HEADER_BYTES + content), &mut all)?;
        if all.hash.finalize()[..] != rows::read_array::<CHECKSUM_BYTES>(&mut file)? {
            return Err(Error::Checksum);
        }
        file.seek(SeekFrom::Start(HEADER_BYTES))?;
        let mut rows = Box::new(BufReader::new(DeflateDecoder::new(file.take(content))));
        Ok(Self { time: Timestamp(i64::from_be_bytes(rows::read_array(&mut rows)?)), rows })
    }
}

impl Write for Hashing<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.out.write(bytes)?;
        self.hash.update(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
