//! Why frames could not be decoded, and how many there were.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Serialize, Serializer};

/// The kinds that a text names. The rest are summed.
const MAX_NAMED: usize = 5;

/// What stood between the decoder and an IP packet that the frame may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum Undecoded {
    #[error("link type {0}")]
    Link(u16),
    #[error("EtherType {0:#06x}")]
    EtherType(u16),
    #[error("PPP protocol {0:#06x}")]
    Ppp(u16),
    #[error("unknown {0} payload")]
    Payload(&'static str),
    #[error("encrypted MACsec")]
    Macsec,
    #[error("IPsec ESP")]
    Esp,
    #[error("cut short by the snap length")]
    CutShort,
    #[error("malformed header")]
    Malformed,
    #[error("CRC error")]
    Crc,
    #[error("too many headers")]
    TooDeep,
    #[error("tunnel packet with a fragment missing")]
    Fragments,
}

/// Frames by what kept them from being decoded.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct UndecodedCounts(BTreeMap<Undecoded, u64>);

impl UndecodedCounts {
    pub fn add(&mut self, kind: Undecoded, frames: u64) {
        *self.0.entry(kind).or_default() += frames;
    }

    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }
}

/// The commonest first.
impl fmt::Display for UndecodedCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut kinds = Vec::from_iter(&self.0);
        kinds.sort_by_key(|&(_, frames)| std::cmp::Reverse(frames));
        let others: u64 = kinds.iter().skip(MAX_NAMED).map(|&(_, frames)| frames).sum();
        let named = kinds.iter().take(MAX_NAMED).map(|(kind, frames)| format!("{kind}: {frames}"));
        f.write_str(
            &Vec::from_iter(named.chain((others > 0).then(|| format!("others: {others}")))).join(", "),
        )
    }
}

impl Serialize for UndecodedCounts {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(kind, frames)| (kind.to_string(), frames)))
    }
}
