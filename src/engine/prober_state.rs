//! What a prober tells of itself between its results, so that a broken test is known before one is due.

use std::sync::Arc;

use super::schedule::Schedule;
use crate::stats::Failure;
use crate::time::{Monotonic, Nanos, SECOND};

/// How long the probes of a whole run, or of a whole sliding window, may go unanswered before that is
/// reported. It matters where the loss threshold is longer, as STAMP's default of 900 s is.
pub(crate) const SILENCE: Nanos = 10 * SECOND;

/// So many sends in a row must fail before the network's refusal is reported.
const FAILED_SENDS: u8 = 3;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ProberState {
    pub stage: Stage,
    pub fault: Option<ProberFault>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Stage {
    /// A run is yet to start.
    #[default]
    Scheduled,
    Running,
    Idle,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ProberFault {
    /// The sender lacks a key, its address or its interface.
    CannotSend(Arc<str>),
    /// The kernel has no way to the far end, or may not use it, or errors come back for the probes.
    Undeliverable(Arc<str>),
    /// See [`SILENCE`].
    Unanswered,
    /// The latest reply says that the far end does not do what is asked of it.
    Refused(&'static str),
    /// A reply has ended the test.
    Ended(&'static str),
}

impl ProberFault {
    /// Whether it takes a good reply to end it, and not only a good send.
    fn is_of_replies(&self) -> bool {
        matches!(self, Self::Unanswered | Self::Refused(_))
    }
}

/// Follows sends and replies, over all runs.
#[derive(Default)]
pub(super) struct FaultDetector {
    fault: Option<ProberFault>,
    failed_sends: u8,
    /// Probes since the latest reply.
    unanswered: u32,
    /// When they count as [`ProberFault::Unanswered`].
    silent_at: Option<Monotonic>,
    /// Only once an error or a refusal has come back.
    errors: Option<Box<Errors>>,
}

struct Errors {
    /// The one that is reported, until a probe is answered.
    standing: Option<(Failure, ProberFault)>,
    reported: Monotonic,
    latest: Monotonic,
}

impl FaultDetector {
    pub fn fault(&self) -> Option<&ProberFault> {
        self.fault.as_ref().or_else(|| Some(&self.errors.as_ref()?.standing.as_ref()?.1))
    }

    pub fn sent(&mut self, schedule: &Schedule, now: Monotonic) {
        self.failed_sends = 0;
        self.fault.take_if(|fault| !fault.is_of_replies());
        self.unanswered = self.unanswered.saturating_add(1);
        if schedule.method.loss_threshold > SILENCE && self.silent_at.is_none() && self.fault.is_none() {
            let window = u64::from(schedule.method.availability.window);
            let enough = schedule.count.map_or(window, |count| count.min(window));
            self.silent_at = (u64::from(self.unanswered) >= enough).then(|| now + SILENCE);
        }
    }

    pub fn failed_to_send(&mut self, cause: &str, is_own_fault: bool) {
        self.failed_sends = self.failed_sends.saturating_add(1);
        if is_own_fault {
            self.fault = Some(ProberFault::CannotSend(cause.into()));
            self.silent_at = None;
        } else if self.failed_sends >= FAILED_SENDS {
            self.fault = Some(ProberFault::Undeliverable(cause.into()));
        }
    }

    /// An error has come back. At most one in a second is reported, however often they change.
    pub fn failed(&mut self, failure: Failure, now: Monotonic) {
        self.heard_back();
        let errors = self.note_error(now);
        if now - errors.reported >= SECOND && errors.standing.as_ref().is_none_or(|(it, _)| *it != failure) {
            errors.standing = Some((failure, ProberFault::Undeliverable(failure.to_string().into())));
            errors.reported = now;
        }
    }

    /// Routers limit the rate of their errors, so one timeout does not show that those have ended.
    pub fn timed_out(&mut self, now: Monotonic) {
        if self.errors.take_if(|errors| now - errors.latest > SILENCE).is_some() {
            self.fault.take_if(|fault| matches!(fault, ProberFault::Refused(_)));
        }
    }

    pub fn answered(&mut self) {
        self.heard_back();
        if let Some(errors) = &mut self.errors {
            errors.standing = None;
        }
    }

    fn note_error(&mut self, now: Monotonic) -> &mut Errors {
        let first = || Box::new(Errors { standing: None, reported: now + -SECOND, latest: now });
        let errors = self.errors.get_or_insert_with(first);
        errors.latest = now;
        errors
    }

    fn heard_back(&mut self) {
        self.unanswered = 0;
        self.silent_at = None;
        self.fault.take_if(|fault| fault.is_of_replies());
    }

    pub fn refused(&mut self, reason: &'static str, now: Monotonic) {
        self.answered();
        self.note_error(now);
        self.fault = Some(ProberFault::Refused(reason));
    }

    pub fn refusal(&self) -> Option<&'static str> {
        if let Some(ProberFault::Refused(reason)) = self.fault { Some(reason) } else { None }
    }

    pub fn ended(&mut self, reason: &'static str) {
        self.fault = Some(ProberFault::Ended(reason));
    }

    pub fn deadline(&self) -> Option<Monotonic> {
        self.silent_at
    }

    pub fn wake(&mut self, now: Monotonic) {
        if self.silent_at.take_if(|silent_at| *silent_at <= now).is_some() {
            self.fault = Some(ProberFault::Unanswered);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_does_not_explain_a_later_silence() {
        let mut detector = FaultDetector::default();
        detector.refused("no", Monotonic(0));
        detector.timed_out(Monotonic(SILENCE));
        assert_eq!(detector.fault(), Some(&ProberFault::Refused("no")));
        detector.timed_out(Monotonic(SILENCE + 1));
        assert_eq!(detector.fault(), None);
    }
}
