//! ICMP echo as a prober's packets, for checks and for the registered metrics.

use std::io;
use std::net::SocketAddr;

use super::destinations::Destinations;
use crate::engine::echo::Echo;
use crate::engine::{Codec, Rejection};
use crate::stats::{Observation, Reply};
use crate::sys::udp::{Datagram, IcmpError};
use crate::time::Now;

pub(crate) struct Ping {
    pub(super) destinations: Destinations,
    is_ipv4: bool,
    identifier: u16,
    /// Random, and the same in every request (RFC 8912, Section 9.3.1).
    data: Box<[u8]>,
    /// Of the latest request. A message has only the low 16 bits.
    sequence: u32,
}

impl Ping {
    pub fn new(destination: SocketAddr, identifier: u16, size: usize) -> Self {
        Self {
            destinations: Destinations::new(destination),
            is_ipv4: destination.is_ipv4(),
            identifier,
            data: rand::random_iter().take(size).collect(),
            sequence: 0,
        }
    }

    /// Of the latest request that a message from or about `peer` can belong to.
    fn sequence_of(&self, echo: Echo<'_>, peer: SocketAddr) -> Option<u32> {
        let behind = (self.sequence as u16).wrapping_sub(echo.sequence);
        let is_ours = echo.identifier == self.identifier && self.destinations.contains(peer);
        is_ours.then(|| self.sequence.wrapping_sub(behind.into()))
    }
}

impl Codec for Ping {
    fn begin(&mut self, _now: &Now) {}

    fn encode(&mut self, sequence: u32, _now: &Now, buffer: &mut [u8]) -> io::Result<(usize, u64)> {
        self.sequence = sequence;
        let echo = Echo { identifier: self.identifier, sequence: sequence as u16, data: &self.data };
        Ok((echo.write_request(self.is_ipv4, buffer), 0))
    }

    fn decode(&self, datagram: &Datagram<'_>, _now: &Now) -> Result<Reply, Rejection> {
        let echo = Echo::read_reply(datagram.payload, self.is_ipv4).ok_or(Rejection::Foreign)?;
        let sequence = self.sequence_of(echo, datagram.source).ok_or(Rejection::Foreign)?;
        // Some hosts return only the start of long data.
        if !self.data.starts_with(echo.data) || echo.data.len() < self.data.len().min(8) {
            return Err(Rejection::Unusable);
        }
        let backward = Observation { ttl: Some(datagram.ttl), dscp: Some(datagram.dscp()), sent_dscp: None };
        let Datagram { arrived, stamped_by_kernel, is_reassembled, .. } = *datagram;
        Ok(Reply { sequence, arrived, stamped_by_kernel, is_reassembled, backward, ..Reply::default() })
    }

    fn inspect(&mut self, _datagram: &Datagram<'_>, _now: &Now) -> Result<(), &'static str> {
        Ok(())
    }

    fn quoted_probe(&self, error: &IcmpError) -> Option<u32> {
        self.sequence_of(Echo::read_request(error.quote(), self.is_ipv4)?, error.destination)
    }
}
