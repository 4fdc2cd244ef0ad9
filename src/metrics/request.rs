//! What to measure, and the run-time parameters.

use std::net::SocketAddr;
use std::path::PathBuf;

use socket2::{Domain, Type};

use super::Carrier;
use crate::engine::unspecified;
use crate::registry::{Entry, Method, Traffic};
use crate::sys::scope::Scope;
use crate::time::{DAY, MICROSECOND, Nanos, SECOND, Timestamp};

/// The registry gives spans of time four decimals.
const RESOLUTION: Nanos = 100 * MICROSECOND;

/// What is absent takes its default. A port of zero is absent.
pub(crate) struct Request {
    pub entries: Vec<&'static Entry>,
    pub source: Option<SocketAddr>,
    pub target: SocketAddr,
    pub scope: Scope,
    pub start: Option<Timestamp>,
    pub duration: Option<Nanos>,
    /// incT, or Reciprocal_lambda.
    pub interval: Option<Nanos>,
    pub trunc: Option<Nanos>,
    pub count: Option<u16>,
    pub qname: Option<String>,
    pub qtype: Option<u16>,
    /// A capture to read, in the place of an interface.
    pub file: Option<PathBuf>,
    /// By default unauthenticated STAMP.
    pub carrier: Option<Carrier>,
    /// Measures the instrument itself, over the loopback address that is the target.
    pub is_calibration: bool,
}

impl Request {
    /// Refuses what the method has no use for, or has fixed.
    pub(super) fn check(&self, method: &Method) -> Result<(), String> {
        let (is_udp, is_dns, is_icmp, is_tcp) = match method.traffic {
            Traffic::Udp { .. } => (true, false, false, false),
            Traffic::Dns { .. } => (false, true, false, false),
            Traffic::Icmp { .. } => (false, false, true, false),
            Traffic::Tcp => (false, false, false, true),
        };
        let has_port = self.target.port() != 0 || self.source.is_some_and(|source| source.port() != 0);
        let misplaced = [
            ("an interval", self.interval.is_some() && !is_dns && !is_icmp),
            ("a duration", self.duration.is_some() && is_icmp),
            ("a count", self.count.is_some() && !is_icmp),
            ("a port", has_port && (is_icmp || self.is_calibration)),
            (
                "trunc, qname or qtype",
                (self.trunc.is_some() || self.qname.is_some() || self.qtype.is_some()) && !is_dns,
            ),
            ("a capture file", self.file.is_some() && !is_tcp),
            ("STAMP or TWAMP options", self.carrier.is_some() && (!is_udp || self.is_calibration)),
            (
                "a network instance",
                !self.scope.instance.is_default() && (self.is_calibration || self.file.is_some()),
            ),
            ("a calibration run", self.is_calibration && is_tcp),
        ];
        if let Some((what, _)) = misplaced.iter().find(|(_, is_misplaced)| *is_misplaced) {
            let run = if self.is_calibration && !is_tcp { "a calibration of " } else { "" };
            return Err(format!("{run}metric {} cannot be given {what}", self.entries[0].id));
        }
        let mut spans = [self.duration, self.interval, self.trunc].into_iter().flatten();
        if spans.any(|span| span % RESOLUTION != 0 || !(0..=DAY).contains(&span)) {
            return Err("a span of time is a multiple of 0.0001 s, and at most a day".into());
        }
        if self.duration == Some(0) || self.count == Some(0) {
            return Err("a duration or a count cannot be zero".into());
        }
        if self.is_calibration && !self.target.ip().is_loopback() {
            return Err("the target of a calibration run is a loopback address".into());
        }
        if self.source.is_some_and(|source| source.is_ipv4() != self.target.is_ipv4()) {
            return Err("the source and the target are of different address families".into());
        }
        match self.start.filter(|_| self.file.is_none()).map(|start| start - Timestamp::now()) {
            Some(..=-1) => Err("the start time has passed".into()),
            Some(DAY..) => Err("the start time is over a day away".into()),
            _ => Ok(()),
        }
    }

    /// How long an active run sends for, if it is to have at most `probes` that are `interval` apart.
    pub(super) fn span(&self, interval: Nanos, probes: i64) -> Result<Nanos, String> {
        let span = self.duration.unwrap_or(10 * SECOND);
        let longest = interval.saturating_mul(probes);
        if span > longest {
            return Err(format!("at this spacing a run lasts at most {} s", longest as f64 / SECOND as f64));
        }
        Ok(span)
    }

    pub(super) fn target_or(&self, port: u16) -> SocketAddr {
        with_default_port(self.target, port)
    }

    /// Src is to be reported, so one that was not given is the address that the route has.
    pub(super) fn source_or(&self, port: u16) -> Result<SocketAddr, String> {
        let given = with_default_port(self.source.unwrap_or((unspecified(self.target.ip()), 0).into()), port);
        if !given.ip().is_unspecified() {
            return Ok(given);
        }
        let scope = self.scope.resolve().map_err(|error| error.to_string())?;
        let routed = scope.socket(Domain::for_address(self.target), Type::DGRAM, None).and_then(|socket| {
            // This sends nothing.
            socket.connect(&self.target_or(1).into())?;
            socket.local_addr()
        });
        let routed = routed.map_err(|cause| format!("there is no way to {}: {cause}", self.target.ip()))?;
        let mut source = routed.as_socket().unwrap_or(given);
        source.set_port(given.port());
        Ok(source)
    }
}

fn with_default_port(mut address: SocketAddr, port: u16) -> SocketAddr {
    if address.port() == 0 {
        address.set_port(port);
    }
    address
}
