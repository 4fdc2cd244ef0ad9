//! The sending side of an active test, whatever its protocol: runs, repeats, pacing and measuring.

use std::io;
use std::net::SocketAddr;

use super::Handle;
use super::codec::{Codec, Rejection};
use super::event::{Event, Progress};
use super::pacer::Pacer;
use super::prober_io::ProberIo;
use super::prober_state::{FaultDetector, ProberState, Stage};
use super::schedule::Schedule;
use super::task::{Io, Task};
use crate::stats::{Availability, Cause, Failure, Meter, Phases, Reply, ReplyKind, SweepTallies, SweptField};
use crate::sys::netlink::MacAddress;
use crate::sys::udp::{Datagram, Departure, Envelope, IcmpError};
use crate::time::{Monotonic, Nanos, Now, SECOND, Timestamp};

/// How long a run stays open after its last reply, so that a copy of that reply is counted too.
const LINGER: Nanos = 20_000_000;

/// Tests that start together are this far apart, if they then all start within [`LONGEST_SPREAD`]. A first result may
/// be only a little later than that before it is overdue.
const SPREAD_EACH: Nanos = 200_000;
const LONGEST_SPREAD: Nanos = 4 * SECOND;

/// A prober that is woken this much too late has not been running: the process was paused, or starved.
const STANDSTILL: Nanos = SECOND;

pub(crate) struct Prober<C> {
    pub codec: C,
    schedule: Schedule,
    envelope: Envelope,
    sink: Box<dyn FnMut(Event) + Send>,
    traced: bool,
    pacer: Pacer,
    /// The present run, or the last one, which still tells late replies from copies.
    meter: Option<Meter>,
    phase: Phase,
    /// No probe of the present run is due from then on.
    cutoff: Option<Monotonic>,
    available: bool,
    /// The sliding window between two runs.
    window: Option<Box<Availability>>,
    /// Another prober will go on where its last run ends.
    has_successor: bool,
    detector: FaultDetector,
    /// What the sink was last told.
    state: ProberState,
    progress: Progress,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Attached and not yet woken. Without a turn it starts at once.
    New {
        turn: Option<Turn>,
    },
    /// A run starts when the pacer says.
    Pending,
    Running,
    /// Every probe is settled.
    Lingering {
        until: Monotonic,
    },
    Idle,
}

/// A start that falls on `offset` within each `period` of the monotonic clock.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Turn {
    offset: Nanos,
    period: Nanos,
}

#[derive(Clone, Copy, PartialEq)]
enum RunEnd {
    /// Another run follows, and goes on with its sliding window.
    Continued,
    Last,
    CutShort,
}

impl<C: Codec> Prober<C> {
    /// A test that starts once it is attached. `sink` runs on the packet thread.
    pub fn new(
        codec: C,
        schedule: Schedule,
        envelope: Envelope,
        sink: impl FnMut(Event) + Send + 'static,
    ) -> Self {
        Self {
            codec,
            envelope: Envelope { departure: Some(Departure::Queued), ..envelope },
            sink: Box::new(sink),
            traced: false,
            pacer: Pacer::new(schedule.stream, Monotonic::default(), 0),
            meter: None,
            phase: Phase::New { turn: None },
            cutoff: None,
            available: true,
            window: None,
            has_successor: false,
            detector: FaultDetector::default(),
            state: ProberState::default(),
            progress: Progress { repeats_left: schedule.repeats, ..Progress::default() },
            schedule,
        }
    }

    /// Spreads the starts of `total` tests, of which this is number `index`, so that they send in turn.
    /// None waits longer than its interval, nor longer than a second unless there are thousands.
    pub fn spread(mut self, index: usize, total: usize) -> Self {
        let needed = (total as Nanos * SPREAD_EACH).clamp(SECOND, LONGEST_SPREAD);
        let period = self.schedule.stream.interval().min(needed);
        let offset = period * index as Nanos / total.max(1) as Nanos;
        self.phase = Phase::New { turn: (total > 1).then_some(Turn { offset, period }) };
        self
    }

    /// Sends its first probe at `start`.
    pub fn starting_at(mut self, start: Monotonic) -> Self {
        self.plan_run(start);
        self
    }

    /// Goes on from an earlier test's finding about the path.
    pub fn on_path(self, available: bool) -> Self {
        Self { available, ..self }
    }

