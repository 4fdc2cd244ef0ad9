//! What a reflector entry has answered and discarded.

use std::net::SocketAddr;

use super::offload::KernelCounters;
use super::tlv::Flagged;
use super::tlv::routing::answer::{Decision, Path, Refusal};
use crate::time::Monotonic;

/// Why a probe got no reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Discard {
    TooShort,
    BadHmac,
    NoSendKey,
    BadSource,
    BadDestination,
    Loop,
    RateLimit,
    WrongMemberLink,
    SendError,
}

impl Discard {
    pub const ALL: [Self; 9] = {
        use Discard::*;
        [TooShort, BadHmac, NoSendKey, BadSource, BadDestination, Loop, RateLimit, WrongMemberLink, SendError]
    };

    pub(super) fn of(error: &std::io::Error) -> Self {
        match error.raw_os_error() {
            // The socket may not broadcast, which catches the broadcast address of every subnet.
            Some(libc::EACCES) => Self::BadSource,
            _ => Self::SendError,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::TooShort => "too-short",
            Self::BadHmac => "bad-hmac",
            Self::NoSendKey => "no-send-key",
            Self::BadSource => "bad-source",
            Self::BadDestination => "bad-destination",
            Self::Loop => "loop",
            Self::RateLimit => "rate-limit",
            Self::WrongMemberLink => "wrong-member-link",
            Self::SendError => "send-error",
        }
    }
}

/// What became of a request of RFC 9503.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Routed {
    WrongNode,
    NoReply,
    Followed,
    NotPermitted,
    Unsupported,
    Unusable,
}

impl Routed {
    pub const ALL: [Self; 6] = {
        use Routed::*;
        [WrongNode, NoReply, Followed, NotPermitted, Unsupported, Unusable]
    };

    pub(super) fn of(decision: &Decision) -> impl Iterator<Item = Self> {
        let path = decision.path.as_ref().map(|path| match path {
            Ok(Path::NoReply) => Self::NoReply,
            Ok(_) => Self::Followed,
            Err(Refusal::NotPermitted) => Self::NotPermitted,
            Err(Refusal::Unsupported) => Self::Unsupported,
            Err(Refusal::Unusable) => Self::Unusable,
        });
        (decision.is_meant == Some(false)).then_some(Self::WrongNode).into_iter().chain(path)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::WrongNode => "wrong-destination-node",
            Self::NoReply => "return-path/no-reply",
            Self::Followed => "return-path/followed",
            Self::NotPermitted => "return-path/not-permitted",
            Self::Unsupported => "return-path/unsupported",
            Self::Unusable => "return-path/unusable",
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counters {
    /// Valid probes.
    pub received: u64,
    pub sent: u64,
    /// How many of them the kernel has answered.
    pub sent_by_kernel: u64,
    /// In the order of [`Discard::ALL`].
    pub discards: [u64; Discard::ALL.len()],
    pub flagged: Flagged,
    /// In the order of [`Routed::ALL`].
    pub routed: [u64; Routed::ALL.len()],
    pub evicted_peers: u64,
    pub last_received: Option<u32>,
    pub last_sent: Option<u32>,
    /// The sender and reflector address of the latest valid probe, or else of the first discarded one.
    pub latest: Option<(SocketAddr, SocketAddr)>,
    /// When the latest valid probe came.
    pub(super) last_heard: Monotonic,
}

impl Counters {
    pub(super) fn merge(self, other: Self) -> Self {
        let (newer, older) = if self.last_heard >= other.last_heard { (self, other) } else { (other, self) };
        Self {
            received: self.received + other.received,
            sent: self.sent + other.sent,
            sent_by_kernel: self.sent_by_kernel + other.sent_by_kernel,
            discards: std::array::from_fn(|index| self.discards[index] + other.discards[index]),
            flagged: Flagged {
                unrecognized: self.flagged.unrecognized + other.flagged.unrecognized,
                malformed: self.flagged.malformed + other.flagged.malformed,
                integrity_failed: self.flagged.integrity_failed + other.flagged.integrity_failed,
            },
            routed: std::array::from_fn(|index| self.routed[index] + other.routed[index]),
            evicted_peers: self.evicted_peers + other.evicted_peers,
            last_received: newer.last_received,
            last_sent: newer.last_sent.or(older.last_sent),
            latest: newer.latest.or(older.latest),
            last_heard: newer.last_heard,
        }
    }
}

impl From<KernelCounters> for Counters {
    fn from(kernel: KernelCounters) -> Self {
        let has_answered = kernel.answered > 0;
        let mut counters = Self {
            received: kernel.answered,
            sent: kernel.answered,
            sent_by_kernel: kernel.answered,
            last_received: has_answered.then_some(kernel.last_received),
            last_sent: has_answered.then_some(kernel.last_sent),
            latest: kernel.latest.filter(|_| has_answered),
            last_heard: kernel.last_heard,
            ..Self::default()
        };
        counters.discards[Discard::RateLimit as usize] = kernel.rate_limited;
        counters
    }
}
