//! The packet threads, which every active measurement shares.
//!
//! A measurement is a [`Task`]: a state machine that is handed its datagrams and woken at its deadlines.
//! The management side binds sockets, attaches tasks to them and calls into the tasks, all through a
//! queue. It waits for the packet threads; they never wait for it. A thread with no deadline sleeps.
//!
//! On one UDP port number, everything to and from one peer lives on one thread. Datagrams find their task by
//! [`Route`], whichever socket of that port and network instance they arrive on. So any mix of senders and reflectors
//! can share a port.

mod clock;
mod closer;
mod codec;
pub(crate) mod echo;
mod endpoint;
mod ends;
mod event;
mod files;
mod flow;
mod handle;
mod handover;
mod load;
mod micro_session;
mod overflows;
mod pacer;
pub(crate) mod packet;
mod pending_summary;
mod port;
mod prober;
mod prober_io;
mod prober_state;
mod relay;
mod routes;
mod schedule;
mod sockets;
mod task;
mod tasks;
#[cfg(test)]
pub(crate) mod testing;
mod transmitter;
mod worker;

use std::io;
use std::num::NonZeroUsize;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

pub(crate) use clock::Clock;
pub(crate) use codec::{Codec, Rejection};
pub(crate) use endpoint::{BindError, Endpoint};
pub(crate) use ends::{StartError, check_ends, is_link_local, unspecified};
pub(crate) use event::{Event, Progress};
pub(crate) use files::{FileClaim, Files};
pub(crate) use flow::{Flow, TRACE_MARK, Transport};
use handle::Attached;
pub(crate) use handle::{Handle, Replicas};
pub(crate) use handover::SavedSockets;
pub(crate) use micro_session::{MemberId, MicroSender, MicroSessionIds};
pub(crate) use pacer::Stream;
pub(crate) use pending_summary::PendingSummary;
use portable_atomic::AtomicU64;
pub(crate) use prober::Prober;
pub(crate) use prober_io::ProberIo;
pub(crate) use prober_state::{ProberFault, ProberState, SILENCE, Stage};
pub(crate) use routes::{Role, Route};
pub(crate) use schedule::Schedule;
use serde::Deserialize;
pub(crate) use sockets::Binding;
use sockets::Placement;
pub(crate) use task::{Io, Task};
pub(crate) use worker::Discards;
use worker::{Mailbox, Worker};

use crate::sys::process;
use crate::vitals::PanicMonitor;

/// The `[engine]` table of the settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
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
    threads: Threads,
    sockets: sockets::Table,
    next_task: AtomicU64,
}

