//! ICMP echo, sent on receive (RFC 8912, Section 9).

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::{NOT_BEGUN, Report, Request, STOP_POLL_INTERVAL};
use crate::engine::{BindError, Clock, Endpoint, check_ends};
use crate::stats::{Meter, Method, Reply, Summary};
use crate::sys::checksum::checksum;
use crate::sys::socket::{self, wait_for_input};
use crate::sys::udp::{Batch, Departure, Envelope, Socket};
use crate::time::{Monotonic, Nanos, Now, SECOND, Timestamp};

/// The types of a request and its reply.
const ICMP: [u8; 2] = [8, 0];
const ICMPV6: [u8; 2] = [128, 129];

/// How far behind its socket a run may be before it goes on all the same.
const MAX_FULL_BATCHES: u32 = 1024;

/// Decides when to send, and matches the replies. It does no I/O.
pub(super) struct Pinger {
    meter: Meter,
    types: [u8; 2],
    identifier: u16,
    payload: Vec<u8>,
    interval: Nanos,
    left: u16,
    /// Of the next request, once the one before is settled.
    due: Monotonic,
    /// Our socket has dropped a message since the latest request.
    has_dropped: bool,
}

pub(super) fn measure(request: &Request, size: usize, stop: &CancellationToken) -> Result<Report, String> {
    let interval = request.interval.unwrap_or(SECOND);
    let count = request.count.unwrap_or(10);
    let endpoint = Endpoint { address: request.source_or(0)?, scope: request.scope.clone() };
    check_ends(&endpoint, request.target, size).map_err(|error| error.to_string())?;
    let link = Link::open(&endpoint, request.target)?;
    let mut clock = Clock::new();
    let method = Method { loss_threshold: request.entries[0].method.loss_threshold, ..Method::new(None) };
    let payload = rand::random_iter().take(size).collect();
    let is_ipv4 = request.target.is_ipv4();
    let mut pinger = Pinger::new(method, is_ipv4, link.identifier, payload, interval, count, &clock.now());
    let local_error = link
        .run(&mut pinger, &mut clock, stop)
        .map_err(|cause| format!("cannot wait for a reply: {cause}"))?;
    let summary = pinger.finish(&clock.now()).ok_or(NOT_BEGUN)?;

    let mut report = Report::of_stream([endpoint.address.ip(), request.target.ip()], &summary, Nanos::MAX);
    report.add_span("incT", interval).add("Count", count).add("TotalCount", summary.packets.sent);
    report.add_statistics(&request.entries, &summary);
    Ok(Report { local_error, ..report })
}

impl Pinger {
    pub fn new(
        method: Method,
        is_ipv4: bool,
        identifier: u16,
        payload: Vec<u8>,
        interval: Nanos,
        count: u16,
        now: &Now,
    ) -> Self {
        let meter = Meter::new(Arc::new(method), now, true);
        let types = if is_ipv4 { ICMP } else { ICMPV6 };
        Self {
            meter,
            types,
            identifier,
            payload,
            interval,
            left: count,
            due: now.monotonic,
            has_dropped: false,
        }
    }

    /// Settles what has timed out, and has `send` send a request if one is due. That says whether it could.
    ///
    /// Returns when to call again, unless the run is over. Every reply before `now` must have been given.
    pub fn advance(&mut self, now: &Now, send: impl FnOnce(&[u8]) -> bool) -> Option<Monotonic> {
        let was_settled = self.meter.is_settled();
        self.meter.settle(now, now.monotonic, |_| (), |_| self.has_dropped);
        if !was_settled && self.meter.is_settled() {
            // Section 9.3.2: a slow reply, or none, puts the rest of the stream off.
            self.due = self.due.max(now.monotonic);
        }
        if self.meter.is_settled() && self.left > 0 && self.due <= now.monotonic {
            let is_sent = send(&self.request());
            self.meter.probe(0, now.monotonic - self.due, 0, now);
            self.left -= 1;
            self.due = self.due + self.interval;
            self.has_dropped = false;
            if !is_sent {
                self.meter.unsent(false);
                self.meter.settle(now, now.monotonic, |_| (), |_| false);
            }
        }
        self.meter.deadline().or((self.left > 0).then_some(self.due))
    }

    /// Takes any ICMP message from the target.
    pub fn receive(&mut self, message: &[u8], arrived: Timestamp, stamped_by_kernel: bool, now: &Now) {
        if let Some((&[kind, 0, _, _, a, b, c, d], payload)) = message.split_first_chunk()
            && (kind, u16::from_be_bytes([a, b]), payload)
                == (self.types[1], self.identifier, &self.payload[..])
        {
            let sequence = u16::from_be_bytes([c, d]).into();
            self.meter.reply(&Reply { sequence, arrived, stamped_by_kernel, ..Reply::default() }, now);
        }
    }

