//! One history file, and whether it can be written. One that cannot is tried again whenever the recorder wakes.

use std::collections::HashMap;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::store;
use crate::store::history::{Head, History, Write};

/// Deletions that are kept for when the file can be written again.
const MAX_DELETIONS: usize = 1 << 16;

const DISK_FULL: &str = "the disk is full";

pub(super) struct HistoryFile {
    pub folder: PathBuf,
    max_bytes: u64,
    /// A connection apart from the writer's, so that neither waits for the other.
    reader: Mutex<Option<History>>,
    writer: Mutex<Writer>,
    /// The stored series that nobody has claimed yet.
    heads: Mutex<HashMap<String, Head>>,
    /// Why nothing is being recorded.
    fault: Mutex<Option<String>>,
    unrecorded: AtomicU64,
}

#[derive(Default)]
struct Writer {
    history: Option<History>,
    pending: Vec<Write>,
    /// The last write failed though the disk had room. Only another write can show that to be over.
    has_failed: bool,
}

impl HistoryFile {
    pub fn open(folder: PathBuf, max_bytes: u64) -> Self {
        let file = Self {
            folder,
            max_bytes,
            reader: Mutex::default(),
            writer: Mutex::default(),
            heads: Mutex::default(),
            fault: Mutex::default(),
            unrecorded: AtomicU64::default(),
        };
        file.check();
        file
    }

    /// Sees whether its fault is over. Once it is open, its series go on from their stored numbers.
    pub fn recheck(&self) {
        if self.fault.lock().is_some() && !self.writer.lock().has_failed {
            self.check();
        }
    }

    pub fn claim(&self, series: &str) -> Option<Head> {
        self.heads.lock().remove(series)
    }

    pub fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    pub fn unrecorded(&self) -> u64 {
        self.unrecorded.load(Relaxed)
    }

    pub fn count_unrecorded(&self, intervals: u64) {
        self.unrecorded.fetch_add(intervals, Relaxed);
    }

    pub fn read<T>(&self, query: impl FnOnce(&History) -> Result<T, store::Error>) -> Option<T> {
        let outcome = query(self.reader.lock().as_ref()?);
        outcome.inspect_err(|error| tracing::warn!("cannot read the history: {error}")).ok()
    }

    /// Keeps a write for the next [`Self::commit`].
    pub fn push(&self, write: Write) {
        self.writer.lock().pending.push(write);
    }

    /// Does the pending writes in one transaction.
    pub fn commit(&self) {
        let is_interval = |write: &Write| matches!(write, Write::Interval { .. });
        let Writer { history, pending, has_failed } = &mut *self.writer.lock();
        let mut writes = std::mem::take(pending);
        if writes.is_empty() {
            return;
        }
        let intervals = writes.iter().filter(|write| is_interval(write)).count() as u64;
        let outcome = self.connect(history).and_then(|history| {
            let has_room = history.has_room();
            writes.retain(|write| has_room || !is_interval(write));
            let written = history.write(&writes, self.max_bytes).map_err(|error| error.to_string());
            if written.is_ok() {
                writes.clear();
            }
            *has_failed = has_room && written.is_err();
            if has_room { written } else { Err(DISK_FULL.to_owned()) }
        });
        if outcome.is_err() {
            self.count_unrecorded(intervals);
            // A test that takes the name of a deleted one must not inherit its history.
            let deletions = writes.into_iter().filter(|write| matches!(write, Write::Forget { .. }));
            *pending = deletions.take(MAX_DELETIONS).collect();
        }
        self.set_fault(outcome.err());
    }

    fn check(&self) {
        let has_room = self.connect(&mut self.writer.lock().history).map(|history| history.has_room());
        self.set_fault(has_room.map_or_else(Some, |has_room| (!has_room).then(|| DISK_FULL.to_owned())));
    }

    fn connect<'a>(&self, slot: &'a mut Option<History>) -> Result<&'a mut History, String> {
        if let Some(history) = slot {
            return Ok(history);
        }
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.folder);
        made.map_err(|error| format!("cannot make {}: {error}", self.folder.display()))?;
        let open = || History::open(&self.folder).map_err(|error| error.to_string());
        let (reader, writer) = (open()?, open()?);
        *self.heads.lock() = writer.heads().map_err(|error| error.to_string())?.into_iter().collect();
        *self.reader.lock() = Some(reader);
        Ok(slot.insert(writer))
    }

    fn set_fault(&self, fault: Option<String>) {
        let mut known = self.fault.lock();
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
