//! The arithmetic of measurement: delay, variation, loss and availability. Nothing here does I/O or reads
//! a clock.
//!
//! A [`Meter`] is told of each probe and each reply of one run. It keeps a [`Tally`] for each measurement
//! interval, and gives it up once all the interval's probes are settled. A tally is cheap to update and to
//! copy; the sorting is left to [`Tally::summarize`], which packet threads never call.

mod availability;
mod delay_log;
mod direction;
mod distribution;
mod meter;
mod outcomes;
#[cfg(any(test, feature = "simulation"))]
pub(crate) mod simulation;
mod sketch;
mod stored;
mod summary;
mod sweep;
mod tally;
#[cfg(test)]
mod tests;

pub(crate) use availability::{Availability, AvailabilityRule};
pub(crate) use delay_log::Samples;
pub(crate) use distribution::Percent;
pub(crate) use meter::{Intervals, Meter, Method, Observation, Reflection, Reply, ReplyKind};
pub(crate) use outcomes::{Cause, Detail, Failure, Outcomes, Phase, Phases};
pub(crate) use sketch::Sketch;
pub(crate) use summary::{
    AvailableTime, Clock, Delay, Direction, Headers, Loss, PerDirection, Spread, Summary, TimestampSource,
};
pub(crate) use sweep::{FlowFigures, Sweep, SweepSummary, SweepTallies, SweptField};
pub(crate) use tally::Tally;
