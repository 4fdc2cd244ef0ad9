//! gNMI, over the datastores that NETCONF has. Sections are those of its specification, version 0.10.
//!
//! A connection's task does TLS, HTTP/2 and the login. Each RPC then runs on a thread of its own, which waits for its
//! own client and for no other.

mod call;
mod capabilities;
mod changes;
mod connection;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod get;
mod path;
mod plan;
mod reflection;
mod request;
mod set;
mod status;
mod subscribe;
#[cfg(test)]
mod tests;
mod updates;
mod value;
mod wire;

// `wire` writes the replies that have notifications, so only tests use their types.
#[allow(dead_code, clippy::enum_variant_names)]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/gnmi.rs"));
}

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::auth::Users;
use crate::datastore::Datastore;

/// Each has a thread.
const MAX_CALLS: usize = 256;

/// The gNMI server: a protocol for TLS.
pub(crate) struct Gnmi {
    datastore: Arc<Datastore>,
    users: Arc<Users>,
    calls: Semaphore,
}

impl Gnmi {
    pub fn new(datastore: Arc<Datastore>, users: Arc<Users>) -> Self {
        Self { datastore, users, calls: Semaphore::new(MAX_CALLS) }
    }
}
