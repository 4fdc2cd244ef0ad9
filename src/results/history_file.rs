//! One history file, and whether it can be written. One that cannot is tried again whenever the recorder wakes.
//!
//! It is written in the background. Until then a record is read from memory, so nobody sees the difference.

use std::collections::{BTreeMap, HashMap};
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use crate::store::history::{Head, History, Write};
use crate::store::{self, BackgroundWriter, STALL};

/// Deletions that are kept for when the file can be written again.
const MAX_DELETIONS: usize = 1 << 16;
/// What may wait for a disk. At half of this the recorder slows down to the disk's pace.
const MAX_BACKLOG_BYTES: usize = 8 << 20;

const DISK_FULL: &str = "the disk is full";

pub(super) struct HistoryFile {
    pub folder: PathBuf,
    state: Arc<FileState>,
    background: BackgroundWriter,
}

/// No lock but that of `reader` is held while the disk is used.
#[derive(Default)]
struct FileState {
    /// A connection apart from the writer's, so that neither waits for the other.
    reader: Mutex<Option<History>>,
    backlog: Mutex<Backlog>,
    /// The stored series that nobody has claimed yet.
    heads: Mutex<HashMap<String, Head>>,
    /// Why nothing is being recorded.
    fault: Mutex<Option<String>>,
    unrecorded: AtomicU64,
}

#[derive(Default)]
struct Backlog {
    pending: Vec<Write>,
    bytes: usize,
    /// The records that are pending or being written, by series and number.
    records: BTreeMap<(String, u32), Arc<str>>,
}

struct Writer {
    folder: PathBuf,
    max_bytes: u64,
    state: Arc<FileState>,
    history: Option<History>,
    /// Deletions that could not be written. A test that takes the name of a deleted one must not inherit its history.
    owed: Vec<Write>,
    /// The last write failed though the disk had room. Only another write can show that to be over.
    has_failed: bool,
}

impl HistoryFile {
    pub fn open(folder: PathBuf, max_bytes: u64) -> Self {
        let state = Arc::new(FileState::default());
        let mut writer = Writer {
            folder: folder.clone(),
            max_bytes,
            state: state.clone(),
            history: None,
            owed: Vec::new(),
            has_failed: false,
        };
        writer.run();
        Self { folder, state, background: BackgroundWriter::start("history", move || writer.run()) }
    }

    pub fn claim(&self, series: &str) -> Option<Head> {
        self.state.heads.lock().remove(series)
    }

    pub fn fault(&self) -> Option<String> {
        let stall = || format!("the disk has not answered for {} s", STALL.as_secs());
        self.state.fault.lock().clone().or_else(|| self.background.is_stalled().then(stall))
    }

    pub fn unrecorded(&self) -> u64 {
        self.state.unrecorded.load(Relaxed)
    }

    pub fn count_unrecorded(&self, intervals: u64) {
        self.state.unrecorded.fetch_add(intervals, Relaxed);
    }

    /// The numbers of a series' records, rising.
    pub fn numbers(&self, series: &str) -> Vec<u32> {
        // Memory first, since a record leaves it only once it is on the disk.
        let all = (series.to_owned(), 0)..=(series.to_owned(), u32::MAX);
        let mut numbers: Vec<_> =
            self.state.backlog.lock().records.range(all).map(|(key, _)| key.1).collect();
        numbers.extend(self.read(|history| history.intervals(series)).unwrap_or_default());
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    pub fn record(&self, series: &str, number: u32) -> Option<Arc<str>> {
        let unwritten = self.state.backlog.lock().records.get(&(series.to_owned(), number)).cloned();
        unwritten.or_else(|| Some(self.read(|history| history.record(series, number))??.into()))
    }

    /// Keeps a write for the next [`Self::commit`], if there is room.
    pub fn push(&self, write: Write) {
        let mut backlog = self.state.backlog.lock();
        let is_full = backlog.bytes > MAX_BACKLOG_BYTES;
        match &write {
            Write::Interval { .. } if is_full => return self.count_unrecorded(1),
            Write::Head { .. } if is_full => return,
            Write::Forget { .. } if is_full && backlog.pending.len() >= MAX_DELETIONS => return,
            Write::Interval { series, number, record, .. } => {
                backlog.records.insert((series.clone(), *number), record.clone());
            }
            _ => {}
        }
        backlog.bytes += write.bytes();
        backlog.pending.push(write);
    }

    /// Has the pending writes done in one transaction, or else sees whether a fault is over.
    pub fn commit(&self) {
        let bytes = self.state.backlog.lock().bytes;
        if bytes > 0 || self.state.fault.lock().is_some() {
            self.background.wake();
            if bytes > MAX_BACKLOG_BYTES / 2 { self.flush() } else { self.background.wait_briefly() }
        }
    }

    /// Waits until all that was committed is written, unless the disk has stalled.
    pub fn flush(&self) {
        self.background.wait_unless_stalled();
    }

    /// Nothing while the disk has stalled, which [`Self::fault`] then says.
    fn read<T>(&self, query: impl FnOnce(&History) -> Result<T, store::Error>) -> Option<T> {
        while !self.background.is_stalled() {
            if let Some(reader) = self.state.reader.try_lock_for(Duration::from_secs(1)) {
                let outcome = query(reader.as_ref()?);
                return outcome.inspect_err(|error| tracing::warn!("cannot read the history: {error}")).ok();
            }
        }
        None
    }
}

impl Writer {
    /// Once the file is open, its series go on from their stored numbers.
    fn run(&mut self) {
        let pending = {
            let mut backlog = self.state.backlog.lock();
            backlog.bytes = 0;
            std::mem::take(&mut backlog.pending)
        };
        if pending.is_empty() && self.has_failed {
            return;
        }
        let records: Vec<_> = pending.iter().filter_map(Write::record_key).collect();
        let mut writes = std::mem::take(&mut self.owed);
        writes.extend(pending);
        let outcome = self.write(&mut writes);
        if outcome.is_err() {
            self.state.unrecorded.fetch_add(records.len() as u64, Relaxed);
            let deletions = writes.into_iter().filter(|write| matches!(write, Write::Forget { .. }));
            self.owed = deletions.take(MAX_DELETIONS).collect();
        }
        self.set_fault(outcome.err());

        let Backlog { pending, records: unwritten, .. } = &mut *self.state.backlog.lock();
        for key in &records {
            unwritten.remove(key);
        }
        // A test that was deleted and made again may have used one of these numbers since.
        for write in pending {
            if let Write::Interval { series, number, record, .. } = write {
                unwritten.entry((series.clone(), *number)).or_insert_with(|| record.clone());
            }
        }
    }

