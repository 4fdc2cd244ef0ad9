//! What a prober tells its owner.

use super::prober_state::ProberState;
use crate::stats::{ReplyKind, Tally};
use crate::time::{Span, Timestamp};

#[derive(Debug)]
pub(crate) enum Event {
    /// An interval is complete. It is the `last` if its run is over.
    Interval {
        tally: Box<Tally>,
        /// The time that has been decided since the interval before.
        spans: Vec<Span>,
        last: bool,
        /// The run was stopped before its time.
        is_cut_short: bool,
    },
    Path {
        available: bool,
        since: Timestamp,
    },
    /// It has changed. A prober that is dropped does not say that it has stopped.
    State(ProberState),
    /// It begins anew, and has closed the interval that was in progress.
    Restart,
    /// Only when traced: a reply of so many bytes, and its TTL. Both are zero where it is not one datagram.
    Reply {
        sequence: u32,
        verdict: ReplyKind,
        length: usize,
        ttl: u8,
    },
    /// Only when traced.
    TimedOut {
        sequence: u32,
    },
    /// Only when traced.
    Unsent {
        sequence: u32,
        cause: String,
    },
}

/// How a test is getting on.
#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    /// The interval in progress, during a run.
    pub current: Option<Box<Tally>>,
    /// A run is yet to start.
    pub pending: bool,
    pub repeats_left: Option<u32>,
    /// Why the last probe could not be sent, what the last reply refused, or why the test ended early.
    pub local_error: Option<String>,
    /// Counts since the test was attached, between runs too.
    pub sent: u64,
    pub late: u64,
    pub duplicates: u64,
    pub unauthentic: u64,
}
