//! Alternate marking (RFC 9341): the loss and delay of other people's packets.
//!
//! A [`Flow`] is counted into entries, by the eBPF program in `bpf/` or, for a capture, by `observer`. A
//! `block builder` turns one point's entries into numbered [`Block`]s, and `join` turns the blocks of two points
//! into an [`Outcome`].

mod block;
mod block_builder;
mod component;
mod config;
mod entry;
mod flow;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod hooks;
mod join;
mod kernel;
mod kind;
mod measurements;
mod names;
mod observer;
mod offline;
mod packet;
mod pairing;
mod points;
pub(crate) mod remote;
mod selector;
mod state;
mod status;
mod stored;
#[cfg(test)]
mod tests;

pub(crate) use component::{MODULES, Marking, check};
pub(crate) use flow::{Flow, Matrix, Method};
pub(crate) use join::{Figures, Outcome};
pub(crate) use offline::{Findings, compare};
pub(crate) use pairing::{Pairing, Side};
