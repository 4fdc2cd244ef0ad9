//! What one point has seen of one block. This is stored, published and joined.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::flow::{Colour, Method};
use super::names::named;
use crate::time::{Nanos, Timestamp};
use crate::yang::model::ippmd_marking;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Block {
    /// Unix time divided by the period, rounded down.
    pub number: u64,
    pub period: Nanos,
    pub guard_band: Nanos,
    pub method: Method,
    /// Blocks can be compared only if these are equal.
    pub scheme: u32,
    /// Unknown for a capture.
    pub is_synchronized: Option<bool>,
    pub doubts: BTreeSet<Doubt>,
    pub unmarked: u64,
    /// Only those with packets.
    pub cells: Vec<Cell>,
}

/// Times count from the block's start.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cell {
    pub id: CellId,
    pub packets: u64,
    pub bytes: u64,
    pub first_time: Nanos,
    pub mean_time: Nanos,
    /// Whether the first packet came before the last of the block before.
    pub overtook: bool,
    /// Where single packets bound the blocks: what identifies this block's first, and the next one's.
    pub bounds: Option<[u32; 2]>,
    /// In the order of their times.
    pub samples: Vec<Sample>,
}

/// What the matrix does not tell apart is `None`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CellId {
    pub class: Option<u8>,
    pub colour: Option<Colour>,
}

/// Timed packets that came together, and when the first of them did.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sample {
    pub time: Nanos,
    pub packets: u64,
    pub hash: Option<u32>,
}

named!(
    /// Why a block's figures are not to be relied on. `ippmd-marking` explains each.
    Doubt as ippmd_marking::Doubt {
        Partial = "partial",
        OutsideGuardBand = "outside-guard-band",
        ForeignMarks = "foreign-marks",
        Overflow = "overflow",
        NegativeLoss = "negative-loss",
        NoBoundary = "no-boundary",
        Mismatch = "mismatch",
        NoUpstream = "no-upstream",
        NoDownstream = "no-downstream",
    }
);

impl Block {
    pub fn start(&self) -> Timestamp {
        Timestamp(Nanos::try_from(self.number).unwrap_or(Nanos::MAX).saturating_mul(self.period))
    }
}
