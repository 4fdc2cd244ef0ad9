//! What the blocks of a pcap or pcapng file say: its interfaces, packets and drops.

use std::ops::RangeInclusive;

use pcap_parser::traits::PcapNGPacketBlock;
use pcap_parser::{Block, InterfaceStatisticsBlock, Linktype, PcapBlockOwned, PcapNGOption};

use super::{Direction, Error, Frame, Link};
use crate::time::{Nanos, SECOND, Timestamp};

const MAX_INTERFACES: usize = 4096;

/// Further drops lengthen the last entry.
const MAX_DROPS: usize = 4096;

/// The packet block that the enhanced one replaced.
const OBSOLETE_PACKET: u64 = 2;

const EPB_FLAGS: u16 = 2;
const EPB_DROPCOUNT: u16 = 4;
const IF_TSOFFSET: u16 = 14;
const ISB_IFDROP: u16 = 5;
const ISB_OSDROP: u16 = 7;

/// Of `epb_flags`.
const CRC_ERROR: u64 = 1 << 24;

/// Packets that a capture missed, somewhere in these times.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Drops {
    pub times: RangeInclusive<Timestamp>,
    pub packets: u64,
}

#[derive(Default)]
pub(super) struct Contents {
    pub packets: u64,
    pub drops: Vec<Drops>,
    is_big_endian: bool,
    interfaces: Vec<Interface>,
    has_known_link: bool,
    /// The latest packet, and its bytes.
    frame: Option<Frame<'static>>,
    bytes: Vec<u8>,
}

struct Interface {
    link: Link,
    ticks_per_second: u64,
    /// Seconds.
    offset: i64,
    /// The time of its latest packet, and what that was at its latest statistics.
    latest: Timestamp,
    reported: Timestamp,
    dropped: u64,
}

/// A packet as any kind of block has it.
#[derive(Default)]
struct Record<'a> {
    interface: u32,
    ticks: u64,
    bytes: &'a [u8],
    length: u32,
    flags: u64,
    /// Since the interface's packet before.
    dropped: u64,
}

impl Contents {
    /// Says whether the block is a packet.
    pub fn take(&mut self, block: &PcapBlockOwned<'_>) -> Result<bool, Error> {
        let record = match block {
            PcapBlockOwned::LegacyHeader(header) => {
                let digits = if header.is_nanosecond_precision() { 9 } else { 6 };
                return self.describe(header.network, digits, 0).map(|()| false);
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(it)) => {
                // The parser reads this option as little-endian in any file.
                let offset = self.option(&it.options, IF_TSOFFSET) as i64;
                return self.describe(it.linktype, it.if_tsresol, offset).map(|()| false);
            }
            PcapBlockOwned::NG(Block::SectionHeader(it)) => {
                self.interfaces.clear();
                self.is_big_endian = it.big_endian();
                return Ok(false);
            }
            PcapBlockOwned::NG(Block::InterfaceStatistics(it)) => return self.report(it).map(|()| false),
            PcapBlockOwned::Legacy(it) => {
                let ticks =
                    u64::from(it.ts_sec) * self.interface(0)?.ticks_per_second + u64::from(it.ts_usec);
                Record { ticks, bytes: it.data, length: it.origlen, ..Record::default() }
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(it)) => Record {
                interface: it.if_id,
                ticks: u64::from(it.ts_high) << 32 | u64::from(it.ts_low),
                bytes: it.packet_data(),
                length: it.origlen,
                flags: self.option(&it.options, EPB_FLAGS),
                dropped: self.option(&it.options, EPB_DROPCOUNT),
            },
            PcapBlockOwned::NG(Block::Unknown(it))
                if self.number(&it.block_type.to_le_bytes()) == OBSOLETE_PACKET =>
            {
                self.obsolete_packet(it.data).ok_or(Error::Damaged(self.packets))?
            }
            PcapBlockOwned::NG(Block::SimplePacket(_)) => return Err(Error::Untimed),
            PcapBlockOwned::NG(_) => return Ok(false),
        };
        self.keep(&record).map(|()| true)
    }

