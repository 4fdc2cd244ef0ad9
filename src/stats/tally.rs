//! The running counts of one measurement interval.

use std::sync::Arc;

use super::delay_log::{DelayLog, Delays, Samples};
use super::distribution::Percent;
use super::meter::{Method, Observation, Reply};
use super::outcomes::{OutcomeTally, Outcomes};
use super::summary::{
    AvailableTime, Clock, Clocks, Delay, Direction, Headers, Instrument, Loss, Packets, Path, PerDirection,
    Summary, TimestampSource,
};
use crate::time::{Nanos, Timestamp};

#[derive(Clone, Debug)]
pub(crate) struct Tally {
    method: Arc<Method>,
    pub(super) counts: Counts,
    delays: DelayLog,
    pub(super) loss: [Bursts; 3],
    /// Only once there is something to count, which for most tests is never.
    outcomes: Option<Box<OutcomeTally>>,
}

/// The figures of a [`Summary`] that need no further work. Every running test holds these, and a whole summary
/// would take three times the memory.
#[derive(Clone, Debug, Default)]
pub(super) struct Counts {
    pub start_time: Timestamp,
    pub end_time: Option<Timestamp>,
    pub packets: Packets,
    pub availability: AvailableTime,
    pub clock: Clocks,
    pub instrument: Instrument,
    pub path: Path,
}

impl Tally {
    pub fn new(method: Arc<Method>, start_time: Timestamp) -> Self {
        Self {
            counts: Counts { start_time, ..Counts::default() },
            delays: DelayLog::new(),
            loss: Default::default(),
            outcomes: None,
            method,
        }
    }

    pub fn summarize(&self) -> Summary {
        self.summarize_with_samples().0
    }

    pub fn summarize_with_samples(&self) -> (Summary, PerDirection<Samples>) {
        let mut delays = self.delays.summarize(&self.method);
        let samples = PerDirection::from_fn(|direction| {
            delays[direction].as_mut().map(|(_, samples)| std::mem::take(samples)).unwrap_or_default()
        });
        let Counts { start_time, end_time, packets, availability, clock, instrument, path } =
            self.counts.clone();
        let mut summary = Summary {
            start_time,
            end_time,
            packets,
            delay: PerDirection::from_fn(|direction| delays[direction].take().map(|(delay, _)| delay)),
            exact_percentiles: self.method.exact,
            loss: PerDirection::from_fn(|direction| self.loss_in(direction)),
            availability,
            clock,
            instrument,
            path,
        };

        let packets = &mut summary.packets;
        let [lost, forward, backward] = self.loss.map(|bursts| bursts.lost);
        packets.unsettled = packets.sent - packets.received - lost - summary.instrument.local_drops;
        packets.lost_in_unknown_direction = lost - forward - backward;

        let clock = &mut summary.clock;
        let synchronized = |clock: Option<Clock>| clock.filter(|clock| clock.synchronized);
        let error = synchronized(clock.sender).zip(synchronized(clock.reflector));
        let error = error.map(|(sender, reflector)| sender.error.saturating_add(reflector.error));
        let is_credible = |delay: &Delay| delay.min >= 0 && error.is_some_and(|error| error < delay.avg);
        let one_way = [&summary.delay.forward, &summary.delay.backward];
        clock.one_way_trusted =
            !clock.stepped && one_way.iter().all(|it| it.as_ref().is_some_and(is_credible));
        (summary, samples)
    }

    pub fn outcomes(&self) -> Outcomes {
        let lost = self.loss[Direction::TwoWay as usize].lost;
        self.outcomes.as_deref().unwrap_or(&OutcomeTally::default()).summarize(lost)
    }

    pub(super) fn outcomes_mut(&mut self) -> &mut OutcomeTally {
        self.outcomes.get_or_insert_default()
    }

