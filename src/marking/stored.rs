//! The stored form of blocks and of their results.

use super::block::{Block, Cell, CellId, Doubt, Sample};
use super::flow::{Colour, Method};
use super::join::{CellFigures, Figures, Outcome};
use crate::compact::{compact_enum, compact_struct};

compact_struct!(Block {
    number,
    period,
    guard_band,
    method,
    scheme,
    is_synchronized,
    doubts,
    unmarked,
    cells
});
compact_struct!(Cell { id, packets, bytes, first_time, mean_time, overtook, bounds, samples });
compact_struct!(CellId { class, colour });
compact_struct!(Sample { time, packets, hash });
compact_struct!(Outcome { block, start, period_ns, total, doubts, clocks_synchronized, cells });
compact_struct!(CellFigures { id, figures });
compact_struct!(Figures {
    sent,
    received,
    lost,
    sent_bytes,
    received_bytes,
    lost_bytes,
    mean_delay_ns,
    mean_delay_biased,
    delay_ns,
    variation_ns,
    samples,
    min_delay_ns,
    median_delay_ns,
    max_delay_ns,
    max_variation_ns
});
compact_enum!(Colour { Green = 0, Yellow = 1, Red = 2 });
compact_enum!(Method {
    FirstPacket = 0,
    Mean = 1,
    Double = 2,
    Multiplexed = 3,
    Pulse = 4,
    HashedPulse = 5,
    HashedDouble = 6,
    MixedHashed = 7
});
compact_enum!(Doubt {
    Partial = 0,
    OutsideGuardBand = 1,
    ForeignMarks = 2,
    Overflow = 3,
    NegativeLoss = 4,
    NoBoundary = 5,
    Mismatch = 6,
    NoUpstream = 7,
    NoDownstream = 8
});
