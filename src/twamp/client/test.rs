//! One configured test over all its runs: when it is due, and what became of it.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::report::LongestRound;
use super::{Failure, SessionRequest};
use crate::engine::{Handle, Prober, ProberState, Progress, Stage};
use crate::results;
use crate::time::{Monotonic, Nanos, Now, SECOND};
use crate::twamp::message::Accept;
use crate::twamp::sender::{RunCounters, Sender};
use crate::twamp::state::Parameters;

/// A session is asked for this long before its start time. Sooner, it might meet the server's REFWAIT.
pub(super) const REQUEST_LEAD_TIME: Nanos = 5 * SECOND;

/// The share by which this agent shortens its waits, so that the clients of a server that has restarted do
/// not all come back at once. It is the same for all its tests, so that they come back on one connection.
static JITTER: LazyLock<f64> = LazyLock::new(|| rand::random_range(0.0..0.25));

/// A request with its sender session. Any change to this restarts the test.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::twamp) struct Plan {
    pub request: SessionRequest,
    /// The runs after the first, unless they never end.
    pub repeats: Option<u32>,
    pub pause: Nanos,
}

/// Why a request has no plan.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::twamp) enum NotRunning {
    Disabled,
    Because(String),
}

pub(super) struct Test {
    pub plan: Result<Arc<Plan>, NotRunning>,
    /// Its place among so many tests that were committed together.
    pub stagger: (usize, usize),
    /// When the next run is wanted.
    due: Option<Monotonic>,
    /// What a round has taken on. No further run is due until the round gives it back.
    run: Option<Arc<Run>>,
    prober: Option<(Handle<Prober<Sender>>, Arc<results::Test>)>,
    backoff: Backoff,
    pub failure: Option<RecordedFailure>,
    /// When the present run was wanted.
    wanted_at: Monotonic,
    /// The start time, if that lay ahead when the test was configured or started.
    pub starts_at: Option<Monotonic>,
    /// Written by its prober. A fault stays until the next run knows better.
    pub prober_state: Arc<Mutex<ProberState>>,
    /// What `results` was last told.
    pub reported: Option<results::Status>,
    pub longest_round: LongestRound,
    /// The present run has had its session granted.
    is_launched: bool,
    completed: u64,
    /// The repeats that have begun.
    pub repeat_count: u64,
    answer: Option<Accept>,
    /// Of the latest run, as are the counts.
    parameters: Option<Parameters>,
    counts: Option<(Progress, RunCounters)>,
}

/// Why the latest attempt failed.
pub(super) struct RecordedFailure {
    pub reason: Arc<str>,
    pub is_local: bool,
    /// When the first of the attempts was wanted that have failed on this side, or on the other.
    pub since: Monotonic,
}

/// One run, shared by its test, its round and its prober.
pub(super) struct Run {
    pub name: String,
    pub plan: Arc<Plan>,
    pub finished: AtomicBool,
    /// By an edit or an action.
    abandoned: AtomicBool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::twamp) enum Status {
    Running,
    Scheduled,
    Waiting,
    Idle,
    Disabled,
}

/// A copy of a test's state, to be written without a lock.
pub(in crate::twamp) struct TestView {
    pub status: Status,
    pub reason: Option<String>,
    pub has_failed: bool,
    pub completed: u64,
    pub answer: Option<Accept>,
    pub parameters: Option<Parameters>,
    pub counts: Option<(Progress, RunCounters)>,
}

impl Test {
    pub fn new(plan: Result<Plan, NotRunning>, stagger: (usize, usize), now: Monotonic) -> Self {
        let due = plan.is_ok().then_some(now);
        let plan = plan.map(Arc::new);
        Self {
            plan,
            stagger,
            due,
            run: None,
            prober: None,
            backoff: Backoff::default(),
            failure: None,
            wanted_at: now,
            starts_at: None,
            prober_state: Arc::default(),
            reported: None,
            longest_round: LongestRound::default(),
            is_launched: false,
            completed: 0,
            repeat_count: 0,
            answer: None,
            parameters: None,
            counts: None,
        }
    }

    /// Takes the place of `old`, once the server has let go of that one's ports.
    pub fn take_over_from(&mut self, mut old: Self) {
        old.stop();
        self.run = old.run;
    }

