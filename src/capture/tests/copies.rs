use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::capture::testing::{PacketBuilder, frame};

/// A time, an interface, and a frame.
type Seen = (Nanos, u32, Vec<u8>);

fn udp(identification: u16) -> PacketBuilder {
    PacketBuilder { identification, ..PacketBuilder::between("192.0.2.1:5000", "192.0.2.2:6000") }
}

fn tcp(identification: u16, sequence: u32, length: usize) -> Vec<u8> {
    let rest = [bytes(&format!("{sequence:08x} 00000001 5010 0000 00000000")), vec![0; length]].concat();
    PacketBuilder { protocol: TCP, rest, ..udp(identification) }.ethernet()
}

/// Packets, copies, and the packets that are ambiguous.
fn count(seen: impl IntoIterator<Item = Seen>) -> [usize; 3] {
    let seen = Vec::from_iter(seen);
    tally(seen.iter().map(|(time, interface, bytes)| Frame { interface: *interface, ..frame(bytes, *time) }))
}

fn tally<'a>(frames: impl IntoIterator<Item = Frame<'a>>) -> [usize; 3] {
    let mut counts = [0; 3];
    for (_, event) in select(frames) {
        match event {
            Event::Packet(selected) => {
                counts[0] += 1;
                counts[2] += usize::from(selected.is_ambiguous);
            }
            Event::Copy => counts[1] += 1,
            _ => panic!("neither a packet nor a copy"),
        }
    }
    counts
}

/// A hundred packets, `spacing` apart. `sightings` gives the lag and the interface of each frame of one.
fn stream(spacing: Nanos, are_equal: bool, sightings: impl Fn(Nanos) -> Vec<(Nanos, u32)>) -> [usize; 3] {
    count((0..100).flat_map(|index| {
        let bytes = udp(if are_equal { 0 } else { index as u16 }).ethernet();
        sightings(index)
            .into_iter()
            .map(move |(lag, interface)| (index * spacing + lag, interface, bytes.clone()))
    }))
}

#[test]
fn a_packet_counts_at_the_first_point_that_sees_it() {
    for (are_equal, lag) in [(false, 30 * MILLISECOND), (true, 20 * MICROSECOND)] {
        assert_eq!(stream(MILLISECOND, are_equal, |_| vec![(0, 0), (lag, 1), (2 * lag, 2)]), [100, 200, 0]);
    }
    // The members of a link aggregate each have packets of their own.
    assert_eq!(stream(MILLISECOND, false, |index| vec![(0, index as u32 % 2)]), [100, 0, 0]);
}

#[test]
fn a_real_duplicate_counts_however_often_the_capture_has_it() {
    for copy in [vec![], vec![(5 * MICROSECOND, 0)], vec![(5 * MICROSECOND, 1)]] {
        for lag in [7 * MICROSECOND, 3 * MILLISECOND] {
            let sightings = |index| {
                let starts = if index % 10 == 5 { vec![0, lag] } else { vec![0] };
                let each = |start| [(0, 0)].iter().chain(&copy).map(move |(lag, at)| (start + lag, *at));
                starts.into_iter().flat_map(each).collect()
            };
            assert_eq!(stream(MILLISECOND, false, sightings), [110, 110 * copy.len(), 0], "{copy:?} {lag}");
        }
    }
}

#[test]
fn a_mirror_that_has_every_frame_several_times_counts_each_once() {
    for spacing in [MILLISECOND, 2 * SECOND] {
        for times in 2..=4 {
            let mirrored = |_| (0..times).map(|copy| (copy * 5 * MICROSECOND, 0)).collect();
            assert_eq!(stream(spacing, false, mirrored), [100, 100 * (times as usize - 1), 0], "{spacing}");
        }
    }
    assert_eq!(stream(MILLISECOND, false, |_| vec![(0, 0), (50 * MILLISECOND, 0)]), [100, 100, 0]);
}

#[test]
fn a_stream_of_equal_packets_has_no_copies_at_any_spacing() {
    for spacing in [0, MICROSECOND, 100 * MICROSECOND, MILLISECOND, 90 * MILLISECOND, SECOND] {
        let mut random = SmallRng::seed_from_u64(3);
        let jitter: Vec<_> = (0..100).map(|_| random.random_range(0..=spacing / 4)).collect();
        assert_eq!(
            stream(spacing, true, |index| vec![(jitter[index as usize], 0)]),
            [100, 0, 0],
            "{spacing}"
        );
    }
}

#[test]
fn what_may_be_either_is_kept_and_flagged() {
    let half = |index| if index % 5 < 3 { vec![(0, 0), (MICROSECOND, 0)] } else { vec![(0, 0)] };
    assert_eq!(stream(MILLISECOND, false, half), [160, 0, 60]);
    let rerouted = |index| vec![(0, u32::from(index >= 98))];
    assert_eq!(stream(SECOND, true, rerouted), [100, 0, 2]);
    let [.., ambiguous] = stream(MILLISECOND, true, |index| vec![(0, index as u32 % 2)]);
    assert_eq!(ambiguous, 46);
}

