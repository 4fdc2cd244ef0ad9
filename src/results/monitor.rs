//! Judges one test: its health, its thresholds and its path. It does no I/O and reads no clock.
//!
//! Health is worked out afresh from what is known and the time, and `ok` is the last verdict that is tried.
//! So a test that nobody says anything more about decays to `failed`.

use std::collections::VecDeque;
use std::sync::Arc;

use super::definition::Definition;
use super::figures::{Evidence, Figures};
use super::findings::{Findings, HealthSince, Latest, PathChange};
use super::status::{Activity, Fault, Health, Status};
use super::thresholds::{Crossings, ThresholdChange};
use crate::stats::{Availability, AvailableTime};
use crate::time::{Monotonic, Nanos, Now, SECOND, Span, SpanKind, Timestamp};

/// How much later than its period a result may come. It covers a handshake, and a start that was spread.
pub(super) const GRACE: Nanos = 5 * SECOND;

/// How much more is allowed while the result may be waiting in the recorder's queue. An agent that keeps up with
/// intervals of the default length gets through them in this time, even if they all close at once.
const QUEUE_GRACE: Nanos = 60 * SECOND;

/// How often the time of a lasting refusal is stored, which is the most that a kill can lose of it.
const OUTAGE_CHECKPOINT: Nanos = 60 * SECOND;

/// If a refusal has not been looked at for this long, the agent stood still, and knows nothing of that time.
const STANDSTILL: Nanos = OUTAGE_CHECKPOINT + QUEUE_GRACE;

/// Changes that may wait for the recorder. Beyond that the oldest go unannounced.
const MAX_CHANGES: usize = 256;

const NOTHING_DELIVERED: &str = "no packet got through in the latest interval";

pub(super) struct Monitor {
    definition: Arc<Definition>,
    status: Status,
    findings: Findings,
    verdict: Verdict,
    /// When the test last began to measure, or later the end of its latest result.
    fresh_from: Monotonic,
    /// What that result showed, if there has been one.
    evidence: Option<Evidence>,
    is_overdue: bool,
    /// It is broken, and has no fresh result to show how.
    lacks_result: bool,
    /// Why the intervals since then showed nothing.
    doubt: Option<Arc<str>>,
    /// What that result lacked, which a test that is `ok` gives as its reason.
    caveat: Option<Arc<str>>,
    /// While the far end refuses the test: how far that time has been counted.
    outage_counted: Option<Monotonic>,
    /// When that was last looked at.
    outage_checked: Monotonic,
    /// The ends have been edited, and the restart that goes with that is yet to come.
    has_new_ends: bool,
    /// Judges the intervals that come without availability.
    window: Option<Box<Availability>>,
    /// The time that this window or a refusal has decided, and that is not yet stored.
    spans: Vec<Span>,
    totals: Totals,
    changes: Changes,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Verdict {
    pub health: Health,
    pub reason: Option<Arc<str>>,
    pub since: Timestamp,
}

/// Sums since the agent started.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Totals {
    pub sent: u64,
    pub lost: u64,
    pub unavailable: Nanos,
}

