//! Health and availability on a virtual clock, for a prober that makes its own repeats, as STAMP's does.

use std::sync::Arc;

use rand::RngExt;
use rand::rngs::SmallRng;

use super::findings::Findings;
use super::monitor::Monitor;
use super::testing::{Bench, System, TICK, World, never_up_without_a_fresh_result};
use super::{Definition, Ends, Fault, Figures, Health, Metric, Status, Threshold, Timing};
use crate::alarms::Severity;
use crate::engine::testing::{Path, VirtualProber, at};
use crate::engine::{Event, ProberState, Schedule, Stream};
use crate::stats::{Direction, Intervals, Method};
use crate::time::{MILLISECOND, Nanos, SECOND, Timestamp};

const ANSWERS: World = World { path: Path::Answers, is_far_end_gone: false };
const DROPS: World = World { path: Path::Drops, ..ANSWERS };

struct Session {
    prober: VirtualProber,
    timing: Timing,
    freshness: Nanos,
}

impl Session {
    fn start(schedule: Schedule, bench: &mut Bench) -> Self {
        let gap = schedule.stream.interval();
        let sending = match schedule.count {
            Some(count) => count as Nanos * gap + schedule.pause,
            None => schedule.method.intervals.unwrap().length + gap,
        };
        let freshness = sending + schedule.method.loss_threshold.min(60 * SECOND) + 5 * SECOND;
        let timing = Timing::of(&schedule);
        bench.set_status(timing.status(&ProberState::default()), true);
        let prober = VirtualProber::new(schedule, bench.now, |prober| prober.on_path(bench.is_available()));
        Self { prober, timing, freshness }
    }

    fn hand_over(&self, events: Vec<Event>, bench: &mut Bench) {
        for event in events {
            if let Some(state) = bench.take_event(event) {
                bench.set_status(self.timing.status(&state), false);
            }
        }
    }
}

impl System for Session {
    fn configure(random: &mut SmallRng, bench: &mut Bench) -> Self {
        let gap = [200, 1000, 7000][random.random_range(0..3)];
        let schedule = match random.random_bool(0.5) {
            true => continuous(gap, random.random_range(1..30)),
            false => {
                let wait = [1, 3, 20, 120][random.random_range(0..4)];
                repeating(random.random_range(1..8), gap, wait, random.random_range(0..20))
            }
        };
        Self::start(schedule, bench)
    }

    fn tick(&mut self, world: World, bench: &mut Bench) {
        let path =
            if world.is_far_end_gone && world.path == Path::Answers { Path::Drops } else { world.path };
        let events = self.prober.run(bench.now + -TICK, bench.now, path);
        self.hand_over(events, bench);
    }

    fn set_running(&mut self, is_running: bool, bench: &mut Bench) {
        let events = self.prober.set_running(bench.now, is_running);
        self.hand_over(events, bench);
    }

    fn close(self, bench: &mut Bench) {
        for event in self.prober.close(bench.now) {
            assert_eq!(bench.take_event(event), None);
        }
    }

    fn freshness(&self) -> Nanos {
        self.freshness
    }
}

fn continuous(gap_millis: Nanos, interval_seconds: Nanos) -> Schedule {
    let intervals = Some(Intervals { length: interval_seconds * SECOND, aligned: false });
    let method = Method { intervals, ..Method::new(None) };
    Schedule::once(Stream::Periodic { interval: gap_millis * MILLISECOND }, None, method)
}

fn repeating(count: u64, gap_millis: Nanos, wait_seconds: Nanos, pause_seconds: Nanos) -> Schedule {
    Schedule {
        stream: Stream::Periodic { interval: gap_millis * MILLISECOND },
        count: Some(count),
        span: None,
        repeats: None,
        pause: pause_seconds * SECOND,
        method: Arc::new(Method { loss_threshold: wait_seconds * SECOND, ..Method::new(Some(count)) }),
    }
}

