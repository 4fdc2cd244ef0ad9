//! All that is true of any test: its identity, health, thresholds, availability and history.
//!
//! A measurement system says only what it alone can know:
//!
//! 1. It implements [`Kind`], and has [`Results::register`] each test with the [`Definition`] that [`config`]
//!    reads.
//! 2. It gives the [`Test`] a [`Status`] whenever that changes: running, stopped, unable or refused.
//! 3. It hands over each closed [`Interval`], which at its simplest is [`Figures`].
//!
//! Each test's monitor makes a verdict of that. The recorder's thread stores the intervals, watches for overdue
//! ones, and then announces results, changes of health and alarms. Views read a [`Snapshot`], which [`state`]
//! writes as `/tests`.

mod agent_alarms;
mod announcer;
pub(crate) mod config;
mod definition;
mod figures;
mod findings;
mod history_file;
mod kind;
mod monitor;
mod probes;
mod queue;
mod recorder;
#[cfg(feature = "twamp")]
pub(crate) mod registered;
mod registry;
mod series;
pub(crate) mod state;
mod status;
mod test;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod thresholds;

pub(crate) use definition::{Definition, Ends};
pub(crate) use figures::{DirectionFigures, Figures, Statistics};
pub(crate) use findings::PathChange;
pub(crate) use kind::{Interval, Kind, Model, Storage};
pub(crate) use monitor::Snapshot;
pub(crate) use probes::{Record, SessionParameters, Timing};
pub(crate) use recorder::Observer;
pub(crate) use registry::{MODULES, Results, Settings};
pub(crate) use series::{Series, to_record};
pub(crate) use status::{Fault, Health, Status};
pub(crate) use test::Test;
pub(crate) use thresholds::{Metric, Statistic, Threshold, ThresholdChange};
