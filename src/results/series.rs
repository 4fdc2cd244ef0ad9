//! Numbered records in a history file: the intervals of a test, or whatever else a system keeps.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::history::{HistoryFile, Kept, Pending, Urgency};
use super::queue::{Message, Queue};
use crate::compact::{self, Compact};
use crate::datastore::Notifier;
use crate::store::history::{Head, Resumed};

pub(crate) struct Series {
    pub(super) name: Arc<str>,
    pub(super) file: Arc<HistoryFile>,
    pub(super) queue: Arc<Queue>,
    last_id: AtomicU32,
    /// How many of the latest records are kept.
    size: AtomicU32,
    /// Records that found the queue full. Their numbers are left out, so that the gap shows.
    skipped: AtomicU32,
    /// Held while a write is handed to the file, so that none can follow a deletion.
    stage: Mutex<Stage>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The commit that made it may yet be undone.
    Provisional {
        is_stored: bool,
    },
    Confirmed,
    Deleted,
}

impl Series {
    /// Also returns what was stored with it.
    pub(super) fn claim(
        name: &str,
        size: u32,
        file: Arc<HistoryFile>,
        queue: Arc<Queue>,
    ) -> (Arc<Self>, Resumed) {
        let stored = file.claim(name);
        let stage = match &stored {
            Some((head, _)) if !head.is_provisional => Stage::Confirmed,
            _ => Stage::Provisional { is_stored: stored.is_some() },
        };
        let stored = stored.unwrap_or_default();
        let series = Self {
            name: name.into(),
            file,
            queue,
            last_id: stored.0.last_number.into(),
            size: size.into(),
            skipped: 0.into(),
            stage: Mutex::new(stage),
        };
        (Arc::new(series), stored)
    }

    pub fn set_size(&self, size: u32) {
        self.size.store(size, SeqCst);
    }

    /// Has the recorder store a record that is not judged, and then call `announce` with its number.
    pub fn append<T: Compact + Send + 'static>(
        self: &Arc<Self>,
        value: T,
        announce: impl FnOnce(u32, &T, &Notifier) + Send + 'static,
    ) {
        let Some(skipped) = self.admit() else { return };
        let record = compact::to_bytes(&value);
        let announce = Box::new(move |id, notifier: &Notifier| announce(id, &value, notifier));
        self.queue.post(Message::Record { series: self.clone(), record, skipped, announce });
    }

    /// Why nothing is being stored.
    pub fn storage_fault(&self) -> Option<String> {
        self.file.fault()
    }

    /// The numbers of the records in the history, rising.
    pub fn ids(&self) -> Vec<u32> {
        self.file.numbers(&self.kept())
    }

    pub fn record<T: Compact + DeserializeOwned>(&self, id: u32) -> Option<T> {
        self.read(id, from_record)
    }

    pub(super) fn read<T>(&self, id: u32, parse: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
        let parsed = parse(&self.file.record(&self.kept(), id)?);
        if parsed.is_none() {
            tracing::warn!("interval {id} of {:?} is unreadable", self.name);
        }
        parsed
    }

    /// How many records were skipped before the next one, unless that finds the queue full too.
    pub(super) fn admit(&self) -> Option<u32> {
        if self.queue.takes_records() {
            return Some(self.skipped.swap(0, SeqCst));
        }
        self.skipped.fetch_add(1, SeqCst);
        self.file.count_unrecorded(1);
        None
    }

    /// For the recorder's thread, as is [`Self::write`].
    pub(super) fn next_id(&self, skipped: u32) -> u32 {
        let id = self.last_id().wrapping_add(skipped).wrapping_add(1);
        self.last_id.store(id, SeqCst);
        id
    }

    /// Stores `findings`, and the intervals and spans that `pending` has.
    pub(super) fn write(&self, findings: Vec<u8>, pending: Pending, mut urgency: Urgency) {
        let mut stage = self.stage.lock();
        match &mut *stage {
            Stage::Deleted => return,
            Stage::Provisional { is_stored } => *is_stored = true,
            Stage::Confirmed => {}
        }
        // Until the file has the series, a restart would begin its numbers anew.
        if pending.intervals.iter().any(|interval| interval.number == 1) {
            urgency = urgency.max(Urgency::Soon);
        }
        let (last_number, keep) = (self.last_id(), self.size.load(SeqCst));
        let head = Head { last_number, keep, is_provisional: *stage != Stage::Confirmed, findings };
        self.file.push(&self.name, Pending { head: Some(head), ..pending }, urgency);
    }

    /// The commit that made it stands.
    pub(super) fn confirm(&self) {
        let mut stage = self.stage.lock();
        let Stage::Provisional { is_stored } = *stage else { return };
        *stage = Stage::Confirmed;
        if is_stored {
            self.file.push(&self.name, Pending { confirms: true, ..Pending::default() }, Urgency::Soon);
        }
    }

    /// Drops all its records, and those that are still on their way.
    pub(super) fn delete(&self) {
        let mut stage = self.stage.lock();
        *stage = Stage::Deleted;
        self.file.claim(&self.name);
        self.file.push(&self.name, Pending { forgets: true, ..Pending::default() }, Urgency::Now);
    }

    /// The file may have become readable, or been replaced, since the series was claimed.
    fn last_id(&self) -> u32 {
        let stored = self.file.claim(&self.name).map_or(0, |(head, _)| head.last_number);
        self.last_id.fetch_max(stored, SeqCst).max(stored)
    }

    /// The file follows a smaller size only when it is next rolled up.
    fn kept(&self) -> Kept {
        Kept { name: self.name.clone(), last: self.last_id(), size: self.size.load(SeqCst) }
    }
}

/// Reads the stored form of a value, or the JSON that format 1 had for it.
pub(crate) fn from_record<T: Compact + DeserializeOwned>(record: &[u8]) -> Option<T> {
    compact::from_bytes(record).or_else(|| serde_json::from_slice(record).ok())
}
