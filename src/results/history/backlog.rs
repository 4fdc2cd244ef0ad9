//! What waits in memory for a history file, by series.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::store::history::{Head, NewInterval};
use crate::time::{Span, Timestamp};

/// What may wait for a disk that has stalled.
pub(super) const MAX_BYTES: usize = 8 << 20;
/// With this much, a batch is written before its time.
const BATCH_BYTES: usize = 2 << 20;
/// What one transaction takes, beyond its first series.
const TRANSACTION_BYTES: usize = 1 << 20;
/// What deleting a series is taken to cost a transaction.
const DELETION_BYTES: usize = 16 << 10;
/// Deletions that are kept for when the file can be written again.
const MAX_DELETIONS: usize = 1 << 17;

#[derive(Default)]
pub(super) struct Backlog {
    pending: BTreeMap<Arc<str>, Pending>,
    /// What the writer has taken, and is not yet in the file.
    writing: Arc<BTreeMap<Arc<str>, Pending>>,
    bytes: usize,
    /// When all must be written.
    due: Option<Instant>,
    /// The series that must be written at once.
    urgent: BTreeSet<Arc<str>>,
}

/// Done in the order of the fields.
#[derive(Default)]
pub(in crate::results) struct Pending {
    pub forgets: bool,
    /// There is one wherever there are intervals or spans.
    pub head: Option<Head>,
    pub intervals: Vec<NewInterval>,
    pub spans: Vec<Span>,
    pub confirms: bool,
    /// When the last of the intervals ended.
    pub time: Option<Timestamp>,
}

impl Backlog {
    /// Has `more` written within `delay`, and at once if the series then has `max_intervals`. Returns the number of
    /// intervals that there was no room for.
    pub fn push(&mut self, name: &Arc<str>, more: Pending, delay: Duration, max_intervals: usize) -> usize {
        if self.bytes > MAX_BYTES && (more.head.is_some() || self.pending.len() >= MAX_DELETIONS) {
            return more.intervals.len();
        }
        let before = self.pending.get(name).map_or(0, Pending::bytes);
        let pending = self.pending.entry(name.clone()).or_default();
        pending.merge(more);
        self.bytes = self.bytes + pending.bytes() - before;
        if delay.is_zero() || pending.intervals.len() >= max_intervals {
            self.urgent.insert(name.clone());
        }
        if !delay.is_zero() {
            self.flush_by(Instant::now() + if self.bytes > BATCH_BYTES { Duration::ZERO } else { delay });
        }
        0
    }

    pub fn flush_by(&mut self, time: Instant) {
        self.due = Some(self.due.map_or(time, |due| due.min(time)));
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_urgent(&self) -> bool {
        !self.urgent.is_empty()
    }

    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// The series that are to be written now, and from then on no longer count as due.
    pub fn take_due(&mut self, is_all_due: bool) -> Vec<Arc<str>> {
        let urgent = std::mem::take(&mut self.urgent);
        if self.due.take_if(|due| is_all_due || *due <= Instant::now()).is_some() || is_all_due {
            return self.pending.keys().cloned().collect();
        }
        urgent.into_iter().collect()
    }

    /// Takes a transaction's worth of these series. It can be read until [`Self::end_writing`].
    pub fn begin_writing(
        &mut self,
        names: &mut impl Iterator<Item = Arc<str>>,
    ) -> Arc<BTreeMap<Arc<str>, Pending>> {
        let (mut writing, mut cost) = (BTreeMap::new(), 0);
        while cost < TRANSACTION_BYTES
            && let Some(name) = names.next()
        {
            let Some(pending) = self.pending.remove(&name) else { continue };
            self.bytes -= pending.bytes();
            cost += pending.bytes() + if pending.forgets { DELETION_BYTES } else { 0 };
            writing.insert(name, pending);
        }
        self.writing = Arc::new(writing);
        self.writing.clone()
    }

    /// What was not written is lost, but for deletions and confirmations: a test that takes the name of a deleted
    /// one must not inherit its history.
    pub fn end_writing(&mut self, is_written: bool) {
        let writing = std::mem::take(&mut self.writing);
        for (name, Pending { forgets, confirms, .. }) in writing.iter().filter(|_| !is_written) {
            if *forgets || *confirms {
                self.bytes += if self.pending.contains_key(name) { 0 } else { Pending::default().bytes() };
                let pending = self.pending.entry(name.clone()).or_default();
                pending.confirms |= *confirms && !pending.forgets;
                pending.forgets |= *forgets;
            }
        }
    }

    /// Lets `change` take away from what waits for a series.
    pub fn edit(&mut self, name: &str, change: impl FnOnce(&mut Pending)) {
        if let Some(pending) = self.pending.get_mut(name) {
            self.bytes -= pending.bytes();
            change(pending);
            self.bytes += pending.bytes();
        }
    }

    /// What the file lacks of a series, oldest first, and whether all that the file has of it is to be forgotten.
    pub fn of(&self, name: &str) -> (impl Iterator<Item = &Pending>, bool) {
        let pending = self.pending.get(name);
        let writing = self.writing.get(name).filter(|_| !pending.is_some_and(|it| it.forgets));
        let all = writing.into_iter().chain(pending);
        (all.clone(), all.into_iter().any(|it| it.forgets))
    }
}

impl Pending {
    fn merge(&mut self, more: Self) {
        if more.forgets {
            *self = more;
            return;
        }
        self.head = more.head.or(self.head.take());
        self.intervals.extend(more.intervals);
        self.spans.extend(more.spans);
        self.confirms |= more.confirms;
        self.time = more.time.or(self.time);
    }

    /// About how much memory it takes.
    fn bytes(&self) -> usize {
        let interval = |it: &NewInterval| size_of_val(it) + it.aggregate.len() + it.record.len();
        size_of::<Self>()
            + self.head.as_ref().map_or(0, |head| head.findings.len())
            + self.intervals.iter().map(interval).sum::<usize>()
            + size_of_val(&self.spans[..])
    }
}
