//! These run the program on frames without attaching it. That takes privileges, and without them they are
//! skipped, or fail under `CI=true`.

use std::collections::HashMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::marking::Outcome;
use crate::marking::block::Block;
use crate::marking::kernel::Kernel;
use crate::sys::checksum::checksum;
use crate::time::Timestamp;

const MTU: usize = 500;

type Frames = Vec<(Nanos, Vec<u8>)>;

fn load() -> Option<Kernel> {
    match Kernel::for_replay() {
        Err(cause) if cause.contains("marking needs") && !nix::unistd::geteuid().is_root() => {
            crate::testing::skip_outside_ci(&cause);
            None
        }
        loaded => Some(loaded.unwrap()),
    }
}

/// Returns the frames as they leave the point, and its count of them.
fn pass(kernel: &mut Kernel, flow: &Arc<Flow>, frames: &Frames) -> (Frames, BlockBuilder) {
    let serial = kernel.add(flow, Kernel::NO_HOOK).unwrap();
    let passed = frames.iter().map(|(time, bytes)| {
        let packet = packet(bytes);
        let segment = packet.tcp_headers().filter(|_| packet.length > MTU).map_or(0, |headers| MTU - headers);
        (*time, kernel.replay(bytes, *time as u64, segment as u32))
    });
    let passed = passed.collect();
    let mut builder = BlockBuilder::new(flow.clone());
    kernel.remove(serial);
    kernel.drain_entries(&mut HashMap::from([(serial, (&mut builder, Timestamp(Nanos::MAX)))])).unwrap();
    (passed, builder)
}

fn blocks(mut builder: BlockBuilder) -> Vec<Block> {
    (0..4).map(|block| builder.close(FIRST + block)).collect()
}

/// Five seconds of UDP and TCP in both families, some of it tagged, offloaded or for another port.
fn traffic(random: &mut SmallRng) -> Frames {
    let each = (0..2000).map(|index| {
        let port = if random.random_ratio(1, 10) { 6001 } else { 6000 };
        let mut packet = match random.random() {
            true => PacketBuilder::between("192.0.2.1:5000", &format!("192.0.2.2:{port}")),
            false => PacketBuilder::between("[2001:db8::1]:5000", &format!("[2001:db8::2]:{port}")),
        };
        packet.protocol = if random.random() { 6 } else { 17 };
        let size = random.random_range(16..if packet.protocol == 6 { 1400 } else { 400 });
        packet.rest = (0..size).map(|_| random.random()).collect();
        packet.rest[8] = 0x50;
        packet.traffic_class = [0, 10, 46][random.random_range(0..3)] << 2 | random.random_range(0..4);
        packet.identification = index as u16;
        packet.priority = random.random::<bool>().then_some(3);
        (time(0, index * 2_500_000 + random.random_range(0..2_500_000)), packet.ethernet())
    });
    each.collect()
}

