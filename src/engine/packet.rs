//! The test packets that STAMP and TWAMP share (RFC 8762, Sections 4.2 and 4.3, with the SSID of RFC 8972).
//!
//! A TWAMP peer may send them shorter. Keys and extensions are left to each protocol.

use crate::stats::{self, Observation, Reflection};
use crate::sys::udp::Datagram;
use crate::time::{ErrorEstimate, Format, Nanos, Now, SECOND};

/// A packet that echoes a time this recent, where replies echo one, answers a reply of ours.
const LOOP_WINDOW: Nanos = 300 * SECOND;

/// Where the fields lie in one mode.
#[derive(Debug, PartialEq)]
pub(crate) struct Layout {
    /// The length of the base packet, in both directions. TLVs follow it.
    pub length: usize,
    /// The length of a TWAMP sender's header, to which padding is added.
    pub twamp_header: usize,
    shortest_probe: usize,
    shortest_reply: usize,
    timestamp: usize,
    error_estimate: usize,
    ssid: usize,
    received: usize,
    /// Where a reply holds its copy of the probe's first fields.
    echo: usize,
    ttl: usize,
}

impl Layout {
    pub const OPEN: &Self = &Self {
        length: 44,
        twamp_header: 14,
        shortest_probe: 14,
        shortest_reply: 38,
        timestamp: 4,
        error_estimate: 12,
        ssid: 14,
        received: 16,
        echo: 24,
        ttl: 40,
    };

    pub const AUTHENTICATED: &Self = &Self {
        length: 112,
        twamp_header: 48,
        shortest_probe: 112,
        shortest_reply: 112,
        timestamp: 16,
        error_estimate: 24,
        ssid: 26,
        received: 32,
        echo: 48,
        ttl: 80,
    };

    pub fn new(authenticated: bool) -> &'static Self {
        if authenticated { Self::AUTHENTICATED } else { Self::OPEN }
    }

    /// Whether a probe is whole and has zeros where STAMP wants them. TWAMP Light has padding there, so its
    /// SSID means nothing.
    pub fn is_stamp_probe(&self, packet: &[u8]) -> bool {
        packet.len() >= self.length && packet[self.received..self.ttl].iter().all(|&byte| byte == 0)
    }
}