    /// Makes it one of several probers that each have a run of one test. It goes on with the `window` of the
    /// one before, and if it `has_successor` leaves its own for [`Self::take_window`].
    pub fn in_succession(self, window: Option<Box<Availability>>, has_successor: bool) -> Self {
        Self { window, has_successor, ..self }
    }

    pub fn take_window(&mut self) -> Option<Box<Availability>> {
        self.window.take()
    }

    /// Reports each probe to the sink.
    pub fn traced(self) -> Self {
        Self { traced: true, ..self }
    }

    /// Does not start by itself.
    pub fn stopped(self) -> Self {
        Self { phase: Phase::Idle, ..self }
    }

    pub fn envelope(&self) -> &Envelope {
        &self.envelope
    }

    /// Where the further probes go.
    pub fn set_destination(&mut self, destination: SocketAddr) {
        self.envelope.destination = destination;
    }

    /// On a member link: where its probes go, as far as that is known. Each reply tells it too.
    pub fn set_next_hop(&mut self, address: Option<MacAddress>) {
        self.envelope.next_hop = address.or(self.envelope.next_hop);
    }

    /// Begins anew, with all its repeats.
    pub fn start(&mut self, io: &mut impl ProberIo) {
        self.halt(io);
        (self.sink)(Event::Restart);
        self.meter.iter_mut().for_each(Meter::forget_flows);
        self.progress.repeats_left = self.schedule.repeats;
        self.progress.local_error = None;
        self.plan_run(io.now().monotonic);
        self.advance(io);
    }

    /// Closes the interval in progress, and sends no more.
    pub fn stop(&mut self, io: &mut impl ProberIo) {
        self.halt(io);
        self.report_state();
    }

    /// Ends the run early. One with a span has it cut short, and so still waits for its last replies.
    pub fn interrupt(&mut self, io: &mut impl ProberIo) {
        if self.phase == Phase::Running && self.cutoff.is_some() {
            self.cutoff = Some(self.pacer.due());
            self.advance(io);
        } else {
            self.stop(io);
        }
    }

    pub fn progress(&self) -> Progress {
        let current = self.meter.as_ref().and_then(Meter::current).cloned().map(Box::new);
        let local_error = self.progress.local_error.clone().or(self.detector.refusal().map(str::to_owned));
        Progress { current, pending: self.phase == Phase::Pending, local_error, ..self.progress.clone() }
    }

    /// The figures of a sweep's flows.
    pub fn flows(&self) -> SweepTallies {
        self.meter.as_ref().map(Meter::flows).unwrap_or_default()
    }

    /// How far the next probe's `field` lies beyond that of the first flow.
    fn next_flow(&self, field: SweptField) -> usize {
        self.meter
            .as_ref()
            .and_then(Meter::next_flow)
            .filter(|&(swept, _)| swept == field)
            .map_or(0, |(_, flow)| flow)
    }

    /// See [`Task::wake`].
    pub fn advance(&mut self, io: &mut impl ProberIo) {
        if let Phase::New { turn } = self.phase {
            let now = io.now().monotonic;
            self.plan_run(now + turn.map_or(0, |turn| (turn.offset - now.0).rem_euclid(turn.period)));
        }
        let now = io.now();
        self.note_standstill(now.monotonic);
        match self.phase {
            Phase::Pending if self.pacer.due() <= now.monotonic => self.begin_run(&now),
            Phase::Lingering { until } if until <= now.monotonic => {
                let is_continued = self.has_successor || self.progress.repeats_left != Some(0);
                self.end_run(&now, if is_continued { RunEnd::Continued } else { RunEnd::Last });
                self.plan_repeat(&now);
            }
            _ => {}
        }
        if self.may_send() {
            self.send(&now, io);
        }
        self.settle(&now, io);
        self.detector.wake(now.monotonic);
        self.report_state();
    }

