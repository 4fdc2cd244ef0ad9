//! The IP header of a captured packet, and its ports. `marking/bpf/packet.h` reads live ones in the same way.

use super::Frame;

pub(crate) const TCP: u8 = 6;
pub(crate) const SCTP: u8 = 132;
/// With UDP, DCCP and UDP-Lite.
pub(crate) const WITH_PORTS: [u8; 5] = [TCP, 17, 33, SCTP, 136];
/// Stands for the VLAN priority of a frame without a tag.
pub(crate) const UNTAGGED: u8 = 8;

const FRAGMENT: u8 = 44;
/// With the hop-by-hop options, the routing header and the destination options.
const EXTENSIONS: [u8; 4] = [0, 43, FRAGMENT, 60];
const MAX_EXTENSIONS: usize = 4;

/// Each pair is the source and the destination.
#[derive(Debug, Default)]
pub(crate) struct Packet<'a> {
    pub version: u8,
    /// An IPv4 address is in the highest bits.
    pub addresses: [u128; 2],
    pub protocol: u8,
    pub ports: Option<[u16; 2]>,
    pub dscp: u8,
    pub ttl: u8,
    pub priority: u8,
    pub label: u32,
    pub identification: u16,
    pub is_fragment: bool,
    /// What was captured, from the IP header on.
    pub captured: &'a [u8],
    /// Where the header of `protocol` starts.
    pub transport: usize,
    /// On the wire, without its link's header and padding.
    pub length: usize,
}

impl<'a> Packet<'a> {
    /// Nothing unless the frame holds an IP header.
    pub fn of(frame: &Frame<'a>) -> Option<Self> {
        let ip = frame.ip()?;
        let version = ip.bytes.first()? >> 4;
        let priority = ip.priority.unwrap_or(UNTAGGED);
        let mut packet = Self { version, priority, captured: ip.bytes, ..Self::default() };
        let is_later_fragment =
            if version == 4 { packet.read_ipv4(ip.length) } else { packet.read_ipv6(ip.length) }?;
        if WITH_PORTS.contains(&packet.protocol)
            && !is_later_fragment
            && packet.transport + 4 <= packet.length
        {
            packet.ports =
                packet.half(packet.transport).zip(packet.half(packet.transport + 2)).map(Into::into);
        }
        Some(packet)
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

    fn read_ipv4(&mut self, length: usize) -> Option<bool> {
        let header = self.captured.first_chunk::<20>()?;
        self.dscp = header[1] >> 2;
        self.ttl = header[8];
        self.protocol = header[9];
        // An offloaded packet's header may give no length.
        self.length = Some(usize::from(self.half(2)?)).filter(|&stated| stated > 0).unwrap_or(length);
        (self.identification, self.is_fragment) = (self.half(4)?, self.half(6)? & 0x3fff != 0);
        let address = |at| Some(u128::from(u32::from_be_bytes(self.field(at)?)) << 96);
        self.addresses = [address(12)?, address(16)?];
        self.transport = usize::from(header[0] & 15) * 4;
        (self.transport >= 20).then_some(self.half(6)? & 0x1fff != 0)
    }

    fn read_ipv6(&mut self, length: usize) -> Option<bool> {
        let first = u32::from_be_bytes(self.field(0)?);
        self.dscp = (first >> 22 & 63) as u8;
        self.label = first & 0xf_ffff;
        let payload = usize::from(self.half(4)?);
        self.length = if payload == 0 && length > usize::from(u16::MAX) { length } else { 40 + payload };
        self.addresses = [self.field(8)?, self.field(24)?].map(u128::from_be_bytes);
        [self.protocol, self.ttl] = self.field(6)?;
        self.transport = 40;
        for _ in 0..MAX_EXTENSIONS {
            let extension = self.field(self.transport).filter(|_| EXTENSIONS.contains(&self.protocol));
            let Some([next, size, high, low]) = extension else { break };
            let is_fragment = std::mem::replace(&mut self.protocol, next) == FRAGMENT;
            self.is_fragment |= is_fragment;
            self.transport += if is_fragment { 8 } else { 8 + 8 * usize::from(size) };
            if is_fragment && high | low & 0xf8 != 0 {
                return Some(true);
            }
        }
        Some(false)
    }

    fn half(&self, at: usize) -> Option<u16> {
        self.field(at).map(u16::from_be_bytes)
    }
}
