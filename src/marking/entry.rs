//! What a point counts while packets pass, as `bpf/maps.h` has it.

/// How many packets of a cell are timed in a block, at most.
pub(super) const MAX_SAMPLES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    /// For a gate, its period.
    pub block: u64,
    /// `class << 2 | colour`, less what the matrix leaves out.
    pub cell: u8,
    pub kind: Kind,
    /// Tells samples apart: by hash, or by when they came.
    pub tag: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Tally,
    Sample,
    Gate,
    /// Packets that the flow took, but that have no mark.
    Unmarked,
    /// Those of them that looked marked on reaching the marking point.
    Foreign,
}

/// Times count from one period before the block's start.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub packets: u64,
    pub bytes: u64,
    pub time_sum: u128,
    pub first: u64,
    pub last: u64,
    /// Packets that came outside the guard band.
    pub strays: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        if other.packets == 0 {
            return;
        }
        self.first = if self.packets == 0 { other.first } else { self.first.min(other.first) };
        self.last = self.last.max(other.last);
        self.packets += other.packets;
        self.bytes += other.bytes;
        self.time_sum += other.time_sum;
        self.strays += other.strays;
    }
}
