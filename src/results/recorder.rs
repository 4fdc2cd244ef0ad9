//! The thread between the packet threads and the disk.

use std::collections::{BTreeMap, HashMap};
use std::fs::DirBuilder;
use std::io;
use std::num::NonZeroU32;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;

use super::alarms::{AlarmChange, PathChange};
use super::series::{Finding, Report, Series};
use crate::stats::{Summary, Tally};
use crate::store::history::{Head, History, Write};
use crate::vitals::PanicMonitor;

/// Intervals that may wait for the recorder: room for every test of a large agent to close one at once.
const MAX_QUEUED: usize = 1 << 16;

/// Messages whose writes share a transaction.
const BATCH: usize = 256;

/// How long a reader waits for a slow disk before it shows what there is.
const FLUSH_PATIENCE: Duration = Duration::from_secs(10);

/// The `[history]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    /// By default the state folder.
    pub dir: Option<PathBuf>,
    /// Beyond this the oldest intervals are dropped, whatever their test.
    pub max_mib: NonZeroU32,
}

impl Default for Settings {
    fn default() -> Self {
        Self { dir: None, max_mib: const { NonZeroU32::new(256).unwrap() } }
    }
}

/// Gets the system, test, number and figures of each closed interval, on the recorder's thread.
pub(crate) type Observer = Box<dyn Fn(&str, &str, u32, &Summary) + Send + Sync>;

/// Dropping it records what is queued, and ends its thread.
pub(crate) struct Recorder {
    pub(super) shared: Arc<Shared>,
    /// The stored series that no test has claimed yet.
    heads: Mutex<HashMap<String, Head>>,
    thread: Option<JoinHandle<()>>,
}

pub(super) struct Shared {
    queue: mpsc::Sender<Message>,
    queued: AtomicUsize,
    /// A connection apart from the writer's, so that neither waits for the other.
    reader: Mutex<Option<History>>,
    /// Why nothing is being recorded.
    pub trouble: Mutex<Option<String>>,
    pub unrecorded: AtomicU64,
    pub series: Mutex<BTreeMap<String, Weak<Series>>>,
}

pub(super) enum Message {
    Job { series: Arc<Series>, report: Arc<dyn Report>, job: Job },
    Flush(mpsc::SyncSender<()>),
    Stop,
}

pub(super) enum Job {
    Interval { tally: Box<Tally>, skipped: u32 },
    Path(PathChange),
    Cleared(Vec<AlarmChange>),
    Retire,
}

impl Recorder {
    /// A history that cannot be opened is no error: it is reported, and tried again at each result.
    pub fn start(
        settings: &Settings,
        state_dir: &Path,
        observers: Vec<Observer>,
        vitals: &PanicMonitor,
    ) -> io::Result<Self> {
        let (queue, inbox) = mpsc::channel();
        let (queued, reader, trouble, unrecorded, series) = Default::default();
        let shared = Arc::new(Shared { queue, queued, reader, trouble, unrecorded, series });
        let mut writer = Writer {
            shared: shared.clone(),
            folder: settings.dir.as_deref().unwrap_or(state_dir).to_owned(),
            max_bytes: u64::from(settings.max_mib.get()) << 20,
            history: None,
            writes: Vec::new(),
            observers,
        };
        let heads = writer.history().and_then(|history| history.heads().map_err(|error| error.to_string()));
        writer.note(heads.as_ref().err().cloned());
        let heads = Mutex::new(heads.into_iter().flatten().collect());
        let guard = vitals.guard("the recorder of results");
        let thread = std::thread::Builder::new().name("results".into()).spawn(move || {
            let _guard = guard;
            writer.run(&inbox);
        })?;
        Ok(Self { shared, heads, thread: Some(thread) })
    }

    /// The series of a test that has just been configured, with what was stored of it.
    pub fn series(&self, system: &str, test: &str) -> Arc<Series> {
        let name = format!("{system}/{test}");
        let head = self.heads.lock().remove(&name).unwrap_or_default();
        let series = Arc::new(Series::new(name.clone(), head, self.shared.clone()));
        self.shared.series.lock().insert(name, Arc::downgrade(&series));
        series
    }

    /// Every test, in the order of systems and names.
    #[cfg(feature = "prometheus")]
    pub fn overviews(&self) -> Vec<super::Overview> {
        let all: Vec<_> = self.shared.series.lock().values().cloned().collect();
        all.iter().filter_map(Weak::upgrade).map(|series| series.overview()).collect()
    }

    /// Whether results are being stored, and how many intervals were not.
    #[cfg(feature = "prometheus")]
    pub fn recording(&self) -> (bool, u64) {
        (self.shared.trouble.lock().is_none(), self.shared.unrecorded.load(Relaxed))
    }

