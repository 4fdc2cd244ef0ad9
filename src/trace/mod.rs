//! Finds the hops and the MTU of a flow's path. `docs/trace.md` says what the figures mean.
//!
//! [`hops`] and [`mtu`] decide what to send, through a [`prober`], and do no I/O: they know only a
//! [`network::Network`]. [`sockets`] is the real one. The [`component`] serves the RPC and the action, and
//! [`self_trace`] the tests that trace themselves.

mod component;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod hops;
mod kept;
mod mtu;
mod network;
mod pacer;
mod packet;
mod prober;
mod report;
mod route;
mod self_trace;
mod sockets;
mod state;
#[cfg(test)]
mod tests;
mod tracer;

pub(crate) use component::{MODULES, Traces};
pub(crate) use report::{Hop, Outcome, Path, Report};
pub(crate) use tracer::{Error, Options, Origin, TRACEROUTE_PORT, Tracer};
