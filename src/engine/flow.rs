//! What tells the packets of a test from others on their way.

use std::net::SocketAddr;

use super::{Endpoint, unspecified};
use crate::sys::scope::Scope;
use crate::sys::udp::{Envelope, Treatment};

/// How the payload of a trace's UDP probe starts. Two bytes follow, which leaves it shorter than any test packet.
pub(crate) const TRACE_MARK: &[u8; 6] = b"ippmtr";

/// All that this host or a router may choose a path by.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Flow {
    pub transport: Transport,
    /// The address is unspecified if the kernel picks it, and the port zero if it is not always the same.
    pub source: Endpoint,
    /// ICMP has no ports, and both are ignored.
    pub destination: SocketAddr,
    pub traffic_class: u8,
    /// Zero is none.
    pub flow_label: u32,
    pub treatment: Treatment,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Transport {
    Udp,
    Tcp,
    Icmp,
}

impl Flow {
    /// Best effort, from any address and port of `scope`.
    pub fn to(transport: Transport, destination: SocketAddr, scope: Scope) -> Self {
        Self {
            transport,
            source: Endpoint { address: (unspecified(destination.ip()), 0).into(), scope },
            destination,
            traffic_class: 0,
            flow_label: 0,
            treatment: Treatment::default(),
        }
    }

    /// The port of one of its ends, unless it has none.
    pub fn port_of(&self, end: SocketAddr) -> Option<u16> {
        (self.transport != Transport::Icmp).then_some(end.port())
    }

    /// That of the packets which a socket at `source` sends in `envelope`.
    pub fn of(transport: Transport, source: Endpoint, envelope: &Envelope) -> Self {
        let Envelope { destination, traffic_class, flow_label, treatment, .. } = *envelope;
        Self { transport, source, destination, traffic_class, flow_label, treatment }
    }
}

/// A trace of a test has that test's ports, and must show in no count of the test or of its reflector.
pub(super) fn is_trace_probe(payload: &[u8]) -> bool {
    payload.len() == TRACE_MARK.len() + 2 && payload.starts_with(TRACE_MARK)
}
