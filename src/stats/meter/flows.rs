//! What a meter follows for each flow apart. A test without a sweep has one flow.
//!
//! The flows of a sweep take different paths, and a reflector counts each source port as a session. So only the probes
//! of one flow can be compared for their order, their delay variation and the reflector's numbers.

use std::collections::VecDeque;
use std::ops::Range;

use rand::seq::SliceRandom;

use super::super::delay_log::Delays;
use super::super::direction::ReflectorCounter;
use super::super::sweep::{FlowTally, Sweep, SweepTallies, SweptField};
use super::settle::Gap;
use super::{Meter, Tally};

#[derive(Debug)]
pub(super) struct Flows {
    /// Unused in a sweep.
    only: Flow,
    rotation: Option<Box<Rotation>>,
}

#[derive(Debug, Default)]
pub(super) struct Flow {
    /// The delays of its last probe before the window.
    pub previous: Delays,
    /// One more than its highest probe answered: NextExp of RFC 4737.
    pub expected: u64,
    pub counter: ReflectorCounter,
    pub gap: Gap,
    /// How many of its latest settled probes were lost, up to 255.
    pub lost_in_a_row: u8,
}

/// Each round has one probe of each flow.
#[derive(Debug)]
struct Rotation {
    sweep: Sweep,
    flows: Box<[Flow]>,
    /// The probes that each flow has had in this run.
    sent: Box<[u64]>,
    /// The flows that have yet to send in this round, the next one last. Never empty.
    round: Vec<u16>,
    /// For each probe from number `first` on: its flow, and how many probes that had before it.
    probes: VecDeque<(u16, u64)>,
    first: u64,
    /// For each interval of the meter.
    open: Vec<Box<[FlowTally]>>,
    closed: SweepTallies,
}

impl Flows {
    pub fn new(sweep: Option<Sweep>) -> Self {
        let rotation = sweep.map(|sweep| Rotation {
            sweep,
            flows: (0..sweep.flows).map(|_| Flow::default()).collect(),
            sent: vec![0; sweep.flows.into()].into(),
            round: (0..sweep.flows).rev().collect(),
            probes: VecDeque::new(),
            first: 0,
            open: Vec::new(),
            closed: SweepTallies::default(),
        });
        Self { only: Flow::default(), rotation: rotation.map(Box::new) }
    }

    /// Whether the flow of this probe is known. That of every probe in the window is.
    pub fn remembers(&self, number: u64) -> bool {
        self.rotation.as_ref().is_none_or(|rotation| number >= rotation.first)
    }

    pub fn of(&mut self, number: u64) -> &mut Flow {
        match &mut self.rotation {
            Some(rotation) => &mut rotation.flows[rotation.flow_of(number)],
            None => &mut self.only,
        }
    }

    /// The number that a probe has within its flow, and how many of all the `probes` are that flow's.
    pub fn place(&self, number: u64, probes: u64) -> (u64, u64) {
        let Some(rotation) = &self.rotation else { return (number, probes) };
        let (flow, place) = rotation.probe(number);
        (place, rotation.sent[usize::from(flow)])
    }

    /// Those of the `probes` that are of the same flow as probe `number`.
    pub fn among(&self, number: u64, probes: Range<u64>) -> impl DoubleEndedIterator<Item = u64> {
        let rotation = self.rotation.as_deref().map(|rotation| (rotation, rotation.flow_of(number)));
        probes.filter(move |&other| rotation.is_none_or(|(rotation, flow)| rotation.flow_of(other) == flow))
    }

    /// Notes that the next probe has been sent.
    pub fn rotate(&mut self) {
        let Some(rotation) = self.rotation.as_deref_mut() else { return };
        let Some(flow) = rotation.round.pop() else { return };
        let sent = &mut rotation.sent[usize::from(flow)];
        rotation.probes.push_back((flow, *sent));
        *sent += 1;
        if rotation.round.is_empty() {
            // In a fixed order, a path that loses or delays every fourth packet would always hit the same flows.
            rotation.round.extend(0..rotation.sweep.flows);
            rotation.round.shuffle(&mut rand::rng());
        }
    }

