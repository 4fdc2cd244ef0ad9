//! The UDP metrics, which STAMP or TWAMP carries (RFC 8912, Sections 4, 5, 7 and 8).

use std::net::{IpAddr, SocketAddr};

use tokio_util::sync::CancellationToken;

use super::{NOT_BEGUN, Report, Request};
use crate::engine::{Engine, PendingSummary, Replicas, Schedule, Stream};
use crate::registry::{Decimal, Entry, Spacing};
use crate::results::registered::{self, MAX_PROBES, PERCENTILE};
use crate::stamp::keys::KeyChain;
use crate::stamp::peers::{self, PeerLimits};
use crate::stamp::reflector::{Behaviour, Pattern, Reflector};
use crate::stamp::sender::{Extensions, Profile};
use crate::stamp::{self, oneshot};
use crate::stats::{Method, Summary};
use crate::time::{Nanos, SECOND};
use crate::twamp::{self, ModePolicy, Padding, SessionRequest, Target};

/// Of STAMP and of TWAMP-Control alike (RFC 8545).
const DEFAULT_PORT: u16 = 862;

/// The protocol of the test packets.
pub(crate) enum Carrier {
    Stamp { is_light: bool, is_stateful: bool, keys: Option<KeyChain> },
    Twamp { mode_policy: ModePolicy, is_stateless: bool, reflector_port: Option<u16>, zero_addresses: bool },
}

/// What a carrier brings back.
struct StreamResult {
    summary: Option<Summary>,
    /// The format of its packets, which is to be reported.
    format: String,
    /// The least payload that this format needs, out or back.
    least_size: usize,
    local_error: Option<String>,
}

pub(super) async fn measure(
    engine: &Engine,
    mut request: Request,
    payload: usize,
    spacing: Spacing,
    stop: &CancellationToken,
) -> Result<Report, String> {
    let stream = Stream::from(spacing);
    let span = request.span(stream.interval(), MAX_PROBES)?;
    let own_reflector = request.is_calibration.then(|| reflect(engine, request.target.ip())).transpose()?;
    let target =
        own_reflector.as_ref().map_or(request.target_or(DEFAULT_PORT), |it| it.bindings()[0].address());
    let source = request.source_or(0)?;
    let loss_threshold = request.entries[0].method.loss_threshold;
    let schedule = |directional| Schedule {
        span: Some(span),
        ..Schedule::once(stream, None, method(loss_threshold, directional))
    };
    let plain = Carrier::Stamp { is_light: false, is_stateful: request.is_calibration, keys: None };
    let result = match request.carrier.take().unwrap_or(plain) {
        Carrier::Stamp { is_light, is_stateful, keys } => {
            let extensions = Extensions { ssid: rand::random_range(1..=u16::MAX), ..Extensions::default() };
            let profile = Profile {
                size: payload,
                keys,
                extensions: (!is_light).then_some(extensions),
                ..Profile::new(target)
            };
            let schedule = schedule(is_stateful);
            let scope = request.scope;
            by_stamp(
                engine,
                oneshot::Options { profile, schedule, source: Some(source), scope, traced: false },
                stop,
            )
            .await?
        }
        Carrier::Twamp { mode_policy, is_stateless, reflector_port, zero_addresses } => {
            let scope = request.scope.or_zone_of(target);
            let session_request = SessionRequest {
                sender_port: Some(source.port()).filter(|&port| port != 0),
                reflector_port,
                interface: scope.interface.clone(),
                timeout: (loss_threshold / SECOND) as u32,
                padding: Padding::UpTo(payload),
                ..SessionRequest::new(target.ip(), schedule(!is_stateless))
            };
            let target = Target {
                client: Some(source.ip()),
                server: target,
                scope,
                dscp: 0,
                mode_policy,
                zero_addresses,
            };
            by_twamp(engine, &target, &session_request, stop).await?
        }
    };
    let summary = result.summary.ok_or(NOT_BEGUN)?;
    let mut report = report(&request.entries, [source, target], &summary, span);
    report.departure = (result.least_size > payload).then(|| {
        format!("{} needs {} bytes of payload, and not {payload}", result.format, result.least_size)
    });
    report.add("format", result.format).local_error = result.local_error;
    Ok(report)
}

pub(super) fn method(loss_threshold: Nanos, directional: bool) -> Method {
    Method {
        loss_threshold,
        directional,
        exact: true,
        percentiles: vec![PERCENTILE.into()],
        ..Method::new(None)
    }
}

pub(super) fn report(
    entries: &[&'static Entry],
    ends: [SocketAddr; 2],
    summary: &Summary,
    span: Nanos,
) -> Report {
    let mut report = Report::of_stream(ends.map(|end| end.ip()), summary, span);
    report.add("TotalPkts", summary.packets.sent);
    if entries.iter().any(|entry| registered::is_one_way(entry)) {
        let text = |value: Option<Decimal>| value.map(|value| value.to_string()).unwrap_or_default();
        let clocks = [summary.clock.sender, summary.clock.reflector];
        let [source, destination] = clocks.map(|clock| text(clock.map(|clock| Decimal(clock.error))));
        report.add("time_offset", text(registered::time_offset(summary)));
        report.add("one-way-trusted", summary.clock.one_way_trusted);
        report.add("src-clock-error", source).add("dst-clock-error", destination);
    }
    report.add_statistics(entries, summary);
    report
}

async fn by_stamp(
    engine: &Engine,
    options: oneshot::Options,
    stop: &CancellationToken,
) -> Result<StreamResult, String> {
    let format = match (&options.profile.extensions, &options.profile.keys) {
        (None, _) => "TWAMP Light unauthenticated",
        (_, None) => "STAMP unauthenticated",
        (_, Some(_)) => "STAMP authenticated",
    };
    let (pending, sink) = PendingSummary::new();
    let test = stamp::OneShot::start(engine, &options, sink).map_err(|error| error.to_string())?;
    let summary = pending.or_else(stop.cancelled(), || test.stop()).await;
    Ok(StreamResult {
        summary,
        format: format.into(),
        least_size: options.profile.packet_size(),
        local_error: test.progress().0.local_error,
    })
}

async fn by_twamp(
    engine: &Engine,
    target: &Target,
    session_request: &SessionRequest,
    stop: &CancellationToken,
) -> Result<StreamResult, String> {
    let starting = twamp::OneShot::start(engine, target, session_request, false, |_| PendingSummary::new());
    let (test, pending) =
        stop.run_until_cancelled(starting).await.ok_or(NOT_BEGUN)?.map_err(|it| it.to_string())?;
    let (summary, progress, details) = test.finish(pending.summary(), stop.cancelled()).await;
    Ok(StreamResult {
        summary,
        format: format!("TWAMP {}", details.mode),
        least_size: details.reply_header,
        local_error: progress.local_error,
    })
}

/// A reflector on a free port, for a calibration.
fn reflect(engine: &Engine, address: IpAddr) -> Result<Replicas<Reflector>, String> {
    let pattern = Pattern { local: Some(address), ..Pattern::default() };
    let limits = PeerLimits::new(peers::Options { stateful: true, ..peers::Options::default() });
    let bindings = pattern.bind(engine).map_err(|error| error.to_string())?;
    let reflector = pattern.attach(engine, bindings, Behaviour::default(), limits);
    // It may be on another thread than the sender, and must be there first.
    reflector.call(|_, _| ());
    Ok(reflector)
}
