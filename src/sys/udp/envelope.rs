//! How a datagram is sent: what goes with each one, and what is set on the socket.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, c_int};

use super::control::Control;
use super::{DEFAULT_TTL, Datagram, Socket};
use crate::sys::netlink::MacAddress;
use crate::sys::scope::ResolvedScope;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Envelope {
    pub destination: SocketAddr,
    /// The source address, for a socket that is bound to none.
    pub source: Option<IpAddr>,
    /// With a source: the interface to leave by, for a socket that is bound to none. Zero is any.
    pub interface: u32,
    /// Only for a socket on a member link, which broadcasts the frame if there is none.
    pub next_hop: Option<MacAddress>,
    pub traffic_class: u8,
    pub ttl: u8,
    /// Only in IPv6, and at most [`MAX_FLOW_LABEL`](super::MAX_FLOW_LABEL). Zero is none.
    pub flow_label: u32,
    pub treatment: Treatment,
    /// Asks for a time: see [`Socket::departures`].
    pub departure: Option<Departure>,
}

/// What this host may do with a packet, beyond what its header says.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Treatment {
    /// For routing rules, the firewall and traffic control. Zero is none.
    pub fwmark: u32,
    /// For the queueing discipline and for a VLAN's egress map. By default the kernel derives it.
    pub priority: Option<u32>,
    pub may_fragment: bool,
}

/// The moment at which a datagram counts as gone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Departure {
    /// It joins the interface's queue, and its neighbour is resolved.
    Queued,
    /// The driver takes it from that queue.
    Transmitted,
}

/// The part of an envelope that older kernels take only as options of the socket. The default is a new socket's.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct SendOptions {
    treatment: Treatment,
    /// Zero without a priority. An IPv4 TOS that comes with the datagram would override the socket's priority.
    tos: u8,
}

impl Envelope {
    /// For a best-effort datagram with no time of departure.
    pub fn to(destination: SocketAddr) -> Self {
        Self {
            destination,
            source: None,
            interface: 0,
            next_hop: None,
            traffic_class: 0,
            ttl: DEFAULT_TTL,
            flow_label: 0,
            treatment: Treatment::default(),
            departure: None,
        }
    }

    /// From where `datagram` went to where it came from.
    pub fn in_reply_to(datagram: &Datagram<'_>) -> Self {
        Self {
            source: Some(datagram.destination.ip()),
            next_hop: datagram.last_hop,
            ..Self::to(datagram.source)
        }
    }

    pub fn options(&self) -> SendOptions {
        let needs_tos = self.treatment.priority.is_some() && self.destination.is_ipv4();
        SendOptions { treatment: self.treatment, tos: if needs_tos { self.traffic_class } else { 0 } }
    }

    pub(super) fn has_flow_label(&self) -> bool {
        self.flow_label != 0 && self.destination.is_ipv6()
    }

    /// Says only what differs from the socket's own settings, since each message costs the kernel time.
    pub(super) fn control(&self) -> Control {
        let mut control = self.departure_control();
        let (level, class, ttl) = match self.destination {
            SocketAddr::V4(_) => (IPPROTO_IP, libc::IP_TOS, libc::IP_TTL),
            SocketAddr::V6(_) => (IPPROTO_IPV6, libc::IPV6_TCLASS, libc::IPV6_HOPLIMIT),
        };
        if self.traffic_class != self.options().tos {
            control.push(level, class, c_int::from(self.traffic_class));
        }
        if self.ttl != DEFAULT_TTL {
            control.push(level, ttl, c_int::from(self.ttl));
        }
        if self.has_flow_label() {
            control.push(level, libc::IPV6_FLOWINFO, self.flow_label.to_be());
        }
        match self.source {
            Some(IpAddr::V4(source)) => {
                let ipi_spec_dst = libc::in_addr { s_addr: source.to_bits().to_be() };
                let info = libc::in_pktinfo {
                    ipi_ifindex: self.interface as _,
                    ipi_spec_dst,
                    ipi_addr: ipi_spec_dst,
                };
                control.push(level, libc::IP_PKTINFO, info);
            }
            Some(IpAddr::V6(source)) => {
                let ipi6_addr = libc::in6_addr { s6_addr: source.octets() };
                control.push(
                    level,
                    libc::IPV6_PKTINFO,
                    libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: self.interface },
                );
            }
            None => {}
        }
        control
    }

    pub(super) fn departure_control(&self) -> Control {
        let mut control = Control::EMPTY;
        if let Some(departure) = self.departure {
            let stamp = match departure {
                Departure::Queued => libc::SOF_TIMESTAMPING_TX_SCHED,
                Departure::Transmitted => libc::SOF_TIMESTAMPING_TX_SOFTWARE,
            };
            control.push(SOL_SOCKET, libc::SO_TIMESTAMPING, stamp as c_int);
        }
        control
    }
}

impl Treatment {
    /// For a reply of `length` bytes. Its sender can ask for nothing else, so a long one is fragmented if need be.
    pub fn for_reply(self, length: usize) -> Self {
        /// Linux takes no path's MTU for less than 552.
        const ALWAYS_FITS: usize = 512;
        Self { may_fragment: length > ALWAYS_FITS, ..self }
    }

    /// Fails if this process may not ask for it.
    pub fn check_permission(self) -> io::Result<()> {
        if self.fwmark == 0 && self.priority.is_none() {
            return Ok(());
        }
        let socket = Socket::new(Ipv4Addr::UNSPECIFIED.into(), &ResolvedScope::default())?;
        SendOptions::default().change(&socket, SendOptions::of(self))
    }
}

impl SendOptions {
    pub(super) fn of(treatment: Treatment) -> Self {
        Self { treatment, tos: 0 }
    }

    /// Makes `socket`, which has these options, have the `wanted` ones. After a failure these say what it has.
    pub fn change(&mut self, socket: &Socket, wanted: Self) -> io::Result<()> {
        let Treatment { fwmark, priority, may_fragment } = wanted.treatment;
        let has_ip_layer = socket.member.is_none();
        if has_ip_layer && self.treatment.may_fragment != may_fragment {
            socket.allow_fragmentation(may_fragment)?;
            self.treatment.may_fragment = may_fragment;
        }
        if self.treatment.fwmark != fwmark {
            socket.set(SOL_SOCKET, libc::SO_MARK, fwmark as c_int).map_err(explain("an fwmark"))?;
            self.treatment.fwmark = fwmark;
        }
        if has_ip_layer && self.tos != wanted.tos {
            // That also sets the priority, so none is known to be in force.
            socket.set(IPPROTO_IP, libc::IP_TOS, wanted.tos.into())?;
            self.tos = wanted.tos;
            self.treatment.priority = None;
        }
        if self.treatment.priority != priority {
            let value = priority.unwrap_or(0) as c_int;
            socket.set(SOL_SOCKET, libc::SO_PRIORITY, value).map_err(explain("a priority above 6"))?;
            self.treatment.priority = priority;
        }
        Ok(())
    }
}

fn explain(what: &'static str) -> impl FnOnce(io::Error) -> io::Error {
    move |error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            io::Error::new(error.kind(), format!("{what} needs CAP_NET_ADMIN"))
        }
        _ => error,
    }
}
