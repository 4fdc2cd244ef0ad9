//! The packet threads, which every active measurement shares.
//!
//! A measurement is a [`Task`]: a state machine that is handed its datagrams and woken at its deadlines.
//! The management side binds sockets, attaches tasks to them and calls into the tasks, all through a
//! queue. It waits for the packet threads; they never wait for it. A thread with no deadline sleeps.
//!
//! Everything on one UDP port number lives on one thread, and datagrams find their task by [`Route`],
//! whichever socket of that port they arrive on. So any mix of senders and reflectors can share a port.

mod clock;
mod ends;
mod load;
mod pacer;
pub(crate) mod packet;
mod pending_summary;
mod port;
mod prober;
mod prober_io;
mod prober_state;
mod routes;
mod schedule;
mod sockets;
mod task;
#[cfg(test)]
pub(crate) mod testing;
mod worker;

use std::io;
use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;

#[cfg(feature = "metrics")]
pub(crate) use clock::Clock;
pub(crate) use ends::{StartError, check_ends, is_link_local, unspecified, zone};
pub(crate) use pacer::Stream;
pub(crate) use pending_summary::PendingSummary;
pub(crate) use prober::{Codec, Event, Prober, Progress, Rejection};
pub(crate) use prober_state::{ProberFault, ProberState, SILENCE, Stage};
pub(crate) use routes::{Role, Route};
pub(crate) use schedule::Schedule;
use serde::Deserialize;
pub(crate) use sockets::{BindError, Binding, Endpoint, FileClaim, interface_name};
pub(crate) use task::{Io, Task};
pub(crate) use worker::Discards;
use worker::{Mailbox, Worker};

use crate::sys::process;
use crate::vitals::PanicMonitor;

/// The `[engine]` table of the settings.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    /// By default one for each of `cpus`, or else one for every two cores, up to eight.
    pub threads: Option<NonZeroUsize>,
    /// The threads are pinned to these CPUs in turn.
    pub cpus: Vec<usize>,
    /// Runs the threads under `SCHED_FIFO` with this priority.
    pub realtime_priority: Option<u8>,
}

pub(crate) struct Engine {
    mailboxes: Vec<Mailbox>,
    threads: Vec<JoinHandle<()>>,
    sockets: sockets::Table,
    next_task: AtomicU64,
}

impl Engine {
    const MAX_THREADS: usize = 256;

    pub fn start(settings: &Settings, panic_monitor: &PanicMonitor) -> io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let count = settings.threads.or(NonZeroUsize::new(settings.cpus.len()));
        let count = count.map_or((cores / 2).clamp(1, 8), NonZeroUsize::get);
        if count > Self::MAX_THREADS {
            let message = format!("{count} packet threads are more than the {} allowed", Self::MAX_THREADS);
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let sockets = sockets::Table::new(process::raise_open_file_limit()?);
        let mut engine = Self { mailboxes: Vec::new(), threads: Vec::new(), sockets, next_task: 0.into() };
        let mut cpus = settings.cpus.iter().cycle();
        for index in 0..count {
            let (mailbox, thread) =
                Worker::spawn(format!("packets-{index}"), panic_monitor.guard("a packet thread"))?;
            engine.mailboxes.push(mailbox);
            let thread = engine.threads.push_mut(thread);
            if let Some(&cpu) = cpus.next() {
                process::pin(thread, cpu)
                    .map_err(explain(format!("cannot pin a packet thread to CPU {cpu}")))?;
            }
            if let Some(priority) = settings.realtime_priority {
                process::make_realtime(thread, priority)
                    .map_err(explain(format!("cannot give a packet thread real-time priority {priority}")))?;
            }
        }
        Ok(engine)
    }

    /// Opens a socket, or shares the one that is open at `endpoint`. It closes with its last binding.
    pub fn bind(&self, endpoint: &Endpoint) -> Result<Binding, BindError> {
        self.sockets.bind(endpoint, self)
    }