/// What a packet says of itself. A reply also holds its probe's.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Header {
    pub sequence: u32,
    pub timestamp: u64,
    pub error_estimate: ErrorEstimate,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Probe {
    pub header: Header,
    pub ssid: u16,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Reply {
    pub header: Header,
    pub ssid: u16,
    pub received: u64,
    pub probe: Header,
    /// The probe's TTL on arrival. The shortest replies lack it.
    pub ttl: Option<u8>,
}

impl Probe {
    pub fn parse(packet: &[u8], layout: &Layout) -> Option<Self> {
        let header = Header::parse(packet, layout).filter(|_| packet.len() >= layout.shortest_probe)?;
        Some(Self { header, ssid: field(packet, layout.ssid).map_or(0, u16::from_be_bytes) })
    }

    /// Fills the base packet at the start of `packet`.
    pub fn write(&self, packet: &mut [u8], layout: &Layout) {
        packet[..layout.length].fill(0);
        self.header.write(packet, layout);
        put(packet, layout.ssid, self.ssid.to_be_bytes());
    }
}

impl Reply {
    pub fn parse(packet: &[u8], layout: &Layout) -> Option<Self> {
        let Probe { header, ssid } =
            Probe::parse(packet, layout).filter(|_| packet.len() >= layout.shortest_reply)?;
        Some(Self {
            header,
            ssid,
            received: u64::from_be_bytes(field(packet, layout.received)?),
            probe: Header::parse(&packet[layout.echo..], layout)?,
            ttl: packet.get(layout.ttl).copied(),
        })
    }

    /// Fills the base packet at the start of `packet`.
    pub fn write(&self, packet: &mut [u8], layout: &Layout) {
        Probe { header: self.header, ssid: self.ssid }.write(packet, layout);
        put(packet, layout.received, self.received.to_be_bytes());
        self.probe.write(&mut packet[layout.echo..], layout);
        packet[layout.ttl] = self.ttl.unwrap_or(0);
    }

    /// Whether what a reflector received as a probe answers one of its own replies, written in `format`.
    ///
    /// One forged packet could otherwise keep two reflectors, or a reflector and an echo service, answering
    /// each other for ever. Random padding looks like this less than once in 10^11 packets.
    pub fn answers_our_reply(&self, format: Format, now: &Now) -> bool {
        let age = || now.wall - format.decode(self.probe.timestamp, now.wall, now.quality.tai_offset);
        self.probe.timestamp != 0
            && self.probe.error_estimate == ErrorEstimate::new(now.quality, format)
            && (-SECOND..LOOP_WINDOW).contains(&age())
    }

    /// What a meter needs of this reply, which came in `datagram`. Nothing if a timestamp is zero.
    pub fn measure(&self, datagram: &Datagram<'_>, now: &Now) -> Option<stats::Reply> {
        let Header { sequence, timestamp, error_estimate } = self.header;
        if [timestamp, self.received, self.probe.timestamp].contains(&0) {
            return None;
        }
        let time = |wire| error_estimate.format().decode(wire, now.wall, now.quality.tai_offset);
        let received = time(self.received);
        let sent = time(timestamp);
        Some(stats::Reply {
            sequence: self.probe.sequence,
            echo: self.probe.timestamp,
            predates_run: false,
            arrived: datagram.arrived,
            stamped_by_kernel: datagram.stamped_by_kernel,
            is_reassembled: datagram.is_reassembled,
            reflection: Some(Reflection { sequence, received, sent, error_estimate }),
            forward: Observation { ttl: self.ttl.filter(|&ttl| ttl != 0), ..Observation::default() },
            backward: Observation { ttl: Some(datagram.ttl), dscp: Some(datagram.dscp()), sent_dscp: None },
        })
    }

    /// Puts the time of sending into a reply that is otherwise written.
    pub fn stamp(packet: &mut [u8], layout: &Layout, timestamp: u64) {
        put(packet, layout.timestamp, timestamp.to_be_bytes());
    }
}

impl Header {
    fn parse(packet: &[u8], layout: &Layout) -> Option<Self> {
        Some(Self {
            sequence: u32::from_be_bytes(field(packet, 0)?),
            timestamp: u64::from_be_bytes(field(packet, layout.timestamp)?),
            error_estimate: ErrorEstimate(u16::from_be_bytes(field(packet, layout.error_estimate)?)),
        })
    }

    fn write(&self, packet: &mut [u8], layout: &Layout) {
        put(packet, 0, self.sequence.to_be_bytes());
        put(packet, layout.timestamp, self.timestamp.to_be_bytes());
        put(packet, layout.error_estimate, self.error_estimate.0.to_be_bytes());
    }
}

pub(crate) fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

pub(crate) fn put<const N: usize>(bytes: &mut [u8], at: usize, value: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&value);
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn hex(text: &str) -> Vec<u8> {
        let digits: Vec<u8> = text.chars().filter_map(|digit| Some(digit.to_digit(16)? as u8)).collect();
        digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
    }

    const REPLY: Reply = Reply {
        header: Header {
            sequence: 1,
            timestamp: 0x3333_3333_4444_4444,
            error_estimate: ErrorEstimate(0x8102),
        },
        ssid: 0xabcd,
        received: 0x2222_2222_5555_5555,
        probe: Header {
            sequence: 9,
            timestamp: 0x1111_1111_6666_6666,
            error_estimate: ErrorEstimate(0x4001),
        },
        ttl: Some(254),
    };

    #[test]
    fn replies_in_both_directions() {
        let open = "00000001 33333333 44444444 8102abcd 22222222 55555555
                    00000009 11111111 66666666 40010000 fe000000";
        let authenticated = "00000001 00000000 00000000 00000000 33333333 44444444 8102abcd 00000000
                             22222222 55555555 00000000 00000000 00000009 00000000 00000000 00000000
                             11111111 66666666 40010000 00000000 fe000000 00000000 00000000 00000000
                             00000000 00000000 00000000 00000000";
        for (text, layout) in [(open, Layout::OPEN), (authenticated, Layout::AUTHENTICATED)] {
            let mut packet = vec![0xff; layout.length];
            REPLY.write(&mut packet, layout);
            assert_eq!(packet, hex(text));
            assert_eq!(Reply::parse(&packet, layout), Some(REPLY));
        }
    }

    #[test]
    fn short_packets_are_read_as_far_as_twamp_light_sends_them() {
        let mut packet = [0; 44];
        REPLY.write(&mut packet, Layout::OPEN);
        assert_eq!(Reply::parse(&packet[..41], Layout::OPEN), Some(REPLY));
        assert_eq!(Reply::parse(&packet[..38], Layout::OPEN), Some(Reply { ttl: None, ..REPLY }));
        assert_eq!(Reply::parse(&packet[..37], Layout::OPEN), None);
        assert_eq!(Probe::parse(&packet[..14], Layout::OPEN), Some(Probe { header: REPLY.header, ssid: 0 }));
        assert_eq!(Probe::parse(&packet[..13], Layout::OPEN), None);
        assert_eq!(Probe::parse(&packet, Layout::AUTHENTICATED), None);
    }
}
