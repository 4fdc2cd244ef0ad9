use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

#[test]
fn loss_and_its_bursts_are_told_apart_by_direction() {
    let summary = Link::new().out([2, 3, 4, 10], &[]).back([7, 11, 12], &[]).once(20);
    assert_eq!(lost(&summary), [7, 4, 3, 0]);
    let figures = Direction::ALL.map(|direction| {
        let loss = summary.loss[direction].unwrap();
        (f64::from(loss.percent.unwrap()), loss.bursts, loss.burst_min, loss.burst_max)
    });
    // Sixteen replies were sent.
    assert_eq!(figures, [(35.0, 3, 1, 3), (20.0, 2, 1, 3), (18.75, 2, 1, 2)]);
}

#[test]
fn a_stateless_reflector_gives_no_direction() {
    let summary = Link::new().with(|link| link.method.directional = false).back([1], &[]).once(3);
    assert_eq!((summary.loss.forward, summary.loss.backward), (None, None));
    assert_eq!((summary.loss.two_way.unwrap().count, summary.packets.lost_in_unknown_direction), (1, 1));
}

#[test]
fn loss_at_either_end_of_a_run_has_a_direction_only_where_that_is_certain() {
    assert_eq!(lost(&Link::new().out([0, 1], &[]).once(5)), [2, 2, 0, 0]);
    assert_eq!(lost(&Link::new().back([0, 1], &[]).once(5)), [2, 0, 0, 2]);
    assert_eq!(lost(&Link::new().out([0, 1], &[]).back([2], &[]).once(5)), [3, 2, 0, 1]);
    assert_eq!(lost(&Link::new().out([3], &[]).back([4], &[]).once(5)), [2, 0, 0, 2]);
}

#[test]
fn an_old_counter_is_rebased_and_may_wrap() {
    let link = Link::new().with(|link| link.counter = u32::MAX - 3);
    assert_eq!(lost(&link.out([0, 2], &[]).back([5, 6], &[]).once(10)), [4, 1, 2, 1]);
}

#[test]
fn loss_around_a_restart_of_the_reflector_has_no_direction() {
    let link = Link::new().with(|link| link.restart = Some(8));
    assert_eq!(lost(&link.back([2, 12], &[]).out([6, 7, 14], &[]).once(20)), [5, 1, 2, 2]);
}

#[test]
fn copies_are_neither_received_nor_loss() {
    let summary = Link::new().out([2], &[5, 6]).back([5], &[3, 4, 250]).out([3], &[]).back([6], &[]).once(10);
    assert_eq!((summary.packets.received, summary.packets.duplicates, summary.packets.reordered), (8, 3, 0));
    assert_eq!(lost(&summary), [2, 1, 1, 0]);
}

#[test]
fn only_the_overtaken_packet_is_reordered() {
    let summary = Link::new().out([0], &[150]).back([3], &[350]).out([7], &[250]).once(12);
    assert_eq!((summary.packets.reordered, lost(&summary)), (3, [0; 4]));
}

#[test]
fn reordering_next_to_a_loss_does_not_turn_it_round() {
    let link = || Link::new().out([3], &[150]);
    assert_eq!(lost(&link().back([3], &[]).once(8)), [1, 0, 1, 0]);
    assert_eq!(lost(&link().back([4], &[]).once(8)), [1, 0, 1, 0]);
    assert_eq!(lost(&link().out([2], &[]).once(8)), [1, 1, 0, 0]);
    assert_eq!(lost(&link().out([5], &[]).once(8)), [1, 1, 0, 0]);
}

#[test]
fn a_reply_after_the_threshold_is_late_and_its_probe_stays_lost() {
    let summary = Link::new().back([2], &[1500, 1600]).out([5], &[1500]).back([8], &[993]).once(40);
    let packets = summary.packets;
    assert_eq!((packets.received, packets.late, packets.duplicates), (38, 2, 1));
    assert_eq!(lost(&summary), [2, 1, 1, 0]);
    assert_eq!(summary.delay.two_way.unwrap().max, 998 * MS);
}

#[test]
fn a_long_stretch_of_late_replies_is_never_called_forward_loss() {
    let summary = Link::new().back(5..35, &[1100]).once(60);
    assert_eq!((summary.packets.late, lost(&summary)[..2].to_vec()), (30, vec![30, 0]));
}

