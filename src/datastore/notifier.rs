//! The agent's one stream of notifications.
//!
//! A subscriber is only a position in the stream. It reads recent events from memory and older ones from
//! the replay log, so one that is slow costs no more memory than the others and holds up nobody.

use std::collections::VecDeque;
use std::sync::Arc;

use chrono::{DateTime, SubsecRound, Utc};
use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::watch;
use tracing::{error, info};

use crate::store::{EventLog, Record};
use crate::yang::xml::Element;
use crate::yang::{Builder, Node, Schema, XmlWriter};

/// How much XML is kept in memory for subscribers that have yet to read it.
const RECENT_BYTES: usize = 4 << 20;

/// A handle on the stream. Its clones share it.
#[derive(Clone)]
pub(crate) struct Notifier(Arc<EventStream>);

struct EventStream {
    schema: Arc<Schema>,
    /// Locked first, and all through a publication, so that the log has events in their order.
    log: Mutex<Log>,
    recent: Mutex<Recent>,
    activity: watch::Sender<()>,
}

struct Log {
    file: Option<EventLog>,
    failing: bool,
}

struct Recent {
    events: VecDeque<Arc<Event>>,
    bytes: usize,
    next_number: u64,
    /// The number that each subscriber reads next.
    positions: Slab<u64>,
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
        let recent = Recent {
            events: VecDeque::new(),
            bytes: 0,
            next_number: next_number.unwrap_or(1),
            positions: Slab::new(),
        };
        let log = Mutex::new(Log { file, failing: false });
        Self(Arc::new(EventStream {
            schema,
            log,
            recent: Mutex::new(recent),
            activity: watch::Sender::new(()),
        }))
    }

    /// Publishes what `fill` builds below a root: one notification, inside its ancestors if it has any.
    ///
    /// This writes to the disk, so it is not for packet threads. It never waits for a subscriber.
    pub fn publish(&self, fill: impl FnOnce(&mut Builder)) {
        let mut root = Builder::new(&self.0.schema.root);
        fill(&mut root);
        let tree = root.finish();
        debug_assert!(tree.event().is_some(), "there is no notification in {tree:?}");
        let xml = XmlWriter::to_string(&self.0.schema, &tree);

        let mut log = self.0.log.lock();
        let record =
            Record { number: self.0.recent.lock().next_number, time: Utc::now().trunc_subsecs(6), xml };
        log.append(&record);
        self.0.recent.lock().push(Event { record, tree: Some(tree) });
        drop(log);
        self.wake();
    }

    pub fn replay(&self) -> Option<Replay> {
        self.0.log.lock().file.as_ref().map(|file| Replay { created: file.created, aged: file.aged })
    }

    /// Changes whenever a subscription of any kind may have something to send.
    pub fn activity(&self) -> watch::Receiver<()> {
        self.0.activity.subscribe()
    }

    pub fn wake(&self) {
        self.0.activity.send_replace(());
    }

    /// A position at the first stored event that is not older than `start`, or else after the last event.
    pub(super) fn cursor(&self, start: Option<DateTime<Utc>>) -> Result<Cursor, crate::store::Error> {
        let log = self.0.log.lock();
        let first =
            log.file.as_ref().zip(start).map(|(file, start)| file.first_since(start)).transpose()?.flatten();
        let mut recent = self.0.recent.lock();
        let first_live = recent.next_number;
        let position = first.unwrap_or(first_live);
        Ok(Cursor { notifier: self.clone(), slot: recent.positions.insert(position), position, first_live })
    }
}

impl Log {
    fn append(&mut self, record: &Record) {
        let Some(file) = &mut self.file else { return };
        let written = file.append(record);
        match (&written, self.failing) {
            (Err(cause), false) => error!("notifications are not being stored for replay: {cause}"),
            (Ok(()), true) => info!("notifications are being stored for replay again"),
            _ => {}
        }
        self.failing = written.is_err();
    }
}

impl Recent {
    fn push(&mut self, event: Event) {
        self.next_number += 1;
        self.bytes += event.record.xml.len();
        self.events.push_back(Arc::new(event));
        self.trim();
    }

    fn trim(&mut self) {
        let wanted = self.positions.iter().map(|(_, &position)| position).min().unwrap_or(u64::MAX);
        while let Some(event) =
            self.events.pop_front_if(|event| event.record.number < wanted || self.bytes > RECENT_BYTES)
        {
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
            recent.trim();
            event
        };
        if in_memory.is_some() {
            return Ok(in_memory);
        }
        let record = log.lock().file.as_ref().and_then(|file| file.get(number).ok()?).ok_or(Overrun)?;
        let tree = Element::parse(&record.xml).and_then(|element| schema.read_event(&element)).ok();
        Ok(Some(Arc::new(Event { record, tree })))
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut recent = self.notifier.0.recent.lock();
        recent.positions.remove(self.slot);
        recent.trim();
    }
}
