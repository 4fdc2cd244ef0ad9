//! A test's monitor on a virtual clock, and the property that every kind of test must have on it.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::findings::Findings;
use super::monitor::{Change, Monitor};
use super::{Definition, Figures, Health, PathChange, Snapshot, Status};
use crate::engine::testing::{Path, at};
use crate::engine::{Event, ProberState};
use crate::stats::AvailableTime;
use crate::time::{MILLISECOND, Monotonic, Nanos, SECOND};

pub(crate) const TICK: Nanos = 250 * MILLISECOND;

/// Stands in for a registered test and the recorder. It follows what it is handed apart from the monitor, so
/// that [`Self::check`] can hold the one to the other.
pub(crate) struct Bench {
    pub now: Monotonic,
    monitor: Monitor,
    /// The availability that each interval reported.
    pub intervals: Vec<AvailableTime>,
    /// Every announced change, in words and with its second.
    pub announced: Vec<(Nanos, String)>,
    /// When the test was last edited, or the agent started.
    started: Monotonic,
    /// The end of the latest interval since then in which a packet got through.
    delivered: Option<Monotonic>,
    /// The health that subscribers were last told.
    told: Option<Health>,
}

/// What is so, whatever the agent knows of it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct World {
    pub path: Path,
    /// The far end's agent is not running.
    pub is_far_end_gone: bool,
}

/// One kind of test, with as much of its real code as does no I/O.
pub(crate) trait System: Sized {
    /// Chooses a configuration, and restarts the bench with it.
    fn configure(random: &mut SmallRng, bench: &mut Bench) -> Self;

    /// Does what is due in the [`TICK`] up to the bench's present.
    fn tick(&mut self, world: World, bench: &mut Bench);

    /// The operator stops or starts it.
    fn set_running(&mut self, is_running: bool, bench: &mut Bench);

    /// Hands over its last interval, as it is edited or the agent stops.
    fn close(self, bench: &mut Bench);

    /// The oldest that a fresh result can be, by the manual.
    fn freshness(&self) -> Nanos;
}

