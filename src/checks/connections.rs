//! Drives a prober whose probes are connections. Its pacing and its figures are those of any other.

use std::future;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::check::{Check, Probe};
use super::http;
use super::kind::SharedTargetState;
use super::running::{Resources, Services};
use super::tcp::{self, Handshake};
use crate::engine::{Clock, Codec, Prober, ProberIo, Rejection, Task};
use crate::net::TargetError;
use crate::net::resolver::LookupError;
use crate::stats::{Cause, Failure, Phases, Reply};
use crate::sys::scope::ResolvedScope;
use crate::sys::udp::{Datagram, Envelope};
use crate::time::{MILLISECOND, Monotonic, Now, Timestamp};

pub(crate) struct Connections {
    prober: Prober<Connect>,
    io: Attempts,
}

/// The codec of probes that are no datagrams.
pub(super) struct Connect;

/// What every attempt of one check needs.
pub(super) struct Context {
    pub check: Arc<Check>,
    pub scope: ResolvedScope,
    pub services: Arc<Services>,
    pub resources: Resources,
    pub target_state: SharedTargetState,
}

/// Why an attempt has no delay.
pub(super) enum Unsuccessful {
    Failed(Failure),
    /// The agent could not follow a redirect, for this reason. That says nothing of the server.
    Unmeasured(String),
    /// The agent stood still meanwhile, so its time is not the server's.
    Stalled,
}

type Attempt = Pin<Box<dyn Future<Output = Result<Phases, Unsuccessful>> + Send>>;

struct Attempts {
    context: Arc<Context>,
    clock: Clock,
    /// Each with its sequence number, and the time that the prober has for its start.
    pending: JoinSet<(u32, Timestamp, Result<Phases, Unsuccessful>)>,
}

impl Connections {
    pub(super) fn new(prober: Prober<Connect>, context: Context) -> Self {
        Self {
            prober,
            io: Attempts { context: Arc::new(context), clock: Clock::new(), pending: JoinSet::new() },
        }
    }

    /// Probes until it cannot measure, and then says why. It can be cancelled.
    pub async fn run(&mut self) -> String {
        loop {
            // An outcome that has come counts before the prober finds its probe overdue.
            while let Some(ended) = self.io.pending.try_join_next() {
                if let Err(reason) = self.take(ended) {
                    return reason;
                }
            }
            self.prober.advance(&mut self.io);
            let now = self.io.now().monotonic;
            let wait = self.prober.deadline().map(|due| (due - now).max(MILLISECOND / 2).unsigned_abs());
            let sleep = async {
                match wait {
                    Some(nanos) => tokio::time::sleep(Duration::from_nanos(nanos)).await,
                    None => future::pending().await,
                }
            };
            tokio::select! {
                Some(ended) = self.io.pending.join_next() => {
                    if let Err(reason) = self.take(ended) {
                        return reason;
                    }
                }
                () = sleep => {}
            }
        }
    }

    pub fn set_destination(&mut self, destination: SocketAddr) {
        self.prober.set_destination(destination);
    }

    pub fn interrupt(&mut self) {
        self.prober.interrupt(&mut self.io);
    }

    pub fn local_error(&self) -> Option<String> {
        self.prober.progress().local_error
    }

    fn take(
        &mut self,
        ended: Result<(u32, Timestamp, Result<Phases, Unsuccessful>), tokio::task::JoinError>,
    ) -> Result<(), String> {
        let (sequence, started, outcome) =
            ended.map_err(|error| format!("a probe has ended abruptly: {error}"))?;
        let now = self.io.now();
        match outcome {
            Ok(phases) => {
                let stamped_by_kernel =
                    self.io.context.check.probe == Probe::Tcp && phases.syn_retransmissions == 0;
                if stamped_by_kernel {
                    self.prober.departed(sequence, started);
                }
                let arrived = started + phases.total();
                let reply = Reply { sequence, arrived, stamped_by_kernel, ..Reply::default() };
                self.prober.take_connection(&reply, &phases, &now);
            }
            Err(Unsuccessful::Failed(failure)) => _ = self.prober.take_failure(sequence, failure, &now),
            Err(Unsuccessful::Stalled) => self.prober.discard(sequence),
            Err(Unsuccessful::Unmeasured(reason)) => {
                self.prober.discard(sequence);
                return Err(reason);
            }
        }
        Ok(())
    }
}

impl Drop for Connections {
    fn drop(&mut self) {
        self.prober.halt(&mut self.io);
    }
}

