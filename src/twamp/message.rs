//! The messages of TWAMP-Control in plain text (RFC 4656 and RFC 5357, Section 3; RFC 5938; RFC 6038).
//!
//! HMAC fields are left to [`super::channel`], and no length here counts them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::mode::Modes;
use crate::engine::packet::{field, put};
use crate::yang::model::ietf_twamp::TestSessionState;

pub(super) const BLOCK: usize = 16;

/// The longest key id, in octets.
pub(crate) const MAX_KEY_ID: usize = 80;

/// The most sessions that one message may name.
pub(super) const MAX_SIDS: usize = 4096;

pub(super) type Block = [u8; BLOCK];
pub(super) type Token = [u8; 4 * BLOCK];

/// Command numbers.
pub(super) mod command {
    pub const START: u8 = 2;
    pub const STOP: u8 = 3;
    pub const REQUEST: u8 = 5;
    pub const START_N: u8 = 7;
    pub const START_N_ACK: u8 = 8;
    pub const STOP_N: u8 = 9;
    pub const STOP_N_ACK: u8 = 10;
    pub const REQUEST_MICRO: u8 = 11;
}

/// A session identifier. Its text form is 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Sid(pub Block);

impl Sid {
    /// The last four octets of the reflector's address, an NTP time and a random number (RFC 4656,
    /// Section 3.5).
    pub fn new(address: IpAddr, time: u64, random: u32) -> Self {
        let address = match address {
            IpAddr::V4(address) => address.to_bits(),
            IpAddr::V6(address) => address.to_bits() as u32,
        };
        Self((u128::from(address) << 96 | u128::from(time) << 32 | u128::from(random)).to_be_bytes())
    }
}

impl fmt::Display for Sid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// The Accept field (RFC 4656, Section 3.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Accept {
    #[default]
    Ok,
    Failure,
    InternalError,
    NotSupported,
    PermanentLimit,
    TemporaryLimit,
}

impl From<Accept> for TestSessionState {
    fn from(accept: Accept) -> Self {
        match accept {
            Accept::Ok => Self::Accepted,
            Accept::Failure => Self::Failed,
            Accept::InternalError => Self::InternalError,
            Accept::NotSupported => Self::NotSupported,
            Accept::PermanentLimit => Self::PermanentResourceLimit,
            Accept::TemporaryLimit => Self::TempResourceLimit,
        }
    }
}

impl From<u8> for Accept {
    fn from(code: u8) -> Self {
        use Accept::*;
        let known = [Ok, Failure, InternalError, NotSupported, PermanentLimit, TemporaryLimit];
        known.get(usize::from(code)).copied().unwrap_or(Failure)
    }
}

impl fmt::Display for Accept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Accept {}, {}", *self as u8, TestSessionState::from(*self))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Greeting {
    pub modes: Modes,
    pub challenge: Block,
    pub salt: Block,
    pub count: u32,
}

impl Greeting {
    pub fn parse(bytes: &[u8; 64]) -> Self {
        let modes = Modes(word(bytes, 12));
        let count = word(bytes, 48);
        Self { modes, challenge: octets(bytes, 16), salt: octets(bytes, 32), count }
    }

    pub fn encode(&self) -> [u8; 64] {
        let mut bytes = [0; _];
        put(&mut bytes, 12, self.modes.0.to_be_bytes());
        put(&mut bytes, 16, self.challenge);
        put(&mut bytes, 32, self.salt);
        put(&mut bytes, 48, self.count.to_be_bytes());
        bytes
    }
}

/// Set-Up-Response.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct SetUp {
    pub mode: Modes,
    /// Without the zeros that pad it.
    pub key_id: Vec<u8>,
    pub token: Token,
    pub iv: Block,
}

impl SetUp {
    /// For the open mode, and for no mode, with which a client gives up.
    pub fn keyless(mode: Modes) -> Self {
        Self { mode, key_id: Vec::new(), token: [0; _], iv: [0; _] }
    }

    pub fn parse(bytes: &[u8; 164]) -> Self {
        let key_id = bytes[4..][..MAX_KEY_ID].iter().copied().take_while(|&byte| byte != 0).collect();
        Self { mode: Modes(word(bytes, 0)), key_id, token: octets(bytes, 84), iv: octets(bytes, 148) }
    }

    pub fn encode(&self) -> [u8; 164] {
        let mut bytes = [0; _];
        put(&mut bytes, 0, self.mode.0.to_be_bytes());
        bytes[4..][..MAX_KEY_ID].iter_mut().zip(&self.key_id).for_each(|(to, from)| *to = *from);
        put(&mut bytes, 84, self.token);
        put(&mut bytes, 148, self.iv);
        bytes
    }
}

/// The part of Server-Start that is never encrypted. A block that begins with the start time follows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct ServerStart {
    pub accept: Accept,
    pub iv: Block,
}

impl ServerStart {
    pub fn parse(bytes: &[u8; 32]) -> Self {
        Self { accept: bytes[15].into(), iv: octets(bytes, 16) }
    }

    pub fn encode(&self) -> [u8; 32] {
        let mut bytes = [0; _];
        bytes[15] = self.accept as u8;
        put(&mut bytes, 16, self.iv);
        bytes
    }
}