    /// See [`Task::receive`].
    pub fn take_reply(&mut self, datagram: &Datagram<'_>, io: &mut impl ProberIo) -> bool {
        let now = io.recently();
        self.note_standstill(now.monotonic);
        let verdict = match self.codec.decode(datagram, &now) {
            Ok(reply) => {
                if self.take_refusal(&reply, datagram, &now) {
                    return true;
                }
                self.count_reply(&reply, datagram.payload.len(), datagram.ttl, &now)
            }
            Err(Rejection::Failed { sequence, failure }) => self.take_failure(sequence, failure, &now),
            Err(_) => ReplyKind::Unknown,
        };
        let mut outcome = Ok(());
        match verdict {
            ReplyKind::Unknown => return false,
            ReplyKind::Answer { .. } => {
                self.set_next_hop(datagram.last_hop);
                outcome = self.codec.inspect(datagram, &now);
            }
            ReplyKind::Duplicate | ReplyKind::Late | ReplyKind::Failed(_) => {}
        }
        self.settle(&now, io);
        if let Err(reason) = outcome {
            self.end_run(&now, RunEnd::CutShort);
            self.detector.ended(reason);
            self.progress.local_error = Some(reason.to_owned());
        }
        self.report_state();
        true
    }

    /// The reply to a probe that is a connection. [`Self::advance`] is to follow.
    pub fn take_connection(&mut self, reply: &Reply, phases: &Phases, now: &Now) {
        if let (ReplyKind::Answer { .. }, Some(meter)) = (self.count_reply(reply, 0, 0, now), &mut self.meter)
        {
            meter.add_phases(reply.sequence, phases);
        }
    }

    /// The probe is lost, if it is still awaited.
    pub fn take_failure(&mut self, sequence: u32, failure: Failure, now: &Now) -> ReplyKind {
        if !self.meter.as_mut().is_some_and(|meter| meter.fail(sequence, failure)) {
            return ReplyKind::Unknown;
        }
        let verdict = ReplyKind::Failed(failure);
        if self.traced {
            (self.sink)(Event::Reply { sequence, verdict, length: 0, ttl: 0 });
        }
        self.detector.failed(failure, now.monotonic);
        self.report_state();
        verdict
    }

    /// The probe counts as neither answered nor lost, since its owner could not follow it to its end.
    pub fn discard(&mut self, sequence: u32) {
        self.meter.iter_mut().for_each(|meter| meter.discard(sequence));
    }

    /// Returns whether the reply was a refusal.
    fn take_refusal(&mut self, reply: &Reply, datagram: &Datagram<'_>, now: &Now) -> bool {
        let Some(reason) = self.codec.refusal(datagram, now) else { return false };
        if !self.meter.as_mut().is_some_and(|meter| meter.refuse(reply)) {
            return false;
        }
        if self.traced {
            let verdict = ReplyKind::Failed(Failure::new(Cause::Refused, reason));
            (self.sink)(Event::Reply { sequence: reply.sequence, verdict, length: 0, ttl: 0 });
        }
        self.detector.refused(reason, now.monotonic);
        _ = self.codec.inspect(datagram, now);
        self.report_state();
        true
    }

    fn count_reply(&mut self, reply: &Reply, length: usize, ttl: u8, now: &Now) -> ReplyKind {
        let verdict = self.meter.as_mut().map_or(ReplyKind::Unknown, |meter| meter.reply(reply, now));
        match verdict {
            ReplyKind::Unknown => return verdict,
            ReplyKind::Answer { .. } => self.detector.answered(),
            ReplyKind::Duplicate => self.progress.duplicates += 1,
            ReplyKind::Late => self.progress.late += 1,
            ReplyKind::Failed(_) => {}
        }
        if self.traced {
            (self.sink)(Event::Reply { sequence: reply.sequence, verdict, length, ttl });
        }
        verdict
    }

    /// See [`Task::close`].
    pub fn halt(&mut self, io: &mut impl ProberIo) {
        let now = io.now();
        self.note_standstill(now.monotonic);
        self.settle(&now, io);
        self.end_run(&now, RunEnd::CutShort);
        self.detector = FaultDetector::default();
    }

    fn note_standstill(&mut self, now: Monotonic) {
        let Some(due) = self.deadline().filter(|&due| now - due >= STANDSTILL) else { return };
        match (&mut self.window, &mut self.meter) {
            (Some(window), _) => window.leave_out(due..now),
            (None, Some(meter)) => meter.leave_out(due..now),
            (None, None) => {}
        }
    }

    fn plan_run(&mut self, start: Monotonic) {
        self.pacer = Pacer::new(self.schedule.stream, start, rand::random());
        self.phase = Phase::Pending;
    }

