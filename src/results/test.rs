//! A registered test, as its measurement system holds it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;

use super::definition::Definition;
use super::figures::Figures;
use super::findings::{Findings, PathChange};
use super::histogram::DelayHistogram;
use super::kind::{Interval, Kind};
use super::monitor::{Monitor, Snapshot};
use super::queue::Message;
use super::series::Series;
use super::state;
use super::status::Status;
use crate::alarms::Declaration;
use crate::datastore::StateChanges;
use crate::engine::Flow;
use crate::stats::Availability;
use crate::sys::clock;
use crate::time::{Monotonic, Now};

/// It lasts over all the runs and restarts of a configured test.
///
/// What a system says of it takes effect in the order of saying. The methods that only post are the ones for
/// packet threads.
pub(crate) struct Test {
    pub(super) kind: &'static dyn Kind,
    pub(super) id: Box<str>,
    pub(super) series: Arc<Series>,
    /// Held only for arithmetic, and never by a packet thread.
    pub(super) monitor: Mutex<Monitor>,
    /// Keep its thresholds in the alarm inventory.
    pub(super) declarations: Mutex<Vec<Declaration>>,
    /// Its jobs that the recorder has not finished with.
    pub(super) queued: AtomicU32,
    pub(super) is_removed: AtomicBool,
    /// The sliding window's latest word on the path, which may still be in the queue.
    is_available: AtomicBool,
    /// The sliding window between two runs that have a prober each.
    window: Mutex<Option<Box<Availability>>>,
    /// Only if the settings ask for histograms, and once it has had a delay.
    pub(super) histogram: Mutex<Option<Box<DelayHistogram>>>,
    flow: Mutex<Option<Arc<Flow>>>,
    /// While it is in `/tests`. It is locked after the monitor.
    listed: Mutex<Option<Listed>>,
}

struct Listed {
    /// What on-change subscribers know.
    announced: Arc<Snapshot>,
    changes: StateChanges,
}

pub(super) enum Job {
    Interval { make: MakeInterval, ended: Option<Monotonic>, skipped: u32 },
    Path(PathChange),
    Status { status: Box<Status>, is_restart: bool, at: Now },
    Restart { at: Now },
    Remove,
}

/// Works out the figures, which a packet thread has no time for.
type MakeInterval = Box<dyn FnOnce() -> Box<dyn Interval> + Send>;

impl Test {
    pub(super) fn new(
        kind: &'static dyn Kind,
        id: &str,
        series: Arc<Series>,
        findings: Findings,
        definition: Definition,
        status: Status,
    ) -> Self {
        Self {
            kind,
            id: id.into(),
            series,
            is_available: findings.is_available().into(),
            monitor: Mutex::new(Monitor::new(definition, status, findings, &clock::now())),
            declarations: Mutex::default(),
            queued: 0.into(),
            is_removed: false.into(),
            window: Mutex::default(),
            histogram: Mutex::default(),
            flow: Mutex::default(),
            listed: Mutex::default(),
        }
    }

    pub fn protocol(&self) -> &'static str {
        self.kind.protocol()
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    /// Its history, for the kind's own model.
    pub fn series(&self) -> &Arc<Series> {
        &self.series
    }

    /// Says which packets it sends, so that their path can be traced. Not for a packet thread.
    pub fn set_flow(&self, flow: Option<Flow>) {
        *self.flow.lock() = flow.map(Arc::new);
    }

    /// Nothing if it sends no packets, or does not know yet where to.
    pub fn flow(&self) -> Option<Arc<Flow>> {
        self.flow.lock().clone()
    }

    /// Says that it now measures something else, so that no earlier result speaks for it.
    pub fn restart(self: &Arc<Self>, status: Status) {
        self.change_status(status, true);
    }

    pub fn set_status(self: &Arc<Self>, status: Status) {
        self.change_status(status, false);
    }

    /// As [`Self::set_status`], but it only posts.
    pub fn post_status(self: &Arc<Self>, status: Status) {
        self.post_change(Job::Status { status: Box::new(status), is_restart: false, at: clock::now() });
    }

    /// As [`Self::restart`] with the status that it has, but it only posts.
    pub(super) fn post_restart(self: &Arc<Self>) {
        self.post_change(Job::Restart { at: clock::now() });
    }

