//! Numbered records in a history file: the intervals of a test, or whatever else a system keeps.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::history_file::HistoryFile;
use super::queue::{Message, Queue};
use crate::datastore::Notifier;
use crate::store::history::{Head, Write};

pub(crate) struct Series {
    name: String,
    file: Arc<HistoryFile>,
    pub(super) queue: Arc<Queue>,
    last_id: AtomicU32,
    /// How many of the latest records are kept.
    size: AtomicU32,
    /// Records that found the queue full. Their numbers are left out, so that the gap shows.
    skipped: AtomicU32,
}

impl Series {
    /// Also returns the findings that were stored with it.
    pub(super) fn claim(
        name: String,
        size: u32,
        file: Arc<HistoryFile>,
        queue: Arc<Queue>,
    ) -> (Arc<Self>, String) {
        let Head { last_interval, findings } = file.claim(&name).unwrap_or_default();
        let series =
            Self { name, file, queue, last_id: last_interval.into(), size: size.into(), skipped: 0.into() };
        (Arc::new(series), findings)
    }

    pub fn set_size(&self, size: u32) {
        self.size.store(size, SeqCst);
    }

    /// Has the recorder store a record that is not judged, and then call `announce` with its number.
    pub fn append<T: Serialize + Send + 'static>(
        self: &Arc<Self>,
        record: T,
        announce: impl FnOnce(u32, &T, &Notifier) + Send + 'static,
    ) {
        let Some(skipped) = self.admit() else { return };
        let text = to_record(&record);
        let announce = Box::new(move |id, notifier: &Notifier| announce(id, &record, notifier));
        self.queue.post(Message::Record { series: self.clone(), text, skipped, announce });
    }

    /// Drops all its records.
    pub fn delete(self: &Arc<Self>) {
        self.queue.post(Message::Delete(self.clone()));
    }

    /// Why nothing is being stored.
    pub fn storage_fault(&self) -> Option<String> {
        self.file.fault()
    }

    /// The numbers of the records in the history, rising.
    pub fn ids(&self) -> Vec<u32> {
        let kept = self.kept();
        if kept.is_empty() {
            return Vec::new();
        }
        let mut ids = self.file.numbers(&self.name);
        ids.retain(|id| kept.contains(id));
        ids
    }

    pub fn record<T: DeserializeOwned>(&self, id: u32) -> Option<T> {
        self.read(id, |text| serde_json::from_str(text))
    }

    pub(super) fn read<T>(&self, id: u32, parse: impl FnOnce(&str) -> serde_json::Result<T>) -> Option<T> {
        let id = Some(id).filter(|id| self.kept().contains(id))?;
        let text = self.file.record(&self.name, id)?;
        let unreadable =
            |error: &_| tracing::warn!("interval {id} of {:?} is unreadable: {error}", self.name);
        parse(&text).inspect_err(unreadable).ok()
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

    /// For the recorder's thread, as are the methods that write.
    pub(super) fn next_id(&self, skipped: u32) -> u32 {
        // The file may have become readable only after the series was claimed.
        let stored = self.file.claim(&self.name).map_or(0, |head| head.last_interval);
        let id = self.last_id.load(SeqCst).max(stored).wrapping_add(skipped).wrapping_add(1);
        self.last_id.store(id, SeqCst);
        id
    }

    pub(super) fn write_record(&self, id: u32, record: String) {
        let keep = self.size.load(SeqCst);
        self.file.push(Write::Interval {
            series: self.name.clone(),
            number: id,
            record: record.into(),
            keep,
        });
    }

    pub(super) fn write_head(&self, findings: String) {
        let stored = self.file.claim(&self.name).map_or(0, |head| head.last_interval);
        let last_interval = self.last_id.fetch_max(stored, SeqCst).max(stored);
        self.file.push(Write::Head { series: self.name.clone(), head: Head { last_interval, findings } });
    }

    pub(super) fn write_deletion(&self) {
        self.file.push(Write::Forget { series: self.name.clone() });
    }

    /// The file follows a smaller size only at the next record.
    fn kept(&self) -> RangeInclusive<u32> {
        let last = self.last_id.load(SeqCst);
        last.saturating_sub(self.size.load(SeqCst)).saturating_add(1)..=last
    }
}

/// The stored form of a value.
pub(crate) fn to_record(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("every map in it has string keys")
}