    fn begin_run(&mut self, now: &Now) {
        // The first interval starts with the first turn, so that turns and intervals keep in step.
        let start = if now.monotonic - self.pacer.due() < LINGER { self.pacer.due() } else { now.monotonic };
        self.pacer = Pacer::new(self.schedule.stream, start, rand::random());
        self.cutoff = self.schedule.span.map(|span| start + span);
        let start = Now { monotonic: start, wall: now.wall_at(start), ..*now };
        let method = self.schedule.method.clone();
        let meter = match self.window.take() {
            Some(window) => Meter::resume(method, &start, *window),
            None => Meter::new(method, &start, self.available),
        };
        self.meter = Some(meter.continuing_sweep(self.meter.take()));
        self.codec.begin(now);
        self.phase = Phase::Running;
    }

    fn end_run(&mut self, now: &Now, end: RunEnd) {
        let is_continued = end == RunEnd::Continued;
        match &mut self.meter {
            Some(meter) if is_continued => meter.pause(now),
            Some(meter) => meter.finish(now),
            None => {}
        }
        self.phase = Phase::Idle;
        self.report(now, end == RunEnd::CutShort);
        let meter = self.meter.as_ref().filter(|_| is_continued);
        self.window = meter.map(|meter| Box::new(meter.availability().clone()));
    }

    fn plan_repeat(&mut self, now: &Now) {
        if self.progress.repeats_left == Some(0) {
            return;
        }
        self.progress.repeats_left = self.progress.repeats_left.map(|left| left - 1);
        // With no pause, the stream goes on at its own pace and no faster.
        self.plan_run(match self.schedule.pause {
            0 => now.monotonic.max(self.pacer.due()),
            pause => now.monotonic + pause,
        });
    }

    fn has_probes_left(&self) -> bool {
        let sent = self.meter.as_ref().map_or(0, Meter::probes);
        self.phase == Phase::Running
            && self.schedule.count.is_none_or(|count| sent < count)
            && self.cutoff.is_none_or(|cutoff| self.pacer.due() < cutoff)
    }

    fn may_send(&self) -> bool {
        let is_waiting =
            self.pacer.awaits_replies() && self.meter.as_ref().is_some_and(|it| !it.is_settled());
        self.has_probes_left() && !is_waiting
    }

    fn send(&mut self, now: &Now, io: &mut impl ProberIo) {
        let flow_label = self.envelope.flow_label + self.next_flow(SweptField::FlowLabel) as u32;
        let envelope = Envelope { flow_label, ..self.envelope };
        let Some(meter) = &mut self.meter else { return };
        let Some(slot) = self.pacer.take_slot(now.monotonic) else { return };
        let sequence = meter.probes() as u32;
        let outcome = self.codec.encode(sequence, now, io.buffer());
        let is_encoded = outcome.is_ok();
        // After a failure the next is likely, and the test must not seem to have recovered meanwhile.
        let at_once = self.progress.local_error.is_some();
        let outcome =
            outcome.and_then(|(length, echo)| io.send(length, envelope, sequence, at_once).map(|()| echo));
        meter.probe(*outcome.as_ref().unwrap_or(&0), slot.lateness, slot.missed, now);
        self.progress.sent += 1;
        match outcome {
            Ok(_) => {
                self.progress.local_error = None;
                self.detector.sent(&self.schedule, now.monotonic);
            }
            Err(error) if is_encoded => {
                self.take_back(sequence, &error, io.own_fault(&error, &self.envelope))
            }
            Err(error) => self.take_back(sequence, &error, Some(error.to_string())),
        }
    }

    /// The latest probe has not left after all.
    fn take_back(&mut self, sequence: u32, error: &io::Error, own_fault: Option<String>) {
        let Some(meter) = &mut self.meter else { return };
        meter.unsent(own_fault.is_some());
        self.progress.sent -= 1;
        let cause = format!("cannot send: {}", own_fault.clone().unwrap_or_else(|| error.to_string()));
        self.detector.failed_to_send(&cause, own_fault.is_some());
        if self.traced {
            (self.sink)(Event::Unsent { sequence, cause: cause.clone() });
        }
        self.progress.local_error = Some(cause);
    }

