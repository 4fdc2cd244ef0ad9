//! A flow at one point: which packets it takes, and how they are marked. The numbers of the enumerations
//! are those of `bpf/maps.h`.

use std::ops::Range;

use super::names::named;
use super::packet::mix;
use super::selector::Selector;
use crate::sys::scope::Scope;
use crate::time::{MILLISECOND, Nanos};
use crate::yang::model::ippmd_marking::{self, marking::flow};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Flow {
    /// It names the interface.
    pub(super) scope: Scope,
    pub(super) direction: Direction,
    pub(super) role: Role,
    pub(super) selector: Selector,
    pub(super) period: Nanos,
    pub(super) guard_band: Nanos,
    pub(super) method: Method,
    pub(super) matrix: Matrix,
    pub(super) field: Field,
    /// In the order of their ids.
    pub(super) classes: Vec<Class>,
    /// For the classes that have none of their own.
    pub(super) meter: Option<Meter>,
    /// How many packets of each cell are flagged in a period, at most.
    pub(super) samples: u8,
    /// One packet in two to this power is chosen by its hash.
    pub(super) hash_bits: u8,
    pub(super) step_bit: u8,
}

named!(Direction as flow::Direction { Ingress = "ingress", Egress = "egress", });
named!(Role as flow::Role { Mark = "mark", Observe = "observe", Clear = "clear", });
named!(Matrix as flow::Matrix { Complete = "complete", Colour = "colour", Cos = "cos", CosAndColour = "cos-and-colour", });
named!(
    /// A meter's verdict.
    Colour as ippmd_marking::Colour { Green = "green", Yellow = "yellow", Red = "red", }
);
named!(Mark as flow::class::codepoint::Mark { A = "a", B = "b", ATimed = "a-timed", BTimed = "b-timed", });
named!(Method as ippmd_marking::Method {
    FirstPacket = "first-packet",
    Mean = "mean",
    Double = "double",
    Multiplexed = "multiplexed",
    Pulse = "pulse",
    HashedPulse = "hashed-pulse",
    HashedDouble = "hashed-double",
    MixedHashed = "mixed-hashed",
});

/// Where the mark is carried.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Field {
    /// There is neither a mark nor a colour to carry.
    None,
    Dscp,
    FlowLabel {
        prefix: u16,
        overwrites: bool,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Class {
    pub id: u8,
    /// Sets of bits, as in [`Selector`].
    pub dscps: u64,
    pub priorities: u16,
    pub meter: Option<Meter>,
    /// The DSCP that stands for each code, if that is the field.
    pub codepoints: Vec<(Code, u8)>,
}

/// Rates are in bit/s, and bursts in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Meter {
    pub committed_rate: u64,
    pub committed_burst: u64,
    /// With one this is the meter of RFC 2698, and without it that of RFC 2697.
    pub peak_rate: Option<u64>,
    /// The peak or the excess burst.
    pub other_burst: u64,
}

/// All that a marked packet says: its class, its meter colour and its mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Code(pub u16);

impl Code {
    pub const BITS: u32 = 10;

    pub fn new(class: u8, colour: Colour, mark: Mark) -> Self {
        Self(u16::from(class) << 4 | (colour as u16) << 2 | mark as u16)
    }

    pub fn step(self) -> u64 {
        u64::from(self.0 & 1)
    }

    pub fn is_timed(self) -> bool {
        self.0 & 2 != 0
    }
}

impl Flow {
    /// Observes all traffic in which DSCP bit 0 says "monitored" and bit 1 is the mark.
    pub(crate) fn in_low_bits(
        period: Nanos,
        guard_band: Option<Nanos>,
        method: Method,
        matrix: Matrix,
    ) -> Result<Self, String> {
        if method.is_hashed() || method == Method::Double || matrix.has_colours() {
            return Err(
                "the two low bits of the DSCP carry no meter colour and no second mark, and hashing \
                        has parameters; describe the flow in a configuration file"
                    .into(),
            );
        }
        let classes: Vec<_> = (0..64).step_by(4).map(|dscp| Class::of(dscp).in_low_bits()).collect();
        let flow = Self {
            scope: Scope::default(),
            direction: Direction::Ingress,
            role: Role::Observe,
            selector: Selector { dscps: Class::codepoints_of(&classes), ..Selector::ANY },
            period,
            guard_band: guard_band.unwrap_or(period / method.guard_bands_in_period() / 2),
            method,
            matrix,
            field: Field::Dscp,
            classes,
            meter: None,
            samples: 16,
            hash_bits: 0,
            step_bit: 0,
        };
        flow.check_timing().map(|()| flow)
    }

    /// RFC 9341, Section 5.
    pub(super) fn check_timing(&self) -> Result<(), String> {
        let bands = self.method.guard_bands_in_period();
        let millis = |span| span as f64 / MILLISECOND as f64;
        if self.period > bands * self.guard_band {
            return Ok(());
        }
        Err(format!(
            "a period of {} ms is too short for a guard band of {} ms: with the method {} it must be over {} ms",
            millis(self.period),
            millis(self.guard_band),
            self.method,
            millis(bands * self.guard_band),
        ))
    }

