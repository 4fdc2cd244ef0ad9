//! TWAMP through the real agent and the real commands, over loopback.

#![cfg(all(feature = "cli", feature = "stamp", feature = "twamp"))]

#[path = "../common/mod.rs"]
pub mod common;
#[path = "../stamp/model.rs"]
#[allow(dead_code, reason = "the STAMP tests use the rest")]
mod stamp;
#[path = "../stamp/wire.rs"]
#[allow(dead_code, reason = "the STAMP tests use the rest")]
mod wire;

mod client;
mod commits;
mod health;
mod metrics;
mod model;
mod peers;
mod probe;
mod server;
mod sessions;
