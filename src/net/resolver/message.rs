//! DNS queries and their responses (RFC 1035, Section 4.1), for look-ups, checks and the registered metrics.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, TYPE, header_buffer};

pub(crate) const PORT: u16 = 53;
pub(crate) const A: u16 = 1;
pub(crate) const AAAA: u16 = 28;

const HEADER: usize = 12;

/// The addresses that are taken from one response.
const MAX_ADDRESSES: usize = 64;

/// One question, with recursion desired.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Query {
    /// With an ID of zero.
    message: Box<[u8]>,
    record_type: u16,
}

/// The header of a response.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Response {
    pub id: u16,
    pub rcode: Rcode,
    pub is_truncated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rcode(pub u8);

/// What a response says of a name.
#[derive(Debug, PartialEq)]
pub(crate) struct Records {
    pub rcode: Rcode,
    pub addresses: Vec<IpAddr>,
    /// The least of any answer, aliases included.
    pub ttl: u32,
}

impl Query {
    /// Nothing unless `name` is a `domain-name` of RFC 6991.
    pub fn new(name: &str, record_type: u16) -> Option<Self> {
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
        };
        let is_name = name == "." || name.strip_suffix('.').unwrap_or(name).split('.').all(is_label);
        let name = Name::new(name).ok().filter(|_| is_name)?;
        let mut packet = Packet::new_query(0);
        packet.set_flags(PacketFlag::RECURSION_DESIRED);
        packet.questions.push(Question::new(name, TYPE::from(record_type).into(), CLASS::IN.into(), false));
        Some(Self { message: packet.build_bytes_vec().ok()?.into(), record_type })
    }

    /// In bytes.
    pub fn size(&self) -> usize {
        self.message.len()
    }

    /// Writes it at the start of `buffer`.
    pub fn write(&self, id: u16, buffer: &mut [u8]) {
        buffer[..self.size()].copy_from_slice(&self.message);
        buffer[..2].copy_from_slice(&id.to_be_bytes());
    }

    /// Nothing unless `message` is a response to this question.
    pub fn response(&self, message: &[u8]) -> Option<Response> {
        let &[high, low, _, flags, ..] = message.first_chunk::<HEADER>()?;
        // A refusal may leave the question out.
        let has_question = header_buffer::questions(message).ok()? == 0
            || message.get(HEADER..self.size())?.eq_ignore_ascii_case(&self.message[HEADER..]);
        let has = |flag| header_buffer::has_flags(message, flag).is_ok_and(|it| it);
        (has_question && has(PacketFlag::RESPONSE)).then(|| Response {
            id: u16::from_be_bytes([high, low]),
            // The crate's own type has no room for an unassigned code.
            rcode: Rcode(flags & 15),
            is_truncated: has(PacketFlag::TRUNCATION),
        })
    }

    /// Of a response to a question for addresses. Nothing if it is damaged.
    pub fn records(&self, message: &[u8]) -> Option<Records> {
        let rcode = self.response(message)?.rcode;
        let answers =
            if rcode == Rcode::NO_ERROR { Packet::parse(message).ok()?.answers } else { Vec::new() };
        let addresses = answers.iter().filter_map(|record| match (&record.rdata, self.record_type) {
            (RData::A(it), A) => Some(IpAddr::from(Ipv4Addr::from_bits(it.address))),
            (RData::AAAA(it), AAAA) => Some(Ipv6Addr::from_bits(it.address).into()),
            _ => None,
        });
        // RFC 2181, Section 8.
        let ttls = answers.iter().map(|record| if record.ttl >> 31 == 0 { record.ttl } else { 0 });
        Some(Records {
            rcode,
            addresses: addresses.take(MAX_ADDRESSES).collect(),
            ttl: ttls.min().unwrap_or(0),
        })
    }
}

impl Rcode {
    pub const NO_ERROR: Self = Self(0);
    pub const NAME_ERROR: Self = Self(3);

    /// Its mnemonic, if it is one that a query can get.
    pub fn name(self) -> Option<&'static str> {
        ["NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED"].get(usize::from(self.0)).copied()
    }
}

impl fmt::Display for Rcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "RCODE {}", self.0),
        }
    }
}
