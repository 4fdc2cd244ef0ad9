//! LMAP through the real agent and the real collector, over loopback.

#![cfg(all(feature = "cli", feature = "lmap", feature = "stamp"))]

#[path = "../common/mod.rs"]
pub mod common;

mod collecting;
mod collector;
mod config;
mod control;
mod measurements;
#[cfg(feature = "metrics")]
mod metrics;
mod programs;
mod queues;
mod reports;
