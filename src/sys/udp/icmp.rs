//! Sockets for ICMP echo, and the ICMP errors that come back for a probe (`icmp(7)`).

use std::io;
use std::net::{IpAddr, SocketAddr};

use libc::{IPPROTO_ICMPV6, IPPROTO_IP, IPPROTO_IPV6, c_int};
use socket2::{Protocol, Type};

use super::{Datagram, Socket};
use crate::sys::checksum::checksum;
use crate::sys::scope::ResolvedScope;

const SOL_RAW: c_int = 255;
/// `ICMP_FILTER` and `ICMP6_FILTER`.
const FILTER: c_int = 1;

/// The types of an echo reply, and of the errors that say that a packet was discarded.
const ICMP_TYPES: (u8, &[u8]) = (0, &[3, 11, 12]);
const ICMPV6_TYPES: (u8, &[u8]) = (129, &[1, 2, 3, 4]);

/// What the kernel turns those errors into. A datagram that this host drops has another number.
const ICMP_ERRNOS: [c_int; 11] = [
    libc::EACCES,
    libc::ECONNREFUSED,
    libc::EHOSTDOWN,
    libc::EHOSTUNREACH,
    libc::EMSGSIZE,
    libc::ENETUNREACH,
    libc::ENONET,
    libc::ENOPROTOOPT,
    libc::EOPNOTSUPP,
    libc::EPROTO,
    // A redirect or a source quench, on a ping socket.
    libc::EREMOTEIO,
];

const ICMP_HEADER: usize = 8;
const IPV6_HEADER: usize = 40;
const IPV6_FRAGMENT: u8 = 44;

/// A router or the far end has discarded a probe.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct IcmpError {
    /// Of the probe. An echo request has port zero.
    pub destination: SocketAddr,
    /// In ICMP or ICMPv6, by the family of the destination.
    pub kind: u8,
    pub code: u8,
    quote: [u8; Self::QUOTE],
    quoted: usize,
}

/// What a raw socket has received. The port of a local end is the identifier of the echo request.
pub(crate) enum IcmpMessage<'a> {
    /// Its payload is the ICMP message.
    EchoReply(Datagram<'a>),
    Error {
        local: SocketAddr,
        error: IcmpError,
    },
}

impl Socket {
    /// Needs no privilege if the system allows it to one of our groups. Its port is its identifier.
    pub fn ping(address: IpAddr, scope: &ResolvedScope) -> io::Result<Self> {
        Self::open(address, scope, Type::DGRAM, Some(protocol(address)))
    }

    /// Needs `CAP_NET_RAW`. If it `receives`, it gets every echo reply and error that this host does.
    pub fn raw_icmp(address: IpAddr, scope: &ResolvedScope, receives: bool) -> io::Result<Self> {
        let socket = Self {
            sees_queue_drops: true,
            ..Self::open(address, scope, Type::RAW, Some(protocol(address)))?
        };
        let (reply, errors) = types(address.is_ipv4());
        let mut blocked = [u32::MAX; 8];
        for &kind in errors.iter().chain([&reply]).filter(|_| receives) {
            blocked[usize::from(kind / 32)] &= !(1 << (kind % 32));
        }
        match address {
            IpAddr::V4(_) => socket.set_option(SOL_RAW, FILTER, &blocked[0])?,
            IpAddr::V6(_) => socket.set_option(IPPROTO_ICMPV6, FILTER, &blocked)?,
        }
        Ok(socket)
    }

    /// Has ICMP errors come with the times of departure: see [`super::Batch::errors`]. One that has not been read also
    /// fails the next call that sends or receives, once.
    pub fn report_errors(&mut self) -> io::Result<()> {
        (self.reports_errors, self.sees_queue_drops) = (true, true);
        match self.is_ipv4 {
            true => self.set(IPPROTO_IP, libc::IP_RECVERR, 1),
            false => self.set(IPPROTO_IPV6, libc::IPV6_RECVERR, 1),
        }
    }

    pub fn reports_errors(&self) -> bool {
        self.reports_errors
    }

