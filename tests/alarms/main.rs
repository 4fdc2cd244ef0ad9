//! `ietf-alarms` through the real agent, over SSH. STAMP sessions on loopback raise the alarms.

#![cfg(all(feature = "cli", feature = "stamp"))]

#[path = "../common/mod.rs"]
pub mod common;
#[allow(dead_code, reason = "these tests need only some of it")]
#[path = "../stamp/model.rs"]
mod stamp;

mod access;
mod actions;
mod durability;
mod list;
mod model;
mod shelving;
