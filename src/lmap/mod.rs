//! The LMAP Measurement Agent (RFC 8193 and RFC 8194). `docs/lmap.md` is its manual.
//!
//! Firmware adds measurements of its own by implementing [`Task`].

mod alarm;
mod calendar;
mod catalogue;
mod channel;
#[cfg(feature = "cli")]
pub(crate) mod collector;
mod component;
mod config;
mod driver;
mod event;
#[cfg(all(any(test, fuzzing), feature = "cli"))]
pub(crate) mod fuzz;
mod glob;
mod options;
mod program;
mod queue;
mod record;
mod report;
mod reporter;
mod schedule_metrics;
mod scheduler;
mod settings;
mod state;
mod task;

#[cfg(feature = "cli")]
pub(crate) use channel::read_authorization;
pub(crate) use component::{Lmap, MODULES, check};
pub(crate) use options::Options;
pub(crate) use reporter::Channels;
pub(crate) use settings::Settings;
pub use task::{Capability, Function, Outcome, Run, Table, Task};

/// The software of the agent, and of its built-in tasks.
pub(crate) const VERSION: &str = concat!("ippmd ", env!("CARGO_PKG_VERSION"));

/// Why the Measurement Agent cannot start.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("lmap.{name}: {problem}")]
    Setting { name: String, problem: String },
    #[error("each LMAP task needs a name of its own, and {0:?} is empty or taken")]
    TaskName(String),
    #[error(transparent)]
    Store(#[from] crate::store::Error),
}
