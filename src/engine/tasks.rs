//! The tasks of one packet thread, their deadlines, and what each call into one needs.

use std::collections::BTreeSet;

use foldhash::HashMap;
use slab::Slab;
use smallvec::SmallVec;

use super::clock::Clock;
use super::flow::is_trace_probe;
use super::port::Port;
use super::task::{Io, Task};
use super::transmitter::{Origin, SendReports};
use crate::sys::udp::Outbox;
use crate::sys::{cache, clock};
use crate::time::{Monotonic, Nanos};

pub(super) struct Tasks {
    pub slots: Slab<Slot>,
    pub clock: Clock,
    /// See [`Io::read_until`].
    pub read_until: Monotonic,
    /// Tasks may queue their datagrams, for [`Self::send_queued`].
    pub is_batching: bool,
    by_id: HashMap<u64, usize>,
    deadlines: BTreeSet<(Monotonic, usize)>,
    buffer: Vec<u8>,
    outbox: Outbox<Origin>,
    reports: SendReports,
}

pub(super) struct Slot {
    pub task: Box<dyn Task>,
    pub sockets: SmallVec<[usize; 2]>,
    id: u64,
    deadline: Option<Monotonic>,
    slack: Nanos,
}

impl Slot {
    /// The key of the socket that the task sends through next.
    pub fn socket(&self) -> usize {
        self.sockets[if self.sockets.len() == 1 { 0 } else { self.task.next_socket() }]
    }
}

impl Tasks {
    pub fn new() -> Self {
        Self {
            slots: Slab::new(),
            clock: Clock::new(),
            read_until: clock::monotonic(),
            is_batching: false,
            by_id: HashMap::default(),
            deadlines: BTreeSet::new(),
            buffer: vec![0; 1 << 16],
            outbox: Outbox::new(),
            reports: SendReports::new(),
        }
    }

    /// Returns its slot.
    pub fn insert(&mut self, id: u64, task: Box<dyn Task>, sockets: SmallVec<[usize; 2]>) -> usize {
        let slack = task.slack();
        let index = self.slots.insert(Slot { task, sockets, id, deadline: None, slack });
        self.by_id.insert(id, index);
        index
    }

    pub fn find(&self, id: u64) -> Option<usize> {
        self.by_id.get(&id).copied()
    }

    pub fn remove(&mut self, index: usize) {
        self.set_deadline(index, None);
        self.by_id.remove(&self.slots.remove(index).id);
    }

    /// The earliest, and the slot of its task.
    pub fn next_deadline(&self) -> Option<(Monotonic, usize)> {
        self.deadlines.first().copied()
    }

    /// Those whose deadlines have come by `now`, the earliest first.
    pub fn due(&self, now: Monotonic) -> impl Iterator<Item = usize> {
        self.deadlines.iter().take_while(move |&&(due, _)| due <= now).map(|&(_, index)| index)
    }

    /// Call it before the call into task number `done` of `tasks`. Among thousands of sessions each has left the cache
    /// before its next turn, and waiting for memory would be most of a thread's own work.
    pub fn prefetch_following(&self, tasks: &[usize], done: usize) {
        let ahead = if done == 0 { 0..3 } else { done + 2..done + 3 };
        for &index in ahead.filter_map(|number| tasks.get(number)) {
            self.prefetch(index);
        }
        if let Some(&next) = tasks.get(done + 1) {
            self.slots[next].task.prefetch();
        }
    }

    pub fn prefetch(&self, index: usize) {
        if let Some(slot) = self.slots.get(index) {
            cache::prefetch(&*slot.task);
        }
    }

    /// The latest moment up to `end` that every task can bear to be woken at.
    pub fn latest_wake(&self, mut end: Monotonic) -> Monotonic {
        for &(deadline, index) in &self.deadlines {
            if deadline >= end {
                break;
            }
            end = end.min(deadline + self.slots[index].slack);
        }
        end
    }

    /// A task that is still due at `now` waits for the sockets to be read, and goes behind the others that are due.
    pub fn wake(&mut self, index: usize, port: &mut Port, now: Monotonic) {
        self.enter(index, port, |task, io| task.wake(io));
        if self.slots[index].deadline.is_some_and(|due| due <= now) {
            self.set_deadline(index, Some(now + 1));
        }
    }

    pub fn enter<R>(
        &mut self,
        index: usize,
        port: &mut Port,
        action: impl FnOnce(&mut dyn Task, &mut Io<'_>) -> R,
    ) -> R {
        let Slot { id, task, .. } = &mut self.slots[index];
        let mut io = Io {
            buffer: &mut self.buffer,
            read_until: self.read_until,
            declined_by: None,
            clock: &mut self.clock,
            port,
            slot: index,
            task: *id,
            outbox: self.is_batching.then_some(&mut self.outbox),
            reports: &mut self.reports,
        };
        let result = action(&mut **task, &mut io);
        let deadline = task.deadline();
        self.set_deadline(index, deadline);
        self.report_departures();
        self.report_errors(index);
        result
    }

    pub fn queued(&self) -> usize {
        self.outbox.queued().len()
    }

    /// Sends what the tasks have queued, all of which must be for `port`.
    pub fn send_queued(&mut self, port: &mut Port) {
        port.send_queued(&mut self.outbox, self.clock.last().monotonic, &mut self.reports);
        self.report_departures();
        for (origin, error) in std::mem::take(&mut self.reports.failures) {
            self.enter(origin.slot, port, |task, io| task.unsent(origin.token, &error, io));
        }
    }

    pub fn read_late_departures(&mut self, port: &mut Port, has_errors: bool) {
        port.read_late_departures(has_errors, self.clock.last().wall, &mut self.reports);
        self.report_departures();
        self.report_errors(port.latest_sender);
    }

    /// To the only task of the socket that has been read.
    fn report_errors(&mut self, index: usize) {
        for error in self.reports.errors.drain(..).filter(|error| !is_trace_probe(error.quote())) {
            if let Some(slot) = self.slots.get_mut(index) {
                slot.task.icmp_error(&error, &self.clock.now());
            }
        }
    }

    fn report_departures(&mut self) {
        for &(origin, time) in &self.reports.departures {
            if let Some(slot) = self.slots.get_mut(origin.slot).filter(|slot| slot.id == origin.task) {
                match time {
                    Some(time) => slot.task.departed(origin.token, time),
                    None => slot.task.departure_unknown(origin.token),
                }
            }
        }
        self.reports.departures.clear();
    }

    fn set_deadline(&mut self, index: usize, deadline: Option<Monotonic>) {
        let old = std::mem::replace(&mut self.slots[index].deadline, deadline);
        if old != deadline {
            match old.map(|old| (old, index)) {
                // As it mostly is, and this needs no search.
                Some(old) if self.deadlines.first() == Some(&old) => _ = self.deadlines.pop_first(),
                Some(old) => _ = self.deadlines.remove(&old),
                None => {}
            }
            self.deadlines.extend(deadline.map(|deadline| (deadline, index)));
        }
    }
}
