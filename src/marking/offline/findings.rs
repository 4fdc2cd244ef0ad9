//! What a capture had beside the flow's packets, and the doubts that this casts on a block.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;

use serde::Serialize;

use crate::capture::{Drops, Undecoded, UndecodedCounts};
use crate::marking::block::Doubt;
use crate::marking::join::Outcome;
use crate::marking::names::named;
use crate::time::{Nanos, Timestamp};

/// The longest IP packet of ordinary Ethernet, and more than that of any jumbo frame.
const ORDINARY_MTU: u64 = 1500;
const MAX_ON_WIRE: u64 = 9216;

type Times = RangeInclusive<Timestamp>;

#[derive(Default)]
pub(crate) struct Findings {
    pub frames: u64,
    pub has_marked: bool,
    pub copies: u64,
    pub undecoded: UndecodedCounts,
    /// Packets that were counted as one, though they must have been segmented on the wire.
    pub oversized: u64,
    pub is_cut_off: bool,
    /// Packets that the capturing program says it missed, and when.
    pub dropped: u64,
    drops: Vec<Drops>,
    period: Nanos,
    /// By the number of their period.
    periods: BTreeMap<Nanos, BTreeMap<Remark, Occurrences>>,
    entries: usize,
    /// Of the TCP packets that were counted as one.
    longest: u64,
    disorder: Option<Times>,
}

/// What is to be said of a frame.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Remark {
    Copy,
    /// It was counted, and may be a copy.
    Ambiguous,
    Undecoded(Undecoded),
    /// It was counted as one, and may have been several on the wire.
    Long,
}

struct Occurrences {
    frames: u64,
    times: Times,
    longest: u64,
}

#[derive(Default, Serialize)]
pub(super) struct BlockFindings {
    /// Of one period.
    copies: u64,
    undecoded: UndecodedCounts,
    /// Of the whole file.
    dropped: u64,
    cut_off: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(untagged)]
pub(crate) enum AnyDoubt {
    OfBlock(Doubt),
    OfCapture(CaptureDoubt),
}

named!(
    /// Why a capture may not have each of the flow's packets once. `docs/marking.md` explains each.
    CaptureDoubt {
        Undecoded = "undecoded",
        Drops = "capture-drops",
        Copies = "capture-copies",
        Offloaded = "offloaded",
        OutOfOrder = "out-of-order",
    }
);

impl Findings {
    pub(super) fn new(period: Nanos) -> Self {
        Self { period, ..Self::default() }
    }

    pub(super) fn add(&mut self, time: Timestamp, remark: Remark) {
        match remark {
            Remark::Copy => self.copies += 1,
            Remark::Undecoded(kind) => self.undecoded.add(kind, 1),
            Remark::Ambiguous | Remark::Long => {}
        }
        self.occur(time, remark, 0);
    }

    /// Of a packet that was counted as one.
    pub(super) fn note_length(&mut self, time: Timestamp, length: u64, is_tcp: bool) {
        self.oversized += u64::from(length > MAX_ON_WIRE);
        if is_tcp {
            self.longest = self.longest.max(length);
        }
        if length > if is_tcp { ORDINARY_MTU } else { MAX_ON_WIRE } {
            self.occur(time, Remark::Long, length);
        }
    }

    pub(super) fn note_drops(&mut self, drops: &[Drops]) {
        self.dropped = drops.iter().map(|drops| drops.packets).fold(0, u64::saturating_add);
        self.drops = drops.to_vec();
    }

    pub(super) fn note_disorder(&mut self, times: Times) {
        self.disorder = Some(self.disorder.iter().fold(times, hull));
    }

    pub(super) fn size(&self) -> usize {
        self.entries
    }

    pub(super) fn in_period(&self, number: u64) -> BlockFindings {
        let mut found =
            BlockFindings { dropped: self.dropped, cut_off: self.is_cut_off, ..BlockFindings::default() };
        for (remark, occurrences) in self.periods.get(&(number as Nanos)).into_iter().flatten() {
            match *remark {
                Remark::Copy => found.copies = occurrences.frames,
                Remark::Undecoded(kind) => found.undecoded.add(kind, occurrences.frames),
                Remark::Ambiguous | Remark::Long => {}
            }
        }
        found
    }

