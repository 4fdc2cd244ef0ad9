//! What became of an interval's probes beyond delay and loss: why they failed, and how long the steps of a connection
//! took.

use std::fmt;
use std::time::Duration;

use serde::Deserialize;

use super::summary::Spread;
use crate::compact::compact_struct;
use crate::time::Nanos;

/// The order is part of the stored form.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cause {
    Timeout,
    Unreachable,
    Refused,
    Rcode,
    Status,
    Certificate,
    Tls,
    Protocol,
    Redirect,
}

/// Why a probe has failed. None of its words come from the network.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Failure {
    pub cause: Cause,
    pub what: &'static str,
    pub detail: Detail,
}

/// The last word of a failure.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Detail {
    None,
    Number(u16),
    Name(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Phase {
    Connect,
    Tls,
    FirstByte,
    Transfer,
}

const PHASES: usize = 4;

/// The steps of one probe that is a connection.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Phases {
    pub times: [Option<Nanos>; PHASES],
    pub syn_retransmissions: u32,
}

/// Of an interval.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub(crate) struct Outcomes {
    /// By [`Cause`].
    pub failures: [u64; Cause::ALL.len()],
    pub last_failure: Option<String>,
    /// By [`Phase`].
    pub phases: [Option<Spread>; PHASES],
    pub syn_retransmissions: u64,
}

compact_struct!(Outcomes { failures, last_failure, phases, syn_retransmissions });

/// The running counts of [`Outcomes`].
#[derive(Clone, Debug, Default)]
pub(super) struct OutcomeTally {
    /// Of the probes that were lost.
    failures: [u64; Cause::ALL.len()],
    /// Probes that the kernel had no route for. They were not sent, and so are not lost.
    pub unrouted: u64,
    last_failure: Option<Failure>,
    phases: [Times; PHASES],
    syn_retransmissions: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Times {
    count: i64,
    sum: Nanos,
    min: Nanos,
    max: Nanos,
}

impl Cause {
    pub const ALL: [Self; 9] = [
        Self::Timeout,
        Self::Unreachable,
        Self::Refused,
        Self::Rcode,
        Self::Status,
        Self::Certificate,
        Self::Tls,
        Self::Protocol,
        Self::Redirect,
    ];

    pub fn name(self) -> &'static str {
        ["timeout", "unreachable", "refused", "rcode", "status", "certificate", "tls", "protocol", "redirect"]
            [self as usize]
    }
}

impl Failure {
    pub const fn new(cause: Cause, what: &'static str) -> Self {
        Self { cause, what, detail: Detail::None }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.detail {
            Detail::None => f.write_str(self.what),
            Detail::Number(number) => write!(f, "{} {number}", self.what),
            Detail::Name(name) => write!(f, "{} {name}", self.what),
        }
    }
}

impl Phase {
    pub const ALL: [Self; PHASES] = [Self::Connect, Self::Tls, Self::FirstByte, Self::Transfer];

    pub fn name(self) -> &'static str {
        ["connect", "tls", "first-byte", "transfer"][self as usize]
    }
}

impl Phases {
    pub fn add(&mut self, phase: Phase, time: Duration) {
        *self.times[phase as usize].get_or_insert(0) += time.as_nanos() as Nanos;
    }

    pub fn total(&self) -> Nanos {
        self.times.iter().flatten().sum()
    }
}

impl OutcomeTally {
    pub fn add_failure(&mut self, failure: Failure) {
        self.failures[failure.cause as usize] += 1;
        self.last_failure = Some(failure);
    }

    pub fn add_phases(&mut self, phases: &Phases) {
        self.syn_retransmissions += u64::from(phases.syn_retransmissions);
        for (times, time) in self.phases.iter_mut().zip(phases.times) {
            let Some(time) = time else { continue };
            let min = if times.count == 0 { time } else { times.min.min(time) };
            *times = Times {
                count: times.count + 1,
                sum: times.sum.saturating_add(time),
                min,
                max: times.max.max(time),
            };
        }
    }

    /// Of the `lost` probes, those with no other cause have timed out.
    pub fn summarize(&self, lost: u64) -> Outcomes {
        let mut failures = self.failures;
        failures[Cause::Timeout as usize] += lost.saturating_sub(self.failures.iter().sum());
        failures[Cause::Unreachable as usize] += self.unrouted;
        let spread =
            |Times { count, sum, min, max }| (count > 0).then(|| Spread { min, avg: sum / count, max });
        Outcomes {
            failures,
            last_failure: self.last_failure.map(|failure| failure.to_string()),
            phases: self.phases.map(spread),
            syn_retransmissions: self.syn_retransmissions,
        }
    }
}
