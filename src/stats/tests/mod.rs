//! Whole runs over a simulated path, on a virtual clock. The expected figures are worked out by hand, or
//! counted by the path itself.

mod delay;
mod intervals;
mod loss;
mod sweep;

use std::collections::BTreeMap;
use std::sync::Arc;

use super::*;
use crate::time::{ClockQuality, ErrorEstimate, Format, Monotonic, Nanos, Now, SECOND, Timestamp};

const MS: Nanos = 1_000_000;
/// A quarter of a second past a whole minute.
const EPOCH: Nanos = 1_800_000_000 * SECOND + 250 * MS;

/// Probes leave every 100 ms, take 5 ms out, 1 ms in the reflector and 3 ms back, and are lost after 1 s.
struct Link {
    method: Method,
    /// The delay of each copy, for the probes and replies that are not ordinary.
    out: BTreeMap<u32, Vec<Nanos>>,
    back: BTreeMap<u32, Vec<Nanos>>,
    /// The same for every probe of some flows of a sweep, by the number that the probe has within its flow.
    flow_out: fn(usize, usize) -> Option<Vec<Nanos>>,
    flow_back: fn(usize, usize) -> Option<Vec<Nanos>>,
    /// The flow of each probe.
    flows: Vec<usize>,
    /// Of the first flow, and of the others.
    counter: u32,
    counters: BTreeMap<usize, u32>,
    swept: SweepTallies,
    /// The reflector starts counting anew when this probe arrives.
    restart: Option<u32>,
    /// The reflector's clock less the sender's.
    offset: Nanos,
    synchronized: bool,
    /// What each clock says of itself.
    clock_error: Nanos,
    /// When the sender's clock steps, and how far.
    step: Option<(Nanos, Nanos)>,
    unsent: Vec<u32>,
    dropped_locally: Vec<u32>,
    stop: Option<Nanos>,
    changes: Vec<(bool, Nanos)>,
}

enum Happening {
    Send(u32),
    Reflect(u32),
    Arrive(Reply),
}

impl Link {
    fn new() -> Self {
        let method = Method {
            loss_threshold: SECOND,
            intervals: None,
            directional: true,
            exact: true,
            percentiles: vec![50.0.into(), 90.0.into()],
            bins: Vec::new(),
            availability: AvailabilityRule { window: 3, ..AvailabilityRule::default() },
            sweep: None,
        };
        let counter = 0;
        let restart = None;
        let offset = 0;
        let synchronized = true;
        let step = None;
        let stop = None;
        Self {
            method,
            out: BTreeMap::new(),
            back: BTreeMap::new(),
            flow_out: |_, _| None,
            flow_back: |_, _| None,
            flows: Vec::new(),
            counter,
            counters: BTreeMap::new(),
            swept: SweepTallies::default(),
            restart,
            offset,
            synchronized,
            clock_error: 1000,
            step,
            unsent: Vec::new(),
            dropped_locally: Vec::new(),
            stop,
            changes: Vec::new(),
        }
    }

    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn every(self, seconds: Nanos) -> Self {
        self.with(|link| link.method.intervals = Some(Intervals { length: seconds * SECOND, aligned: false }))
    }

    fn out(mut self, probes: impl IntoIterator<Item = u32>, millis: &[Nanos]) -> Self {
        self.out.extend(probes.into_iter().map(|probe| (probe, millis.iter().map(|ms| ms * MS).collect())));
        self
    }

    fn back(mut self, probes: impl IntoIterator<Item = u32>, millis: &[Nanos]) -> Self {
        self.back.extend(probes.into_iter().map(|probe| (probe, millis.iter().map(|ms| ms * MS).collect())));
        self
    }

    fn now(&self, time: Nanos) -> Now {
        let step = self.step.filter(|&(at, _)| at <= time);
        Now {
            monotonic: Monotonic(time),
            wall: Timestamp(EPOCH + time + step.map_or(0, |(_, size)| size)),
            quality: ClockQuality { synchronized: true, error: self.clock_error, tai_offset: 37 },
            steps: step.is_some().into(),
        }
    }

    fn once(mut self, count: u32) -> Summary {
        let [summary] = self.run(count).try_into().unwrap();
        summary
    }