    fn occur(&mut self, time: Timestamp, remark: Remark, length: u64) {
        let occurrences =
            self.periods.entry(time.0 / self.period).or_default().entry(remark).or_insert_with(|| {
                self.entries += 1;
                Occurrences { frames: 0, times: time..=time, longest: 0 }
            });
        occurrences.frames += 1;
        occurrences.times = hull(time..=time, &occurrences.times);
        occurrences.longest = occurrences.longest.max(length);
    }

    fn during(&self, times: &Times) -> impl Iterator<Item = (&Remark, &Occurrences)> {
        let periods = self.periods.range(times.start().0 / self.period..=times.end().0 / self.period);
        periods.flat_map(|(_, remarks)| remarks).filter(move |(_, it)| overlap(&it.times, times))
    }
}

/// Adds the doubts of the upstream and the downstream capture to a block whose packets pass in `times`. A
/// difference of the counts that one of them could explain is no loss.
pub(super) fn judge(mut outcome: Outcome, captures: &[Findings; 2], times: &Times) -> Outcome<AnyDoubt> {
    let counts = [outcome.total.sent, outcome.total.received];
    let figures = || outcome.cells.iter().map(|cell| &cell.figures).chain([&outcome.total]);
    // Whether each capture has fewer packets than the other, in some cell.
    let has_fewer = [figures().any(|it| it.sent < it.received), figures().any(|it| it.received < it.sent)];
    let differs = has_fewer != [false; 2];
    // Packets that both captures have at a length are taken to be that long on the wire.
    let on_wire = captures[0].longest.min(captures[1].longest).min(MAX_ON_WIRE);
    let mut doubts = Vec::new();
    for (side, capture) in captures.iter().enumerate() {
        doubts.extend(capture.during(times).filter_map(|(remark, occurrences)| {
            match remark {
                // Links carry other people's IPsec. It is taken to hide the flow only where none of that shows.
                Remark::Undecoded(Undecoded::Esp) => {
                    (has_fewer[side] && counts[side] == Some(0)).then_some(CaptureDoubt::Undecoded)
                }
                Remark::Undecoded(_) => has_fewer[side].then_some(CaptureDoubt::Undecoded),
                Remark::Ambiguous => Some(CaptureDoubt::Copies),
                Remark::Long => (differs && counts[1] != Some(0) && occurrences.longest > on_wire)
                    .then_some(CaptureDoubt::Offloaded),
                Remark::Copy => None,
            }
        }));
        // If all that were sent arrived, it does not matter what else the downstream capture missed.
        let may_lack = side == 0 || differs;
        let has_drops = may_lack && capture.drops.iter().any(|drops| overlap(&drops.times, times));
        doubts.extend(has_drops.then_some(CaptureDoubt::Drops));
        doubts.extend(
            capture.disorder.iter().filter(|it| overlap(it, times)).map(|_| CaptureDoubt::OutOfOrder),
        );
    }
    if differs && !doubts.is_empty() {
        for figures in outcome.cells.iter_mut().map(|cell| &mut cell.figures).chain([&mut outcome.total]) {
            (figures.lost, figures.lost_bytes) = (None, None);
        }
    }
    let Outcome { block, start, period_ns, total, doubts: own, clocks_synchronized, cells } = outcome;
    let doubts = own.into_iter().map(AnyDoubt::OfBlock).chain(doubts.into_iter().map(AnyDoubt::OfCapture));
    Outcome { block, start, period_ns, total, doubts: doubts.collect(), clocks_synchronized, cells }
}

impl fmt::Display for AnyDoubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OfBlock(doubt) => doubt.fmt(f),
            Self::OfCapture(doubt) => doubt.fmt(f),
        }
    }
}

fn overlap(a: &Times, b: &Times) -> bool {
    a.start() <= b.end() && b.start() <= a.end()
}

fn hull(a: Times, b: &Times) -> Times {
    *a.start().min(b.start())..=*a.end().max(b.end())
}