    /// Waits until what is queued has been recorded and announced.
    pub fn flush(&self) {
        self.shared.flush();
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.shared.post(Message::Stop);
        // A panic has already been reported by its thread.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Shared {
    pub fn post(&self, message: Message) {
        self.queued.fetch_add(1, Relaxed);
        // It fails only once the agent is stopping.
        let _ = self.queue.send(message);
    }

    /// Whether the queue is too full for another interval, which is then counted as unrecorded.
    pub fn refuses_interval(&self) -> bool {
        let full = self.queued.load(Relaxed) >= MAX_QUEUED;
        self.unrecorded.fetch_add(full.into(), Relaxed);
        full
    }

    /// Changes of a path have room beyond the intervals', since each is told only once.
    pub fn takes_path_change(&self) -> bool {
        self.queued.load(Relaxed) < 4 * MAX_QUEUED
    }

    pub fn flush(&self) {
        let (done, wait) = mpsc::sync_channel(0);
        self.post(Message::Flush(done));
        // The answer is that the sender is dropped.
        let _ = wait.recv_timeout(FLUSH_PATIENCE);
    }

    pub fn read<T>(&self, query: impl FnOnce(&History) -> Result<T, crate::store::Error>) -> Option<T> {
        let outcome = query(self.reader.lock().as_ref()?);
        outcome.inspect_err(|error| tracing::warn!("cannot read the history: {error}")).ok()
    }
}

struct Writer {
    shared: Arc<Shared>,
    folder: PathBuf,
    max_bytes: u64,
    history: Option<History>,
    writes: Vec<Write>,
    observers: Vec<Observer>,
}

impl Writer {
    fn run(mut self, inbox: &mpsc::Receiver<Message>) {
        let mut stopping = false;
        while !stopping && let Ok(first) = inbox.recv() {
            let (mut done, mut waiting) = (Vec::new(), Vec::new());
            for message in std::iter::once(first).chain(inbox.try_iter()).take(BATCH) {
                self.shared.queued.fetch_sub(1, Relaxed);
                match message {
                    Message::Job { series, report, job } => {
                        done.push((series.work(job, &*report, &mut self.writes), series, report));
                    }
                    Message::Flush(reader) => waiting.push(reader),
                    Message::Stop => stopping = true,
                }
            }
            self.store();
            for (findings, series, report) in done {
                series.queued.fetch_sub(1, SeqCst);
                for finding in &findings {
                    report.announce(finding);
                    if let (Finding::Interval { id, summary }, (system, test)) = (finding, series.names()) {
                        self.observers.iter().for_each(|observe| observe(system, test, *id, summary));
                    }
                }
            }
        }
    }

    fn store(&mut self) {
        let is_interval = |write: &Write| matches!(write, Write::Interval { .. });
        let (mut writes, max_bytes) = (std::mem::take(&mut self.writes), self.max_bytes);
        if writes.is_empty() {
            return;
        }
        let intervals = writes.iter().filter(|write| is_interval(write)).count() as u64;
        let outcome = self.history().and_then(|history| {
            let has_room = history.has_room();
            writes.retain(|write| has_room || !is_interval(write));
            history.write(&writes, max_bytes).map_err(|error| error.to_string())?;
            writes.clear();
            if has_room { Ok(()) } else { Err("the disk is full".to_owned()) }
        });
        if outcome.is_err() {
            self.shared.unrecorded.fetch_add(intervals, Relaxed);
            // A test that takes the name of a deleted one must not inherit its history.
            let deletions = writes.into_iter().filter(|write| matches!(write, Write::Forget { .. }));
            self.writes = deletions.take(MAX_QUEUED).collect();
        }
        self.note(outcome.err());
    }

    fn history(&mut self) -> Result<&mut History, String> {
        let open = || History::open(&self.folder).map_err(|error| error.to_string());
        let history = match self.history.take() {
            Some(history) => history,
            None => {
                let folder = self.folder.display();
                DirBuilder::new()
                    .recursive(true)
                    .mode(0o700)
                    .create(&self.folder)
                    .map_err(|error| format!("cannot make {folder}: {error}"))?;
                *self.shared.reader.lock() = Some(open()?);
                open()?
            }
        };
        Ok(self.history.insert(history))
    }

    fn note(&self, trouble: Option<String>) {
        let mut known = self.shared.trouble.lock();
        match (&*known, &trouble) {
            (None, Some(cause)) => {
                tracing::error!("results are not being recorded, but tests go on: {cause}")
            }
            (Some(_), None) => tracing::info!("results are being recorded again"),
            _ => {}
        }
        *known = trouble;
    }
}
