//! Sweeps over four flows, whose reflector numbers each flow's replies apart.

use super::*;

const SWEEP: Sweep = Sweep { field: SweptField::SourcePort, flows: 4, min_probes: 20, delay_margin: MS };

fn sweep() -> Link {
    Link::new().with(|link| link.method.sweep = Some(SWEEP))
}

fn of_flows<T>(link: &Link, figure: impl Fn(&FlowFigures) -> T) -> Vec<T> {
    link.swept.summarize(&SWEEP, true).unwrap().flows.iter().map(figure).collect()
}

#[test]
fn a_slower_branch_is_named_and_is_neither_variation_nor_reordering() {
    let mut link = sweep();
    link.flow_out = |flow, _| (flow % 2 == 1).then(|| vec![455 * MS]);
    let [summary] = link.run(80).try_into().unwrap();
    let delay = summary.delay.two_way.as_ref().unwrap();
    assert_eq!((delay.min, delay.avg, delay.max), (8 * MS, 233 * MS, 458 * MS));
    assert_eq!((delay.variation, summary.packets.reordered, lost(&summary)), (spread(0, 0, 0), 0, [0; 4]));
    let [fast, slow] = [8 * MS, 458 * MS].map(|delay| spread(delay, delay, delay));
    assert_eq!(of_flows(&link, |flow| flow.delay), [fast, slow, fast, slow]);
    assert_eq!(of_flows(&link, |flow| flow.is_worse_in_delay), [false, true, false, true]);
    assert_eq!(of_flows(&link, |flow| flow.is_worse_in_loss), [false; 4]);
}

#[test]
fn variation_and_reordering_within_a_flow_count() {
    let mut link = sweep();
    link.flow_back = |flow, place| ((flow, place) == (2, 5)).then(|| vec![763 * MS]);
    let [summary] = link.run(80).try_into().unwrap();
    // Two of the 76 pairs differ by 760 ms.
    assert_eq!(summary.delay.two_way.unwrap().variation, spread(0, 20 * MS, 760 * MS));
    assert_eq!(summary.packets.reordered, 1);
}

#[test]
fn each_flow_gives_its_loss_a_direction_however_the_flows_overtake_each_other() {
    let mut link = sweep();
    link.flow_out = |flow, place| match flow {
        1 if place % 4 == 1 => Some(vec![]),
        1 | 3 => Some(vec![555 * MS]),
        _ => None,
    };
    link.flow_back = |flow, place| (flow == 3 && matches!(place % 5, 1 | 2)).then(Vec::new);
    let [summary] = link.run(400).try_into().unwrap();
    assert_eq!(lost(&summary), [65, 25, 40, 0]);
    assert_eq!(summary.loss.forward.unwrap().percent, Some(6.25.into()));
    assert_eq!(Direction::ALL.map(|it| summary.loss[it].unwrap().has_bursts()), [true, false, false]);
    assert_eq!(of_flows(&link, |flow| flow.directed_lost.unwrap()), [(0, 0), (25, 0), (0, 0), (0, 40)]);
    assert_eq!(of_flows(&link, |flow| flow.is_worse_in_loss), [false, true, false, true]);
}

#[test]
fn a_dead_flow_holds_up_no_interval_and_leaves_no_one_way_ratio() {
    let mut link = sweep().every(4);
    link.flow_out = |flow, _| (flow == 2).then(Vec::new);
    let summaries = link.run(200);
    for summary in &summaries[..5] {
        assert_eq!(lost(summary), [10, 0, 0, 10]);
        assert_eq!(
            Direction::ALL.map(|it| summary.loss[it].unwrap().percent),
            [Some(25.0.into()), None, None]
        );
    }
    // Two intervals give each flow its 20 probes.
    assert_eq!(of_flows(&link, |flow| (flow.sent, flow.lost)), [(20, 0), (20, 0), (20, 20), (20, 0)]);
    assert_eq!(of_flows(&link, |flow| flow.is_worse_in_loss), [false, false, true, false]);
}

#[test]
fn losses_that_still_lack_a_direction_leave_bounds_and_no_ratio() {
    // Flow 1 loses an early probe, and its last one of the first interval.
    let mut link = sweep().every(4);
    link.method.loss_threshold = 50 * MS;
    link.flow_out = |flow, place| (flow == 1 && [2, 9].contains(&place)).then(Vec::new);
    let summary = &link.run(40)[0];
    assert_eq!(lost(summary), [2, 1, 0, 1]);
    assert_eq!(Direction::ALL.map(|it| summary.loss[it].unwrap().percent), [Some(5.0.into()), None, None]);
    let figures = crate::results::Figures::of_probes(summary, ([0; 4], 0).into());
    assert_eq!(figures.directions.forward.loss_bounds, Some((2.5.into(), 5.0.into())));
}

#[test]
fn loss_in_step_with_the_rounds_falls_on_every_flow() {
    let mut link = sweep().out((1..2000).step_by(4), &[]);
    link.run(2000);
    assert_eq!(of_flows(&link, |flow| flow.sent), [500; 4]);
    // Each expects 125, and ten standard deviations less would still pass.
    assert_eq!(of_flows(&link, |flow| flow.lost > 25), [true; 4]);
}

#[test]
fn short_runs_reach_every_flow_in_turn() {
    let link = sweep();
    let (method, now) = (Arc::new(link.method.clone()), link.now(0));
    let mut before = None;
    for _ in 0..4 {
        let mut meter = Meter::new(method.clone(), &now, true).continuing_sweep(before);
        (0..3).for_each(|_| meter.probe(0, 0, 0, &now));
        meter.finish(&now);
        meter.take_interval().unwrap();
        before = Some(meter);
    }
    let link = link.with(|link| link.swept = before.unwrap().flows());
    assert_eq!(of_flows(&link, |flow| flow.sent), [3; 4]);
}
