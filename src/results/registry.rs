//! The list of all tests, with which each measurement system registers its own.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroU32;
use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;

use super::announcer::Announcer;
use super::definition::Definition;
use super::findings::Findings;
use super::history_file::HistoryFile;
use super::kind::{Kind, Storage};
use super::queue::{Message, Queue};
use super::recorder::{Observer, Recorder};
use super::series::Series;
use super::state;
use super::status::Status;
use super::test::{Job, Test};
use crate::alarms::{Alarms, Declaration};
use crate::datastore::{Call, Component, Datastore};
use crate::store::STALL;
use crate::sys::process;
use crate::yang::{Builder, Error, ImplementedModule, Key, Path, Schema, Step, model};

pub(crate) const MODULES: &[ImplementedModule] = &[model::ippmd_results::MODULE];

/// The `[history]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    /// By default the state folder.
    pub dir: Option<PathBuf>,
    /// Of each history file. Beyond this the oldest intervals are dropped, whatever their test.
    pub max_mib: NonZeroU32,
}

impl Default for Settings {
    fn default() -> Self {
        Self { dir: None, max_mib: const { NonZeroU32::new(256).unwrap() } }
    }
}

/// Dropping it records what is queued, and ends the recorder's thread.
pub(crate) struct Results {
    tests: Arc<Tests>,
    /// The first is in `folder` itself.
    files: Mutex<Vec<Arc<HistoryFile>>>,
    folder: PathBuf,
    max_bytes: u64,
    queue: Arc<Queue>,
    schema: Arc<Schema>,
    alarms: Arc<Alarms>,
    thread: Option<JoinHandle<()>>,
}

/// By their keys in `/tests`.
#[derive(Default)]
pub(super) struct Tests(Mutex<BTreeMap<Key, Arc<Test>>>);

/// Whether results are being kept.
pub(crate) struct Recording {
    /// Why they are not.
    pub fault: Option<String>,
    pub unrecorded_intervals: u64,
}

impl Results {
    /// A history that cannot be opened is no error: it raises an alarm, and is tried again.
    pub fn start(
        settings: &Settings,
        state_dir: &FilePath,
        datastore: &Datastore,
        alarms: Arc<Alarms>,
        observers: Vec<Observer>,
    ) -> io::Result<Self> {
        let (queue, inbox) = Queue::new();
        let announcer = Announcer::new(datastore.notifier.clone(), datastore.schema.clone(), alarms.clone());
        let recorder = Recorder::new(queue.clone(), announcer, observers);
        let guard = datastore.panic_monitor.guard("the recorder of results");
        let thread = std::thread::Builder::new().name("results".into()).spawn(move || {
            let _guard = guard;
            process::lower_priority();
            recorder.run(&inbox);
        })?;
        let results = Self {
            tests: Arc::default(),
            files: Mutex::default(),
            folder: settings.dir.as_deref().unwrap_or(state_dir).to_owned(),
            max_bytes: u64::from(settings.max_mib.get()) << 20,
            queue,
            schema: datastore.schema.clone(),
            alarms,
            thread: Some(thread),
        };
        results.file("");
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
        let (series, findings) = self.claim(kind.storage(), id, definition.history_size);
        let test = Arc::new(Test::new(kind, id, series, Findings::parse(&findings), definition, status));
        *test.declarations.lock() = declarations;
        self.tests.0.lock().insert(key(&test), test.clone());
        test.request_review();
        test
    }

    /// Changes what the configuration says of a test. Alarms whose thresholds are gone are cleared.
    pub fn define(&self, test: &Arc<Test>, definition: Definition) {
        *test.declarations.lock() = self.declare_thresholds(&definition);
        test.define(definition);
    }

    /// The test was deleted: its alarms are cleared, and its history is dropped.
    pub fn remove(&self, test: &Arc<Test>) {
        self.tests.0.lock().remove(&key(test));
        test.declarations.lock().clear();
        test.post(Job::Remove);
    }

    /// A history of records that are not a test's.
    pub fn series(&self, storage: Storage, name: &str, size: u32) -> Arc<Series> {
        self.claim(storage, name, size).0
    }

    /// Opens the file of `storage` now, so that a system need not hold its locks while the disk is used.
    pub fn open(&self, storage: Storage) {
        self.file(storage.folder);
    }

    /// Every test, in the order of `/tests`.
    pub fn tests(&self) -> Vec<Arc<Test>> {
        self.tests.0.lock().values().cloned().collect()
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

    fn declare_thresholds(&self, definition: &Definition) -> Vec<Declaration> {
        definition.thresholds.iter().map(|it| self.alarms.declare(it.alarm_type(), &it.name)).collect()
    }

    fn claim(&self, Storage { folder, prefix }: Storage, name: &str, size: u32) -> (Arc<Series>, String) {
        Series::claim(format!("{prefix}/{name}"), size, self.file(folder), self.queue.clone())
    }

    /// Opens it when it is first needed. Only the start and commits do that, and they take turns.
    fn file(&self, name: &str) -> Arc<HistoryFile> {
        let folder = if name.is_empty() { self.folder.clone() } else { self.folder.join(name) };
        if let Some(file) = self.files.lock().iter().find(|file| file.folder == folder) {
            return file.clone();
        }
        let file = Arc::new(HistoryFile::open(folder, self.max_bytes));
        self.files.lock().push(file.clone());
        self.queue.post(Message::File(file.clone()));
        file
    }
}

impl Component for Results {
    fn state(&self, root: &mut Builder) {
        state::test_list(root, &self.tests);
    }

    fn invoke(&self, call: &Call<'_>, output: &mut Builder) -> Option<Result<(), Error>> {
        state::get_history(call, &self.tests, output)
    }

    fn source_of(&self, path: &[Step]) -> Option<Path> {
        let test = self.tests.get(&state::test_key(path)?)?;
        Path::to_entry(&self.schema, test.kind.model().results, &[&test.id])
    }

    fn ready(&self) {
        self.queue.post(Message::Ready(self.tests()));
    }

    /// The systems have stopped by now, and have handed over their last intervals.
    fn stop(&self) {
        for test in self.tests().iter().filter(|test| test.monitor.lock().is_refused()) {
            test.request_review();
        }
        self.queue.flush_within(2 * STALL);
        self.files.lock().clone().iter().for_each(|file| file.flush());
    }

    fn heartbeat(&self) {
        self.queue.flush_within(Duration::MAX);
    }
}

impl Drop for Results {
    fn drop(&mut self) {
        self.queue.post(Message::Stop);
        // A panic has already been reported by its thread.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Tests {
    pub fn keys(&self) -> Vec<Key> {
        self.0.lock().keys().cloned().collect()
    }

    pub fn get(&self, key: &Key) -> Option<Arc<Test>> {
        self.0.lock().get(key).cloned()
    }
}

fn key(test: &Test) -> Key {
    Key::new(test.protocol()).and(&test.id)
}
