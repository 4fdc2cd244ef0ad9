//! What the reflector of one process leaves to that of the next.
//!
//! The file is [`MAGIC`], a version, the state in the form of [`compact`], and the SHA-256 of all that. A change to any
//! type here needs a new version, and the release that makes it must still read the one before.

use sha2::{Digest, Sha256};

use super::counters::Counters;
use super::peers::PeerId;
use super::tlv::Flagged;
use crate::compact::{self, compact_struct};
use crate::engine::SavedSockets;
use crate::time::Monotonic;

const MAGIC: &[u8] = b"ippmd reflector\n";
const VERSION: u8 = 1;

/// The most peers that `max-peers` allows take less, at up to 100 bytes each.
pub(super) const MAX_BYTES: u64 = 128 << 20;

#[derive(Debug, Default)]
pub(super) struct Saved {
    pub sockets: SavedSockets,
    pub reflectors: Vec<SavedReflector>,
}

/// That of an entry's ordinary sessions, or of one member link.
#[derive(Debug)]
pub(super) struct SavedReflector {
    pub entry: u32,
    /// The name of its first binding.
    pub binding: String,
    pub counters: Counters,
    pub peers: Vec<SavedPeer>,
}

/// See [`Peer`](super::peers::Peer). The store does not outlast a boot, so the monotonic clock is the same.
#[derive(Debug)]
pub(super) struct SavedPeer {
    pub id: PeerId,
    pub last_heard: Monotonic,
    pub received: u64,
    pub last_received: u32,
    pub departure: Option<(u32, u64)>,
    pub access_report: Option<(u8, u8)>,
}

compact_struct!(Saved { sockets, reflectors });
compact_struct!(SavedReflector { entry, binding, counters, peers });
compact_struct!(SavedPeer { id, last_heard, received, last_received, departure, access_report });
compact_struct!(PeerId { sender, reflector, ssid, dscp });
compact_struct!(Flagged { unrecognized, malformed, integrity_failed });
compact_struct!(Counters {
    received,
    sent,
    sent_by_kernel,
    discards,
    flagged,
    routed,
    evicted_peers,
    last_received,
    last_sent,
    latest,
    last_heard,
});

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("it is damaged")]
    Damaged,
    #[error("it has version {0}, and this release reads version {VERSION}")]
    Version(u8),
}

impl Saved {
    pub fn to_bytes(&self) -> Vec<u8> {
        with_digest([MAGIC, &[VERSION], &compact::to_bytes(self)].concat())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Refusal> {
        match bytes.strip_prefix(MAGIC) {
            Some([VERSION, ..]) => {}
            Some(&[other, ..]) => return Err(Refusal::Version(other)),
            _ => return Err(Refusal::Damaged),
        }
        let text =
            bytes.split_last_chunk::<32>().filter(|(text, digest)| Sha256::digest(text)[..] == **digest);
        let saved = text.and_then(|(text, _)| compact::from_bytes(text.get(MAGIC.len() + 1..)?));
        saved.filter(Self::is_plausible).ok_or(Refusal::Damaged)
    }

    /// No count is so large that adding to it could overflow.
    fn is_plausible(&self) -> bool {
        let mut total = 0;
        for SavedReflector { counters, peers, .. } in &self.reflectors {
            let Counters { received, sent, sent_by_kernel, discards, flagged, routed, evicted_peers, .. } =
                *counters;
            let Flagged { unrecognized, malformed, integrity_failed } = flagged;
            let others =
                [received, sent, sent_by_kernel, evicted_peers, unrecognized, malformed, integrity_failed];
            let counts = others.into_iter().chain(discards).chain(routed);
            total = counts.chain(peers.iter().map(|peer| peer.received)).fold(total, u64::saturating_add);
        }
        total >> 62 == 0 && self.sockets.is_plausible()
    }
}

fn with_digest(mut text: Vec<u8>) -> Vec<u8> {
    text.extend(Sha256::digest(&text));
    text
}

/// The input is read as a file, and as one that lacks only its digest.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    use super::peers::{Options, PeerLimits, Peers};
    use crate::time::SECOND;

    _ = Saved::from_bytes(input);
    let Ok(saved) = Saved::from_bytes(&with_digest(input.to_vec())) else { return };
    let bytes = saved.to_bytes();
    assert_eq!(Saved::from_bytes(&bytes).unwrap().to_bytes(), bytes);
    let now = Monotonic(1000 * SECOND);
    let mut peers = Peers::new(PeerLimits::new(Options { max_peers: 4, ..Options::default() }));
    let mut counters = Counters::default();
    for reflector in saved.reflectors {
        counters = counters.merge(reflector.counters);
        let last = reflector.peers.last().map(|peer| peer.id);
        peers.restore(reflector.peers, now);
        last.into_iter().for_each(|id| _ = peers.record_packet_from(id, now).count(0));
        assert!(peers.limits.peers() <= 4);
    }
    peers.forget_silent(now + 900 * SECOND);
    assert_eq!(peers.limits.peers(), 0);
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_seeds() -> Vec<Vec<u8>> {
    let peer = |sender: &str, reflector: &str| SavedPeer {
        id: PeerId {
            sender: sender.parse().unwrap(),
            reflector: reflector.parse().unwrap(),
            ssid: 7,
            dscp: 0,
        },
        last_heard: Monotonic(999_000_000_000),
        received: 500,
        last_received: 502,
        departure: Some((499, 0x1234_5678_9abc_def0)),
        access_report: Some((1, 1)),
    };
    let peers = vec![peer("192.0.2.1:50000", "192.0.2.2:862"), peer("[fe80::1%2]:50000", "[fe80::2]:862")];
    let counters = Counters { received: 1000, sent: 999, last_sent: Some(499), ..Counters::default() };
    let reflector = SavedReflector { entry: 1, binding: "udp -- 862 0 0 0 0".to_owned(), counters, peers };
    let bytes = Saved { sockets: SavedSockets::sample(), reflectors: vec![reflector] }.to_bytes();
    vec![bytes[..bytes.len() - 32].to_vec(), bytes]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_bit_or_missing_end_is_refused() {
        let bytes = fuzz_seeds().remove(1);
        assert!(Saved::from_bytes(&bytes).is_ok());
        for at in 0..bytes.len() {
            assert_eq!(Saved::from_bytes(&bytes[..at]).unwrap_err(), Refusal::Damaged);
            let mut changed = bytes.clone();
            changed[at] ^= 2;
            let refusal = if at == MAGIC.len() { Refusal::Version(3) } else { Refusal::Damaged };
            assert_eq!(Saved::from_bytes(&changed).unwrap_err(), refusal);
        }
    }
}
