//! Continuous tests of what has no reflector: ICMP echo, TCP connect, DNS and HTTP. `docs/checks.md` is the manual.
//!
//! Every check is a [`Prober`](crate::engine::Prober). Those of ICMP and DNS run on the packet threads, and those of TCP
//! and HTTP on a thread of their own: see [`Running`]. A [`supervisor`] finds each check's address, follows its name
//! and its network instance, and says why it cannot run.

mod check;
mod component;
mod config;
mod connections;
mod destinations;
pub(crate) mod dns;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
pub(crate) mod http;
pub(crate) mod icmp;
mod kind;
mod running;
mod scopes;
mod stalls;
mod state;
mod supervisor;
mod tcp;
#[cfg(test)]
mod tests;
mod threads;

pub(crate) use check::{Check, Probe};
pub(crate) use component::{Checks, MODULES, check};
pub(crate) use kind::{CheckKind, SharedTargetState};
pub(crate) use running::{Running, Services, Start};
