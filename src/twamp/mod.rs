//! TWAMP (RFC 5357) in all four roles, with the modes of RFC 5618, 5938, 6038 and 7750.
//!
//! [`sender`] and [`reflector`] run on the packet threads. [`client`] and [`server`] speak TWAMP-Control on
//! a thread of their own, which may wait for a packet thread but never for the management side. [`Twamp`]
//! runs what is configured, and [`OneShot`] runs one test without the datastore.

mod channel;
mod client;
mod component;
mod config;
mod crypto;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod message;
mod mode;
mod oneshot;
mod packet;
mod ports;
mod reflector;
mod sender;
mod server;
mod services;
mod state;
#[cfg(test)]
mod tests;
mod wire;

pub(crate) use client::{ModePolicy, Padding, SessionRequest, Target};
pub(crate) use component::{MODULES, Twamp};
pub(crate) use config::check;
pub(crate) use crypto::Secret;
pub(crate) use message::MAX_KEY_ID;
pub(crate) use mode::Modes;
pub(crate) use oneshot::{OneShot, SessionDetails};