    /// Begins anew, with all its repeats.
    pub fn start(&mut self, now: Monotonic) {
        self.stop();
        self.due = Some(now);
        self.backoff = Backoff::default();
        self.completed = 0;
        self.repeat_count = 0;
        self.reported = None;
    }

    /// The interval in progress has been handed to the recorder when this returns.
    pub fn stop(&mut self) {
        if let Some(run) = &self.run {
            self.completed += u64::from(run.is_complete());
            run.abandoned.store(true, SeqCst);
        }
        self.end_prober();
        self.due = None;
        self.failure = None;
        self.prober_state = Arc::default();
    }

    /// When to ask for its next session.
    pub fn ready_at(&self, now: &Now) -> Option<Monotonic> {
        let due = self.due.filter(|_| self.run.is_none())?;
        Some(
            self.plan
                .as_ref()
                .ok()?
                .request
                .start(now)
                .map_or(due, |start| due.max(start + -REQUEST_LEAD_TIME)),
        )
    }

    pub fn is_ready(&self, now: &Now) -> bool {
        self.ready_at(now).is_some_and(|ready| ready <= now.monotonic)
    }

    pub fn begin_run(&mut self, name: &str) -> Option<Arc<Run>> {
        let plan = self.plan.clone().ok()?;
        self.wanted_at = self.due.take()?;
        Some(
            self.run
                .insert(Arc::new(Run {
                    name: name.to_owned(),
                    plan,
                    finished: AtomicBool::default(),
                    abandoned: AtomicBool::default(),
                }))
                .clone(),
        )
    }

    pub fn owns(&self, run: &Arc<Run>) -> bool {
        self.run.as_ref().is_some_and(|own| Arc::ptr_eq(own, run))
    }

    /// Whether a prober is at work, or waits for its start time.
    pub fn is_measuring(&self) -> bool {
        self.is_launched && !self.has_finished_run()
    }

    /// Whether a run has ended, and its round has yet to give it back.
    pub fn has_finished_run(&self) -> bool {
        self.run.as_ref().is_some_and(|run| run.is_complete())
    }

    /// Whether a run is due, under way, or will follow the one that has just finished.
    pub fn has_runs_left(&self) -> bool {
        let run = self.run.as_ref().filter(|run| !run.is_abandoned());
        self.due.is_some() || run.is_some_and(|run| run.plan.goes_on_after(self.completed_runs()))
    }

    /// Notes that the server has started the session. Returns whether a further run will follow this one.
    pub fn launch(&mut self) -> bool {
        self.is_launched = true;
        self.answer = Some(Accept::Ok);
        self.failure = None;
        self.repeat_count = self.completed;
        self.prober_state.lock().stage = Stage::Scheduled;
        self.plan.as_ref().is_ok_and(|plan| plan.goes_on_after(self.completed + 1))
    }

    /// `results` keeps the prober's sliding window when the run ends.
    pub fn attach(
        &mut self,
        parameters: Parameters,
        prober: Handle<Prober<Sender>>,
        results: Arc<results::Test>,
    ) {
        self.parameters = Some(parameters);
        self.prober = Some((prober, results));
    }

    /// Its prober and where that sends to, until the run is over.
    pub fn sending(&self) -> Option<(&Handle<Prober<Sender>>, SocketAddr)> {
        let (prober, _) =
            self.prober.as_ref().filter(|_| self.run.as_ref().is_some_and(|run| !run.is_over()))?;
        Some((prober, self.parameters.as_ref()?.reflector))
    }

    /// Takes its run back. A run that failed is tried again, and uses up no repeat. Returns a failure that is
    /// new.
    pub fn end_run(&mut self, failure: Option<&Failure>, now: Monotonic) -> Option<String> {
        // Ending the prober makes any run look finished.
        let is_complete = self.run.as_ref()?.is_complete();
        let failed_since = if self.is_launched { now } else { self.wanted_at };
        self.end_prober();
        let run = self.run.take().filter(|run| !run.is_abandoned())?;
        if is_complete {
            self.completed += 1;
            self.backoff = Backoff::default();
            self.due = run.plan.goes_on_after(self.completed).then(|| now + run.plan.pause);
            return None;
        }
        if let Some(&(Failure::SessionRefused(accept) | Failure::StartRefused(accept))) = failure {
            self.answer = Some(accept);
            self.parameters = None;
        }
        self.due = Some(self.backoff.fail(now));
        self.record_failure(failure?, failed_since)
    }

