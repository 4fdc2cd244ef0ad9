//! The health of a repeating test on a virtual clock, with the real scheduler and prober.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rand::RngExt;
use rand::rngs::SmallRng;

use super::scheduler::{RoundSetup, Scheduler};
use super::scheduler_tests::target;
use super::test::Run;
use super::{Failure, Plan, SessionRequest};
use crate::engine::testing::{Path, VirtualProber, at};
use crate::engine::{BindError, Endpoint, Event, Schedule, StartError, Stream};
use crate::results::testing::{Bench, System, TICK, World, never_up_without_a_fresh_result};
use crate::results::{Definition, Health, Status};
use crate::stats::{Availability, Method};
use crate::time::{MILLISECOND, Monotonic, Nanos, SECOND};

const NAME: &str = "voice";

struct Connection {
    scheduler: Scheduler,
    round: Option<Round>,
    window: Option<Box<Availability>>,
    freshness: Nanos,
}

enum Round {
    /// Since then.
    Connecting(RoundSetup, Monotonic),
    Measuring(RoundSetup, Arc<Run>, Box<VirtualProber>),
}

impl Connection {
    fn start(count: u64, gap: Nanos, pause: Nanos, bench: &mut Bench) -> Self {
        let method = Method { loss_threshold: 2 * SECOND, ..Method::new(Some(count)) };
        let schedule = Schedule::once(Stream::Periodic { interval: gap }, Some(count), method);
        let plan =
            Plan { request: SessionRequest::new([192, 0, 2, 2].into(), schedule), repeats: None, pause };
        let mut scheduler = Scheduler::new();
        scheduler.configure(target(862), vec![(NAME.to_owned(), Ok(plan))], || (0, 1), bench.now);
        let freshness = count as Nanos * gap + pause + 7 * SECOND;
        let mut connection = Self { scheduler, round: None, window: None, freshness };
        connection.report(bench);
        connection
    }

    fn report(&mut self, bench: &mut Bench) {
        for report in self.scheduler.take_reports(&at(bench.now)) {
            let mut status = report.status;
            status.settle_window(report.is_restart, &mut self.window);
            bench.set_status(status, report.is_restart);
        }
    }

    fn connect(&mut self, setup: RoundSetup, since: Monotonic, world: World, bench: &mut Bench) {
        let server = setup.target.server;
        let failure = match world.path {
            Path::NoAddress => Failure::Sender(StartError::Bind(BindError::NoAddress(Endpoint {
                address: server,
                scope: Default::default(),
            }))),
            Path::Drops if bench.now - since < 30 * SECOND => {
                return self.round = Some(Round::Connecting(setup, since));
            }
            Path::Drops => Failure::Connect(server, io::ErrorKind::TimedOut.into()),
            Path::NoRoute => Failure::Connect(server, io::ErrorKind::NetworkUnreachable.into()),
            Path::Answers if world.is_far_end_gone => {
                Failure::Connect(server, io::ErrorKind::ConnectionRefused.into())
            }
            Path::Answers => return self.launch(setup, bench),
        };
        self.scheduler.end_round(&setup, Some(&failure), &at(bench.now));
    }

    fn launch(&mut self, setup: RoundSetup, bench: &Bench) {
        self.scheduler.retry_now();
        let Some(run) = self.scheduler.begin_due_runs(setup.id, &at(bench.now)).pop() else {
            return self.scheduler.end_round(&setup, None, &at(bench.now));
        };
        let has_successor = self.scheduler.test_of(&run).unwrap().launch();
        let window = self.window.take().filter(|_| !bench.is_overdue());
        let prober = VirtualProber::new(run.plan.request.schedule.clone(), bench.now, |prober| {
            prober.on_path(bench.is_available()).in_succession(window, has_successor)
        });
        self.round = Some(Round::Measuring(setup, run, Box::new(prober)));
    }

    fn measure(&mut self, run: &Run, events: Vec<Event>, bench: &mut Bench) {
        for event in events {
            let is_last = matches!(event, Event::Interval { last: true, .. });
            if let Some(state) = bench.take_event(event).filter(|_| !run.is_over()) {
                *self.scheduler.tests[NAME].prober_state.lock() = state;
            }
            run.finished.fetch_or(is_last, SeqCst);
        }
    }

    /// Hands over the interval in progress, and gives the run back.
    fn end_round(&mut self, failure: Option<Failure>, bench: &mut Bench) {
        let Some(Round::Measuring(setup, run, mut prober)) =
            self.round.take_if(|it| matches!(it, Round::Measuring(..)))
        else {
            return;
        };
        self.window = prober.prober.take_window();
        self.scheduler.end_run(&run, failure.as_ref(), bench.now);
        self.scheduler.end_round(&setup, failure.as_ref(), &at(bench.now));
        for event in prober.close(bench.now) {
            bench.take_event(event);
        }
    }
}

impl System for Connection {
    fn configure(random: &mut SmallRng, bench: &mut Bench) -> Self {
        let gap = [100, 1000, 3000][random.random_range(0..3)] * MILLISECOND;
        Self::start(random.random_range(1..20), gap, random.random_range(0..30) * SECOND, bench)
    }

