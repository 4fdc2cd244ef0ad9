//! What a check sends, and to whom.

use std::net::{IpAddr, SocketAddr};

use super::kind::CheckKind;
use super::{dns, http};
use crate::engine::{Endpoint, Flow, Schedule, StartError, Transport, check_ends, unspecified};
use crate::net::resolver::Family;
use crate::sys::scope::Scope;
use crate::sys::udp::{Envelope, Treatment};
use crate::time::{MILLISECOND, Nanos, SECOND};

/// Any change to this restarts the check.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Check {
    pub probe: Probe,
    /// An address without a zone, or a name.
    pub host: String,
    /// Zero for ICMP.
    pub port: u16,
    pub family: Option<Family>,
    pub source: Option<IpAddr>,
    pub scope: Scope,
    pub dscp: u8,
    pub ttl: u8,
    pub treatment: Treatment,
    pub schedule: Schedule,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Probe {
    /// With so many bytes of data.
    Icmp {
        size: u16,
    },
    Tcp,
    Dns(dns::Question),
    Http(Box<http::Request>),
}

impl Check {
    /// Refuses what could never run, on any machine.
    pub fn validate(&self) -> Result<(), String> {
        // A connection costs far more than a datagram, and holds a socket while it waits.
        let (shortest, most_waiting) =
            if self.probe.is_connection() { (10 * MILLISECOND, 1000) } else { (MILLISECOND, 10_000) };
        let interval = self.schedule.stream.interval();
        let kind = self.probe.kind().name();
        if interval < shortest {
            return Err(format!("the interval of a {kind} check is at least {} ms", shortest / MILLISECOND));
        }
        if self.schedule.method.loss_threshold / interval > most_waiting {
            return Err(format!("a {kind} check waits at most {most_waiting} intervals for an answer"));
        }
        let address = self.address();
        for address in self.source.into_iter().chain(address) {
            if let Some(family) = self.family.filter(|&family| family != Family::of(address)) {
                return Err(format!("{address} is not an {family} address"));
            }
        }
        address.map_or(Ok(()), |address| self.check_ends(address)).map_err(|error| error.to_string())
    }

    /// The host, unless that is a name.
    pub fn address(&self) -> Option<IpAddr> {
        self.host.parse().ok().map(|address: IpAddr| address.to_canonical())
    }

    /// The only one that it can use, if there is only one.
    pub fn required_family(&self) -> Option<Family> {
        self.family.or(self.source.or(self.address()).map(Family::of))
    }

    pub(super) fn check_ends(&self, address: IpAddr) -> Result<(), StartError> {
        check_ends(&self.endpoint(address), SocketAddr::new(address, self.port), 0)
    }

    /// Where the probes for `address` leave from.
    pub(super) fn endpoint(&self, address: IpAddr) -> Endpoint {
        Endpoint {
            address: (self.source.unwrap_or(unspecified(address)), 0).into(),
            scope: self.scope.clone(),
        }
    }

    pub(super) fn flow(&self, address: IpAddr, source_port: u16) -> Flow {
        let transport = match self.probe {
            Probe::Icmp { .. } => Transport::Icmp,
            Probe::Dns(_) => Transport::Udp,
            Probe::Tcp | Probe::Http(_) => Transport::Tcp,
        };
        let mut source = self.endpoint(address);
        source.address.set_port(source_port);
        Flow::of(transport, source, &self.envelope(SocketAddr::new(address, self.port)))
    }

    pub(super) fn envelope(&self, destination: SocketAddr) -> Envelope {
        Envelope {
            traffic_class: self.dscp << 2,
            ttl: self.ttl,
            treatment: self.treatment,
            ..Envelope::to(destination)
        }
    }
}

impl Probe {
    pub fn kind(&self) -> CheckKind {
        match self {
            Self::Icmp { .. } => CheckKind::Icmp,
            Self::Tcp => CheckKind::Tcp,
            Self::Dns(_) => CheckKind::Dns,
            Self::Http(_) => CheckKind::Http,
        }
    }

    pub fn is_connection(&self) -> bool {
        matches!(self, Self::Tcp | Self::Http(_))
    }

    pub fn default_loss_threshold(&self) -> Nanos {
        match self {
            // After a second the kernel sends the SYN again (RFC 6298, Section 2.1), which would hide its loss.
            Self::Tcp => 900 * MILLISECOND,
            _ => 3 * SECOND,
        }
    }
}
