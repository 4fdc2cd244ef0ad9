//! The probes of a trace, and the answers that quote them.
//!
//! A probe's number is where no router hashes it: in the sequence number of TCP and of ICMP echo, and for UDP in the
//! payload. A router may quote no payload in IPv4, so there it is in the IP identification too.

use std::net::{IpAddr, SocketAddr};

use super::TRACEROUTE_PORT;
use super::network::{Answer, AnswerKind, Probe, WhichFlow};
use crate::engine::echo::{self, Echo};
use crate::engine::{Flow, TRACE_MARK, Transport};
use crate::sys::checksum::checksum;
use crate::sys::udp::QueuedError;

const UDP_HEADER: usize = 8;
const TCP_HEADER: usize = 20;
const DONT_FRAGMENT: u8 = 0x40;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

pub(super) struct Packets {
    /// Its source is whole. For ICMP the source port is the identifier.
    pub flow: Flow,
    /// The source port of other flows.
    pub other_port: u16,
    /// Stands for probe zero. It is from 1 to 32,768, since the kernel replaces an identification of zero.
    pub first_id: u16,
}

/// An IP packet, or as much as is quoted of one.
struct Ip<'a> {
    destination: IpAddr,
    protocol: u8,
    traffic_class: u8,
    ttl: u8,
    /// Only in IPv4.
    identification: Option<u16>,
    payload: &'a [u8],
}

impl Packets {
    pub fn is_ipv4(&self) -> bool {
        self.flow.destination.is_ipv4()
    }

    pub fn protocol(&self) -> u8 {
        protocol(self.flow.transport, self.is_ipv4())
    }

    /// The source and the destination of a probe.
    pub fn ends(&self, flow: WhichFlow) -> (SocketAddr, SocketAddr) {
        let (mut source, mut destination) = (self.flow.source.address, self.flow.destination);
        if let WhichFlow::Other(index) = flow {
            source.set_port(self.other_port);
            destination.set_port(TRACEROUTE_PORT + u16::from(index));
        }
        (source, destination)
    }

    /// What an ordinary socket is given: the payload of UDP, or the whole of an echo request.
    pub fn message(&self, number: u16, probe: Probe) -> Vec<u8> {
        let mut segment = self.segment(number, probe);
        segment.split_off(if self.flow.transport == Transport::Udp { UDP_HEADER } else { 0 })
    }

    /// The whole IP packet. The kernel sums an IPv4 header.
    pub fn packet(&self, number: u16, probe: Probe) -> Vec<u8> {
        let Flow { traffic_class, flow_label, .. } = self.flow;
        let segment = self.segment(number, probe);
        let mut packet = Vec::new();
        if self.is_ipv4() {
            packet.extend([0x45, traffic_class]);
            packet.extend(((self.ip_header() + segment.len()) as u16).to_be_bytes());
            packet.extend(self.id(number).to_be_bytes());
            packet.extend([DONT_FRAGMENT, 0, probe.ttl, self.protocol(), 0, 0]);
        } else {
            packet.extend((6 << 28 | u32::from(traffic_class) << 20 | flow_label).to_be_bytes());
            packet.extend((segment.len() as u16).to_be_bytes());
            packet.extend([self.protocol(), probe.ttl]);
        }
        [packet, self.addresses(), segment].concat()
    }

    /// Reads what a raw socket for ICMP has got.
    pub fn read_icmp(&self, from: IpAddr, packet: &[u8]) -> Option<Answer> {
        let message = self.icmp_message(packet)?;
        let Some((kind, quoted)) = self.read_error(message) else {
            return self.read_echo_reply(from, message);
        };
        let port = half(quoted.payload, 0)?;
        let is_own_port = port == self.flow.source.address.port();
        let id = match self.flow.transport {
            Transport::Udp if is_own_port || port == self.other_port => {
                match quoted.payload.get(UDP_HEADER..)? {
                    // The test's own packets have the same ports.
                    payload if payload.len() >= TRACE_MARK.len() + 2 => udp_id(payload)?,
                    _ => quoted.identification?,
                }
            }
            Transport::Tcp if is_own_port => half(quoted.payload, 4)?,
            Transport::Icmp => self.own_echo(Echo::read_request(quoted.payload, self.is_ipv4())?)?,
            _ => return None,
        };
        Some(Answer {
            dscp: Some(quoted.traffic_class >> 2),
            ttl: Some(quoted.ttl),
            ..self.answer(id, from, kind)?
        })
    }

