//! The header of a TCP segment.

use crate::capture::Packet;
use crate::time::Timestamp;

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const MSS: u8 = 2;
const TIMESTAMPS: u8 = 8;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Segment {
    pub time: Timestamp,
    pub dscp: u8,
    pub ttl: u8,
    pub sequence: u32,
    pub ack: Option<u32>,
    /// Bytes of data.
    pub length: u32,
    pub is_syn: bool,
    pub is_fin: bool,
    pub is_reset: bool,
    pub mss: Option<u16>,
    /// TSval and TSecr (RFC 7323).
    pub stamp: Option<u32>,
    pub echo: Option<u32>,
}

impl Segment {
    /// Nothing for a fragment, or if the header is not all there.
    pub fn read(packet: &Packet<'_>, time: Timestamp) -> Option<Self> {
        let headers = packet.tcp_headers().filter(|_| !packet.is_fragment)?;
        let (fixed, mut options) =
            packet.captured.get(packet.transport..headers)?.split_first_chunk::<20>()?;
        let word = |bytes: &[u8], at: usize| bytes.get(at..)?.first_chunk().copied().map(u32::from_be_bytes);
        let has = |flag: u8| fixed[13] & flag != 0;
        let mut segment = Self {
            time,
            dscp: packet.dscp,
            ttl: packet.ttl,
            sequence: word(fixed, 4)?,
            ack: word(fixed, 8).filter(|_| has(0x10)),
            length: packet.length.checked_sub(headers)?.try_into().ok()?,
            is_syn: has(0x02),
            is_fin: has(0x01),
            is_reset: has(0x04),
            ..Self::default()
        };
        loop {
            let size = match *options {
                [NO_OPERATION, ..] => 1,
                [kind, size @ 2..=u8::MAX, ..] if kind != END => usize::from(size),
                _ => return Some(segment),
            };
            match options.split_off(..size)? {
                &[MSS, 4, high, low] => segment.mss = Some(u16::from_be_bytes([high, low])),
                [TIMESTAMPS, 10, values @ ..] => {
                    (segment.stamp, segment.echo) = (word(values, 0), word(values, 4))
                }
                _ => {}
            }
        }
    }

    /// The sequence numbers that it takes.
    pub fn size(&self) -> i64 {
        i64::from(self.length) + i64::from(self.is_syn) + i64::from(self.is_fin)
    }
}
