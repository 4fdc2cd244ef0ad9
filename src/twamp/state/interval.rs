//! The figures of one interval, in current state, in history and in notifications.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::datastore::Notifier;
use crate::registry::{Decimal, Entry, Traffic};
use crate::results::{self, Finding, Report, registered};
use crate::stats::Summary;
use crate::twamp::mode::{Mode, Modes};
use crate::yang::Builder;

/// The session of a run. It is stored with each interval, so fields may be added and never renamed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub metrics: Vec<u16>,
}

/// Publishes the results of one test.
pub(in crate::twamp) struct Announcer {
    pub name: String,
    /// Absent outside a run.
    pub parameters: Option<Parameters>,
    pub notifier: Notifier,
}

impl Report for Announcer {
    fn parameters(&self) -> serde_json::Value {
        serde_json::to_value(&self.parameters).unwrap_or_default()
    }

    fn announce(&self, finding: &Finding) {
        let Self { name, parameters, notifier } = self;
        match finding {
            Finding::Interval { id, summary } => publish(notifier, "ippmd-twamp:twamp-result", name, |out| {
                if let Some(parameters) = parameters {
                    write(out.leaf("interval-id", id), parameters, summary);
                }
            }),
            Finding::Alarm(alarm) => {
                publish(notifier, "ippmd-twamp:twamp-alarm", name, |out| {
                    results::state::alarm_event(out, alarm)
                });
            }
            Finding::Path(path) => {
                publish(notifier, "ippmd-twamp:twamp-path-change", name, |out| {
                    results::state::path_event(out, path)
                });
            }
        }
    }
}

pub(in crate::twamp) fn announce_failure(notifier: &Notifier, test: &str, reason: &str) {
    publish(notifier, "ippmd-twamp:twamp-failure", test, |out| {
        out.leaf("reason", reason);
    });
}

fn publish(notifier: &Notifier, notification: &str, test: &str, fill: impl FnOnce(&mut Builder)) {
    notifier.publish(|root| {
        root.container(notification, |out| fill(out.leaf("test-session", test)));
    });
}

pub(super) fn write(out: &mut Builder, parameters: &Parameters, summary: &Summary) {
    out.leaf("sid", &parameters.sid)
        .leaf("selected-mode", Modes(parameters.mode))
        .leaf("packet-size", parameters.packet_size)
        .leaf("dscp", parameters.dscp);
    results::state::ends(out, parameters.sender, parameters.reflector, parameters.zone.as_deref());
    results::state::interval_figures(out, summary);
    let reply_header = Mode::new(Modes(parameters.mode)).map_or(0, Mode::reply_header);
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
        out.entry("registered-metric", |out| {
            out.leaf("pm-index", entry.id).leaf("name", entry.name);
            out.optional("value", value.ok().map(Decimal::canonical)).optional("note", value.err());
            let offset = registered::time_offset(summary).filter(|_| registered::is_one_way(entry));
            out.optional("time-offset", offset.map(Decimal::canonical));
        });
    }
}
