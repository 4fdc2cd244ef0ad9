//! UDP sockets that tell when, where and how each datagram arrived, and when it left.
//!
//! No call blocks. A socket serves one address family. Those for ICMP echo work in the same way.

mod batch;
mod control;
mod envelope;
mod flow_label;
mod headers;
mod icmp;
mod inherited;
mod member;
mod outbox;
mod segments;
mod steering;
#[cfg(feature = "trace")]
mod trace;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

pub(crate) use batch::{Batch, Datagram};
pub(crate) use envelope::{Departure, Envelope, SendOptions, Treatment};
#[cfg(any(test, fuzzing))]
pub(crate) use headers::{fuzz, fuzz_seeds};
pub(crate) use icmp::{IcmpError, IcmpMessage};
use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, c_int};
use member::MemberEnd;
pub(crate) use outbox::Outbox;
pub(crate) use segments::MAX_SEGMENTS;
use socket2::{Domain, Protocol, SockAddr, Type};
pub(crate) use steering::{Peer, Steering};
#[cfg(feature = "trace")]
pub(crate) use trace::{QueuedError, RawFilter};

use super::scope::ResolvedScope;
use super::{check, socket};
use crate::time::Timestamp;

/// The largest payload that both IPv4 and IPv6 can carry.
pub(crate) const MAX_PAYLOAD: usize = 65_507;

/// The TTL or hop limit of a datagram that names none (RFC 5357, Section 4.1.2).
pub(crate) const DEFAULT_TTL: u8 = 255;

/// An IPv6 flow label has 20 bits.
pub(crate) const MAX_FLOW_LABEL: u32 = 0xf_ffff;

/// Holds a fifth of a second of small packets at 50,000 a second. Only what is queued takes memory.
const RECEIVE_BUFFER: c_int = 4 << 20;

const TIMESTAMPING: u32 =
    libc::SOF_TIMESTAMPING_RX_SOFTWARE | libc::SOF_TIMESTAMPING_SOFTWARE | libc::SOF_TIMESTAMPING_OPT_TSONLY;

const NUMBERED_TIMESTAMPING: u32 = TIMESTAMPING | libc::SOF_TIMESTAMPING_OPT_ID;

#[derive(Debug)]
pub(crate) struct Socket {
    inner: socket2::Socket,
    is_ipv4: bool,
    reports_errors: bool,
    /// The kernel fails its send if this host's queue drops the datagram, as it does not for a plain UDP socket.
    sees_queue_drops: bool,
    /// Present if it is on a member link. It then only sends, receives and tells of departures.
    member: Option<Box<MemberEnd>>,
}

impl Socket {
    /// An unbound socket of the family of `address`.
    pub fn new(address: IpAddr, scope: &ResolvedScope) -> io::Result<Self> {
        let socket = Self::open(address, scope, Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set(IPPROTO_IPV6, libc::IPV6_V6ONLY, 1)?;
        }
        Ok(socket)
    }

