//! Gathers the entries of one flow at one point, and closes them into blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::block::{Block, Cell, CellId, Doubt, Sample};
use super::entry::{Key, Kind, MAX_SAMPLES, Tally};
use super::flow::{Colour, Flow, Method};
use crate::time::{Nanos, Timestamp};

pub(super) struct BlockBuilder {
    flow: Arc<Flow>,
    scheme: u32,
    tallies: BTreeMap<Key, Tally>,
    /// What opened a block, by its number and cell.
    openers: BTreeMap<(u64, u8), u32>,
    /// When each cell's last packet came in the block that was closed last.
    latest: BTreeMap<u8, Timestamp>,
    /// Times in which counts cannot be trusted.
    doubtful_times: Vec<(RangeInclusive<Timestamp>, Doubt)>,
}

impl BlockBuilder {
    pub fn new(flow: Arc<Flow>) -> Self {
        Self {
            scheme: flow.scheme(),
            flow,
            tallies: BTreeMap::new(),
            openers: BTreeMap::new(),
            latest: BTreeMap::new(),
            doubtful_times: Vec::new(),
        }
    }

    pub fn add(&mut self, key: Key, tally: &Tally) {
        self.tallies.entry(key).or_default().add(tally);
    }

    pub fn has(&self, key: &Key) -> bool {
        self.tallies.contains_key(key)
    }

    pub fn has_packets(&self) -> bool {
        self.tallies.keys().any(|key| key.kind == Kind::Tally)
    }

    pub fn size(&self) -> usize {
        self.tallies.len()
    }

    pub fn open(&mut self, block: u64, cell: u8, opener: Option<u32>) {
        self.openers.extend(opener.map(|opener| ((block, cell), opener)));
    }

    /// Labels every block that could have had a packet in this time.
    pub fn doubt(&mut self, times: RangeInclusive<Timestamp>, doubt: Doubt) {
        self.doubtful_times.push((times, doubt));
    }

    /// Labels the blocks that the point may have missed the beginning of.
    pub fn began(&mut self, time: Timestamp) {
        self.doubt(Timestamp(Nanos::MIN)..=time + -1, Doubt::Partial);
    }

    pub fn ended(&mut self, time: Timestamp) {
        self.doubt(time + 1..=Timestamp(Nanos::MAX), Doubt::Partial);
    }

    /// The first block that has entries.
    pub fn oldest(&self) -> Option<u64> {
        self.tallies.first_key_value().map(|(key, _)| key.block)
    }

    /// The time from which no packet can be put in this block.
    pub fn closing(&self, number: u64) -> Timestamp {
        let period = self.flow.period;
        self.start(number) + period + if self.flow.method.has_steps() { period / 2 } else { period }
    }

    /// The times in which a block's packets are expected.
    pub fn times(&self, number: u64) -> RangeInclusive<Timestamp> {
        let Flow { period, guard_band, method, .. } = *self.flow;
        let start = self.start(number);
        start + -guard_band..=if method.has_steps() {
            start + period + guard_band
        } else {
            self.closing(number)
        }
    }

    /// The time from which an entry no longer changes. That of every entry that a block needs is no later
    /// than its closing.
    pub fn settling(&self, key: &Key) -> Timestamp {
        let is_pulse = key.kind == Kind::Sample && self.flow.method == Method::HashedPulse;
        if key.kind == Kind::Gate || is_pulse { self.start(key.block + 1) } else { self.closing(key.block) }
    }

    /// Takes a block out, and forgets all before it.
    pub fn close(&mut self, number: u64) -> Block {
        let Flow { period, guard_band, method, .. } = *self.flow;
        let start = self.start(number);
        let mut doubts = BTreeSet::new();
        let (earliest, end) = self.times(number).into_inner();
        self.doubtful_times.retain(|(times, _)| *times.end() >= earliest);
        doubts.extend(
            self.doubtful_times.iter().filter(|(times, _)| *times.start() <= end).map(|&(_, doubt)| doubt),
        );

        let mut cells = Vec::new();
        let mut unmarked = 0;
        let before = std::mem::take(&mut self.latest);
        let key = |block| Key { block, cell: 0, kind: Kind::Tally, tag: 0 };
        for (key, tally) in self.tallies.range(key(number)..key(number + 1)) {
            match key.kind {
                Kind::Tally if tally.packets > 0 => {
                    let mut cell = self.cell(key, tally);
                    cell.overtook = before.get(&key.cell).is_some_and(|&last| last > start + cell.first_time);
                    cells.push(cell);
                    self.latest.insert(key.cell, start + (tally.last as Nanos - period));
                    doubts.extend((tally.strays > 0).then_some(Doubt::OutsideGuardBand));
                }
                Kind::Unmarked => unmarked += tally.packets,
                Kind::Foreign => {
                    unmarked += tally.packets;
                    doubts.insert(Doubt::ForeignMarks);
                }
                Kind::Tally | Kind::Sample | Kind::Gate => {}
            }
        }
        self.tallies = self.tallies.split_off(&key(number + 1));
        self.openers = self.openers.split_off(&(number + 1, 0));
        let scheme = self.scheme;
        Block { number, period, guard_band, method, scheme, is_synchronized: None, doubts, unmarked, cells }
    }

    fn cell(&self, &Key { block, cell, .. }: &Key, tally: &Tally) -> Cell {
        let Flow { period, matrix, method, .. } = *self.flow;
        let key = |tag| Key { block, cell, kind: Kind::Sample, tag };
        let sample = |(key, tally): (&Key, &Tally)| Sample {
            time: tally.first as Nanos - period,
            packets: tally.packets,
            hash: method.is_hashed().then_some(key.tag),
        };
        let mut samples: Vec<_> = self.tallies.range(key(0)..=key(u32::MAX)).map(sample).collect();
        samples.sort_by_key(|sample| sample.time);
        samples.truncate(MAX_SAMPLES);
        let colour = [Colour::Green, Colour::Yellow, Colour::Red].get(usize::from(cell & 3)).copied();
        Cell {
            id: CellId {
                class: matrix.has_classes().then_some(cell >> 2),
                colour: colour.filter(|_| matrix.has_colours()),
            },
            packets: tally.packets,
            bytes: tally.bytes,
            first_time: tally.first as Nanos - period,
            mean_time: (tally.time_sum / u128::from(tally.packets)) as Nanos - period,
            overtook: false,
            bounds: self.opener(block, cell).zip(self.opener(block + 1, cell)).map(Into::into),
            samples,
        }
    }

    fn opener(&self, block: u64, cell: u8) -> Option<u32> {
        let tag = *self.openers.get(&(block, cell))?;
        // A hash that several packets had does not say which of them the other point took.
        let is_unique = || {
            self.tallies.get(&Key { block, cell, kind: Kind::Sample, tag }).is_some_and(|it| it.packets == 1)
        };
        (self.flow.method != Method::HashedPulse || is_unique()).then_some(tag)
    }

    fn start(&self, number: u64) -> Timestamp {
        Timestamp((number as Nanos).saturating_mul(self.flow.period))
    }
}
