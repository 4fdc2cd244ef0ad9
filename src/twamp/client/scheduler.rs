//! Decides, without I/O, when a `ctrl-connection` is opened and which of its tests run on it.
//!
//! A *round* is one TCP connection with the runs that it has taken on. The *open* round takes on whatever is
//! due. It stays the open one under individual session control, and otherwise only until it has started its
//! sessions. A test that comes due after that gets a further round, so that no test waits for another.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::test::{Backoff, NotRunning, Plan, Run, Test};
use super::{Failure, Negotiated, Target};
use crate::time::{Monotonic, Nanos, Now, SECOND};

/// Further tests wait for one of these to end.
const MAX_ROUNDS: usize = 64;

/// Start times are on the wall clock, which may step meanwhile.
const LONGEST_SLEEP: Nanos = 60 * SECOND;

pub(in crate::twamp) struct Scheduler {
    pub(super) target: Result<Target, NotRunning>,
    /// Ends the rounds that have the present target.
    retired: CancellationToken,
    pub(super) tests: BTreeMap<String, Test>,
    rounds: usize,
    next_round: u64,
    open_round: Option<u64>,
    backoff: Backoff,
    retry_at: Monotonic,
    failure: Option<String>,
    /// Rounds that are past their handshake.
    pub connected: usize,
    /// Of the latest of them.
    pub negotiated: Option<Negotiated>,
    /// Failures to announce, each with the name of its test.
    pub(super) new_failures: Vec<(String, String)>,
}

/// What a round is started with.
pub(super) struct RoundSetup {
    pub id: u64,
    pub target: Target,
    pub retired: CancellationToken,
}

impl Scheduler {
    pub(super) fn new() -> Self {
        Self {
            target: Err(NotRunning::Disabled),
            retired: CancellationToken::new(),
            tests: BTreeMap::new(),
            rounds: 0,
            next_round: 0,
            open_round: None,
            backoff: Backoff::default(),
            retry_at: Monotonic::default(),
            failure: None,
            connected: 0,
            negotiated: None,
            new_failures: Vec::new(),
        }
    }

    /// Restarts the tests that differ, or all if the target does. `stagger` spreads their starts.
    pub(super) fn configure(
        &mut self,
        target: Result<Target, NotRunning>,
        plans: Vec<(String, Result<Plan, NotRunning>)>,
        mut stagger: impl FnMut() -> (usize, usize),
        now: Monotonic,
    ) {
        let moved = self.target != target;
        if moved {
            std::mem::take(&mut self.retired).cancel();
            self.target = target;
            self.open_round = None;
            self.failure = None;
            self.negotiated = None;
            self.retry_now();
        }
        let mut before = std::mem::take(&mut self.tests);
        for (name, plan) in plans {
            let test = match before.remove(&name) {
                Some(mut old) if !moved && old.plan.as_deref() == plan.as_ref() => {
                    // Without a plan to compare, its ends may have been edited.
                    if plan.is_err() {
                        old.reported = None;
                    }
                    old
                }
                old => {
                    let mut test = Test::new(plan, stagger(), now);
                    if let Some(old) = old {
                        test.take_over_from(old);
                    }
                    self.retry_now();
                    test
                }
            };
            self.tests.insert(name, test);
        }
        before.values_mut().for_each(Test::stop);
    }

    /// Its interval in progress has been handed to the recorder when this returns.
    pub(super) fn remove(&mut self, name: &str) {
        if let Some(mut test) = self.tests.remove(name) {
            test.stop();
        }
    }

    pub(super) fn retry_now(&mut self) {
        self.backoff = Backoff::default();
        self.retry_at = Monotonic::default();
    }

    /// Why the latest attempt failed, or none can be made.
    pub fn reason(&self) -> Option<&str> {
        match &self.target {
            Err(NotRunning::Because(reason)) => Some(reason),
            _ => self.failure.as_deref(),
        }
    }

    /// The most repeats that any of its tests has begun.
    pub fn repeat_count(&self) -> u64 {
        self.tests.values().map(|test| test.repeat_count).max().unwrap_or(0)
    }

    /// A connection with nothing to run is kept up, so that its state shows whether the server accepts it.
    pub(super) fn stays_open_idle(&self) -> bool {
        self.target.is_ok() && self.tests.values().all(|test| test.plan.is_err())
    }

    /// When the next test is ready.
    pub(super) fn next_ready(&self, now: &Now) -> Option<Monotonic> {
        let ready = self.tests.values().filter_map(|test| test.ready_at(now)).min()?;
        Some(ready.min(now.monotonic + LONGEST_SLEEP))
    }

    /// A round to start now, or else when to ask again if nothing changes.
    pub(super) fn poll_round(&mut self, now: &Now) -> Result<RoundSetup, Option<Monotonic>> {
        let has_room = self.open_round.is_none() && self.rounds < MAX_ROUNDS;
        let target = self.target.as_ref().ok().filter(|_| has_room).ok_or(None)?;
        let wanted = if self.stays_open_idle() && self.rounds == 0 {
            Some(now.monotonic)
        } else {
            self.next_ready(now)
        };
        let due = wanted.ok_or(None)?.max(self.retry_at);
        if due > now.monotonic {
            return Err(Some(due));
        }
        let setup = RoundSetup { id: self.next_round, target: target.clone(), retired: self.retired.clone() };
        self.open_round = Some(setup.id);
        self.next_round = setup.id + 1;
        self.rounds += 1;
        Ok(setup)
    }

    pub(super) fn connect(&mut self, negotiated: Negotiated) {
        self.connected += 1;
        self.negotiated = Some(negotiated);
        self.failure = None;
        self.retry_now();
    }

    pub(super) fn is_open(&self, round: u64) -> bool {
        self.open_round == Some(round)
    }

    /// The runs that are due, if `round` is the open one.
    pub(super) fn begin_due_runs(&mut self, round: u64, now: &Now) -> Vec<Arc<Run>> {
        let mut runs = Vec::new();
        if self.is_open(round) {
            for (name, test) in self.tests.iter_mut().filter(|(_, test)| test.is_ready(now)) {
                runs.extend(test.begin_run(name));
            }
        }
        runs
    }

    /// The round takes on no more.
    pub(super) fn stop_taking_runs(&mut self, round: u64) {
        self.open_round.take_if(|open| *open == round);
    }

    pub(super) fn test_of(&mut self, run: &Arc<Run>) -> Option<&mut Test> {
        self.tests.get_mut(&run.name).filter(|test| test.owns(run))
    }

    pub(super) fn end_run(&mut self, run: &Arc<Run>, failure: Option<&Failure>, now: Monotonic) {
        if let Some(test) = self.test_of(run)
            && let Some(reason) = test.end_run(failure, now)
        {
            self.new_failures.push((run.name.clone(), reason));
        }
    }

    /// Its runs are to be ended separately.
    pub(super) fn end_round(&mut self, setup: &RoundSetup, failure: Option<&Failure>, now: &Now) {
        self.rounds -= 1;
        self.stop_taking_runs(setup.id);
        let Some(failure) = failure.filter(|_| !setup.retired.is_cancelled()) else { return };
        self.failure = Some(failure.to_string());
        self.retry_at = self.backoff.fail(now.monotonic);
        for (name, test) in self.tests.iter_mut().filter(|(_, test)| test.is_ready(now)) {
            self.new_failures.extend(test.fail_to_connect(failure).map(|reason| (name.clone(), reason)));
        }
    }
}
