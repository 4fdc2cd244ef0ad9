//! The running counts of one measurement interval.

use std::sync::Arc;

use super::distribution::{Distribution, Percent};
use super::meter::{Method, Observation, Reply};
use super::summary::{
    AvailableTime, Bin, Clock, Clocks, Delay, Direction, Headers, Instrument, Loss, Packets, Path,
    PerDirection, Percentile, Summary, TimestampSource,
};
use crate::time::{Nanos, Timestamp};

/// The delays of one probe, in the order of [`Direction::ALL`]. An echo has no one-way delays.
pub(super) type Delays = [Option<Nanos>; 3];

#[derive(Clone, Debug)]
pub(crate) struct Tally {
    method: Arc<Method>,
    pub(super) counts: Counts,
    delay: [Distribution; 3],
    variation: [Distribution; 3],
    bins: Vec<[u64; 3]>,
    pub(super) loss: [Bursts; 3],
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
        let distributions = || std::array::from_fn(|_| Distribution::new(method.exact));
        Self {
            counts: Counts { start_time, ..Counts::default() },
            delay: distributions(),
            variation: distributions(),
            bins: vec![[0; 3]; method.bins.len()],
            loss: Default::default(),
            method,
        }
    }

    pub fn summarize(&self) -> Summary {
        let Counts { start_time, end_time, packets, availability, clock, instrument, path } =
            self.counts.clone();
        let mut summary = Summary {
            start_time,
            end_time,
            packets,
            delay: PerDirection::from_fn(|direction| self.delay_in(direction)),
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
        let synchronized = [clock.sender, clock.reflector].iter().all(|c| c.is_some_and(|c| c.synchronized));
        let one_way = [&summary.delay.forward, &summary.delay.backward];
        let causal = one_way.iter().all(|delay| delay.as_ref().is_some_and(|delay| delay.min >= 0));
        clock.one_way_trusted = synchronized && causal && !clock.stepped;
        summary
    }

    fn delay_in(&self, direction: Direction) -> Option<Delay> {
        let delay = &self.delay[direction as usize];
        let variation = &self.variation[direction as usize];
        let spread = delay.spread()?;
        let wanted = &self.method.percentiles;
        let mut variations = variation.percentiles(wanted).into_iter();
        let percentiles = wanted.iter().zip(delay.percentiles(wanted)).map(|(&percent, delay)| Percentile {
            percent,
            delay,
            variation: variations.next(),
            pdv: delay.saturating_sub(spread.min),
        });
        let bins = self.method.bins.iter().zip(&self.bins);
        Some(Delay {
            samples: delay.count(),
            min: spread.min,
            avg: spread.avg,
            max: spread.max,
            standard_deviation: delay.deviation(),
            variation: variation.spread(),
            percentiles: percentiles.collect(),
            bins: bins.map(|(&lower_bound, n)| Bin { lower_bound, count: n[direction as usize] }).collect(),
        })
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
        // While nothing at all comes back, no loss has a direction, and 0% would be a lie.
        let blind =
            direction != Direction::TwoWay && packets.received == 0 && bursts.lost < self.loss[0].lost;
        Some(Loss {
            count: bursts.lost,
            percent: Percent::ratio(bursts.lost, offered).filter(|_| !blind),
            bursts: bursts.count,
            burst_min: bursts.min,
            burst_max: bursts.max,
        })
    }

    pub(super) fn add_delays(&mut self, delays: Delays) {
        for (direction, delay) in delays.into_iter().enumerate() {
            let Some(delay) = delay else { continue };
            self.delay[direction].add(delay);
            if let Some(bin) = self.method.bins.partition_point(|&bound| bound <= delay).checked_sub(1) {
                self.bins[bin][direction] += 1;
            }
        }
    }

    /// Adds the variation between two consecutive probes (RFC 3393).
    pub(super) fn add_variation(&mut self, first: Delays, second: Delays) {
        for (variation, pair) in self.variation.iter_mut().zip(first.into_iter().zip(second)) {
            if let (Some(first), Some(second)) = pair {
                variation.add(second.saturating_sub(first).saturating_abs());
            }
        }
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

fn note_headers(headers: &mut Headers, seen: Observation) {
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

    pub fn end(&mut self) {
        let length = std::mem::take(&mut self.current);
        if length > 0 {
            self.min = if self.count == 0 { length } else { self.min.min(length) };
            self.max = self.max.max(length);
            self.count += 1;
        }
    }
}
