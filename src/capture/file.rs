//! Reads pcap and pcapng files, one packet at a time.

use std::io::{self, Cursor, Read};
use std::path::Path;

use pcap_parser::traits::{PcapNGPacketBlock, PcapReaderIterator};
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};

use super::{Frame, Link};
use crate::time::{Nanos, SECOND, Timestamp};

/// Four times the longest snapshot that tcpdump takes.
const MAX_BLOCK: usize = 1 << 20;

const MAX_INTERFACES: usize = 4096;

/// Its text goes on from the file's name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is neither a pcap nor a pcapng file")]
    Foreign,
    #[error("is cut off after {0} packets")]
    CutOff(u64),
    #[error("is damaged after {0} packets")]
    Damaged(u64),
    #[error("has packets of link type {0}, and only Ethernet, Linux cooked, loopback and raw IP are read")]
    Link(u16),
    #[error("has packets in simple packet blocks, which carry no time")]
    Untimed,
}

pub(crate) struct File {
    blocks: Box<dyn PcapReaderIterator + Send>,
    contents: Contents,
}

/// What the blocks so far have said.
#[derive(Default)]
struct Contents {
    interfaces: Vec<Interface>,
    packets: u64,
    /// The latest packet.
    bytes: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Interface {
    link: u16,
    ticks_per_second: u64,
    /// Seconds.
    offset: i64,
}

impl File {
    pub fn open(path: &Path) -> Result<Self, Error> {
        Self::new(std::fs::File::open(path)?)
    }

    pub fn new(mut source: impl Read + Send + 'static) -> Result<Self, Error> {
        // The parser wants the whole header from its first read, which a pipe does not promise.
        let mut start = Vec::new();
        source.by_ref().take(1 << 16).read_to_end(&mut start)?;
        let blocks = pcap_parser::create_reader(MAX_BLOCK, Cursor::new(start).chain(source));
        Ok(Self { blocks: blocks.map_err(|_| Error::Foreign)?, contents: Contents::default() })
    }

    /// Nothing at the end of the file.
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, Error> {
        let packets = self.contents.packets;
        loop {
            match self.blocks.next() {
                Ok((size, block)) => {
                    let packet = self.contents.take(&block)?;
                    self.blocks.consume_noshift(size);
                    if let Some((time, link, length)) = packet {
                        return Ok(Some(Frame { time, link, bytes: &self.contents.bytes, length }));
                    }
                }
                Err(PcapError::Eof) => return Ok(None),
                Err(PcapError::UnexpectedEof) => return Err(Error::CutOff(packets)),
                Err(PcapError::Incomplete(_)) => {
                    if self.blocks.data().len() >= MAX_BLOCK {
                        return Err(Error::Damaged(packets));
                    }
                    self.blocks.refill().map_err(|_| io::Error::last_os_error())?;
                }
                Err(_) => return Err(Error::Damaged(packets)),
            }
        }
    }
}

impl Contents {
    /// Returns the time, link and length of a packet, and keeps its bytes.
    fn take(&mut self, block: &PcapBlockOwned<'_>) -> Result<Option<(Timestamp, Link, usize)>, Error> {
        let packets = self.packets;
        let damaged = || Error::Damaged(packets);
        let (interface, ticks, bytes, length) = match block {
            PcapBlockOwned::LegacyHeader(header) => {
                let ticks_per_second =
                    if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
                return self.describe(header.network, ticks_per_second, 0).map(|()| None);
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(it)) => {
                let ticks_per_second = match it.if_tsresol {
                    digits @ ..128 => 10_u64.checked_pow(digits.into()),
                    bits => 2_u64.checked_pow((bits - 128).into()),
                };
                let ticks_per_second = ticks_per_second.ok_or_else(damaged)?;
                return self.describe(it.linktype, ticks_per_second, it.if_tsoffset).map(|()| None);
            }
            PcapBlockOwned::NG(Block::SectionHeader(_)) => {
                self.interfaces.clear();
                return Ok(None);
            }
            PcapBlockOwned::Legacy(it) => {
                let interface = self.interfaces.first().ok_or_else(damaged)?;
                let ticks = u64::from(it.ts_sec) * interface.ticks_per_second + u64::from(it.ts_usec);
                (interface, ticks, it.data, it.origlen)
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(it)) => {
                let interface = self.interfaces.get(it.if_id as usize).ok_or_else(damaged)?;
                (interface, u64::from(it.ts_high) << 32 | u64::from(it.ts_low), it.packet_data(), it.origlen)
            }
            PcapBlockOwned::NG(Block::SimplePacket(_)) => return Err(Error::Untimed),
            PcapBlockOwned::NG(_) => return Ok(None),
        };
        let link = Link::new(interface.link).ok_or(Error::Link(interface.link))?;
        let nanos = i128::from(ticks) * i128::from(SECOND) / i128::from(interface.ticks_per_second)
            + i128::from(interface.offset) * i128::from(SECOND);
        let time = Timestamp(Nanos::try_from(nanos).map_err(|_| damaged())?);
        bytes.clone_into(&mut self.bytes);
        self.packets += 1;
        Ok(Some((time, link, length as usize)))
    }