    /// Hands over an interval that ended at `ended`. It only posts: `make` runs on the recorder's thread.
    ///
    /// One that a stop or a failure has cut short has no `ended`. It is stored, but is not held to the thresholds
    /// and does not make the test `ok`.
    pub fn close_interval<I: Interval + 'static>(
        self: &Arc<Self>,
        ended: Option<Monotonic>,
        make: impl FnOnce() -> I + Send + 'static,
    ) {
        if let Some(skipped) = self.series.admit() {
            self.post(Job::Interval { make: Box::new(|| Box::new(make())), ended, skipped });
        }
    }

    /// Hands over the finding of a prober's sliding window. It only posts.
    pub fn set_path(self: &Arc<Self>, change: PathChange) {
        self.is_available.store(change.available, SeqCst);
        self.post_change(Job::Path(change));
    }

    /// What a new prober's sliding window starts from.
    pub fn is_available(&self) -> bool {
        self.is_available.load(SeqCst)
    }

    /// Keeps the sliding window of a run that has ended, for the next.
    pub fn keep_window(&self, window: Option<Box<Availability>>) {
        *self.window.lock() = window;
    }

    /// The window of the run before, unless the pause since has lasted until the result was overdue.
    pub fn take_window(&self) -> Option<Box<Availability>> {
        self.window.lock().take().filter(|_| !self.monitor.lock().is_overdue())
    }

    /// Waits until what was handed over is recorded, so that a test never shows as finished while its result
    /// is missing. One that goes on does not wait behind a burst of other tests' results.
    pub fn catch_up(&self, has_finished: bool) {
        if self.queued.load(SeqCst) > 0 && (has_finished || self.series.queue.is_short()) {
            self.series.queue.catch_up();
        }
    }

    /// It waits for nobody, so a result that is overdue shows as such even while the recorder is stuck.
    pub fn snapshot(self: &Arc<Self>) -> Snapshot {
        let mut monitor = self.monitor.lock();
        let had_changes = monitor.has_changes();
        monitor.advance(&clock::now(), self.queued.load(SeqCst) > 0);
        if monitor.has_changes() && !had_changes {
            self.request_review();
        }
        self.observe(&monitor)
    }

    /// The monitor's snapshot. Readers announce it too, so that no subscriber starts from one that never was.
    pub(super) fn observe(&self, monitor: &Monitor) -> Snapshot {
        let snapshot = monitor.snapshot();
        if let Some(listed) = self.listed.lock().as_mut().filter(|it| !it.announced.is_same_as(&snapshot)) {
            let before = std::mem::replace(&mut listed.announced, Arc::new(snapshot.clone()));
            state::announce_entry(&listed.changes, self, Some(before), Some(listed.announced.clone()));
        }
        snapshot
    }

    /// Announces its new entry in `/tests`, and from now on the changes to that.
    pub(super) fn announce_creation(&self, changes: &StateChanges) {
        let monitor = self.monitor.lock();
        let announced = Arc::new(monitor.snapshot());
        state::announce_entry(changes, self, None, Some(announced.clone()));
        *self.listed.lock() = Some(Listed { announced, changes: changes.clone() });
    }

    pub(super) fn announce_deletion(&self) {
        if let Some(Listed { announced, changes }) = self.listed.lock().take() {
            state::announce_entry(&changes, self, Some(announced), None);
        }
    }

    /// Its round-trip delays since the agent started.
    pub fn delay_histogram(&self) -> Option<Box<DelayHistogram>> {
        self.histogram.lock().clone()
    }

    pub fn definition(&self) -> Arc<Definition> {
        self.monitor.lock().definition().clone()
    }

    pub(super) fn stored_figures(&self, id: u32) -> Option<Figures> {
        self.series.read(id, |record| self.kind.read_record(record))
    }

    pub(super) fn define(self: &Arc<Self>, definition: Definition) {
        self.series.set_size(definition.history_size);
        let mut monitor = self.monitor.lock();
        monitor.define(definition);
        monitor.advance(&clock::now(), self.queued.load(SeqCst) > 0);
        self.request_review();
    }

    pub(super) fn request_review(self: &Arc<Self>) {
        self.series.queue.post(Message::Review(self.clone()));
    }

    pub(super) fn post(self: &Arc<Self>, job: Job) {
        self.queued.fetch_add(1, SeqCst);
        self.series.queue.post(Message::Job(self.clone(), job));
    }

    /// Takes effect at once unless that would overtake a job, so that a commit's reply finds it in place.
    fn change_status(self: &Arc<Self>, mut status: Status, is_restart: bool) {
        status.settle_window(is_restart, &mut self.window.lock());
        let now = clock::now();
        if self.queued.load(SeqCst) > 0 {
            self.post_change(Job::Status { status: Box::new(status), is_restart, at: now });
        } else if !self.series.queue.is_closing() {
            let mut monitor = self.monitor.lock();
            monitor.set_status(status, is_restart, &now);
            monitor.advance(&now, false);
            self.request_review();
        }
    }

    fn post_change(self: &Arc<Self>, job: Job) {
        let queue = &self.series.queue;
        if queue.takes_changes() && !(queue.is_closing() && matches!(job, Job::Status { .. })) {
            self.post(job);
        }
    }
}
