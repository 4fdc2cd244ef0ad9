//! Sockets for a path trace: raw ones, and ordinary ones that are told of ICMP errors.

use std::io;
use std::net::IpAddr;

use libc::{BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET};
use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET};
use socket2::{Domain, Type};

use super::{Batch, DEFAULT_TTL, SendOptions, Socket, TIMESTAMPING, Treatment};
use crate::sys::scope::ResolvedScope;
use crate::time::Timestamp;

/// An ICMP error, as the kernel tells an ordinary socket of it (`IP_RECVERR` in `ip(7)`).
pub(crate) struct QueuedError<'a> {
    pub sender: IpAddr,
    pub kind: u8,
    pub code: u8,
    /// Only if the packet was too big.
    pub mtu: u32,
    /// Of the packet that it quotes. The kernel tells it only in IPv6.
    pub traffic_class: Option<u8>,
    /// What the socket had sent, as far as it is quoted.
    pub payload: &'a [u8],
    pub arrived: Option<Timestamp>,
}

/// Which packets a raw socket is to get, by their transport header.
pub(crate) enum RawFilter {
    ToPort(u16),
    /// ICMP errors, and the echo replies that have this identifier.
    Icmp {
        identifier: u16,
    },
}

impl Socket {
    /// Sends whole IP packets, and receives nothing. The envelope's destination only chooses the route.
    pub fn raw_sender(family: IpAddr, scope: &ResolvedScope, treatment: Treatment) -> io::Result<Self> {
        let socket = Self::plain(family, scope, Type::RAW, libc::IPPROTO_RAW)?;
        socket.prepare_to_send(treatment)?;
        Ok(socket)
    }

    /// Gets a copy of the packets of `protocol`, in IPv4 with their IP header.
    pub fn raw_receiver(
        family: IpAddr,
        scope: &ResolvedScope,
        protocol: u8,
        filter: &RawFilter,
    ) -> io::Result<Self> {
        let socket = Self::plain(family, scope, Type::RAW, protocol.into())?;
        socket.set_program(libc::SO_ATTACH_FILTER, filter.program(socket.is_ipv4))?;
        Ok(socket)
    }

    /// A UDP or ICMP echo socket that needs no capability. See [`Self::errors`].
    pub fn with_errors(
        family: IpAddr,
        scope: &ResolvedScope,
        protocol: u8,
        treatment: Treatment,
    ) -> io::Result<Self> {
        let mut socket = Self::plain(family, scope, Type::DGRAM, protocol.into())?;
        socket.report_errors()?;
        socket.prepare_to_send(treatment)?;
        let options: &[_] = match socket.is_ipv4 {
            true => &[(IPPROTO_IP, libc::IP_TTL, DEFAULT_TTL)],
            false => &[
                (IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS, DEFAULT_TTL),
                (IPPROTO_IPV6, libc::IPV6_AUTOFLOWLABEL, 0),
                // Also has an error tell the traffic class that it quotes.
                (IPPROTO_IPV6, libc::IPV6_FLOWINFO_SEND, 1),
            ],
        };
        options.iter().try_for_each(|&(level, option, value)| socket.set(level, option, value.into()))?;
        Ok(socket)
    }

    /// The ICMP errors that are waiting, as far as `batch` has room.
    pub fn errors<'a>(&self, batch: &'a mut Batch) -> impl Iterator<Item = QueuedError<'a>> + use<'a> {
        _ = batch.fill(self, Batch::CAPACITY, libc::MSG_ERRQUEUE);
        batch.queued_errors()
    }

    fn plain(family: IpAddr, scope: &ResolvedScope, kind: Type, protocol: libc::c_int) -> io::Result<Self> {
        let domain = if family.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 };
        let inner = scope.socket(domain, kind.nonblocking(), Some(protocol.into()))?;
        let socket = Self {
            inner,
            is_ipv4: family.is_ipv4(),
            member: None,
            reports_errors: false,
            sees_queue_drops: false,
        };
        socket.set(SOL_SOCKET, libc::SO_TIMESTAMPING, TIMESTAMPING as libc::c_int)?;
        Ok(socket)
    }

    /// Nothing is fragmented, and the MTU that the kernel has learnt for a path holds nothing back.
    fn prepare_to_send(&self, treatment: Treatment) -> io::Result<()> {
        SendOptions::default()
            .change(self, SendOptions::of(Treatment { may_fragment: false, ..treatment }))?;
        match self.is_ipv4 {
            true => self.set(IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE),
            false => self.set(IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE),
        }
    }
}

impl RawFilter {
    /// A busy agent's other packets would overflow the socket, and pass for loss.
    fn program(&self, is_ipv4: bool) -> Vec<libc::sock_filter> {
        let step = |code: u32, k: u32| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k };
        let if_equal = |k: u16, jt, jf| libc::sock_filter { jt, jf, ..step(BPF_JMP | BPF_JEQ, k.into()) };
        let half = |at| step(BPF_LD | BPF_H | BPF_IND, at);
        let (request, reply) = if is_ipv4 { (8, 0) } else { (128, 129) };
        let mut program = vec![step(BPF_LDX | if is_ipv4 { BPF_B | BPF_MSH } else { BPF_IMM }, 0)];
        match *self {
            Self::ToPort(port) => program.extend([half(2), if_equal(port, 0, 1)]),
            Self::Icmp { identifier } => program.extend([
                step(BPF_LD | BPF_B | BPF_IND, 0),
                if_equal(request, 4, 0),
                if_equal(reply, 0, 2),
                half(4),
                if_equal(identifier, 0, 1),
            ]),
        }
        program.extend([step(BPF_RET, u32::MAX), step(BPF_RET, 0)]);
        program
    }
}
