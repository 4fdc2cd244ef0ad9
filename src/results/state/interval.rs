//! Every figure of an interval of probes, in the groupings that the systems' own models use.

use std::net::SocketAddr;

use crate::engine::is_link_local;
use crate::stats::{Clock, Delay, Headers, Loss, Summary, TimestampSource};
use crate::yang::model::ippmd_results as model;
use crate::yang::model::ippmd_results::groupings::interval_detail::PercentileMethod;
use crate::yang::model::ippmd_results::groupings::{
    clock, delay_detail, headers, interval_detail, interval_figures, loss,
};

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
pub(crate) fn interval_figures(out: &mut interval_figures::Writer, summary: &Summary) {
    let packets = &summary.packets;
    out.start_time(summary.start_time)
        .end_time(summary.end_time)
        .sent_packets(packets.sent)
        .rcv_packets(packets.received)
        .sent_packets_error(packets.send_errors)
        .rcv_packets_error(packets.receive_errors)
        .duplicate_packets(packets.duplicates)
        .reordered_packets(packets.reordered)
        .last_sent_seq(packets.last_sent)
        .last_rcv_seq(packets.last_received);
    out.loss(|out| {
        out.two_way(|out| loss(out, summary.loss.two_way))
            .forward(|out| loss(out, summary.loss.forward))
            .backward(|out| loss(out, summary.loss.backward));
    });
    interval_detail(out.as_interval_detail(), summary);
}

pub(crate) fn interval_detail(out: &mut interval_detail::Writer, summary: &Summary) {
    let Summary { packets, delay, availability, instrument, path, .. } = summary;
    let method = if summary.exact_percentiles { PercentileMethod::Exact } else { PercentileMethod::Sketch };
    out.late_packets(packets.late)
        .unsettled_packets(packets.unsettled)
        .loss_unknown_direction(packets.lost_in_unknown_direction)
        .fragmented_replies(packets.fragmented_replies)
        .percentile_method(method);
    out.delay_detail(|out| {
        out.two_way(|out| delay_detail(out, delay.two_way.as_ref()))
            .forward(|out| delay_detail(out, delay.forward.as_ref()))
            .backward(|out| delay_detail(out, delay.backward.as_ref()));
    });
    out.availability(|out| {
        out.available_time(availability.available)
            .unavailable_time(availability.unavailable)
            .high_loss_slots(availability.high_loss_slots);
    });
    out.clock(|out| {
        out.one_way_trusted(summary.clock.one_way_trusted)
            .stepped(summary.clock.stepped)
            .sender(|out| clock(out, summary.clock.sender))
            .reflector(|out| clock(out, summary.clock.reflector));
    });
    out.instrument(|out| {
        out.late_sends(instrument.late_sends)
            .missed_slots(instrument.missed_slots)
            .max_send_lateness(instrument.max_send_lateness)
            .local_drops(instrument.local_drops)
            .untimed_replies(instrument.untimed_replies)
            .send_timestamps(instrument.send_timestamps)
            .receive_timestamps(instrument.receive_timestamps);
    });
    out.path(|out| {
        out.forward(|out| headers(out, path.forward)).backward(|out| headers(out, path.backward));
    });
}

fn loss(out: &mut loss::Writer, loss: Option<Loss>) {
    let Some(loss) = loss else { return };
    out.loss_count(loss.count).loss_ratio(loss.percent);
    if loss.has_bursts() {
        out.loss_burst_count(loss.bursts).loss_burst_min(loss.burst_min).loss_burst_max(loss.burst_max);
    }
}

fn delay_detail(out: &mut delay_detail::Writer, delay: Option<&Delay>) {
    let Some(delay) = delay else { return };
    out.samples(delay.samples)
        .min(delay.min)
        .avg(delay.avg)
        .max(delay.max)
        .standard_deviation(delay.standard_deviation);
    if let Some(variation) = delay.variation {
        out.variation(|out| _ = out.min(variation.min).avg(variation.avg).max(variation.max));
    }
    for percentile in &delay.percentiles {
        out.percentile(percentile.percent, |out| {
            out.delay(percentile.delay).variation(percentile.variation).pdv(percentile.pdv);
        });
    }
    for bin in &delay.bins {
        out.bin(bin.lower_bound, |out| _ = out.count(bin.count));
    }
}

fn clock(out: &mut clock::Writer, clock: Option<Clock>) {
    if let Some(clock) = clock {
        out.synchronized(clock.synchronized).error(clock.error);
    }
}

pub(crate) fn headers(out: &mut headers::Writer, seen: Headers) {
    out.ttl(seen.ttl).dscp(seen.dscp).remarked_packets(seen.remarked);
}

impl From<TimestampSource> for model::TimestampSource {
    fn from(source: TimestampSource) -> Self {
        match source {
            TimestampSource::Kernel => Self::Kernel,
            TimestampSource::Application => Self::Application,
            TimestampSource::Mixed => Self::Mixed,
        }
    }
}
