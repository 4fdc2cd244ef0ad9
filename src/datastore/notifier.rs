//! The agent's one stream of notifications.
//!
//! A subscriber is only a position in the stream. It reads recent events from memory and older ones from
//! the replay log, so one that is slow costs no more memory than the others and holds up nobody. The log is
//! filled in the background, from the same recent events, and is written to the disk in batches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use chrono::{DateTime, SubsecRound, Utc};
use parking_lot::{Mutex, MutexGuard};
use slab::Slab;
use tokio::sync::watch;
use tracing::{error, info};

use crate::store::{BackgroundWriter, Class, EventLog, Record, STALL};
use crate::yang::xml::Element;
use crate::yang::{Builder, Node, Schema, XmlWriter};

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
    activity: watch::Sender<()>,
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
    /// The number that each subscriber reads next.
    positions: Slab<u64>,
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

pub(super) struct Event {
    pub record: Record,
    /// `None` for a stored event that the loaded modules do not describe.
    pub tree: Option<Node>,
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
            positions: Slab::new(),
            unstored: next_number,
            unstored_bytes: 0,
            must_flush: false,
            batches: 0,
            replay: file.as_ref().map(Replay::of),
        }));
        let log = file.map(|file| Log::start(file, recent.clone()));
        Self(Arc::new(EventStream { schema, recent, log, activity: watch::Sender::new(()) }))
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
        self.wake();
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

    fn wait_for_log(&self, wait: fn(&BackgroundWriter), must_flush: bool) {
        let Some(log) = &self.0.log else { return };
        self.0.recent.lock().must_flush |= must_flush;
        log.background.wake();
        wait(&log.background);
    }

    pub fn replay(&self) -> Option<Replay> {
        self.0.recent.lock().replay
    }

    /// Changes whenever a subscription of any kind may have something to send.
    pub fn activity(&self) -> watch::Receiver<()> {
        self.0.activity.subscribe()
    }

    pub fn wake(&self) {
        self.0.activity.send_replace(());
    }

    /// A position at the first kept event that is not older than `start`, or else after the last event.
    pub(super) fn cursor(&self, start: Option<DateTime<Utc>>) -> Result<Cursor, String> {
        let (mut first, mut aged_numbers) = (None, None);
        let mut file = self.0.log.as_ref().filter(|_| start.is_some()).map(Log::lock).transpose()?;
        if let Some((file, start)) = file.as_mut().zip(start) {
            aged_numbers = Some(file.aged_numbers());
            first = file.first_since(start).map_err(|cause| cause.to_string())?;
        }
        let mut recent = self.0.recent.lock();
        let unstored = recent.unstored().find(|event| start.is_some_and(|start| event.record.time >= start));
        let first_live = recent.next_number;
        let position = first.or(unstored.map(|event| event.record.number)).unwrap_or(first_live);
        let slot = recent.positions.insert(position);
        Ok(Cursor { notifier: self.clone(), slot, position, first_live, aged_numbers })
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
        self.events.push_back(Arc::new(Event { record, tree: Some(tree) }));
        self.trim(is_log_stalled);
    }

    fn unstored(&self) -> impl Iterator<Item = &Arc<Event>> {
        let count = self.unstored.map_or(0, |first| self.next_number - first);
        self.events.range(self.events.len().saturating_sub(count as usize)..)
    }

    /// What the log has yet to take stays, unless it has stalled: publishers wait for a log that is only slow.
    fn trim(&mut self, is_log_stalled: bool) {
        let unstored = self.unstored.unwrap_or(u64::MAX);
        let wanted = self.positions.iter().map(|(_, &position)| position).fold(unstored, u64::min);
        while let Some(event) = self.events.pop_front_if(|event| {
            let number = event.record.number;
            number < wanted || self.bytes > RECENT_BYTES && (number < unstored || is_log_stalled)
        }) {
            self.bytes -= event.record.xml.len();
        }
    }
}

/// One subscriber's position.
pub(super) struct Cursor {
    notifier: Notifier,
    slot: usize,
    position: u64,
    /// The number of the first event published after the cursor was made.
    first_live: u64,
    /// What had aged when its replay began. That is passed over, while what ages before it is read is an overrun.
    aged_numbers: Option<[u64; 3]>,
}

/// The next event is neither in memory nor in the log.
pub(super) struct Overrun;

impl Cursor {
    pub fn is_replaying(&self) -> bool {
        self.position < self.first_live
    }

    pub fn next(&mut self) -> Result<Option<Arc<Event>>, Overrun> {
        let EventStream { schema, log, recent, .. } = &*self.notifier.0;
        let number = self.position;
        let in_memory = {
            let mut recent = recent.lock();
            let Some(behind) = (recent.next_number - number).checked_sub(1) else { return Ok(None) };
            let event = recent.events.iter().nth_back(behind as usize).cloned();
            self.position += 1;
            recent.positions[self.slot] = self.position;
            recent.trim(false);
            event
        };
        if in_memory.is_some() {
            return Ok(in_memory);
        }
        let mut file = log.as_ref().and_then(|log| log.lock().ok()).ok_or(Overrun)?;
        let record = file.next_from(number).ok().flatten().ok_or(Overrun)?;
        if record.number > number {
            let (then, now) = (self.aged_numbers.ok_or(Overrun)?, file.aged_numbers());
            let has_aged_since = then.into_iter().zip(now).any(|(then, now)| now > then && now >= number);
            if has_aged_since || then.into_iter().all(|aged| aged < record.number - 1) {
                return Err(Overrun);
            }
            self.position = record.number + 1;
        }
        drop(file);
        let tree = Element::parse(&record.xml).and_then(|element| schema.read_event(&element)).ok();
        Ok(Some(Arc::new(Event { record, tree })))
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut recent = self.notifier.0.recent.lock();
        recent.positions.remove(self.slot);
        recent.trim(false);
    }
}
