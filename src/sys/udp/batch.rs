//! Reads many datagrams, or many times of departure, with one system call.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, c_int};

use super::control::{self, Control};
use super::headers::Headers;
use super::{IcmpError, Socket, is_unicast};
use crate::sys::clock;
use crate::sys::netlink::MacAddress;
use crate::time::Timestamp;

const PACKET_TX_TIMESTAMP: c_int = 16;

/// A datagram as it arrived.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Datagram<'a> {
    pub payload: &'a [u8],
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The destination is a broadcast or multicast address.
    pub to_group: bool,
    pub is_reassembled: bool,
    /// Unknown on a member link.
    pub interface: u32,
    /// Known only on a member link.
    pub last_hop: Option<MacAddress>,
    /// The DSCP and ECN bits.
    pub traffic_class: u8,
    pub ttl: u8,
    pub arrived: Timestamp,
    /// The kernel took `arrived`. It starts doing so a moment after the first socket asks.
    pub stamped_by_kernel: bool,
}

/// Buffers for the datagrams of one system call.
pub(crate) struct Batch {
    headers: Vec<libc::mmsghdr>,
    slots: Vec<Slot>,
    payloads: Vec<u8>,
    /// The room for each payload.
    stride: usize,
    count: usize,
}

#[derive(Clone, Copy)]
struct Slot {
    /// Large enough for either family, and for a link-layer address.
    source: libc::sockaddr_in6,
    buffer: libc::iovec,
    control: Control,
}

impl Batch {
    pub const CAPACITY: usize = 32;

    /// A batch for datagrams of any size. Only the pages that they reach take memory.
    pub fn for_datagrams() -> Self {
        // The odd size keeps the payloads from sharing a cache set.
        Self::new(65_536 + 192)
    }

    pub fn for_departures() -> Self {
        Self::new(IcmpError::QUOTE)
    }

    fn new(stride: usize) -> Self {
        // SAFETY: both hold only integers and raw pointers, for which zero is valid.
        let (header, slot) = unsafe { std::mem::zeroed() };
        let mut batch = Self {
            headers: vec![header; Self::CAPACITY],
            slots: vec![slot; Self::CAPACITY],
            payloads: vec![0; stride * Self::CAPACITY],
            stride,
            count: Self::CAPACITY,
        };
        batch.reset();
        batch
    }

    pub fn is_full(&self) -> bool {
        self.count == Self::CAPACITY
    }

    /// The length of each datagram.
    pub fn lengths(&self) -> impl Iterator<Item = usize> {
        self.headers[..self.count].iter().map(|header| header.msg_len as usize)
    }

    pub fn sources(&self) -> impl Iterator<Item = SocketAddr> {
        self.slots[..self.count].iter().map(Slot::source)
    }

    /// The datagrams that a socket bound to `local` has received.
    pub fn datagrams(&self, local: SocketAddr) -> impl Iterator<Item = Datagram<'_>> {
        (0..self.count).filter_map(move |index| self.slots[index].datagram(self.payload(index), local))
    }

    /// As [`Self::errors`], with all that a trace needs of them.
    #[cfg(feature = "trace")]
    pub(super) fn queued_errors(&self) -> impl Iterator<Item = super::QueuedError<'_>> {
        (0..self.count).filter_map(|index| self.slots[index].queued_error(self.payload(index)))
    }

    /// The ICMP errors that were read along with times of departure.
    pub fn errors(&self) -> impl Iterator<Item = IcmpError> {
        (0..self.count).filter_map(|index| self.slots[index].error(self.payload(index)))
    }

    fn payload(&self, index: usize) -> &[u8] {
        let length = (self.headers[index].msg_len as usize).min(self.stride);
        &self.payloads[index * self.stride..][..length]
    }

    pub(super) fn departures(&self) -> impl Iterator<Item = (u32, Timestamp)> {
        self.slots[..self.count].iter().filter_map(Slot::departure)
    }

    /// Points the headers that were used at their buffers again.
    fn reset(&mut self) {
        for index in 0..std::mem::take(&mut self.count) {
            let slot = &mut self.slots[index];
            let header = &mut self.headers[index].msg_hdr;
            slot.buffer.iov_base = self.payloads.as_mut_ptr().wrapping_add(index * self.stride).cast();
            slot.buffer.iov_len = self.stride;
            header.msg_name = (&raw mut slot.source).cast();
            header.msg_namelen = size_of_val(&slot.source) as _;
            header.msg_iov = &raw mut slot.buffer;
            header.msg_iovlen = 1;
            header.msg_control = (&raw mut slot.control.bytes).cast();
            header.msg_controllen = slot.control.bytes.len() as _;
        }
    }

    /// After a failure it is empty.
    pub(super) fn fill(&mut self, socket: &Socket, most: usize, flags: c_int) -> io::Result<()> {
        self.reset();
        // SAFETY: each header points into `slots` and `payloads`, with their true lengths. Neither vector
        // is ever resized, and nothing else borrows them during the call.
        let count = unsafe {
            let headers = self.headers.as_mut_ptr();
            let timeout = std::ptr::null_mut();
            libc::recvmmsg(
                socket.inner.as_raw_fd(),
                headers,
                most.min(Self::CAPACITY) as _,
                flags as _,
                timeout,
            )
        };
        let outcome = crate::sys::check(count);
        self.count = count.try_into().unwrap_or(0);
        for (slot, header) in self.slots.iter_mut().zip(&self.headers).take(self.count) {
            slot.control.length = header.msg_hdr.msg_controllen as _;
        }
        outcome
    }
}

