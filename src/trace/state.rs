//! Writes a trace as the grouping `result`.

use super::network::Unreachable;
use super::report::{Outcome, Report};
use crate::engine::Transport;
use crate::yang::model::ippmd_trace as model;
use crate::yang::model::ippmd_trace::groupings::result;
use crate::yang::typed::convert;

pub(super) fn write(out: &mut result::Writer, report: &Report) {
    let Report { start_time, flow, is_same_flow, path } = report;
    let (source, destination) = (flow.source.address, flow.destination);
    out.start_time(start_time)
        .protocol(flow.transport)
        .source_address(source.ip())
        .source_port(flow.port_of(source))
        .destination_address(destination.ip())
        .destination_port(flow.port_of(destination))
        .dscp(flow.traffic_class >> 2)
        .flow_label(destination.is_ipv6().then_some(flow.flow_label))
        .same_flow(*is_same_flow)
        .outcome(path.outcome)
        .loss_from_ttl(path.loss_from_ttl)
        .path_mtu(path.path_mtu)
        .partial_mtu(path.partial_mtu)
        .note(&path.notes);
    if let Some(limit) = path.mtu_limit {
        out.mtu_limit(|out| _ = out.after_ttl(limit.after_ttl).black_hole(limit.black_hole));
    }
    for hop in &path.hops {
        out.hop(hop.ttl, |out| {
            out.address(hop.address)
                .other_address(&hop.other_addresses)
                .other_flow(hop.other_flow)
                .sent(hop.sent)
                .answered(hop.answered)
                .loss_ratio(hop.loss_percent)
                .min_delay(hop.min_ns)
                .avg_delay(hop.avg_ns)
                .max_delay(hop.max_ns)
                .dscp(hop.dscp)
                .remarked(hop.remarked)
                .unreachable(hop.unreachable);
        });
    }
}

convert!(Transport => model::Protocol: Udp, Tcp, Icmp);
convert!(model::Protocol => Transport: Udp, Tcp, Icmp);
convert!(Outcome => model::Outcome: Reached, ReachedByOtherFlow, Unreachable, NoAnswer, TtlExceeded);
convert!(Unreachable => model::Unreachable: Network, Host, Port, Prohibited, Other);
