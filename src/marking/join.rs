//! Works out loss and delay from what two points saw of one block. Blocks may come from a peer, so no
//! value in them may overflow the arithmetic.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::block::{Block, Cell, CellId, Doubt, Sample};
use super::flow::Method;
use crate::time::{Nanos, Timestamp};

/// The result of one block. Its JSON is printed, and is what format 1 stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outcome<D: Ord = Doubt> {
    pub block: u64,
    pub start: Timestamp,
    pub period_ns: Nanos,
    #[serde(flatten)]
    pub total: Figures,
    pub doubts: BTreeSet<D>,
    pub clocks_synchronized: Option<bool>,
    /// Empty for the complete matrix.
    pub cells: Vec<CellFigures>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CellFigures {
    #[serde(flatten)]
    pub id: CellId,
    #[serde(flatten)]
    pub figures: Figures,
}

/// What cannot be known is `None`. `ippmd-marking` defines each.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Figures {
    pub sent: Option<u64>,
    pub received: Option<u64>,
    pub lost: Option<i64>,
    pub sent_bytes: Option<u64>,
    pub received_bytes: Option<u64>,
    pub lost_bytes: Option<i64>,
    pub mean_delay_ns: Option<Nanos>,
    pub mean_delay_biased: bool,
    pub delay_ns: Option<Nanos>,
    pub variation_ns: Option<Nanos>,
    pub samples: u32,
    pub min_delay_ns: Option<Nanos>,
    pub median_delay_ns: Option<Nanos>,
    pub max_delay_ns: Option<Nanos>,
    pub max_variation_ns: Option<Nanos>,
}

/// One cell at the upstream and the downstream point. An empty one stands in where it had no packets.
type Pair<'a> = [&'a Cell; 2];

impl Outcome {
    /// `before` is the latest outcome of the same two points.
    pub(super) fn join(up: &Block, down: &Block, before: Option<&Self>) -> Self {
        let mut outcome = Self::of(up);
        outcome.doubts.extend(&down.doubts);
        outcome.clocks_synchronized =
            up.is_synchronized.zip(down.is_synchronized).map(|(up, down)| up && down);
        if (up.scheme, up.period) != (down.scheme, down.period) {
            outcome.doubts.insert(Doubt::Mismatch);
            return outcome;
        }
        let empty = Cell::default();
        let mut pairs = BTreeMap::new();
        for (side, block) in [up, down].into_iter().enumerate() {
            for cell in &block.cells {
                pairs.entry(cell.id).or_insert([&empty; 2])[side] = cell;
            }
        }
        let all: Vec<_> = pairs.values().copied().collect();
        outcome.total = Figures::of(up.method, &all);
        let cells =
            pairs.iter().map(|(&id, &pair)| CellFigures { id, figures: Figures::of(up.method, &[pair]) });
        outcome.cells = cells.collect();
        outcome.add_doubts(up.guard_band.max(down.guard_band));
        outcome.cells.retain(|cell| cell.id != CellId::default());
        if let Some(before) = before {
            outcome.vary_from(before);
        }
        outcome
    }

    /// The outcome of a block that only one point reported. `missing` says which did not.
    pub(super) fn one_sided(block: &Block, missing: Doubt) -> Self {
        let mut outcome = Self::of(block);
        outcome.doubts.insert(missing);
        let Figures { sent, received, sent_bytes, received_bytes, .. } = &mut outcome.total;
        let (packets, bytes) =
            if missing == Doubt::NoUpstream { (received, received_bytes) } else { (sent, sent_bytes) };
        *packets = Some(sum(&block.cells, |cell| cell.packets));
        *bytes = Some(sum(&block.cells, |cell| cell.bytes));
        outcome
    }

    fn of(block: &Block) -> Self {
        Self {
            block: block.number,
            start: block.start(),
            period_ns: block.period,
            total: Figures::default(),
            doubts: block.doubts.clone(),
            clocks_synchronized: None,
            cells: Vec::new(),
        }
    }

    fn add_doubts(&mut self, guard_band: Nanos) {
        for CellFigures { figures, .. } in &self.cells {
            if figures.lost.is_none() {
                self.doubts.insert(Doubt::NoBoundary);
            }
            if [figures.lost, figures.lost_bytes].into_iter().flatten().any(|lost| lost < 0) {
                self.doubts.insert(Doubt::NegativeLoss);
            }
            if figures.delay_ns.is_some_and(|delay| delay.saturating_abs() > guard_band) {
                self.doubts.insert(Doubt::OutsideGuardBand);
            }
        }
    }

