//! The agent's one stream of notifications.
//!
//! A subscriber is only a position in the stream. It reads recent events from memory and older ones from
//! the replay log, so one that is slow costs no more memory than the others and holds up nobody. The log is
//! filled in the background, from the same recent events, and is written to the disk in batches.
//!
//! A subscriber that has read everything is woken only by an event that meets its filter's [`Requirement`].

mod cursor;
mod event;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use chrono::{DateTime, SubsecRound, Utc};
use parking_lot::{Mutex, MutexGuard};
use portable_atomic::AtomicU64;
use slab::Slab;
use tracing::{error, info};

pub(crate) use cursor::{Cursor, Overrun};
pub(crate) use event::Event;

use super::Waker;
use super::changes::StateChanges;
use crate::store::{self, BackgroundWriter, Class, EventLog, Record, STALL};
use crate::yang::{Builder, Node, Requirement, Schema, XmlWriter};

/// How much XML is kept in memory for subscribers that have yet to read it, and for a log whose disk has stalled.
const RECENT_BYTES: usize = 4 << 20;

/// How much of a batch is gathered before the log's thread is woken.
const BATCH_BYTES: usize = RECENT_BYTES / 16;

/// A handle on the stream. Its clones share it.
#[derive(Clone)]
pub(crate) struct Notifier(Arc<EventStream>);

struct EventStream {
    schema: Arc<Schema>,
    recent: Arc<Mutex<Recent>>,
    log: Option<Log>,
    state_changes: StateChanges,
}

struct Log {
    /// Held while the disk is used, and locked before `recent`.
    file: Arc<Mutex<EventLog>>,
    background: BackgroundWriter,
}

struct LogWriter {
    file: Arc<Mutex<EventLog>>,
    recent: Arc<Mutex<Recent>>,
    /// When the oldest event that waits in the log's memory must be written.
    due: Option<Instant>,
    is_failing: bool,
}

struct Recent {
    events: VecDeque<Arc<Event>>,
    bytes: usize,
    next_number: u64,
    subscribers: Slab<Subscriber>,
    /// Those of them that have a position.
    reading: usize,
    /// The number that the log takes next, if there is one.
    unstored: Option<u64>,
    /// Of the events since the log last took any.
    unstored_bytes: usize,
    /// The log is to write what it has without further delay.
    must_flush: bool,
    /// The calls of [`Notifier::in_batch`] that are under way.
    batches: usize,
    replay: Option<Replay>,
}

struct Subscriber {
    /// The number that it reads next; `None` while it waits for an event.
    position: Option<u64>,
    requirement: Requirement,
    waker: Waker,
    /// Counts the events that it was not woken for.
    excluded: Arc<AtomicU64>,
}

/// How far back replay reaches.
#[derive(Clone, Copy)]
pub(crate) struct Replay {
    pub created: DateTime<Utc>,
    pub aged: Option<DateTime<Utc>>,
}

impl Notifier {
    /// `log` is the replay log and the number of its next record; without one there is no replay.
    pub fn new(schema: Arc<Schema>, log: Option<(EventLog, u64)>) -> Self {
        let (file, next_number) = log.unzip();
        let recent = Arc::new(Mutex::new(Recent {
            events: VecDeque::new(),
            bytes: 0,
            next_number: next_number.unwrap_or(1),
            subscribers: Slab::new(),
            reading: 0,
            unstored: next_number,
            unstored_bytes: 0,
            must_flush: false,
            batches: 0,
            replay: file.as_ref().map(Replay::of),
        }));
        let log = file.map(|file| Log::start(file, recent.clone()));
        let state_changes = StateChanges::new(schema.clone());
        Self(Arc::new(EventStream { schema, recent, log, state_changes }))
    }

    /// Publishes what `fill` builds below a root: one notification, inside its ancestors if it has any.
    ///
    /// In a burst this slows down to the disk's pace, so it is not for packet threads. It never waits for a
    /// subscriber.
    pub fn publish(&self, fill: impl FnOnce(&mut Builder)) {
        self.publish_paced(Class::Other, fill);
    }

