//! The registered metrics that are statistics of a stream's [`Summary`].

use crate::engine::Stream;
use crate::registry::{Decimal, Entry, Output, Spacing, Traffic};
use crate::stats::{Delay, Direction, Summary};

/// The percentile that a run must keep for [`value`].
pub(crate) const PERCENTILE: f64 = 95.0;

/// The most probes that a run or an interval is planned to have, since every delay is kept.
pub(crate) const MAX_PROBES: i64 = 180_000;

impl From<Spacing> for Stream {
    fn from(spacing: Spacing) -> Self {
        match spacing {
            Spacing::Periodic { interval } => Self::Periodic { interval },
            Spacing::Poisson { mean, longest } => Self::Poisson { mean, longest: Some(longest) },
        }
    }
}

/// The value of `entry` for a stream that was sent by its method, or why there is none.
pub(crate) fn value(entry: &Entry, summary: &Summary) -> Result<Decimal, &'static str> {
    let direction = if is_one_way(entry) { Direction::Forward } else { Direction::TwoWay };
    if entry.output == Output::LossRatio {
        return loss_ratio(summary, direction);
    }
    let delay = summary.delay[direction].as_ref().ok_or("no packet gave a delay")?;
    if direction == Direction::Forward {
        check_clocks(entry.output, summary, delay)?;
    }
    if summary.instrument.untimed_replies > 0 {
        return Err("some replies had impossible timestamps, so the sample is not whole");
    }
    let percentile = delay.percentile(PERCENTILE.into()).filter(|_| summary.exact_percentiles);
    let value = match entry.output {
        Output::Percentile95 => percentile.map(|it| it.delay),
        Output::Variation95 => percentile.map(|it| it.pdv),
        Output::Mean => Some(delay.avg),
        Output::Min => Some(delay.min),
        Output::Max => Some(delay.max),
        Output::StdDev => Some(delay.standard_deviation),
        _ => None,
    };
    value.map(Decimal).ok_or("the run did not keep this statistic")
}

pub(crate) fn is_one_way(entry: &Entry) -> bool {
    matches!(entry.method.traffic, Traffic::Udp { is_one_way: true, .. })
}

/// How far the reflector's clock is ahead of ours, if the quickest packets took as long each way (RFC 5905,
/// Section 8).
pub(crate) fn time_offset(summary: &Summary) -> Option<Decimal> {
    let (forward, backward) = (summary.delay.forward.as_ref()?, summary.delay.backward.as_ref()?);
    Some(Decimal(forward.min.midpoint(backward.min.saturating_neg())))
}

/// An offset between the clocks cancels in a statistic of spread.
fn check_clocks(output: Output, summary: &Summary, forward: &Delay) -> Result<(), &'static str> {
    let backward = summary.delay.backward.as_ref().map(|it| it.min);
    let is_causal = forward.min >= 0 && backward.is_some_and(|backward| backward >= 0);
    match output {
        _ if summary.clock.stepped => Err("the clock stepped"),
        // With a steady offset, this sum is that of two real delays.
        _ if backward.is_some_and(|backward| forward.min.saturating_add(backward) < 0) => {
            Err("the offset between the clocks changed by more than the delay")
        }
        Output::Variation95 | Output::StdDev => Ok(()),
        _ if is_causal => Ok(()),
        _ => Err("the clocks differ by more than the delay"),
    }
}

fn loss_ratio(summary: &Summary, direction: Direction) -> Result<Decimal, &'static str> {
    let (packets, either_way) = (&summary.packets, summary.loss.two_way.map_or(0, |loss| loss.count));
    let lost = match summary.loss[direction] {
        _ if packets.unsettled > 0 => return Err("the run was stopped with packets under way"),
        _ if either_way == 0 || direction == Direction::TwoWay => either_way,
        None => return Err("one-way loss needs a reflector that numbers its replies"),
        Some(_) if packets.lost_in_unknown_direction > 0 => return Err("a loss has no known direction"),
        Some(loss) => loss.count,
    };
    Decimal::percent(lost, packets.sent).ok_or("no packet was sent")
}
