//! The bytes of the structures in `bpf/maps.h`. Loading fails if a size here differs from the program's.

use crate::capture::UNTAGGED;
use crate::marking::entry::{Key, Kind, Tally};
use crate::marking::flow::{Class, Code, Field, Flow, Meter};
use crate::marking::selector::Selector;
use crate::time::{Nanos, SECOND};

pub(super) const MAX_SHAPES: usize = 32;
pub(super) const MAX_ALIKE: usize = 16;
/// Twice the flows that the model allows, so that a slot is not used again while a packet may be reading it.
pub(super) const SLOTS: u32 = 4096;
const NONE: u8 = 0xff;

/// A `union selector`.
pub(super) type Fields = [u8; 40];
pub(super) type Control = [u8; 16 + MAX_SHAPES * size_of::<Fields>()];
pub(super) type BucketKey = [u8; 48];
pub(super) type Bucket = [u16; MAX_ALIKE];
pub(super) type FlowBytes = [u8; 1944];
pub(super) type MeterBytes = [u8; 80];
pub(super) type EntryKey = [u8; 24];
pub(super) type Entry = [u64; 8];

/// The bits that a selector compares exactly, and their values.
pub(super) fn exact(selector: &Selector) -> (Fields, Fields) {
    let fields = |addresses: [u128; 2], ports: [Option<u16>; 2], others: [Option<u8>; 2]| {
        let [source, destination] = addresses.map(u128::to_be_bytes);
        let ports = ports.map(|port| port.unwrap_or(0).to_ne_bytes());
        pack(&[&source, &destination, ports.as_flattened(), &others.map(|it| it.unwrap_or(0)), &[0; 2]])
    };
    let ports = [0, 1].map(|end| selector.single_port(end));
    let others = [selector.protocol, selector.version];
    let mask = fields(
        selector.prefixes.map(|prefix| prefix.mask),
        ports.map(|port| port.and(Some(u16::MAX))),
        others.map(|other| other.and(Some(u8::MAX))),
    );
    (mask, fields(selector.prefixes.map(|prefix| prefix.address), ports, others))
}

pub(super) fn control(clock_offset: Nanos, shapes: &[Option<Fields>; MAX_SHAPES]) -> Control {
    let used = shapes.iter().rposition(Option::is_some).map_or(0, |last| last as u64 + 1);
    let masks = shapes.map(|shape| shape.unwrap_or([u8::MAX; _]));
    pack(&[&clock_offset.to_ne_bytes(), &used.to_ne_bytes(), masks.as_flattened()])
}

pub(super) fn bucket_key(values: &Fields, hook: u16, shape: usize) -> BucketKey {
    pack(&[values, [hook.into(), shape as u32].map(u32::to_ne_bytes).as_flattened()])
}

pub(super) fn flow(flow: &Flow, serial: u32) -> FlowBytes {
    let Selector { ports, dscps, priorities, .. } = &flow.selector;
    let [source, destination] = ports.clone().map(|range| range.unwrap_or(0..=u16::MAX));
    let (field, prefix, overwrites) = match flow.field {
        Field::None => (0, 0, false),
        Field::Dscp => (1, 0, false),
        Field::FlowLabel { prefix, overwrites } => (2, prefix, overwrites),
    };
    let mut class_of = [[NONE; 64]; UNTAGGED as usize + 1];
    let mut original = [0; 64];
    let mut meter_of = [0; 64];
    let mut decode = [u16::MAX; 64];
    let mut encode = [NONE; 1 << Code::BITS];
    flow.codes().for_each(|code| encode[usize::from(code.0)] = 0);
    for class in &flow.classes {
        for dscp in (0..64).filter(|dscp| class.dscps >> dscp & 1 == 1) {
            let rows =
                class_of.iter_mut().enumerate().filter(|(priority, _)| class.priorities >> priority & 1 == 1);
            rows.for_each(|(_, row)| row[dscp] = class.id);
        }
        original[usize::from(class.id)] = class.original();
        meter_of[usize::from(class.id)] = meter_id(class);
        for &(code, dscp) in &class.codepoints {
            encode[usize::from(code.0)] = dscp;
            decode[usize::from(dscp)] = code.0;
        }
    }
    let window = flow.flag_window();
    pack(&[
        [flow.period, flow.guard_band].map(Nanos::to_ne_bytes).as_flattened(),
        &dscps.to_ne_bytes(),
        [serial, prefix.into()].map(u32::to_ne_bytes).as_flattened(),
        [source.start(), destination.start(), source.end(), destination.end(), priorities]
            .map(|value| value.to_ne_bytes())
            .as_flattened(),
        &[
            ports.iter().any(Option::is_some).into(),
            flow.role as u8,
            flow.method as u8,
            field,
            overwrites.into(),
        ],
        &[flow.cell_mask(), flow.matrix.colours().len() as u8, flow.hash_bits, flow.step_bit],
        &[0; 5],
        [window.start, window.end, flow.flag_gap(), flow.sample_span()]
            .map(Nanos::to_ne_bytes)
            .as_flattened(),
        class_of.as_flattened(),
        &original,
        &meter_of,
        decode.map(u16::to_ne_bytes).as_flattened(),
        &encode,
    ])
}

