//! The UDP metrics, which STAMP or TWAMP carries (RFC 8912, Sections 4, 5, 7 and 8).

use std::net::{IpAddr, SocketAddr};

use tokio_util::sync::CancellationToken;

use super::{NOT_BEGUN, Order, Report};
use crate::engine::{self, Ending, Engine, Handle, Schedule, Stream};
use crate::registry::{Decimal, Entry, Spacing};
use crate::results::registered::{self, MAX_PROBES, PERCENTILE};
use crate::stamp::keys::KeyChain;
use crate::stamp::peers::{self, Shared};
use crate::stamp::reflector::{Behaviour, Pattern, Reflector};
use crate::stamp::sender::{Extensions, Profile};
use crate::stamp::{self, oneshot};
use crate::stats::{Method, Summary};
use crate::time::{Nanos, SECOND};
use crate::twamp::{self, Padding, Target, Terms, Wish};

/// Of STAMP and of TWAMP-Control alike (RFC 8545).
const DEFAULT_PORT: u16 = 862;

/// The protocol of the test packets.
pub(crate) enum Carrier {
    Stamp { is_light: bool, is_stateful: bool, keys: Option<KeyChain> },
    Twamp { terms: Terms, is_stateless: bool, reflector_port: Option<u16>, zero_addresses: bool },
}

/// What a carrier brings back.
struct Carried {
    summary: Option<Summary>,
    /// The format of its packets, which is to be reported.
    format: String,
    /// The least payload that this format needs, out or back.
    least_size: usize,
    trouble: Option<String>,
}

pub(super) async fn measure(
    engine: &Engine,
    mut order: Order,
    payload: usize,
    spacing: Spacing,
    stop: &CancellationToken,
) -> Result<Report, String> {
    let stream = Stream::from(spacing);
    let span = order.span(stream.interval(), MAX_PROBES)?;
    let own_reflector = order.is_calibration.then(|| reflect(engine, order.target.ip())).transpose()?;
    let target =
        own_reflector.as_ref().map_or(order.target_or(DEFAULT_PORT), |it| it.bindings()[0].address());
    let (source, loss_threshold) = (order.source_or(0)?, order.entries[0].method.loss_threshold);
    let schedule = |directional| Schedule {
        span: Some(span),
        ..Schedule::once(stream, None, method(loss_threshold, directional))
    };
    let plain = Carrier::Stamp { is_light: false, is_stateful: order.is_calibration, keys: None };
    let carried = match order.carrier.take().unwrap_or(plain) {
        Carrier::Stamp { is_light, is_stateful, keys } => {
            let extensions = Extensions { ssid: rand::random_range(1..=u16::MAX), ..Extensions::default() };
            let profile = Profile {
                size: payload,
                keys,
                extensions: (!is_light).then_some(extensions),
                ..Profile::new(target)
            };
            let (schedule, interface) = (schedule(is_stateful), order.interface);
            by_stamp(
                engine,
                oneshot::Options { profile, schedule, source: Some(source), interface, traced: false },
                stop,
            )
            .await?
        }
        Carrier::Twamp { terms, is_stateless, reflector_port, zero_addresses } => {
            let interface = order.interface.or_else(|| engine::zone(target));
            let wish = Wish {
                sender_port: Some(source.port()).filter(|&port| port != 0),
                reflector_port,
                interface: interface.clone(),
                timeout: (loss_threshold / SECOND) as u32,
                padding: Padding::UpTo(payload),
                ..Wish::new(target.ip(), schedule(!is_stateless))
            };
            let target = Target {
                client: Some(source.ip()),
                server: target,
                interface,
                dscp: 0,
                terms,
                zero_addresses,
            };
            by_twamp(engine, &target, &wish, stop).await?
        }
    };
    let summary = carried.summary.ok_or(NOT_BEGUN)?;
    let mut report = report(&order.entries, [source, target], &summary, span);
    report.departure = (carried.least_size > payload).then(|| {
        format!("{} needs {} bytes of payload, and not {payload}", carried.format, carried.least_size)
    });
    report.add("format", carried.format).trouble = carried.trouble;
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
) -> Result<Carried, String> {
    let format = match (&options.profile.extensions, &options.profile.keys) {
        (None, _) => "TWAMP Light unauthenticated",
        (_, None) => "STAMP unauthenticated",
        (_, Some(_)) => "STAMP authenticated",
    };
    let (ending, sink) = Ending::new();
    let test = stamp::OneShot::start(engine, &options, sink).map_err(|error| error.to_string())?;
    let summary = ending.or_else(stop.cancelled(), || test.stop()).await;
    Ok(Carried {
        summary,
        format: format.into(),
        least_size: options.profile.packet_size(),
        trouble: test.progress().0.trouble,
    })
}

async fn by_twamp(
    engine: &Engine,
    target: &Target,
    wish: &Wish,
    stop: &CancellationToken,
) -> Result<Carried, String> {
    let starting = twamp::OneShot::start(engine, target, wish, false, |_| Ending::new());
    let (test, ending) =
        stop.run_until_cancelled(starting).await.ok_or(NOT_BEGUN)?.map_err(|it| it.to_string())?;
    let (summary, progress, findings) = test.finish(ending.summary(), stop.cancelled()).await;
    Ok(Carried {
        summary,
        format: format!("TWAMP {}", findings.mode),
        least_size: findings.reply_header,
        trouble: progress.trouble,
    })
}

/// A reflector on a free port, for a calibration.
fn reflect(engine: &Engine, address: IpAddr) -> Result<Handle<Reflector>, String> {
    let pattern = Pattern { local: Some(address), ..Pattern::default() };
    let shared = Shared::new(peers::Options { stateful: true, ..peers::Options::default() });
    let bindings = pattern.bind(engine).map_err(|error| error.to_string())?;
    let reflector = pattern.attach(engine, bindings, Behaviour::default(), shared);
    // It may be on another thread than the sender, and must be there first.
    reflector.call(|_, _| ());
    Ok(reflector)
}
