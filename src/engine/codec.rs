//! What a prober needs of a protocol.

use std::io;

use crate::stats::{Cause, Failure, Reply};
use crate::sys::udp::{Datagram, IcmpError};
use crate::time::Now;

/// The packets of one protocol.
pub(crate) trait Codec: Send + 'static {
    /// A new run starts.
    fn begin(&mut self, now: &Now);

    /// Writes a probe. Returns its length, and what [`Reply::echo`] must be.
    fn encode(&mut self, sequence: u32, now: &Now, buffer: &mut [u8]) -> io::Result<(usize, u64)>;

    fn decode(&self, datagram: &Datagram<'_>, now: &Now) -> Result<Reply, Rejection>;

    /// Why a reply that was decoded measures something else than was asked for, if it does. Its probe is then lost.
    fn refusal(&self, _datagram: &Datagram<'_>, _now: &Now) -> Option<&'static str> {
        None
    }

    /// Takes what else the first reply to a probe holds. An error ends the test, for the reason given.
    fn inspect(&mut self, datagram: &Datagram<'_>, now: &Now) -> Result<(), &'static str>;

    /// The sequence number of the probe that an ICMP error is about, if it is one of its own.
    fn quoted_probe(&self, _error: &IcmpError) -> Option<u32> {
        None
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rejection {
    /// It belongs to another session between the same ports.
    Foreign,
    Unusable,
    Unauthentic,
    /// It answers this probe with an error.
    Failed {
        sequence: u32,
        failure: Failure,
    },
}

impl From<&IcmpError> for Failure {
    /// RFC 792, RFC 1812, Section 5.2.7.1, and RFC 4443, Section 3.
    fn from(error: &IcmpError) -> Self {
        let what = match (error.destination.is_ipv4(), error.kind, error.code) {
            (true, 3, 3) | (false, 1, 4) if error.destination.port() != 0 => {
                return Self::new(Cause::Refused, "the port is closed");
            }
            (true, 3, 0 | 6 | 11) | (false, 1, 0) => "the network is unreachable",
            (true, 3, 1 | 7 | 12) | (false, 1, 3) => "the host is unreachable",
            (true, 3, 9 | 10 | 13) | (false, 1, 1 | 5 | 6) => "a filter on the path prohibits the traffic",
            (true, 3, 4) | (false, 2, _) => "the probe is too big for a link on the path",
            (true, 11, 0) | (false, 3, 0) => "the probe's TTL ends on the way",
            _ => "an ICMP error says that the probe was discarded",
        };
        Self::new(Cause::Unreachable, what)
    }
}
