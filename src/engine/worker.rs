//! One packet thread: its loop over deadlines, sockets and commands, each in bounded portions.

use std::any::Any;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use foldhash::HashMap;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use slab::Slab;
use smallvec::SmallVec;

use super::clock::Clock;
use super::load::{BUSY_SLEEP, LoadDetector};
use super::port::Port;
use super::routes::{Role, Route, Routes};
use super::task::{Io, Task};
use crate::sys::clock;
use crate::sys::outbox::Outbox;
use crate::sys::udp::{Batch, Socket};
use crate::time::{Monotonic, Nanos, SECOND};
use crate::vitals::Guard;

const TIMER: u64 = u64::MAX;
const WAKEUP: u64 = u64::MAX - 1;

/// Commands that may wait. The management side blocks beyond that.
const QUEUE: usize = 256;
const COMMANDS_PER_PASS: usize = 16;
const WAKES_PER_PASS: usize = 32;
const SOCKETS_PER_PASS: usize = 128;

/// A read of this many bytes, or a full batch, may have come from a full socket buffer.
const BACKLOG: usize = 32 * 1024;

/// The replies that share a system call, when a whole batch of short datagrams was waiting. Each waits for
/// the sending of those before it, unseen by its timestamp, so they are few.
const GROUP: usize = 8;
const _: () = assert!(Batch::CAPACITY.is_multiple_of(GROUP));
const SHORT: usize = 256;

type Command = Box<dyn FnOnce(&mut Worker) + Send>;

/// The management side's way to a packet thread.
#[derive(Clone)]
pub(super) struct Mailbox {
    commands: SyncSender<Command>,
    signals: Arc<Signals>,
}

struct Signals {
    epoll: Epoll,
    wakeup: EventFd,
}

impl Mailbox {
    pub fn post(&self, command: impl FnOnce(&mut Worker) + Send + 'static) {
        if self.commands.send(Box::new(command)).is_ok() {
            // The write fails only when the counter is full, which takes 2^64 commands.
            let _ = self.signals.wakeup.write(1);
        }
    }

    /// Returns nothing if the thread has stopped.
    pub fn ask<R: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Worker) -> R + Send + 'static,
    ) -> Option<R> {
        let (answer, answered) = sync_channel(1);
        self.post(move |worker| drop(answer.send(command(worker))));
        answered.recv().ok()
    }

    pub fn flush(&self) {
        self.ask(|_| ());
    }

    /// Done here and not by a command, so that a failure can refuse a commit.
    pub fn watch(&self, socket: &Socket, key: usize) -> io::Result<()> {
        Ok(self.signals.epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, key as u64))?)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Discards {
    /// No task wanted them.
    pub unclaimed: u64,
    /// The socket's buffer was full.
    pub overflow: u64,
}

pub(super) struct Worker {
    pub discards: Discards,
    signals: Arc<Signals>,
    timer: TimerFd,
    armed: Option<Monotonic>,
    /// By file descriptor.
    ports: Vec<Option<Port>>,
    routes: Routes,
    tasks: Tasks,
    datagrams: Batch,
    departures: Batch,
    load: LoadDetector,
    stopped: bool,
}

/// The tasks, and what each call into one needs.
struct Tasks {
    slots: Slab<Slot>,
    by_id: HashMap<u64, usize>,
    deadlines: BTreeSet<(Monotonic, usize)>,
    clock: Clock,
    buffer: Vec<u8>,
    read_until: Monotonic,
    outbox: Outbox,
    grouping: bool,
}

struct Slot {
    id: u64,
    task: Box<dyn Task>,
    deadline: Option<Monotonic>,
    slack: Nanos,
    role: Role,
    route: Route,
    sockets: SmallVec<[usize; 2]>,
}