impl Bench {
    pub fn new(definition: Definition, status: Status) -> Self {
        let now = Monotonic::default();
        let monitor = Monitor::new(definition, status, Findings::default(), &at(now));
        Self {
            now,
            monitor,
            intervals: Vec::new(),
            announced: Vec::new(),
            started: now,
            delivered: None,
            told: None,
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        self.monitor.snapshot()
    }

    pub fn health(&self) -> Health {
        self.snapshot().verdict.health
    }

    pub fn is_available(&self) -> bool {
        self.monitor.findings().is_available()
    }

    pub fn is_overdue(&self) -> bool {
        self.monitor.is_overdue()
    }

    pub fn define(&mut self, definition: Definition) {
        self.monitor.define(definition);
        self.advance();
    }

    pub fn set_status(&mut self, status: Status, is_restart: bool) {
        if is_restart {
            self.forget_results();
        }
        self.monitor.set_status(status, is_restart, &at(self.now));
        self.advance();
    }

    pub fn close_interval(&mut self, figures: Figures, ended: Option<Monotonic>) {
        if figures.received > 0 && ended >= Some(self.started) {
            self.delivered = self.delivered.max(ended);
        }
        let id = self.intervals.len() as u32 + 1;
        self.intervals.push(self.monitor.close_interval(id, figures, ended));
        self.advance();
    }

    /// As [`super::Test::take_event`].
    pub fn take_event(&mut self, event: Event) -> Option<ProberState> {
        match event {
            Event::Interval { tally, is_cut_short, .. } => {
                self.close_interval(
                    Figures::of_probes(&tally.summarize(), ([192, 0, 2, 2], 862).into()),
                    (!is_cut_short).then_some(self.now),
                );
            }
            Event::Path { available, since } => self.monitor.set_path(PathChange { available, since }),
            Event::State(state) => return Some(state),
            Event::Restart => {
                self.forget_results();
                self.monitor.restart(&at(self.now));
                self.advance();
            }
            _ => {}
        }
        None
    }

    /// Keeps only what is stored. The system must then say what the test does.
    pub fn restart_agent(&mut self, status: Status) {
        let findings = Findings::parse(&self.monitor.findings().to_record(true));
        let definition = Definition::clone(&self.snapshot().definition);
        self.monitor = Monitor::new(definition, status, findings, &at(self.now));
        self.forget_results();
        self.advance();
    }

    pub fn wait(&mut self, span: Nanos) {
        self.now = self.now + span;
        self.advance();
    }

    pub fn run(&mut self, system: &mut impl System, world: World, seconds: Nanos) {
        for _ in 0..seconds * SECOND / TICK {
            self.now = self.now + TICK;
            system.tick(world, self);
            self.advance();
            self.check(system.freshness());
        }
    }

    fn forget_results(&mut self) {
        self.started = self.now;
        self.delivered = None;
    }

    #[track_caller]
    fn check(&self, freshness: Nanos) {
        let snapshot = self.snapshot();
        let is_up = snapshot.verdict.health.is_up();
        let age = self.delivered.map(|delivered| self.now - delivered);
        assert!(!is_up || age.is_some_and(|age| age <= freshness), "{age:?} is not fresh: {snapshot:?}");
        assert_eq!(snapshot.path_is_up == Some(true), is_up);
        assert!(!snapshot.verdict.health.is_broken() || snapshot.verdict.reason.is_some());
        assert!(self.told.is_none_or(|told| told == snapshot.verdict.health), "a change was not announced");
        assert!(snapshot.totals.unavailable <= self.now.0, "time was counted twice");
    }

    fn advance(&mut self) {
        self.monitor.advance(&at(self.now), false);
        for change in self.monitor.take_changes().list {
            let words = match change {
                Change::Health { verdict, previous } => {
                    assert!(self.told.is_none() || self.told == previous);
                    self.told = Some(verdict.health);
                    verdict.health.to_string()
                }
                Change::Threshold(change) => {
                    let is_raised = change.cause.is_some_and(|cause| cause.crossing.raised);
                    format!("{} {}", change.name, if is_raised { "raised" } else { "cleared" })
                }
                Change::Path(PathChange { available, since }) => {
                    format!("path {} since {}", if available { "up" } else { "down" }, since.0 / SECOND)
                }
            };
            self.announced.push((self.now.0 / SECOND, words));
        }
    }
}

/// Drives a kind of test through random faults, edits and restarts. It must never be up without a fresh result,
/// must be broken after a lasting fault, and must be `ok` again once all is mended.
pub(crate) fn never_up_without_a_fresh_result<S: System>() {
    const PATHS: [Path; 4] = [Path::Answers, Path::Drops, Path::NoRoute, Path::NoAddress];
    /// Enough for any of the configurations to notice a fault, or to recover from one.
    const SETTLING: Nanos = 400;
    for seed in 0..24 {
        println!("seed {seed}");
        let random = &mut SmallRng::seed_from_u64(seed);
        let mut bench = Bench::new(Definition::default(), Status::DISABLED);
        let mut system = S::configure(random, &mut bench);
        let mut world = World::default();
        for _ in 0..30 {
            match random.random_range(0..10) {
                0..=2 => world = World::default(),
                3 | 4 => world.path = PATHS[random.random_range(0..PATHS.len())],
                5 => world.is_far_end_gone = true,
                6 => system.set_running(random.random_bool(0.7), &mut bench),
                // The system hangs, and tells nobody.
                7 => {
                    for _ in 0..random.random_range(1..200) {
                        bench.wait(SECOND);
                        bench.check(system.freshness());
                    }
                }
                step => {
                    // A kill hands over nothing.
                    if step == 8 || random.random_bool(0.5) {
                        system.close(&mut bench);
                    }
                    if step == 9 {
                        bench.wait(random.random_range(0..100) * SECOND);
                        bench.restart_agent(Status::scheduled(SECOND));
                    }
                    system = S::configure(random, &mut bench);
                }
            }
            bench.run(&mut system, world, random.random_range(0..60));
        }
        system.set_running(true, &mut bench);
        for path in [PATHS[random.random_range(1..PATHS.len())], Path::Answers] {
            bench.run(&mut system, World { path, is_far_end_gone: false }, SETTLING);
            let verdict = bench.snapshot().verdict;
            assert_eq!(verdict.health == Health::Ok, path == Path::Answers, "{path:?}: {verdict:?}");
            assert_ne!(verdict.health, Health::Pending);
        }
    }
}
