//! What `bpf/packet.h` makes of a live packet, for a captured one.

use crate::capture::{Packet, SCTP, TCP};

/// How many packets one counts as, and their bytes of IP.
#[derive(Clone, Copy, Debug)]
pub(super) struct Weight {
    pub segments: u64,
    pub bytes: u64,
}

impl Weight {
    /// With an `mtu`, a TCP packet that was captured before its segmentation counts as segments of that size.
    pub fn of(packet: &Packet<'_>, mtu: Option<usize>) -> Self {
        let (segments, headers) = match (mtu, packet.tcp_headers()) {
            (Some(mtu), Some(headers)) if headers < mtu && mtu < packet.length => {
                ((packet.length - headers).div_ceil(mtu - headers), headers)
            }
            _ => (1, 0),
        };
        Self { segments: segments as u64, bytes: (packet.length + (segments - 1) * headers) as u64 }
    }
}

/// `None` if too little was captured.
pub(super) fn hash(packet: &Packet<'_>) -> Option<u64> {
    let (skipped, size) = match packet.ports.map(|_| packet.protocol) {
        None => (0, 16),
        Some(TCP) => (0, 12),
        Some(SCTP) => (12, 16),
        Some(_) => (8, 16),
    };
    let mut content = [0; 16];
    let at = packet.transport + skipped;
    if at < packet.length {
        let present = packet.captured.get(at..packet.length.min(at + size))?;
        content[..present.len()].copy_from_slice(present);
    }
    let words = |value: u128| [96, 64, 32, 0].map(|shift| (value >> shift) as u32);
    let join = |high: u16, low: u16| u32::from(high) << 16 | u32::from(low);
    let [source, destination] = packet.ports.unwrap_or_default();
    let transport = [join(source, destination), join(packet.protocol.into(), packet.identification)];
    let head = packet.addresses.into_iter().flat_map(words).chain(transport);
    Some(head.chain(words(u128::from_be_bytes(content))).chain([0]).fold(1, mix))
}

pub(super) fn mix(hash: u64, word: u32) -> u64 {
    let hash = (hash ^ u64::from(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    hash ^ hash >> 32
}
