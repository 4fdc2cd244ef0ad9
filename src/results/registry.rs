//! The list of all tests, with which each measurement system registers its own.

use std::collections::HashMap;
use std::io;
use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;

use super::announcer::Announcer;
use super::definition::Definition;
use super::findings::{Findings, Latest};
use super::history::{HistoryFile, Settings};
use super::kind::{File, Kind, Storage};
use super::maintenance::Reporting;
use super::queue::{Message, Queue};
use super::recorder::{Observer, Recorder};
use super::series::Series;
use super::shelving::Shelving;
use super::status::Status;
use super::test::{Job, Test};
use super::test_table::{Details, Tests};
use super::{report, state};
use crate::alarms::{Alarms, Declaration};
use crate::datastore::{Call, Change, Component, Datastore, Plan, StateChanges};
use crate::store::history::{History, Resumed};
use crate::store::{self, Borrower, STALL};
use crate::sys::{clock, process};
use crate::threads::Thread;
use crate::time::Nanos;
use crate::yang::{Builder, Error, ImplementedModule, Key, Node, Path, Schema, Step, model};

pub(crate) const MODULES: &[ImplementedModule] =
    &[model::ippmd_results::MODULE, model::ippmd_reports::MODULE];

/// Refuses what a commit of `configuration` would.
pub(crate) fn check(configuration: &Node) -> Result<(), Error> {
    Reporting::read(configuration).fault.map_or(Ok(()), Err)
}

/// Dropping it records what is queued, and ends the recorder's thread.
pub(crate) struct Results {
    tests: Arc<Tests>,
    /// The first is in `folder` itself.
    files: Mutex<Vec<Arc<HistoryFile>>>,
    folder: PathBuf,
    settings: Settings,
    unconfirmed: Mutex<Unconfirmed>,
    /// The tests of the stored configuration have claimed their series.
    is_ready: AtomicBool,
    shelving: Arc<Shelving>,
    queue: Arc<Queue>,
    schema: Arc<Schema>,
    alarms: Arc<Alarms>,
    state_changes: StateChanges,
    thread: Option<Thread>,
}

/// What the commits since the last final one have done. A rollback must find the history as it was.
#[derive(Default)]
struct Unconfirmed {
    added: Vec<Arc<Series>>,
    /// By the name of the series.
    deleted: HashMap<Arc<str>, Deleted>,
    /// The present commit may have moved a test into an open maintenance window, or out of it.
    has_relabelled: bool,
}

/// A series, and its test if it is one's.
type Deleted = (Arc<Series>, Option<Arc<Test>>);

/// Whether results are being kept.
pub(crate) struct Recording {
    /// Why they are not.
    pub fault: Option<String>,
    pub unrecorded_intervals: u64,
}

impl Results {
    /// A history that cannot be opened is no error: it raises an alarm, and is tried again. Tests have a histogram
    /// if there are `delay_bounds`.
    pub fn start(
        settings: &Settings,
        state_dir: &FilePath,
        datastore: &Datastore,
        alarms: Arc<Alarms>,
        observers: Vec<Observer>,
        delay_bounds: Vec<Nanos>,
    ) -> io::Result<Self> {
        let tests = Arc::new(Tests::default());
        let shelving = Arc::new(Shelving::new(tests.clone(), datastore.schema.clone()));
        let for_alarms = Arc::downgrade(&shelving);
        alarms.set_maintenance(Box::new(move |resource| for_alarms.upgrade()?.shelf(resource)));
        let (queue, inbox) = Queue::new();
        let announcer = Announcer::new(datastore.notifier.clone(), datastore.schema.clone(), alarms.clone());
        let recorder =
            Recorder::new(queue.clone(), announcer, observers, shelving.clone(), delay_bounds.into());
        let guard = datastore.panic_monitor.guard("the recorder of results");
        let thread = Thread::spawn("results", move || {
            let _guard = guard;
            process::lower_priority();
            recorder.run(&inbox);
        })?;
        let results = Self {
            tests,
            files: Mutex::default(),
            folder: settings.dir.as_deref().unwrap_or(state_dir).to_owned(),
            settings: settings.clone(),
            unconfirmed: Mutex::default(),
            is_ready: false.into(),
            shelving,
            queue,
            schema: datastore.schema.clone(),
            alarms,
            state_changes: datastore.notifier.state_changes().clone(),
            thread: Some(thread),
        };
        results.file(File::MAIN);
        Ok(results)
    }