fn started(schedule: Schedule) -> (Bench, Session) {
    let mut bench = Bench::new(Definition::default(), Status::scheduled(SECOND));
    let session = Session::start(schedule, &mut bench);
    (bench, session)
}

fn lossy() -> Threshold {
    Threshold {
        name: "lossy".into(),
        metric: Metric::LossRatio,
        direction: Direction::TwoWay,
        raise: 1.0,
        clear: 1.0,
        severity: Severity::Minor,
    }
}

fn lossy_to(target: &str) -> Definition {
    Definition {
        ends: Ends { target: Some(target.into()), ..Ends::default() },
        thresholds: vec![lossy()],
        ..Definition::default()
    }
}

fn announced(bench: &Bench) -> Vec<(Nanos, &str)> {
    bench.announced.iter().map(|(second, words)| (*second, words.as_str())).collect()
}

/// The seconds available and unavailable, over all intervals.
fn availability(bench: &Bench) -> (Nanos, Nanos) {
    let sum =
        |time: fn(&crate::stats::AvailableTime) -> Nanos| bench.intervals.iter().map(time).sum::<Nanos>();
    (sum(|it| it.available) / SECOND, sum(|it| it.unavailable) / SECOND)
}

fn reason(bench: &Bench) -> String {
    bench.snapshot().verdict.reason.as_deref().unwrap_or_default().to_owned()
}

#[test]
fn a_stamp_session_is_never_up_without_a_fresh_result() {
    never_up_without_a_fresh_result::<Session>();
}

/// The worked example of `docs/health.md`.
#[test]
fn an_outage_of_a_continuous_test() {
    let (mut bench, mut session) = started(continuous(1000, 60));
    bench.define(Definition { thresholds: vec![lossy()], ..Definition::default() });
    bench.run(&mut session, ANSWERS, 69);
    bench.run(&mut session, DROPS, 30);
    bench.run(&mut session, ANSWERS, 90);
    let expected = [
        (60, "ok"),
        (83, "path down since 70"),
        (83, "down"),
        (110, "path up since 100"),
        (110, "ok"),
        (120, "lossy raised"),
        (120, "degraded"),
        (180, "lossy cleared"),
        (180, "ok"),
    ];
    assert_eq!(announced(&bench), expected);
    assert_eq!(availability(&bench), (150, 30));
}

/// The example of availability in `docs/health.md`.
#[test]
fn undecided_slots_count_in_the_next_interval() {
    let (mut bench, mut session) = started(continuous(1000, 60));
    bench.run(&mut session, ANSWERS, 54);
    bench.run(&mut session, DROPS, 12);
    bench.run(&mut session, ANSWERS, 60);
    let seconds = bench.intervals.iter().map(|time| (time.available / SECOND, time.unavailable / SECOND));
    assert_eq!(seconds.collect::<Vec<_>>(), [(55, 0), (53, 12)]);
}

#[test]
fn a_test_that_falls_silent_fails_and_hides_its_figures() {
    let (mut bench, mut session) = started(continuous(1000, 10));
    bench.run(&mut session, ANSWERS, 10);
    bench.wait(19 * SECOND - 1);
    assert_eq!((bench.health(), bench.snapshot().figures().is_some()), (Health::Ok, true));
    bench.wait(1);
    assert_eq!((bench.health(), reason(&bench).as_str()), (Health::Failed, "the result is overdue"));
    assert_eq!((bench.snapshot().path_is_up, bench.snapshot().figures()), (None, None));
}

#[test]
fn availability_carries_over_from_run_to_run() {
    // Each run has two slots, and the window ten.
    let (mut bench, mut session) = started(repeating(100, 20, 2, 10));
    bench.run(&mut session, ANSWERS, 30);
    bench.run(&mut session, DROPS, 60);
    assert_eq!(bench.health(), Health::Down);
    bench.run(&mut session, ANSWERS, 60);
    assert_eq!(bench.health(), Health::Ok);
    // The runs that start at 36, 50, 64 and 78 s are lost, and that at 92 s is not.
    assert_eq!(availability(&bench), (36 + 50, 56));
}

