//! What a reflector remembers of its senders, in bounded memory.

use std::hash::{Hash, Hasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use hashlink::LinkedHashMap;
use hashlink::linked_hash_map::RawEntryMut;
use portable_atomic::AtomicI64;

use super::offload::{KernelEntry, KernelPeer};
use super::saved::SavedPeer;
use crate::time::{Monotonic, Nanos, Now, SECOND, Timestamp};

/// How many silent peers are forgotten at one go, so that packets are not held up.
const SWEEP: usize = 256;

/// What all the entries of a reflector share, across the packet threads.
#[derive(Debug)]
pub(crate) struct PeerLimits {
    stateful: AtomicBool,
    ref_wait: AtomicI64,
    max_peers: AtomicUsize,
    peers: AtomicUsize,
    tables: AtomicUsize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Options {
    pub stateful: bool,
    /// A peer that is silent for this long is forgotten.
    pub ref_wait: Nanos,
    pub max_peers: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { stateful: false, ref_wait: 900 * SECOND, max_peers: 65_536 }
    }
}

impl PeerLimits {
    pub fn new(options: Options) -> Arc<Self> {
        let Options { stateful, ref_wait, max_peers } = options;
        let stateful = stateful.into();
        let ref_wait = ref_wait.into();
        let max_peers = max_peers.into();
        Arc::new(Self { stateful, ref_wait, max_peers, peers: 0.into(), tables: 0.into() })
    }

    /// Returns whether that changes how probes are answered.
    pub fn set(&self, options: Options) -> bool {
        let stateful = self.stateful.swap(options.stateful, Relaxed);
        let ref_wait = self.ref_wait.swap(options.ref_wait, Relaxed);
        self.max_peers.store(options.max_peers, Relaxed);
        (stateful, ref_wait) != (options.stateful, options.ref_wait)
    }

    pub fn is_stateful(&self) -> bool {
        self.stateful.load(Relaxed)
    }

    pub fn ref_wait(&self) -> Nanos {
        self.ref_wait.load(Relaxed)
    }

    pub fn peers(&self) -> usize {
        self.peers.load(Relaxed)
    }
}

/// One test session as a reflector sees it (RFC 8972, Section 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PeerId {
    pub sender: SocketAddr,
    pub reflector: SocketAddr,
    pub ssid: u16,
    /// Zero unless the SSID is.
    pub dscp: u8,
}

/// Senders choose these keys, so the hash is the keyed one, whose cost is mostly by the call.
impl Hash for PeerId {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { sender, reflector, ssid, dscp } = *self;
        let rest = u64::from(sender.port()) << 24 | u64::from(ssid) << 8 | u64::from(dscp);
        match (sender.ip(), reflector.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => state.write_u128(
                u128::from(from.to_bits()) << 96 | u128::from(to.to_bits()) << 64 | u128::from(rest),
            ),
            ends => (ends, rest).hash(state),
        }
    }
}

#[derive(Default)]
pub(super) struct Peer {
    /// These three are as of the latest probe that came to the socket.
    last_heard: Monotonic,
    received: u64,
    last_received: u32,
    /// The sequence number of the last reply whose departure is known, and that time as on the wire.
    pub departure: Option<(u32, u64)>,
    /// The latest access identifier and return code.
    pub access_report: Option<(u8, u8)>,
    kernel: Option<Box<KernelPeer>>,
}

/// A copy of a peer's state.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PeerView {
    pub last_heard: Timestamp,
    pub received: u64,
    pub last_received: u32,
    pub access_report: Option<(u8, u8)>,
    /// The kernel has answered its latest probe, and would answer another.
    pub is_in_kernel: bool,
}

impl Peer {
    /// Counts a probe. Returns how many there were before it, which is the sequence number of a stateful reflector.
    pub fn count(&mut self, sequence: u32) -> u64 {
        self.last_received = sequence;
        let earlier =
            self.kernel.as_ref().map_or(self.received, |kernel| kernel.count(sequence, self.last_heard));
        self.received = earlier + 1;
        earlier
    }

    /// Its place in the kernel, which it gets with its second probe. A flood from forged addresses then takes none.
    pub fn in_kernel(&mut self, entry: &Arc<KernelEntry>) -> Option<&mut KernelPeer> {
        if self.kernel.is_none() && self.received > 1 {
            self.kernel = entry.add_peer(self.received, self.last_received, self.last_heard).map(Box::new);
        }
        self.kernel.as_deref_mut()
    }

