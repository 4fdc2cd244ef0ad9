//! Hands the senders that a reflector entry is answering over to a program in the kernel.
//!
//! The socket answers a peer's first probes, so matching and the firewall have had their say. The packet thread then
//! *offers* the peer's *flow*: its probes that arrive on one interface with one DSCP. The [`installer`] looks up the way
//! back and installs the flow, and `bpf/reflector.c` answers it from then on. Whatever that program leaves alone still
//! reaches the socket, so the two share each peer's count and each entry's rate limit, in mapped memory.
//!
//! A new *generation* voids all flows at once. Their peers go back to the socket, and are offered again.

// Without the program nothing here is ever made, and the reflector's code stays the same.
#![cfg_attr(not(feature = "kernel-reflector"), allow(dead_code))]

#[cfg(feature = "kernel-reflector")]
mod installer;
#[cfg(not(feature = "kernel-reflector"))]
mod installer {
    pub(super) fn start(_engine: &crate::engine::Engine) -> Result<super::Offload, String> {
        Err("this build has no kernel reflector".to_owned())
    }
}
mod layout;

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, mpsc};

use layout::{control, entry, peer};
use nix::sys::eventfd::EventFd;
use parking_lot::Mutex;
use portable_atomic::{AtomicI64, AtomicU64};

use crate::engine::Engine;
use crate::sys::clock;
use crate::sys::mapping::SharedArray;
use crate::sys::udp::Treatment;
use crate::time::{Monotonic, Nanos, SECOND};

/// A peer whose probes still come to the socket is offered this often.
const REPEATED_OFFER: Nanos = 10 * SECOND;

/// Offers that may wait for the installer. Further ones are made with a later probe.
const MAX_OFFERS: usize = 4096;

/// The loaded program. It is unloaded soon after the drop.
pub(crate) struct Offload {
    shared: Arc<SharedState>,
    /// Absent only during the drop.
    messages: Option<mpsc::Sender<Message>>,
}

/// What the installer's thread uses too. Packet threads never wait for its locks.
struct SharedState {
    control: SharedArray<{ control::WORDS }>,
    entries: SharedArray<{ entry::WORDS }>,
    peers: SharedArray<{ peer::WORDS }>,
    /// Slots are used again as late as can be, when no run of the program still holds them.
    free_entries: Mutex<VecDeque<u32>>,
    free_peers: Mutex<VecDeque<u32>>,
    /// The sender and the reflector of each peer slot that has been offered.
    ends: Mutex<HashMap<u32, (SocketAddr, SocketAddr)>>,
    /// For each entry slot, the peer that was last left to the socket, and why.
    refusals: Mutex<HashMap<u32, (u32, String)>>,
    /// On the monotonic clock. A probe that arrived earlier may have met another firewall.
    generation_began: AtomicI64,
    waiting_offers: AtomicUsize,
    wakeup: EventFd,
}

enum Message {
    Offer {
        offer: Offer,
        generation: u64,
        entry: u32,
        peer: u32,
    },
    /// The flows from this address to this port.
    Withdraw(IpAddr, u16),
    ReleasePeer(u32),
    ReleaseEntry(u32),
}

/// A flow, and how the socket has just answered it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    pub sender: SocketAddr,
    pub reflector: SocketAddr,
    pub interface: u32,
    /// Replies must leave by that interface.
    pub is_bound: bool,
    /// Absent from TWAMP Light.
    pub ssid: Option<u16>,
    pub dscp: u8,
    /// Of the replies.
    pub traffic_class: u8,
    pub treatment: Treatment,
    pub is_stateful: bool,
    pub is_ptp: bool,
    /// It takes what follows the base packet for padding, whatever that is.
    pub copies_tail: bool,
    /// Between two packets at the rate limit, or zero.
    pub gap: Nanos,
    pub ref_wait: Nanos,
}

/// A reflector entry's place in the kernel.
pub(crate) struct KernelEntry {
    offload: Arc<Offload>,
    slot: u32,
}

/// What the kernel has counted for an entry.
pub(super) struct KernelCounters {
    pub answered: u64,
    pub rate_limited: u64,
    pub last_heard: Monotonic,
    pub last_received: u32,
    pub last_sent: u32,
    pub latest: Option<(SocketAddr, SocketAddr)>,
}

/// A peer's place in the kernel.
pub(super) struct KernelPeer {
    entry: Arc<KernelEntry>,
    slot: u32,
    /// In which generation it was last offered, and when.
    offered: (u64, Monotonic),
}

impl Offload {
    /// The error is for the operator.
    pub fn start(engine: &Engine) -> Result<Arc<Self>, String> {
        installer::start(engine).map(Arc::new)
    }

    pub fn add_entry(self: &Arc<Self>) -> Result<Arc<KernelEntry>, String> {
        let slot = self.shared.free_entries.lock().pop_front();
        let slot =
            slot.ok_or_else(|| format!("at most {} entries can use the kernel", layout::MAX_ENTRIES))?;
        self.shared.entries[slot as usize].iter().for_each(|word| word.store(0, Relaxed));
        Ok(Arc::new(KernelEntry { offload: self.clone(), slot }))
    }

    /// From now on the kernel answers nothing that was offered so far.
    pub fn void_flows(&self) {
        self.shared.begin_generation();
        self.shared.wake();
    }

