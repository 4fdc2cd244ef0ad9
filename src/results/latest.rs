//! A few figures of each test, kept in memory for overviews of all tests.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::stats::{Percent, Spread, Summary};
use crate::time::{Nanos, Timestamp};
use crate::yang::Builder;

/// The round trip in the interval that closed last. It is stored with the test's findings.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Latest {
    pub id: u32,
    pub end_time: Option<Timestamp>,
    pub reflector: Option<SocketAddr>,
    pub sent: u64,
    pub lost: u64,
    pub loss: Option<Percent>,
    pub delay: Option<Spread>,
    pub variation: Option<Nanos>,
    pub percentiles: Vec<(Percent, Nanos)>,
    /// The mean delays forward and backward, only if the clocks could be trusted.
    pub one_way: Option<[Nanos; 2]>,
}

/// Sums over the intervals that have closed since the agent started.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub sent: u64,
    pub lost: u64,
    pub unavailable: Nanos,
}

impl Latest {
    pub(super) fn new(id: u32, summary: &Summary, parameters: &serde_json::Value) -> Self {
        let (delay, loss) = (summary.delay.two_way.as_ref(), summary.loss.two_way);
        let one_way = summary
            .delay
            .forward
            .as_ref()
            .zip(summary.delay.backward.as_ref())
            .filter(|_| summary.clock.one_way_trusted);
        Self {
            id,
            end_time: summary.end_time,
            reflector: parameters["reflector"].as_str().and_then(|text| text.parse().ok()),
            sent: summary.packets.sent,
            lost: loss.map_or(0, |loss| loss.count),
            loss: loss.and_then(|loss| loss.percent),
            delay: delay.map(|delay| Spread { min: delay.min, avg: delay.avg, max: delay.max }),
            variation: delay.and_then(|delay| delay.variation).map(|variation| variation.avg),
            percentiles: delay
                .iter()
                .flat_map(|delay| &delay.percentiles)
                .map(|each| (each.percent, each.delay))
                .collect(),
            one_way: one_way.map(|(forward, backward)| [forward.avg, backward.avg]),
        }
    }

    pub(super) fn write(&self, out: &mut Builder) {
        out.leaf("interval-id", self.id)
            .optional("end-time", self.end_time)
            .optional("reflector", self.reflector)
            .leaf("sent-packets", self.sent)
            .leaf("loss-count", self.lost)
            .optional("loss-ratio", self.loss)
            .optional("min-delay", self.delay.map(|delay| delay.min))
            .optional("avg-delay", self.delay.map(|delay| delay.avg))
            .optional("max-delay", self.delay.map(|delay| delay.max))
            .optional("avg-variation", self.variation);
    }
}