impl Context {
    /// Why a probe to `address` would still measure nothing. It makes one that is not counted.
    pub async fn obstacle(self: &Arc<Self>, address: IpAddr) -> Option<String> {
        match self.attempt(SocketAddr::new(address, self.check.port)).ok()?.await {
            Err(Unsuccessful::Unmeasured(reason)) => Some(reason),
            _ => None,
        }
    }

    pub fn begin_handshake(&self, destination: SocketAddr) -> io::Result<Handshake> {
        Handshake::begin(
            &self.scope,
            &self.check.endpoint(destination.ip()),
            &self.check.envelope(destination),
        )
    }

    /// Sends the SYN. What it returns ends within the loss threshold.
    fn attempt(self: &Arc<Self>, destination: SocketAddr) -> io::Result<Attempt> {
        let file = self.services.engine.claim_file().map_err(io::Error::other)?;
        let handshake = self.begin_handshake(destination)?;
        let time = Duration::from_nanos(self.check.schedule.method.loss_threshold.unsigned_abs());
        let deadline = handshake.started + time;
        let context = self.clone();
        Ok(Box::pin(async move {
            let _file = file;
            let Probe::Http(request) = &context.check.probe else {
                return Ok(handshake.finish(deadline).await?.phases());
            };
            let (waited, watch) = (handshake.started.elapsed(), context.services.stalls.watch());
            let outcome = Box::pin(http::fetch(&context, request, handshake, deadline)).await;
            let stalled = watch.stalled();
            match outcome {
                Ok(_) if !stalled.is_zero() => Err(Unsuccessful::Stalled),
                // A server that has had half of the time, and has not answered, is to blame.
                Err(Unsuccessful::Failed(Failure { cause: Cause::Timeout, .. }))
                    if waited + stalled > time / 2 =>
                {
                    Err(Unsuccessful::Stalled)
                }
                outcome => outcome,
            }
        }))
    }
}

impl ProberIo for Attempts {
    fn now(&mut self) -> Now {
        self.clock.now()
    }

    fn recently(&self) -> Now {
        self.clock.last()
    }

    /// Each attempt tells of its own timeout, so the prober is to find none.
    fn read_until(&self) -> Monotonic {
        if self.pending.is_empty() { self.clock.last().monotonic } else { Monotonic::default() }
    }

    fn buffer(&mut self) -> &mut [u8] {
        &mut []
    }

    fn send(&mut self, _length: usize, envelope: Envelope, sequence: u32, _at_once: bool) -> io::Result<()> {
        let attempt = self.context.attempt(envelope.destination)?;
        let started = self.clock.last().wall;
        self.pending.spawn(async move { (sequence, started, attempt.await) });
        Ok(())
    }

    fn own_fault(&mut self, error: &io::Error, _envelope: &Envelope) -> Option<String> {
        match (error.kind(), self.context.check.source) {
            (io::ErrorKind::AddrNotAvailable, Some(source)) => {
                Some(format!("no interface has the address {source}"))
            }
            _ => tcp::is_own_fault(error).then(|| error.to_string()),
        }
    }

    fn claim_local_drop(&mut self, _since: Monotonic) -> bool {
        false
    }
}

impl Codec for Connect {
    fn begin(&mut self, _now: &Now) {}

    fn encode(&mut self, _sequence: u32, _now: &Now, _buffer: &mut [u8]) -> io::Result<(usize, u64)> {
        Ok((0, 0))
    }

    fn decode(&self, _datagram: &Datagram<'_>, _now: &Now) -> Result<Reply, Rejection> {
        Err(Rejection::Foreign)
    }

    fn inspect(&mut self, _datagram: &Datagram<'_>, _now: &Now) -> Result<(), &'static str> {
        Ok(())
    }
}

impl From<Failure> for Unsuccessful {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<TargetError> for Unsuccessful {
    /// Of the host that a redirect names.
    fn from(error: TargetError) -> Self {
        match error {
            TargetError::Lookup(_, LookupError::Malformed) => {
                http::bad_redirect("a redirect names no valid host")
            }
            TargetError::Lookup(..) => Self::Unmeasured(format!("cannot follow a redirect: {error}")),
            TargetError::Family(..) => http::bad_redirect("a redirect leads to another address family"),
            TargetError::NotAllowed(_) => {
                http::bad_redirect("a redirect leads to an address that is not allowed")
            }
        }
    }
}