    fn tick(&mut self, world: World, bench: &mut Bench) {
        match self.round.take() {
            None => {
                if let Ok(setup) = self.scheduler.poll_round(&at(bench.now)) {
                    self.connect(setup, bench.now, world, bench);
                }
            }
            Some(Round::Connecting(setup, since)) => self.connect(setup, since, world, bench),
            Some(Round::Measuring(setup, run, mut prober)) => {
                let path = if world.is_far_end_gone { Path::Drops } else { world.path };
                self.measure(&run, prober.run(bench.now + -TICK, bench.now, path), bench);
                let is_closed = world.is_far_end_gone && world.path == Path::Answers;
                let is_over = run.is_over();
                self.round = Some(Round::Measuring(setup, run, prober));
                if is_over || is_closed {
                    self.end_round(is_closed.then_some(Failure::Closed), bench);
                }
            }
        }
        self.report(bench);
    }

    fn set_running(&mut self, is_running: bool, bench: &mut Bench) {
        let test = self.scheduler.tests.get_mut(NAME).unwrap();
        if is_running {
            test.start(bench.now)
        } else {
            test.stop()
        }
        self.end_round(None, bench);
        self.report(bench);
    }

    fn close(mut self, bench: &mut Bench) {
        self.end_round(None, bench);
    }

    fn freshness(&self) -> Nanos {
        self.freshness
    }
}

/// The test of `examples/twamp.xml`, after half a minute of health.
fn healthy_example() -> (Bench, Connection) {
    let mut bench = Bench::new(Definition::default(), Status::scheduled(SECOND));
    let mut connection = Connection::start(100, 20 * MILLISECOND, 10 * SECOND, &mut bench);
    bench.run(&mut connection, World::default(), 30);
    assert_eq!(bench.health(), Health::Ok);
    (bench, connection)
}

fn unavailable_seconds(bench: &Bench) -> Nanos {
    bench.snapshot().totals.unavailable / SECOND
}

#[test]
fn a_twamp_test_is_never_up_without_a_fresh_result() {
    never_up_without_a_fresh_result::<Connection>();
}

#[test]
fn a_server_that_has_gone_is_down_from_the_first_run_that_it_misses() {
    let (mut bench, mut connection) = healthy_example();
    bench.run(&mut connection, World { is_far_end_gone: true, ..World::default() }, 100);
    let snapshot = bench.snapshot();
    assert_eq!((snapshot.verdict.health, snapshot.figures()), (Health::Down, None));
    assert!(snapshot.verdict.reason.unwrap().contains("connection refused"));
    assert_eq!((snapshot.verdict.since.0 / SECOND, unavailable_seconds(&bench)), (36, 93));
}

#[test]
fn a_server_that_does_not_answer_is_down_before_the_connection_times_out() {
    let (mut bench, mut connection) = healthy_example();
    bench.run(&mut connection, World { path: Path::Drops, ..World::default() }, 60);
    let changes: Vec<_> = bench.announced.iter().map(|(second, words)| (*second, words.as_str())).collect();
    assert_eq!(changes, [(2, "ok"), (45, "down"), (66, "path down since 36")]);
    assert_eq!(unavailable_seconds(&bench), 53);
}

#[test]
fn a_server_that_dies_in_every_run_is_never_ok() {
    let mut bench = Bench::new(Definition::default(), Status::scheduled(SECOND));
    let mut connection = Connection::start(100, SECOND, 0, &mut bench);
    for _ in 0..3 {
        bench.run(&mut connection, World::default(), 20);
        bench.run(&mut connection, World { is_far_end_gone: true, ..World::default() }, 1);
    }
    let healths = bench.announced.iter().map(|(_, words)| words).filter(|words| !words.starts_with("path"));
    assert_eq!(healths.collect::<Vec<_>>(), ["down", "pending", "down", "pending", "down"]);
}

#[test]
fn a_fault_on_this_side_fails_the_test_and_costs_the_path_nothing() {
    let (mut bench, mut connection) = healthy_example();
    bench.run(&mut connection, World { path: Path::NoAddress, ..World::default() }, 60);
    assert_eq!((bench.health(), unavailable_seconds(&bench)), (Health::Failed, 0));
}

#[test]
fn a_refusal_does_not_reach_back_over_a_fault_on_this_side() {
    let gone = World { is_far_end_gone: true, ..World::default() };
    let (mut bench, mut connection) = healthy_example();
    for _ in 0..2 {
        bench.run(&mut connection, World { path: Path::NoAddress, ..gone }, 600);
        let before = bench.snapshot().totals.unavailable;
        bench.run(&mut connection, gone, 100);
        let verdict = bench.snapshot().verdict;
        assert_eq!(verdict.health, Health::Down);
        assert_eq!(bench.snapshot().totals.unavailable - before, bench.now.0 - verdict.since.0);
    }
}

#[test]
fn waiting_to_try_again_adds_at_most_a_tenth_to_an_outage() {
    for seconds in [30, 100, 400] {
        let (mut bench, mut connection) = healthy_example();
        bench.run(&mut connection, World::default(), 6);
        bench.run(&mut connection, World { is_far_end_gone: true, ..World::default() }, seconds);
        bench.run(&mut connection, World::default(), 100);
        assert_eq!(bench.health(), Health::Ok);
        let counted = unavailable_seconds(&bench);
        assert!((seconds - 1..=seconds + seconds / 10).contains(&counted), "{counted} of {seconds}");
    }
}