impl Slot {
    fn datagram<'a>(&self, payload: &'a [u8], local: SocketAddr) -> Option<Datagram<'a>> {
        let mut datagram = Datagram {
            payload,
            source: self.source(),
            destination: local,
            to_group: false,
            is_reassembled: false,
            interface: 0,
            last_hop: None,
            traffic_class: 0,
            ttl: 0,
            arrived: Timestamp::default(),
            stamped_by_kernel: false,
        };
        for (level, kind, data) in self.control.messages() {
            datagram.note(level, kind, data);
        }
        if !datagram.stamped_by_kernel {
            datagram.arrived = clock::wall();
        }
        if c_int::from(self.source.sin6_family) == libc::AF_PACKET {
            self.decapsulate(datagram)
        } else {
            Some(datagram)
        }
    }

    /// A socket on a member link has received a whole IP packet. Nothing if that is damaged.
    fn decapsulate<'a>(&self, packet: Datagram<'a>) -> Option<Datagram<'a>> {
        let is_checked = self.control.messages().any(|(level, kind, data)| {
            // The status comes first.
            let status: u32 = control::read(data).unwrap_or(0);
            (level, kind) == (libc::SOL_PACKET, libc::PACKET_AUXDATA)
                && status & (libc::TP_STATUS_CSUM_VALID | libc::TP_STATUS_CSUMNOTREADY) != 0
        });
        let (Headers { source, destination, traffic_class, ttl }, payload) =
            Headers::read(packet.payload, is_checked)?;
        // A `sockaddr_ll` has its address four bytes into that of a `sockaddr_in6`.
        let last_hop = self.source.sin6_addr.s6_addr[4..].first_chunk().copied();
        Some(Datagram { payload, source, destination, traffic_class, ttl, last_hop, ..packet })
    }

    fn source(&self) -> SocketAddr {
        let source = &self.source;
        let port = u16::from_be(source.sin6_port);
        if c_int::from(source.sin6_family) == libc::AF_INET {
            // A `sockaddr_in` has its address where a `sockaddr_in6` has its flow label.
            return (Ipv4Addr::from_bits(u32::from_be(source.sin6_flowinfo)), port).into();
        }
        SocketAddrV6::new(source.sin6_addr.s6_addr.into(), port, 0, source.sin6_scope_id).into()
    }

    #[cfg(feature = "trace")]
    fn queued_error<'a>(&self, payload: &'a [u8]) -> Option<super::QueuedError<'a>> {
        let (report, arrived, address) = self.report()?;
        let (sender, traffic_class) = match report.ee_origin {
            libc::SO_EE_ORIGIN_ICMP => ((*address.get(4..)?.first_chunk::<4>()?).into(), None),
            libc::SO_EE_ORIGIN_ICMP6 => {
                let traffic_class = (u32::from_be(self.source.sin6_flowinfo) >> 20) as u8;
                ((*address.get(8..)?.first_chunk::<16>()?).into(), Some(traffic_class))
            }
            _ => return None,
        };
        let (kind, code, mtu) = (report.ee_type, report.ee_code, report.ee_info);
        Some(super::QueuedError { sender, kind, code, mtu, traffic_class, payload, arrived })
    }

    fn departure(&self) -> Option<(u32, Timestamp)> {
        let (report, time, _) = self.report()?;
        (report.ee_origin == libc::SO_EE_ORIGIN_TIMESTAMPING).then_some((report.ee_data, time?))
    }

    /// In the error queue, the address and the payload are those of the probe.
    fn error(&self, payload: &[u8]) -> Option<IcmpError> {
        let (report, ..) = self.report()?;
        let is_icmp = [libc::SO_EE_ORIGIN_ICMP, libc::SO_EE_ORIGIN_ICMP6].contains(&report.ee_origin);
        IcmpError::new(self.source(), report.ee_type, report.ee_code, payload).filter(|_| is_icmp)
    }

    /// An entry of the error queue, its time, and the `sockaddr` of whoever has sent the error.
    fn report(&self) -> Option<(libc::sock_extended_err, Option<Timestamp>, &[u8])> {
        let mut report = None;
        let mut time = None;
        for (level, kind, data) in self.control.messages() {
            match (level, kind) {
                (SOL_SOCKET, libc::SCM_TIMESTAMPING) => time = timestamp(data),
                (IPPROTO_IP, libc::IP_RECVERR)
                | (IPPROTO_IPV6, libc::IPV6_RECVERR)
                | (libc::SOL_PACKET, PACKET_TX_TIMESTAMP) => report = Some(data),
                _ => {}
            }
        }
        Some((control::read(report?)?, time, report?.get(size_of::<libc::sock_extended_err>()..)?))
    }
}

