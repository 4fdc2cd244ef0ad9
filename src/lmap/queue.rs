//! The stored queues as async code sees them, under their quota.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use tracing::{error, warn};

use super::config::Name;
use super::record::Record;
use super::scheduler::{Changes, Marks};
use super::task::Table;
use crate::store;
use crate::store::queue::{QueueStore, Reader, Usage};

/// How much is read at once, and so about the size of a report.
const BATCH_BYTES: usize = 512 << 10;

#[derive(Clone)]
pub(super) struct Queue {
    store: Arc<tokio::sync::Mutex<QueueStore>>,
    pub usage: Arc<Mutex<Usage>>,
    quota: u64,
}

impl Queue {
    pub fn open(folder: &Path, quota: u64) -> Result<(Self, Marks), store::Error> {
        let store = QueueStore::open(folder)?;
        let decode = |(subject, mark): &(String, String)| {
            serde_json::from_str(subject).ok().zip(serde_json::from_str(mark).ok())
        };
        let marks = store.marks()?.iter().filter_map(decode).collect();
        Ok((Self { usage: store.usage(), store: Arc::new(store.into()), quota }, marks))
    }

    pub fn is_full(&self) -> bool {
        self.usage.lock().allocated >= self.quota
    }

    pub async fn save(&self, changes: Changes) {
        let marks = changes.into_iter().map(|(subject, mark)| (json(&subject), mark.as_ref().map(json)));
        if let Err(cause) = self.with(|store| store.set_marks(marks)).await {
            error!("a restart will not find LMAP's suppressions and events as they are: {cause}");
        }
    }

    /// What waits for `reader` at this moment, and then `piped`.
    pub fn input(&self, reader: Reader, piped: Option<Record>) -> Input {
        let usage = self.usage.lock();
        let through = if usage.has_input(&reader) { usage.last_id } else { 0 };
        Input {
            queue: self.clone(),
            reader,
            position: 0,
            through,
            piped,
            tables: VecDeque::new(),
            fault: None,
        }
    }

    /// Takes input off the queue and adds a result, as one step that survives a crash.
    ///
    /// Runs that began below the quota may go beyond it, up to twice as much.
    pub async fn exchange(
        &self,
        taken: Option<(Reader, i64)>,
        record: &Record,
        addresses: Vec<(Name, Name)>,
    ) -> Result<(), String> {
        if taken.is_none() && addresses.is_empty() {
            return Ok(());
        }
        let record = json(record);
        let limit = self.quota.saturating_mul(2);
        let exchange = move |store: &mut QueueStore| {
            store.exchange(
                taken.as_ref().map(|(reader, through)| (reader, *through)),
                &record,
                &addresses,
                limit,
            )
        };
        self.with(exchange).await?.then_some(()).ok_or_else(|| "the queue is full".to_owned())
    }

    pub async fn discard(&self, schedule: String, action: String) {
        warn!("the LMAP queue is full: dropping results for what is no longer configured in {schedule:?}");
        if let Err(cause) = self.with(move |store| store.discard(&schedule, &action)).await {
            error!("cannot drop them: {cause}");
        }
    }

    /// For a thread that may block.
    pub fn lock(&self) -> tokio::sync::MutexGuard<'_, QueueStore> {
        self.store.blocking_lock()
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut QueueStore) -> Result<T, store::Error> + Send + 'static,
    ) -> Result<T, String> {
        let mut store = self.store.clone().lock_owned().await;
        let done = tokio::task::spawn_blocking(move || work(&mut store)).await;
        done.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
    }
}

/// The input of one run. What arrives during the run is left for the next.
pub(super) struct Input {
    queue: Queue,
    reader: Reader,
    /// The id of the last record that was read, and of the last that may be. Zero is none.
    position: i64,
    through: i64,
    piped: Option<Record>,
    tables: VecDeque<Table>,
    /// Why [`Self::next_table`] ended early.
    pub fault: Option<String>,
}

pub(super) struct Batch {
    pub records: Vec<Record>,
    /// `None` for the piped record.
    last_id: Option<i64>,
}

impl Input {
    /// What to take off the queue if the run succeeds.
    pub fn extent(&self) -> Option<(Reader, i64)> {
        (self.through > 0).then(|| (self.reader.clone(), self.through))
    }

    /// The next records, up to `count` of them. They come again unless they are [`Self::take`]n.
    pub async fn peek(&self, count: usize) -> Result<Batch, String> {
        let reader = self.reader.clone();
        let mut after = self.position;
        let through = self.through;
        let read = move |store: &mut QueueStore| loop {
            let rows = store.read(&reader, after, through, count, BATCH_BYTES)?;
            let Some(&(last_id, _)) = rows.last() else { return Ok(None) };
            let records: Vec<_> = rows.iter().filter_map(|(_, record)| decode(record)).collect();
            if !records.is_empty() {
                return Ok(Some(Batch { records, last_id: Some(last_id) }));
            }
            after = last_id;
        };
        let stored = if self.position < through { self.queue.with(read).await? } else { None };
        Ok(stored.unwrap_or_else(|| Batch { records: self.piped.iter().cloned().collect(), last_id: None }))
    }

    /// Takes a batch off the queue now, however the run ends.
    pub async fn take(&mut self, batch: &Batch) -> Result<(), String> {
        self.advance_past(batch);
        let taken = batch.last_id.map(|id| (self.reader.clone(), id));
        self.queue.exchange(taken, &Record::default(), Vec::new()).await
    }

    /// Moves a batch of one to the end of the queue, for a later run of this action alone.
    pub async fn defer(&mut self, batch: &Batch) -> Result<(), String> {
        let (Some(id), [record]) = (batch.last_id, &batch.records[..]) else {
            return Err("only one stored result can be put back".into());
        };
        self.advance_past(batch);
        let own = (self.reader.schedule.clone(), self.reader.action.clone());
        self.queue.exchange(Some((self.reader.clone(), id)), record, vec![own]).await
    }

    pub async fn next_table(&mut self) -> Option<Table> {
        while self.tables.is_empty() {
            let batch = self.peek(usize::MAX).await.map_err(|cause| self.fault = Some(cause)).ok()?;
            batch.records.first()?;
            self.advance_past(&batch);
            self.tables.extend(batch.records.into_iter().flat_map(|record| record.tables));
        }
        self.tables.pop_front()
    }

    fn advance_past(&mut self, batch: &Batch) {
        self.position = batch.last_id.unwrap_or(self.through);
        self.piped.take_if(|_| batch.last_id.is_none());
    }
}

fn decode(record: &str) -> Option<Record> {
    serde_json::from_str(record).inspect_err(|cause| error!("skipping a damaged LMAP result: {cause}")).ok()
}

pub(super) fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("LMAP's stored types hold no map, and no serialiser that fails")
}
