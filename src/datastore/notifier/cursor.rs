//! How a subscriber reads the stream: from memory while it keeps up, and else from the replay log.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use portable_atomic::AtomicU64;

use super::{Event, EventStream, Log, Notifier, Subscriber};
use crate::datastore::Waker;
use crate::yang::Requirement;
use crate::yang::xml::Element;

/// One subscriber's position.
pub(crate) struct Cursor {
    notifier: Notifier,
    slot: usize,
    position: u64,
    /// The number of the first event published after the cursor was made.
    first_live: u64,
    /// What had aged when its replay began. That is passed over, while what ages before it is read is an overrun.
    aged_numbers: Option<[u64; 3]>,
    /// The events that were passed over since they do not meet the requirement. Its owner may add others.
    pub excluded: Arc<AtomicU64>,
}

/// The next event is neither in memory nor in the log.
pub(crate) struct Overrun;

impl Notifier {
    /// A position at the first kept event that is not older than `start`, or else after the last event.
    pub fn cursor(
        &self,
        start: Option<DateTime<Utc>>,
        requirement: Requirement,
        waker: Waker,
    ) -> Result<Cursor, String> {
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
        let excluded = Arc::<AtomicU64>::default();
        let subscriber =
            Subscriber { position: Some(position), requirement, waker, excluded: excluded.clone() };
        let slot = recent.subscribers.insert(subscriber);
        recent.reading += 1;
        Ok(Cursor { notifier: self.clone(), slot, position, first_live, aged_numbers, excluded })
    }
}

impl Cursor {
    pub fn is_replaying(&self) -> bool {
        self.position < self.first_live
    }

    pub fn set_requirement(&self, requirement: Requirement) {
        self.notifier.0.recent.lock().subscribers[self.slot].requirement = requirement;
    }

    /// After `None`, the waker says when there is more.
    pub fn next(&mut self) -> Result<Option<Arc<Event>>, Overrun> {
        let EventStream { schema, log, recent, .. } = &*self.notifier.0;
        let (number, in_memory) = {
            let mut recent = recent.lock();
            let Some(woken_at) = recent.subscribers[self.slot].position else { return Ok(None) };
            let number = self.position.max(woken_at);
            let Some(behind) = (recent.next_number - number).checked_sub(1) else {
                recent.stop_reading(self.slot);
                return Ok(None);
            };
            self.position = number + 1;
            recent.subscribers[self.slot].position = Some(self.position);
            let index = (recent.events.len() as u64).checked_sub(behind + 1);
            (number, index.map(|index| recent.events[index as usize].clone()))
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
        Ok(Some(Arc::new(Event::of(record, tree))))
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut recent = self.notifier.0.recent.lock();
        recent.stop_reading(self.slot);
        recent.subscribers.remove(self.slot);
    }
}
