//! Follows every probe of one run until it is answered or lost.
//!
//! A reply is counted when it arrives. Loss is counted in the order of sending, as probes leave the window
//! of unsettled ones: see [`settle`].

mod flows;
mod settle;

use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use self::flows::Flows;
use super::availability::{Availability, AvailabilityRule};
use super::delay_log::Delays;
use super::direction::Mark;
use super::distribution::Percent;
use super::outcomes::{Failure, Phases};
use super::sweep::Sweep;
use super::tally::{Tally, note_clock};
use crate::sys::cache;
use crate::time::{ErrorEstimate, Format, Monotonic, Nanos, Now, SECOND, Timestamp};

/// A probe that leaves more than this after its time is a late send.
const LATE_SEND: Nanos = 1_000_000;

/// The two clocks cannot be read at one instant, so a time this close to a boundary of UTC is that boundary.
const ALIGNMENT: Nanos = 200_000;

/// How a run is measured.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Method {
    /// A probe that is not answered within this time is lost.
    pub loss_threshold: Nanos,
    /// Without them, the run is one interval.
    pub intervals: Option<Intervals>,
    /// The reflector numbers its replies, which gives loss a direction.
    pub directional: bool,
    /// Every sample is kept, for exact percentiles.
    pub exact: bool,
    /// Without repeats.
    pub percentiles: Vec<Percent>,
    /// The lower bounds of the delay bins, rising.
    pub bins: Vec<Nanos>,
    pub availability: AvailabilityRule,
    pub sweep: Option<Sweep>,
}

impl Method {
    /// The longest run whose samples are all kept.
    const MAX_EXACT: u64 = 100_000;