impl<'a> Datagram<'a> {
    /// From `source` to itself, as no socket would give it.
    #[cfg(any(test, fuzzing))]
    pub fn made_up(payload: &'a [u8], source: SocketAddr, arrived: Timestamp) -> Self {
        Self {
            payload,
            source,
            destination: source,
            to_group: false,
            is_reassembled: false,
            interface: 0,
            last_hop: None,
            traffic_class: 0,
            ttl: 255,
            arrived,
            stamped_by_kernel: false,
        }
    }

    pub fn dscp(&self) -> u8 {
        self.traffic_class >> 2
    }

    /// Whether the source names one host and port, as far as its form tells.
    pub fn has_unicast_source(&self) -> bool {
        is_unicast(self.source.ip()) && self.source.port() != 0
    }

    fn note(&mut self, level: c_int, kind: c_int, data: &[u8]) -> Option<()> {
        match (level, kind) {
            (SOL_SOCKET, libc::SCM_TIMESTAMPING) => {
                self.arrived = timestamp(data)?;
                self.stamped_by_kernel = true;
            }
            (IPPROTO_IP, libc::IP_TOS) => self.traffic_class = control::read(data)?,
            (IPPROTO_IPV6, libc::IPV6_TCLASS) => self.traffic_class = control::read::<c_int>(data)? as u8,
            (IPPROTO_IP, libc::IP_TTL) | (IPPROTO_IPV6, libc::IPV6_HOPLIMIT) => {
                self.ttl = control::read::<c_int>(data)? as u8;
            }
            (IPPROTO_IP, libc::IP_RECVFRAGSIZE) | (IPPROTO_IPV6, libc::IPV6_RECVFRAGSIZE) => {
                self.is_reassembled = true;
            }
            (IPPROTO_IP, libc::IP_PKTINFO) => {
                let info: libc::in_pktinfo = control::read(data)?;
                self.destination.set_ip(Ipv4Addr::from_bits(u32::from_be(info.ipi_addr.s_addr)).into());
                self.to_group = info.ipi_addr.s_addr != info.ipi_spec_dst.s_addr;
                self.interface = info.ipi_ifindex as u32;
            }
            (IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                let info: libc::in6_pktinfo = control::read(data)?;
                let address = Ipv6Addr::from(info.ipi6_addr.s6_addr);
                self.destination.set_ip(address.into());
                self.to_group = address.is_multicast();
                self.interface = info.ipi6_ifindex;
            }
            _ => {}
        }
        Some(())
    }
}

/// The software timestamp, which is the first of three.
fn timestamp(data: &[u8]) -> Option<Timestamp> {
    Some(Timestamp(clock::nanos(&control::read(data)?))).filter(|time| time.0 != 0)
}
