//! What `results` is told of a measurement, by the state of its two points.

use super::measurements::Point;
use super::pairing::Side;
use crate::results::{Fault, Status};
use crate::time::{Nanos, SECOND};

/// So many periods may pass from the end of one sound block until the next one is known. A block closes up to a
/// period after its end, and the one or two in which a point starts are partial.
const PERIODS_PER_RESULT: Nanos = 4;

/// Stands in for the period of a measurement between two peers, until one of them has sent a block.
const ASSUMED_PERIOD: Nanos = 60 * SECOND;

pub(super) enum PointState<'a> {
    Local { period: Option<Nanos>, waiting_reason: Option<&'a str> },
    Remote(&'a PeerState),
}

#[derive(PartialEq)]
pub(super) enum PeerState {
    Connecting,
    Subscribed,
    /// Why there is no subscription. It is tried again.
    Lost(String),
    /// Why this agent cannot even try.
    Unusable(String),
}

/// `seen_period` is that of the latest block, which counts only if neither flow is this agent's.
pub(super) fn status(
    points: &[Point; 2],
    states: [PointState<'_>; 2],
    seen_period: Option<Nanos>,
    silent_side: Option<Side>,
) -> Status {
    let mut local_period = None;
    for (Point { peer, flow }, state) in points.iter().zip(states) {
        let peer = peer.as_deref().unwrap_or_default();
        match state {
            PointState::Local { waiting_reason: Some(reason), .. } => {
                return Status::waiting(Fault::agent(format!("flow {flow:?}: {reason}")));
            }
            PointState::Local { period, .. } => local_period = local_period.max(period),
            // The time is not unavailable: the peer will replay its blocks, and they will tell.
            PointState::Remote(PeerState::Lost(cause)) => {
                return Status::waiting(Fault::far_end(format!("peer {peer:?}: {cause}")));
            }
            PointState::Remote(PeerState::Unusable(cause)) => {
                return Status::waiting(Fault::agent(format!("peer {peer:?}: {cause}")));
            }
            PointState::Remote(PeerState::Connecting | PeerState::Subscribed) => {}
        }
    }
    let status = Status::running(local_period.or(seen_period).unwrap_or(ASSUMED_PERIOD) * PERIODS_PER_RESULT);
    match silent_side.map(|side| &points[side as usize]) {
        Some(Point { peer: Some(peer), flow }) => {
            status.with_obstacle(Fault::far_end(format!("peer {peer:?} sends no blocks of flow {flow:?}")))
        }
        _ => status,
    }
}

impl PeerState {
    /// Why the peer's blocks are not arriving.
    pub fn waiting_reason(&self) -> Option<&str> {
        match self {
            Self::Connecting => Some("connecting"),
            Self::Subscribed => None,
            Self::Lost(cause) | Self::Unusable(cause) => Some(cause),
        }
    }
}