    /// Whether what a raw socket for ICMP has got refuses a UDP packet of the flow that is no probe.
    pub fn refuses_the_test(&self, packet: &[u8]) -> bool {
        let Some((AnswerKind::Unreachable(_), quoted)) =
            self.icmp_message(packet).and_then(|it| self.read_error(it))
        else {
            return false;
        };
        let ports = [self.flow.source.address, self.flow.destination].map(|end| Some(end.port()));
        let payload = quoted.payload.get(UDP_HEADER..).filter(|payload| payload.len() >= TRACE_MARK.len());
        self.flow.transport == Transport::Udp
            && [0, 2].map(|at| half(quoted.payload, at)) == ports
            && payload.is_some_and(|payload| !payload.starts_with(TRACE_MARK))
    }

    fn icmp_message<'a>(&self, packet: &'a [u8]) -> Option<&'a [u8]> {
        // The kernel has checked ICMPv6.
        self.without_ip_header(packet).filter(|message| !self.is_ipv4() || checksum(message) == 0)
    }

    /// Nothing unless it is about a packet with the flow's destination and protocol.
    fn read_error<'a>(&self, message: &'a [u8]) -> Option<(AnswerKind, Ip<'a>)> {
        let (&[kind, code, _, _, a, b, c, d], quote) = message.split_first_chunk()?;
        let kind = AnswerKind::of_error(self.is_ipv4(), kind, code, u32::from_be_bytes([a, b, c, d]))?;
        let quoted = Ip::read(quote)?;
        ((quoted.destination, quoted.protocol) == (self.flow.destination.ip(), self.protocol()))
            .then_some((kind, quoted))
    }

    /// Reads what a raw socket for TCP has got.
    pub fn read_tcp(&self, from: IpAddr, packet: &[u8]) -> Option<Answer> {
        let segment = self.without_ip_header(packet)?;
        let flags = *segment.get(13)?;
        let ends = (SocketAddr::new(from, half(segment, 0)?), half(segment, 2)?);
        let Flow { source, destination, .. } = &self.flow;
        if ends != (SocketAddr::new(destination.ip(), destination.port()), source.address.port())
            || flags & ACK == 0
            || flags & (SYN | RST) == 0
        {
            return None;
        }
        // Whether or not the padding is acknowledged, the upper half is the probe's.
        self.answer(half(segment, 8)?, from, AnswerKind::Reply)
    }

    pub fn read_echo_reply(&self, from: IpAddr, message: &[u8]) -> Option<Answer> {
        let is_expected = self.flow.transport == Transport::Icmp && from == self.flow.destination.ip();
        let echo = Echo::read_reply(message, self.is_ipv4()).filter(|_| is_expected)?;
        self.answer(self.own_echo(echo)?, from, AnswerKind::Reply)
    }

    /// Reads an error of an ordinary socket, which the kernel has found to be that socket's.
    pub fn read_queued(&self, error: &QueuedError<'_>) -> Option<Answer> {
        let kind = AnswerKind::of_error(self.is_ipv4(), error.kind, error.code, error.mtu)?;
        let id = match self.flow.transport {
            Transport::Icmp => Echo::read_request(error.payload, self.is_ipv4()).map(|echo| echo.sequence),
            _ => udp_id(error.payload),
        };
        let number = id.map(|id| id.wrapping_sub(self.first_id));
        let dscp = error.traffic_class.map(|class| class >> 2);
        Some(Answer { number, from: error.sender, kind, dscp, ttl: None, age: 0 })
    }

    fn segment(&self, number: u16, probe: Probe) -> Vec<u8> {
        let id = self.id(number);
        let (source, destination) = self.ends(probe.flow);
        let mut segment = [source.port(), destination.port()].map(u16::to_be_bytes).concat();
        let checksum_at = match self.flow.transport {
            Transport::Udp => {
                segment.extend([&[0; 4][..], TRACE_MARK, &id.to_be_bytes()].concat());
                6
            }
            Transport::Tcp => {
                segment.extend(id.to_be_bytes());
                segment.extend([0, 0, 0, 0, 0, 0, (TCP_HEADER as u8 / 4) << 4, SYN, 0xff, 0xff, 0, 0, 0, 0]);
                16
            }
            Transport::Icmp => {
                // Some routers hash the checksum, which this data keeps the same.
                let echo = Echo { identifier: source.port(), sequence: id, data: &(!id).to_be_bytes() };
                segment.resize(echo::HEADER + echo.data.len(), 0);
                echo.write_request(self.is_ipv4(), &mut segment);
                2
            }
        };
        let wanted = probe.size.map_or(0, usize::from).saturating_sub(self.ip_header());
        segment.resize(wanted.max(segment.len()), 0);
        let length = (segment.len() as u16).to_be_bytes();
        match self.flow.transport {
            Transport::Udp => segment[4..6].copy_from_slice(&length),
            Transport::Icmp if self.is_ipv4() => return segment,
            _ => {}
        }
        let sum = checksum(&[&self.addresses()[..], &[0, self.protocol()], &length, &segment].concat());
        // In UDP, zero would mean that there is none.
        let sum = if sum == 0 && self.flow.transport == Transport::Udp { u16::MAX } else { sum };
        segment[checksum_at..][..2].copy_from_slice(&sum.to_be_bytes());
        segment
    }

    fn addresses(&self) -> Vec<u8> {
        let octets = |end: SocketAddr| match end.ip() {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        [self.flow.source.address, self.flow.destination].map(octets).concat()
    }

    fn ip_header(&self) -> usize {
        if self.is_ipv4() { 20 } else { 40 }
    }

    /// A raw socket gets the header only in IPv4.
    fn without_ip_header<'a>(&self, packet: &'a [u8]) -> Option<&'a [u8]> {
        if self.is_ipv4() { Ip::read(packet).map(|ip| ip.payload) } else { Some(packet) }
    }

    fn id(&self, number: u16) -> u16 {
        self.first_id.wrapping_add(number)
    }

    fn own_echo(&self, echo: Echo<'_>) -> Option<u16> {
        (echo.identifier == self.flow.source.address.port()).then_some(echo.sequence)
    }

    fn answer(&self, id: u16, from: IpAddr, kind: AnswerKind) -> Option<Answer> {
        Some(Answer {
            number: Some(id.checked_sub(self.first_id)?),
            from,
            kind,
            dscp: None,
            ttl: None,
            age: 0,
        })
    }
}

