//! What the measurement systems share once an interval closes: history, alarms, and their YANG form.
//!
//! Each configured test has a [`Series`]. Packet threads queue their closed intervals for the [`Recorder`]'s
//! thread, which works out the figures, judges the thresholds, writes the history and then has the test's
//! [`Report`] announce it all. [`config`] and [`state`] read and write the groupings of `ippmd-results`.

mod alarms;
pub(crate) mod config;
mod latest;
mod recorder;
#[cfg(feature = "twamp")]
pub(crate) mod registered;
mod series;
pub(crate) mod state;

pub(crate) use alarms::Rules;
pub(crate) use recorder::{Observer, Recorder, Settings};
pub(crate) use series::{Finding, Record, Report, Series};
#[cfg(feature = "prometheus")]
pub(crate) use {latest::Latest, series::Overview};
