//! The IP header of a captured packet, and its ports. `marking/bpf/packet.h` reads live ones in the same way.

use std::borrow::Cow;

use super::Undecoded;

pub(crate) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;
pub(crate) const SCTP: u8 = 132;
/// With DCCP and UDP-Lite.
pub(crate) const WITH_PORTS: [u8; 5] = [TCP, UDP, 33, SCTP, 136];
/// Stands for the VLAN priority of a frame without a tag.
pub(crate) const UNTAGGED: u8 = 8;

const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
/// The authentication header, which IPv4 has too.
pub(super) const AH: u8 = 51;
/// With the hop-by-hop and the destination options.
pub(super) const EXTENSIONS: [u8; 4] = [0, ROUTING, FRAGMENT, 60];

/// How many extension headers the kernel program passes.
const KERNEL_EXTENSIONS: usize = 4;
const MAX_EXTENSIONS: usize = 16;

/// Of the IP header with its extensions, which every packet that waits in a queue keeps. It has room for a
/// routing header of 60 segments.
const MAX_HEADER_BYTES: usize = 1024;

/// Each pair is the source and the destination.
#[derive(Clone, Debug, Default)]
pub(crate) struct Packet<'a> {
    pub version: u8,
    /// An IPv4 address is in the highest bits.
    pub addresses: [u128; 2],
    pub protocol: u8,
    pub ports: Option<[u16; 2]>,
    pub dscp: u8,
    pub ttl: u8,
    /// Of the innermost VLAN tag, as in the kernel program.
    pub priority: u8,
    pub label: u32,
    pub identification: u16,
    pub fragment: Option<Fragment>,
    /// Its fragments were packets of their own. Only the first one's bytes are at hand.
    pub is_reassembled: bool,
    /// What was captured, from the IP header on.
    pub captured: Cow<'a, [u8]>,
    /// Where the header of `protocol` starts.
    pub transport: usize,
    /// On the wire, without its link's header, padding and frame check sequence.
    pub length: usize,
    /// The last segment of a routing header that has some left.
    pub(super) final_destination: Option<u128>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Fragment {
    pub(super) identification: u32,
    /// Where its part starts in this packet, and in the datagram's data.
    pub(super) start: usize,
    pub(super) offset: usize,
    pub(super) is_last: bool,
}

impl<'a> Packet<'a> {
    /// `length` is from the IP header to the end of the frame on the wire.
    pub(super) fn read(bytes: &'a [u8], length: usize, priority: u8) -> Result<Self, Undecoded> {
        let short = if bytes.len() < length { Undecoded::CutShort } else { Undecoded::Malformed };
        let version = bytes.first().ok_or(short)? >> 4;
        let mut packet = Self { version, priority, captured: bytes.into(), ..Self::default() };
        match version {
            4 => packet.read_ipv4(length).ok_or(short)?,
            6 => packet.read_ipv6(length).ok_or(short)?,
            _ => return Err(Undecoded::Malformed),
        }
        if packet.transport < 20 {
            return Err(Undecoded::Malformed);
        }
        if packet.transport > MAX_HEADER_BYTES {
            return Err(Undecoded::TooDeep);
        }
        packet.read_ports();
        Ok(packet)
    }

    /// The same packet as its last receiver reads it, if the kernel program stops short of that: past every
    /// extension and authentication header, and with its final destination.
    pub(super) fn past_extensions(&self) -> Result<Option<Self>, Undecoded> {
        if !self.has_extension() && self.final_destination.is_none() {
            return Ok(None);
        }
        let mut packet = self.clone();
        for _ in KERNEL_EXTENSIONS..MAX_EXTENSIONS {
            if packet.has_extension() {
                packet.pass_extension().ok_or(Undecoded::CutShort)?;
            }
        }
        if packet.has_extension() || packet.transport > MAX_HEADER_BYTES {
            return Err(Undecoded::TooDeep);
        }
        packet.addresses[1] = packet.final_destination.take().unwrap_or(packet.addresses[1]);
        packet.read_ports();
        Ok(Some(packet))
    }