/// What is to be announced.
#[derive(Debug, Default)]
pub(super) struct Changes {
    /// Oldest first.
    pub list: VecDeque<Change>,
    /// The standing alarms may need another text or severity.
    pub rewords_alarms: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Change {
    Health { verdict: Verdict, previous: Option<Health> },
    Threshold(ThresholdChange),
    Path(PathChange),
}

/// A test at one moment. Every view is made of this alone.
#[derive(Clone, Debug)]
pub(crate) struct Snapshot {
    pub definition: Arc<Definition>,
    pub activity: Activity,
    pub verdict: Verdict,
    /// Whether the path is up, where that is known.
    pub path_is_up: Option<bool>,
    pub path_since: Option<Timestamp>,
    pub latest: Option<Arc<Latest>>,
    /// `latest` is from before the test broke, or before its ends were edited.
    is_stale: bool,
    pub crossings: Crossings,
    pub totals: Totals,
}

impl Changes {
    /// Whether one of them raises or clears an alarm, which the stored findings must then agree with, or ends a test,
    /// whose results will not come again.
    pub fn are_urgent(&self) -> bool {
        self.list.iter().any(|change| match change {
            Change::Health { verdict: Verdict { health, .. }, previous } => {
                health.is_broken() || *health == Health::Stopped || previous.is_some_and(Health::is_broken)
            }
            Change::Threshold(_) | Change::Path(_) => true,
        })
    }
}

impl Snapshot {
    /// Whether every view of the two is the same.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let Self {
            definition,
            activity,
            verdict,
            path_is_up,
            path_since,
            latest,
            is_stale,
            crossings,
            totals,
        } = self;
        Arc::ptr_eq(definition, &other.definition)
            && latest.as_ref().map(Arc::as_ptr) == other.latest.as_ref().map(Arc::as_ptr)
            && (activity, verdict, path_is_up, path_since)
                == (&other.activity, &other.verdict, &other.path_is_up, &other.path_since)
            && (is_stale, crossings, totals) == (&other.is_stale, &other.crossings, &other.totals)
    }

    /// The figures of the latest interval, unless they would pass a broken test off as working.
    pub fn figures(&self) -> Option<&Figures> {
        self.latest.as_ref().filter(|_| !self.is_stale).map(|latest| &latest.figures)
    }
}

impl Monitor {
    pub fn new(definition: Definition, status: Status, findings: Findings, now: &Now) -> Self {
        let stored = findings.health;
        let HealthSince { health, since } =
            stored.unwrap_or(HealthSince { health: Health::Pending, since: now.wall });
        let mut monitor = Self {
            definition: Arc::default(),
            status: Status::DISABLED,
            verdict: Verdict { health, reason: None, since },
            has_new_ends: false,
            findings,
            fresh_from: now.monotonic,
            evidence: None,
            is_overdue: false,
            lacks_result: false,
            doubt: None,
            caveat: None,
            outage_counted: None,
            outage_checked: now.monotonic,
            window: None,
            spans: Vec::new(),
            totals: Totals::default(),
            changes: Changes::default(),
        };
        monitor.apply_definition(definition);
        monitor.set_status(status, true, now);
        monitor.advance(now, false);
        monitor
    }

    pub fn define(&mut self, definition: Definition) {
        self.has_new_ends |= self.definition.ends != definition.ends;
        self.apply_definition(definition);
    }

    fn apply_definition(&mut self, definition: Definition) {
        if *self.definition == definition {
            return;
        }
        let before = std::mem::replace(&mut self.definition, Arc::new(definition));
        if before.availability != self.definition.availability {
            self.window = None;
        }
        if before.thresholds != self.definition.thresholds {
            self.caveat = None;
        }
        for change in self.findings.alarms.withdraw(&before.thresholds, &self.definition.thresholds) {
            self.note(Change::Threshold(change));
        }
        let has_alarms = self.verdict.health.is_broken() || self.findings.alarms.raised().next().is_some();
        self.changes.rewords_alarms |= has_alarms && !self.has_new_ends;
    }

    /// After a restart the test measures something else, and no earlier result speaks for it.
    pub fn set_status(&mut self, status: Status, is_restart: bool, now: &Now) {
        let was_measuring = self.status.is_measuring();
        if is_restart || status.is_measuring() != was_measuring {
            self.fresh_from = now.monotonic;
            (self.evidence, self.doubt, self.caveat) = (None, None, None);
        }
        if is_restart && std::mem::take(&mut self.has_new_ends) {
            self.forget_former_ends();
        }
        self.changes.rewords_alarms |= status.fault != self.status.fault;
        self.count_outage(now);
        self.fresh_from = self.fresh_from.max(status.starts_at.unwrap_or_default());
        let refused_since = status.refused_since;
        self.status = status;
        match (self.outage_counted, refused_since) {
            (None, Some(since)) => {
                // Time in which the test was stopped or had failed says nothing of the far end.
                let since = if was_measuring { since } else { now.monotonic };
                self.outage_counted = Some(since);
                self.follow_path(now.wall_at(since));
            }
            (Some(_), None) => {
                self.outage_counted = None;
                self.follow_path(now.wall);
            }
            _ => {}
        }
    }