    /// Adds a test that has just been configured. It goes on from what was stored of it.
    pub fn register(
        &self,
        kind: &'static dyn Kind,
        id: &str,
        definition: Definition,
        status: Status,
    ) -> Arc<Test> {
        let declarations = self.declare_thresholds(&definition);
        let (series, predecessor, (head, newest)) = self.claim(kind.storage(), id, definition.history_size);
        let findings = match predecessor {
            Some(deleted) => deleted.monitor.lock().findings().without_alarms(),
            None => Findings::parse(&head.findings).with_latest(newest.and_then(|(id, record)| {
                Some(Latest { id, figures: kind.read_record(&record)?.for_views() })
            })),
        };
        let test = Arc::new(Test::new(kind, id, series, findings, definition, status));
        *test.declarations.lock() = declarations;
        self.tests.insert(kind, test.clone());
        test.announce_creation(&self.state_changes);
        self.unconfirmed.lock().has_relabelled = true;
        test.request_review();
        test
    }

    /// Changes what the configuration says of a test. Alarms whose thresholds are gone are cleared.
    pub fn define(&self, test: &Arc<Test>, definition: Definition) {
        *test.declarations.lock() = self.declare_thresholds(&definition);
        let has_other_labels = test.definition().labels != definition.labels;
        self.unconfirmed.lock().has_relabelled |= has_other_labels;
        test.define(definition);
        self.tests.follow_definition(test);
    }

    /// The test was deleted: its alarms are cleared, and once the commit is final its history is dropped.
    pub fn remove(&self, test: &Arc<Test>) {
        self.tests.remove(test);
        test.announce_deletion();
        test.declarations.lock().clear();
        test.post(Job::Remove);
        let series = test.series.clone();
        self.unconfirmed.lock().deleted.insert(series.name.clone(), (series, Some(test.clone())));
    }

    /// A history of records that are not a test's.
    pub fn series(&self, storage: Storage, name: &str, size: u32) -> Arc<Series> {
        self.claim(storage, name, size).0
    }

    /// Drops such a history, once the commit is final.
    pub fn remove_series(&self, series: &Arc<Series>) {
        self.unconfirmed.lock().deleted.insert(series.name.clone(), (series.clone(), None));
    }

    /// Opens `file` now, so that a system need not hold its locks while the disk is used.
    pub fn open(&self, file: File) {
        self.file(file);
    }

    /// Deletes all that `file` holds, open or not. No test of it may be left.
    pub fn erase_file(&self, file: File) -> Result<(), store::Error> {
        let folder = self.folder.join(file.folder);
        match self.files().iter().find(|file| file.folder == folder) {
            Some(open) => open.erase(),
            None => History::remove(&folder),
        }
    }

    /// Every test, in the order of `/tests`.
    pub fn tests(&self) -> Vec<Arc<Test>> {
        self.tests.after(None)
    }

    /// The test that an alarm with this resource is about.
    #[cfg(feature = "lmap")]
    pub fn test_by_resource(&self, resource: &str) -> Option<Arc<Test>> {
        self.tests.by_resource(&self.schema, resource)
    }

    pub fn test_by_key(&self, key: &Key) -> Option<Arc<Test>> {
        self.tests.get(key)
    }

    /// The tests whose definition has them trace themselves.
    pub fn self_traced(&self) -> Vec<Arc<Test>> {
        self.tests.self_traced.lock().values().cloned().collect()
    }

    pub fn has_self_traced(&self) -> bool {
        !self.tests.self_traced.lock().is_empty()
    }

    pub fn add_details(&self, details: Details) {
        self.tests.details.write().push(details);
    }

    pub fn recording(&self) -> Recording {
        let files = self.files.lock();
        Recording {
            fault: files.iter().find_map(|file| file.fault()),
            unrecorded_intervals: files.iter().map(|file| file.unrecorded()).sum(),
        }
    }

    /// The agent is about to stop. The tests that end with it keep their health and their alarms.
    pub fn begin_closing(&self) {
        self.queue.is_closing.store(true, SeqCst);
    }

    #[cfg(feature = "simulation")]
    pub fn settle(&self) {
        self.heartbeat();
        self.files().iter().for_each(|file| file.settle());
    }

    fn declare_thresholds(&self, definition: &Definition) -> Vec<Declaration> {
        definition.thresholds.iter().map(|it| self.alarms.declare(it.alarm_type(), &it.name)).collect()
    }

    /// Also returns the test that had the series until an unconfirmed commit deleted it, or else what was stored.
    fn claim(&self, storage: Storage, name: &str, size: u32) -> (Arc<Series>, Option<Arc<Test>>, Resumed) {
        let name = format!("{}/{name}", storage.prefix);
        if let Some((series, test)) = self.unconfirmed.lock().deleted.remove(&*name) {
            series.set_size(size);
            return (series, test, Resumed::default());
        }
        let file = self.file(storage.file);
        // The start could not do this if the file was not open then.
        if self.is_ready.load(SeqCst) {
            file.forget_if_provisional(&name);
        }
        let (series, stored) = Series::claim(&name, size, file, self.queue.clone());
        self.unconfirmed.lock().added.push(series.clone());
        (series, None, stored)
    }

