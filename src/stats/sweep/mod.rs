//! The figures of each flow of an ECMP sweep. [`comparison`] finds the flows that are worse than the rest.

mod comparison;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::distribution::Percent;
use super::meter::Reply;
use super::summary::{Path, Spread};
use super::tally::note_headers;
use crate::time::{Nanos, Timestamp};

/// The flows are compared over at most this many intervals.
const MAX_INTERVALS: usize = 60;

/// How a test rotates over its flows, and compares them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sweep {
    pub field: SweptField,
    /// At least two. Flow `n` has the first flow's value of the field, plus `n`.
    pub flows: u16,
    /// The flows are compared over as few of the latest intervals as give each this many probes.
    pub min_probes: u64,
    /// A flow is worse in delay only if it is slower by more than this.
    pub delay_margin: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SweptField {
    SourcePort,
    FlowLabel,
}

/// The latest closed intervals of a sweep, oldest first. It is cheap to copy.
#[derive(Clone, Debug, Default)]
pub(crate) struct SweepTallies(VecDeque<Arc<ClosedInterval>>);

#[derive(Debug)]
struct ClosedInterval {
    time: Range<Timestamp>,
    /// Of all flows, sent or refused.
    probes: u64,
    flows: Box<[FlowTally]>,
}

/// The running counts of one flow in one interval.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct FlowTally {
    pub sent: u64,
    received: u64,
    pub lost: u64,
    pub forward_lost: u64,
    pub backward_lost: u64,
    /// Its lost probes in the flow's present gap.
    pub undirected: u64,
    /// The kernel would not send them, for want of a route or because of a firewall.
    refused: u64,
    delay: Moments,
    path: Path,
}

/// Of two-way delays.
#[derive(Clone, Copy, Debug, Default)]
struct Moments {
    count: u64,
    min: Nanos,
    max: Nanos,
    mean: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SweepSummary {
    pub time: Range<Timestamp>,
    pub flows: Vec<FlowFigures>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FlowFigures {
    pub sent: u64,
    pub received: u64,
    pub refused: u64,
    pub lost: u64,
    /// Of the probes that were answered or lost.
    pub loss: Option<Percent>,
    /// The parts of `lost` that are known to be forward and backward, if the reflector numbers its replies.
    pub directed_lost: Option<(u64, u64)>,
    pub delay: Option<Spread>,
    pub path: Path,
    pub is_worse_in_loss: bool,
    pub is_worse_in_delay: bool,
}

impl SweepTallies {
    pub(super) fn push(&mut self, time: Range<Timestamp>, flows: Box<[FlowTally]>, sweep: &Sweep) {
        let probes = flows.iter().map(|flow| flow.sent + flow.refused).sum();
        self.0.push_back(Arc::new(ClosedInterval { time, probes, flows }));
        let enough = sweep.min_probes * u64::from(sweep.flows);
        while self.0.len() > MAX_INTERVALS
            || (self.0.len() > 1 && self.0.iter().skip(1).map(|it| it.probes).sum::<u64>() >= enough)
        {
            self.0.pop_front();
        }
    }

    /// Nothing before the first interval has closed. Packet threads never call it.
    pub fn summarize(&self, sweep: &Sweep, is_directional: bool) -> Option<SweepSummary> {
        let time = self.0.front()?.time.start..self.0.back()?.time.end;
        let mut sums = vec![FlowTally::default(); sweep.flows.into()];
        for interval in &self.0 {
            sums.iter_mut().zip(&interval.flows).for_each(|(sum, later)| sum.merge(later));
        }
        let losses: Vec<_> = sums.iter().map(FlowTally::failures).collect();
        let delays: Vec<_> = sums.iter().map(|flow| flow.delay).collect();
        let verdicts = comparison::worse_in_loss(&losses)
            .into_iter()
            .zip(comparison::worse_in_delay(&delays, sweep.delay_margin));
        let flows =
            sums.iter().zip(verdicts).map(|(flow, (is_worse_in_loss, is_worse_in_delay))| FlowFigures {
                sent: flow.sent,
                received: flow.received,
                refused: flow.refused,
                lost: flow.lost,
                loss: Percent::ratio(flow.lost, flow.received + flow.lost),
                directed_lost: is_directional.then_some((flow.forward_lost, flow.backward_lost)),
                delay: flow.delay.spread(),
                path: flow.path,
                is_worse_in_loss,
                is_worse_in_delay,
            });
        Some(SweepSummary { time, flows: flows.collect() })
    }
}

impl FlowTally {
    /// The latest probe has not left after all. A fault of the sender's own says nothing of the flow.
    pub fn take_back(&mut self, is_own_fault: bool) {
        self.sent -= 1;
        self.refused += u64::from(!is_own_fault);
    }

    pub fn add_reply(&mut self, reply: &Reply, two_way: Option<Nanos>) {
        self.received += 1;
        if let Some(delay) = two_way {
            self.delay.merge(Moments::of(delay));
        }
        note_headers(&mut self.path.forward, reply.forward);
        note_headers(&mut self.path.backward, reply.backward);
    }

    fn failures(&self) -> comparison::Losses {
        let lost = self.lost + self.refused;
        comparison::Losses { lost, probes: self.received + lost }
    }

    fn merge(&mut self, later: &Self) {
        self.sent += later.sent;
        self.received += later.received;
        self.lost += later.lost;
        self.forward_lost += later.forward_lost;
        self.backward_lost += later.backward_lost;
        self.refused += later.refused;
        self.delay.merge(later.delay);
        let Path { forward, backward } = &mut self.path;
        for (headers, later) in [(forward, later.path.forward), (backward, later.path.backward)] {
            headers.ttl = later.ttl.or(headers.ttl);
            headers.dscp = later.dscp.or(headers.dscp);
            headers.remarked = headers.remarked.into_iter().chain(later.remarked).reduce(u64::saturating_add);
        }
    }
}

impl Moments {
    fn of(delay: Nanos) -> Self {
        Self { count: 1, min: delay, max: delay, mean: delay as f64, squares: 0.0 }
    }

    fn merge(&mut self, other: Self) {
        if self.count == 0 {
            *self = other;
        } else if other.count > 0 {
            let count = self.count + other.count;
            let (distance, share) = (other.mean - self.mean, other.count as f64 / count as f64);
            *self = Self {
                count,
                min: self.min.min(other.min),
                max: self.max.max(other.max),
                mean: self.mean + distance * share,
                squares: self.squares + other.squares + distance * distance * self.count as f64 * share,
            };
        }
    }

    fn spread(&self) -> Option<Spread> {
        (self.count > 0).then(|| Spread { min: self.min, avg: self.mean.round() as Nanos, max: self.max })
    }
}
