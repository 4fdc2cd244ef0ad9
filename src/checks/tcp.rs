//! One TCP handshake, timed by the kernel.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;

use crate::engine::Endpoint;
use crate::stats::{Cause, Failure, Phase, Phases};
use crate::sys::scope::ResolvedScope;
use crate::sys::tcp;
use crate::sys::udp::Envelope;

/// A connection whose SYN has left.
pub(super) struct Handshake {
    stream: TcpStream,
    pub started: Instant,
}

pub(super) struct Connection {
    pub stream: TcpStream,
    /// How long the handshake took.
    pub time: Duration,
    pub syn_retransmissions: u32,
}

impl Handshake {
    /// After an error, nothing was sent.
    pub fn begin(scope: &ResolvedScope, source: &Endpoint, envelope: &Envelope) -> io::Result<Self> {
        let destination = envelope.destination;
        let socket = scope.socket(Domain::for_address(destination), Type::STREAM.nonblocking(), None)?;
        set_options(&socket, envelope)?;
        if !source.address.ip().is_unspecified() {
            tcp::defer_port(&socket)?;
            socket.bind(&source.address.into())?;
        }
        let started = Instant::now();
        match socket.connect(&destination.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(Self { stream: TcpStream::from_std(socket.into())?, started }),
        }
    }

    pub async fn finish(self, deadline: Instant) -> Result<Connection, Failure> {
        // An ICMP error that comes while the SYN is still being sent wakes nobody, so it is looked for at both ends.
        self.check()?;
        let is_in_time = tokio::time::timeout_at(deadline.into(), self.stream.writable()).await.is_ok();
        let elapsed = self.started.elapsed();
        let info = tcp::info(&self.stream).map_err(|error| failure(&error))?;
        // A server may accept a connection and reset it at once. The handshake has worked even so.
        let Some(round_trip) = info.round_trip else {
            self.check()?;
            let what = if is_in_time { "the connection was aborted" } else { "the SYN is not answered" };
            return Err(Failure::new(if is_in_time { Cause::Protocol } else { Cause::Timeout }, what));
        };
        // The kernel's figure leaves out this thread's own delay, but it is that of the last SYN alone.
        let time = if info.retransmissions == 0 { round_trip.min(elapsed) } else { elapsed };
        Ok(Connection { stream: self.stream, time, syn_retransmissions: info.retransmissions })
    }

    /// Fails if the handshake has.
    fn check(&self) -> Result<(), Failure> {
        if tcp::info(&self.stream).is_ok_and(|info| info.round_trip.is_some()) {
            return Ok(());
        }
        match self.stream.take_error() {
            Ok(None) => Ok(()),
            Ok(Some(error)) | Err(error) => Err(failure(&error)),
        }
    }
}

impl Connection {
    /// Of a probe that has come this far.
    pub fn phases(&self) -> Phases {
        let mut phases = Phases { syn_retransmissions: self.syn_retransmissions, ..Phases::default() };
        phases.add(Phase::Connect, self.time);
        phases
    }
}

fn set_options(socket: &Socket, envelope: &Envelope) -> io::Result<()> {
    let (class, ttl) = (envelope.traffic_class.into(), envelope.ttl.into());
    match envelope.destination {
        SocketAddr::V4(_) => socket.set_tos_v4(class).and(socket.set_ttl_v4(ttl))?,
        SocketAddr::V6(_) => socket.set_tclass_v6(class).and(socket.set_unicast_hops_v6(ttl))?,
    }
    if envelope.treatment.fwmark != 0 {
        socket.set_mark(envelope.treatment.fwmark)?;
    }
    if let Some(priority) = envelope.treatment.priority {
        socket.set_priority(priority)?;
    }
    socket.set_tcp_nodelay(true)
}

pub(super) fn failure(error: &io::Error) -> Failure {
    let (cause, what) = match error.raw_os_error().unwrap_or(0) {
        libc::ECONNREFUSED => (Cause::Refused, "the connection is refused"),
        libc::ETIMEDOUT => (Cause::Timeout, "the SYN is not answered"),
        libc::ENETUNREACH => (Cause::Unreachable, "the network is unreachable"),
        libc::EACCES | libc::EPERM => (Cause::Unreachable, "a filter on the path prohibits the traffic"),
        libc::ECONNRESET | libc::EPIPE => (Cause::Protocol, "the connection was reset"),
        _ => (Cause::Unreachable, "the host is unreachable"),
    };
    Failure::new(cause, what)
}

/// Whether a connection could not begin for want of something here, and not for want of a route.
pub(super) fn is_own_fault(error: &io::Error) -> bool {
    let of_routes =
        [libc::ENETUNREACH, libc::EHOSTUNREACH, libc::ENETDOWN, libc::EACCES, libc::EPERM, libc::EINVAL];
    !error.raw_os_error().is_some_and(|code| of_routes.contains(&code))
}