    fn loss_in(&self, direction: Direction) -> Option<Loss> {
        let Counts { packets, instrument, .. } = &self.counts;
        let mut bursts = self.loss[direction as usize];
        bursts.end();
        // A probe that may yet be answered or lost would pass for an answered one.
        let settled = packets.received + instrument.local_drops + self.loss[0].lost;
        let offered = match direction {
            Direction::TwoWay => settled,
            _ if !self.method.directional => return None,
            Direction::Forward => settled,
            Direction::Backward => packets.received + instrument.local_drops + bursts.lost,
        };
        // While nothing at all comes back, no loss has a direction, and 0% would be a lie. In a sweep, a whole round
        // of losses at the interval's end may still lack theirs.
        let [lost, forward, backward] = self.loss.map(|bursts| bursts.lost);
        let blind = match direction {
            Direction::TwoWay => false,
            _ if packets.received == 0 => bursts.lost < lost,
            _ => self.method.sweep.is_some() && forward + backward < lost,
        };
        Some(Loss {
            count: bursts.lost,
            percent: Percent::ratio(bursts.lost, offered).filter(|_| !blind),
            bursts: bursts.count,
            burst_min: bursts.min,
            burst_max: bursts.max,
        })
    }

    pub(super) fn prefetch(&self) {
        self.delays.prefetch();
    }

    /// Adds a probe's delays, and their variation from those of the probe `before` it (RFC 3393).
    pub(super) fn add_delays(&mut self, before: Delays, delays: Delays) {
        self.delays.add(before, delays, true, &self.method);
    }

    /// Adds only the variation, where the second probe was answered first.
    pub(super) fn add_variation(&mut self, first: Delays, second: Delays) {
        self.delays.add(first, second, false, &self.method);
    }

    /// Notes what a reply tells of the clocks and the path.
    pub(super) fn add_circumstances(&mut self, reply: &Reply, departure_by_kernel: bool) {
        let Counts { clock, instrument, path, .. } = &mut self.counts;
        note_source(&mut instrument.send_timestamps, departure_by_kernel);
        note_source(&mut instrument.receive_timestamps, reply.stamped_by_kernel);
        note_headers(&mut path.forward, reply.forward);
        note_headers(&mut path.backward, reply.backward);
        if let Some(reflection) = &reply.reflection {
            let estimate = reflection.error_estimate;
            note_clock(&mut clock.reflector, estimate.is_synchronized(), estimate.error());
            clock.reflector_format = Some(estimate.format());
        }
    }
}

pub(super) fn note_clock(worst: &mut Option<Clock>, synchronized: bool, error: Nanos) {
    let worst = worst.get_or_insert(Clock { synchronized, error });
    *worst = Clock { synchronized: worst.synchronized && synchronized, error: worst.error.max(error) };
}

fn note_source(known: &mut Option<TimestampSource>, kernel: bool) {
    let source = if kernel { TimestampSource::Kernel } else { TimestampSource::Application };
    *known = Some(if known.is_none_or(|known| known == source) { source } else { TimestampSource::Mixed });
}

pub(super) fn note_headers(headers: &mut Headers, seen: Observation) {
    headers.ttl = seen.ttl.or(headers.ttl);
    headers.dscp = seen.dscp.or(headers.dscp);
    if let (Some(sent), Some(arrived)) = (seen.sent_dscp, seen.dscp) {
        *headers.remarked.get_or_insert(0) += u64::from(sent != arrived);
    }
}

/// Losses, and the runs that they come in.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bursts {
    lost: u64,
    count: u64,
    min: u64,
    max: u64,
    current: u64,
}

impl Bursts {
    pub fn extend(&mut self, lost: u64) {
        self.lost += lost;
        self.current += lost;
    }

    /// Counts losses of which it is not known what runs they are part of.
    pub fn add_scattered(&mut self, lost: u64) {
        self.lost += lost;
    }

    pub fn end(&mut self) {
        let length = std::mem::take(&mut self.current);
        if length > 0 {
            self.min = if self.count == 0 { length } else { self.min.min(length) };
            self.max = self.max.max(length);
            self.count += 1;
        }
    }
}