    /// The test begins anew, with the status that it has.
    pub fn restart(&mut self, now: &Now) {
        self.set_status(self.status.clone(), true, now);
    }

    /// Takes the finding of a sliding window.
    pub fn set_path(&mut self, change: PathChange) {
        self.findings.path = Some(change);
        self.follow_path(change.since);
    }

    /// Takes the interval numbered `id`, which ended at `ended` unless it was cut short. Returns the availability
    /// that it is to report.
    pub fn close_interval(
        &mut self,
        id: u32,
        mut figures: Figures,
        ended: Option<Monotonic>,
    ) -> AvailableTime {
        let mut time = figures.availability.unwrap_or_else(|| self.judge_availability(&figures));
        if let Some(lost) = figures.overall().lost {
            self.totals.sent = self.totals.sent.wrapping_add(figures.sent);
            self.totals.lost = self.totals.lost.wrapping_add(lost);
        }
        self.totals.unavailable = self.totals.unavailable.saturating_add(time.unavailable);
        time.unavailable += std::mem::take(&mut self.findings.unreported_outage);
        figures.availability = Some(time);

        // A few packets are no ground to raise an alarm, and still less to clear one.
        let thresholds = if ended.is_some() { &self.definition.thresholds[..] } else { &[] };
        let changes = self.findings.alarms.judge(thresholds, id, &figures);
        if ended.is_none_or(|ended| ended > self.fresh_from) {
            self.findings.is_latest_outdated = false;
        }
        if let Some(ended) = ended.filter(|&ended| self.status.is_measuring() && ended > self.fresh_from) {
            // A refusal that the agent's restart has cut off ends only now.
            self.follow_path(figures.start_time.unwrap_or(figures.end_time));
            self.doubt = figures.doubt.as_deref().map(Arc::from);
            if let Some(evidence) = figures.evidence() {
                (self.evidence, self.fresh_from) = (Some(evidence), ended);
                self.caveat = self.caveat_of(&figures).map(Arc::from);
            }
        }
        for change in changes {
            self.note(Change::Threshold(change));
        }
        self.findings.latest = Some(Arc::new(Latest { id, figures: figures.for_views() }));
        time
    }

    /// Brings the verdict up to `now`. `is_queued` says that more of the test waits for the recorder.
    pub fn advance(&mut self, now: &Now, is_queued: bool) {
        self.count_outage(now);
        let grace = if is_queued && !self.is_overdue { QUEUE_GRACE } else { 0 };
        self.is_overdue = self.status.is_measuring() && now.monotonic >= self.due() + grace;
        let (health, reason) = self.judge(now.monotonic);
        self.verdict.reason = reason;
        let lacks_result = health.is_broken() && !self.has_fresh_result();
        self.findings.is_latest_outdated |= lacks_result && !self.lacks_result;
        self.lacks_result = lacks_result;
        let previous = self.findings.health.map(|it| it.health);
        if previous == Some(health) {
            return;
        }
        (self.verdict.health, self.verdict.since) = (health, now.wall);
        self.findings.health = Some(HealthSince { health, since: now.wall });
        // The commit has told of a new test, and 10,000 of them would only say that they are new.
        if previous.is_some() || health.is_broken() {
            self.note(Change::Health { verdict: self.verdict.clone(), previous });
        }
    }

