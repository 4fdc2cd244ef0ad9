//! Configured subscriptions (RFC 8639, Section 2.5), for any transport.
//!
//! A transport reads the [`Definition`]s in a commit, and has them listed with a [`ReceiverStatus`] for each receiver.
//! The thread of each receiver instance then runs the [`Deliveries`] to it.

mod definition;
mod delivery;
mod outbox;
mod status;

pub(crate) use definition::{Capabilities, Definition, Definitions};
pub(crate) use delivery::{Assignment, Deliveries, Startup};
pub(crate) use outbox::Outbox;
pub(crate) use status::{Entry, ReceiverStatus};

pub(crate) use super::policy::invalid;
