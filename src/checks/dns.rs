//! DNS queries as a prober's packets, for checks and for the registered metrics.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use super::destinations::Destinations;
use crate::engine::{Codec, Rejection};
use crate::net::resolver::message::{A, AAAA, Query, Rcode, Response};
use crate::stats::{Cause, Detail, Failure, Reply};
use crate::sys::udp::{Datagram, IcmpError};
use crate::time::{Monotonic, Nanos, Now};

/// Odd, so that an ID returns only after all the others.
const ID_STRIDE: u16 = 40_503;

const RECORD_TYPES: [(&str, u16); 9] = [
    ("A", A),
    ("NS", 2),
    ("CNAME", 5),
    ("SOA", 6),
    ("PTR", 12),
    ("MX", 15),
    ("TXT", 16),
    ("AAAA", AAAA),
    ("SRV", 33),
];

/// What is asked, and which responses count as success.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Question {
    query: Query,
    /// A bit for each RCODE.
    expected_rcodes: u16,
}

pub(crate) struct Queries {
    pub(super) destinations: Destinations,
    question: Question,
    ids: Arc<AtomicU16>,
    loss_threshold: Nanos,
    /// Those that may yet be answered. No other response is taken, since it may be for another prober on this port.
    awaited: VecDeque<Awaited>,
}

#[derive(Clone, Copy)]
struct Awaited {
    id: u16,
    sequence: u32,
    sent: Monotonic,
}

impl Question {
    /// With no `expected` RCODEs, only NOERROR is.
    pub fn new(name: &str, record_type: u16, expected: impl IntoIterator<Item = u8>) -> Result<Self, String> {
        let query = Query::new(name, record_type).ok_or(format!("{name:?} is not a domain name in ASCII"))?;
        let expected_rcodes = expected.into_iter().fold(0, |bits, rcode| bits | 1 << (rcode & 15));
        Ok(Self { query, expected_rcodes: expected_rcodes.max(1) })
    }

    pub fn size(&self) -> usize {
        self.query.size()
    }
}

impl Queries {
    /// Probers that share a port draw their `ids` from one sequence.
    pub fn new(server: SocketAddr, question: Question, ids: Arc<AtomicU16>, loss_threshold: Nanos) -> Self {
        let destinations = Destinations::new(server);
        Self { destinations, question, ids, loss_threshold, awaited: VecDeque::new() }
    }

    /// Of the latest query.
    pub fn id(&self) -> Option<u16> {
        self.awaited.back().map(|query| query.id)
    }

    /// The sequence number of the query that this answers, and the response.
    pub fn find(&self, datagram: &Datagram<'_>) -> Option<(u32, Response)> {
        let response = self.question.query.response(datagram.payload)?;
        Some((self.sequence_of(response.id, datagram.source)?, response))
    }

    fn sequence_of(&self, id: u16, server: SocketAddr) -> Option<u32> {
        let query = self.awaited.iter().rfind(|query| query.id == id);
        query.filter(|_| self.destinations.contains(server)).map(|query| query.sequence)
    }
}

impl Codec for Queries {
    fn begin(&mut self, _now: &Now) {}

    fn encode(&mut self, sequence: u32, now: &Now, buffer: &mut [u8]) -> io::Result<(usize, u64)> {
        // Twice the threshold, since a response may have come in time and not yet have been read.
        while self
            .awaited
            .pop_front_if(|query| now.monotonic - query.sent > 2 * self.loss_threshold)
            .is_some()
        {}
        let id = self.ids.fetch_add(ID_STRIDE, Ordering::Relaxed);
        self.awaited.push_back(Awaited { id, sequence, sent: now.monotonic });
        self.question.query.write(id, buffer);
        Ok((self.question.size(), 0))
    }

    fn decode(&self, datagram: &Datagram<'_>, _now: &Now) -> Result<Reply, Rejection> {
        let (sequence, Response { rcode, .. }) = self.find(datagram).ok_or(Rejection::Foreign)?;
        if self.question.expected_rcodes >> rcode.0 & 1 == 0 {
            return Err(Rejection::Failed { sequence, failure: unexpected(rcode) });
        }
        let Datagram { arrived, stamped_by_kernel, is_reassembled, .. } = *datagram;
        Ok(Reply { sequence, arrived, stamped_by_kernel, is_reassembled, ..Reply::default() })
    }

    fn inspect(&mut self, datagram: &Datagram<'_>, _now: &Now) -> Result<(), &'static str> {
        let answered = self.find(datagram).map(|(sequence, _)| sequence);
        if let Some(index) = self.awaited.iter().rposition(|query| Some(query.sequence) == answered) {
            self.awaited.remove(index);
        }
        Ok(())
    }

    fn quoted_probe(&self, error: &IcmpError) -> Option<u32> {
        self.sequence_of(u16::from_be_bytes(*error.quote().first_chunk()?), error.destination)
    }
}

/// By its mnemonic in either case, or by its number.
pub(crate) fn record_type(text: &str) -> Option<u16> {
    let named = RECORD_TYPES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    named.map(|&(_, number)| number).or_else(|| text.parse().ok().filter(|&number| number != 0))
}

fn unexpected(rcode: Rcode) -> Failure {
    let detail = rcode.name().map_or(Detail::Number(rcode.0.into()), Detail::Name);
    Failure { cause: Cause::Rcode, what: "the server answers with the RCODE", detail }
}
