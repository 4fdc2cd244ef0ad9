use super::super::summary::PerDirection;
use super::*;

#[test]
fn delay_leaves_out_the_time_in_the_reflector() {
    // Forward 5, 9, 5, 5 ms and backward 3, 3, 3, 13 ms.
    let summary = Link::new().out([1], &[9]).back([3], &[13]).once(4);
    let [two_way, forward, backward] =
        Direction::ALL.map(|direction| summary.delay[direction].clone().unwrap());
    assert_eq!((two_way.min, two_way.avg, two_way.max), (8 * MS, 11_500_000, 18 * MS));
    assert_eq!((forward.min, forward.avg, forward.max), (5 * MS, 6 * MS, 9 * MS));
    assert_eq!((backward.min, backward.avg, backward.max), (3 * MS, 5_500_000, 13 * MS));
    assert_eq!(forward.standard_deviation, 1_732_051);
    assert_eq!(two_way.variation, spread(4 * MS, 6 * MS, 10 * MS));
    assert_eq!(forward.variation, spread(0, 2_666_667, 4 * MS));
    let percentiles: Vec<_> =
        two_way.percentiles.iter().map(|p| (p.delay, p.variation.unwrap(), p.pdv)).collect();
    assert_eq!(percentiles, [(8 * MS, 4 * MS, 0), (18 * MS, 10 * MS, 10 * MS)]);
    assert!(summary.clock.one_way_trusted);
}

#[test]
fn variation_pairs_consecutive_probes_whatever_the_order_of_arrival() {
    // The pairs are (0, 1), (1, 2) and (4, 5).
    let summary = Link::new().back([1], &[153]).out([3], &[]).back([5], &[33]).once(6);
    assert_eq!(summary.delay.two_way.unwrap().variation, spread(30 * MS, 110 * MS, 150 * MS));
}

#[test]
fn without_samples_there_are_no_statistics() {
    assert_eq!(Link::new().out(0..3, &[]).once(3).delay, PerDirection::default());
    assert_eq!(Link::new().once(1).delay.two_way.unwrap().variation, None);
}

#[test]
fn a_clock_offset_gives_signed_one_way_delays_that_are_not_trusted() {
    let summary = Link::new().with(|link| link.offset = -20 * MS).once(3);
    let delays = Direction::ALL.map(|direction| summary.delay[direction].as_ref().unwrap().avg);
    assert_eq!(delays, [8 * MS, -15 * MS, 23 * MS]);
    assert!(!summary.clock.one_way_trusted);
    assert!(!Link::new().with(|link| link.synchronized = false).once(3).clock.one_way_trusted);
}

#[test]
fn one_way_delay_is_not_trusted_when_the_clocks_errors_together_reach_it() {
    let is_trusted = |error| Link::new().with(|link| link.clock_error = error).once(3).clock.one_way_trusted;
    // The way back takes 3 ms.
    assert_eq!([1_400_000, 1_500_000].map(is_trusted), [true, false]);
}

#[test]
fn a_probe_in_flight_across_a_clock_step_gives_no_delay_and_is_not_lost() {
    for size in [-30 * SECOND, 30 * SECOND] {
        let summaries = Link::new().every(1).with(|link| link.step = Some((1202 * MS, size))).run(30);
        let marks: Vec<_> =
            summaries.iter().map(|s| (s.clock.stepped, s.instrument.untimed_replies)).collect();
        assert_eq!(marks, [(false, 0), (true, 1), (false, 0)]);
        let two_way = summaries[1].delay.two_way.as_ref().unwrap();
        assert_eq!((summaries[1].packets.received, two_way.samples, two_way.max), (10, 9, 8 * MS));
        assert!(!summaries[1].clock.one_way_trusted);
    }
}

#[test]
fn a_bin_holds_its_lower_bound() {
    let link = Link::new().with(|link| link.method.bins = vec![0, 8 * MS, 20 * MS]);
    let summary = link.back([0], &[2]).back([1], &[15]).once(5);
    let counts = |delay: Option<Delay>| delay.unwrap().bins.iter().map(|bin| bin.count).collect::<Vec<_>>();
    assert_eq!(counts(summary.delay.two_way), [1, 3, 1]);
    assert_eq!(counts(summary.delay.backward), [4, 1, 0]);
}

#[test]
fn a_reply_must_echo_a_probe_that_was_sent() {
    let link = Link::new();
    let mut meter = Meter::new(Arc::new(link.method.clone()), &link.now(0), true);
    meter.probe(77, 0, 0, &link.now(0));
    meter.departed(0, link.now(MS).wall);
    let now = link.now(4 * MS);
    let mut verdict = |sequence, echo, predates_run| {
        meter.reply(&Reply { sequence, echo, predates_run, arrived: now.wall, ..Reply::default() }, &now)
    };
    assert_eq!(
        [verdict(1, 77, false), verdict(u32::MAX, 77, false), verdict(0, 78, false)],
        [ReplyKind::Unknown; 3]
    );
    assert_eq!(verdict(0, 50, true), ReplyKind::Late);
    assert_eq!(
        verdict(0, 77, false),
        ReplyKind::Answer { delays: [Some(3 * MS), None, None], reordered: false }
    );
}