    /// Counts a socket that is opened elsewhere, so that it too leaves files for management.
    pub fn claim_file(&self) -> Result<FileClaim, BindError> {
        self.sockets.claim_file()
    }

    /// Runs `task` until its handle is dropped. It gets the datagrams that match `route`, and sends its own
    /// through the first of `bindings`, all of which must be on the route's port.
    pub fn attach<T: Task>(&self, task: T, role: Role, route: Route, bindings: Vec<Binding>) -> Handle<T> {
        let id = self.next_task.fetch_add(1, Ordering::Relaxed);
        let mailbox = self.mailbox(route.port).clone();
        let task = Box::new(task);
        let sockets = bindings.iter().map(Binding::key).collect();
        mailbox.post(move |worker| worker.attach(id, task, role, route, sockets));
        Handle { id, mailbox, bindings, task: PhantomData }
    }

    /// Waits until the packet threads have done all that they were told.
    pub fn flush(&self) {
        self.mailboxes.iter().for_each(Mailbox::flush);
    }

    /// For whoever attaches or detaches many tasks in a row.
    pub fn command_limit(&self) -> CommandLimit<'_> {
        CommandLimit { engine: self, count: 0 }
    }

    /// What was sent to the sockets of listeners and reached none.
    pub fn discards(&self) -> Discards {
        let each = self.mailboxes.iter().filter_map(|mailbox| mailbox.ask(|worker| worker.discards));
        each.fold(Discards::default(), |sum, each| Discards {
            unclaimed: sum.unclaimed + each.unclaimed,
            overflow: sum.overflow + each.overflow,
        })
    }

    fn mailbox(&self, port: u16) -> &Mailbox {
        // Scattered, since ports are often numbered in steps of two or ten.
        let scattered = u32::from(port).wrapping_mul(0x9e37_79b9) >> 16;
        &self.mailboxes[scattered as usize % self.mailboxes.len()]
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.post(Worker::stop));
        for thread in self.threads.drain(..) {
            // A panic has already been reported by its thread.
            let _ = thread.join();
        }
    }
}

/// A running task. Dropping the handle ends it.
pub(crate) struct Handle<T> {
    id: u64,
    mailbox: Mailbox,
    bindings: Vec<Binding>,
    task: PhantomData<fn(T)>,
}

impl<T: Task> Handle<T> {
    pub fn bindings(&self) -> &[Binding] {
        &self.bindings
    }

    /// Runs `action` on the task's thread and waits for it, so it must be brief. Returns nothing if the
    /// engine has stopped.
    pub fn call<R: Send + 'static>(
        &self,
        action: impl FnOnce(&mut T, &mut Io<'_>) -> R + Send + 'static,
    ) -> Option<R> {
        let id = self.id;
        self.mailbox.ask(move |worker| worker.call(id, action)).flatten()
    }

    /// Runs `action` on the task's thread, in turn with calls, and does not wait for it.
    pub fn post(&self, action: impl FnOnce(&mut T, &mut Io<'_>) + Send + 'static) {
        let id = self.id;
        self.mailbox.post(move |worker| worker.call(id, action).unwrap_or_default());
    }
}

impl<T> Drop for Handle<T> {
    fn drop(&mut self) {
        let id = self.id;
        self.mailbox.post(move |worker| worker.detach(id));
    }
}

/// Keeps the packet threads' mailboxes short, since a reader's call waits behind all that is in them.
pub(crate) struct CommandLimit<'a> {
    engine: &'a Engine,
    count: usize,
}

impl CommandLimit<'_> {
    const MAX_QUEUED: usize = 64;

    pub fn count(&mut self) {
        self.count += 1;
        if self.count.is_multiple_of(Self::MAX_QUEUED) {
            self.engine.flush();
        }
    }
}

fn explain(what: String) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{what}: {error}"))
}
