//! The thread that judges intervals, writes the history, watches for overdue results, and announces it all.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::agent_alarms::AgentAlarms;
use super::announcer::Announcer;
use super::history_file::HistoryFile;
use super::kind::Interval;
use super::monitor::{Changes, Monitor, Snapshot};
use super::queue::{AnnounceRecord, Message, Queue};
use super::series::to_record;
use super::test::{Job, Test};
use crate::stats::Summary;
use crate::sys::clock;
use crate::time::{Monotonic, Nanos, SECOND};

/// Messages whose writes share a transaction.
const BATCH: usize = 256;

/// A commit asks for a review of each test that it touches. The recorder lets them gather for this long, so that
/// the commit does not pay for waking it each time.
const GATHERING: Duration = Duration::from_millis(1);

/// How often the clock's state is looked at while any test runs or an alarm of the agent stands. Otherwise the
/// thread has no timer.
const CLOCK_CHECK: Nanos = 10 * SECOND;

/// Gets the protocol, test, number and figures of each closed interval of probes, on the recorder's thread.
pub(crate) type Observer = Box<dyn Fn(&str, &str, u32, &Summary) + Send + Sync>;

pub(super) struct Recorder {
    queue: Arc<Queue>,
    announcer: Announcer,
    observers: Vec<Observer>,
    files: Vec<Arc<HistoryFile>>,
    deadlines: Deadlines,
    agent_alarms: AgentAlarms,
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
    pub fn new(queue: Arc<Queue>, announcer: Announcer, observers: Vec<Observer>) -> Self {
        Self {
            queue,
            announcer,
            observers,
            files: Vec::new(),
            deadlines: Deadlines::default(),
            agent_alarms: AgentAlarms::default(),
            announcements: Vec::new(),
        }
    }

    pub fn run(mut self, inbox: &mpsc::Receiver<Message>) {
        let mut is_stopping = false;
        while !is_stopping {
            let next_look = || self.announcer.has_agent_alarm().then(|| clock::monotonic() + CLOCK_CHECK);
            let first = match self.deadlines.first().or_else(next_look) {
                Some(deadline) => {
                    let wait = (deadline - clock::monotonic()).clamp(0, CLOCK_CHECK);
                    inbox.recv_timeout(Duration::from_nanos(wait.unsigned_abs()))
                }
                None => inbox.recv().map_err(RecvTimeoutError::from),
            };
            if matches!(first, Ok(Message::Review(_))) && self.queue.length() < BATCH {
                std::thread::sleep(GATHERING);
            }
            is_stopping = matches!(first, Err(RecvTimeoutError::Disconnected));
            self.queue.set_busy(true);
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
                    Message::Record { series, text, skipped, announce } => {
                        let id = series.next_id(skipped);
                        series.write_record(id, text);
                        series.write_head(String::new());
                        self.announcements.push(Announcement::Record(id, announce));
                    }
                    Message::Delete(series) => series.write_deletion(),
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

    fn work(&mut self, test: &Arc<Test>, job: Job) {
        if test.is_removed.load(SeqCst) {
            return;
        }
        let must_store = !matches!(job, Job::Status { .. });
        match job {
            Job::Interval { make, ended, skipped } => {
                let (mut interval, id) = (make(), test.series.next_id(skipped));
                let figures = interval.figures();
                let mut monitor = test.monitor.lock();
                let availability = monitor.close_interval(id, figures, ended);
                // A reader must not find the new figures beside the old verdict.
                monitor.advance(&clock::now(), true);
                drop(monitor);
                test.series.write_record(id, interval.record(availability));
                self.announcements.push(Announcement::Interval(test.clone(), id, interval));
            }
            Job::Path(change) => test.monitor.lock().set_path(change),
            Job::Status { status, is_restart, at } => {
                test.monitor.lock().set_status(*status, is_restart, &at)
            }
            Job::Restart { at } => test.monitor.lock().restart(&at),
            Job::Remove => return self.remove(test),
        }
        self.update(test, must_store);
    }

    fn review(&mut self, test: &Arc<Test>) {
        if !test.is_removed.load(SeqCst) {
            self.update(test, false);
        }
    }

    /// Brings the test's verdict and its deadline up to date, and stores its findings if they have changed.
    fn update(&mut self, test: &Arc<Test>, must_store: bool) {
        let (now, mut monitor) = (clock::now(), test.monitor.lock());
        monitor.advance(&now, test.queued.load(SeqCst) > 0);
        self.deadlines.set(test, monitor.deadline(now.monotonic));
        let findings =
            (must_store || monitor.has_changes() || monitor.is_refused()).then(|| monitor.findings().clone());
        self.take_changes(test, &mut monitor);
        drop(monitor);
        if let Some(findings) = findings {
            test.series.write_head(to_record(&findings));
        }
    }

    fn remove(&mut self, test: &Arc<Test>) {
        test.is_removed.store(true, SeqCst);
        test.series.write_deletion();
        self.deadlines.set(test, None);
        let mut monitor = test.monitor.lock();
        monitor.retire();
        self.take_changes(test, &mut monitor);
        self.announcements.push(Announcement::Removal(test.clone(), monitor.snapshot()));
    }

    fn take_changes(&mut self, test: &Arc<Test>, monitor: &mut Monitor) {
        if monitor.has_changes() {
            let changes = monitor.take_changes();
            self.announcements.push(Announcement::Changes(test.clone(), changes, monitor.snapshot()));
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
            let storage_fault = self.files.iter().find_map(|file| file.fault());
            announcer.extend(self.agent_alarms.follow(storage_fault, clock::quality().synchronized));
        }
        announcer.update_alarms();
    }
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
