//! A network measurement agent, managed over NETCONF.
//!
//! [`Agent`] runs it inside a host program, which can add its own users ([`Authenticator`]), YANG modules
//! ([`Module`]) and LMAP tasks, and take results as typed values ([`TestResult`]). `examples/firmware.rs` does
//! all of that. A host with a management plane of its own drives the agent through a [`Session`], as
//! `examples/in_process.rs` does.
//!
//! ```no_run
//! # async fn run() -> Result<(), ippmd::Error> {
//! let settings = "users.admin = { authorized-keys = '/etc/ippmd/admin.keys', administrator = true }";
//! let agent = ippmd::Agent::builder(settings)?.on_result(|result| println!("{result:?}")).start().await?;
//! agent.stop().await;
//! # Ok(())
//! # }
//! ```

// What the lower parts offer is all used only by the whole.
#![cfg_attr(
    not(all(
        feature = "backup",
        feature = "cli",
        feature = "lmap",
        feature = "marking",
        feature = "metrics",
        feature = "prometheus",
        feature = "status-page",
        feature = "system",
        feature = "trace",
        feature = "udp-notif"
    )),
    allow(dead_code, unused_imports)
)]

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;

mod agent;
mod alarms;
mod auth;
#[cfg(feature = "backup")]
mod backup;
mod budget;
#[cfg(feature = "capture")]
mod capture;
#[cfg(feature = "checks")]
mod checks;
mod compact;
mod datastore;
mod embed;
mod engine;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "gnmi")]
mod gnmi;
#[cfg(feature = "lmap")]
pub mod lmap;
#[cfg(all(test, feature = "cli", feature = "prometheus"))]
#[path = "../tests/made_up_kind/mod.rs"]
mod made_up_kind;
#[cfg(feature = "marking")]
mod marking;
#[cfg(feature = "metrics")]
mod metrics;
mod net;
mod netconf;
#[cfg(feature = "twamp")]
mod registry;
#[cfg(feature = "restconf")]
mod restconf;
mod results;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation;
#[cfg(feature = "cli")]
mod spreadsheet;
#[cfg(feature = "stamp")]
mod stamp;
mod stats;
mod store;
mod subscriptions;
#[allow(unsafe_code)]
mod sys;
#[cfg(feature = "system")]
mod system;
#[cfg(test)]
mod testing;
mod threads;
mod time;
#[cfg(feature = "trace")]
mod trace;
#[cfg(feature = "twamp")]
mod twamp;
#[cfg(feature = "udp-notif")]
mod udp_notif;
mod vitals;
mod web;
#[allow(unsafe_code)]
mod yang;

pub use auth::{Authenticator, Role};
pub use embed::{
    Agent, Builder, Commit, Content, DefaultOperation, Delay, Encoding, Error, Module, Notification,
    PreparedEdit, Rpc, RpcError, Session, Subscription, TestResult,
};