/// Request-TW-Session.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Request {
    /// It is Request-TW-Micro-Sessions (RFC 9533, Section 4.1), for a session on each member link.
    pub is_micro: bool,
    /// An unspecified address stands for that of the control connection.
    pub sender: SocketAddr,
    /// Of the same family.
    pub receiver: SocketAddr,
    pub padding: u32,
    /// An NTP time.
    pub start_time: u64,
    /// Seconds, with a binary fraction of 32 bits.
    pub timeout: u64,
    pub dscp: u8,
    /// What Accept-Session is to echo, in the Reflect Octets mode.
    pub tag: u16,
    /// How much padding each reply is to echo, in that mode.
    pub reflected_length: u16,
}

impl Request {
    pub const LENGTH: usize = 96;

    /// The error says what TWAMP does not allow.
    pub fn parse(bytes: &[u8]) -> Result<Self, &'static str> {
        let address = |at| match octets::<2>(bytes, 0)[1] & 0xf {
            4 => Ok(IpAddr::from(Ipv4Addr::from(octets(bytes, at)))),
            6 => Ok(IpAddr::from(Ipv6Addr::from(octets::<16>(bytes, at)))),
            _ => Err("the IP version is neither 4 nor 6"),
        };
        if half(bytes, 2) != 0 {
            return Err("Conf-Sender and Conf-Receiver must be zero");
        }
        let [type_p] = octets(bytes, 84);
        if type_p >> 6 != 0 {
            return Err("the Type-P descriptor is not a DSCP");
        }
        Ok(Self {
            is_micro: octets(bytes, 0) == [command::REQUEST_MICRO],
            sender: SocketAddr::new(address(16)?, half(bytes, 12)),
            receiver: SocketAddr::new(address(32)?, half(bytes, 14)),
            padding: word(bytes, 64),
            start_time: u64::from_be_bytes(octets(bytes, 68)),
            timeout: u64::from_be_bytes(octets(bytes, 76)),
            dscp: type_p,
            tag: half(bytes, 88),
            reflected_length: half(bytes, 90),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![0; Self::LENGTH];
        let command = if self.is_micro { command::REQUEST_MICRO } else { command::REQUEST };
        put(&mut bytes, 0, [command, if self.receiver.is_ipv4() { 4 } else { 6 }]);
        for (end, port_at, address_at) in [(self.sender, 12, 16), (self.receiver, 14, 32)] {
            put(&mut bytes, port_at, end.port().to_be_bytes());
            match end.ip() {
                IpAddr::V4(address) => put(&mut bytes, address_at, address.octets()),
                IpAddr::V6(address) => put(&mut bytes, address_at, address.octets()),
            }
        }
        put(&mut bytes, 64, self.padding.to_be_bytes());
        put(&mut bytes, 68, self.start_time.to_be_bytes());
        put(&mut bytes, 76, self.timeout.to_be_bytes());
        bytes[84] = self.dscp;
        put(&mut bytes, 88, self.tag.to_be_bytes());
        put(&mut bytes, 90, self.reflected_length.to_be_bytes());
        bytes
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct AcceptSession {
    pub accept: Accept,
    pub port: u16,
    pub sid: Sid,
    /// That of the request.
    pub tag: u16,
    /// What the padding of probes is to begin with, in the Reflect Octets mode.
    pub server_octets: u16,
}

impl AcceptSession {
    pub const LENGTH: usize = 32;

    pub fn parse(bytes: &[u8]) -> Self {
        let [accept] = octets(bytes, 0);
        let sid = Sid(octets(bytes, 4));
        Self {
            accept: accept.into(),
            port: half(bytes, 2),
            sid,
            tag: half(bytes, 20),
            server_octets: half(bytes, 22),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![0; Self::LENGTH];
        bytes[0] = self.accept as u8;
        put(&mut bytes, 2, self.port.to_be_bytes());
        put(&mut bytes, 4, self.sid.0);
        put(&mut bytes, 20, self.tag.to_be_bytes());
        put(&mut bytes, 22, self.server_octets.to_be_bytes());
        bytes
    }
}

/// Start-Sessions or Start-Ack: one octet, and zeros.
pub(super) fn bare(first: u8) -> Vec<u8> {
    (u128::from(first) << 120).to_be_bytes().to_vec()
}

pub(super) struct StopSessions {
    pub count: u32,
}

impl StopSessions {
    pub fn parse(bytes: &Block) -> Self {
        Self { count: word(bytes, 4) }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = bare(command::STOP);
        put(&mut bytes, 4, self.count.to_be_bytes());
        bytes
    }
}

/// Start-N-Sessions, Stop-N-Sessions, or the acknowledgement of either.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct SidList {
    pub command: u8,
    pub accept: Accept,
    pub sids: Vec<Sid>,
}

impl SidList {
    /// The length of the message that begins so, unless it names no session or too many.
    pub fn length(first: &Block) -> Option<usize> {
        let count = word(first, 12) as usize;
        (1..=MAX_SIDS).contains(&count).then(|| (1 + count) * BLOCK)
    }

    pub fn parse(bytes: &[u8]) -> Self {
        let [command, accept] = octets(bytes, 0);
        let sids = bytes.as_chunks().0.iter().skip(1).copied().map(Sid).collect();
        Self { command, accept: accept.into(), sids }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = bare(self.command);
        bytes[1] = self.accept as u8;
        put(&mut bytes, 12, (self.sids.len() as u32).to_be_bytes());
        bytes.extend(self.sids.iter().flat_map(|sid| sid.0));
        bytes
    }
}

/// The channel hands over whole messages, so nothing is ever missing.
fn octets<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    field(bytes, at).unwrap_or([0; N])
}

fn half(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(octets(bytes, at))
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(octets(bytes, at))
}