    fn run(&mut self, count: u32) -> Vec<Summary> {
        let mut meter = Meter::new(Arc::new(self.method.clone()), &self.now(0), true);
        let mut agenda: BTreeMap<_, _> =
            (0..count).map(|probe| ((Nanos::from(probe) * 100 * MS, 0), Happening::Send(probe))).collect();
        let mut summaries = Vec::new();
        let mut serial = 0;
        let mut finished = false;
        while !finished {
            let next = agenda.first_key_value().map(|(&(time, _), _)| time);
            let time =
                next.into_iter().chain(meter.deadline().map(|due| due.0)).chain(self.stop).min().unwrap();
            let now = self.now(time);
            if next == Some(time) {
                for (delay, happening) in self.happen(agenda.pop_first().unwrap().1, &mut meter, &now) {
                    serial += 1;
                    agenda.insert((time + delay, serial), happening);
                }
            }
            let timed_out = std::cell::Cell::new(0);
            let dropped_locally = |_| self.dropped_locally.contains(&timed_out.get());
            meter.settle(&now, now.monotonic, |probe| timed_out.set(probe), dropped_locally);
            finished = self.stop.map_or(agenda.is_empty() && meter.is_settled(), |stop| stop == time);
            if finished {
                meter.finish(&now);
            }
            summaries.extend(std::iter::from_fn(|| meter.take_interval()).map(|tally| tally.summarize()));
            self.changes.extend(std::iter::from_fn(|| meter.take_change()).map(|(up, since)| (up, since.0)));
        }
        self.swept = meter.flows();
        summaries
    }

    fn happen(&mut self, happening: Happening, meter: &mut Meter, now: &Now) -> Vec<(Nanos, Happening)> {
        match happening {
            Happening::Send(probe) => {
                let sent = !self.unsent.contains(&probe);
                let flow = meter.next_flow().map_or(0, |(_, flow)| flow);
                let place = probe as usize / self.method.sweep.map_or(1, |sweep| sweep.flows.into());
                self.flows.push(flow);
                self.out.extend((self.flow_out)(flow, place).map(|copies| (probe, copies)));
                self.back.extend((self.flow_back)(flow, place).map(|copies| (probe, copies)));
                meter.probe(probe.into(), 0, 0, now);
                if !sent {
                    meter.unsent(false);
                }
                let copies = self.out.get(&probe).cloned().unwrap_or(vec![5 * MS]);
                copies.into_iter().filter(|_| sent).map(|delay| (delay, Happening::Reflect(probe))).collect()
            }
            Happening::Reflect(probe) => {
                let counter = match self.flows[probe as usize] {
                    0 => &mut self.counter,
                    flow => self.counters.entry(flow).or_default(),
                };
                let sequence = if self.restart == Some(probe) { 0 } else { *counter };
                *counter = sequence.wrapping_add(1);
                let received = Timestamp(EPOCH + now.monotonic.0 + self.offset);
                let quality = ClockQuality { synchronized: self.synchronized, ..now.quality };
                let error_estimate = ErrorEstimate::new(quality, Format::Ntp);
                let reflection = Some(Reflection { sequence, received, sent: received + MS, error_estimate });
                let reply = Reply { sequence: probe, echo: probe.into(), reflection, ..Reply::default() };
                let copies = self.back.get(&probe).cloned().unwrap_or(vec![3 * MS]);
                copies.into_iter().map(|delay| (MS + delay, Happening::Arrive(reply))).collect()
            }
            Happening::Arrive(reply) => {
                assert_ne!(meter.reply(&Reply { arrived: now.wall, ..reply }, now), ReplyKind::Unknown);
                Vec::new()
            }
        }
    }
}

/// Two-way, forward, backward and of unknown direction.
fn lost(summary: &Summary) -> [u64; 4] {
    let [two_way, forward, backward] = Direction::ALL.map(|direction| summary.loss[direction].unwrap().count);
    [two_way, forward, backward, summary.packets.lost_in_unknown_direction]
}

fn spread(min: Nanos, avg: Nanos, max: Nanos) -> Option<Spread> {
    Some(Spread { min, avg, max })
}
