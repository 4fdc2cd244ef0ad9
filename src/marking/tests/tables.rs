use super::*;
use crate::marking::block::Doubt;
use crate::marking::join::Outcome;
use crate::marking::pairing::{Pairing, Side};
use crate::time::MICROSECOND;

/// A packet in the two low bits: its time, and its mark.
type Seen = (Nanos, u8);

fn builder(method: &str, packets: impl IntoIterator<Item = Seen>) -> BlockBuilder {
    let flow = flow("observe", &format!(r#""method": "{method}""#));
    observe(&flow, packets.into_iter().map(|(time, mark)| (time, with_dscp(1 | mark << 1).ethernet())), None)
}

fn join(mut builders: [BlockBuilder; 2], blocks: impl IntoIterator<Item = u64>) -> Vec<Outcome> {
    let mut outcomes: Vec<Outcome> = Vec::new();
    for block in blocks {
        let [up, down] = builders.each_mut().map(|builder| builder.close(FIRST + block));
        outcomes.push(Outcome::join(&up, &down, outcomes.last()));
    }
    outcomes
}

/// The digits of each word are spread evenly over one period, and come `delay` late. A dot is a lost packet.
fn pattern(words: &str, delay: Nanos) -> Vec<Seen> {
    let blocks = words.split(' ').zip(0..).flat_map(|(word, block)| {
        let marks =
            word.chars().zip(0..).filter_map(|(digit, index)| Some((index, digit.to_digit(4)? as u8)));
        marks.map(move |(index, mark)| {
            (time(block, (2 * index + 1) * SECOND / 2 / word.len() as Nanos) + delay, mark)
        })
    });
    blocks.collect()
}

/// For each of five blocks, its packets, and the places of the timed ones among ten.
fn read(mut builder: BlockBuilder) -> Vec<(u64, Vec<Nanos>)> {
    let cells = (0..5).map(|block| builder.close(FIRST + block).cells.remove(0));
    cells
        .map(|cell| (cell.packets, cell.samples.iter().map(|it| it.time / (SECOND / 10)).collect()))
        .collect()
}

#[test]
fn the_loss_table() {
    let rows = [
        (0, [375, 375]),
        (1, [388, 388]),
        (2, [382, 381]),
        (3, [377, 374]),
        (9, [387, 387]),
        (10, [379, 377]),
    ];
    let point = |side: usize| {
        let packets = rows.iter().flat_map(move |&(block, counts)| {
            // The last few reach the second point in the next period.
            (0..counts[side]).map(move |index| {
                (time(block, index * 2_550_000 + side as Nanos * 50 * MILLISECOND), block as u8 & 1)
            })
        });
        builder("mean", packets)
    };
    let outcomes = join([point(0), point(1)], rows.map(|(block, _)| block));
    assert_eq!(outcomes.iter().map(|it| it.total.lost.unwrap()).collect::<Vec<_>>(), [0, 0, 1, 3, 0, 2]);
    assert!(outcomes.iter().all(|it| it.doubts.is_empty()));
    let delays: Vec<_> = outcomes.iter().map(|it| (it.total.delay_ns, it.total.mean_delay_biased)).collect();
    let sound = (Some(50 * MILLISECOND), false);
    let lossy = (None, true);
    assert_eq!(delays, [sound, sound, lossy, lossy, sound, lossy]);
}

#[test]
fn the_delay_table() {
    let rows = [
        (0, [12_483, 15_591]),
        (1, [6263, 9288]),
        (2, [27_556, 30_512]),
        (3, [18_113, 21_269]),
        (8, [77_463, 80_501]),
        (9, [24_333, 27_433]),
    ];
    let point = |side: usize| {
        let first = rows.map(|(block, micros)| (time(block, micros[side] * MICROSECOND), block as u8 & 1));
        builder(
            "first-packet",
            first.into_iter().flat_map(|(time, mark)| [(time, mark), (time + SECOND / 3, mark)]),
        )
    };
    let outcomes = join([point(0), point(1)], rows.map(|(block, _)| block));
    let micros = |value: fn(&Outcome) -> Option<Nanos>| {
        outcomes.iter().map(|it| Some(value(it)? / 1000)).collect::<Vec<_>>()
    };
    assert_eq!(micros(|it| it.total.delay_ns), [3108, 3025, 2956, 3156, 3038, 3100].map(Some));
    assert_eq!(micros(|it| it.total.variation_ns), [None, Some(-83), Some(-69), Some(200), None, Some(62)]);
}

#[test]
fn a_lost_pulse_gives_no_sample() {
    let sent = "0000010000 0000010000 0000010000 0000010000 0000010000";
    let received = "0000010000 0000010000 0000010000 0000010000 00000.0000";
    let outcomes = join([builder("pulse", pattern(sent, 0)), builder("pulse", pattern(received, 7))], 0..5);
    assert_eq!(
        outcomes.iter().map(|it| it.total.delay_ns).collect::<Vec<_>>(),
        [Some(7), Some(7), Some(7), Some(7), None]
    );
    // The pulse that would have closed the fourth block is the lost one.
    assert_eq!(
        outcomes.iter().map(|it| it.total.lost).collect::<Vec<_>>(),
        [Some(0), Some(0), Some(0), None, None]
    );
    assert!(outcomes[3].doubts.contains(&Doubt::NoBoundary));
}

#[test]
fn reordering_across_a_step_keeps_the_counts_and_spoils_the_first_packets_delay() {
    let sent = pattern("0000000000 1111111111 0000000000 1111111111 0000000000", 0);
    let mut received = sent.clone();
    received[29].1 = 1;
    received[30].1 = 0;
    let outcomes = join([builder("first-packet", sent), builder("first-packet", received)], 0..5);
    assert!(outcomes.iter().all(|it| (it.total.received, it.total.lost) == (Some(10), Some(0))));
    assert_eq!(
        outcomes.iter().map(|it| it.total.delay_ns).collect::<Vec<_>>(),
        [Some(0), Some(0), Some(0), None, Some(0)]
    );
}

#[test]
fn the_second_mark_picks_the_delay_packets() {
    let codepoints = ["a", "b", "a-timed", "b-timed"].iter().zip(4..);
    let map: Vec<_> = codepoints
        .map(|(mark, dscp)| format!(r#"{{"colour": "green", "mark": "{mark}", "dscp": {dscp}}}"#))
        .collect();
    let flow = flow(
        "observe",
        &format!(
            r#""method": "double", "class": [{{"id": 0, "dscp": 0, "codepoint": [{}]}}]"#,
            map.join(",")
        ),
    );
    let packets = pattern("0000200000 1111311111 0000200000 1111311111 0002000000", 0);
    let builder =
        observe(&flow, packets.into_iter().map(|(time, mark)| (time, with_dscp(4 + mark).ethernet())), None);
    assert_eq!(read(builder), [4, 4, 4, 4, 3].map(|place| (10, vec![place])));
}

#[test]
fn a_multiplexed_bit_is_both_the_step_and_the_flag() {
    let builder =
        builder("multiplexed", pattern("0000100000 1111011111 0000100000 1111101111 0001000000", 0));
    assert_eq!(read(builder), [4, 4, 4, 5, 3].map(|place| (10, vec![place])));
}

#[test]
fn pulses_bound_the_counts() {
    let builder = builder("pulse", pattern("0000100000 0000100000 0000100000 0000010000 0001000000", 0));
    assert_eq!(
        read(builder).iter().take(4).map(|(packets, _)| *packets).collect::<Vec<_>>(),
        [10, 10, 11, 8]
    );
}

#[test]
fn a_packet_in_the_middle_of_the_other_marks_period_puts_the_nearest_block_of_its_own_in_doubt() {
    let mut builder = builder("mean", pattern("0000000 1111111 0001000 1111111 0000000", 0));
    let doubted = (0..5).map(|block| builder.close(FIRST + block).doubts.contains(&Doubt::OutsideGuardBand));
    assert_eq!(doubted.collect::<Vec<_>>(), [false, false, false, true, false]);
}

#[test]
fn blocks_that_cannot_be_compared_are_labelled() {
    let block = |method, words, number| builder(method, pattern(words, 0)).close(FIRST + number);
    let mut pairing = Pairing::default();
    let mut add = |side, block| {
        let outcomes = pairing.add(side, block).into_iter();
        outcomes.map(|it| (it.total.lost, Vec::from_iter(it.doubts))).collect::<Vec<_>>()
    };
    assert_eq!(add(Side::Upstream, block("mean", "00", 0)), []);
    assert_eq!(add(Side::Upstream, block("mean", "00 11", 1)), []);
    let expected = [(None, vec![Doubt::NoDownstream]), (Some(-1), vec![Doubt::NegativeLoss])];
    assert_eq!(add(Side::Downstream, block("mean", "00 111", 1)), expected);
    add(Side::Downstream, block("mean", "0 1 0", 2));
    assert_eq!(add(Side::Upstream, block("first-packet", "0 1 0", 2)), [(None, vec![Doubt::Mismatch])]);
}