/// A flow's meters with their keys. They start full.
pub(super) fn meters(flow: &Flow, serial: u32) -> impl Iterator<Item = (u64, MeterBytes)> {
    let own = flow.classes.iter().filter_map(|class| Some((meter_id(class), class.meter?)));
    let all = own.chain(flow.meter.map(|meter| (NONE, meter)));
    all.map(move |(id, it)| (u64::from(serial) << 8 | u64::from(id), meter(&it)))
}

fn meter_id(class: &Class) -> u8 {
    if class.meter.is_some() { class.id } else { NONE }
}

fn meter(meter: &Meter) -> MeterBytes {
    let [committed, other] =
        [meter.committed_burst, meter.other_burst].map(|bytes| bytes * 8 * SECOND as u64);
    let bucket = |rate: u64, size: u64, to_fill: u64| {
        [rate, size, to_fill.checked_div(rate).map_or(0, |time| time + 1), size].map(u64::to_ne_bytes)
    };
    // With one rate, what the first bucket cannot hold fills the second.
    let overflow = if meter.peak_rate.is_some() { 0 } else { other };
    pack(&[
        [0, meter.peak_rate.is_some().into(), 0, 0].map(u32::to_ne_bytes).as_flattened(),
        bucket(meter.committed_rate, committed, committed + overflow).as_flattened(),
        bucket(meter.peak_rate.unwrap_or(0), other, other).as_flattened(),
    ])
}

/// Also gives the flow's serial number.
pub(super) fn entry_key(bytes: &EntryKey) -> Option<(u32, Key)> {
    let (block, rest) = bytes.split_first_chunk()?;
    let (serial, rest) = rest.split_first_chunk()?;
    let (tag, rest) = rest.split_first_chunk()?;
    let (rest, kind) = rest.split_last_chunk()?;
    let kinds = [Kind::Tally, Kind::Sample, Kind::Gate, Kind::Unmarked, Kind::Foreign];
    let key = Key {
        block: u64::from_ne_bytes(*block),
        cell: u16::from_ne_bytes(*rest.last_chunk()?) as u8,
        kind: *kinds.get(usize::from(u16::from_ne_bytes(*kind)))?,
        tag: u32::from_ne_bytes(*tag),
    };
    Some((u32::from_ne_bytes(*serial), key))
}

pub(super) fn tally([packets, bytes, low, high, first, last, strays, _]: Entry) -> Tally {
    Tally { packets, bytes, time_sum: u128::from(high) << 64 | u128::from(low), first, last, strays }
}

pub(super) fn opener([_, opener, _, spoiled, ..]: Entry) -> Option<u32> {
    (opener != 0 && spoiled == 0).then_some(opener as u32)
}

fn pack<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    parts.concat().try_into().expect("each caller's parts have fixed sizes that add up")
}