    /// RFC 3393, between this block and the one just before it.
    fn vary_from(&mut self, before: &Self) {
        if before.block.checked_add(1) != Some(self.block) || before.period_ns != self.period_ns {
            return;
        }
        let vary = |now: &mut Figures, then: &Figures| {
            now.variation_ns = now.delay_ns.zip(then.delay_ns).map(|(now, then)| now.saturating_sub(then));
        };
        vary(&mut self.total, &before.total);
        for cell in &mut self.cells {
            if let Some(then) = before.cells.iter().find(|then| then.id == cell.id) {
                vary(&mut cell.figures, &then.figures);
            }
        }
    }
}

impl Figures {
    fn of(method: Method, pairs: &[Pair<'_>]) -> Self {
        let total = |value: fn(&Cell) -> u64| [0, 1].map(|side| sum(pairs, |pair| value(pair[side])));
        let [sent, received] = total(|it| it.packets);
        let [sent_bytes, received_bytes] = total(|it| it.bytes);
        let is_bounded = method.has_steps()
            || pairs.iter().all(|[up, down]| up.bounds.is_some() && up.bounds == down.bounds);
        let is_whole = pairs.iter().all(|[up, down]| up.packets == down.packets);
        let mean_time =
            |side: usize| mean(pairs.iter().map(|pair| (pair[side].mean_time, pair[side].packets)));
        let mean_delay =
            mean_time(1).zip(mean_time(0)).map(|(down, up)| down.saturating_sub(up)).filter(|_| is_bounded);

        let runs: Vec<_> = pairs.iter().map(|&pair| delays(method, pair)).collect();
        let steps = runs
            .iter()
            .flat_map(|run| run.array_windows().map(|&[a, b]| b.saturating_sub(a).saturating_abs()));
        let mut delays = runs.concat();
        delays.sort_unstable();
        Self {
            sent: Some(sent),
            received: Some(received),
            lost: sent.checked_signed_diff(received).filter(|_| is_bounded),
            sent_bytes: Some(sent_bytes),
            received_bytes: Some(received_bytes),
            lost_bytes: sent_bytes.checked_signed_diff(received_bytes).filter(|_| is_bounded),
            mean_delay_ns: mean_delay,
            mean_delay_biased: mean_delay.is_some() && !is_whole,
            delay_ns: match method {
                Method::Mean => mean_delay.filter(|_| is_whole),
                _ => mean(delays.iter().map(|&delay| (delay, 1))),
            },
            variation_ns: None,
            samples: delays.len() as u32,
            min_delay_ns: delays.first().copied(),
            median_delay_ns: delays.get(delays.len().saturating_sub(1) / 2).copied(),
            max_delay_ns: delays.last().copied(),
            max_variation_ns: steps.max(),
        }
    }
}

/// The delays of the packets that both points are known to have timed, in the order of sending.
fn delays(method: Method, [up, down]: Pair<'_>) -> Vec<Nanos> {
    let timed = |cell: &Cell| sum(&cell.samples, |sample| sample.packets);
    match method {
        // RFC 9341, Section 3.2.1: only without loss or reordering is it the same packet.
        Method::FirstPacket if up.packets == down.packets && !up.overtook && !down.overtook => {
            vec![down.first_time.saturating_sub(up.first_time)]
        }
        Method::FirstPacket | Method::Mean => Vec::new(),
        _ if method.is_hashed() => matched(by_hash(&up.samples), by_hash(&down.samples)),
        // Section 3.2.2: flagged packets are known only by their order, which one lost packet spoils.
        _ if timed(up) == timed(down) => matched(by_position(&up.samples), by_position(&down.samples)),
        _ => Vec::new(),
    }
}

/// Each takes the times of samples with what identifies them.
fn matched(up: impl Iterator<Item = (u64, Nanos)>, down: impl Iterator<Item = (u64, Nanos)>) -> Vec<Nanos> {
    let down: BTreeMap<_, _> = down.collect();
    up.filter_map(|(identity, sent)| Some(down.get(&identity)?.saturating_sub(sent))).collect()
}

fn by_hash(samples: &[Sample]) -> impl Iterator<Item = (u64, Nanos)> {
    samples.iter().filter(|it| it.packets == 1).filter_map(|it| Some((it.hash?.into(), it.time)))
}

fn by_position(samples: &[Sample]) -> impl Iterator<Item = (u64, Nanos)> {
    samples.iter().scan(0, |next: &mut u64, sample| {
        Some((std::mem::replace(next, next.saturating_add(sample.packets)), sample.time))
    })
}

fn sum<T>(items: &[T], value: impl Fn(&T) -> u64) -> u64 {
    items.iter().map(value).fold(0, u64::saturating_add)
}

/// Of values with their weights, rounded down.
fn mean(values: impl Iterator<Item = (Nanos, u64)>) -> Option<Nanos> {
    let (sum, count) = values.fold((0_i128, 0), |(sum, count), (value, weight)| {
        (sum.saturating_add(i128::from(value) * i128::from(weight)), count + i128::from(weight))
    });
    sum.checked_div_euclid(count)?.try_into().ok()
}