    /// The usual way to measure a run of `count` probes, or one without end.
    pub fn new(count: Option<u64>) -> Self {
        Self {
            loss_threshold: 3 * SECOND,
            intervals: None,
            directional: false,
            exact: count.is_some_and(|count| count <= Self::MAX_EXACT),
            percentiles: [50.0, 95.0, 99.0, 99.9].map(Percent::from).into(),
            bins: Vec::new(),
            availability: AvailabilityRule::default(),
            sweep: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Intervals {
    pub length: Nanos,
    /// Intervals end when UTC is a multiple of their length.
    pub aligned: bool,
}

impl Intervals {
    /// What the wall clock shows at `moment`, where an interval starts or ends.
    fn boundary(self, moment: Monotonic, now: &Now) -> Timestamp {
        let time = now.wall_at(moment);
        let past = (time.0 + ALIGNMENT).rem_euclid(self.length) - ALIGNMENT;
        if self.aligned && past <= ALIGNMENT { time + -past } else { time }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reply {
    pub sequence: u32,
    /// What the reply echoes of its probe besides the sequence number, such as the timestamp.
    pub echo: u64,
    /// The probe may have been sent before this run began.
    pub predates_run: bool,
    pub arrived: Timestamp,
    pub stamped_by_kernel: bool,
    pub is_reassembled: bool,
    /// Absent from a plain echo.
    pub reflection: Option<Reflection>,
    pub forward: Observation,
    pub backward: Observation,
}

/// What a reflector adds to a reply.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reflection {
    pub sequence: u32,
    pub received: Timestamp,
    pub sent: Timestamp,
    pub error_estimate: ErrorEstimate,
}

/// What is known of the IP header in one direction.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Observation {
    pub ttl: Option<u8>,
    pub dscp: Option<u8>,
    pub sent_dscp: Option<u8>,
}

/// What a reply turned out to be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ReplyKind {
    /// The first reply to its probe, with the two-way, forward and backward delay where they are known.
    Answer {
        delays: Delays,
        reordered: bool,
    },
    Duplicate,
    Late,
    /// It is an error, and its probe is lost.
    Failed(Failure),
    /// It answers no probe that was sent. Nothing has been counted.
    Unknown,
}

#[derive(Debug)]
pub(crate) struct Meter {
    method: Arc<Method>,
    /// The intervals that have not been given up, oldest first. There are two only while one is ending.
    intervals: SmallVec<[Interval; 1]>,
    /// The probes from the oldest unsettled one on.
    window: VecDeque<Probe>,
    /// The number of the first probe in the window. Its low 32 bits are the sequence number.
    first: u64,
    /// Whether each of the latest settled probes has had a reply, by its number.
    replied: [u64; Self::MEMORY as usize / 64],
    flows: Flows,
    availability: Availability,
    /// Another run follows, and will decide the slots that this one leaves undecided.
    is_continued: bool,
    steps: u32,
    /// The `last_sent` of the latest probe's interval, before that probe.
    sent_before: Option<u32>,
}

#[derive(Debug)]
struct Interval {
    tally: Tally,
    /// The number of its first probe.
    first: u64,
    end: Option<Monotonic>,
    /// No further probe will join it.
    ended: bool,
    /// Its lost probes in the present gap. A sweep has that for each flow.
    undirected: u64,
}

#[derive(Clone, Copy, Debug)]
struct Probe {
    sent: Monotonic,
    echo: u64,
    state: ProbeState,
}

#[derive(Clone, Copy, Debug)]
enum ProbeState {
    Pending {
        departed: Timestamp,
        by_kernel: bool,
        /// False if it left at some later time.
        is_departure_known: bool,
        steps: u32,
    },
    Answered {
        delays: Delays,
        mark: Option<Mark>,
    },
    /// Its reply came after the loss threshold, or an error came in its place.
    Failed,
    /// The sender could not follow it to its end.
    Discarded,
    /// The kernel would not send it.
    Unsent,
    /// The sender lacks what it needs to send it, which says nothing of the path.
    Withheld,
}

impl Meter {
    /// A reply to a probe further back than this is late, even if it is a copy.
    const MEMORY: u64 = 1024;

    /// Starts a run, on a path that was last seen `available` or not.
    pub fn new(method: Arc<Method>, now: &Now, available: bool) -> Self {
        let mut meter = Self {
            intervals: SmallVec::new(),
            window: VecDeque::with_capacity(1),
            first: 0,
            replied: [0; _],
            flows: Flows::new(method.sweep),
            availability: Availability::new(method.availability, now.monotonic, available),
            is_continued: false,
            steps: now.steps,
            sent_before: None,
            method,
        };
        meter.open_interval(now.monotonic, now);
        meter
    }

    /// Starts a run that goes on with the sliding window of the run before.
    pub fn resume(method: Arc<Method>, now: &Now, mut availability: Availability) -> Self {
        let mut meter = Self::new(method, now, true);
        availability.resume(now.monotonic, &mut meter.intervals[0].tally.counts.availability);
        Self { availability, ..meter }
    }

    /// The sliding window for the next run, once the last interval of [`Self::pause`] has been taken.
    pub fn availability(&self) -> &Availability {
        &self.availability
    }

    /// How many probes there have been.
    pub fn probes(&self) -> u64 {
        self.first + self.window.len() as u64
    }

    pub fn is_settled(&self) -> bool {
        self.window.is_empty()
    }

    /// The interval in progress, unless the run is finished.
    pub fn current(&self) -> Option<&Tally> {
        self.intervals.last().map(|interval| &interval.tally)
    }

    /// Fetches what the next probe and its reply will write to, beyond the meter itself.
    pub fn prefetch(&self) {
        cache::prefetch_at(self.window.as_slices().0.as_ptr());
        if let Some(current) = self.current() {
            current.prefetch();
        }
    }

    /// Notes the next probe, sent at `now`. `echo` is what its reply must echo.
    pub fn probe(&mut self, echo: u64, lateness: Nanos, missed_slots: u64, now: &Now) {
        self.follow_clock(now);
        let sequence = self.probes() as u32;
        let Some(interval) = self.intervals.last_mut() else { return };
        let counts = &mut interval.tally.counts;
        counts.instrument.missed_slots += missed_slots;
        counts.instrument.late_sends += u64::from(lateness > LATE_SEND);
        counts.instrument.max_send_lateness = counts.instrument.max_send_lateness.max(lateness);
        note_clock(&mut counts.clock.sender, now.quality.synchronized, now.quality.error);
        counts.packets.sent += 1;
        self.sent_before = counts.packets.last_sent.replace(sequence);
        let state = ProbeState::Pending {
            departed: now.wall,
            by_kernel: false,
            is_departure_known: true,
            steps: now.steps,
        };
        self.window.push_back(Probe { sent: now.monotonic, echo, state });
        self.flows.rotate();
        self.count_in_flow(self.probes() - 1, |flow| flow.sent += 1);
    }

    /// Notes that the latest probe could not be sent after all. A fault of the sender's own says nothing of the path.
    pub fn unsent(&mut self, is_own_fault: bool) {
        let Some(Probe { state: state @ ProbeState::Pending { .. }, .. }) = self.window.back_mut() else {
            return;
        };
        *state = if is_own_fault { ProbeState::Withheld } else { ProbeState::Unsent };
        let sent_before = self.sent_before;
        let tally = &mut self.interval_of(self.probes() - 1).tally;
        if !is_own_fault {
            tally.outcomes_mut().unrouted += 1;
        }
        let packets = &mut tally.counts.packets;
        packets.sent -= 1;
        packets.send_errors += 1;
        packets.last_sent = sent_before;
        self.count_in_flow(self.probes() - 1, |flow| flow.take_back(is_own_fault));
    }

    /// Replaces the time at which a probe was handed to the kernel by the time at which it left. Stacked interfaces
    /// each report one, and the first counts.
    pub fn departed(&mut self, sequence: u32, time: Timestamp) {
        if let Some(ProbeState::Pending { departed, by_kernel, .. }) = self.state_of(sequence)
            && !*by_kernel
            && time >= *departed
        {
            *departed = time;
            *by_kernel = true;
        }
    }

    /// Notes that a probe waits in this host for a time that will not be known. It gives no delay.
    pub fn departure_unknown(&mut self, sequence: u32) {
        if let Some(ProbeState::Pending { is_departure_known, .. }) = self.state_of(sequence) {
            *is_departure_known = false;
        }
    }

    /// Counts a probe as lost before its time. Returns false if it is not awaited.
    pub fn fail(&mut self, sequence: u32, failure: Failure) -> bool {
        let Some(state @ ProbeState::Pending { .. }) = self.state_of(sequence) else { return false };
        *state = ProbeState::Failed;
        self.tally_of(sequence).outcomes_mut().add_failure(failure);
        true
    }

    /// Counts a probe as a local drop, if it is awaited.
    pub fn discard(&mut self, sequence: u32) {
        if let Some(state @ ProbeState::Pending { .. }) = self.state_of(sequence) {
            *state = ProbeState::Discarded;
        }
    }

    /// Notes the steps of a probe that has just been answered.
    pub fn add_phases(&mut self, sequence: u32, phases: &Phases) {
        if self.state_of(sequence).is_some() {
            self.tally_of(sequence).outcomes_mut().add_phases(phases);
        }
    }

    /// Of a probe in the window.
    fn tally_of(&mut self, sequence: u32) -> &mut Tally {
        &mut self.interval_of(self.first + u64::from(sequence.wrapping_sub(self.first as u32))).tally
    }

    fn state_of(&mut self, sequence: u32) -> Option<&mut ProbeState> {
        Some(&mut self.window.get_mut(sequence.wrapping_sub(self.first as u32) as usize)?.state)
    }

    /// Counts a datagram that is no usable reply.
    pub fn receive_error(&mut self) {
        if let Some(interval) = self.intervals.last_mut() {
            interval.tally.counts.packets.receive_errors += 1;
        }
    }

    /// Takes a reply that has measured something else, if it is the first to a probe that is not yet settled. The probe is
    /// lost, in neither direction.
    pub fn refuse(&mut self, reply: &Reply) -> bool {
        let index = reply.sequence.wrapping_sub(self.first as u32);
        let probe = self.window.get_mut(index as usize).filter(|probe| probe.echo == reply.echo);
        let Some(Probe { state: state @ ProbeState::Pending { .. }, .. }) = probe else { return false };
        *state = ProbeState::Failed;
        if let Some(reflection) = reply.reflection.filter(|_| self.method.directional) {
            let number = self.first + u64::from(index);
            let (place, sent) = self.flows.place(number, self.probes());
            self.flows.of(number).counter.further_reply(reflection.sequence, place, sent);
        }
        self.receive_error();
        true
    }

    pub fn reply(&mut self, reply: &Reply, now: &Now) -> ReplyKind {
        self.follow_clock(now);
        let behind = u64::from((self.probes() as u32).wrapping_sub(reply.sequence));
        let number = self.probes().checked_sub(behind).filter(|_| behind > 0);
        let probe = number.and_then(|number| self.window.get(number.checked_sub(self.first)? as usize));
        let (number, verdict) = match (number, probe.copied()) {
            (Some(number), Some(probe)) if probe.echo == reply.echo => match probe.state {
                ProbeState::Pending { departed, by_kernel, is_departure_known, steps } => {
                    // The wall clock is useless across a step, and a step too small to notice shows as a
                    // round trip longer than the time that has passed.
                    let elapsed = reply.arrived - departed;
                    let passed = now.monotonic - probe.sent;
                    let timed = is_departure_known && steps == now.steps && elapsed <= passed + LATE_SEND;
                    if (if timed { elapsed } else { passed }) <= self.method.loss_threshold {
                        return self.answer(number, reply, timed.then_some(departed), by_kernel, now);
                    }
                    self.window[(number - self.first) as usize].state = ProbeState::Failed;
                    (number, ReplyKind::Late)
                }
                ProbeState::Answered { .. } | ProbeState::Failed => (number, ReplyKind::Duplicate),
                ProbeState::Discarded | ProbeState::Unsent | ProbeState::Withheld => {
                    return ReplyKind::Unknown;
                }
            },
            _ if reply.predates_run => {
                self.count_surplus(self.probes(), ReplyKind::Late);
                return ReplyKind::Late;
            }
            (Some(number), None) if self.first - number > Self::MEMORY => (number, ReplyKind::Late),
            (Some(number), None) if self.set_replied(number, true) => (number, ReplyKind::Duplicate),
            (Some(number), None) => (number, ReplyKind::Late),
            _ => return ReplyKind::Unknown,
        };
        if let Some(reflection) = reply.reflection.filter(|_| self.method.directional)
            && self.flows.remembers(number)
        {
            let (place, sent) = self.flows.place(number, self.probes());
            let flow = self.flows.of(number);
            let fits = flow.counter.further_reply(reflection.sequence, place, sent).is_some();
            if fits && verdict == ReplyKind::Late && number < self.first {
                flow.gap.note_late_reply(number);
            }
        }
        self.count_surplus(number, verdict);
        verdict
    }

    fn answer(
        &mut self,
        number: u64,
        reply: &Reply,
        departed: Option<Timestamp>,
        by_kernel: bool,
        now: &Now,
    ) -> ReplyKind {
        let delays = departed.and_then(|departed| reply.delays(departed)).unwrap_or_default();
        let reflection = reply.reflection.filter(|_| self.method.directional);
        let (place, sent) = self.flows.place(number, self.probes());
        let flow = self.flows.of(number);
        let mark = reflection.map(|reflection| flow.counter.first_reply(reflection.sequence, place, sent));
        let reordered = number < flow.expected;
        flow.expected = flow.expected.max(number + 1);
        let previous = flow.previous;

        let index = |number: u64| (number - self.first) as usize;
        self.window[index(number)].state = ProbeState::Answered { delays, mark };
        let before = self.flows.among(number, self.first..number).next_back();
        let before = before.map_or(previous, |before| self.window[index(before)].delays());
        let next = self.flows.among(number, number + 1..self.probes()).next();
        if let Some(next) = next {
            let after = self.window[index(next)].delays();
            self.interval_of(next).tally.add_variation(delays, after);
        }
        self.count_in_flow(number, |flow| flow.add_reply(reply, delays[0]));

        let tally = &mut self.interval_of(number).tally;
        tally.add_delays(before, delays);
        tally.add_circumstances(reply, by_kernel);
        let counts = &mut tally.counts;
        counts.packets.received += 1;
        counts.packets.reordered += u64::from(reordered);
        counts.packets.fragmented_replies += u64::from(reply.is_reassembled);
        counts.packets.last_received = Some(reply.sequence);
        counts.instrument.untimed_replies += u64::from(delays[0].is_none());
        let format = reply.reflection.map_or(Format::Ntp, |r| r.error_estimate.format());
        note_clock(&mut counts.clock.sender, now.quality.is_true_in(format), now.quality.error);
        ReplyKind::Answer { delays, reordered }
    }

    /// Counts a copy or a late reply in the interval of its probe, or else in the one in progress.
    fn count_surplus(&mut self, number: u64, verdict: ReplyKind) {
        let own = self.intervals.iter().rposition(|interval| interval.first <= number);
        let index = own.unwrap_or(self.intervals.len().wrapping_sub(1));
        let Some(interval) = self.intervals.get_mut(index) else { return };
        let packets = &mut interval.tally.counts.packets;
        *(if verdict == ReplyKind::Duplicate { &mut packets.duplicates } else { &mut packets.late }) += 1;
    }

    fn interval_of(&mut self, number: u64) -> &mut Interval {
        let index = self.interval_index(number);
        &mut self.intervals[index]
    }

    fn interval_index(&self, number: u64) -> usize {
        // An interval is given up only once none of its probes is in the window.
        self.intervals.partition_point(|interval| interval.first <= number) - 1
    }

    /// Returns what was noted before.
    fn set_replied(&mut self, number: u64, replied: bool) -> bool {
        let word = &mut self.replied[(number % Self::MEMORY / 64) as usize];
        let bit = 1 << (number % 64);
        let before = *word & bit != 0;
        *word = if replied { *word | bit } else { *word & !bit };
        before
    }

    /// Marks a step of the wall clock, and starts the next interval when its time has come.
    fn follow_clock(&mut self, now: &Now) {
        if std::mem::replace(&mut self.steps, now.steps) != now.steps {
            self.intervals.iter_mut().for_each(|interval| interval.tally.counts.clock.stepped = true);
        }
        let (Some(current), Some(intervals)) = (self.intervals.last_mut(), self.method.intervals) else {
            return;
        };
        if let Some(end) = current.end.filter(|&end| end <= now.monotonic && !current.ended) {
            current.end_at(end, intervals.boundary(end, now));
            // Intervals that passed while the process stood still are left out.
            let start = now.monotonic + -((now.monotonic - end) % intervals.length);
            self.open_interval(start, now);
        }
    }

    fn open_interval(&mut self, start: Monotonic, now: &Now) {
        let start_time = self.method.intervals.map_or(now.wall_at(start), |it| it.boundary(start, now));
        let end = self.method.intervals.map(|Intervals { length, aligned }| {
            start + if aligned { length - start_time.0.rem_euclid(length) } else { length }
        });
        let tally = Tally::new(self.method.clone(), start_time);
        self.intervals.push(Interval { tally, first: self.probes(), end, ended: false, undirected: 0 });
        self.flows.open_interval();
    }
}

impl Interval {
    fn end_at(&mut self, end: Monotonic, time: Timestamp) {
        self.end = Some(end);
        self.ended = true;
        self.tally.counts.end_time = Some(time);
    }
}

impl Probe {
    fn delays(&self) -> Delays {
        if let ProbeState::Answered { delays, .. } = self.state { delays } else { [None; 3] }
    }
}

impl Reply {
    /// Nothing if the reflector claims to have held the probe for less than no time, or for longer than
    /// it was away.
    fn delays(&self, departed: Timestamp) -> Option<Delays> {
        let elapsed = self.arrived - departed;
        let Some(Reflection { received, sent, .. }) = self.reflection else {
            return (elapsed >= 0).then_some([Some(elapsed), None, None]);
        };
        let held = sent - received;
        (0..=elapsed)
            .contains(&held)
            .then(|| [elapsed - held, received - departed, self.arrived - sent].map(Some))
    }
}
