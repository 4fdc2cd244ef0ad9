//! The figures of one interval, in current state, in history and in notifications.
//!
//! A figure that a standard leaf cannot hold is left out, never wrapped or clamped. `ippmd-results` has them all.

use std::net::SocketAddr;

use serde::Deserialize;

use crate::compact::compact_struct;
use crate::results::state::{address, interval_detail};
use crate::stats::{Delay, Loss, Percent, Spread, Summary};
use crate::time::Format;
use crate::yang::model::ietf_stamp::groupings::{
    delay_statistics, maintenance_statistics, packet_loss_statistics, session_parameters,
    time_percentile_report,
};
use crate::yang::model::ietf_stamp::stamp_state::stamp_session_sender_state::test_session_state::{
    current_stats, history_stats,
};
use crate::yang::model::ippmd_stamp::stamp_result;

/// How a test was set up. It is stored with each interval, in format 1 as JSON, so no field is renamed.
#[derive(Clone, Debug, PartialEq, Deserialize)]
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

compact_struct!(Parameters { sender, reflector, zone, padding, interval, dscp, format, percentiles });

/// Defines a function that writes one of the three forms of an interval. Only a closed one has an end time.
///
/// `stamp-result` repeats the nodes of `test-session-statistics` and does not use that grouping, so the
/// three writers have these setters in common but no type.
macro_rules! interval_writer {
    ($name:ident, $writer:ty $(, $end_time:ident)?) => {
        pub(super) fn $name(out: &mut $writer, parameters: &Parameters, summary: &Summary) {
            let [low, mid, high] = parameters.percentiles;
            out.start_time(summary.start_time)
                .packet_padding_size(parameters.padding)
                .interval(parameters.interval)
                .dscp(parameters.dscp)
                .sender_timestamp_format(parameters.format)
                .reflector_timestamp_format(summary.clock.reflector_format)
                .duplicate_packets(summary.packets.duplicates)
                .reordered_packets(summary.packets.reordered)
                .two_way_delay(|out| delay(out, summary.delay.two_way.as_ref()))
                .one_way_delay_near_end(|out| delay(out, summary.delay.forward.as_ref()))
                .one_way_delay_far_end(|out| delay(out, summary.delay.backward.as_ref()))
                .two_way_loss(|out| loss(out, summary.loss.two_way))
                .one_way_loss_near_end(|out| loss(out, summary.loss.forward))
                .one_way_loss_far_end(|out| loss(out, summary.loss.backward))
                .low_percentile(|out| percentile(out, summary, low))
                .mid_percentile(|out| percentile(out, summary, mid))
                .high_percentile(|out| percentile(out, summary, high));
            $(out.$end_time(summary.end_time);)?
            ends(out.as_session_parameters(), parameters);
            packets(out.as_maintenance_statistics(), summary);
            interval_detail(out.as_interval_detail(), summary);
        }
    };
}

interval_writer!(current, current_stats::Writer);
interval_writer!(history, history_stats::Writer, end_time);
interval_writer!(result, stamp_result::Writer, end_time);

fn ends(out: &mut session_parameters::Writer, Parameters { sender, reflector, zone, .. }: &Parameters) {
    out.sender_ip(address(*sender, zone.as_deref()))
        .sender_udp_port(sender.port())
        .reflector_ip(address(*reflector, zone.as_deref()))
        .reflector_udp_port(reflector.port());
}

fn packets(out: &mut maintenance_statistics::Writer, Summary { packets, .. }: &Summary) {
    out.sent_packets(packets.sent)
        .rcv_packets(packets.received)
        .sent_packets_error(packets.send_errors)
        .rcv_packets_error(packets.receive_errors)
        .last_sent_seq(packets.last_sent)
        .last_rcv_seq(packets.last_received);
}

fn delay(out: &mut delay_statistics::Writer, delay: Option<&Delay>) {
    let Some(delay) = delay else { return };
    if is_causal(delay) {
        out.delay(|out| _ = out.min(delay.min).avg(delay.avg).max(delay.max));
    }
    if let Some(Spread { min, avg, max }) = delay.variation {
        out.delay_variation(|out| _ = out.min(min).avg(avg).max(max));
    }
}

fn percentile(out: &mut time_percentile_report::Writer, summary: &Summary, percent: Option<Percent>) {
    let Some(percent) = percent else { return };
    let directions = [&summary.delay.two_way, &summary.delay.forward, &summary.delay.backward];
    out.delay_percentile(|out| {
        let [two_way, forward, backward] = directions
            .map(|delay| Some(delay.as_ref().filter(|it| is_causal(it))?.percentile(percent)?.delay));
        out.rtt_delay(two_way).near_end_delay(forward).far_end_delay(backward);
    });
    out.delay_variation_percentile(|out| {
        let [two_way, forward, backward] =
            directions.map(|delay| delay.as_ref()?.percentile(percent)?.variation);
        out.rtt_delay_variation(two_way).near_end_delay_variation(forward).far_end_delay_variation(backward);
    });
}

fn loss(out: &mut packet_loss_statistics::Writer, loss: Option<Loss>) {
    let Some(loss) = loss else { return };
    out.loss_count(loss.count).loss_ratio(loss.percent);
    if loss.has_bursts() {
        out.loss_burst_count(loss.bursts).loss_burst_min(loss.burst_min).loss_burst_max(loss.burst_max);
    }
}

/// One negative sample shows that the clocks disagree, and so taints the others.
fn is_causal(delay: &Delay) -> bool {
    delay.min >= 0
}
