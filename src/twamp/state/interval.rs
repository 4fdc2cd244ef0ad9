//! The figures of one interval, in current state, in history and in notifications.

use std::net::SocketAddr;

use serde::Deserialize;

use crate::compact::compact_struct;
use crate::registry::{Decimal, Entry, Traffic};
use crate::results::registered;
use crate::results::state::{address, interval_figures};
use crate::stats::Summary;
use crate::twamp::mode::{Mode, Modes};
use crate::twamp::packet::PacketFormat;
use crate::yang::model::ippmd_twamp::groupings::interval;

/// The session of a run. It is stored with each interval, in format 1 as JSON, so no field is renamed.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub(in crate::twamp) struct Parameters {
    pub sid: String,
    /// As on the wire.
    pub mode: u32,
    pub sender: SocketAddr,
    pub reflector: SocketAddr,
    /// Of the link-local addresses.
    pub zone: Option<Box<str>>,
    pub packet_size: usize,
    pub dscp: u8,
    /// The IDs of the registered metrics that it gives.
    #[serde(default)]
    pub metrics: Vec<u16>,
}

compact_struct!(Parameters { sid, mode, sender, reflector, zone, packet_size, dscp, metrics });

pub(super) fn write(out: &mut interval::Writer, parameters: &Parameters, summary: &Summary) {
    let zone = parameters.zone.as_deref();
    out.sid(&parameters.sid)
        .selected_mode(Modes(parameters.mode))
        .sender_ip(address(parameters.sender, zone))
        .sender_udp_port(parameters.sender.port())
        .reflector_ip(address(parameters.reflector, zone))
        .reflector_udp_port(parameters.reflector.port())
        .packet_size(parameters.packet_size)
        .dscp(parameters.dscp);
    interval_figures(out.as_interval_figures(), summary);
    let reply_header =
        Mode::new(Modes(parameters.mode)).map_or(0, |it| PacketFormat::ordinary(it).reply_header());
    let closed = parameters.metrics.iter().filter(|_| summary.end_time.is_some());
    for entry in closed.filter_map(|&id| Entry::with_id(id)) {
        let value = match entry.method.traffic {
            Traffic::Udp { payload, .. } if payload < reply_header => {
                Err("in the negotiated mode, replies are longer than the registered size")
            }
            Traffic::Udp { payload, .. } if payload == parameters.packet_size => {
                registered::value(entry, summary)
            }
            _ => Err("in the negotiated mode, padding-length gives another size than the registered one"),
        };
        let offset = registered::time_offset(summary).filter(|_| registered::is_one_way(entry));
        out.registered_metric(entry.id, |out| {
            out.name(entry.name)
                .value(value.ok().map(Decimal::canonical))
                .note(value.err())
                .time_offset(offset.map(Decimal::canonical));
        });
    }
}
