//! Reads pcap and pcapng files, one packet at a time.

use std::io::{self, Cursor, Read};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use pcap_parser::PcapError;
use pcap_parser::traits::PcapReaderIterator;
use tokio_util::sync::CancellationToken;

use super::Frame;
use super::blocks::{Contents, Drops};
use super::input::{Input, Progress, Source};

/// Four times the longest snapshot that tcpdump takes.
const MAX_BLOCK: usize = 1 << 20;

/// How many blocks and bytes a compressed file may give, and how many more for each of its own bytes. Every
/// real packet has a time of its own, which no compressor can leave out.
const MAX_BLOCKS: [u64; 2] = [100_000, 4];
const MAX_BYTES: [u64; 2] = [64 << 20, 10_000];

const PCAPNG: &[u8] = b"\n\r\r\n";

/// What other files start with.
const FORMATS: [(&[u8], &str); 9] = [
    (b"\xfd7zXZ", "xz"),
    (b"BZh", "bzip2"),
    (b"PK\x03\x04", "zip"),
    (b"\x1f\x8b", "gzip, inside another compression"),
    (b"snoop", "snoop"),
    (b"GMBU", "Network Monitor"),
    (b"RTSS", "Network Monitor"),
    (b"XCP\0", "NetXRay"),
    (b"TRSNIFF", "Sniffer"),
];

/// Its text goes on from the file's name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is neither a pcap nor a pcapng file")]
    Foreign,
    #[error(
        "is a file of the format {0}; only pcap and pcapng are read, plain or compressed with gzip, Zstandard or LZ4"
    )]
    Format(&'static str),
    #[error("has damaged {format} data: {cause}")]
    Compression { format: &'static str, cause: io::Error },
    #[error("expands far more than a capture does; decompress it first if it is one")]
    Expansion,
    #[error("is cut off before its first packet")]
    CutOff,
    #[error("is damaged after {0} packets")]
    Damaged(u64),
    #[error("describes over {0} interfaces in one section")]
    Interfaces(usize),
    #[error("has packets of link type {0}, which is not read")]
    Link(u16),
    #[error("has packets in simple packet blocks, which carry no time")]
    Untimed,
    /// Only after `report_silence`. The file can be read further.
    #[error("has no further packet yet")]
    Silent,
}

pub(crate) struct File {
    blocks: Box<dyn PcapReaderIterator + Send>,
    progress: Arc<Mutex<Progress>>,
    contents: Contents,
    /// The blocks so far, and their bytes.
    expanded: [u64; 2],
    /// A count of drops or a checksum may follow the last packet.
    #[cfg(feature = "metrics")]
    pub has_trailer: bool,
}

impl File {
    /// Once `stop` is cancelled the file ends.
    pub fn open(path: &Path, stop: &CancellationToken) -> Result<Self, Error> {
        Self::new(Source::open(path, stop)?)
    }

    pub fn new(source: impl Read + Send + 'static) -> Result<Self, Error> {
        let mut input = Input::new(source)?;
        let progress = input.progress();
        let header = read_header(&mut input)?;
        #[cfg(feature = "metrics")]
        let has_trailer = header.starts_with(PCAPNG) || progress.lock().compression.is_some();
        let format = FORMATS.iter().find(|(magic, _)| header.starts_with(magic));
        let Ok(blocks) = pcap_parser::create_reader(MAX_BLOCK, Cursor::new(header).chain(input)) else {
            let mut progress = progress.lock();
            let other = if progress.is_cut_off { Error::CutOff } else { Error::Foreign };
            return Err(progress
                .fault
                .take()
                .or(format.map(|(_, name)| Error::Format(name)))
                .unwrap_or(other));
        };
        Ok(Self {
            blocks,
            progress,
            contents: Contents::default(),
            expanded: [0; 2],
            #[cfg(feature = "metrics")]
            has_trailer,
        })
    }

    /// Nothing at the end of the file, even if that is in the middle of a packet.
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, Error> {
        let packets = self.contents.packets;
        loop {
            match self.blocks.next() {
                Ok((size, block)) => {
                    let is_packet = self.contents.take(&block)?;
                    self.blocks.consume_noshift(size);
                    self.check_expansion(size)?;
                    if is_packet {
                        return Ok(self.contents.latest());
                    }
                }
                Err(PcapError::Eof) => return self.end(false),
                Err(PcapError::UnexpectedEof) => return self.end(true),
                Err(PcapError::Incomplete(_)) => {
                    if self.blocks.data().len() >= MAX_BLOCK {
                        return Err(Error::Damaged(packets));
                    }
                    if self.blocks.refill().is_err() {
                        let is_silent = std::mem::take(&mut self.progress.lock().is_silent);
                        return Err(if is_silent { Error::Silent } else { Error::Damaged(packets) });
                    }
                }
                Err(_) => return Err(Error::Damaged(packets)),
            }
        }
    }

    /// From now on, a pipe with nothing to read gives [`Error::Silent`] every so often. A compressed one does not,
    /// since a decompressor cannot go on after a failed read.
    #[cfg(feature = "metrics")]
    pub fn report_silence(&self) {
        let mut progress = self.progress.lock();
        progress.reports_silence = progress.compression.is_none();
    }

    pub fn is_cut_off(&self) -> bool {
        self.progress.lock().is_cut_off
    }

    /// The packets that the capturing program says it missed.
    pub fn drops(&self) -> &[Drops] {
        &self.contents.drops
    }

    fn end(&mut self, is_within_block: bool) -> Result<Option<Frame<'static>>, Error> {
        let mut progress = self.progress.lock();
        progress.is_cut_off |= is_within_block;
        let is_empty = progress.is_cut_off && self.contents.packets == 0;
        let fault = progress.fault.take().or(is_empty.then_some(Error::CutOff));
        fault.or(self.contents.only_unknown_link().map(Error::Link)).map_or(Ok(None), Err)
    }

    fn check_expansion(&mut self, size: usize) -> Result<(), Error> {
        let [blocks, bytes] = self.expanded;
        self.expanded = [blocks + 1, bytes + size as u64];
        let consumed = self.progress.lock().consumed;
        let allowed = |[free, ratio]: [u64; 2]| consumed.saturating_mul(ratio).saturating_add(free);
        if blocks > allowed(MAX_BLOCKS) || bytes > allowed(MAX_BYTES) {
            Err(Error::Expansion)
        } else {
            Ok(())
        }
    }
}

/// The parser wants the whole header from its first read, which a pipe does not promise.
fn read_header(input: &mut Input) -> io::Result<Vec<u8>> {
    let mut header = Vec::new();
    input.take(24).read_to_end(&mut header)?;
    if let Some(&[a, b, c, d, order, ..]) = header.strip_prefix(PCAPNG) {
        let length = if order == 0x1a { u32::from_be_bytes } else { u32::from_le_bytes }([a, b, c, d]);
        input.take(u64::from(length).min(MAX_BLOCK as u64).saturating_sub(24)).read_to_end(&mut header)?;
    }
    Ok(header)
}
