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
    /// The snap length has left some out.
    pub has_cut_options: bool,
}

impl Segment {
    /// It needs the header as far as its flags.
    pub fn read(packet: &Packet<'_>, time: Timestamp) -> Result<Self, &'static str> {
        let (headers, fixed) = (packet.tcp_headers().zip(packet.field::<14>(packet.transport)))
            .ok_or("the snap length cut off a segment's header")?;
        let length = packet.length.checked_sub(headers).filter(|_| headers >= packet.transport + 20);
        let has = |flag: u8| fixed[13] & flag != 0;
        let mut segment = Self {
            time,
            dscp: packet.dscp,
            ttl: packet.ttl,
            sequence: word(&fixed, 4).unwrap_or_default(),
            ack: word(&fixed, 8).filter(|_| has(0x10)),
            length: length.and_then(|it| it.try_into().ok()).ok_or("a segment's header was malformed")?,
            is_syn: has(0x02),
            is_fin: has(0x01),
            is_reset: has(0x04),
            has_cut_options: headers > packet.captured.len().max(packet.transport + 20),
            ..Self::default()
        };
        let options = packet.captured.get(packet.transport + 20..headers.min(packet.captured.len()));
        segment.read_options(options.unwrap_or_default());
        Ok(segment)
    }

    /// The sequence numbers that it takes.
    pub fn size(&self) -> i64 {
        i64::from(self.length) + i64::from(self.is_syn) + i64::from(self.is_fin)
    }

    fn read_options(&mut self, mut options: &[u8]) {
        loop {
            let size = match *options {
                [NO_OPERATION, ..] => 1,
                [kind, size @ 2..=u8::MAX, ..] if kind != END => usize::from(size),
                _ => return,
            };
            match options.split_off(..size) {
                Some(&[MSS, 4, high, low]) => self.mss = Some(u16::from_be_bytes([high, low])),
                Some([TIMESTAMPS, 10, values @ ..]) => {
                    (self.stamp, self.echo) = (word(values, 0), word(values, 4))
                }
                Some(_) => {}
                None => return,
            }
        }
    }
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_be_bytes)
}