    /// The part of each period in which packets may be flagged.
    pub(super) fn flag_window(&self) -> Range<Nanos> {
        let edge = self.guard_band + if self.method == Method::Multiplexed { self.period / 4 } else { 0 };
        edge..self.period - edge
    }

    /// The least time between two flagged packets.
    pub(super) fn flag_gap(&self) -> Nanos {
        let Range { start, end } = self.flag_window();
        (end - start).unsigned_abs().div_ceil(self.samples.into()) as Nanos
    }

    /// Flagged packets within one such span are recorded together.
    pub(super) fn sample_span(&self) -> Nanos {
        (self.flag_gap() / 2).max(1)
    }

    /// What remains of `class << 2 | colour` in the number of a cell.
    pub(super) fn cell_mask(&self) -> u8 {
        (if self.matrix.has_classes() { 0xfc } else { 0 }) | if self.matrix.has_colours() { 3 } else { 0 }
    }

    pub(super) fn class_of(&self, dscp: u8, priority: u8) -> Option<&Class> {
        self.classes
            .iter()
            .find(|class| class.dscps >> dscp & 1 == 1 && class.priorities >> priority & 1 == 1)
    }

    /// Every code that a marking point may write.
    pub(super) fn codes(&self) -> impl Iterator<Item = Code> {
        self.classes.iter().flat_map(move |class| {
            let marks =
                move |&colour| self.method.marks().iter().map(move |&mark| Code::new(class.id, colour, mark));
            self.matrix.colours().iter().flat_map(marks)
        })
    }

    /// A digest of all that two points must agree on, but for the choice of packets.
    pub(super) fn scheme(&self) -> u32 {
        let field = match self.field {
            Field::None => 0,
            Field::Dscp => 1,
            Field::FlowLabel { prefix, .. } => 2 + u32::from(prefix),
        };
        let method = [self.method as u8, self.matrix as u8, self.hash_bits, self.step_bit];
        let classes = self.classes.iter().flat_map(|class| {
            let map = class.codepoints.iter().map(|&(code, dscp)| u32::from(code.0) << 8 | u32::from(dscp));
            map.chain([class.id.into()])
        });
        [field, u32::from_be_bytes(method)].into_iter().chain(classes).fold(1, mix) as u32
    }
}

impl Class {
    /// The class of one DSCP, which is also its id.
    pub fn of(dscp: u8) -> Self {
        Self {
            id: dscp,
            dscps: 1 << dscp,
            priorities: Selector::ANY.priorities,
            meter: None,
            codepoints: Vec::new(),
        }
    }

    /// The DSCP that a clearing point restores.
    pub fn original(&self) -> u8 {
        self.dscps.trailing_zeros() as u8
    }

    /// Gives it the default map (RFC 8321, Section 5.1).
    pub fn in_low_bits(mut self) -> Self {
        let monitored = self.original() & !3 | 1;
        let codepoint = |mark| (Code::new(self.id, Colour::Green, mark), monitored | (mark as u8) << 1);
        self.codepoints = [Mark::A, Mark::B].map(codepoint).into();
        self
    }

    pub fn codepoints_of(classes: &[Self]) -> u64 {
        classes.iter().flat_map(|class| &class.codepoints).fold(0, |all, (_, dscp)| all | 1 << dscp)
    }
}

impl Matrix {
    pub fn has_classes(self) -> bool {
        matches!(self, Self::Cos | Self::CosAndColour)
    }

    pub fn has_colours(self) -> bool {
        matches!(self, Self::Colour | Self::CosAndColour)
    }

    /// The colours that are marked and counted. Without a meter every packet is green.
    pub(super) fn colours(self) -> &'static [Colour] {
        match self {
            Self::Complete | Self::Cos => &[Colour::Green],
            Self::CosAndColour => &[Colour::Green, Colour::Yellow],
            Self::Colour => &[Colour::Green, Colour::Yellow, Colour::Red],
        }
    }
}

impl Method {
    pub(super) fn marks(self) -> &'static [Mark] {
        match self {
            Self::HashedPulse | Self::HashedDouble => &[Mark::A],
            Self::Double => &[Mark::A, Mark::B, Mark::ATimed, Mark::BTimed],
            _ => &[Mark::A, Mark::B],
        }
    }

    pub(super) fn is_hashed(self) -> bool {
        matches!(self, Self::HashedPulse | Self::HashedDouble | Self::MixedHashed)
    }

    /// Whether the mark alternates with the periods. If not, single packets open the blocks.
    pub(super) fn has_steps(self) -> bool {
        !matches!(self, Self::Pulse | Self::HashedPulse | Self::HashedDouble)
    }

    fn guard_bands_in_period(self) -> Nanos {
        if self == Self::Multiplexed { 4 } else { 2 }
    }
}
