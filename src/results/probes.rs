//! What the kinds of test that run a [`Prober`](crate::engine::Prober) have in common.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::aggregate::{Aggregate, Extent};
use super::figures::Figures;
use super::findings::PathChange;
use super::kind::Interval;
use super::status::{Fault, Status};
use super::test::Test;
use crate::compact::{self, Compact, Reader, Writer};
use crate::datastore::Notifier;
use crate::engine::{Event, ProberFault, ProberState, SILENCE, Schedule, Stage};
use crate::stats::{AvailableTime, PerDirection, Samples, Summary, Tally};
use crate::sys::clock;
use crate::time::{Nanos, SECOND, Span};

/// A result stays fresh for at most this much of the loss threshold. A test that waits longer for one reply
/// measures nothing meanwhile.
const LONGEST_FRESH_WAIT: Nanos = 60 * SECOND;

/// How a session is set up. Each interval is stored with this, since the configuration may change.
pub(crate) trait SessionParameters: Compact + Send + Sync + 'static {
    fn reflector(&self) -> SocketAddr;

    /// Sends the result in the notification of the kind's own model.
    fn announce(&self, test: &str, id: u32, summary: &Summary, notifier: &Notifier);
}

/// An interval as it is stored.
#[derive(Deserialize)]
pub(crate) struct Record<P> {
    pub parameters: P,
    pub summary: Summary,
}

/// An interval on its way to the history.
pub(crate) struct ProbeInterval<P> {
    record: Record<Arc<P>>,
    samples: Option<PerDirection<Samples>>,
    spans: Vec<Span>,
}

impl<P: SessionParameters> Record<P> {
    pub fn figures(&self) -> Figures {
        Figures::of_probes(&self.summary, self.parameters.reflector())
    }
}

impl<P: Compact> Compact for Record<P> {
    fn write(&self, out: &mut Writer) {
        out.put(&self.parameters).put(&self.summary);
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { parameters: input.take()?, summary: input.take()? })
    }
}

impl<P> ProbeInterval<P> {
    pub fn new(parameters: Arc<P>, tally: &Tally, spans: Vec<Span>) -> Self {
        let (summary, samples) = tally.summarize_with_samples();
        Self { record: Record { parameters, summary }, samples: Some(samples), spans }
    }
}

impl<P: SessionParameters> Interval for ProbeInterval<P> {
    fn figures(&self) -> Figures {
        Figures::of_probes(&self.record.summary, self.record.parameters.reflector())
    }

    fn aggregate(&mut self, figures: &Figures) -> Aggregate {
        let mut aggregate = Aggregate::of_probes(figures, &self.record.summary, self.samples.take());
        // Its start is on the clock from before the step. It goes where its time does.
        if let Some((first, last)) = self.spans.first().zip(self.spans.last())
            && self.record.summary.clock.stepped
        {
            aggregate.extent = Extent::new(first.start, last.end);
        }
        aggregate
    }

    fn take_spans(&mut self) -> Vec<Span> {
        std::mem::take(&mut self.spans)
    }

    fn record(&mut self, availability: AvailableTime) -> Vec<u8> {
        self.record.summary.availability = availability;
        compact::to_bytes(&self.record)
    }

    fn announce(&self, test: &str, id: u32, notifier: &Notifier) {
        self.record.parameters.announce(test, id, &self.record.summary, notifier);
    }

    fn summary(&self) -> Option<&Summary> {
        Some(&self.record.summary)
    }
}

/// In format 1 the main history file had only tests of probes.
pub(super) fn read_format_1(_series: &str, record: &str) -> Option<(Aggregate, AvailableTime)> {
    let Record::<IgnoredAny> { summary, .. } = serde_json::from_str(record).ok()?;
    let figures = Figures::of_probes(&summary, SocketAddr::from(([0; 4], 0)));
    Some((Aggregate::of_probes(&figures, &summary, None), summary.availability))
}

impl Test {
    /// Takes a prober's event, and never waits. A change of its state is handed back, for the system to make
    /// a [`Status`] of.
    pub fn take_event<P: SessionParameters>(
        self: &Arc<Self>,
        event: Event,
        parameters: &Arc<P>,
    ) -> Option<ProberState> {
        match event {
            Event::Interval { tally, spans, is_cut_short, .. } => {
                let parameters = parameters.clone();
                let ended = (!is_cut_short).then(clock::monotonic);
                self.close_interval(ended, move || ProbeInterval::new(parameters, &tally, spans));
            }
            Event::Path { available, since } => self.set_path(PathChange { available, since }),
            Event::State(state) => return Some(state),
            Event::Restart => self.post_restart(),
            Event::Reply { .. } | Event::TimedOut { .. } | Event::Unsent { .. } => {}
        }
        None
    }
}

/// How long the results of a schedule take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Timing {
    /// The longest from one result to the next.
    pub period: Nanos,
    loss_threshold: Nanos,
}

impl Timing {
    /// For a prober that makes its own repeats.
    pub fn of(schedule: &Schedule) -> Self {
        Self::new(schedule, if schedule.repeats == Some(0) { 0 } else { schedule.pause })
    }

    /// `pause` is the longest between two runs.
    pub fn new(schedule: &Schedule, pause: Nanos) -> Self {
        let loss_threshold = schedule.method.loss_threshold;
        let wait = loss_threshold.min(LONGEST_FRESH_WAIT);
        Self { period: schedule.interval_time().saturating_add(wait).saturating_add(pause), loss_threshold }
    }

    pub fn status(self, ProberState { stage, fault }: &ProberState) -> Status {
        let mut status = match stage {
            Stage::Scheduled => Status::scheduled(self.period),
            Stage::Running => Status::running(self.period),
            Stage::Idle => Status::IDLE,
        };
        let hint = if *stage == Stage::Idle { None } else { self.hint() };
        if let Some(hint) = &hint {
            status.first_result_slack = self.loss_threshold - LONGEST_FRESH_WAIT;
            status = status.with_obstacle(Fault::agent(hint.as_str()));
        }
        match fault {
            Some(ProberFault::Ended(reason)) => status.with_fault(Fault::far_end(*reason)),
            Some(ProberFault::CannotSend(cause)) => status.with_fault(Fault::Agent(cause.clone())),
            _ if *stage == Stage::Idle => status,
            Some(ProberFault::Refused(reason)) => status.with_fault(Fault::far_end(*reason)),
            Some(ProberFault::Undeliverable(cause)) => Status { send_error: Some(cause.clone()), ..status },
            Some(ProberFault::Unanswered) => {
                let hint = hint.map(|hint| format!(", and {hint}")).unwrap_or_default();
                let seconds = SILENCE / SECOND;
                status.with_fault(Fault::far_end(format!("no probe has been answered for {seconds} s{hint}")))
            }
            None => status,
        }
    }

    /// What to tell the operator of a test that one lost reply holds up for long.
    fn hint(self) -> Option<String> {
        let seconds = self.loss_threshold / SECOND;
        (self.loss_threshold > LONGEST_FRESH_WAIT)
            .then(|| format!("the test waits up to {seconds} s for a reply; set a shorter loss-threshold"))
    }
}
