//! The entries' part in a restart: see [`crate::stamp::handover`].

use std::time::Duration;

use super::Listeners;
use crate::engine::{Binding, Replicas};
use crate::stamp::reflector::Reflector;
use crate::stamp::saved::SavedReflector;
use crate::sys::clock;
use crate::time::{Monotonic, Nanos, SECOND};

/// A run of the kernel's program takes a few microseconds.
const PROGRAM_RUN: Duration = Duration::from_millis(5);

impl Listeners {
    /// Nothing may be answering. An entry whose packet thread has failed is left out.
    pub fn save(&self) -> Vec<SavedReflector> {
        let mut saved = Vec::new();
        for (&entry, listener) in &self.entries {
            let mut counters = self.view(entry).map(|view| view.counters);
            for reflector in listener.reflectors() {
                let Some(peers) = reflector.call(|it, io| it.peers.save(&io.now())) else { continue };
                saved.push(SavedReflector {
                    entry,
                    binding: binding_name(reflector),
                    counters: counters.take().unwrap_or_default(),
                    peers: peers.into_iter().flatten().collect(),
                });
            }
        }
        saved
    }

    /// For the entries that have the sockets they had. Returns how many peers those get.
    pub fn restore(&mut self, saved: Vec<SavedReflector>) -> usize {
        let mut restored = 0;
        for SavedReflector { entry, binding, counters, peers } in saved {
            let Some(listener) = self.entries.get_mut(&entry) else { continue };
            let Some(reflector) = listener.reflectors().find(|it| binding_name(it) == binding) else {
                continue;
            };
            restored += peers.len();
            reflector.distribute(
                peers,
                |peer| peer.id.sender,
                |reflector, peers, io| reflector.peers.restore(peers, io.now().monotonic),
            );
            listener.members.former = listener.members.former.merge(counters);
        }
        restored
    }

    /// Keeps the kernel from overtaking the probes that wait in the sockets.
    pub fn let_sockets_catch_up(&self) {
        self.offload.upgrade().inspect(|offload| offload.void_flows_until(clock::monotonic() + SECOND));
    }

    /// Returns once the kernel counts nothing more. The sockets answer meanwhile.
    pub fn leave_kernel(&self) {
        if let Some(offload) = self.offload.upgrade() {
            offload.void_flows_until(Monotonic(Nanos::MAX));
            std::thread::sleep(PROGRAM_RUN);
        }
    }
}

fn binding_name(reflector: &Replicas<Reflector>) -> String {
    reflector.bindings().first().map(Binding::name).unwrap_or_default()
}
