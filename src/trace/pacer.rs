//! Spaces the probes that one router has to answer, over all the traces that run at once.
//!
//! A router limits the ICMP errors that it sends to one host. Two traces that each kept to that limit would
//! exceed it together, at every hop that they share, and that would look just like loss.

use std::collections::HashMap;
use std::net::IpAddr;

use parking_lot::Mutex;

use crate::time::{Monotonic, Nanos};

/// When each router may next be asked. It holds only those whose time lies ahead.
#[derive(Default)]
pub(super) struct Pacer(Mutex<HashMap<IpAddr, Monotonic>>);

impl Pacer {
    /// Takes the router's first turn from `earliest` on.
    pub fn reserve(&self, router: IpAddr, earliest: Monotonic, interval: Nanos) -> Monotonic {
        let mut turns = self.0.lock();
        turns.retain(|_, next| *next > earliest);
        let next = turns.entry(router).or_insert(earliest);
        std::mem::replace(next, *next + interval)
    }
}