    fn describe(&mut self, link: Linktype, ticks_per_second: u64, offset: i64) -> Result<(), Error> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(Error::Damaged(self.packets));
        }
        // The upper bits tell of frame check sequences.
        self.interfaces.push(Interface { link: link.0 as u16, ticks_per_second, offset });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::packet::tests::hex;

    const PCAP: &str = "d4c3b2a1 0200 0400 00000000 00000000 ffff0000 65000000
                        02000000 03000000 02000000 28000000 4500";
    const BIG_ENDIAN_NANOS: &str = "a1b23c4d 0002 0004 00000000 00000000 0000ffff 00000001
                                    00000002 00000003 00000002 00000028 4500";
    /// Its interface counts in 2^-10 s.
    const PCAPNG: &str = "0a0d0d0a 1c000000 4d3c2b1a 0100 0000 ffffffffffffffff 1c000000
                          01000000 20000000 7100 0000 00000000 0900 0100 8a000000 00000000 20000000
                          06000000 24000000 00000000 00000000 00060000 02000000 28000000 45000000 24000000";

    fn read(bytes: Vec<u8>) -> Result<Vec<(Nanos, Link)>, Error> {
        let mut file = File::new(Cursor::new(bytes))?;
        let mut frames = Vec::new();
        while let Some(frame) = file.next_frame()? {
            frames.push((frame.time.0, frame.link));
        }
        Ok(frames)
    }

    #[test]
    fn each_format_gives_its_packet() {
        assert_eq!(read(hex(PCAP)).unwrap(), [(2_000_003_000, Link::Raw)]);
        assert_eq!(read(hex(BIG_ENDIAN_NANOS)).unwrap(), [(2_000_000_003, Link::Ethernet)]);
        assert_eq!(read(hex(&PCAPNG.repeat(2))).unwrap(), [(1_500_000_000, Link::Cooked); 2]);
        for text in [PCAP, BIG_ENDIAN_NANOS, PCAPNG] {
            let mut file = File::new(Cursor::new(hex(text))).unwrap();
            let frame = file.next_frame().unwrap().unwrap();
            assert_eq!((frame.bytes, frame.length), (&[0x45, 0][..], 40));
        }
    }

    #[test]
    fn a_file_may_be_longer_than_the_buffer() {
        let header = &hex(PCAP)[..24];
        let packet = &hex(PCAP)[24..];
        assert_eq!(read([header, &packet.repeat(70_000)].concat()).unwrap().len(), 70_000);
    }

    #[test]
    fn what_is_wrong_with_a_file_is_named() {
        let error = |text: &str| read(hex(text)).unwrap_err().to_string();
        assert_eq!(error(""), "is neither a pcap nor a pcapng file");
        assert_eq!(error(&"20".repeat(100)), "is neither a pcap nor a pcapng file");
        assert_eq!(error(&format!("{PCAP} 0200")), "is cut off after 1 packets");
        assert_eq!(error(&format!("{PCAPNG} 06000000 24000000")), "is cut off after 1 packets");
        assert_eq!(error(&PCAP.replace("02000000 28", "ffffff7f 28")), "is damaged after 0 packets");
        assert!(error(&PCAP.replace("65000000", "69000000")).starts_with("has packets of link type 105"));
    }

    #[test]
    fn no_changed_byte_panics_or_hangs() {
        for text in [PCAP, PCAPNG] {
            let whole = hex(text);
            let changes = (0..whole.len()).flat_map(|at| [0, 1, 0x0c, 0x7f, 0xff].map(|byte| (at, byte)));
            for (at, byte) in changes {
                let mut changed = whole.clone();
                changed[at] = byte;
                assert!(read(changed).map_or(0, |frames| frames.len()) <= 1);
            }
        }
    }
}
