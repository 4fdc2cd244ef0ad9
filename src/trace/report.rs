//! What a trace has found. Its JSON is the output of `ippmd trace --json`.

use std::net::IpAddr;

use serde::Serialize;

use super::network::Unreachable;
use crate::engine::Flow;
use crate::stats::Percent;
use crate::time::{Nanos, Timestamp};

#[derive(Clone, Debug)]
pub(crate) struct Report {
    pub start_time: Timestamp,
    /// That of the probes, with the source that was picked.
    pub flow: Flow,
    /// Whether that is the flow which was asked for. If not, a note says why.
    pub is_same_flow: bool,
    pub path: Path,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Path {
    pub outcome: Outcome,
    pub hops: Vec<Hop>,
    /// The first hop that has loss.
    pub loss_from_ttl: Option<u8>,
    pub path_mtu: Option<u16>,
    /// As far as the last hop that answers, where the destination could not be asked.
    pub partial_mtu: Option<u16>,
    /// Absent if this host's interface is the limit.
    pub mtu_limit: Option<MtuLimit>,
    /// What could not be found out, and why.
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Outcome {
    Reached,
    /// The destination answers, but the flow's own hops do not lead up to it.
    ReachedByOtherFlow,
    Unreachable,
    #[default]
    NoAnswer,
    TtlExceeded,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Hop {
    pub ttl: u8,
    /// The one that answered most often.
    pub address: Option<IpAddr>,
    pub other_addresses: Vec<IpAddr>,
    /// It is the destination, and its figures are those of another flow.
    pub other_flow: bool,
    pub sent: u32,
    pub answered: u32,
    /// Absent if a limit on ICMP errors could explain what went unanswered.
    pub loss_percent: Option<Percent>,
    pub min_ns: Option<Nanos>,
    pub avg_ns: Option<Nanos>,
    pub max_ns: Option<Nanos>,
    pub dscp: Option<u8>,
    /// The DSCP is not the one that was last seen before it. Absent where the flow's own is not known.
    pub remarked: Option<bool>,
    pub unreachable: Option<Unreachable>,
}

/// Where packets beyond the MTU end.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct MtuLimit {
    /// The last hop that they are known to reach. Zero is this host.
    pub after_ttl: u8,
    /// No ICMP error says that they are too big.
    pub black_hole: bool,
}