    /// Notes that no connection could be made for a test that is due. Returns the failure if it is new.
    pub fn fail_to_connect(&mut self, failure: &Failure) -> Option<String> {
        self.record_failure(failure, self.due?)
    }

    pub fn view(&self) -> TestView {
        let live = self
            .prober
            .as_ref()
            .and_then(|(it, _)| it.call(|prober, _| (prober.progress(), prober.codec.counters)));
        let counts = live.or_else(|| self.counts.clone());
        let progress = counts.as_ref().map(|(progress, _)| progress);
        let completed = self.completed_runs();
        let status = match &self.plan {
            Err(NotRunning::Disabled) => Status::Disabled,
            Err(NotRunning::Because(_)) => Status::Waiting,
            Ok(_) if self.failure.is_some() => Status::Waiting,
            Ok(_) if progress.is_some_and(|progress| progress.current.is_some()) => Status::Running,
            Ok(_) if self.has_runs_left() => Status::Scheduled,
            Ok(_) => Status::Idle,
        };
        let reason = match &self.plan {
            Err(NotRunning::Because(reason)) => Some(reason.clone()),
            _ => self
                .failure
                .as_ref()
                .map(|it| it.reason.to_string())
                .or_else(|| progress?.local_error.clone()),
        };
        let has_failed = self.failure.is_some();
        let parameters = self.parameters.clone();
        TestView { status, reason, has_failed, completed, answer: self.answer, parameters, counts }
    }

    pub fn completed_runs(&self) -> u64 {
        self.completed + u64::from(self.has_finished_run())
    }

    fn record_failure(&mut self, failure: &Failure, since: Monotonic) -> Option<String> {
        let reason = failure.to_string();
        let is_local = failure.is_local();
        let before = self.failure.take().filter(|before| before.is_local == is_local);
        let since =
            before.as_ref().map_or(since.max(self.starts_at.unwrap_or_default()), |before| before.since);
        self.failure = Some(RecordedFailure { reason: reason.as_str().into(), is_local, since });
        before.is_none_or(|before| *before.reason != reason).then_some(reason)
    }

    fn end_prober(&mut self) {
        self.is_launched = false;
        let Some((prober, results)) = self.prober.take() else { return };
        let ended = prober.call(|prober, io| {
            let window = prober.take_window();
            prober.stop(io);
            (window, (prober.progress(), prober.codec.counters))
        });
        let (window, counts) = ended.unzip();
        self.counts = counts;
        results.keep_window(window.flatten());
    }
}

impl Plan {
    fn goes_on_after(&self, runs: u64) -> bool {
        self.repeats.is_none_or(|repeats| runs <= repeats.into())
    }
}

impl Run {
    pub fn is_abandoned(&self) -> bool {
        self.abandoned.load(SeqCst)
    }

    pub fn is_over(&self) -> bool {
        self.is_abandoned() || self.finished.load(SeqCst)
    }

    fn is_complete(&self) -> bool {
        self.finished.load(SeqCst) && !self.is_abandoned()
    }
}

/// Waits that grow from a second to a minute. Each is a tenth of those before it together, since the last one
/// of an outage counts as unavailable time though the server may be back.
#[derive(Default)]
pub(super) struct Backoff {
    waited: Nanos,
    last_failure: Monotonic,
}

impl Backoff {
    const LONGEST: Nanos = 60 * SECOND;

    /// When to try again.
    pub fn fail(&mut self, now: Monotonic) -> Monotonic {
        if now - self.last_failure > 3 * Self::LONGEST {
            self.waited = 0;
        }
        let longest = (self.waited / 10).clamp(SECOND, Self::LONGEST);
        let wait = longest - (longest as f64 * *JITTER) as Nanos;
        self.waited += wait;
        self.last_failure = now;
        now + wait
    }
}