    fn open(
        address: IpAddr,
        scope: &ResolvedScope,
        kind: Type,
        protocol: Option<Protocol>,
    ) -> io::Result<Self> {
        let domain = if address.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 };
        let inner = scope.socket(domain, kind.nonblocking(), protocol)?;
        let socket = Self {
            inner,
            is_ipv4: address.is_ipv4(),
            reports_errors: false,
            sees_queue_drops: false,
            member: None,
        };
        socket.set_options()?;
        Ok(socket)
    }

    fn set_options(&self) -> io::Result<()> {
        if self.is_ipv4 {
            for option in [libc::IP_PKTINFO, libc::IP_RECVTOS, libc::IP_RECVTTL, libc::IP_RECVFRAGSIZE] {
                self.set(IPPROTO_IP, option, 1)?;
            }
            self.set(IPPROTO_IP, libc::IP_TTL, DEFAULT_TTL.into())?;
        } else {
            for option in [
                libc::IPV6_RECVPKTINFO,
                libc::IPV6_RECVTCLASS,
                libc::IPV6_RECVHOPLIMIT,
                libc::IPV6_RECVFRAGSIZE,
            ] {
                self.set(IPPROTO_IPV6, option, 1)?;
            }
            self.set(IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS, DEFAULT_TTL.into())?;
            // The registered metrics fix the flow label at zero (RFC 8912, Section 4.2.2).
            self.set(IPPROTO_IPV6, libc::IPV6_AUTOFLOWLABEL, 0)?;
        }
        self.allow_fragmentation(false)?;
        self.set_buffer_and_timestamps()
    }

    fn set_buffer_and_timestamps(&self) -> io::Result<()> {
        // Without CAP_NET_ADMIN the size is cut to net.core.rmem_max.
        if self.set(SOL_SOCKET, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER).is_err() {
            self.set(SOL_SOCKET, libc::SO_RCVBUF, RECEIVE_BUFFER)?;
        }
        self.set(SOL_SOCKET, libc::SO_TIMESTAMPING, NUMBERED_TIMESTAMPING as c_int)
    }

    /// Returns the address with the port that was picked, if it was zero.
    pub fn bind(&self, address: SocketAddr) -> io::Result<SocketAddr> {
        self.inner.bind(&address.into())?;
        Ok(self.inner.local_addr()?.as_socket().unwrap_or(address))
    }

    /// While two sockets both allow it, one can be bound to an address that overlaps the other's.
    pub fn allow_overlap(&self, allow: bool) -> io::Result<()> {
        self.inner.set_reuse_address(allow)
    }

    /// While sockets all allow it, they can be bound to one address and port. They then form a group, in which
    /// [`Self::steer`] says who gets a datagram.
    pub fn allow_group(&self, allow: bool) -> io::Result<()> {
        self.inner.set_reuse_port(allow)
    }

    /// A further socket in the group of one at `address` that allows it.
    pub fn join_group(address: SocketAddr, scope: &ResolvedScope) -> io::Result<Self> {
        let socket = Self::new(address.ip(), scope)?;
        socket.allow_group(true)?;
        socket.bind(address)?;
        Ok(socket)
    }

    /// Makes it a group of one, by binding another socket beside it for a moment. It must allow that.
    pub fn begin_group(&self, address: SocketAddr, scope: &ResolvedScope) -> io::Result<()> {
        let other = scope.socket(Domain::for_address(address), Type::DGRAM, None)?;
        if !self.is_ipv4 {
            other.set_only_v6(true)?;
        }
        other.set_reuse_port(true)?;
        other.bind(&address.into())
    }

    /// Applies to the socket's whole group, and fails for a socket that has never been in one.
    pub fn steer(&self, steering: &Steering) -> io::Result<()> {
        self.set_program(libc::SO_ATTACH_REUSEPORT_CBPF, steering.program(self.is_ipv4))
    }

    /// The socket's options must be those of the envelope.
    pub fn send(&self, payload: &[u8], envelope: &Envelope) -> io::Result<()> {
        if let Some(member) = &self.member {
            return member.send(&self.inner, payload, envelope);
        }
        let control = envelope.control();
        let destination = SockAddr::from(envelope.destination);
        let buffers = [io::IoSlice::new(payload)];
        let message = socket2::MsgHdr::new()
            .with_addr(&destination)
            .with_buffers(&buffers)
            .with_control(&control.bytes[..control.length]);
        match self.inner.sendmsg(&message, 0) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) && envelope.has_flow_label() => {
                self.lease_flow_label(envelope)?;
                self.inner.sendmsg(&message, 0).map(drop)
            }
            Err(error) if self.is_queue_drop(&error, payload.len()) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    /// That queue is part of the path, so the datagram is sent, and lost. A full send buffer gives the same error.
    fn is_queue_drop(&self, error: &io::Error, length: usize) -> bool {
        // The kernel lets a socket take twice its buffer, and counts more for a datagram than its length.
        let has_room = || {
            let (used, size) = (socket::unsent_bytes(self).ok()?, self.inner.send_buffer_size().ok()?);
            Some(used as usize + 2 * length + 4096 < 2 * size)
        };
        self.sees_queue_drops && error.raw_os_error() == Some(libc::ENOBUFS) && has_room() == Some(true)
    }

    /// Fills `batch` with the datagrams that are waiting, as far as it has room.
    pub fn receive(&self, batch: &mut Batch) {
        if batch.fill(self, Batch::CAPACITY, 0).is_err() && self.reports_errors {
            _ = batch.fill(self, Batch::CAPACITY, 0);
        }
    }

    /// Up to `most` of the departure times that are waiting, as far as `batch` has room. Each comes with the number
    /// of its datagram among the timed ones sent since [`Self::number_departures`].
    pub fn departures<'a>(
        &self,
        batch: &'a mut Batch,
        most: usize,
    ) -> impl Iterator<Item = (u32, Timestamp)> + use<'a> {
        if self.member.is_some() {
            // It has one once its link has gone down, and would be ready to read until that is taken.
            let _ = self.inner.take_error();
        }
        _ = batch.fill(self, most, libc::MSG_ERRQUEUE);
        batch.departures()
    }

    /// Numbers the next timed datagram zero.
    pub fn number_departures(&self) -> io::Result<()> {
        self.set(SOL_SOCKET, libc::SO_TIMESTAMPING, TIMESTAMPING as c_int)?;
        self.set(SOL_SOCKET, libc::SO_TIMESTAMPING, NUMBERED_TIMESTAMPING as c_int)
    }

    /// The MTU that the kernel knows for the path which this socket would send `envelope` on. It connects the socket.
    pub fn into_path_mtu(self, envelope: &Envelope) -> io::Result<usize> {
        SendOptions::default().change(&self, envelope.options())?;
        self.inner.connect(&envelope.destination.into())?;
        let (level, option) =
            if self.is_ipv4 { (IPPROTO_IP, libc::IP_MTU) } else { (IPPROTO_IPV6, libc::IPV6_MTU) };
        let mut mtu: c_int = 0;
        let mut length = size_of_val(&mtu) as libc::socklen_t;
        // SAFETY: the kernel writes at most `length` bytes, which is the size of `mtu`.
        check(unsafe {
            libc::getsockopt(self.inner.as_raw_fd(), level, option, (&raw mut mtu).cast(), &mut length)
        })?;
        Ok(mtu as usize)
    }

    /// Without it, a datagram that is longer than its path's MTU fails with `EMSGSIZE`.
    fn allow_fragmentation(&self, allow: bool) -> io::Result<()> {
        let discovery = if allow { libc::IP_PMTUDISC_DONT } else { libc::IP_PMTUDISC_DO };
        match self.is_ipv4 {
            true => self.set(IPPROTO_IP, libc::IP_MTU_DISCOVER, discovery),
            false => self.set(IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, discovery),
        }
    }

    fn set_program(&self, option: c_int, mut program: Vec<libc::sock_filter>) -> io::Result<()> {
        let program = libc::sock_fprog { len: program.len() as _, filter: program.as_mut_ptr() };
        self.set_option(SOL_SOCKET, option, &program)
    }

    fn set(&self, level: c_int, option: c_int, value: c_int) -> io::Result<()> {
        self.set_option(level, option, &value)
    }

    fn set_option<T: ?Sized>(&self, level: c_int, option: c_int, value: &T) -> io::Result<()> {
        let length = size_of_val(value) as libc::socklen_t;
        // SAFETY: the kernel reads `length` bytes, which is the size of `value`, and checks any pointer in them.
        check(unsafe {
            libc::setsockopt(self.inner.as_raw_fd(), level, option, std::ptr::from_ref(value).cast(), length)
        })
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}

/// The broadcast address of a subnet passes, and a send to it fails with `EACCES`.
pub(crate) fn is_unicast(address: IpAddr) -> bool {
    !(address.is_multicast() || address.is_unspecified() || address == Ipv4Addr::BROADCAST)
}