    pub fn forget_before(&mut self, number: u64) {
        if let Some(rotation) = self.rotation.as_deref_mut().filter(|rotation| rotation.first < number) {
            rotation.probes.drain(..(number - rotation.first) as usize);
            rotation.first = number;
        }
    }

    /// In a sweep: the counts of a probe's flow, in the meter's interval at `index`.
    pub fn tally(&mut self, index: usize, number: u64) -> Option<&mut FlowTally> {
        let rotation = self.rotation.as_deref_mut()?;
        let flow = rotation.flow_of(number);
        Some(&mut rotation.open[index][flow])
    }

    /// Whether an answer in the window, which begins at `first`, will tell the direction of a loss in the oldest
    /// interval. That has `undirected` ones, unless it is of a sweep.
    pub fn awaits_direction(&self, undirected: u64, first: u64) -> bool {
        let awaits = |flow: &Flow, undirected| undirected > 0 && flow.expected > first;
        match &self.rotation {
            Some(it) => it.flows.iter().zip(&it.open[0]).any(|(flow, tally)| awaits(flow, tally.undirected)),
            None => awaits(&self.only, undirected),
        }
    }

    pub fn open_interval(&mut self) {
        if let Some(rotation) = &mut self.rotation {
            rotation.open.push(vec![FlowTally::default(); rotation.flows.len()].into());
        }
    }

    /// The meter has given up its oldest interval.
    pub fn close_interval(&mut self, Tally { counts, .. }: &Tally) {
        if let Some(rotation) = self.rotation.as_deref_mut() {
            let time = counts.start_time..counts.end_time.unwrap_or(counts.start_time);
            rotation.closed.push(time, rotation.open.remove(0), &rotation.sweep);
        }
    }
}

impl Rotation {
    fn probe(&self, number: u64) -> (u16, u64) {
        self.probes[(number - self.first) as usize]
    }

    fn flow_of(&self, number: u64) -> usize {
        self.probe(number).0.into()
    }
}

impl Meter {
    /// Goes on with the round and the figures of the run before, so that short runs reach every flow too.
    pub fn continuing_sweep(mut self, before: Option<Self>) -> Self {
        if let Some((own, before)) = self.flows.rotation.as_mut().zip(before.and_then(|it| it.flows.rotation))
        {
            own.round = before.round;
            own.closed = before.closed;
        }
        self
    }

    /// In a sweep: what the flows differ in, and the one that the next probe must take. The very first takes flow zero.
    pub fn next_flow(&self) -> Option<(SweptField, usize)> {
        let rotation = self.flows.rotation.as_ref()?;
        Some((rotation.sweep.field, (*rotation.round.last()?).into()))
    }

    /// The figures of a sweep's flows in the latest intervals that were given up.
    pub fn flows(&self) -> SweepTallies {
        self.flows.rotation.as_ref().map(|rotation| rotation.closed.clone()).unwrap_or_default()
    }

    pub fn forget_flows(&mut self) {
        if let Some(rotation) = &mut self.flows.rotation {
            rotation.closed = SweepTallies::default();
        }
    }

    /// In a sweep, changes the counts of a probe's flow in that probe's interval.
    pub(super) fn count_in_flow(&mut self, number: u64, count: impl FnOnce(&mut FlowTally)) {
        if self.flows.rotation.is_some() {
            self.count_in_flow_at(self.interval_index(number), number, count);
        }
    }

    /// The same in the interval at `index`.
    pub(super) fn count_in_flow_at(&mut self, index: usize, number: u64, count: impl FnOnce(&mut FlowTally)) {
        if let Some(flow) = self.flows.tally(index, number) {
            count(flow);
        }
    }
}