#[test]
fn the_program_and_the_code_for_captures_count_alike_and_clearing_restores_each_byte() {
    let Some(mut kernel) = load() else { return };
    let classes = r#""matrix": "cos", "match": {"destination-port": 6000, "dscp": [0, 10, 46]}"#;
    let meter = r#""meter": {"committed-rate": "200000", "committed-burst": 3000, "excess-burst": 30000}"#;
    let connection = r#""match": {"source-prefix": "192.0.2.1/32", "destination-prefix": "192.0.2.2/32",
                                   "protocol": 17, "source-port": 5000, "destination-port": 6000}"#;
    let ways = [
        format!(r#""method": "mean", {classes}"#),
        format!(r#""method": "first-packet", {classes}"#),
        format!(r#""method": "multiplexed", "samples": 4, {classes}"#),
        format!(r#""method": "pulse", {classes}"#),
        format!(r#""method": "hashed-pulse", "hash-bits": 3, {classes}"#),
        format!(r#""method": "mixed-hashed", "hash-bits": 3, {classes}"#),
        format!(r#""method": "hashed-double", "hash-bits": 3, "step-bit": 4, {connection}"#),
        format!(r#""method": "double", "samples": 4, "flow-label": {{}}, {classes}"#),
        format!(r#""matrix": "colour", "flow-label": {{}}, {meter}"#),
        format!(r#""matrix": "cos-and-colour", "flow-label": {{}}, {meter}"#),
        r#""match": {"vlan-priority": [3], "dscp": [46]}"#.to_owned(),
    ];
    for (seed, way) in (0..).zip(&ways) {
        let mut random = SmallRng::seed_from_u64(seed);
        let sent = traffic(&mut random);
        let observing = flow("observe", way);
        let (marked, upstream) = pass(&mut kernel, &flow("mark", way), &sent);
        for (_, bytes) in &marked {
            let packet = packet(bytes);
            assert!(packet.version == 6 || checksum(&packet.captured[..20]) == 0, "{way}");
        }
        let cells = |blocks: &[Block]| blocks.iter().map(|block| block.cells.clone()).collect::<Vec<_>>();
        let upstream = blocks(upstream);
        assert!(upstream.iter().all(|block| !block.cells.is_empty()), "{way}");
        assert_eq!(cells(&upstream), cells(&blocks(observe(&observing, marked.clone(), Some(MTU)))), "{way}");

        let delayed: Frames =
            marked.iter().map(|(time, bytes)| (time + 3 * MILLISECOND, bytes.clone())).collect();
        let (cleared, downstream) = pass(&mut kernel, &flow("clear", way), &delayed);
        assert!(cleared.iter().map(|(_, bytes)| bytes).eq(sent.iter().map(|(_, bytes)| bytes)), "{way}");
        for (up, down) in upstream.iter().zip(blocks(downstream)) {
            let figures = Outcome::join(up, &down, None).total;
            assert!(figures.lost.is_none_or(|lost| lost == 0), "{way}: {figures:?}");
            assert!(
                figures.delay_ns == Some(3 * MILLISECOND) || figures.lost.is_none(),
                "{way}: {figures:?}"
            );
        }

        let mut rough: Frames = marked.into_iter().filter(|_| random.random_ratio(19, 20)).collect();
        rough.iter_mut().for_each(|(time, _)| *time += random.random_range(0..20 * MILLISECOND));
        rough.sort();
        let live = blocks(pass(&mut kernel, &observing, &rough).1);
        assert_eq!(live, blocks(observe(&observing, rough, Some(MTU))), "{way}");
    }
}

/// The colour of a packet of 100 bytes at each of these milliseconds.
fn colours(kernel: &mut Kernel, meter: &str, times: &[Nanos]) -> String {
    let flow = flow("mark", &format!(r#""matrix": "colour", "flow-label": {{}}, "meter": {{{meter}}}"#));
    let packet =
        PacketBuilder { rest: vec![0; 56], ..PacketBuilder::between("[2001:db8::1]:5", "[2001:db8::2]:6") }
            .ethernet();
    let frames = times.iter().map(|millis| (time(0, millis * MILLISECOND), packet.clone())).collect();
    let labels = pass(kernel, &flow, &frames).0.into_iter().map(|(_, bytes)| super::packet(&bytes).label);
    labels.map(|label| ['G', 'Y', 'R'][label as usize >> 2 & 3]).collect()
}

#[test]
fn the_meters_colour_as_rfc_2697_and_rfc_2698_say() {
    let Some(mut kernel) = load() else { return };
    // One byte each millisecond. The second bucket gets only what the first has no room for.
    let single = r#""committed-rate": "8000", "committed-burst": 200, "excess-burst": 100"#;
    assert_eq!(colours(&mut kernel, single, &[0, 0, 0, 0, 99, 100, 100, 400, 400, 400, 400]), "GGYRRGRGGYR");
    // The peak bucket gets two bytes each millisecond, and pays for green packets too.
    let double =
        r#""committed-rate": "8000", "committed-burst": 100, "peak-rate": "16000", "peak-burst": 200"#;
    assert_eq!(colours(&mut kernel, double, &[0, 0, 0, 49, 50, 100, 100, 300, 300, 300]), "GYRRYGRGYR");
}