    fn settle(&mut self, now: &Now, io: &mut impl ProberIo) {
        let Some(meter) = &mut self.meter else { return };
        let was_settled = meter.is_settled();
        let timed_out = |sequence| {
            self.detector.timed_out(now.monotonic);
            if self.traced {
                (self.sink)(Event::TimedOut { sequence });
            }
        };
        meter.settle(now, io.read_until(), timed_out, |sent| io.claim_local_drop(sent));
        if self.pacer.awaits_replies() && !was_settled && meter.is_settled() {
            self.pacer.put_off(now.monotonic);
        }
        if meter.is_settled() && self.phase == Phase::Running && !self.has_probes_left() {
            self.phase = Phase::Lingering { until: now.monotonic + LINGER };
        }
        self.report(now, false);
    }

    fn report_state(&mut self) {
        let stage = match self.phase {
            Phase::New { .. } | Phase::Pending => Stage::Scheduled,
            Phase::Running | Phase::Lingering { .. } => Stage::Running,
            Phase::Idle => Stage::Idle,
        };
        if stage != self.state.stage || self.detector.fault() != self.state.fault.as_ref() {
            self.state = ProberState { stage, fault: self.detector.fault().cloned() };
            (self.sink)(Event::State(self.state.clone()));
        }
    }

    fn report(&mut self, now: &Now, is_cut_short: bool) {
        let Some(meter) = &mut self.meter else { return };
        loop {
            let interval = meter.take_interval();
            while let Some((available, since)) = meter.take_change() {
                self.available = available;
                (self.sink)(Event::Path { available, since: now.wall_at(since) });
            }
            let Some(tally) = interval else { return };
            let spans = meter.take_spans(now);
            (self.sink)(Event::Interval { tally, spans, last: meter.current().is_none(), is_cut_short });
        }
    }
}

impl<C: Codec> Handle<Prober<C>> {
    /// Tells a micro session what the kernel knows of its neighbour, whose address may change.
    pub fn follow_next_hop(&self, reflector: SocketAddr) {
        let address = self.binding().next_hop(reflector, false);
        self.post(move |prober, _| prober.set_next_hop(address));
    }
}

impl<C: Codec> Task for Prober<C> {
    fn receive(&mut self, datagram: &Datagram<'_>, io: &mut Io<'_>) -> bool {
        self.take_reply(datagram, io)
    }

    fn count_stray(&mut self, datagram: &Datagram<'_>, now: &Now) -> bool {
        match self.codec.decode(datagram, now) {
            Err(Rejection::Foreign) => return false,
            Err(Rejection::Unauthentic) => self.progress.unauthentic += 1,
            Err(Rejection::Unusable | Rejection::Failed { .. }) | Ok(_) => {}
        }
        if let Some(meter) = &mut self.meter {
            meter.receive_error();
        }
        true
    }

    fn icmp_error(&mut self, error: &IcmpError, now: &Now) -> bool {
        let sequence = self.codec.quoted_probe(error);
        sequence.is_some_and(|sequence| self.take_failure(sequence, error.into(), now) != ReplyKind::Unknown)
    }

    fn departed(&mut self, sequence: u32, time: Timestamp) {
        if let Some(meter) = &mut self.meter {
            meter.departed(sequence, time);
        }
    }

    fn departure_unknown(&mut self, sequence: u32) {
        if let Some(meter) = &mut self.meter {
            meter.departure_unknown(sequence);
        }
    }

    fn unsent(&mut self, sequence: u32, error: &io::Error, io: &mut Io<'_>) {
        self.take_back(sequence, error, io.own_fault(error, &self.envelope));
        self.settle(&io.recently(), io);
        self.report_state();
    }

    fn wake(&mut self, io: &mut Io<'_>) {
        self.advance(io);
    }

    fn deadline(&self) -> Option<Monotonic> {
        match self.phase {
            Phase::Pending => Some(self.pacer.due()),
            Phase::Running => {
                let slot = self.may_send().then(|| self.pacer.due());
                slot.into_iter().chain(self.meter.as_ref()?.deadline()).chain(self.detector.deadline()).min()
            }
            Phase::Lingering { until } => Some(until),
            Phase::New { .. } | Phase::Idle => None,
        }
    }

    fn next_socket(&self) -> usize {
        self.next_flow(SweptField::SourcePort)
    }

    fn slack(&self) -> Nanos {
        self.schedule.stream.interval() / 1000
    }

    fn prefetch(&self) {
        if let Some(meter) = &self.meter {
            meter.prefetch();
        }
    }

    fn close(&mut self, io: &mut Io<'_>) {
        self.halt(io);
    }
}
