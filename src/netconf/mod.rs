//! NETCONF (RFC 6241 and its extensions), over the datastores.
//!
//! A transport hands each authenticated stream to [`Netconf`], which gives it a thread. That thread reads a
//! request, runs it, writes the reply, and sends what the session's subscriptions have, all in turn. So no
//! message can land inside another, and a client that does not read holds up only itself.

pub(crate) mod client;
mod framing;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod hello;
pub(crate) mod local;
mod monitoring;
mod operations;
mod reply;
mod request;
mod service;
mod session;
pub(crate) mod ssh;
mod subscriptions;
#[cfg(feature = "netconf-tls")]
mod tls;
mod transport;
mod wire;

pub(crate) use monitoring::check;
pub(crate) use service::Netconf;

use crate::yang::Implement;

/// The modules whose operations and state belong to NETCONF itself.
pub(crate) fn modules(has_startup: bool) -> [Implement; 10] {
    const BASE: &[&str] = &[
        "startup",
        "writable-running",
        "candidate",
        "confirmed-commit",
        "rollback-on-error",
        "validate",
        "xpath",
    ];
    [
        Implement::new("ietf-netconf", if has_startup { BASE } else { &BASE[1..] }),
        Implement::new("ietf-netconf-monitoring", &[]),
        Implement::new("ietf-netconf-nmda", &["origin", "with-defaults"]),
        Implement::new("ietf-netconf-with-defaults", &[]),
        Implement::new("notifications", &[]),
        Implement::new("nc-notifications", &[]),
        Implement::new("ietf-subscribed-notifications", &["encode-xml", "replay", "subtree", "xpath"]),
        Implement::new("ietf-yang-push", &["on-change"]),
        Implement::new("ippmd-netconf", &[]),
        Implement::new("ippmd-subscription-deviations", &[]),
    ]
}
