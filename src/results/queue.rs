//! The way to the recorder's thread. Posting never waits.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::history::HistoryFile;
use super::series::Series;
use super::test::{Job, Test};
use crate::datastore::Notifier;

/// Records that may wait: room for every test of a large agent to close an interval at once.
const MAX_RECORDS: usize = 1 << 17;

/// Changes of status and of the path have room beyond the records', since each is told only once.
const MAX_MESSAGES: usize = 4 * MAX_RECORDS;

const SHORT: usize = 32;

/// Once the recorder has been at one batch for this long, readers show what there is.
const MAX_BATCH_TIME: Duration = Duration::from_secs(1);

pub(super) struct Queue {
    sender: mpsc::Sender<Message>,
    length: AtomicUsize,
    /// When the recorder began the batch that it is at.
    busy_since: Mutex<Option<Instant>>,
    /// The agent is stopping. Its tests end with it, which says nothing of their health.
    pub is_closing: AtomicBool,
}

pub(super) enum Message {
    Job(Arc<Test>, Job),
    /// The test has changes to announce, or another deadline.
    Review(Arc<Test>),
    Record {
        series: Arc<Series>,
        record: Vec<u8>,
        skipped: u32,
        announce: AnnounceRecord,
    },
    /// The recorder may need another timer: the maintenance windows have changed, or a write has been asked for.
    Wake,
    /// A file to write from now on.
    File(Arc<HistoryFile>),
    /// These are all the tests that the agent has started with.
    Ready(Vec<Arc<Test>>),
    /// Is answered by dropping the sender.
    Flush(mpsc::SyncSender<()>),
    Stop,
}

pub(super) type AnnounceRecord = Box<dyn FnOnce(u32, &Notifier) + Send>;

impl Queue {
    pub fn new() -> (Arc<Self>, mpsc::Receiver<Message>) {
        let (sender, receiver) = mpsc::channel();
        (
            Arc::new(Self {
                sender,
                length: 0.into(),
                busy_since: Mutex::default(),
                is_closing: false.into(),
            }),
            receiver,
        )
    }

    pub fn post(&self, message: Message) {
        self.length.fetch_add(1, Relaxed);
        // It fails only once the agent has stopped.
        let _ = self.sender.send(message);
    }

    /// Notes that the recorder has taken a message.
    pub fn count_taken(&self) {
        self.length.fetch_sub(1, Relaxed);
    }

    pub fn length(&self) -> usize {
        self.length.load(Relaxed)
    }

    /// Whether the recorder gets through it in a few milliseconds.
    pub fn is_short(&self) -> bool {
        self.length() < SHORT
    }

    pub fn takes_records(&self) -> bool {
        self.length() < MAX_RECORDS
    }

    pub fn takes_changes(&self) -> bool {
        self.length() < MAX_MESSAGES
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(SeqCst)
    }

    pub fn set_busy(&self, is_busy: bool) {
        *self.busy_since.lock() = is_busy.then(Instant::now);
    }

    /// Waits until what is queued has been recorded and announced, unless the recorder is held up.
    pub fn catch_up(&self) {
        self.flush_within(MAX_BATCH_TIME);
    }

    /// The same, but it gives up only when a batch has taken `patience`.
    pub fn flush_within(&self, patience: Duration) {
        let left = || patience.checked_sub(self.busy_since.lock().map_or(Duration::ZERO, |it| it.elapsed()));
        if left().is_none() {
            return;
        }
        let (done, answer) = mpsc::sync_channel(0);
        self.post(Message::Flush(done));
        while left().is_some_and(|left| answer.recv_timeout(left) == Err(RecvTimeoutError::Timeout)) {}
    }
}
