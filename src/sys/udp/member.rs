//! UDP on one member of a link aggregate, for micro sessions.
//!
//! The kernel's UDP sockets can neither choose a member nor tell which one a datagram came by. So this is a packet
//! socket (`packet(7)`) on the member, which passes by routing, the firewall and fragmentation.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_K, BPF_LD, BPF_RET, sock_filter};
use socket2::{Domain, Type};

use super::headers::Headers;
use super::steering::{statement, words};
use super::{Envelope, Socket};
use crate::sys::check;
use crate::sys::netlink::MacAddress;
use crate::sys::scope::{ResolvedScope, ScopeId};

const BROADCAST: MacAddress = [0xff; _];

/// What a socket on a member link is bound to.
#[derive(Debug)]
pub(super) struct MemberEnd {
    address: SocketAddr,
    link: u32,
}

impl Socket {
    /// `address` must be one of this host, with a port, and `scope` must have a member link.
    pub fn on_member_link(address: SocketAddr, scope: &ResolvedScope) -> io::Result<Self> {
        let end = MemberEnd::new(address, scope.id);
        let local = end.link_address(BROADCAST);
        let inner = scope.enter(open)??;
        let socket = Self {
            inner,
            is_ipv4: address.is_ipv4(),
            reports_errors: false,
            sees_queue_drops: false,
            member: Some(Box::new(end)),
        };
        socket.set_member_options(address, scope.id)?;
        // SAFETY: the kernel reads as many bytes as `local` has.
        check(unsafe {
            libc::bind(socket.inner.as_raw_fd(), (&raw const local).cast(), size_of_val(&local) as _)
        })?;
        Ok(socket)
    }

    pub(super) fn set_member_options(&self, address: SocketAddr, scope: ScopeId) -> io::Result<()> {
        self.set_program(libc::SO_ATTACH_FILTER, filter(address, scope))?;
        self.set(libc::SOL_PACKET, libc::PACKET_AUXDATA, 1)?;
        self.set_buffer_and_timestamps()
    }

    /// Fails if this process may not open a socket on a member link.
    pub fn check_member_permission() -> io::Result<()> {
        open().map(drop)
    }
}

impl MemberEnd {
    pub fn new(address: SocketAddr, scope: ScopeId) -> Self {
        Self { address, link: scope.network.member_link }
    }

    pub fn send(&self, socket: &socket2::Socket, payload: &[u8], envelope: &Envelope) -> io::Result<()> {
        let Envelope { destination, traffic_class, ttl, next_hop, .. } = *envelope;
        let mut headers = Headers { source: self.address, destination, traffic_class, ttl }.write(payload);
        if envelope.has_flow_label() {
            // No checksum covers it.
            headers.iter_mut().zip(envelope.flow_label.to_be_bytes()).for_each(|(byte, bits)| *byte |= bits);
        }
        let mut to = self.link_address(next_hop.unwrap_or(BROADCAST));
        let mut buffers = [io::IoSlice::new(&headers), io::IoSlice::new(payload)];
        let mut control = envelope.departure_control();
        // SAFETY: zero is valid for a header. It then points to the three values above, with their true lengths, and
        // an `IoSlice` is an `iovec`.
        let sent = unsafe {
            let mut message: libc::msghdr = std::mem::zeroed();
            message.msg_name = (&raw mut to).cast();
            message.msg_namelen = size_of_val(&to) as _;
            message.msg_iov = buffers.as_mut_ptr().cast();
            message.msg_iovlen = buffers.len() as _;
            message.msg_control = control.bytes.as_mut_ptr().cast();
            message.msg_controllen = control.length as _;
            libc::sendmsg(socket.as_raw_fd(), &message, 0)
        };
        match check(sent.min(0) as _) {
            // The link or its queue has dropped it. That is loss, of which a UDP socket would not be told either.
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Ok(()),
            outcome => outcome,
        }
    }

    fn link_address(&self, [a, b, c, d, e, f]: MacAddress) -> libc::sockaddr_ll {
        let protocol = if self.address.is_ipv4() { libc::ETH_P_IP } else { libc::ETH_P_IPV6 };
        libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as _,
            sll_protocol: (protocol as u16).to_be(),
            sll_ifindex: self.link as _,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: size_of::<MacAddress>() as _,
            sll_addr: [a, b, c, d, e, f, 0, 0],
        }
    }
}

/// It gets nothing until it is bound.
fn open() -> io::Result<socket2::Socket> {
    socket2::Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None).map_err(|error| {
        match error.raw_os_error() {
            Some(libc::EPERM) => io::Error::other("micro sessions need CAP_NET_RAW"),
            Some(libc::EAFNOSUPPORT) => io::Error::other("micro sessions need a kernel with CONFIG_PACKET"),
            _ => error,
        }
    })
}

/// Takes the UDP datagrams for `address` that were sent to this host, and not those of a VLAN on the aggregate.
fn filter(address: SocketAddr, scope: ScopeId) -> Vec<sock_filter> {
    let ancillary = |field: i32| statement(BPF_LD | BPF_ABS, (libc::SKF_AD_OFF + field) as u32);
    let jump = |test, value, jt, jf| sock_filter { jt, jf, ..statement(BPF_JMP | test | BPF_K, value) };
    let refuse = statement(BPF_RET | BPF_K, 0);
    let mut program = vec![
        ancillary(libc::SKF_AD_PKTTYPE),
        jump(BPF_JGT, libc::PACKET_BROADCAST.into(), 3, 0),
        // A frame is the aggregate's by now, unless the member is on standby.
        ancillary(libc::SKF_AD_IFINDEX),
        jump(BPF_JEQ, scope.interface, 2, 0),
        jump(BPF_JEQ, scope.network.member_link, 1, 0),
        refuse,
    ];
    let (protocol_at, address_at, port_at) = if address.is_ipv4() { (9, 16, 22) } else { (6, 24, 42) };
    let ends = (address_at..).step_by(4).zip(words(address.ip())).map(|(at, word)| (0, at, word));
    let others = [(BPF_B, protocol_at, libc::IPPROTO_UDP as u32), (BPF_H, port_at, address.port().into())];
    for (size, at, value) in others.into_iter().chain(ends) {
        program.extend([statement(BPF_LD | size | BPF_ABS, at), jump(BPF_JEQ, value, 1, 0), refuse]);
    }
    program.push(statement(BPF_RET | BPF_K, u32::MAX));
    program
}
