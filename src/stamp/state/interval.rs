//! The figures of one interval, in current state, in history and in notifications.
//!
//! A figure that a standard leaf cannot hold is left out, never wrapped or clamped. `ippmd-results` has them all.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::format_name;
use crate::results;
use crate::stats::{Delay, Direction, Loss, Percent, Spread, Summary};
use crate::time::{Format, Nanos};
use crate::yang::Builder;
use crate::yang::model::ippmd_results::groupings::interval_detail;

/// How a test was set up. It is stored with each interval, so fields may be added and never renamed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::stamp) struct Parameters {
    pub sender: SocketAddr,
    pub reflector: SocketAddr,
    /// Of the link-local addresses.
    pub zone: Option<Box<str>>,
    pub padding: u32,
    /// Microseconds.
    pub interval: u32,
    pub dscp: u8,
    pub format: Format,
    /// The low, mid and high one.
    pub percentiles: [Option<Percent>; 3],
}

/// The model's names for each direction: of its delay, of its loss, and of its two percentiles.
const NAMES: [(Direction, [&str; 4]); 3] = [
    (Direction::TwoWay, ["two-way-delay", "two-way-loss", "rtt-delay", "rtt-delay-variation"]),
    (
        Direction::Forward,
        ["one-way-delay-near-end", "one-way-loss-near-end", "near-end-delay", "near-end-delay-variation"],
    ),
    (
        Direction::Backward,
        ["one-way-delay-far-end", "one-way-loss-far-end", "far-end-delay", "far-end-delay-variation"],
    ),
];

pub(super) fn write(out: &mut Builder, parameters: &Parameters, summary: &Summary) {
    let packets = &summary.packets;
    let count = |count: u64| u32::try_from(count).ok();
    out.leaf("start-time", summary.start_time)
        .leaf("packet-padding-size", parameters.padding)
        .leaf("interval", parameters.interval)
        .leaf("dscp", parameters.dscp)
        .leaf("sender-timestamp-format", format_name(parameters.format))
        .optional("reflector-timestamp-format", summary.clock.reflector_format.map(format_name))
        .optional("sent-packets", count(packets.sent))
        .optional("rcv-packets", count(packets.received))
        .optional("sent-packets-error", count(packets.send_errors))
        .optional("rcv-packets-error", count(packets.receive_errors))
        .optional("duplicate-packets", count(packets.duplicates))
        .optional("reordered-packets", count(packets.reordered))
        .optional("last-sent-seq", packets.last_sent)
        .optional("last-rcv-seq", packets.last_received)
        .optional("end-time", summary.end_time);
    results::state::ends(out, parameters.sender, parameters.reflector, parameters.zone.as_deref());
    for (direction, [delay_name, loss_name, ..]) in NAMES {
        if let Some(measured) = &summary.delay[direction] {
            out.container(delay_name, |out| delay(out, measured));
        }
        if let Some(measured) = &summary.loss[direction] {
            out.container(loss_name, |out| loss(out, measured));
        }
    }
    for (name, percent) in
        ["low-percentile", "mid-percentile", "high-percentile"].into_iter().zip(parameters.percentiles)
    {
        if let Some(percent) = percent {
            out.container(name, |out| percentile(out, summary, percent));
        }
    }
    results::state::interval_detail(interval_detail::Writer::of(out), summary);
}

fn delay(out: &mut Builder, delay: &Delay) {
    // One negative sample shows that the clocks disagree, and so taints the others.
    if delay.min >= 0 {
        out.container("delay", |out| {
            out.leaf("min", delay.min).leaf("avg", delay.avg).leaf("max", delay.max);
        });
    }
    if let Some(Spread { min, avg, max }) = delay.variation {
        out.container("delay-variation", |out| {
            out.optional("min", gauge32(min)).optional("avg", gauge32(avg)).optional("max", gauge32(max));
        });
    }
}

fn percentile(out: &mut Builder, summary: &Summary, percent: Percent) {
    for (direction, [.., delay_name, variation_name]) in NAMES {
        let Some(delay) = &summary.delay[direction] else { continue };
        let Some(at) = delay.percentile(percent) else { continue };
        out.container("delay-percentile", |out| {
            out.optional(delay_name, (delay.min >= 0).then_some(at.delay));
        });
        out.container("delay-variation-percentile", |out| {
            out.optional(variation_name, at.variation.and_then(gauge32));
        });
    }
}

fn loss(out: &mut Builder, loss: &Loss) {
    let count = |count: u64| i32::try_from(count).ok();
    out.optional("loss-count", count(loss.count))
        .optional("loss-ratio", loss.percent)
        .optional("loss-burst-count", count(loss.bursts))
        .optional("loss-burst-min", count(loss.burst_min))
        .optional("loss-burst-max", count(loss.burst_max));
}

fn gauge32(nanos: Nanos) -> Option<u32> {
    nanos.try_into().ok()
}