    /// The same for what a test has measured. The replay log has an allowance for these alone.
    pub fn publish_result(&self, fill: impl FnOnce(&mut Builder)) {
        self.publish_paced(Class::Result, fill);
    }

    /// The same for a change of the configuration, which is stored before this returns if the disk is quick.
    pub(super) fn publish_change(&self, fill: impl FnOnce(&mut Builder)) {
        self.publish_paced(Class::Change, fill);
        self.wait_for_log(BackgroundWriter::wait_briefly, true);
    }

    /// The same for an event that comes alone, such as a login. It waits for nothing.
    pub fn publish_at_once(&self, fill: impl FnOnce(&mut Builder)) {
        self.push(Class::Other, fill);
    }

    fn publish_paced(&self, class: Class, fill: impl FnOnce(&mut Builder)) {
        self.push(class, fill);
        if self.0.recent.lock().unstored_bytes > RECENT_BYTES / 4 {
            self.wait_for_log(BackgroundWriter::wait_unless_stalled, false);
        }
    }

    fn push(&self, class: Class, fill: impl FnOnce(&mut Builder)) {
        let mut root = Builder::new(&self.0.schema.root);
        fill(&mut root);
        let tree = root.finish();
        debug_assert!(tree.event().is_some(), "there is no notification in {tree:?}");
        let xml = XmlWriter::to_string(&self.0.schema, &tree);
        let is_stalled = self.0.log.as_ref().is_some_and(|log| log.background.is_stalled());
        let mut recent = self.0.recent.lock();
        recent.push(class, xml, tree, is_stalled);
        let is_gathering = recent.batches > 0 && recent.unstored_bytes < BATCH_BYTES;
        drop(recent);
        if !is_gathering {
            self.wake_log();
        }
    }

    /// Lets the log take what `publish` publishes in a few goes, and not in one for each event.
    pub fn in_batch(&self, publish: impl FnOnce()) {
        self.0.recent.lock().batches += 1;
        publish();
        self.0.recent.lock().batches -= 1;
        self.wake_log();
    }

    fn wake_log(&self) {
        if self.0.recent.lock().unstored_bytes > 0 {
            self.0.log.iter().for_each(|log| log.background.wake());
        }
    }

    /// Waits until what was published is on the disk, unless that has stalled.
    pub fn flush(&self) {
        self.wait_for_log(BackgroundWriter::wait_unless_stalled, true);
    }

    /// Gives `work` the replay log, if there is one, once it has all that was published.
    pub(super) fn with_log(
        &self,
        work: &mut dyn FnMut(&mut EventLog) -> Result<(), store::Error>,
    ) -> Result<(), store::Error> {
        let Some(log) = &self.0.log else { return Ok(()) };
        self.flush();
        let mut file = log.lock().map_err(|cause| store::Error::Unavailable("the replay log", cause))?;
        let outcome = work(&mut file);
        self.0.recent.lock().replay = Some(Replay::of(&file));
        outcome
    }

    fn wait_for_log(&self, wait: fn(&BackgroundWriter), must_flush: bool) {
        let Some(log) = &self.0.log else { return };
        self.0.recent.lock().must_flush |= must_flush;
        log.background.wake();
        wait(&log.background);
    }

    /// Of the event that will be published next.
    #[cfg(feature = "udp-notif")]
    pub fn next_number(&self) -> u64 {
        self.0.recent.lock().next_number
    }

    /// Of an event that is in the replay log.
    #[cfg(feature = "udp-notif")]
    pub fn time_of(&self, number: u64) -> Option<DateTime<Utc>> {
        let record = self.0.log.as_ref()?.lock().ok()?.next_from(number).ok()??;
        (record.number == number).then_some(record.time)
    }

    pub fn replay(&self) -> Option<Replay> {
        self.0.recent.lock().replay
    }

    /// Where components announce changes of their state, for on-change subscriptions.
    pub fn state_changes(&self) -> &StateChanges {
        &self.0.state_changes
    }
}

impl Replay {
    fn of(file: &EventLog) -> Self {
        Self { created: file.created, aged: file.aged }
    }
}

