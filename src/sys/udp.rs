//! UDP sockets that tell when, where and how each datagram arrived, and when it left.
//!
//! No call blocks. A socket serves one address family.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, c_int};
use socket2::{Domain, Protocol, SockAddr, Type};

use super::control::{self, Control};
use super::{check, clock};
use crate::time::Timestamp;

/// The largest payload that both IPv4 and IPv6 can carry.
pub(crate) const MAX_PAYLOAD: usize = 65_507;

/// The TTL or hop limit of a datagram that names none (RFC 5357, Section 4.1.2).
pub(crate) const DEFAULT_TTL: u8 = 255;

/// Holds a fifth of a second of small packets at 50,000 a second. Only what is queued takes memory.
const RECEIVE_BUFFER: c_int = 4 << 20;

const TIMESTAMPING: u32 =
    libc::SOF_TIMESTAMPING_RX_SOFTWARE | libc::SOF_TIMESTAMPING_SOFTWARE | libc::SOF_TIMESTAMPING_OPT_TSONLY;

#[derive(Debug)]
pub(crate) struct Socket(socket2::Socket);

/// A datagram as it arrived.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Datagram<'a> {
    pub payload: &'a [u8],
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The destination is a broadcast or multicast address.
    pub to_group: bool,
    pub interface: u32,
    /// The DSCP and ECN bits.
    pub traffic_class: u8,
    pub ttl: u8,
    pub arrived: Timestamp,
    /// The kernel took `arrived`. It starts doing so a moment after the first socket asks.
    pub stamped_by_kernel: bool,
}

/// How to send a datagram.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Envelope {
    pub destination: SocketAddr,
    /// The source address, for a socket that is bound to none.
    pub source: Option<IpAddr>,
    pub traffic_class: u8,
    pub ttl: u8,
    /// Asks for the time of departure: see [`Socket::departures`].
    pub timed: bool,
}

impl Socket {
    /// An unbound socket of the family of `address`, on one interface or on all.
    pub fn new(address: IpAddr, interface: Option<&str>) -> io::Result<Self> {
        let socket = Self::open(address, interface, Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set(IPPROTO_IPV6, libc::IPV6_V6ONLY, 1)?;
        }
        Ok(socket)
    }

    /// The same for ICMP echo. A raw one gets all ICMP, and for IPv4 with its IP header (`icmp(7)`).
    #[cfg(feature = "metrics")]
    pub fn icmp(address: IpAddr, interface: Option<&str>, is_raw: bool) -> io::Result<Self> {
        let protocol = if address.is_ipv4() { Protocol::ICMPV4 } else { Protocol::ICMPV6 };
        Self::open(address, interface, if is_raw { Type::RAW } else { Type::DGRAM }, Some(protocol))
    }

