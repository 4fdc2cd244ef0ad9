//! The management side of the real binary, over real SSH, held to the RFCs.

#[path = "../common/mod.rs"]
pub mod common;

mod access;
mod candidate;
mod confirmed;
mod constraints;
mod defaults;
#[cfg(feature = "stamp")]
mod demo;
mod durability;
mod edits;
mod events;
mod files;
mod filters;
mod lab;
mod library;
mod limits;
mod locks;
mod memory;
mod messages;
mod monitoring;
mod named_filters;
mod nmda;
mod ordering;
mod push;
mod replay;
mod secrets;
mod ssh;
mod startup;
mod subscriptions;

use common::{Client, NC};

const MIB: u64 = 1 << 20;

/// A request that every agent answers with `<data/>`.
const PING: &str = "<get-config><source><running/></source><filter type='subtree'/></get-config>";

/// A request whose reply is some tens of kilobytes.
const BULKY: &str = "<get-schema xmlns='urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring'>\
                     <identifier>ietf-subscribed-notifications</identifier></get-schema>";

const LOCK: &str = "<lock><target><running/></target></lock>";

fn rpc(id: impl std::fmt::Display, body: &str) -> String {
    format!("<rpc xmlns='{NC}' message-id='{id}'>{body}</rpc>")
}

#[track_caller]
fn assert_serves(client: &mut Client) {
    assert!(client.data(PING).children.is_empty());
}

/// Waits until no other session holds the lock on running.
#[track_caller]
fn wait_for_lock(client: &mut Client) {
    common::wait_until("the lock to be free", || client.reply(LOCK).has("ok"));
}