#[test]
fn one_lost_run_is_no_outage() {
    let (mut bench, mut session) = started(repeating(100, 20, 2, 10));
    bench.run(&mut session, ANSWERS, 10);
    bench.run(&mut session, DROPS, 10);
    bench.run(&mut session, ANSWERS, 10);
    assert_eq!(announced(&bench), [(2, "ok"), (16, "down"), (28, "ok")]);
    // The 12 s from the lost run to the next are in neither figure.
    assert_eq!(availability(&bench), (16, 0));
    assert_eq!(bench.intervals.iter().map(|it| it.high_loss_slots).sum::<u64>(), 2);
}

#[test]
fn a_long_wait_for_replies_does_not_hide_a_dead_reflector() {
    // The defaults of a STAMP session.
    let (mut bench, mut session) = started(repeating(10, 1000, 900, 0));
    bench.run(&mut session, ANSWERS, 9);
    bench.run(&mut session, DROPS, 30);
    assert_eq!(announced(&bench), [(9, "ok"), (29, "down")]);
    assert_eq!(
        reason(&bench),
        "no probe has been answered for 10 s, and the test waits up to 900 s for a reply; set a shorter loss-threshold"
    );

    let (mut bench, mut session) = started(repeating(10, 1000, 900, 0));
    bench.run(&mut session, ANSWERS, 15);
    bench.run(&mut session, DROPS, 100);
    assert_eq!(announced(&bench), [(9, "ok"), (84, "failed")]);
    assert!(reason(&bench).ends_with("up to 900 s for a reply; set a shorter loss-threshold"));
}

#[test]
fn a_fault_of_the_sender_is_not_the_paths() {
    let (mut bench, mut session) = started(continuous(1000, 10));
    bench.run(&mut session, ANSWERS, 19);
    bench.run(&mut session, World { path: Path::NoAddress, ..ANSWERS }, 30);
    assert_eq!(reason(&bench), "cannot send: the address has gone");
    bench.run(&mut session, ANSWERS, 21);
    assert_eq!(announced(&bench), [(10, "ok"), (20, "failed"), (50, "pending"), (60, "ok")]);
    assert_eq!(availability(&bench), (40, 0));

    bench.run(&mut session, World { path: Path::NoRoute, ..ANSWERS }, 20);
    assert_eq!(reason(&bench), "the path is unavailable: cannot send: network unreachable");
}

#[test]
fn the_time_of_a_refusal_is_unavailable_and_outlasts_a_restart() {
    let delivered = Figures {
        start_time: Some(Timestamp(28 * SECOND)),
        sent: 1,
        received: 1,
        availability: Some(Default::default()),
        ..Figures::default()
    };
    let mut bench = Bench::new(Definition::default(), Status::running(10 * SECOND));
    bench.wait(8 * SECOND);
    bench.set_status(Status::refused("no".into(), bench.now + -2 * SECOND), false);
    bench.wait(20 * SECOND);
    assert_eq!(bench.snapshot().totals.unavailable, 22 * SECOND);
    bench.restart_agent(Status::running(10 * SECOND));
    bench.wait(SECOND);
    bench.close_interval(delivered, Some(bench.now));
    assert_eq!(
        announced(&bench),
        [(8, "path down since 6"), (8, "down"), (28, "pending"), (29, "path up since 28"), (29, "ok")]
    );
    assert_eq!(availability(&bench), (0, 22));
}

#[test]
fn a_refusal_does_not_go_on_while_the_agent_stands_still() {
    let mut bench = Bench::new(Definition::default(), Status::refused("no".into(), Default::default()));
    bench.wait(20 * SECOND);
    bench.wait(3600 * SECOND);
    bench.wait(5 * SECOND);
    assert_eq!(bench.snapshot().totals.unavailable, 25 * SECOND);
}

