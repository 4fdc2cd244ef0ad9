//! UDP-notif (draft-ietf-netconf-udp-notif-22): the transport of configured subscriptions, in JSON and without DTLS.
//!
//! Each receiver instance that is in use has a thread, a socket, a queue, a publisher id and a count of messages of
//! its own. So a collector that is dead or slow holds up no other, and sees a gap only where it has missed something.
//! Nothing is ever read from the network.

mod component;
mod config;
mod message;
mod outage;
mod pacer;
mod queue;
mod sender;
mod socket;
mod status;
mod transmitter;

pub(crate) use component::UdpNotif;
pub(crate) use config::check;

use crate::yang::{ImplementedModule, model};

pub(crate) const MODULES: &[ImplementedModule] = &[
    model::ietf_subscribed_notif_receivers::MODULE,
    model::ietf_udp_client::MODULE,
    model::ietf_udp_notif_transport::MODULE,
    model::ippmd_udp_notif::MODULE,
    model::ippmd_udp_notif_deviations::MODULE,
];