    /// Empties `writes` if they are done.
    fn write(&mut self, writes: &mut Vec<Write>) -> Result<(), String> {
        let max_bytes = self.max_bytes;
        let history = self.connect(writes)?;
        let has_room = history.has_room();
        writes.retain(|write| has_room || !matches!(write, Write::Interval { .. }));
        let written = if writes.is_empty() { Ok(()) } else { history.write(writes, max_bytes) };
        if written.is_ok() {
            writes.clear();
        }
        self.has_failed = has_room && written.is_err();
        if has_room { written.map_err(|error| error.to_string()) } else { Err(DISK_FULL.to_owned()) }
    }

    fn connect(&mut self, writes: &mut Vec<Write>) -> Result<&mut History, String> {
        if let Some(history) = self.history.take() {
            return Ok(self.history.insert(history));
        }
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.folder);
        made.map_err(|error| format!("cannot make {}: {error}", self.folder.display()))?;
        let writer = History::open(&self.folder).map_err(|error| error.to_string())?;
        let reader = writer.try_clone().map_err(|error| error.to_string())?;
        let heads: HashMap<_, _> = writer.heads().map_err(|error| error.to_string())?.into_iter().collect();
        // What was numbered while the file could not be read must not take the place of what the file holds.
        let collides = |write: &mut Write| match write {
            Write::Interval { series, .. } | Write::Head { series, .. } => heads.contains_key(series),
            Write::Forget { .. } => false,
        };
        let mut backlog = self.state.backlog.lock();
        let Backlog { pending, records, .. } = &mut *backlog;
        for key in writes
            .extract_if(.., collides)
            .chain(pending.extract_if(.., collides))
            .filter_map(|it| it.record_key())
        {
            records.remove(&key);
            self.state.unrecorded.fetch_add(1, Relaxed);
        }
        *self.state.heads.lock() = heads;
        drop(backlog);
        *self.state.reader.lock() = Some(reader);
        Ok(self.history.insert(writer))
    }

    fn set_fault(&self, fault: Option<String>) {
        let mut known = self.state.fault.lock();
        match (&*known, &fault) {
            (None, Some(cause)) => {
                tracing::error!("results are not being recorded, but tests go on: {cause}")
            }
            (Some(_), None) => tracing::info!("results are being recorded again"),
            _ => {}
        }
        *known = fault;
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_file_that_opens_late_keeps_its_records_from_those_numbered_meanwhile() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("history.db");
        let record = |file: &HistoryFile, text: &str| {
            file.push(Write::Interval { series: "s".into(), number: 1, record: text.into(), keep: 9 });
            file.push(Write::Head {
                series: "s".into(),
                head: Head { last_interval: 1, findings: text.into() },
            });
            file.commit();
            file.flush();
        };
        record(&HistoryFile::open(folder.path().into(), u64::MAX), "stored");
        let whole = fs::read(&path).unwrap();
        fs::write(&path, "damaged").unwrap();
        let file = HistoryFile::open(folder.path().into(), u64::MAX);

        fs::write(&path, whole).unwrap();
        record(&file, "too early");
        assert_eq!((file.record("s", 1).as_deref(), file.unrecorded()), (Some("stored"), 1));
        assert_eq!(file.claim("s").unwrap().findings, "stored");
    }
}
