//! What the logic of a trace needs of the network: probes, answers and the time.

use std::net::IpAddr;

use serde::Serialize;

use super::Error;
use crate::time::{Monotonic, Nanos};

pub(super) trait Network {
    fn properties(&self) -> Properties;

    fn now(&self) -> Monotonic;

    /// Probes are numbered from zero. Returns false if this host finds the probe too big.
    fn send(&mut self, number: u16, probe: Probe) -> Result<bool, Error>;

    /// The next answer, or nothing once it is `until`.
    fn receive(&mut self, until: Monotonic) -> Result<Option<Answer>, Error>;
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Properties {
    pub destination: IpAddr,
    /// What the probes leave with.
    pub dscp: u8,
    /// Of the interface that they leave by.
    pub first_mtu: u16,
    /// The destination may keep silent to the flow, and [`WhichFlow::Other`] can be sent instead.
    pub has_other_flows: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Probe {
    pub flow: WhichFlow,
    pub ttl: u8,
    /// Of the IP packet. By default as small as can be.
    pub size: Option<u16>,
}

/// Which flow a probe belongs to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum WhichFlow {
    Own,
    /// One of [`OTHER_FLOWS`] that go to closed UDP ports, and so are answered by the destination's kernel.
    Other(u8),
}

pub(super) const OTHER_FLOWS: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Answer {
    /// Absent if too little of the probe is quoted.
    pub number: Option<u16>,
    pub from: IpAddr,
    pub kind: AnswerKind,
    /// The DSCP and the TTL that the probe had there.
    pub dscp: Option<u8>,
    pub ttl: Option<u8>,
    /// How long ago it arrived.
    pub age: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum AnswerKind {
    TimeExceeded,
    /// With the MTU that it names, which an old router leaves zero.
    TooBig(u32),
    Unreachable(Unreachable),
    /// An echo reply, a SYN-ACK or a reset. Unlike ICMP errors, these are not limited in rate.
    Reply,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Unreachable {
    Network,
    Host,
    Port,
    Prohibited,
    Other,
}

impl Probe {
    pub fn small(flow: WhichFlow, ttl: u8) -> Self {
        Self { flow, ttl, size: None }
    }
}

impl AnswerKind {
    /// Of an ICMP message that reports an error (RFC 792; RFC 1812, Section 5.2.7.1; RFC 4443, Section 3).
    pub fn of_error(is_ipv4: bool, kind: u8, code: u8, mtu: u32) -> Option<Self> {
        let unreachable = match (is_ipv4, kind, code) {
            (true, 11, 0) | (false, 3, 0) => return Some(Self::TimeExceeded),
            (true, 3, 4) => return Some(Self::TooBig(mtu & 0xffff)),
            (false, 2, _) => return Some(Self::TooBig(mtu)),
            (true, 3, 0 | 6 | 11) | (false, 1, 0) => Unreachable::Network,
            (true, 3, 1 | 7 | 12) | (false, 1, 3) => Unreachable::Host,
            (true, 3, 3) | (false, 1, 4) => Unreachable::Port,
            (true, 3, 9 | 10 | 13) | (false, 1, 1 | 5 | 6) => Unreachable::Prohibited,
            (true, 3, _) | (false, 1, _) => Unreachable::Other,
            _ => return None,
        };
        Some(Self::Unreachable(unreachable))
    }
}