impl Worker {
    pub fn spawn(name: String, guard: Guard) -> io::Result<(Mailbox, JoinHandle<()>)> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let wakeup = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        // Unlike the timeout of a wait, a timer descriptor is given no slack.
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        // Both are edge-triggered, so neither is ever read.
        epoll.add(&wakeup, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, WAKEUP))?;
        epoll.add(&timer, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, TIMER))?;
        let (commands, inbox) = sync_channel(QUEUE);
        let signals = Arc::new(Signals { epoll, wakeup });
        let mailbox = Mailbox { commands, signals: signals.clone() };
        let thread = std::thread::Builder::new().name(name).spawn(move || {
            let _guard = guard;
            Self::new(signals, timer).run(&inbox);
        })?;
        Ok((mailbox, thread))
    }

    fn new(signals: Arc<Signals>, timer: TimerFd) -> Self {
        let tasks = Tasks {
            slots: Slab::new(),
            by_id: HashMap::default(),
            deadlines: BTreeSet::new(),
            clock: Clock::new(),
            buffer: vec![0; 1 << 16],
            read_until: clock::monotonic(),
            outbox: Outbox::default(),
            grouping: false,
        };
        Self {
            discards: Discards::default(),
            signals,
            timer,
            armed: None,
            ports: Vec::new(),
            routes: Routes::default(),
            tasks,
            datagrams: Batch::for_datagrams(),
            departures: Batch::for_departures(),
            load: LoadDetector::default(),
            stopped: false,
        }
    }

    fn run(mut self, inbox: &Receiver<Command>) {
        let mut events = [EpollEvent::empty(); SOCKETS_PER_PASS];
        let mut commands_wait = false;
        let mut all_read = true;
        // If this is refused, naps may be 50 µs longer.
        let _ = nix::sys::prctl::set_timerslack(1);
        while !self.stopped {
            let mut looked = clock::monotonic();
            let is_busy = self.load.is_busy(looked);
            if is_busy && all_read && !commands_wait {
                looked = self.sleep_while_busy(looked);
            }
            let waits = !is_busy && !commands_wait && self.arm(looked);
            let timeout = if waits { EpollTimeout::NONE } else { EpollTimeout::ZERO };
            // Only a signal makes the wait fail.
            let Ok(count) = self.signals.epoll.wait(&mut events, timeout) else { continue };
            self.wake_tasks();

            all_read = count < events.len();
            for event in &events[..count] {
                match event.data() {
                    TIMER => looked = looked.max(self.armed.unwrap_or_default().min(clock::monotonic())),
                    WAKEUP => commands_wait = true,
                    key => all_read &= self.read(key as usize, event.events()),
                }
            }
            // Under a flood the sockets are never empty, and still probes must time out.
            self.tasks.read_until =
                self.tasks.read_until.max(if all_read { looked } else { looked + -SECOND });

            if commands_wait {
                let mut done = 0;
                for command in inbox.try_iter().take(COMMANDS_PER_PASS) {
                    command(&mut self);
                    done += 1;
                }
                commands_wait = done == COMMANDS_PER_PASS;
            }
        }
    }

    /// Sleeps, without watching the sockets, for as long as the tasks can bear. Returns the time afterwards.
    fn sleep_while_busy(&self, now: Monotonic) -> Monotonic {
        let mut end = now + BUSY_SLEEP;
        for &(deadline, index) in &self.tasks.deadlines {
            if deadline >= end {
                break;
            }
            end = end.min(deadline + self.tasks.slots[index].slack);
        }
        if end > now {
            clock::sleep_until(end);
        }
        clock::monotonic()
    }

    /// Sets the timer to the next deadline. Returns false if that has come.
    fn arm(&mut self, now: Monotonic) -> bool {
        let next = self.tasks.deadlines.first().map(|&(deadline, _)| deadline);
        if next.is_some_and(|next| next <= now) {
            return false;
        }
        if std::mem::replace(&mut self.armed, next) == next {
            return true;
        }
        let time = Duration::from_nanos(next.map_or(0, |next| next.0 as u64));
        self.timer.set(Expiration::OneShot(time.into()), TimerSetTimeFlags::TFD_TIMER_ABSTIME).is_ok()
    }

    fn wake_tasks(&mut self) {
        let now = clock::monotonic();
        for _ in 0..WAKES_PER_PASS {
            let Some(&(_, index)) = self.tasks.deadlines.first().filter(|(due, _)| *due <= now) else {
                return;
            };
            self.enter(index, |task, io| task.wake(io));
            // A task that waits for the sockets to be read goes behind the others that are due.
            if self.tasks.slots[index].deadline.is_some_and(|due| due <= now) {
                self.tasks.set_deadline(index, Some(now + 1));
            }
        }
    }

    /// Reads one batch from a socket. Returns whether that emptied it.
    fn read(&mut self, key: usize, ready: EpollFlags) -> bool {
        // The command that brings a new socket may still be in the queue.
        let Some(Some(port)) = self.ports.get_mut(key) else { return true };
        let tasks = &mut self.tasks;
        let readable = ready.contains(EpollFlags::EPOLLIN);
        if readable {
            port.socket.receive(&mut self.datagrams);
        }
        // After the datagrams, so that the departure of every probe that they answer is known.
        if port.awaits_departures() || ready.contains(EpollFlags::EPOLLERR) {
            port.read_departures(&mut self.departures, |id, token, time| {
                if let Some(&index) = tasks.by_id.get(&id) {
                    tasks.slots[index].task.departed(token, time);
                }
            });
        }
        if !readable {
            return true;
        }

        let now = tasks.clock.now();
        self.load.count(self.datagrams.lengths().count(), now.monotonic);
        let listening = port.listeners > 0;
        tasks.grouping = self.datagrams.is_full() && self.datagrams.lengths().all(|length| length <= SHORT);
        for (number, datagram) in (1..).zip(self.datagrams.datagrams(port.address)) {
            let matching = || self.routes.matching(datagram.source, datagram.destination);
            let claimed = matching()
                .any(|index| tasks.enter(index, port, |task, io| task.receive(&datagram, io)))
                || matching().any(|index| tasks.slots[index].task.count_stray(&datagram, &now));
            self.discards.unclaimed += u64::from(listening && !claimed);
            if tasks.grouping && number % GROUP == 0 {
                tasks.send_group(port);
            }
        }
        tasks.grouping = false;
        if self.datagrams.is_full() || self.datagrams.lengths().sum::<usize>() >= BACKLOG {
            let dropped = port.look_for_drops(now.monotonic);
            self.discards.overflow += if listening { dropped.into() } else { 0 };
        }
        !self.datagrams.is_full()
    }

    /// Calls a task with its own socket.
    fn enter<R>(&mut self, index: usize, action: impl FnOnce(&mut dyn Task, &mut Io<'_>) -> R) -> Option<R> {
        let key = *self.tasks.slots[index].sockets.first()?;
        Some(self.tasks.enter(index, self.ports[key].as_mut()?, action))
    }

    pub fn open_socket(&mut self, key: usize, port: Port) {
        if self.ports.len() <= key {
            self.ports.resize_with(key + 1, || None);
        }
        self.ports[key] = Some(port);
    }

    pub fn close_socket(&mut self, key: usize) {
        // What waits here may be for a task that stays, on another socket of the port.
        self.read(key, EpollFlags::EPOLLIN);
        if let Some(port) = self.ports[key].take() {
            // It fails only for a socket that is not watched.
            let _ = self.signals.epoll.delete(&*port.socket);
        }
    }

    pub fn attach(
        &mut self,
        id: u64,
        task: Box<dyn Task>,
        role: Role,
        route: Route,
        sockets: SmallVec<[usize; 2]>,
    ) {
        let slack = task.slack();
        let index = self.tasks.slots.insert(Slot { id, task, deadline: None, slack, role, route, sockets });
        self.tasks.by_id.insert(id, index);
        self.routes.insert(route, role, index);
        self.count_listeners(index, 1);
        self.enter(index, |task, io| task.wake(io));
    }

    pub fn detach(&mut self, id: u64) {
        let Some(index) = self.tasks.by_id.remove(&id) else { return };
        self.enter(index, |task, io| task.close(io));
        self.count_listeners(index, -1);
        self.tasks.set_deadline(index, None);
        self.routes.remove(self.tasks.slots.remove(index).route, index);
    }

    pub fn call<T: Task, R>(&mut self, id: u64, action: impl FnOnce(&mut T, &mut Io<'_>) -> R) -> Option<R> {
        let index = *self.tasks.by_id.get(&id)?;
        self.enter(index, |task, io| Some(action((task as &mut dyn Any).downcast_mut()?, io)))?
    }

    pub fn stop(&mut self) {
        self.stopped = true;
    }

    fn count_listeners(&mut self, index: usize, change: isize) {
        let slot = &self.tasks.slots[index];
        for &key in slot.sockets.iter().filter(|_| slot.role == Role::Listener) {
            if let Some(port) = &mut self.ports[key] {
                port.listeners = port.listeners.saturating_add_signed(change);
            }
        }
    }
}

impl Tasks {
    fn enter<R>(
        &mut self,
        index: usize,
        port: &mut Port,
        action: impl FnOnce(&mut dyn Task, &mut Io<'_>) -> R,
    ) -> R {
        let Slot { id, task, .. } = &mut self.slots[index];
        let buffer = &mut self.buffer[..];
        let clock = &mut self.clock;
        let read_until = self.read_until;
        let outbox = self.grouping.then_some(&mut self.outbox);
        let result = action(&mut **task, &mut Io { buffer, read_until, clock, port, task: *id, outbox });
        let deadline = task.deadline();
        self.set_deadline(index, deadline);
        result
    }

    fn send_group(&mut self, port: &Port) {
        self.outbox.send(&port.socket);
        for (id, error) in self.outbox.failures.drain(..) {
            if let Some(&index) = self.by_id.get(&id) {
                self.slots[index].task.unsent(&error);
            }
        }
    }

    fn set_deadline(&mut self, index: usize, deadline: Option<Monotonic>) {
        let old = std::mem::replace(&mut self.slots[index].deadline, deadline);
        if old != deadline {
            if let Some(old) = old {
                self.deadlines.remove(&(old, index));
            }
            self.deadlines.extend(deadline.map(|deadline| (deadline, index)));
        }
    }
}
