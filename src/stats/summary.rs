//! The figures of one measurement interval. `docs/stamp.md` defines each.
//!
//! Their serialised form is printed by `ippmd probe --json`, and is what format 1 stored as history. Fields may be
//! added, and never renamed or removed. All spans of time are nanoseconds.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use super::distribution::Percent;
use crate::time::{Format, Nanos, Timestamp};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Summary {
    pub start_time: Timestamp,
    /// Absent while the interval lasts.
    pub end_time: Option<Timestamp>,
    pub packets: Packets,
    /// Absent without samples.
    pub delay: PerDirection<Option<Delay>>,
    pub exact_percentiles: bool,
    /// One-way loss is absent unless the reflector counts its replies.
    pub loss: PerDirection<Option<Loss>>,
    pub availability: AvailableTime,
    pub clock: Clocks,
    pub instrument: Instrument,
    pub path: Path,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    TwoWay,
    Forward,
    Backward,
}

impl Direction {
    pub const ALL: [Self; 3] = [Self::TwoWay, Self::Forward, Self::Backward];

    pub fn name(self) -> &'static str {
        ["two-way", "forward", "backward"][self as usize]
    }

    pub fn in_words(self) -> &'static str {
        if self == Self::TwoWay { "round-trip" } else { self.name() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct PerDirection<T> {
    pub two_way: T,
    pub forward: T,
    pub backward: T,
}

impl<T> PerDirection<T> {
    pub fn from_fn(each: impl FnMut(Direction) -> T) -> Self {
        let [two_way, forward, backward] = Direction::ALL.map(each);
        Self { two_way, forward, backward }
    }
}

impl<T> Index<Direction> for PerDirection<T> {
    type Output = T;

    fn index(&self, direction: Direction) -> &T {
        [&self.two_way, &self.forward, &self.backward][direction as usize]
    }
}

impl<T> IndexMut<Direction> for PerDirection<T> {
    fn index_mut(&mut self, direction: Direction) -> &mut T {
        match direction {
            Direction::TwoWay => &mut self.two_way,
            Direction::Forward => &mut self.forward,
            Direction::Backward => &mut self.backward,
        }
    }
}

/// Every probe that was sent is received, lost, dropped locally or unsettled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Packets {
    pub sent: u64,
    pub received: u64,
    pub unsettled: u64,
    pub lost_in_unknown_direction: u64,
    pub duplicates: u64,
    pub reordered: u64,
    pub late: u64,
    pub fragmented_replies: u64,
    pub send_errors: u64,
    pub receive_errors: u64,
    pub last_sent: Option<u32>,
    pub last_received: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Delay {
    pub samples: u64,
    pub min: Nanos,
    pub avg: Nanos,
    pub max: Nanos,
    pub standard_deviation: Nanos,
    /// Absent without two consecutive samples.
    pub variation: Option<Spread>,
    pub percentiles: Vec<Percentile>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bins: Vec<Bin>,
}

impl Delay {
    pub fn percentile(&self, percent: Percent) -> Option<&Percentile> {
        self.percentiles.iter().find(|percentile| percentile.percent == percent)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Spread {
    pub min: Nanos,
    pub avg: Nanos,
    pub max: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Percentile {
    pub percent: Percent,
    pub delay: Nanos,
    pub variation: Option<Nanos>,
    /// The delay less the least delay (RFC 5481, Section 4.2).
    pub pdv: Nanos,
}

/// The delays from `lower_bound` up to the next bin's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Bin {
    pub lower_bound: Nanos,
    pub count: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Loss {
    pub count: u64,
    /// Absent if nothing was sent in this direction, or if nothing came back to tell the direction.
    pub percent: Option<Percent>,
    pub bursts: u64,
    pub burst_min: u64,
    pub burst_max: u64,
}

impl Loss {
    /// Whether the figures of its bursts are known. Those of one direction are not in a sweep.
    pub fn has_bursts(&self) -> bool {
        self.bursts > 0 || self.count == 0
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct AvailableTime {
    pub available: Nanos,
    pub unavailable: Nanos,
    /// Slots of high loss within available time.
    pub high_loss_slots: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Clocks {
    pub one_way_trusted: bool,
    pub stepped: bool,
    pub sender: Option<Clock>,
    pub reflector: Option<Clock>,
    pub reflector_format: Option<Format>,
}

/// A clock at its worst during the interval.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Clock {
    pub synchronized: bool,
    pub error: Nanos,
}

/// The sender's own error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Instrument {
    pub late_sends: u64,
    pub missed_slots: u64,
    pub max_send_lateness: Nanos,
    pub local_drops: u64,
    /// Replies whose timestamps cannot be right, and which therefore gave no delay.
    pub untimed_replies: u64,
    pub send_timestamps: Option<TimestampSource>,
    pub receive_timestamps: Option<TimestampSource>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TimestampSource {
    Kernel,
    Application,
    Mixed,
}

/// What the network did to the IP headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Path {
    pub forward: Headers,
    pub backward: Headers,
}

/// The latest values on arrival, each where it is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Headers {
    pub ttl: Option<u8>,
    pub dscp: Option<u8>,
    /// How many packets arrived with another DSCP than they left with.
    pub remarked: Option<u64>,
}
