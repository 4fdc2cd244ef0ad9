//! The notifications that wait for one collector.
//!
//! A burst is taken from the stream at once and waits here, since the stream keeps less in memory and reading it
//! back from the replay log costs far more. A full queue loses nothing: the subscriptions then wait in the stream.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use chrono::{DateTime, Utc};

use super::message::Segmentation;
use crate::budget::{Budget, Denied, Purpose, Reservation};
use crate::subscriptions::configured::Outbox;
use crate::subscriptions::{Disconnected, Receiver};
use crate::time::date_and_time;
use crate::yang::Encoding;

/// What each queue may hold whatever the others do. Memory is reserved in steps of this size.
const OWN_BYTES: usize = 256 << 10;

/// Beyond that, all queues together may take this part of the memory budget.
const SHARE_OF_BUDGET: usize = 4;

/// The bytes that all queues have reserved.
pub(super) type Backlog = Arc<AtomicUsize>;

pub(super) struct Queue {
    /// An empty one stands for an event that has no JSON form.
    payloads: VecDeque<String>,
    bytes: usize,
    /// How many have left it.
    taken: u64,
    memory: Reservation,
    backlog: Backlog,
    max_backlog: usize,
    /// The first parts of a long notification.
    unfinished: String,
    unfinished_memory: Reservation,
    refusal: Option<Denied>,
    segmentation: Segmentation,
}

impl Queue {
    pub fn new(budget: &Budget, backlog: Backlog, segmentation: Segmentation) -> Self {
        Self {
            payloads: VecDeque::new(),
            bytes: 0,
            taken: 0,
            memory: budget.reservation(Purpose::Subscription),
            backlog,
            max_backlog: budget.capacity() / SHARE_OF_BUDGET,
            unfinished: String::new(),
            unfinished_memory: budget.reservation(Purpose::Subscription),
            refusal: None,
            segmentation,
        }
    }

    /// True if that makes a notification too large which was not when it entered.
    pub fn set_segmentation(&mut self, new: Segmentation) -> bool {
        let old = std::mem::replace(&mut self.segmentation, new);
        old != new
            && self.payloads.iter().any(|it| old.chunk(it.len()).is_ok() && new.chunk(it.len()).is_err())
    }

    pub fn len(&self) -> usize {
        self.payloads.len()
    }

    pub fn pop(&mut self) -> Option<String> {
        let payload = self.payloads.pop_front()?;
        self.bytes -= payload.len();
        self.taken += 1;
        self.account();
        Some(payload)
    }

    fn push(&mut self, mut payload: String) {
        payload.shrink_to_fit();
        self.bytes += payload.len();
        self.payloads.push_back(payload);
        self.account();
    }

    fn account(&mut self) {
        let (held, wanted) = (self.memory.bytes(), self.bytes / OWN_BYTES * OWN_BYTES);
        if held != wanted {
            self.backlog.fetch_add(wanted.wrapping_sub(held), Relaxed);
            if wanted == 0 {
                self.payloads.shrink_to_fit();
            }
            self.memory.set(wanted);
        }
    }
}

impl Receiver for Queue {
    fn send(&mut self, text: &str, is_last: bool) -> Result<(), Disconnected> {
        if !is_last && let Err(denied) = self.unfinished_memory.add(text.len()) {
            self.refusal = Some(denied);
            return Err(Disconnected);
        }
        self.unfinished += text;
        if is_last {
            let payload = std::mem::take(&mut self.unfinished);
            self.push(payload);
            self.unfinished_memory.set(0);
        }
        Ok(())
    }

    /// As in Appendix A.3 of the draft, and as collectors expect it.
    fn envelope(&self, _: Encoding, time: DateTime<Utc>) -> (String, &'static str) {
        (format!(r#"{{"ietf-notification:notification":{{"eventTime":"{}","#, date_and_time(time)), "}}")
    }

    fn skip(&mut self, _: DateTime<Utc>) -> Result<(), Disconnected> {
        self.send("", true)
    }
}

impl Outbox for Queue {
    fn has_room(&self) -> bool {
        self.bytes < OWN_BYTES || self.backlog.load(Relaxed) < self.max_backlog
    }

    fn progress(&self) -> (u64, u64) {
        (self.taken + self.len() as u64, self.taken)
    }

    fn why_last_is_too_large(&self) -> Option<String> {
        Some(self.segmentation.chunk(self.payloads.back()?.len()).err()?.to_string())
    }

    fn swap_last_two(&mut self) {
        if let Some(first) = self.len().checked_sub(2) {
            self.payloads.swap(first, first + 1);
        }
    }

    fn abandon(&mut self) -> Option<String> {
        self.unfinished = String::new();
        self.unfinished_memory.set(0);
        let cause = match self.refusal.take()? {
            Denied::TooLarge { limit, .. } => format!("is larger than {} MiB", limit >> 20),
            _ => "finds no memory".to_owned(),
        };
        Some(format!("an update {cause}; narrow the filter, or raise [management] memory-mib"))
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.backlog.fetch_sub(self.memory.bytes(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(queue: &mut Queue) -> usize {
        while queue.has_room() {
            queue.push("x".repeat(1 << 10));
        }
        queue.len()
    }

    #[test]
    fn a_full_queue_leaves_room_to_another_and_gives_its_share_back() {
        let (budget, backlog) = (Budget::new(4 << 20), Backlog::default());
        let segmentation = Segmentation { is_enabled: true, max_size: 1400 };
        let [mut slow, mut other] = [(); 2].map(|()| Queue::new(&budget, backlog.clone(), segmentation));
        assert_eq!((fill(&mut slow), fill(&mut other)), (1024, 256));
        drop(slow);
        assert_eq!(fill(&mut other), 1024);
        while other.pop().is_some() {}
        assert_eq!((backlog.load(Relaxed), other.progress()), (0, (1024, 1024)));
    }
}