#[test]
fn equal_packets_that_a_host_forwards_count_once_whatever_pads_their_link_address() {
    let cooked =
        |kind, padding: i64| bytes(&format!("{kind} 0001 0006 020000000001{padding:04x} 0800 {INNER}"));
    let each = (0..50)
        .flat_map(|index| [(2 * index, cooked("0000", index)), (2 * index + 9, cooked("0004", index))]);
    let seen = Vec::from_iter(each);
    let frames =
        seen.iter().map(|(millis, bytes)| Frame { link: Link::Cooked, ..frame(bytes, millis * MILLISECOND) });
    assert_eq!(tally(frames), [50, 50, 0]);
}

#[test]
fn the_pieces_of_an_offloaded_segment_are_copies_and_a_retransmission_is_not() {
    for start in [1000, u32::MAX - 1500] {
        let piece = |index: u16| tcp(7 + index, start.wrapping_add(1000 * u32::from(index)), 1000);
        let again = tcp(20, start.wrapping_add(1000), 1000);
        let seen = [(0, tcp(7, start, 3000)), (1, piece(1)), (1, piece(2)), (1, piece(3)), (2, again)];
        assert_eq!(
            count((0..).zip(seen).map(|(time, (interface, bytes))| (time, interface, bytes))),
            [3, 2, 0]
        );
    }
}

#[test]
fn a_packet_is_known_again_after_its_source_was_translated() {
    for [inside, outside, to] in [
        ["192.0.2.1:5000", "198.51.100.1:9", "192.0.2.2:6000"],
        ["[fd00::1]:5000", "[2001:db8::1]:9", "[c000:202::]:6000"],
    ] {
        let [before, other] = [inside, outside].map(|from| PacketBuilder::between(from, to).ethernet());
        let mut after = other.clone();
        after[if to.starts_with('[') { 21 } else { 22 }] -= 1;
        let going = |bytes, direction| Frame { direction: Some(direction), ..frame(bytes, 0) };
        assert_eq!(tally([going(&before, Direction::In), going(&after, Direction::Out)]), [1, 1, 0]);
        assert_eq!(tally([going(&before, Direction::In), going(&after, Direction::In)]), [2, 0, 0]);
        // Without directions, only a hop from one link to another suggests a translation.
        assert_eq!(count([(0, 0, before.clone()), (9, 1, after.clone())]), [2, 0, 1]);
        assert_eq!(count([(0, 0, before.clone()), (9, 0, after)]), [2, 0, 0]);
        assert_eq!(count([(0, 0, before), (9, 1, other)]), [2, 0, 0]);
    }
}

#[test]
fn frames_are_put_in_order_and_one_that_is_too_late_is_told_of() {
    let frames: Vec<_> = [1000, 0, 2500, 900, 9000, 100].map(|it| (it, udp(it as u16).ethernet())).into();
    let events = select(frames.iter().map(|(millis, bytes)| frame(bytes, millis * MILLISECOND)));
    let times = |is_packet| {
        let chosen = events.iter().filter(|(_, event)| matches!(event, Event::Packet(_)) == is_packet);
        Vec::from_iter(chosen.map(|(time, _)| time.0 / MILLISECOND))
    };
    assert_eq!((times(true), times(false)), (vec![0, 900, 1000, 2500, 100, 9000], vec![100]));
}

#[test]
fn a_packet_that_comes_elsewhere_after_a_pause_is_a_copy_only_if_it_was_forwarded() {
    let sent = |label: u8, hops: u8| {
        let mut bytes = PacketBuilder::between("[fd00::1]:5000", "[c000:202::]:6000").ethernet();
        (bytes[17], bytes[21]) = (label, 64 - hops);
        bytes
    };
    for (lag, label, hops, expected) in [
        (SECOND, 2, 0, [2, 0, 0]),
        (SECOND, 1, 0, [2, 0, 1]),
        (SECOND, 2, 1, [2, 0, 1]),
        (SECOND, 1, 1, [1, 1, 0]),
        (MILLISECOND, 2, 1, [1, 1, 0]),
    ] {
        assert_eq!(
            count([(0, 0, sent(1, 0)), (lag, 1, sent(label, hops))]),
            expected,
            "{lag} {label} {hops}"
        );
    }
    // A router forwards both attempts, which come on different members of an aggregate.
    let attempts =
        [(0, 0, sent(1, 0)), (9, 2, sent(1, 1)), (SECOND, 1, sent(2, 0)), (SECOND + 9, 2, sent(2, 1))];
    assert_eq!(count(attempts), [2, 2, 0]);
}

#[test]
fn equal_packets_that_come_in_batches_are_never_copies() {
    for size in 2..=4 {
        for spacing in [size * 50 * MICROSECOND, 10 * MILLISECOND] {
            let batch = |_| (0..size).map(|index| (index * MICROSECOND, 0)).collect();
            let packets = 100 * size as usize;
            assert_eq!(stream(spacing, true, batch), [packets, 0, packets - 100], "{size} {spacing}");
        }
    }
}
