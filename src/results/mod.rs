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
//! writes as `/tests`. The [`history`] rolls intervals up, and a [`report`] adds up what it holds.

mod agent_alarms;
mod aggregate;
mod announcer;
pub(crate) mod calendar;
pub(crate) mod config;
mod definition;
mod figures;
mod findings;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod histogram;
mod history;
mod kind;
mod maintenance;
mod monitor;
mod objectives;
mod probes;
mod queue;
mod ranges;
mod recorder;
#[cfg(feature = "twamp")]
pub(crate) mod registered;
mod registry;
#[cfg(any(feature = "cli", feature = "status-page"))]
pub(crate) mod reply;
mod report;
mod series;
mod shelving;
pub(crate) mod state;
mod status;
mod test;
mod test_table;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod thresholds;

pub(crate) use aggregate::Aggregate;
#[cfg(all(test, feature = "lmap"))]
pub(crate) use definition::Label;
pub(crate) use definition::{Definition, Ends, SelfTrace};
pub(crate) use figures::{DirectionFigures, Figures, Statistics};
pub(crate) use findings::PathChange;
pub(crate) use histogram::DelayHistogram;
pub(crate) use history::Settings;
pub(crate) use kind::{File, Interval, Kind, Model, Storage};
#[cfg(feature = "lmap")]
pub(crate) use maintenance::Selection;
pub(crate) use monitor::Snapshot;
pub(crate) use objectives::Subject;
pub(crate) use probes::{Record, SessionParameters, Timing};
pub(crate) use recorder::Observer;
pub(crate) use registry::NOTIFIABLE;
pub(crate) use registry::{MODULES, Results, check};
#[cfg(any(feature = "cli", feature = "status-page"))]
pub(crate) use report::html;
pub(crate) use series::{Series, from_record};
pub(crate) use status::{Fault, Health, Status};
pub(crate) use test::Test;
pub(crate) use thresholds::{Metric, Statistic, Threshold, ThresholdChange};