    /// If the request under way gets no reply, the path is not to blame.
    pub fn note_drop(&mut self) {
        self.has_dropped = true;
    }

    pub fn finish(mut self, now: &Now) -> Option<Summary> {
        self.meter.finish(now);
        Some(self.meter.take_interval()?.summarize())
    }

    fn request(&self) -> Vec<u8> {
        let numbers = [self.identifier, self.meter.probes() as u16].map(u16::to_be_bytes);
        let mut request = [&[self.types[0], 0, 0, 0], numbers.as_flattened(), &self.payload].concat();
        // The kernel sums ICMPv6 itself.
        if self.types == ICMP {
            let sum = checksum(&request);
            request[2..4].copy_from_slice(&sum.to_be_bytes());
        }
        request
    }
}

struct Link {
    socket: Socket,
    local: SocketAddr,
    envelope: Envelope,
    identifier: u16,
    /// What it receives starts with an IPv4 header.
    has_headers: bool,
}

impl Link {
    /// An unprivileged socket if the system allows this group one, and else a raw one.
    fn open(endpoint: &Endpoint, destination: SocketAddr) -> Result<Self, String> {
        let scope = endpoint.scope.resolve().map_err(|error| error.to_string())?;
        let open = |is_raw| Socket::icmp(destination.ip(), &scope, is_raw).map(|it| (it, is_raw));
        let explain = |cause: io::Error| match cause.kind() {
            io::ErrorKind::PermissionDenied => {
                "ICMP needs a group in net.ipv4.ping_group_range, or CAP_NET_RAW".into()
            }
            _ => BindError::new(endpoint, cause).to_string(),
        };
        let (socket, is_raw) = open(false).or_else(|_| open(true)).map_err(explain)?;
        let local = socket.bind(endpoint.address).map_err(explain)?;
        let envelope = Envelope { departure: Some(Departure::Queued), ..Envelope::to(destination) };
        let identifier = if is_raw { rand::random() } else { local.port() };
        Ok(Self { socket, local, envelope, identifier, has_headers: is_raw && local.is_ipv4() })
    }

    /// Returns why a request could not be sent, if one could not.
    fn run(
        &self,
        pinger: &mut Pinger,
        clock: &mut Clock,
        stop: &CancellationToken,
    ) -> io::Result<Option<String>> {
        let mut replies = Batch::for_datagrams();
        let mut departures = Batch::for_departures();
        let mut local_error = None;
        let mut drops = 0;
        let mut full_batches = 0;
        loop {
            let before = clock.now();
            self.socket.receive(&mut replies);
            let now = clock.now();
            // Only one request is ever under way, and the meter ignores a time from before it.
            for (_, time) in self.socket.departures(&mut departures, Batch::CAPACITY) {
                pinger.meter.departed((pinger.meter.probes() as u32).wrapping_sub(1), time);
            }
            let from_target =
                replies.datagrams(self.local).filter(|it| it.source.ip() == self.envelope.destination.ip());
            for reply in from_target {
                let header = reply
                    .payload
                    .first()
                    .filter(|_| self.has_headers)
                    .map_or(0, |it| usize::from(it & 15) * 4);
                pinger.receive(
                    reply.payload.get(header..).unwrap_or_default(),
                    reply.arrived,
                    reply.stamped_by_kernel,
                    &now,
                );
            }
            if stop.is_cancelled() {
                pinger.left = 0;
            }
            // A raw socket gets all of the host's ICMP, so the reply may be far down the queue, or not fit in it.
            full_batches = if replies.is_full() { full_batches + 1 } else { 0 };
            if (1..MAX_FULL_BATCHES).contains(&full_batches) {
                continue;
            }
            let total = socket::drops(&self.socket).unwrap_or(drops);
            if std::mem::replace(&mut drops, total) != total || std::mem::take(&mut full_batches) > 0 {
                pinger.note_drop();
            }
            // A reply may still wait to be read if its time ran out during this reading.
            if pinger.meter.deadline().is_some_and(|end| before.monotonic < end && end <= now.monotonic) {
                continue;
            }
            let next = pinger.advance(&now, |request| {
                let sent = self.socket.send(request, &self.envelope);
                if let Err(cause) = &sent {
                    local_error = Some(format!("cannot send: {cause}"));
                }
                sent.is_ok()
            });
            let Some(next) = next else { return Ok(local_error) };
            wait_for_input(&self.socket, (next - clock.now().monotonic).min(STOP_POLL_INTERVAL))?;
        }
    }
}