    pub fn latest(&self) -> Option<Frame<'_>> {
        self.frame.map(|frame| Frame { bytes: &self.bytes, ..frame })
    }

    /// A link type that is not read, if no packet had any other kind.
    pub fn only_unknown_link(&self) -> Option<u16> {
        match self.frame?.link {
            Link::Unknown(number) if !self.has_known_link => Some(number),
            _ => None,
        }
    }

    fn keep(&mut self, record: &Record<'_>) -> Result<(), Error> {
        let damaged = Error::Damaged(self.packets);
        let interface = self.interface(record.interface)?;
        let nanos = i128::from(record.ticks) * i128::from(SECOND) / i128::from(interface.ticks_per_second)
            + i128::from(interface.offset) * i128::from(SECOND);
        let time = Timestamp(Nanos::try_from(nanos).map_err(|_| damaged)?);
        let before = std::mem::replace(&mut interface.latest, time);
        interface.dropped = interface.dropped.saturating_add(record.dropped);
        let link = interface.link;
        self.note_drops(before.min(time)..=time, record.dropped);
        self.has_known_link |= !matches!(link, Link::Unknown(_));
        self.frame = Some(Frame {
            interface: record.interface,
            direction: [None, Some(Direction::In), Some(Direction::Out), None][record.flags as usize & 3],
            has_crc_error: record.flags & CRC_ERROR != 0,
            ..Frame::new(time, link, &[], record.length as usize)
        });
        record.bytes.clone_into(&mut self.bytes);
        self.packets += 1;
        Ok(())
    }

    fn obsolete_packet<'a>(&self, body: &'a [u8]) -> Option<Record<'a>> {
        let (header, rest) = body.split_at_checked(20)?;
        let word = |at: usize| self.number(&header[at..at + 4]);
        Some(Record {
            interface: self.number(&header[..2]) as u32,
            ticks: word(4) << 32 | word(8),
            bytes: rest.get(..word(12) as usize)?,
            length: word(16) as u32,
            flags: 0,
            // All ones stands for an unknown count.
            dropped: Some(self.number(&header[2..4])).filter(|&count| count != 0xffff).unwrap_or(0),
        })
    }

    fn describe(&mut self, link: Linktype, resolution: u8, offset: i64) -> Result<(), Error> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(Error::Interfaces(MAX_INTERFACES));
        }
        let ticks_per_second = match resolution {
            digits @ ..128 => 10_u64.checked_pow(digits.into()),
            bits => 2_u64.checked_pow((bits - 128).into()),
        };
        self.interfaces.push(Interface {
            // The upper bits tell of frame check sequences.
            link: Link::new(link.0 as u16),
            ticks_per_second: ticks_per_second.ok_or(Error::Damaged(self.packets))?,
            offset,
            latest: Timestamp(Nanos::MIN),
            reported: Timestamp(Nanos::MIN),
            dropped: 0,
        });
        Ok(())
    }

    /// The counts are those since the capture began, so they include what the packet blocks have told.
    fn report(&mut self, block: &InterfaceStatisticsBlock<'_>) -> Result<(), Error> {
        let total =
            self.option(&block.options, ISB_IFDROP).saturating_add(self.option(&block.options, ISB_OSDROP));
        let interface = self.interface(block.if_id)?;
        let more = total.saturating_sub(interface.dropped);
        interface.dropped += more;
        let since = std::mem::replace(&mut interface.reported, interface.latest);
        self.note_drops(since..=Timestamp(Nanos::MAX), more);
        Ok(())
    }

    fn note_drops(&mut self, times: RangeInclusive<Timestamp>, packets: u64) {
        if packets == 0 {
            return;
        }
        let Some(last) = self.drops.get_mut(MAX_DROPS - 1) else {
            return self.drops.push(Drops { times, packets });
        };
        last.times = *last.times.start().min(times.start())..=*last.times.end().max(times.end());
        last.packets = last.packets.saturating_add(packets);
    }

    fn interface(&mut self, index: u32) -> Result<&mut Interface, Error> {
        self.interfaces.get_mut(index as usize).ok_or(Error::Damaged(self.packets))
    }

    /// Zero if it is absent.
    fn option(&self, options: &[PcapNGOption<'_>], code: u16) -> u64 {
        let value = options.iter().find(|option| option.code.0 == code).and_then(|it| it.as_bytes().ok());
        value.map_or(0, |bytes| self.number(bytes))
    }

    fn number(&self, bytes: &[u8]) -> u64 {
        let append = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        if self.is_big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rev().fold(0, append) }
    }
}