    /// A copy that outlives its frame, with at most `kept` bytes from the transport header on.
    pub(super) fn detached(&self, kept: usize) -> Packet<'static> {
        let end = self.captured.len().min(self.transport + kept);
        Packet { captured: self.captured[..end].to_vec().into(), ..*self }
    }

    /// What was captured from the transport header on, without the link's trailer.
    pub(super) fn payload(&self) -> &[u8] {
        self.captured.get(self.transport..self.captured.len().min(self.length)).unwrap_or_default()
    }

    /// The length of the IP and TCP headers together, if it is TCP.
    pub fn tcp_headers(&self) -> Option<usize> {
        let [data_offset] =
            self.field(self.transport + 12).filter(|_| self.protocol == TCP && self.ports.is_some())?;
        Some(self.transport + usize::from(data_offset >> 4) * 4)
    }

    pub fn field<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.captured.get(at..)?.first_chunk().copied()
    }

    pub(super) fn is_later_fragment(&self) -> bool {
        self.fragment.is_some_and(|fragment| fragment.offset > 0)
    }

    fn read_ipv4(&mut self, length: usize) -> Option<()> {
        let header = self.field::<20>(0)?;
        self.dscp = header[1] >> 2;
        self.ttl = header[8];
        self.protocol = header[9];
        // An offloaded packet's header may give no length.
        self.length = Some(usize::from(self.half(2)?)).filter(|&stated| stated > 0).unwrap_or(length);
        self.identification = self.half(4)?;
        let address = |at| Some(u128::from(u32::from_be_bytes(self.field(at)?)) << 96);
        self.addresses = [address(12)?, address(16)?];
        self.transport = usize::from(header[0] & 15) * 4;
        let place = self.half(6)?;
        self.note_fragment(self.identification.into(), place << 3, place & 0x2000 == 0);
        Some(())
    }

    fn read_ipv6(&mut self, length: usize) -> Option<()> {
        let first = u32::from_be_bytes(self.field(0)?);
        self.dscp = (first >> 22 & 63) as u8;
        self.label = first & 0xf_ffff;
        let payload = usize::from(self.half(4)?);
        self.length = if payload == 0 && length > usize::from(u16::MAX) { length } else { 40 + payload };
        self.addresses = [self.field(8)?, self.field(24)?].map(u128::from_be_bytes);
        [self.protocol, self.ttl] = self.field(6)?;
        self.transport = 40;
        for _ in 0..KERNEL_EXTENSIONS {
            if self.protocol == AH || !self.has_extension() || self.pass_extension().is_none() {
                break;
            }
        }
        Some(())
    }

    fn has_extension(&self) -> bool {
        !self.is_later_fragment()
            && (self.protocol == AH || self.version == 6 && EXTENSIONS.contains(&self.protocol))
    }

    fn pass_extension(&mut self) -> Option<()> {
        let at = self.transport;
        let [next, size, third, fourth] = self.field(at)?;
        self.transport += match self.protocol {
            FRAGMENT => 8,
            AH => 8 + 4 * usize::from(size),
            _ => 8 + 8 * usize::from(size),
        };
        match std::mem::replace(&mut self.protocol, next) {
            FRAGMENT => {
                let identification = self.field(at + 4).map_or(0, u32::from_be_bytes);
                self.note_fragment(
                    identification,
                    u16::from_be_bytes([third, fourth & 0xf8]),
                    fourth & 1 == 0,
                );
            }
            // Mobile IPv6 (RFC 6275) and segment routing (RFC 8754) list the last address first.
            ROUTING if matches!((third, fourth), (2 | 4, 1..)) => {
                self.final_destination = self.field(at + 8).map(u128::from_be_bytes);
            }
            _ => {}
        }
        Some(())
    }

    fn note_fragment(&mut self, identification: u32, offset: u16, is_last: bool) {
        if offset > 0 || !is_last {
            self.fragment =
                Some(Fragment { identification, start: self.transport, offset: offset.into(), is_last });
        }
    }

    fn read_ports(&mut self) {
        if WITH_PORTS.contains(&self.protocol)
            && !self.is_later_fragment()
            && self.transport + 4 <= self.length
        {
            self.ports = self.half(self.transport).zip(self.half(self.transport + 2)).map(Into::into);
        }
    }

    fn half(&self, at: usize) -> Option<u16> {
        self.field(at).map(u16::from_be_bytes)
    }
}
