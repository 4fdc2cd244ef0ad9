//! The health of a measurement on a virtual clock, with the real pairing and joining.

use rand::RngExt;
use rand::rngs::SmallRng;

use crate::engine::testing::{Path, at};
use crate::marking::block::{Block, Cell, Doubt};
use crate::marking::flow::Method;
use crate::marking::kind::Record;
use crate::marking::measurements::Point;
use crate::marking::pairing::{Pairing, Side};
use crate::marking::status::{PeerState, PointState, status};
use crate::results::testing::{Bench, System, World, never_up_without_a_fresh_result};
use crate::results::{Definition, Health, Interval, Status};
use crate::time::{Monotonic, Nanos, SECOND};

/// Its upstream point is a peer's. `Path::NoRoute` stands for a flow without traffic, and `Path::NoAddress` for
/// a downstream interface that is missing.
struct Measurement {
    period: Nanos,
    pairing: Pairing,
    /// The first block that has not been closed.
    next: u64,
    /// The block in which the downstream point last started.
    partial: u64,
    /// What the peer will replay.
    missed: Vec<Block>,
    /// The peer sends nothing, though its session stands.
    is_peer_silent: bool,
    reported: Option<Status>,
}

fn points() -> [Point; 2] {
    [Some("hub".to_owned()), None].map(|peer| Point { peer, flow: "customer".to_owned() })
}

impl Measurement {
    fn start(period: Nanos, bench: &mut Bench) -> Self {
        let next = (bench.now.0 / period) as u64;
        let mut measurement = Self {
            period,
            pairing: Pairing::default(),
            next,
            partial: next,
            missed: Vec::new(),
            is_peer_silent: false,
            reported: None,
        };
        measurement.report(World::default(), bench);
        measurement
    }

    fn report(&mut self, world: World, bench: &mut Bench) {
        let peer = if world.is_far_end_gone { PeerState::Lost("gone".into()) } else { PeerState::Subscribed };
        let waiting_reason = (world.path == Path::NoAddress).then_some("there is no interface");
        let states =
            [PointState::Remote(&peer), PointState::Local { period: Some(self.period), waiting_reason }];
        let status = status(&points(), states, None, self.pairing.silent_side());
        if self.reported.as_ref() != Some(&status) {
            bench.set_status(status.clone(), self.reported.is_none());
            self.reported = Some(status);
        }
    }

    fn block(&self, packets: u64, is_partial: bool) -> Block {
        Block {
            number: self.next,
            period: self.period,
            guard_band: self.period / 4,
            method: Method::Mean,
            scheme: 0,
            is_synchronized: Some(true),
            doubts: is_partial.then_some(Doubt::Partial).into_iter().collect(),
            unmarked: 0,
            cells: (packets > 0).then(|| Cell { packets, ..Cell::default() }).into_iter().collect(),
        }
    }

    fn add(&mut self, side: Side, block: Block, bench: &mut Bench) {
        for outcome in self.pairing.add(side, block) {
            let record = Record::new(outcome, &points());
            bench.close_interval(record.figures(), Some(record.ended(&at(bench.now))));
        }
    }
}

impl System for Measurement {
    fn configure(random: &mut SmallRng, bench: &mut Bench) -> Self {
        Self::start(random.random_range(1..20) * SECOND, bench)
    }

    fn tick(&mut self, world: World, bench: &mut Bench) {
        self.report(world, bench);
        while Monotonic((self.next as Nanos + 1) * self.period + self.period / 2) <= bench.now {
            let sent = if world.path == Path::NoRoute { 0 } else { 100 };
            self.missed.push(self.block(sent, false));
            if world.path == Path::NoAddress {
                self.partial = self.next + 1;
            } else {
                let received = if world.path == Path::Answers { sent } else { 0 };
                self.add(Side::Downstream, self.block(received, self.next == self.partial), bench);
            }
            self.next += 1;
        }
        if !world.is_far_end_gone && !self.is_peer_silent {
            for block in std::mem::take(&mut self.missed) {
                self.add(Side::Upstream, block, bench);
            }
        }
    }

    /// A measurement has no such action.
    fn set_running(&mut self, _: bool, _: &mut Bench) {}

    fn close(self, _: &mut Bench) {}

    fn freshness(&self) -> Nanos {
        4 * self.period + 5 * SECOND
    }
}

/// With the default period of 10 s, after a minute of health.
fn healthy() -> (Bench, Measurement) {
    let mut bench = Bench::new(Definition::default(), Status::scheduled(SECOND));
    let mut measurement = Measurement::start(10 * SECOND, &mut bench);
    bench.run(&mut measurement, World::default(), 60);
    assert_eq!(bench.announced, [(25, "ok".to_owned())]);
    (bench, measurement)
}

#[test]
fn a_measurement_is_never_up_without_a_fresh_result() {
    never_up_without_a_fresh_result::<Measurement>();
}

#[test]
fn blocks_that_are_lost_are_unavailable_time() {
    let (mut bench, mut measurement) = healthy();
    bench.run(&mut measurement, World { path: Path::Drops, ..World::default() }, 30);
    assert_eq!(bench.health(), Health::Down);
    bench.run(&mut measurement, World::default(), 10);
    assert_eq!((bench.health(), bench.snapshot().totals.unavailable), (Health::Ok, 30 * SECOND));
}

#[test]
fn the_window_goes_on_over_blocks_without_traffic() {
    let mut bench = Bench::new(Definition::default(), Status::scheduled(SECOND));
    let mut measurement = Measurement::start(SECOND, &mut bench);
    bench.run(&mut measurement, World::default(), 5);
    for (path, health) in [(Path::Drops, Health::Down), (Path::Answers, Health::Ok)] {
        for _ in 0..3 {
            bench.run(&mut measurement, World { path, ..World::default() }, 4);
            bench.run(&mut measurement, World { path: Path::NoRoute, ..World::default() }, 2);
        }
        assert_eq!((bench.health(), bench.snapshot().totals.unavailable), (health, 12 * SECOND));
    }
}

#[test]
fn a_flow_without_traffic_is_not_taken_for_healthy() {
    let (mut bench, mut measurement) = healthy();
    bench.run(&mut measurement, World { path: Path::NoRoute, ..World::default() }, 35);
    let verdict = bench.snapshot().verdict;
    let reason = "the result is overdue: no packet of the flow passed the upstream point";
    assert_eq!((verdict.health, verdict.reason.as_deref()), (Health::Failed, Some(reason)));
}

#[test]
fn the_blocks_that_a_peer_replays_are_history_and_not_health() {
    let (mut bench, mut measurement) = healthy();
    bench.run(&mut measurement, World { is_far_end_gone: true, ..World::default() }, 100);
    assert_eq!((bench.health(), bench.intervals.len()), (Health::Down, 5));
    bench.run(&mut measurement, World::default(), 1);
    assert_eq!((bench.health(), bench.intervals.len()), (Health::Pending, 15));
    assert_eq!(bench.snapshot().totals.unavailable, 0);
}

#[test]
fn a_peer_that_falls_silent_is_named() {
    let (mut bench, mut measurement) = healthy();
    measurement.is_peer_silent = true;
    bench.run(&mut measurement, World::default(), 40);
    let reason = "the result is overdue: peer \"hub\" sends no blocks of flow \"customer\"";
    assert_eq!(bench.snapshot().verdict.reason.as_deref(), Some(reason));
    measurement.is_peer_silent = false;
    bench.run(&mut measurement, World::default(), 1);
    assert_eq!(bench.announced[1..], [(95, "down".to_owned()), (100, "ok".to_owned())]);
}