    fn files(&self) -> Vec<Arc<HistoryFile>> {
        self.files.lock().clone()
    }

    /// Opens it when it is first needed. Only the start and commits do that, and they take turns.
    fn file(&self, File { folder: name, read_format_1 }: File) -> Arc<HistoryFile> {
        let folder = if name.is_empty() { self.folder.clone() } else { self.folder.join(name) };
        if let Some(file) = self.files.lock().iter().find(|file| file.folder == folder) {
            return file.clone();
        }
        let tests = Arc::downgrade(&self.tests);
        let policies =
            move |series: &str| tests.upgrade().map(|tests| tests.policy(series)).unwrap_or_default();
        let file = Arc::new(HistoryFile::open(folder, &self.settings, read_format_1, Box::new(policies)));
        self.files.lock().push(file.clone());
        self.queue.post(Message::File(file.clone()));
        file
    }
}

/// The state whose changes are announced.
pub(crate) const NOTIFIABLE: &[&[&str]] = &[&[model::ippmd_results::TESTS]];

impl Component for Results {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        if Reporting::of(&change.before) == Reporting::of(&change.after) {
            return Ok(Box::new(|| ()));
        }
        let reporting = Reporting::read(&change.after);
        match &reporting.fault {
            Some(fault) if !change.forced => return Err(fault.clone()),
            Some(fault) => tracing::error!(cause = ?fault.to_string(), "there will be no reports"),
            None => {}
        }
        Ok(Box::new(move || {
            self.tests.set_reporting(reporting);
            if self.shelving.follow(clock::wall()) {
                self.alarms.follow_maintenance();
            }
            self.queue.post(Message::Wake);
        }))
    }

    fn applied(&self, is_final: bool) {
        let has_relabelled = std::mem::take(&mut self.unconfirmed.lock().has_relabelled);
        if has_relabelled && self.shelving.has_open_window() {
            self.alarms.follow_maintenance();
        }
        if is_final {
            let Unconfirmed { added, deleted, .. } = std::mem::take(&mut *self.unconfirmed.lock());
            deleted.values().for_each(|(series, _)| series.delete());
            self.tests.forget_removed();
            added.iter().for_each(|series| series.confirm());
            if !deleted.is_empty() || !added.is_empty() {
                self.files().iter().for_each(|file| file.commit());
                self.queue.post(Message::Wake);
            }
        }
    }

    fn state(&self, root: &mut Builder) {
        state::test_list(root, &self.tests);
    }

    fn notifiable(&self) -> &'static [&'static [&'static str]] {
        NOTIFIABLE
    }

    fn invoke(&self, call: &Call<'_>, output: &mut Builder) -> Option<Result<(), Error>> {
        state::get_history(call, &self.tests, output)
            .or_else(|| report::invoke(call, &self.tests, &self.schema, output))
    }

    fn source_of(&self, path: &[Step]) -> Option<Path> {
        self.tests.results_path(&self.schema, &state::test_key(path)?)
    }

    fn lend_files(&self, borrower: Borrower<'_>) -> Result<(), store::Error> {
        self.files().iter().try_for_each(|file| {
            let subfolder = file.folder.strip_prefix(&self.folder).unwrap_or(&file.folder);
            file.lend(&mut |lent| borrower(lent.below(subfolder)))
        })
    }

    fn erase(&self) -> Result<(), store::Error> {
        // The recorder clears the alarms of the tests that have gone.
        self.queue.flush_within(STALL);
        self.erase_file(File::MAIN)
    }

    fn ready(&self) {
        self.is_ready.store(true, SeqCst);
        self.files().iter().for_each(|file| file.forget_provisional());
        self.queue.post(Message::Ready(self.tests()));
    }

    /// The systems have stopped by now, and have handed over their last intervals.
    fn stop(&self) {
        for test in self.tests().iter().filter(|test| test.monitor.lock().is_refused()) {
            test.request_review();
        }
        self.queue.flush_within(2 * STALL);
        self.files().iter().for_each(|file| file.close());
    }

    fn heartbeat(&self) {
        self.queue.flush_within(Duration::MAX);
    }
}

impl Drop for Results {
    fn drop(&mut self) {
        self.queue.post(Message::Stop);
        // Before the files are dropped.
        self.thread = None;
    }
}