impl<'a> Ip<'a> {
    fn read(packet: &'a [u8]) -> Option<Self> {
        Some(match *packet.first_chunk()? {
            [first @ 0x45..0x50, traffic_class, _, _, high, low, _, _, ttl, protocol] => Self {
                destination: (*packet.get(16..)?.first_chunk::<4>()?).into(),
                protocol,
                traffic_class,
                ttl,
                identification: Some(u16::from_be_bytes([high, low])),
                payload: packet.get(usize::from(first & 0xf) * 4..)?,
            },
            [high @ 0x60..0x70, low, _, _, _, _, protocol, ttl, ..] => Self {
                destination: (*packet.get(24..)?.first_chunk::<16>()?).into(),
                protocol,
                traffic_class: high << 4 | low >> 4,
                ttl,
                identification: None,
                payload: packet.get(40..)?,
            },
            _ => return None,
        })
    }
}

/// The number in the IP header.
pub(super) fn protocol(transport: Transport, is_ipv4: bool) -> u8 {
    (match transport {
        Transport::Udp => libc::IPPROTO_UDP,
        Transport::Tcp => libc::IPPROTO_TCP,
        Transport::Icmp if is_ipv4 => libc::IPPROTO_ICMP,
        Transport::Icmp => libc::IPPROTO_ICMPV6,
    }) as u8
}

fn udp_id(payload: &[u8]) -> Option<u16> {
    half(payload.strip_prefix(TRACE_MARK)?, 0)
}

fn half(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}
