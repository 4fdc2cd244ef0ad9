//! What `results` is told of the tests of a connection.

use std::sync::LazyLock;

use super::scheduler::Scheduler;
use super::test::{NotRunning, Plan, Test};
use crate::engine::{ProberState, Stage};
use crate::results::{Fault, Status, Timing};
use crate::time::{Nanos, Now};
use crate::twamp::mode::Modes;

/// A test's status, where it differs from what was reported last.
pub(super) struct Report<'a> {
    pub test: &'a str,
    pub status: Status,
    /// It is the first since the test was configured or started anew.
    pub is_restart: bool,
}

/// The longest `time` that a round could take, since a test has completed so many `runs`.
#[derive(Clone, Copy, Default)]
pub(super) struct LongestRound {
    runs: u64,
    time: Nanos,
}

impl Scheduler {
    pub(super) fn take_reports(&mut self, now: &Now) -> Vec<Report<'_>> {
        let is_individual = self.negotiated.as_ref().is_some_and(|it| it.mode.has(Modes::INDIVIDUAL));
        let shares_rounds = !is_individual && self.tests.len() > 1;
        let plans = self.tests.values().filter(|_| shares_rounds).flat_map(|test| &test.plan);
        let round_time = plans.filter_map(|plan| plan.run_time()).max().unwrap_or(0);
        let holds_round = shares_rounds && self.tests.values().any(Test::is_measuring);
        let mut reports = Vec::new();
        for (name, test) in &mut self.tests {
            let is_restart = test.reported.is_none();
            if is_restart {
                test.starts_at = test.plan.as_ref().ok().and_then(|plan| plan.request.start(now));
            }
            let round_time = test.note_round_time(round_time);
            let status = test.status(round_time, holds_round);
            if test.reported.as_ref() != Some(&status) {
                reports.push(Report { test: name, status: test.reported.insert(status).clone(), is_restart });
            }
        }
        reports
    }
}

impl Test {
    /// The longest that a round could take since its last run finished. It may have waited that long for a test
    /// that has been deleted since.
    fn note_round_time(&mut self, time: Nanos) -> Nanos {
        let runs = self.completed_runs();
        let before = Some(self.longest_round).filter(|it| it.runs == runs && runs > 0);
        self.longest_round = LongestRound { runs, time: before.map_or(time, |it| it.time.max(time)) };
        self.longest_round.time
    }

    /// Without individual session control a finished run waits for the others of its round, which take up to
    /// `round_time`. `holds_round` says that one of them is still sending.
    fn status(&self, round_time: Nanos, holds_round: bool) -> Status {
        let plan = match (&self.plan, &self.failure) {
            (Err(not_running), _) => return not_running.status(),
            (_, Some(failure)) if failure.is_local => {
                return Status::waiting(Fault::Agent(failure.reason.clone()));
            }
            (_, Some(failure)) => return Status::refused(failure.reason.clone(), failure.since),
            (Ok(plan), None) => plan,
        };
        let timing = plan.timing(round_time);
        let state = self.prober_state.lock().clone();
        let status = if self.is_measuring() {
            timing.status(&state)
        } else if self.has_runs_left() {
            let obstacle = if holds_round && self.has_finished_run() { &HELD_UP } else { &UNANSWERED };
            timing
                .status(&ProberState { stage: Stage::Scheduled, ..state })
                .with_obstacle(Fault::clone(obstacle))
        } else {
            timing.status(&ProberState { stage: Stage::Idle, ..state })
        };
        status.starting_at(self.starts_at)
    }
}

/// The status of a test that has just been configured, until its connection reports.
pub(super) fn initial_status(plan: &Result<Plan, NotRunning>) -> Status {
    plan.as_ref().map_or_else(NotRunning::status, |plan| plan.timing(0).status(&ProberState::default()))
}

impl NotRunning {
    fn status(&self) -> Status {
        match self {
            Self::Disabled => Status::DISABLED,
            Self::Because(reason) => Status::waiting(Fault::agent(reason.as_str())),
        }
    }
}

static UNANSWERED: LazyLock<Fault> = LazyLock::new(|| Fault::far_end("the server has not started a session"));

static HELD_UP: LazyLock<Fault> = LazyLock::new(|| {
    Fault::agent(
        "it repeats only once the other tests of its connection end; give it a ctrl-connection of its own",
    )
});

impl Plan {
    fn timing(&self, round_time: Nanos) -> Timing {
        let pause = if self.repeats == Some(0) { 0 } else { self.pause.saturating_add(round_time) };
        Timing::new(&self.request.schedule, pause)
    }

    /// The longest that a run takes, unless it never ends.
    fn run_time(&self) -> Option<Nanos> {
        let schedule = &self.request.schedule;
        Some(schedule.sending_time()?.saturating_add(schedule.method.loss_threshold))
    }
}
