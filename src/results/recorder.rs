//! The thread that judges intervals, writes the history, watches for overdue results, and announces it all.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use super::agent_alarms::AgentAlarms;
use super::aggregate::Aggregate;
use super::announcer::Announcer;
use super::histogram::DelayHistogram;
use super::history::{HistoryFile, Pending, Urgency};
use super::kind::Interval;
use super::monitor::{Changes, Monitor, Snapshot};
use super::queue::{AnnounceRecord, Message, Queue};
use super::shelving::Shelving;
use super::test::{Job, Test};
use crate::compact;
use crate::stats::Summary;
use crate::store::history::NewInterval;
use crate::sys::clock;
use crate::time::{Monotonic, Nanos, Now, SECOND};

/// Messages that are taken before any of them is announced.
const BATCH: usize = 256;

/// A commit asks for a review of each test that it touches. The recorder lets them gather for this long, so that
/// the commit does not pay for waking it each time.
const GATHERING: Duration = Duration::from_millis(1);

/// How often the clock and the disk are looked at while any test runs, a write is outstanding, an alarm of the agent
/// stands or there is a maintenance window. Otherwise the thread has no timer.
const CLOCK_CHECK: Nanos = 10 * SECOND;

/// Gets the protocol, test, number and figures of each closed interval of probes, on the recorder's thread.
pub(crate) type Observer = Box<dyn Fn(&str, &str, u32, &Summary) + Send + Sync>;

pub(super) struct Recorder {
    queue: Arc<Queue>,
    announcer: Announcer,
    observers: Vec<Observer>,
    shelving: Arc<Shelving>,
    /// Of the tests' histograms. Without any, there are none.
    delay_bounds: Arc<[Nanos]>,
    files: Vec<Arc<HistoryFile>>,
    deadlines: Deadlines,
    agent_alarms: AgentAlarms,
    /// A write was outstanding when those were last brought up to date.
    awaits_disk: bool,
    /// What the present batch has to say once it is stored.
    announcements: Vec<Announcement>,
}

enum Announcement {
    Interval(Arc<Test>, u32, Box<dyn Interval>),
    Changes(Arc<Test>, Changes, Snapshot),
    Record(u32, AnnounceRecord),
    Removal(Arc<Test>, Snapshot),
    Start(Vec<Arc<Test>>),
}

impl Recorder {
    pub fn new(
        queue: Arc<Queue>,
        announcer: Announcer,
        observers: Vec<Observer>,
        shelving: Arc<Shelving>,
        delay_bounds: Arc<[Nanos]>,
    ) -> Self {
        Self {
            queue,
            announcer,
            observers,
            shelving,
            delay_bounds,
            files: Vec::new(),
            deadlines: Deadlines::default(),
            agent_alarms: AgentAlarms::default(),
            awaits_disk: false,
            announcements: Vec::new(),
        }
    }

