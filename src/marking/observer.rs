//! Counts captured packets just as `bpf/count.h` counts live ones.

use std::collections::HashMap;
use std::sync::Arc;

use super::block_builder::BlockBuilder;
use super::entry::{Key, Kind, MAX_SAMPLES, Tally};
use super::flow::{Code, Field, Flow, Method};
use super::packet::{self, Weight};
use crate::capture::Packet;

pub(super) struct Observer {
    flow: Arc<Flow>,
    /// The code of each value of the field's low bits.
    codes: Vec<Option<Code>>,
    /// By period and cell.
    gates: HashMap<(u64, u8), Gate>,
    samples: HashMap<(u64, u8), usize>,
    builder: BlockBuilder,
    /// Packets whose mark was not that of the period they came in.
    pub out_of_step: u64,
}

#[derive(Default)]
struct Gate {
    next: Option<u16>,
    opener: Option<u32>,
    is_passed: bool,
    is_spoiled: bool,
}

/// The capture has too little of a packet to hash it.
#[derive(Debug)]
pub(super) struct CutShort;

impl Observer {
    /// `is_inverted` says that mark A is used in the odd periods, and not in the even ones.
    pub fn new(flow: Arc<Flow>, is_inverted: bool) -> Self {
        let mut codes = vec![None; 1 << Code::BITS];
        let values: Vec<_> = match flow.field {
            Field::Dscp => flow
                .classes
                .iter()
                .flat_map(|class| &class.codepoints)
                .map(|&(code, dscp)| (code, dscp.into()))
                .collect(),
            _ => flow.codes().map(|code| (code, code.0)).collect(),
        };
        for (code, value) in values {
            codes[usize::from(value)] = Some(Code(code.0 ^ u16::from(is_inverted)));
        }
        Self {
            builder: BlockBuilder::new(flow.clone()),
            flow,
            codes,
            gates: HashMap::new(),
            samples: HashMap::new(),
            out_of_step: 0,
        }
    }

    /// `now` is in nanoseconds since 1970.
    pub fn observe(&mut self, packet: &Packet<'_>, weight: Weight, now: u64) -> Result<(), CutShort> {
        let flow = self.flow.clone();
        let length = flow.period.unsigned_abs();
        let period = now / length;
        let offset = now % length;
        if !flow.selector.takes(packet) {
            return Ok(());
        }
        let Some(code) = self.read_code(packet) else {
            let key = Key { block: period, cell: 0, kind: Kind::Unmarked, tag: 0 };
            self.builder.add(key, &Tally { packets: weight.segments, ..Tally::default() });
            return Ok(());
        };
        let hash = flow.method.is_hashed().then(|| packet::hash(packet).ok_or(CutShort)).transpose()?;
        let mut is_sample = match hash {
            Some(hash) => (hash >> 32).trailing_zeros() >= flow.hash_bits.into(),
            None if flow.method == Method::Pulse => code.step() == 1,
            None => code.is_timed(),
        };
        let cell = (code.0 >> 2) as u8 & flow.cell_mask();
        let hash = hash.map(|hash| hash as u32);
        let mut is_stray = false;
        let shift = if !flow.method.has_steps() {
            let gate = self.gates.entry((period, cell)).or_default();
            let is_open = match flow.method {
                Method::HashedDouble => {
                    gate.pass_identification(packet.identification, weight.segments, flow.step_bit)
                }
                _ => gate.pass_pulse(is_sample.then(|| hash.unwrap_or(0))),
            };
            if is_open { 0 } else { -1 }
        } else if code.step() == period & 1 {
            0
        } else {
            self.out_of_step += 1;
            if flow.method == Method::Multiplexed && (length / 4..length - length / 4).contains(&offset) {
                is_sample = true;
                0
            } else {
                let guard_band = flow.guard_band.unsigned_abs();
                is_stray = offset > guard_band && offset < length - guard_band;
                if offset < length / 2 { -1 } else { 1 }
            }
        };
        let Some(block) = period.checked_add_signed(shift) else { return Ok(()) };

        let time = (period + 1 - block) * length + offset;
        let packets = weight.segments;
        let tally = Tally {
            packets,
            bytes: weight.bytes,
            time_sum: u128::from(time) * u128::from(packets),
            first: time,
            last: time,
            strays: if is_stray { packets } else { 0 },
        };
        self.builder.add(Key { block, cell, kind: Kind::Tally, tag: 0 }, &tally);
        if is_sample {
            let tag = hash.unwrap_or((time / flow.sample_span().unsigned_abs()) as u32);
            let packets = if hash.is_some() { 1 } else { packets };
            self.sample(Key { block, cell, kind: Kind::Sample, tag }, &Tally { packets, ..tally });
        }
        Ok(())
    }

    pub fn is_marked(&self, packet: &Packet<'_>) -> bool {
        self.read_code(packet).is_some()
    }

    pub fn size(&self) -> usize {
        self.builder.size()
    }

    pub fn finish(mut self) -> BlockBuilder {
        for ((period, cell), gate) in self.gates {
            self.builder.open(period, cell, gate.opener.filter(|_| !gate.is_spoiled));
        }
        self.builder
    }

    fn read_code(&self, packet: &Packet<'_>) -> Option<Code> {
        match self.flow.field {
            Field::Dscp => self.codes[usize::from(packet.dscp)],
            Field::FlowLabel { prefix, .. } => {
                let code = self.codes[packet.label as usize % self.codes.len()];
                code.filter(|_| packet.label >> Code::BITS == u32::from(prefix))
            }
            Field::None => {
                self.flow.class_of(packet.dscp, packet.priority).map(|class| Code(u16::from(class.id) << 4))
            }
        }
    }

    fn sample(&mut self, key: Key, tally: &Tally) {
        if !self.builder.has(&key) {
            let count = self.samples.entry((key.block, key.cell)).or_default();
            if *count == MAX_SAMPLES {
                return;
            }
            *count += 1;
        }
        self.builder.add(key, tally);
    }
}

/// Each method says whether the packet is in this period's block, and not in the one before.
impl Gate {
    fn pass_pulse(&mut self, pulse: Option<u32>) -> bool {
        self.opener = self.opener.or(pulse);
        self.opener.is_some()
    }

    fn pass_identification(&mut self, identification: u16, segments: u64, step_bit: u8) -> bool {
        if self.is_passed {
            return true;
        }
        let step = *self.next.get_or_insert((identification | ((1 << step_bit) - 1)).wrapping_add(1));
        let ahead = identification.wrapping_sub(step);
        if ahead < 0x8000 {
            self.opener = Some(step.into());
            self.is_passed = ahead >= 0x4000;
            return true;
        }
        self.is_spoiled |= u64::from(ahead) + segments > 0x1_0000;
        false
    }
}