#[test]
fn the_senders_own_faults_are_not_loss() {
    let link = Link::new().with(|link| (link.unsent, link.dropped_locally) = (vec![2], vec![5, 6]));
    let summary = link.back([5, 6], &[]).out([3, 7], &[]).once(10);
    let packets = summary.packets;
    assert_eq!((packets.sent, packets.send_errors, packets.received, packets.unsettled), (9, 1, 5, 0));
    assert_eq!((summary.instrument.local_drops, lost(&summary)), (2, [2, 2, 0, 0]));
}

#[test]
fn a_dead_path_does_not_put_its_loss_down_to_the_socket() {
    let summary = Link::new().with(|link| link.dropped_locally = vec![5, 6]).out(2..7, &[]).once(10);
    assert_eq!((summary.instrument.local_drops, lost(&summary)), (0, [5, 5, 0, 0]));
}

#[test]
fn a_stop_leaves_probes_in_flight_unsettled() {
    let summary = Link::new().with(|link| link.stop = Some(1903 * MS)).out([2, 15], &[]).once(20);
    assert_eq!((summary.packets.received, summary.packets.unsettled, lost(&summary)), (17, 2, [1, 1, 0, 0]));
    assert_eq!(summary.loss.two_way.unwrap().percent, Percent::ratio(1, 18));
}

#[test]
fn the_time_of_probes_that_a_stop_leaves_unsettled_is_not_available() {
    let patient = Link::new().with(|link| {
        link.method.loss_threshold = 900 * SECOND;
        link.stop = Some(10 * SECOND);
    });
    let Summary { packets, availability, .. } = patient.out(20..80, &[]).once(100);
    assert_eq!((packets.unsettled, availability.available, availability.unavailable), (60, 4 * SECOND, 0));
}

#[test]
fn with_no_probe_settled_there_is_no_loss_ratio() {
    let summary = Link::new().with(|link| link.stop = Some(450 * MS)).out(0..5, &[]).once(5);
    assert_eq!((summary.packets.unsettled, summary.loss.two_way.unwrap().percent), (5, None));
}

#[test]
fn random_loss_and_copies_are_counted_exactly() {
    for seed in 0..200 {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut link = Link::new().with(|link| link.counter = random.random());
        let mut expected = [0; 3];
        for probe in 1..199 {
            let kind = random.random_range(0..10);
            let fault = [probe];
            link = match kind {
                0 => link.out(fault, &[]),
                1 => link.back(fault, &[]),
                2 => link.out(fault, &[5, 7]),
                3 => link.back(fault, &[random.random_range(3..900)]),
                _ => link,
            };
            if let Some(count) = expected.get_mut(kind) {
                *count += 1;
            }
        }
        let [forward, backward, copies] = expected;
        let summary = link.once(200);
        assert_eq!(lost(&summary), [forward + backward, forward, backward, 0], "seed {seed}");
        assert_eq!(summary.packets.duplicates, copies, "seed {seed}");
    }
}

#[test]
fn every_probe_is_accounted_for_on_any_path() {
    for seed in 0..200 {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut link = Link::new().every(1).with(|link| link.restart = Some(random.random_range(0..200)));
        for probe in 0..100 {
            let mut copies =
                || (0..random.random_range(0..3)).map(|_| random.random_range(1..700)).collect::<Vec<_>>();
            link = link.out([probe], &copies()).back([probe], &copies());
        }
        for summary in link.run(100) {
            let [two_way, forward, backward, unknown] = lost(&summary);
            assert_eq!(summary.packets.sent, summary.packets.received + two_way, "seed {seed}");
            assert_eq!(two_way, forward + backward + unknown, "seed {seed}");
        }
    }
}

#[test]
fn a_refused_probe_is_lost_in_neither_direction() {
    let link = Link::new();
    let now = link.now(0);
    let mut meter = Meter::new(Arc::new(link.method.clone()), &now, true);
    // Probes 1 and 2 are refused, and probe 4 does not arrive.
    (0..6).for_each(|_| meter.probe(0, 0, 0, &now));
    for (sequence, number) in [(0, 0), (1, 1), (2, 2), (3, 3), (5, 4)] {
        let (received, sent, error_estimate) = (now.wall, now.wall, ErrorEstimate::default());
        let reflection = Some(Reflection { sequence: number, received, sent, error_estimate });
        let reply = Reply { sequence, arrived: now.wall, reflection, ..Reply::default() };
        match sequence {
            1 | 2 => assert!(meter.refuse(&reply) && !meter.refuse(&reply)),
            _ => _ = meter.reply(&reply, &now),
        }
    }
    meter.settle(&now, Monotonic(9 * SECOND), |_| (), |_| false);
    meter.finish(&now);
    assert_eq!(lost(&meter.take_interval().unwrap().summarize()), [3, 1, 0, 2]);
}
