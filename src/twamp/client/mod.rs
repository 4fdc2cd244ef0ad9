//! The Control-Client, and the tests that it hands to the Session-Sender.
//!
//! A [`Control`] is one TCP connection. Each configured `ctrl-connection` is a [`Link`], whose [`Scheduler`] says
//! which tests are due, and whose rounds each run some of them over one `Control`.

mod control;
pub(super) mod dialogue;
pub(super) mod handshake;
#[cfg(test)]
mod health_tests;
mod link;
mod report;
mod round;
mod scheduler;
#[cfg(test)]
mod scheduler_tests;
mod table;
mod test;

use std::io;
use std::net::{IpAddr, SocketAddr};

pub(super) use control::{Control, Negotiated};
pub(crate) use handshake::ModePolicy;
pub(super) use link::Link;
pub(super) use table::Client;
pub(super) use test::{NotRunning, Plan, Status, TestView};

use super::channel::Forged;
use super::message::Accept;
use super::mode::Modes;
use super::wire;
use crate::engine::{BindError, Flow, Schedule, StartError, Stream, Transport};
use crate::registry::PERIODIC_START_WINDOW;
use crate::sys::scope::Scope;
use crate::sys::udp::{DEFAULT_TTL, Treatment};
use crate::time::{Format, Monotonic, Nanos, Now};

/// Where and how to connect.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Target {
    pub client: Option<IpAddr>,
    pub server: SocketAddr,
    /// Its network instance is that of its sessions too.
    pub scope: Scope,
    pub dscp: u8,
    pub mode_policy: ModePolicy,
    /// Requests name no addresses (RFC 5357, Section 3.5).
    pub zero_addresses: bool,
}

/// A session to ask for, and what to send in it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SessionRequest {
    /// By default the address of the control connection.
    pub sender: Option<IpAddr>,
    /// By default a dynamic one, as for the reflector.
    pub sender_port: Option<u16>,
    pub reflector: IpAddr,
    pub reflector_port: Option<u16>,
    pub interface: Option<Box<str>>,
    /// Makes it a micro session.
    pub member_link: Option<Box<str>>,
    /// In NTP format, or zero.
    pub start_time: u64,
    /// Seconds.
    pub timeout: u32,
    pub dscp: u8,
    pub ecn: u8,
    pub ttl: u8,
    pub treatment: Treatment,
    pub padding: Padding,
    pub random_padding: bool,
    /// For the Reflect Octets mode. At least two.
    pub reflected_length: u16,
    pub schedule: Schedule,
    /// The IDs of the registered metrics that it is to give.
    pub metrics: Vec<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Padding {
    /// Enough to make both directions the same size.
    Even,
    Octets(usize),
    /// Enough to make a probe this long.
    UpTo(usize),
}

/// Why a test did not run to its end.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("cannot connect to {0}: {1}")]
    Connect(SocketAddr, io::Error),
    #[error("the connection{0} has lost its interface or its network instance")]
    ScopeGone(Scope),
    #[error("the link of the micro session{0} has left its aggregate")]
    MemberLinkGone(Scope),
    #[error("the server closed the connection")]
    Closed,
    #[error("the server closed the connection within a message")]
    Truncated,
    #[error("the connection failed: {0}")]
    Io(io::Error),
    #[error("the server did not answer within {} s", control::RESPONSE_TIMEOUT.as_secs())]
    Silent,
    #[error("the server {0}")]
    Protocol(&'static str),
    #[error(transparent)]
    Forged(#[from] Forged),
    #[error("the server offers no mode: it is busy, or does not serve this address")]
    NoModeOffered,
    #[error("the server offers none of the modes that we accept, only: {0}")]
    NoMode(Modes),
    #[error("every mode in common with the server needs a key, and none is set")]
    NoKey,
    #[error("the preferred mode ({0}) does not have exactly one of the four security bits")]
    Contradictory(Modes),
    #[error(
        "the server asks for {count} rounds of key derivation, and max-count-exponent allows 2^{exponent}"
    )]
    CountTooHigh { count: u32, exponent: u8 },
    #[error("the server asks for only {0} rounds of key derivation")]
    CountTooLow(u32),
    #[error("the server refused the key: it has no such key id, or another secret")]
    KeyRefused,
    #[error("the server refused the connection ({0})")]
    ConnectionRefused(Accept),
    #[error("the server refused the session ({0})")]
    SessionRefused(Accept),
    #[error("the server refused to start the session ({0})")]
    StartRefused(Accept),
    #[error("in this mode a probe needs at least {size} bytes, {padding} of them padding")]
    TooShort { size: usize, padding: usize },
    #[error(transparent)]
    Sender(#[from] StartError),
}

impl Target {
    /// That of its control connection.
    fn flow(&self) -> Flow {
        let mut flow = Flow::to(Transport::Tcp, self.server, self.scope.clone());
        flow.traffic_class = self.dscp << 2;
        if let Some(client) = self.client {
            flow.source.address.set_ip(client);
        }
        flow
    }
}

impl SessionRequest {
    /// With the defaults of the model.
    pub fn new(reflector: IpAddr, schedule: Schedule) -> Self {
        Self {
            sender: None,
            sender_port: None,
            reflector,
            reflector_port: None,
            interface: None,
            member_link: None,
            start_time: 0,
            timeout: 2,
            dscp: 0,
            ecn: 0,
            ttl: DEFAULT_TTL,
            treatment: Treatment::default(),
            padding: Padding::Even,
            random_padding: false,
            reflected_length: 8,
            schedule,
            metrics: Vec::new(),
        }
    }

    /// A registered periodic stream starts at a random moment after its start time. Without a start time, the
    /// control exchange stands in for that (RFC 8912, Section 4.3.2).
    fn start_delay(&self) -> Nanos {
        let is_random = !self.metrics.is_empty() && matches!(self.schedule.stream, Stream::Periodic { .. });
        if is_random { rand::random_range(0..PERIODIC_START_WINDOW) } else { 0 }
    }

    /// When the start time comes, if it is yet to.
    fn start(&self, now: &Now) -> Option<Monotonic> {
        let wait = Format::Ntp.decode(self.start_time, now.wall, 0) - now.wall;
        (self.start_time != 0 && wait > 0).then(|| now.monotonic + wait)
    }
}

impl Failure {
    /// Whether the cause is on this side, and not the server or the way to it.
    fn is_local(&self) -> bool {
        match self {
            Self::Connect(_, error) => error.get_ref().is_some_and(|cause| cause.is::<BindError>()),
            Self::ScopeGone(_)
            | Self::MemberLinkGone(_)
            | Self::NoKey
            | Self::Contradictory(_)
            | Self::TooShort { .. }
            | Self::Sender(_) => true,
            _ => false,
        }
    }

    /// Whether the connection can still serve other sessions.
    fn leaves_connection_usable(&self) -> bool {
        matches!(self, Self::SessionRefused(_) | Self::TooShort { .. } | Self::Sender(_))
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if wire::is_closed(&error) { Self::Closed } else { Self::Io(error) }
    }
}