    pub fn view(&self, now: &Now) -> PeerView {
        let kernel = self.kernel.as_deref();
        PeerView {
            last_heard: now.wall_at(self.last_heard()),
            received: kernel.map_or(self.received, KernelPeer::received),
            last_received: kernel.map_or(self.last_received, KernelPeer::last_received),
            access_report: self.access_report,
            is_in_kernel: kernel
                .is_some_and(|kernel| kernel.is_installed() && kernel.received() > self.received),
        }
    }

    fn last_heard(&self) -> Monotonic {
        self.kernel.as_deref().map_or(self.last_heard, KernelPeer::last_heard)
    }
}

/// The peers of one reflector entry, from the longest silent to the latest.
///
/// When all tables together are full, a table that holds its equal share or more replaces its own longest
/// silent peer. So a flood on one entry does not touch the peers of another.
pub(super) struct Peers {
    pub limits: Arc<PeerLimits>,
    pub evicted: u64,
    table: LinkedHashMap<PeerId, Peer, RandomState>,
    sweep: Option<Monotonic>,
}

impl Peers {
    pub fn new(limits: Arc<PeerLimits>) -> Self {
        limits.tables.fetch_add(1, Relaxed);
        Self { limits, evicted: 0, table: LinkedHashMap::default(), sweep: None }
    }

    /// The peer that has just been heard.
    pub fn record_packet_from(&mut self, id: PeerId, now: Monotonic) -> &mut Peer {
        let ref_wait = self.limits.ref_wait();
        if self.limits.peers() >= self.limits.max_peers.load(Relaxed) && !self.table.contains_key(&id) {
            self.make_room();
        }
        self.sweep.get_or_insert(now + ref_wait);
        let peer = match self.table.raw_entry_mut().from_key(&id) {
            RawEntryMut::Occupied(mut known) => {
                known.to_back();
                known.into_mut()
            }
            RawEntryMut::Vacant(new) => {
                self.limits.peers.fetch_add(1, Relaxed);
                new.insert(id, Peer::default()).1
            }
        };
        if now - peer.last_heard() >= ref_wait {
            *peer = Peer::default();
        }
        peer.last_heard = now;
        peer
    }

    pub fn get_mut(&mut self, id: &PeerId) -> Option<&mut Peer> {
        self.table.get_mut(id)
    }

    pub fn iter(&self, now: Monotonic) -> impl Iterator<Item = (&PeerId, &Peer)> {
        let ref_wait = self.limits.ref_wait();
        self.table.iter().filter(move |(_, peer)| now - peer.last_heard() < ref_wait)
    }

    pub fn save(&self, now: &Now) -> Vec<SavedPeer> {
        let save = |(&id, peer): (&PeerId, &Peer)| {
            let PeerView { received, last_received, access_report, .. } = peer.view(now);
            let (last_heard, departure) = (peer.last_heard(), peer.departure);
            SavedPeer { id, last_heard, received, last_received, departure, access_report }
        };
        self.iter(now.monotonic).map(save).collect()
    }

    /// A peer whose probes have waited through a restart has not been silent. So each has a second to be heard.
    pub fn restore(&mut self, mut saved: Vec<SavedPeer>, now: Monotonic) {
        let earliest = (now + (SECOND - self.limits.ref_wait())).min(now);
        saved.sort_unstable_by_key(|peer| peer.last_heard);
        for SavedPeer { id, last_heard, received, last_received, departure, access_report } in saved {
            let last_heard = last_heard.clamp(earliest, now);
            *self.record_packet_from(id, last_heard) =
                Peer { last_heard, received, last_received, departure, access_report, kernel: None };
        }
    }

    pub fn deadline(&self) -> Option<Monotonic> {
        self.sweep
    }

    pub fn forget_silent(&mut self, now: Monotonic) {
        let ref_wait = self.limits.ref_wait();
        for _ in 0..SWEEP {
            self.sweep = self.table.front().map(|(_, peer)| peer.last_heard + ref_wait);
            if self.sweep.is_none_or(|due| due > now) {
                break;
            }
            if !self.keep_oldest_if_heard() {
                self.forget_oldest();
            }
        }
        if self.table.is_empty() {
            self.table = LinkedHashMap::default();
            self.sweep = None;
        }
    }

