//! Writes the state groupings of `ippmd-results`, into the node that uses them.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use super::alarms::{AlarmChange, PathChange};
use super::{Recorder, Series};
use crate::engine::is_link_local;
use crate::stats::{Delay, Direction, Summary};
use crate::yang::Builder;

/// The addresses and ports of a test, by the names that all the models give them.
pub(crate) fn ends(out: &mut Builder, sender: SocketAddr, reflector: SocketAddr, zone: Option<&str>) {
    out.leaf("sender-ip", address(sender, zone))
        .leaf("sender-udp-port", sender.port())
        .leaf("reflector-ip", address(reflector, zone))
        .leaf("reflector-udp-port", reflector.port());
}

/// A link-local address gets its zone: the name if the type allows it, or else the index if that is known.
pub(crate) fn address(end: SocketAddr, zone: Option<&str>) -> String {
    let name = zone.filter(|zone| is_link_local(end.ip()) && zone.chars().all(char::is_alphanumeric));
    match (name, end) {
        (Some(name), _) => format!("{}%{name}", end.ip()),
        (_, SocketAddr::V6(end)) if end.scope_id() != 0 => format!("{}%{}", end.ip(), end.scope_id()),
        _ => end.ip().to_string(),
    }
}

/// Every figure, for a model that has none of its own.
pub(crate) fn interval_figures(out: &mut Builder, summary: &Summary) {
    let packets = &summary.packets;
    out.leaf("start-time", summary.start_time)
        .optional("end-time", summary.end_time)
        .leaf("sent-packets", packets.sent)
        .leaf("rcv-packets", packets.received)
        .leaf("sent-packets-error", packets.send_errors)
        .leaf("rcv-packets-error", packets.receive_errors)
        .leaf("duplicate-packets", packets.duplicates)
        .leaf("reordered-packets", packets.reordered)
        .optional("last-sent-seq", packets.last_sent)
        .optional("last-rcv-seq", packets.last_received);
    out.container("loss", |out| {
        for direction in Direction::ALL {
            let Some(loss) = &summary.loss[direction] else { continue };
            out.container(direction.name(), |out| {
                out.leaf("loss-count", loss.count)
                    .optional("loss-ratio", loss.percent)
                    .leaf("loss-burst-count", loss.bursts)
                    .leaf("loss-burst-min", loss.burst_min)
                    .leaf("loss-burst-max", loss.burst_max);
            });
        }
    });
    interval_detail(out, summary);
}

pub(crate) fn interval_detail(out: &mut Builder, summary: &Summary) {
    let Summary { packets, availability, clock, instrument, path, .. } = summary;
    out.leaf("late-packets", packets.late)
        .leaf("unsettled-packets", packets.unsettled)
        .leaf("loss-unknown-direction", packets.lost_in_unknown_direction)
        .leaf("percentile-method", if summary.exact_percentiles { "exact" } else { "sketch" });
    out.container("delay-detail", |out| {
        for direction in Direction::ALL {
            if let Some(delay) = &summary.delay[direction] {
                out.container(direction.name(), |out| delay_detail(out, delay));
            }
        }
    });
    out.container("availability", |out| {
        out.leaf("available-time", availability.available)
            .leaf("unavailable-time", availability.unavailable)
            .leaf("high-loss-slots", availability.high_loss_slots);
    });
    out.container("clock", |out| {
        out.leaf("one-way-trusted", clock.one_way_trusted).leaf("stepped", clock.stepped);
        for (name, clock) in [("sender", clock.sender), ("reflector", clock.reflector)] {
            let Some(clock) = clock else { continue };
            out.container(name, |out| {
                out.leaf("synchronized", clock.synchronized).leaf("error", clock.error);
            });
        }
    });
    out.container("instrument", |out| {
        out.leaf("late-sends", instrument.late_sends)
            .leaf("missed-slots", instrument.missed_slots)
            .leaf("max-send-lateness", instrument.max_send_lateness)
            .leaf("local-drops", instrument.local_drops)
            .leaf("untimed-replies", instrument.untimed_replies)
            .optional("send-timestamps", instrument.send_timestamps.map(|source| source.name()))
            .optional("receive-timestamps", instrument.receive_timestamps.map(|source| source.name()));
    });
    out.container("path", |out| {
        for (name, seen) in [("forward", path.forward), ("backward", path.backward)] {
            out.container(name, |out| {
                out.optional("ttl", seen.ttl)
                    .optional("dscp", seen.dscp)
                    .optional("remarked-packets", seen.remarked);
            });
        }
    });
}

fn delay_detail(out: &mut Builder, delay: &Delay) {
    out.leaf("samples", delay.samples)
        .leaf("min", delay.min)
        .leaf("avg", delay.avg)
        .leaf("max", delay.max)
        .leaf("standard-deviation", delay.standard_deviation);
    if let Some(variation) = delay.variation {
        out.container("variation", |out| {
            out.leaf("min", variation.min).leaf("avg", variation.avg).leaf("max", variation.max);
        });
    }
    for percentile in &delay.percentiles {
        out.entry("percentile", |out| {
            out.leaf("percent", percentile.percent)
                .leaf("delay", percentile.delay)
                .optional("variation", percentile.variation)
                .leaf("pdv", percentile.pdv);
        });
    }
    for bin in &delay.bins {
        out.entry("bin", |out| {
            out.leaf("lower-bound", bin.lower_bound).leaf("count", bin.count);
        });
    }
}

pub(crate) fn monitoring_state(out: &mut Builder, series: &Series) {
    let watch = series.watch.lock();
    out.leaf("path-state", path_state(watch.findings.is_available()))
        .optional("path-state-since", watch.findings.path.map(|path| path.since));
    if let Some(latest) = &watch.findings.latest {
        out.container("latest", |out| latest.write(out));
    }
    for threshold in &watch.rules.thresholds {
        let alarm = watch.findings.alarms.get(&threshold.name);
        out.entry("alarm", |out| {
            out.leaf("name", &threshold.name)
                .leaf("raised", alarm.is_some_and(|alarm| alarm.raised))
                .optional("since", alarm.and_then(|alarm| alarm.since))
                .optional("value", alarm.and_then(|alarm| threshold_value(alarm.value)));
        });
    }
}

pub(crate) fn alarm_event(out: &mut Builder, change: &AlarmChange) {
    out.leaf("name", &change.name).leaf("raised", change.raised);
    if let Some((interval, value)) = change.cause {
        out.leaf("interval-id", interval).optional("value", threshold_value(value));
    }
}

pub(crate) fn path_event(out: &mut Builder, change: &PathChange) {
    out.leaf("path-state", path_state(change.available)).leaf("since", change.since);
}

pub(crate) fn recording_state(out: &mut Builder, recorder: &Recorder) {
    let trouble = recorder.shared.trouble.lock().clone();
    out.leaf("recording", trouble.is_none())
        .optional("reason", trouble)
        .leaf("unrecorded-intervals", recorder.shared.unrecorded.load(Relaxed));
}

fn path_state(available: bool) -> &'static str {
    if available { "up" } else { "down" }
}

/// The canonical form, if the type can hold it. It ends at about a day of nanoseconds.
fn threshold_value(value: f64) -> Option<String> {
    let point = if value.fract() == 0.0 { ".0" } else { "" };
    (value.abs() < 9e13).then(|| format!("{value}{point}"))
}