    pub fn run(mut self, inbox: &mpsc::Receiver<Message>) {
        let mut is_stopping = false;
        while !is_stopping {
            let first = match self.time_to_wait() {
                Some(wait) => {
                    inbox.recv_timeout(Duration::from_nanos(wait.clamp(0, CLOCK_CHECK).unsigned_abs()))
                }
                None => inbox.recv().map_err(RecvTimeoutError::from),
            };
            if matches!(first, Ok(Message::Review(_))) && self.queue.length() < BATCH {
                std::thread::sleep(GATHERING);
            }
            is_stopping = matches!(first, Err(RecvTimeoutError::Disconnected));
            self.queue.set_busy(true);
            let now = clock::wall();
            if self.shelving.time_to_edge(now) == Some(0) && self.shelving.follow(now) {
                self.announcer.alarms.follow_maintenance();
            }
            // A file that can be opened again has the numbers that the batch's series go on from.
            self.files.iter().filter(|file| file.fault().is_some()).for_each(|file| file.commit());
            let (mut finished, mut waiting) = (Vec::new(), Vec::new());
            for message in first.into_iter().chain(inbox.try_iter()).take(BATCH) {
                self.queue.count_taken();
                match message {
                    Message::Job(test, job) => {
                        self.work(&test, job);
                        finished.push(test);
                    }
                    Message::Review(test) => self.review(&test),
                    Message::Record { series, record, skipped, announce } => {
                        let number = series.next_id(skipped);
                        let intervals = vec![NewInterval { number, aggregate: Vec::new(), record }];
                        let pending = Pending { intervals, time: Some(now), ..Pending::default() };
                        series.write(Vec::new(), pending, Urgency::Batched);
                        self.announcements.push(Announcement::Record(number, announce));
                    }
                    Message::Wake => {}
                    Message::File(file) => self.files.push(file),
                    Message::Ready(tests) => self.announcements.push(Announcement::Start(tests)),
                    Message::Flush(reader) => waiting.push(reader),
                    Message::Stop => is_stopping = true,
                }
            }
            for _ in 0..BATCH {
                let Some(test) = self.deadlines.take_due(clock::monotonic()) else { break };
                self.review(&test);
            }
            self.files.iter().for_each(|file| file.commit());
            for test in finished {
                test.queued.fetch_sub(1, SeqCst);
            }
            self.announcer.notifier.clone().in_batch(|| self.announce());
            self.queue.set_busy(false);
        }
    }

    fn time_to_wait(&self) -> Option<Nanos> {
        let next_test = self.deadlines.first().map(|deadline| deadline - clock::monotonic());
        let must_look = || self.awaits_disk || self.announcer.has_agent_alarm();
        let next_look = next_test.or_else(|| must_look().then_some(CLOCK_CHECK));
        next_look.into_iter().chain(self.shelving.time_to_edge(clock::wall())).min()
    }

    fn work(&mut self, test: &Arc<Test>, job: Job) {
        if test.is_removed.load(SeqCst) {
            return;
        }
        let mut pending = (!matches!(job, Job::Status { .. })).then(Pending::default);
        match job {
            Job::Interval { make, ended, skipped } => {
                let (mut interval, id) = (make(), test.series.next_id(skipped));
                let (closed, aggregate) =
                    close_interval(&test.monitor, id, &mut *interval, ended, clock::now);
                self.add_to_histogram(test, &aggregate);
                pending = Some(closed);
                self.announcements.push(Announcement::Interval(test.clone(), id, interval));
            }
            Job::Path(change) => test.monitor.lock().set_path(change),
            Job::Status { status, is_restart, at } => {
                test.monitor.lock().set_status(*status, is_restart, &at)
            }
            Job::Restart { at } => test.monitor.lock().restart(&at),
            Job::Remove => return self.remove(test),
        }
        self.update(test, pending);
    }

    fn add_to_histogram(&self, test: &Test, interval: &Aggregate) {
        if !self.delay_bounds.is_empty() && interval.sketches.two_way.count() > 0 {
            let new = || Box::new(DelayHistogram::new(self.delay_bounds.clone()));
            test.histogram.lock().get_or_insert_with(new).add(interval);
        }
    }

    fn review(&mut self, test: &Arc<Test>) {
        if !test.is_removed.load(SeqCst) {
            self.update(test, None);
        }
    }

    /// Brings the test's verdict and its deadline up to date.
    fn update(&mut self, test: &Arc<Test>, pending: Option<Pending>) {
        let (now, mut monitor) = (clock::now(), test.monitor.lock());
        monitor.advance(&now, test.queued.load(SeqCst) > 0);
        self.deadlines.set(test, monitor.deadline(now.monotonic));
        self.store_and_announce(test, &mut monitor, pending);
    }

    /// Its history stays until the commit is final, and a rollback goes on from there.
    fn remove(&mut self, test: &Arc<Test>) {
        test.is_removed.store(true, SeqCst);
        self.deadlines.set(test, None);
        let mut monitor = test.monitor.lock();
        monitor.retire();
        self.store_and_announce(test, &mut monitor, None);
        self.announcements.push(Announcement::Removal(test.clone(), monitor.snapshot()));
    }