    /// When [`Self::advance`] next has something to do, unless there is news before.
    pub fn deadline(&self, now: Monotonic) -> Option<Monotonic> {
        if self.outage_counted.is_some() {
            return Some(now + OUTAGE_CHECKPOINT);
        }
        let due = self.status.is_measuring().then(|| self.due())?;
        [due, due + QUEUE_GRACE].into_iter().find(|&deadline| deadline > now)
    }

    pub fn has_changes(&self) -> bool {
        self.changes.rewords_alarms || !self.changes.list.is_empty()
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    /// Whether the far end refuses the test, so that its findings change as time passes.
    pub fn is_refused(&self) -> bool {
        self.outage_counted.is_some()
    }

    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    pub fn take_spans(&mut self) -> Vec<Span> {
        std::mem::take(&mut self.spans)
    }

    pub fn definition(&self) -> &Arc<Definition> {
        &self.definition
    }

    /// The findings as they are stored. A test that gives no more results may outlast its last one in the history.
    pub fn record(&self) -> Vec<u8> {
        self.findings.to_record(!self.status.is_measuring())
    }

    pub fn is_overdue(&self) -> bool {
        self.is_overdue
    }

    pub fn findings(&self) -> &Findings {
        &self.findings
    }

    /// Ends it for good, and clears what stands.
    pub fn retire(&mut self) {
        self.define(Definition { thresholds: Vec::new(), ..Definition::clone(&self.definition) });
        (self.status, self.outage_counted) = (Status::DISABLED, None);
        self.changes.rewords_alarms = false;
    }

    pub fn snapshot(&self) -> Snapshot {
        let health = self.verdict.health;
        let is_down = health == Health::Down || !self.findings.is_available();
        let path_since = match self.findings.announced_path {
            // It is down for another cause than the window's or a refusal.
            path if is_down && path.is_none_or(|path| path.available) => Some(self.verdict.since),
            path => path.map(|path| path.since),
        };
        Snapshot {
            definition: self.definition.clone(),
            activity: self.status.activity,
            verdict: self.verdict.clone(),
            path_is_up: (health.is_up() || is_down).then_some(health.is_up()),
            path_since,
            latest: self.findings.latest.clone(),
            is_stale: match health {
                Health::Down | Health::Failed => !self.has_fresh_result(),
                Health::Pending | Health::Stopped => self.findings.is_latest_outdated,
                Health::Degraded | Health::Ok => false,
            },
            crossings: self.findings.alarms.clone(),
            totals: self.totals,
        }
    }

    fn judge(&self, now: Monotonic) -> (Health, Option<Arc<str>>) {
        let Status { fault, obstacle, send_error, .. } = &self.status;
        let explained = |what: &str, why: Option<&Arc<str>>| {
            Some(why.map_or_else(|| what.into(), |why| format!("{what}: {why}").into()))
        };
        if let Some(fault) = fault {
            return (fault.health(), Some(fault.reason().clone()));
        }
        if !self.status.is_measuring() {
            let last = self.findings.latest.as_ref().and_then(|latest| latest.figures.evidence());
            let ended_badly = self.status.activity == Activity::Idle && last == Some(Evidence::Undelivered);
            return (Health::Stopped, ended_badly.then(|| NOTHING_DELIVERED.into()));
        }
        if self.is_overdue {
            let why = obstacle.as_ref().map(Fault::reason);
            let health = obstacle.as_ref().map_or(Health::Failed, Fault::health);
            return (health, explained("the result is overdue", why.or(self.doubt.as_ref())));
        }
        if !self.findings.is_available() {
            return (Health::Down, explained("the path is unavailable", send_error.as_ref()));
        }
        let raised = self.findings.alarms.raised().map(|name| format!("\"{name}\"")).collect::<Vec<_>>();
        match self.evidence {
            None => {
                // Only the first result may take longer than its period without being overdue.
                let is_late = now >= self.fresh_from + self.status.period.saturating_add(GRACE);
                (Health::Pending, obstacle.as_ref().filter(|_| is_late).map(|it| it.reason().clone()))
            }
            Some(Evidence::Undelivered) => (Health::Down, explained(NOTHING_DELIVERED, send_error.as_ref())),
            Some(Evidence::Delivered) if raised.is_empty() => (Health::Ok, self.caveat.clone()),
            Some(Evidence::Delivered) => {
                (Health::Degraded, Some(format!("above the threshold {}", raised.join(" and ")).into()))
            }
        }
    }

    fn caveat_of(&self, figures: &Figures) -> Option<String> {
        if figures.unsent > 0 {
            let due = figures.sent.saturating_add(figures.unsent);
            return Some(format!(
                "{} of the latest interval's {due} probes could not be sent",
                figures.unsent
            ));
        }
        self.definition.thresholds.iter().find_map(|threshold| {
            let lacking = threshold.lacks(figures)?;
            Some(format!("the latest interval lacks {lacking} for the threshold \"{}\"", threshold.name))
        })
    }

    fn has_fresh_result(&self) -> bool {
        self.evidence.is_some() && !self.is_overdue
    }

    /// What was measured between other ends says nothing of these.
    fn forget_former_ends(&mut self) {
        self.findings.is_latest_outdated = true;
        for change in self.findings.alarms.withdraw(&self.definition.thresholds, &[]) {
            self.note(Change::Threshold(change));
        }
        self.changes.rewords_alarms |= self.verdict.health.is_broken();
    }

    /// From then on the result is overdue.
    fn due(&self) -> Monotonic {
        let slack = if self.evidence.is_none() { self.status.first_result_slack } else { 0 };
        self.fresh_from + self.status.period.saturating_add(slack).saturating_add(GRACE)
    }

    fn count_outage(&mut self, now: &Now) {
        let checked = std::mem::replace(&mut self.outage_checked, now.monotonic);
        let Some(counted) = self.outage_counted.filter(|&counted| counted < now.monotonic) else { return };
        self.outage_counted = Some(now.monotonic);
        if now.monotonic - checked > STANDSTILL {
            return;
        }
        self.totals.unavailable += now.monotonic - counted;
        self.findings.unreported_outage += now.monotonic - counted;
        let mut last = self.spans.pop();
        let outage = Span { start: counted, end: now.monotonic, kind: SpanKind::Refused };
        let ended = outage.on_wall_clock(now).follow(&mut last);
        self.spans.extend(ended.into_iter().chain(last));
    }

    fn follow_path(&mut self, since: Timestamp) {
        let available = self.findings.is_available() && self.outage_counted.is_none();
        if available != self.findings.announced_path.is_none_or(|path| path.available) {
            let change = *self.findings.announced_path.insert(PathChange { available, since });
            self.note(Change::Path(change));
        }
    }

    /// Passes the interval through the sliding window as a whole, with UTC for the window's clock.
    fn judge_availability(&mut self, figures: &Figures) -> AvailableTime {
        let mut time = AvailableTime::default();
        let (Some(start), Some(_)) = (figures.start_time, figures.evidence()) else { return time };
        let (start, end) = (Monotonic(start.0), Monotonic(figures.end_time.0));
        let (rule, available) = (self.definition.availability, self.findings.is_available());
        let window = self.window.get_or_insert_with(|| Box::new(Availability::new(rule, start, available)));
        let failures = figures.overall().lost.unwrap_or(0).saturating_add(figures.unsent);
        window.add_interval(start..end, figures.sent.saturating_add(figures.unsent), failures, &mut time);
        self.spans.extend(window.take_spans().map(|span| span.on_wall_clock(&Now::default())));
        if let Some((available, since)) = window.take_change() {
            self.set_path(PathChange { available, since: Timestamp(since.0) });
        }
        time
    }

    fn note(&mut self, change: Change) {
        if self.changes.list.len() == MAX_CHANGES {
            self.changes.list.pop_front();
        }
        self.changes.list.push_back(change);
    }
}