impl Log {
    fn start(file: EventLog, recent: Arc<Mutex<Recent>>) -> Self {
        let file = Arc::new(Mutex::new(file));
        let mut writer = LogWriter { file: file.clone(), recent, due: None, is_failing: false };
        Self { file, background: BackgroundWriter::start("replay-log", move || writer.run()) }
    }

    fn lock(&self) -> Result<MutexGuard<'_, EventLog>, String> {
        let file = (!self.background.is_stalled()).then(|| self.file.try_lock_for(STALL)).flatten();
        file.ok_or_else(|| "its disk does not answer".to_owned())
    }
}

impl LogWriter {
    /// Hands the log the events that it lacks, and has them written if that is due.
    fn run(&mut self) -> Option<Instant> {
        let mut file = self.file.lock();
        let (events, expected, next_number, must_flush) = {
            let mut recent = self.recent.lock();
            recent.unstored_bytes = 0;
            let events: Vec<_> = recent.unstored().cloned().collect();
            (events, recent.unstored?, recent.next_number, std::mem::take(&mut recent.must_flush))
        };
        for event in &events {
            file.append(event.record.clone());
            self.due.get_or_insert_with(|| Instant::now() + file.flush_time());
        }
        let is_due = self.due.take_if(|due| must_flush || file.needs_flush() || *due <= Instant::now());
        let written = match next_number - expected - events.len() as u64 {
            0 => is_due.map(|_| file.flush().map_err(|cause| cause.to_string())),
            missed => {
                self.due = Some(Instant::now());
                Some(Err(format!("the disk fell behind, and {missed} are missing")))
            }
        };
        match (&written, self.is_failing) {
            (Some(Err(cause)), false) => error!("notifications are not being stored for replay: {cause}"),
            (Some(Ok(())), true) => info!("notifications are being stored for replay again"),
            _ => {}
        }
        self.is_failing = written.map_or(self.is_failing, |written| written.is_err());
        let mut recent = self.recent.lock();
        recent.unstored = Some(next_number);
        recent.replay = Some(Replay::of(&file));
        recent.trim(false);
        self.due
    }
}

impl Recent {
    fn push(&mut self, class: Class, xml: String, tree: Node, is_log_stalled: bool) {
        self.bytes += xml.len();
        self.unstored_bytes += xml.len();
        let record = Record { number: self.next_number, time: Utc::now().trunc_subsecs(6), class, xml };
        self.next_number += 1;
        for (_, subscriber) in self.subscribers.iter_mut().filter(|(_, it)| it.position.is_none()) {
            if subscriber.requirement.is_met_by(&tree) {
                subscriber.position = Some(record.number);
                self.reading += 1;
                subscriber.waker.wake();
            } else {
                subscriber.excluded.fetch_add(1, Relaxed);
            }
        }
        self.events.push_back(Arc::new(Event::of(record, Some(tree))));
        self.trim(is_log_stalled);
    }

    fn unstored(&self) -> impl Iterator<Item = &Arc<Event>> {
        let count = self.unstored.map_or(0, |first| self.next_number - first);
        self.events.range(self.events.len().saturating_sub(count as usize)..)
    }

    /// The subscriber has read all that there is, or is about to go.
    fn stop_reading(&mut self, slot: usize) {
        self.reading -= usize::from(self.subscribers[slot].position.take().is_some());
        if self.reading == 0 {
            self.trim(false);
        }
    }

    /// What the log has yet to take stays, unless it has stalled: publishers wait for a log that is only slow.
    fn trim(&mut self, is_log_stalled: bool) {
        let unstored = self.unstored.unwrap_or(u64::MAX);
        let positions = self.subscribers.iter().filter_map(|(_, subscriber)| subscriber.position);
        let wanted = positions.take(self.reading).fold(unstored, u64::min);
        while let Some(event) = self.events.pop_front_if(|event| {
            let number = event.record.number;
            number < wanted || self.bytes > RECENT_BYTES && (number < unstored || is_log_stalled)
        }) {
            self.bytes -= event.record.xml.len();
        }
    }
}