    /// Stores the findings along with `pending`, or if they have changed.
    fn store_and_announce(&mut self, test: &Arc<Test>, monitor: &mut Monitor, pending: Option<Pending>) {
        let spans = monitor.take_spans();
        let changes = monitor.has_changes().then(|| monitor.take_changes());
        let urgency = match &changes {
            Some(changes) if changes.are_urgent() => Urgency::Now,
            Some(changes) if !changes.list.is_empty() => Urgency::Soon,
            // The time of a refusal comes here only once a minute.
            None if !spans.is_empty() && pending.is_none() => Urgency::Soon,
            _ => Urgency::Batched,
        };
        if pending.is_some() || changes.is_some() || !spans.is_empty() {
            let mut pending = pending.unwrap_or_default();
            pending.spans.splice(..0, spans);
            test.series.write(monitor.record(), pending, urgency);
        }
        let snapshot = test.observe(monitor);
        if let Some(changes) = changes {
            self.announcements.push(Announcement::Changes(test.clone(), changes, snapshot));
        }
    }

    fn announce(&mut self) {
        let Self { announcer, observers, .. } = self;
        for announcement in std::mem::take(&mut self.announcements) {
            match announcement {
                Announcement::Interval(test, id, interval) => {
                    interval.announce(&test.id, id, &announcer.notifier);
                    if let Some(summary) = interval.summary() {
                        observers.iter().for_each(|observe| observe(test.protocol(), &test.id, id, summary));
                    }
                }
                Announcement::Changes(test, changes, snapshot) => {
                    announcer.changes(&test, changes, &snapshot)
                }
                Announcement::Record(id, announce) => announce(id, &announcer.notifier),
                Announcement::Removal(test, snapshot) => announcer.removal(&test, &snapshot),
                Announcement::Start(tests) => announcer.clear_outdated(&tests),
            }
        }
        if !self.files.is_empty() {
            // First, so that a write which fails in between is not missed.
            self.awaits_disk = self.files.iter().any(|file| file.is_writing());
            let storage_fault = self.files.iter().find_map(|file| file.fault());
            announcer.extend(self.agent_alarms.follow(storage_fault, clock::quality().synchronized));
        }
        announcer.update_alarms();
    }
}

/// Has the monitor judge an interval, and returns what is stored of it.
pub(super) fn close_interval(
    monitor: &Mutex<Monitor>,
    number: u32,
    interval: &mut dyn Interval,
    ended: Option<Monotonic>,
    now: impl FnOnce() -> Now,
) -> (Pending, Aggregate) {
    let figures = interval.figures();
    let aggregate = interval.aggregate(&figures);
    let mut monitor = monitor.lock();
    let availability = monitor.close_interval(number, figures, ended);
    // A reader must not find the new figures beside the old verdict.
    monitor.advance(&now(), true);
    drop(monitor);
    let stored = NewInterval {
        number,
        aggregate: compact::to_bytes(&aggregate),
        record: interval.record(availability),
    };
    let time = Some(aggregate.extent.end);
    (Pending { intervals: vec![stored], spans: interval.take_spans(), time, ..Pending::default() }, aggregate)
}

/// When each test must next be looked at. A test is known by its address.
#[derive(Default)]
struct Deadlines {
    order: BTreeSet<(Monotonic, usize)>,
    tests: HashMap<usize, (Monotonic, Arc<Test>)>,
}

impl Deadlines {
    fn set(&mut self, test: &Arc<Test>, deadline: Option<Monotonic>) {
        let address = Arc::as_ptr(test).addr();
        if let Some((old, _)) = self.tests.remove(&address) {
            self.order.remove(&(old, address));
        }
        if let Some(deadline) = deadline {
            self.order.insert((deadline, address));
            self.tests.insert(address, (deadline, test.clone()));
        }
    }

    fn first(&self) -> Option<Monotonic> {
        self.order.first().map(|&(deadline, _)| deadline)
    }

    fn take_due(&mut self, now: Monotonic) -> Option<Arc<Test>> {
        self.first().filter(|&first| first <= now)?;
        let (_, address) = self.order.pop_first()?;
        self.tests.remove(&address).map(|(_, test)| test)
    }
}
