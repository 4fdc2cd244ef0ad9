//! ICMP echo, sent on receive (RFC 8912, Section 9).

use std::net::SocketAddr;

use tokio_util::sync::CancellationToken;

use super::{NOT_BEGUN, Report, Request};
use crate::checks::icmp::Ping;
use crate::engine::{Endpoint, Engine, PendingSummary, Prober, Route, Schedule, Stream, check_ends};
use crate::stats::Method;
use crate::sys::udp::Envelope;
use crate::time::{Nanos, SECOND};

pub(super) async fn measure(
    engine: &Engine,
    request: Request,
    size: usize,
    stop: &CancellationToken,
) -> Result<Report, String> {
    let interval = request.interval.unwrap_or(SECOND);
    let count = request.count.unwrap_or(10);
    let endpoint = Endpoint { address: request.source_or(0)?, scope: request.scope.clone() };
    let target = SocketAddr::new(request.target.ip(), 0);
    let endpoint = Endpoint { scope: endpoint.scope.or_zone_of(request.target), ..endpoint };
    check_ends(&endpoint, target, size).map_err(|error| error.to_string())?;
    let binding = engine.bind_icmp(&endpoint).map_err(|error| error.to_string())?;

    let identifier = binding.echo_identifier();
    let (pending, sink) = PendingSummary::new();
    let schedule = schedule(interval, count, request.entries[0].method.loss_threshold);
    let prober = Prober::new(Ping::new(target, identifier, size), schedule, Envelope::to(target), sink);
    let test = engine.attach(prober, Route::any_peer(identifier), binding);
    let summary = pending
        .or_else(stop.cancelled(), || test.post(|prober, io| prober.interrupt(io)))
        .await
        .ok_or(NOT_BEGUN)?;
    let local_error = test.call(|prober, _| prober.progress().local_error).flatten();

    let mut report = Report::of_stream([endpoint.address.ip(), target.ip()], &summary, Nanos::MAX);
    report.add_span("incT", interval).add("Count", count).add("TotalCount", summary.packets.sent);
    report.add_statistics(&request.entries, &summary);
    Ok(Report { local_error, ..report })
}

pub(super) fn schedule(interval: Nanos, count: u16, loss_threshold: Nanos) -> Schedule {
    let method = Method { loss_threshold, ..Method::new(None) };
    let once = Schedule::once(Stream::SendOnReceive { interval }, Some(count.into()), method);
    // Longer than any run. With a span, a run that is told to stop still waits for its last reply.
    Schedule { span: Some(Nanos::MAX / 2), ..once }
}