#[test]
fn a_fault_keeps_its_start_over_a_restart() {
    let failed = Status::waiting(Fault::agent("no address"));
    let mut bench = Bench::new(Definition::default(), failed.clone());
    bench.wait(100 * SECOND);
    bench.restart_agent(failed);
    assert_eq!((announced(&bench), bench.snapshot().verdict.since.0), (vec![(100, "failed")], 0));
}

#[test]
fn new_ends_inherit_neither_figures_nor_crossings() {
    let (mut bench, mut session) = started(continuous(1000, 10));
    bench.define(lossy_to("a"));
    bench.set_status(Status::scheduled(60 * SECOND), true);
    bench.run(&mut session, DROPS, 2);
    bench.run(&mut session, ANSWERS, 10);
    bench.set_status(Status::scheduled(60 * SECOND), true);
    assert!(bench.snapshot().figures().is_some());

    bench.define(lossy_to("b"));
    bench.set_status(Status::scheduled(60 * SECOND), true);
    assert_eq!(bench.snapshot().figures(), None);
    let changes = [(10, "lossy raised"), (10, "degraded"), (12, "pending"), (12, "lossy cleared")];
    assert_eq!(announced(&bench), changes);
}

#[test]
fn a_restart_does_not_bring_back_the_figures_from_before_a_fault() {
    let (mut bench, mut session) = started(continuous(1000, 10));
    bench.run(&mut session, ANSWERS, 10);
    bench.set_status(Status::refused("no".into(), bench.now), false);
    for _ in 0..2 {
        bench.restart_agent(Status::scheduled(SECOND));
        assert_eq!((bench.health(), bench.snapshot().figures()), (Health::Pending, None));
    }
}

#[test]
fn a_test_that_ends_without_having_sent_stays_failed_until_it_is_stopped() {
    let (mut bench, mut session) = started(Schedule { repeats: Some(0), ..repeating(5, 1000, 1, 0) });
    bench.run(&mut session, World { path: Path::NoAddress, ..ANSWERS }, 60);
    assert_eq!(bench.health(), Health::Failed);
    session.set_running(false, &mut bench);
    assert_eq!(bench.health(), Health::Stopped);
}

#[test]
fn a_first_result_that_waits_for_a_lost_reply_says_so() {
    let (mut bench, mut session) = started(repeating(10, 1000, 900, 0));
    bench.run(&mut session, DROPS, 2);
    bench.run(&mut session, ANSWERS, 60);
    assert_eq!((bench.health(), reason(&bench).as_str()), (Health::Pending, ""));
    bench.run(&mut session, ANSWERS, 20);
    assert_eq!(bench.health(), Health::Pending);
    assert_eq!(reason(&bench), "the test waits up to 900 s for a reply; set a shorter loss-threshold");
}

#[test]
fn probes_that_did_not_leave_are_named_though_the_others_were_answered() {
    let mut bench = Bench::new(Definition::default(), Status::running(10 * SECOND));
    bench.wait(10 * SECOND);
    bench.close_interval(Figures { sent: 6, received: 6, unsent: 4, ..Figures::default() }, Some(bench.now));
    assert_eq!(bench.health(), Health::Ok);
    assert_eq!(reason(&bench), "4 of the latest interval's 10 probes could not be sent");
}

#[test]
fn a_test_that_finishes_without_a_reply_says_so() {
    for (world, expected) in [(ANSWERS, ""), (DROPS, "no packet got through in the latest interval")] {
        let (mut bench, mut session) = started(Schedule { repeats: Some(0), ..repeating(5, 1000, 1, 0) });
        bench.run(&mut session, world, 10);
        assert_eq!((bench.health(), reason(&bench).as_str()), (Health::Stopped, expected));
    }
}

