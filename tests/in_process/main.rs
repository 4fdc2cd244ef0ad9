//! A host that manages the agent in this process. Every public item of that is named here with its type, so that a
//! change which would break a host program does not compile.

#![cfg(all(feature = "cli", feature = "stamp"))]

#[path = "../common/mod.rs"]
pub mod common;

mod edits;
mod host;
mod lifecycle;
mod modules;
mod requests;