    /// Whether an ICMP error can fail a send like this. If a route has done so, nothing has left either.
    pub fn may_be_icmp_error(&self, error: &io::Error) -> bool {
        self.reports_errors && error.raw_os_error().is_some_and(|number| ICMP_ERRNOS.contains(&number))
    }

    /// Leaves the error queue as it is. Reading that queue does the same, unless it is empty, and the socket would then
    /// stay ready.
    pub fn clear_icmp_error(&self) {
        if self.reports_errors {
            let _ = self.inner.take_error();
        }
    }
}

impl IcmpError {
    /// So much is kept of what the error quotes.
    pub(super) const QUOTE: usize = 8;

    /// Nothing for a type that discards no packet, such as a redirect.
    pub fn new(destination: SocketAddr, kind: u8, code: u8, quote: &[u8]) -> Option<Self> {
        let quoted = quote.len().min(Self::QUOTE);
        let mut error = Self { destination, kind, code, quote: [0; _], quoted };
        error.quote[..quoted].copy_from_slice(&quote[..quoted]);
        types(destination.is_ipv4()).1.contains(&kind).then_some(error)
    }

    /// The start of the probe, as it was handed to its socket. Some routers quote none of a UDP payload.
    pub fn quote(&self) -> &[u8] {
        &self.quote[..self.quoted]
    }
}

impl<'a> IcmpMessage<'a> {
    /// Nothing if it is damaged, or an error about anything but ICMP.
    pub fn read(packet: Datagram<'a>) -> Option<Self> {
        let is_ipv4 = packet.source.is_ipv4();
        // For IPv4 the kernel gives the header too, and has not yet looked at the checksum.
        let message = if is_ipv4 { after_ipv4_header(packet.payload)? } else { packet.payload };
        let (&[kind, code, ..], body) = message.split_first_chunk::<ICMP_HEADER>()?;
        if is_ipv4 && checksum(message) != 0 {
            return None;
        }
        let local = |echo: &[u8]| {
            Some(SocketAddr::new(packet.destination.ip(), u16::from_be_bytes(*echo.get(4..)?.first_chunk()?)))
        };
        if kind == types(is_ipv4).0 {
            return Some(Self::EchoReply(Datagram {
                payload: message,
                destination: local(message)?,
                ..packet
            }));
        }
        let (destination, quote) = if is_ipv4 { quoted_ipv4(body)? } else { quoted_ipv6(body)? };
        Some(Self::Error {
            local: local(quote)?,
            error: IcmpError::new((destination, 0).into(), kind, code, quote)?,
        })
    }
}

fn protocol(address: IpAddr) -> Protocol {
    if address.is_ipv4() { Protocol::ICMPV4 } else { Protocol::ICMPV6 }
}

fn types(is_ipv4: bool) -> (u8, &'static [u8]) {
    if is_ipv4 { ICMP_TYPES } else { ICMPV6_TYPES }
}

fn after_ipv4_header(packet: &[u8]) -> Option<&[u8]> {
    packet.get(usize::from(packet.first()? & 15).max(5) * 4..)
}

/// The destination and the ICMP message of a packet, if it is one or the first fragment of one.
fn quoted_ipv4(packet: &[u8]) -> Option<(IpAddr, &[u8])> {
    let header: &[u8; 20] = packet.first_chunk()?;
    let offset = u16::from_be_bytes([header[6], header[7]]) & 0x1fff;
    let destination = IpAddr::from(*header.last_chunk::<4>()?);
    (c_int::from(header[9]) == libc::IPPROTO_ICMP && offset == 0)
        .then_some((destination, after_ipv4_header(packet)?))
}

fn quoted_ipv6(packet: &[u8]) -> Option<(IpAddr, &[u8])> {
    let (header, mut rest) = packet.split_first_chunk::<IPV6_HEADER>()?;
    let mut next_header = header[6];
    if next_header == IPV6_FRAGMENT {
        let (&[next, _, high, low, ..], after) = rest.split_first_chunk::<8>()?;
        (next_header, rest) = (u16::from_be_bytes([high, low]) >> 3 == 0).then_some((next, after))?;
    }
    (c_int::from(next_header) == IPPROTO_ICMPV6).then_some((IpAddr::from(*header.last_chunk::<16>()?), rest))
}
