//! Subscriptions to the event stream (RFC 5277, RFC 8639) and to datastores (RFC 8641), for any transport.
//!
//! A transport has a thread for each receiver. That thread gives each [`Subscription`] a turn, in which it writes
//! notifications to the transport's [`Receiver`], and then waits on its waker. Publishers only wake it, so a receiver
//! that is slow or dead holds up nothing else. A transport with messages of its own reads a [`Feed`] or a [`Push`].

mod capabilities;
#[cfg(feature = "udp-notif")]
pub(crate) mod configured;
mod dynamic;
mod feed;
mod filters;
mod listing;
mod patch;
mod policy;
mod publisher;
mod push;
mod receiver;
mod refusal;
mod subscription;

pub(crate) use dynamic::Subscriber;
pub(crate) use feed::{Delivery, Feed};
pub(crate) use policy::{Policy, check_stream, time};
pub(crate) use publisher::{Publisher, check};
pub(crate) use push::{Push, Trigger, Update};
pub(crate) use receiver::{Disconnected, Receiver};
#[cfg(feature = "restconf")]
pub(crate) use refusal::is_no_such_subscription;
pub(crate) use subscription::{Next, Subscription};

use crate::yang::{ImplementedModule, model};

/// The one event stream.
pub(crate) const STREAM: &str = "NETCONF";
pub(crate) const STREAM_DESCRIPTION: &str = "Every notification of the agent.";

pub(crate) const MODULES: &[ImplementedModule] = &[
    ImplementedModule::new(
        model::ietf_subscribed_notifications::MODULE.name,
        &[
            #[cfg(feature = "udp-notif")]
            "configured",
            #[cfg(any(feature = "restconf", feature = "udp-notif"))]
            "encode-json",
            "encode-xml",
            "replay",
            "subtree",
            "xpath",
        ],
    ),
    model::ietf_yang_push::MODULE,
    model::ietf_system_capabilities::MODULE,
    model::ietf_notification_capabilities::MODULE,
    model::ippmd_subscription_deviations::MODULE,
];

/// Whether the operation is one for [`Publisher::invoke`].
pub(crate) fn has_operation(operation: &crate::yang::SchemaNode) -> bool {
    MODULES.iter().any(|module| module.name == operation.module.name)
}