    /// Nor does it get a peer by a probe that arrives before `end`.
    pub fn void_flows_until(&self, end: Monotonic) {
        self.shared.generation_began.fetch_max(end.0, SeqCst);
        self.void_flows();
    }

    fn post(&self, message: Message) {
        if self.messages.as_ref().is_some_and(|messages| messages.send(message).is_ok()) {
            self.shared.wake();
        }
    }
}

impl Drop for Offload {
    fn drop(&mut self) {
        self.messages = None;
        self.void_flows();
    }
}

impl SharedState {
    fn generation(&self) -> u64 {
        self.control[0][control::GENERATION].load(SeqCst)
    }

    fn begin_generation(&self) {
        self.generation_began.fetch_max(clock::monotonic().0, SeqCst);
        self.control[0][control::GENERATION].fetch_add(1, SeqCst);
    }

    fn wake(&self) {
        // The write fails only when the counter is full.
        let _ = self.wakeup.write(1);
    }
}

impl KernelEntry {
    /// Why the kernel does not answer some peer.
    pub fn refusal(&self) -> Option<String> {
        self.offload.shared.refusals.lock().get(&self.slot).map(|(_, reason)| reason.clone())
    }

    pub(super) fn counters(&self) -> KernelCounters {
        let read = |word: usize| self.words()[word].load(Relaxed);
        KernelCounters {
            answered: read(entry::RECEIVED),
            rate_limited: read(entry::RATE_LIMITED),
            last_heard: Monotonic(read(entry::LAST_HEARD) as Nanos),
            last_received: read(entry::LAST_RECEIVED) as u32,
            last_sent: read(entry::LAST_SENT) as u32,
            latest: self.offload.shared.ends.lock().get(&(read(entry::LAST_PEER) as u32)).copied(),
        }
    }

    /// The state of its rate limit.
    pub(super) fn allowed(&self) -> &AtomicU64 {
        &self.words()[entry::ALLOWED]
    }

    /// For a peer that has had `received` probes, the latest with this `sequence` number. Nothing if no slot is free at
    /// the moment.
    pub(super) fn add_peer(
        self: &Arc<Self>,
        received: u64,
        sequence: u32,
        now: Monotonic,
    ) -> Option<KernelPeer> {
        let slot = self.offload.shared.free_peers.try_lock()?.pop_front()?;
        let added = KernelPeer { entry: self.clone(), slot, offered: Default::default() };
        added.words()[peer::RECEIVED].store(received, Relaxed);
        added.note_latest(sequence, now);
        Some(added)
    }

    /// Takes the flows from `sender` to `port` back, for every entry.
    pub(super) fn withdraw(&self, sender: IpAddr, port: u16) {
        self.offload.post(Message::Withdraw(sender, port));
    }

    fn words(&self) -> &[AtomicU64; entry::WORDS] {
        &self.offload.shared.entries[self.slot as usize]
    }
}

impl Drop for KernelEntry {
    fn drop(&mut self) {
        self.offload.post(Message::ReleaseEntry(self.slot));
    }
}

impl KernelPeer {
    /// Counts a probe that came to the socket. Returns how many there were before it.
    pub fn count(&self, sequence: u32, now: Monotonic) -> u64 {
        self.note_latest(sequence, now);
        self.words()[peer::RECEIVED].fetch_add(1, Relaxed)
    }

    fn note_latest(&self, sequence: u32, now: Monotonic) {
        self.words()[peer::LAST_HEARD].store(now.0 as u64, Relaxed);
        self.words()[peer::LAST_RECEIVED].store(sequence.into(), Relaxed);
    }

    pub fn received(&self) -> u64 {
        self.words()[peer::RECEIVED].load(Relaxed)
    }

    pub fn last_heard(&self) -> Monotonic {
        Monotonic(self.words()[peer::LAST_HEARD].load(Relaxed) as Nanos)
    }

    pub fn last_received(&self) -> u32 {
        self.words()[peer::LAST_RECEIVED].load(Relaxed) as u32
    }

    pub fn is_installed(&self) -> bool {
        self.words()[peer::GENERATION].load(Relaxed) == self.entry.offload.shared.generation()
    }

    /// For a probe that `arrived` then. Does nothing if it has lately been offered.
    pub fn offer(&mut self, arrived: Monotonic, offer: Offer) {
        let offload = &self.entry.offload;
        let generation = offload.shared.generation();
        let is_due = self.offered.0 != generation || arrived - self.offered.1 >= REPEATED_OFFER;
        let is_recent = arrived.0 >= offload.shared.generation_began.load(SeqCst);
        if is_due && is_recent && offload.shared.waiting_offers.load(Relaxed) < MAX_OFFERS {
            self.offered = (generation, arrived);
            offload.shared.waiting_offers.fetch_add(1, Relaxed);
            offload.post(Message::Offer { offer, generation, entry: self.entry.slot, peer: self.slot });
        }
    }

    fn words(&self) -> &[AtomicU64; peer::WORDS] {
        &self.entry.offload.shared.peers[self.slot as usize]
    }
}

impl Drop for KernelPeer {
    fn drop(&mut self) {
        self.entry.offload.post(Message::ReleasePeer(self.slot));
    }
}