/// The alarm list may lack it, after a kill or an upgrade.
#[test]
fn a_stored_crossing_is_handed_to_the_alarm_list_at_the_start() {
    let stored = r#"{"alarms":{"lossy":{"raised":true,"since":"2026-12-21T17:37:14Z","value":20.0}}}"#;
    let now = at(Default::default());
    let mut monitor =
        Monitor::new(lossy_to("a"), Status::scheduled(SECOND), Findings::parse(stored.as_bytes()), &now);
    assert!(monitor.take_changes().rewords_alarms);
    assert_eq!(monitor.snapshot().crossings.raised().collect::<Vec<_>>(), ["lossy"]);
}

#[test]
fn a_test_that_is_started_anew_is_pending_for_a_whole_interval() {
    let (mut bench, mut session) = started(continuous(1000, 60));
    bench.run(&mut session, ANSWERS, 110);
    session.set_running(true, &mut bench);
    bench.run(&mut session, ANSWERS, 70);
    assert_eq!(announced(&bench), [(60, "ok"), (110, "pending"), (170, "ok")]);
}

#[test]
fn a_stop_does_not_bring_back_the_figures_from_before_a_fault() {
    let (mut bench, mut session) = started(continuous(1000, 10));
    bench.run(&mut session, ANSWERS, 10);
    bench.set_status(Status::refused("no".into(), bench.now), false);
    bench.set_status(Status::IDLE, false);
    assert_eq!((bench.health(), bench.snapshot().figures()), (Health::Stopped, None));
}

#[test]
fn a_run_that_ends_in_a_fault_shows_its_own_figures() {
    let (mut bench, mut session) = started(Schedule { repeats: Some(0), ..repeating(30, 1000, 20, 0) });
    bench.run(&mut session, ANSWERS, 4);
    bench.run(&mut session, DROPS, 60);
    assert_eq!(announced(&bench).last(), Some(&(49, "stopped")));
    assert_eq!(bench.snapshot().figures().map(|it| (it.sent, it.received)), Some((30, 5)));
}

#[test]
fn an_interval_that_a_stop_cuts_short_neither_raises_nor_clears_an_alarm() {
    for (whole, cut_short, raised) in [(DROPS, ANSWERS, 1), (ANSWERS, DROPS, 0)] {
        let (mut bench, mut session) = started(continuous(1000, 60));
        bench.define(Definition { thresholds: vec![lossy()], ..Definition::default() });
        bench.run(&mut session, whole, 2);
        bench.run(&mut session, ANSWERS, 58);
        bench.run(&mut session, cut_short, 6);
        session.set_running(false, &mut bench);
        assert_eq!((bench.intervals.len(), bench.snapshot().crossings.raised().count()), (2, raised));
    }
}

#[test]
fn two_lost_probes_around_a_pause_are_no_outage() {
    let (mut bench, mut session) = started(repeating(10, 1000, 1, 300));
    bench.run(&mut session, ANSWERS, 8);
    bench.run(&mut session, DROPS, 303);
    bench.run(&mut session, ANSWERS, 20);
    assert_eq!(bench.snapshot().totals.lost, 2);
    assert_eq!(announced(&bench), [(10, "ok")]);
    assert_eq!(availability(&bench), (319, 0));
}

#[test]
fn a_path_that_is_down_for_one_lost_run_is_down_since_then() {
    let (mut bench, mut session) = started(repeating(100, 20, 2, 10));
    bench.run(&mut session, ANSWERS, 10);
    bench.run(&mut session, DROPS, 10);
    let snapshot = bench.snapshot();
    assert_eq!((snapshot.path_is_up, snapshot.path_since.map(|it| it.0 / SECOND)), (Some(false), Some(16)));
}

#[test]
fn a_broken_test_that_is_deleted_does_not_raise_its_alarm_again() {
    let (failed, now) = (Status::waiting(Fault::agent("no address")), at(Default::default()));
    let mut monitor = Monitor::new(lossy_to("a"), failed, Findings::default(), &now);
    monitor.take_changes();
    monitor.retire();
    assert!(!monitor.has_changes());
}