/// Dropping it ends them.
#[derive(Default)]
struct Threads {
    mailboxes: Vec<Mailbox>,
    handles: Vec<JoinHandle<()>>,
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
        let mut threads = Threads::default();
        let mut cpus = settings.cpus.iter().cycle();
        for index in 0..count {
            let (mailbox, thread) =
                Worker::spawn(format!("packets-{index}"), panic_monitor.guard("a packet thread"))?;
            threads.mailboxes.push(mailbox);
            let thread = threads.handles.push_mut(thread);
            if let Some(&cpu) = cpus.next() {
                process::pin(thread, cpu)
                    .map_err(explain(format!("cannot pin a packet thread to CPU {cpu}")))?;
            }
            if let Some(priority) = settings.realtime_priority {
                process::make_realtime(thread, priority)
                    .map_err(explain(format!("cannot give a packet thread real-time priority {priority}")))?;
            }
        }
        let sockets = sockets::Table::new(process::raise_open_file_limit()?, threads.mailboxes.clone());
        Ok(Self { threads, sockets, next_task: 0.into() })
    }

    /// Opens a socket, or shares the one that is open at `endpoint`. It closes with its last binding.
    pub fn bind(&self, endpoint: &Endpoint) -> Result<Binding, BindError> {
        self.sockets.bind(endpoint)
    }

    /// Opens a UDP socket on a free port for one task, which is told of the ICMP errors that its datagrams meet.
    pub fn bind_with_errors(&self, endpoint: &Endpoint) -> Result<Binding, BindError> {
        self.sockets.bind_with_errors(endpoint)
    }

    /// For a task that sends ICMP echo requests with [`Binding::echo_identifier`], and takes that for its port. It gets
    /// whole ICMP messages from port zero, and is told of errors.
    pub fn bind_icmp(&self, endpoint: &Endpoint) -> Result<Binding, BindError> {
        self.sockets.bind_icmp(endpoint)
    }

    /// Counts a socket that is opened elsewhere, so that it too leaves files for management.
    pub fn claim_file(&self) -> Result<FileClaim, BindError> {
        self.sockets.files.claim()
    }

    /// For a thread that claims files and must not keep the engine alive.
    #[cfg(feature = "kernel-reflector")]
    pub fn files(&self) -> std::sync::Arc<Files> {
        self.sockets.files.clone()
    }

    /// Runs `task`, which exchanges packets with `route`'s peer through `binding`, until its handle is dropped.
    pub fn attach<T: Task>(&self, task: T, route: Route, binding: Binding) -> Handle<T> {
        self.attach_to_ports(task, route, binding, Box::default())
    }

    /// Opens the `ports` that a sweep sends from beside that of `first`. Only sweeps with the same first port can
    /// share them.
    pub fn bind_further(
        &self,
        first: &Binding,
        ports: impl Iterator<Item = u16>,
    ) -> Result<Vec<Binding>, BindError> {
        ports.map(|port| self.sockets.bind_further(first, port)).collect()
    }

    /// As [`Self::attach`]. The task also gets what its peer sends to the `further` sockets, and says by
    /// [`Task::next_socket`] which to send from. Each is on the port of `binding`, or of [`Self::bind_further`].
    pub fn attach_to_ports<T: Task>(
        &self,
        task: T,
        route: Route,
        binding: Binding,
        further: Box<[Binding]>,
    ) -> Handle<T> {
        let placement = self.sockets.place_session(route, &binding, &further);
        Handle::new(self.place(Box::new(task), Role::Session, route, placement), binding, further)
    }

    /// Answers whoever matches `route`, with a task from `make` on each thread that serves the port. `bindings`
    /// must all be on that port.
    pub fn listen<T: Task>(
        &self,
        mut make: impl FnMut() -> T,
        route: Route,
        bindings: Vec<Binding>,
    ) -> Replicas<T> {
        let placements = self.sockets.place_listener(&bindings);
        let place = |placement| self.place(Box::new(make()), Role::Listener, route, placement);
        Replicas::new(placements.into_iter().map(place).collect(), bindings)
    }

    /// Waits until the packet threads have done all that they were told.
    pub fn flush(&self) {
        self.threads.mailboxes.iter().for_each(Mailbox::flush);
    }

    /// For whoever attaches or detaches many tasks in a row.
    pub fn command_limit(&self) -> CommandLimit<'_> {
        CommandLimit { engine: self, count: 0 }
    }

    /// What was sent to the sockets of listeners and reached none.
    pub fn discards(&self) -> Discards {
        let each = self.threads.mailboxes.iter().filter_map(|mailbox| mailbox.ask(|worker| worker.discards));
        each.fold(Discards::default(), |sum, each| Discards {
            unclaimed: sum.unclaimed + each.unclaimed,
            overflow: sum.overflow + each.overflow,
        })
    }

    fn place<T: Task>(&self, task: Box<T>, role: Role, route: Route, placement: Placement) -> Attached<T> {
        let (mailbox, sockets) = placement;
        let id = self.next_task.fetch_add(1, Ordering::Relaxed);
        mailbox.post(move |worker| worker.attach(id, task, role, route, sockets));
        Attached::new(id, mailbox)
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.post(Worker::stop));
        for thread in self.handles.drain(..) {
            // A panic has already been reported by its thread.
            let _ = thread.join();
        }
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
