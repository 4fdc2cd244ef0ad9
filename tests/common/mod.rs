//! What the integration tests share: real agents, and a NETCONF client that owes nothing to `src/`.
//!
//! Declare it as `pub mod common;`, so that a test need not use all of it. Everything here blocks, and
//! panics with the reason when something fails or takes longer than [`PATIENCE`].

#![allow(missing_docs, reason = "this is no public interface")]

mod agent;
mod client;
mod password;
mod ports;
mod ssh;
mod xml;

use std::thread::sleep;
use std::time::{Duration, Instant};

pub use agent::{Agent, AgentBuilder, ippmd};
pub use client::{Client, Framing, NC, RpcError};
pub use nix::sys::signal::Signal;
pub use password::{hash_password, password_setting};
pub use ports::free_port;
pub use ssh::{Channel, Connection, authorized_key, key_of};
pub use xml::{Xml, escape};

/// The user that every agent has, an administrator.
pub const ADMIN: &str = "admin";

/// Long enough for a loaded machine; a passing test never uses it up.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "still waiting for {what}");
        sleep((start.elapsed() / 4).clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
}

/// Polls until `read` gives a state that `holds`, and reads it again: a reply is no snapshot, so other parts of
/// the first may be older than the part that was awaited. If that has passed by then, the first is returned.
#[track_caller]
pub fn wait_for_state<T>(what: &str, mut read: impl FnMut() -> T, holds: impl Fn(&T) -> bool) -> T {
    let first = wait_for(what, || Some(read()).filter(&holds));
    Some(read()).filter(holds).unwrap_or(first)
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}