    /// A table gives up more than it gains while the others have grown into their shares. If it finds only peers that
    /// the kernel has heard, it makes the room with a later one.
    fn make_room(&mut self) {
        let max = self.limits.max_peers.load(Relaxed);
        let share = (max / self.limits.tables.load(Relaxed).max(1)).max(1);
        for _ in 0..SWEEP {
            if self.limits.peers() < max || self.table.len() < share {
                return;
            }
            if !self.keep_oldest_if_heard() {
                self.forget_oldest();
                self.evicted += 1;
            }
        }
    }

    /// The table's order follows the socket. So this moves its oldest peer to the end if the kernel has heard it since.
    fn keep_oldest_if_heard(&mut self) -> bool {
        let oldest = self.table.front().filter(|(_, peer)| peer.last_heard() > peer.last_heard);
        let Some(peer) = oldest.map(|(&id, _)| id).and_then(|id| self.table.to_back(&id)) else {
            return false;
        };
        peer.last_heard = peer.last_heard();
        true
    }

    fn forget_oldest(&mut self) {
        if self.table.pop_front().is_some() {
            self.limits.peers.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Peers {
    fn drop(&mut self) {
        self.limits.peers.fetch_sub(self.table.len(), Relaxed);
        self.limits.tables.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    fn id(number: u32) -> PeerId {
        let sender = (Ipv6Addr::from_bits(u128::from(number) << 64), 50_000).into();
        PeerId { sender, reflector: "[::1]:862".parse().unwrap(), ssid: 1, dscp: 0 }
    }

    #[test]
    fn a_flood_of_addresses_fills_no_more_than_the_limit() {
        let mut peers = Peers::new(PeerLimits::new(Options::default()));
        for number in 1..=70_000 {
            peers.record_packet_from(id(number), Monotonic(0)).received += 1;
            peers.record_packet_from(id(0), Monotonic(0)).received += 1;
        }
        assert_eq!((peers.limits.peers(), peers.evicted), (65_536, 70_001 - 65_536));
        assert_eq!(peers.record_packet_from(id(0), Monotonic(0)).received, 70_000);
    }

    #[test]
    fn a_flood_on_one_entry_leaves_another_its_share() {
        let limits = PeerLimits::new(Options { max_peers: 10, ..Options::default() });
        let mut flooded = Peers::new(limits.clone());
        let mut quiet = Peers::new(limits.clone());
        for number in 0..100 {
            flooded.record_packet_from(id(number), Monotonic(0));
            quiet.record_packet_from(id(number / 25), Monotonic(0));
        }
        assert_eq!((flooded.table.len(), quiet.table.len(), quiet.evicted), (6, 4, 0));
        drop(flooded);
        assert_eq!(limits.peers(), 4);
    }

    #[test]
    fn a_restart_that_outlasts_ref_wait_forgets_only_the_peers_that_then_stay_silent() {
        let limits = PeerLimits::new(Options { ref_wait: 2 * SECOND, ..Options::default() });
        let mut before = Peers::new(limits.clone());
        (1..=2).for_each(|number| before.record_packet_from(id(number), Monotonic(SECOND)).received = 5);
        let saved = before.save(&Now { monotonic: Monotonic(SECOND), ..Now::default() });
        let mut after = Peers::new(limits);
        after.restore(saved, Monotonic(9 * SECOND));
        assert_eq!(after.record_packet_from(id(1), Monotonic(9 * SECOND + 1)).received, 5);
        assert_eq!(after.record_packet_from(id(2), Monotonic(10 * SECOND)).received, 0);
    }

    #[test]
    fn a_silent_peer_is_forgotten_after_ref_wait() {
        let mut peers = Peers::new(PeerLimits::new(Options { ref_wait: 100, ..Options::default() }));
        peers.record_packet_from(id(1), Monotonic(0)).received = 5;
        assert_eq!(peers.record_packet_from(id(1), Monotonic(99)).received, 5);
        assert_eq!(peers.record_packet_from(id(1), Monotonic(199)).received, 0);
        peers.forget_silent(Monotonic(200));
        assert_eq!(peers.deadline(), Some(Monotonic(299)));
        peers.forget_silent(Monotonic(299));
        assert_eq!((peers.deadline(), peers.limits.peers()), (None, 0));
    }
}
