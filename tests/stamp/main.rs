//! STAMP through the real agent and the real commands, over loopback.

#![cfg(all(feature = "cli", feature = "stamp"))]

#[path = "../common/mod.rs"]
pub mod common;

mod commits;
mod counts;
mod extensions;
mod health;
mod history;
mod model;
mod monitoring;
mod packets;
mod reflector;
mod security;
mod sessions;
mod tools;
mod wire;