    fn open(
        address: IpAddr,
        interface: Option<&str>,
        kind: Type,
        protocol: Option<Protocol>,
    ) -> io::Result<Self> {
        let domain = if address.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 };
        let socket = Self(socket2::Socket::new(domain, kind.nonblocking(), protocol)?);
        if address.is_ipv4() {
            for option in [libc::IP_PKTINFO, libc::IP_RECVTOS, libc::IP_RECVTTL] {
                socket.set(IPPROTO_IP, option, 1)?;
            }
            socket.set(IPPROTO_IP, libc::IP_TTL, DEFAULT_TTL.into())?;
        } else {
            for option in [libc::IPV6_RECVPKTINFO, libc::IPV6_RECVTCLASS, libc::IPV6_RECVHOPLIMIT] {
                socket.set(IPPROTO_IPV6, option, 1)?;
            }
            socket.set(IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS, DEFAULT_TTL.into())?;
            // The registered metrics fix the flow label at zero (RFC 8912, Section 4.2.2).
            socket.set(IPPROTO_IPV6, libc::IPV6_AUTOFLOWLABEL, 0)?;
        }
        // Without CAP_NET_ADMIN the size is cut to net.core.rmem_max.
        if socket.set(SOL_SOCKET, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER).is_err() {
            socket.set(SOL_SOCKET, libc::SO_RCVBUF, RECEIVE_BUFFER)?;
        }
        socket.number_departures()?;
        if let Some(name) = interface {
            socket.0.bind_device(Some(name.as_bytes()))?;
        }
        Ok(socket)
    }

    /// Returns the address with the port that was picked, if it was zero.
    pub fn bind(&self, address: SocketAddr) -> io::Result<SocketAddr> {
        self.0.bind(&address.into())?;
        Ok(self.0.local_addr()?.as_socket().unwrap_or(address))
    }

    /// While two sockets both allow it, one can be bound to an address that overlaps the other's.
    pub fn allow_overlap(&self, allow: bool) -> io::Result<()> {
        self.0.set_reuse_address(allow)
    }

    pub fn send(&self, payload: &[u8], envelope: &Envelope) -> io::Result<()> {
        let control = envelope.control();
        let destination = SockAddr::from(envelope.destination);
        let buffers = [io::IoSlice::new(payload)];
        let message = socket2::MsgHdr::new()
            .with_addr(&destination)
            .with_buffers(&buffers)
            .with_control(&control.bytes[..control.length]);
        self.0.sendmsg(&message, 0).map(drop)
    }

    /// Fills `batch` with the datagrams that are waiting, as far as it has room.
    pub fn receive(&self, batch: &mut Batch) {
        batch.fill(self, 0);
    }

    /// The departure times that are waiting, as far as `batch` has room. Each comes with the number of its
    /// datagram among the timed ones sent since [`Self::number_departures`].
    pub fn departures<'a>(&self, batch: &'a mut Batch) -> impl Iterator<Item = (u32, Timestamp)> + use<'a> {
        batch.fill(self, libc::MSG_ERRQUEUE);
        batch.slots[..batch.count].iter().filter_map(Slot::departure)
    }

    /// Numbers the next timed datagram zero.
    pub fn number_departures(&self) -> io::Result<()> {
        self.set(SOL_SOCKET, libc::SO_TIMESTAMPING, TIMESTAMPING as c_int)?;
        self.set(SOL_SOCKET, libc::SO_TIMESTAMPING, (TIMESTAMPING | libc::SOF_TIMESTAMPING_OPT_ID) as c_int)
    }

    fn set(&self, level: c_int, option: c_int, value: c_int) -> io::Result<()> {
        let length = size_of_val(&value) as libc::socklen_t;
        // SAFETY: the kernel reads `length` bytes, which is the size of `value`.
        check(unsafe {
            libc::setsockopt(self.0.as_raw_fd(), level, option, (&raw const value).cast(), length)
        })
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Envelope {
    /// Says only what differs from the socket's own settings, since each message costs the kernel time.
    pub(super) fn control(&self) -> Control {
        let mut control = Control::EMPTY;
        let (level, class, ttl) = match self.destination {
            SocketAddr::V4(_) => (IPPROTO_IP, libc::IP_TOS, libc::IP_TTL),
            SocketAddr::V6(_) => (IPPROTO_IPV6, libc::IPV6_TCLASS, libc::IPV6_HOPLIMIT),
        };
        if self.traffic_class != 0 {
            control.push(level, class, c_int::from(self.traffic_class));
        }
        if self.ttl != DEFAULT_TTL {
            control.push(level, ttl, c_int::from(self.ttl));
        }
        match self.source {
            Some(IpAddr::V4(source)) => {
                let ipi_spec_dst = libc::in_addr { s_addr: source.to_bits().to_be() };
                let info = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr: ipi_spec_dst };
                control.push(level, libc::IP_PKTINFO, info);
            }
            Some(IpAddr::V6(source)) => {
                let ipi6_addr = libc::in6_addr { s6_addr: source.octets() };
                control.push(level, libc::IPV6_PKTINFO, libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: 0 });
            }
            None => {}
        }
        if self.timed {
            control.push(SOL_SOCKET, libc::SO_TIMESTAMPING, libc::SOF_TIMESTAMPING_TX_SOFTWARE as c_int);
        }
        control
    }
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
    /// Large enough for either family.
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
        Self::new(0)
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

    /// The datagrams that a socket bound to `local` has received.
    pub fn datagrams(&self, local: SocketAddr) -> impl Iterator<Item = Datagram<'_>> {
        (0..self.count).map(move |index| {
            let length = (self.headers[index].msg_len as usize).min(self.stride);
            self.slots[index].datagram(&self.payloads[index * self.stride..][..length], local)
        })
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

    fn fill(&mut self, socket: &Socket, flags: c_int) {
        self.reset();
        // SAFETY: each header points into `slots` and `payloads`, with their true lengths. Neither vector
        // is ever resized, and nothing else borrows them during the call.
        let count = unsafe {
            let headers = self.headers.as_mut_ptr();
            let timeout = std::ptr::null_mut();
            libc::recvmmsg(socket.0.as_raw_fd(), headers, Self::CAPACITY as _, flags as _, timeout)
        };
        // An unconnected socket reports no errors of the network, so a failure means that nothing waits.
        self.count = count.try_into().unwrap_or(0);
        for (slot, header) in self.slots.iter_mut().zip(&self.headers).take(self.count) {
            slot.control.length = header.msg_hdr.msg_controllen as _;
        }
    }
}

impl Slot {
    fn datagram<'a>(&self, payload: &'a [u8], local: SocketAddr) -> Datagram<'a> {
        let mut datagram = Datagram {
            payload,
            source: self.source(),
            destination: local,
            to_group: false,
            interface: 0,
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
        datagram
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

    fn departure(&self) -> Option<(u32, Timestamp)> {
        let mut number = None;
        let mut time = None;
        for (level, kind, data) in self.control.messages() {
            match (level, kind) {
                (SOL_SOCKET, libc::SCM_TIMESTAMPING) => time = timestamp(data),
                (IPPROTO_IP, libc::IP_RECVERR) | (IPPROTO_IPV6, libc::IPV6_RECVERR) => {
                    number = control::read::<libc::sock_extended_err>(data)
                        .filter(|report| report.ee_origin == libc::SO_EE_ORIGIN_TIMESTAMPING)
                        .map(|report| report.ee_data);
                }
                _ => {}
            }
        }
        number.zip(time)
    }
}

impl Datagram<'_> {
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

/// The broadcast address of a subnet passes, and a send to it fails with `EACCES`.
pub(crate) fn is_unicast(address: IpAddr) -> bool {
    !(address.is_multicast() || address.is_unspecified() || address == Ipv4Addr::BROADCAST)
}

/// The software timestamp, which is the first of three.
fn timestamp(data: &[u8]) -> Option<Timestamp> {
    Some(Timestamp(clock::nanos(&control::read(data)?))).filter(|time| time.0 != 0)
}
