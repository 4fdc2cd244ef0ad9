//! NETCONF (RFC 6241 and its extensions), over the datastores.
//!
//! A transport hands each authenticated stream to [`Netconf`], which gives it a thread. That thread reads a
//! request, runs it, writes the reply, and sends what the session's subscriptions have, all in turn. So no
//! message can land inside another, and a client that does not read holds up only itself.

#[cfg(ssh)]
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
#[cfg(ssh)]
pub(crate) mod ssh;
mod subscriptions;
#[cfg(feature = "netconf-tls")]
mod tls;
mod transport;
mod url_folder;
mod wire;

pub(crate) use service::{Netconf, Settings};

use crate::yang::{ImplementedModule, model};

/// Whether this build has a way for a manager to reach it over the network. Without one it has no NETCONF at all, and
/// what is asked only if this holds is left out of the program.
pub(crate) const IS_BUILT: bool =
    cfg!(any(ssh, feature = "gnmi", feature = "netconf-tls", feature = "restconf"));

/// The modules whose operations and state belong to NETCONF itself.
pub(crate) fn modules(has_startup: bool, has_url: bool) -> [ImplementedModule; 8] {
    let base = model::ietf_netconf::MODULE;
    debug_assert!(matches!(base.features, ["startup", .., "url"]));
    let features = &base.features[usize::from(!has_startup)..base.features.len() - usize::from(!has_url)];
    [
        ImplementedModule::new(base.name, features),
        model::ietf_netconf_monitoring::MODULE,
        model::ietf_netconf_nmda::MODULE,
        model::ietf_netconf_partial_lock::MODULE,
        model::ietf_netconf_with_defaults::MODULE,
        model::notifications::MODULE,
        model::nc_notifications::MODULE,
        model::ippmd_netconf::MODULE,
    ]
}
