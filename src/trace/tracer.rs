//! Runs one trace from start to end, with the sockets that this process may have.

use std::io;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use tokio_util::sync::CancellationToken;

use super::network::Network;
use super::pacer::Pacer;
use super::prober::Prober;
use super::report::{Outcome, Path, Report};
use super::sockets::Sockets;
use super::{hops, mtu};
use crate::engine::{BindError, Endpoint, Flow, StartError, Transport, check_ends};
use crate::net::NotAllowed;
use crate::sys::clock;
use crate::sys::scope::{ResolvedScope, ScopeError};
use crate::time::{MILLISECOND, Nanos, SECOND};

/// The UDP port that is registered for traceroute, and so is closed.
pub(crate) const TRACEROUTE_PORT: u16 = 33_434;

/// Its traces share the routers' allowance of ICMP errors.
#[derive(Default)]
pub(crate) struct Tracer {
    pacer: Pacer,
    stopping: CancellationToken,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Options {
    pub max_ttl: u8,
    /// For each hop.
    pub probes: u8,
    /// Between two probes that the same router answers.
    pub interval: Nanos,
    pub timeout: Nanos,
    pub finds_mtu: bool,
}

/// Whose flow it is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// If its flow cannot be sent, the nearest that can is better than nothing.
    Test,
    /// One who has asked for this very flow.
    User,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    NotAllowed(#[from] NotAllowed),
    #[error(transparent)]
    Ends(#[from] StartError),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Scope(#[from] ScopeError),
    #[error("a micro session cannot be traced, since it crosses only its member link")]
    MicroSession,
    #[error("a TCP trace needs CAP_NET_RAW")]
    TcpNotPermitted,
    #[error("an ICMP trace needs CAP_NET_RAW, or a group in net.ipv4.ping_group_range")]
    IcmpNotPermitted,
    #[error("{0} is in use by another program, and a trace needs CAP_NET_RAW to share it")]
    SharingNotPermitted(Endpoint),
    #[error("there is no route to {0}: {1}")]
    NoRoute(IpAddr, io::Error),
    #[error("cannot use the socket of a trace: {0}")]
    Socket(io::Error),
    #[error("cannot send: {0}")]
    Send(io::Error),
    #[error("the agent is stopping")]
    Stopped,
}

impl Tracer {
    /// Blocks until the trace is done.
    pub fn trace(&self, flow: &Flow, origin: Origin, options: &Options) -> Result<Report, Error> {
        options.check()?;
        check_ends(&flow.source, flow.destination, 0)?;
        if flow.source.scope.member_link.is_some() {
            return Err(Error::MicroSession);
        }
        if flow.flow_label != 0 && flow.destination.is_ipv4() {
            return Err(Error::Invalid("IPv4 has no flow label".into()));
        }
        if flow.transport != Transport::Icmp && flow.destination.port() == 0 {
            return Err(Error::Invalid("a UDP or TCP trace needs a destination port".into()));
        }
        let start_time = clock::wall();
        let scope = flow.source.scope.resolve()?;
        let (mut sockets, is_same_flow, mut notes) = match Sockets::raw(flow, &scope, &self.stopping)? {
            Some(sockets) if sockets.may_leave_otherwise() => {
                let note = "this host has several routes to the destination, and the probes may not have taken the flow's";
                (sockets, false, vec![note.to_owned()])
            }
            Some(sockets) if origin == Origin::Test && flow.transport == Transport::Tcp => {
                let note = "each connection has another source port, so this is one of the ECMP paths that they take";
                (sockets, false, vec![note.to_owned()])
            }
            Some(sockets) => (sockets, true, Vec::new()),
            None => self.open_unprivileged(flow, origin, &scope)?,
        };
        let mut path = explore(&mut sockets, &self.pacer, options)?;
        // A running test uses up the errors that its refuser may send, which then says nothing to the probes.
        match sockets.refused_by {
            Some(host) if host == flow.destination.ip() => {
                notes.push("the test's own packets reach the destination, which refuses them".to_owned());
                path.notes.retain(|note| note != hops::ONLY_OTHER_FLOW);
            }
            Some(router) => {
                notes.push(format!("{router} refuses the test's own packets"));
                (path.outcome, path.partial_mtu) =
                    (Outcome::Unreachable, path.partial_mtu.or(path.path_mtu.take()));
            }
            None => {}
        }
        notes.append(&mut path.notes);
        Ok(Report { start_time, flow: sockets.flow().clone(), is_same_flow, path: Path { notes, ..path } })
    }

    /// Ends the traces that run, and all later ones.
    pub fn stop(&self) {
        self.stopping.cancel();
    }

    pub(super) fn stopping(&self) -> &CancellationToken {
        &self.stopping
    }

    /// Also says whether the probes have the flow, and what will be missing.
    fn open_unprivileged(
        &self,
        flow: &Flow,
        origin: Origin,
        scope: &ResolvedScope,
    ) -> Result<(Sockets, bool, Vec<String>), Error> {
        let mut notes = Vec::new();
        if flow.destination.is_ipv4() {
            notes.push("the DSCP that each hop saw is not known: in IPv4 that needs CAP_NET_RAW".to_owned());
        }
        let open = |flow| Sockets::ordinary(flow, scope, &self.stopping);
        if (origin == Origin::User || flow.transport == Transport::Icmp)
            && let Some(sockets) = open(flow)?
        {
            if flow.transport == Transport::Udp && flow.destination.port() != TRACEROUTE_PORT {
                notes
                    .push("without CAP_NET_RAW, the destination is not found if its port is open".to_owned());
            }
            return Ok((sockets, true, notes));
        }
        let mut nearest = Flow { transport: Transport::Udp, ..flow.clone() };
        nearest.source.address.set_port(0);
        nearest.destination.set_port(TRACEROUTE_PORT);
        let sockets = match (origin, flow.transport) {
            (Origin::User, Transport::Tcp) => return Err(Error::TcpNotPermitted),
            (Origin::User, Transport::Icmp) => return Err(Error::IcmpNotPermitted),
            _ => open(&nearest)?.ok_or(Error::Socket(io::ErrorKind::PermissionDenied.into()))?,
        };
        let note = "the test's own ports and protocol need CAP_NET_RAW, so the probes may have taken another ECMP path";
        notes.insert(0, note.to_owned());
        Ok((sockets, false, notes))
    }
}

pub(super) fn explore(network: &mut dyn Network, pacer: &Pacer, options: &Options) -> Result<Path, Error> {
    let mut prober = Prober::new(network, pacer, options);
    let mut path = hops::find(&mut prober)?;
    if options.finds_mtu {
        mtu::find(&mut prober, &mut path)?;
    }
    Ok(path)
}

impl Default for Options {
    /// Those of the model.
    fn default() -> Self {
        Self { max_ttl: 30, probes: 10, interval: SECOND, timeout: SECOND, finds_mtu: true }
    }
}

impl Options {
    /// The model has the same ranges.
    fn check(&self) -> Result<(), Error> {
        const TIMES: RangeInclusive<Nanos> = 20 * MILLISECOND..=10 * SECOND;
        let fault = if !(1..=64).contains(&self.max_ttl) {
            "the highest TTL is from 1 to 64"
        } else if !(1..=100).contains(&self.probes) {
            "a hop gets from 1 to 100 probes"
        } else if !TIMES.contains(&self.interval) || !TIMES.contains(&self.timeout) {
            "the interval and the timeout are from 20 ms to 10 s"
        } else if Nanos::from(self.probes) * self.interval > hops::TIME_LIMIT {
            "the probes of a hop, at their interval, may take 60 s at most"
        } else {
            return Ok(());
        };
        Err(Error::Invalid(fault.into()))
    }
}
