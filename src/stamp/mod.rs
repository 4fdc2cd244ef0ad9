//! STAMP (RFC 8762 and 8972) and TWAMP Light, as sender and as reflector.
//!
//! [`sender`] and [`reflector`] run on the packet threads and know no YANG. [`Stamp`] runs the configured
//! ones for the datastore, and [`OneShot`] runs a sender without it.

mod chains;
mod component;
mod config;
pub(crate) mod counters;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod handover;
mod host;
pub(crate) mod keys;
mod listeners;
mod members;
pub(crate) mod offload;
pub(crate) mod oneshot;
pub(crate) mod peers;
pub(crate) mod reflector;
mod role;
pub(crate) mod saved;
pub(crate) mod sender;
mod senders;
mod state;
pub(crate) mod tlv;
mod unique;

pub(crate) use component::{MODULES, Stamp, check};
pub(crate) use oneshot::OneShot;
#[cfg(feature = "simulation")]
pub(crate) use state::{StampKind, simulation::simulated_parameters};
