//! One packet thread: its loop over deadlines, sockets and commands, each in bounded portions.

use std::any::Any;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use smallvec::SmallVec;

use super::closer::Closer;
use super::files::Files;
use super::flow::is_trace_probe;
use super::load::{BUSY_SLEEP, LoadDetector};
use super::port::{Port, SocketKind};
use super::routes::{Domain, Role, Route, Routes};
use super::task::{Io, Task};
use super::tasks::{Slot, Tasks};
use crate::sys::udp::{Batch, IcmpMessage, Socket};
use crate::sys::{cache, clock, process};
use crate::time::{Monotonic, SECOND};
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
const REPLIES_PER_CALL: usize = 8;
const SHORT: usize = 256;

/// The same for the probes of a busy thread, whose times the kernel takes.
const PROBES_PER_CALL: usize = 16;

type Command = Box<dyn FnOnce(&mut Worker) + Send>;

/// The management side's way to a packet thread.
#[derive(Clone)]
pub(super) struct Mailbox(Arc<Channels>);

struct Channels {
    commands: SyncSender<Command>,
    epoll: Epoll,
    wakeup: EventFd,
    /// The thread has been woken for its commands, and has not yet begun to take them.
    is_woken: AtomicBool,
}

impl Mailbox {
    pub fn post(&self, command: impl FnOnce(&mut Worker) + Send + 'static) {
        if self.0.commands.send(Box::new(command)).is_ok() {
            self.wake();
        }
    }

    /// For a packet thread, which must not wait: the command is dropped if the queue is full.
    pub fn try_post(&self, command: impl FnOnce(&mut Worker) + Send + 'static) {
        if self.0.commands.try_send(Box::new(command)).is_ok() {
            self.wake();
        }
    }

    fn wake(&self) {
        if !self.0.is_woken.swap(true, SeqCst) {
            // The write fails only when the counter is full, which takes 2^64 commands.
            let _ = self.0.wakeup.write(1);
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
        self.0.watch(socket, key)
    }
}

impl Channels {
    fn watch(&self, socket: &Socket, key: usize) -> io::Result<()> {
        Ok(self.epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, key as u64))?)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Discards {
    /// No task wanted them.
    pub unclaimed: u64,
    /// The socket's buffer was full.
    pub overflow: u64,
}

pub(super) struct Worker {
    pub discards: Discards,
    channels: Arc<Channels>,
    timer: TimerFd,
    armed: Option<Monotonic>,
    /// By file descriptor.
    ports: Vec<Option<Box<Port>>>,
    routes: Routes,
    tasks: Tasks,
    datagrams: Batch,
    load: LoadDetector,
    /// A busy thread reads one shared socket in every pass, and spares the kernel telling of each datagram there.
    polled: Option<usize>,
    closer: Closer,
    /// It watches and reads no socket.
    is_suspended: bool,
    stopped: bool,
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
        let channels = Arc::new(Channels { commands, epoll, wakeup, is_woken: false.into() });
        let mailbox = Mailbox(channels.clone());
        let thread = std::thread::Builder::new().name(name).spawn(move || {
            let _guard = guard;
            Self::new(channels, timer).run(&inbox);
        })?;
        Ok((mailbox, thread))
    }

    fn new(channels: Arc<Channels>, timer: TimerFd) -> Self {
        Self {
            discards: Discards::default(),
            channels,
            timer,
            armed: None,
            ports: Vec::new(),
            routes: Routes::default(),
            tasks: Tasks::new(),
            datagrams: Batch::for_datagrams(),
            load: LoadDetector::default(),
            polled: None,
            closer: Closer::default(),
            is_suspended: false,
            stopped: false,
        }
    }

    fn run(mut self, inbox: &Receiver<Command>) {
        let mut events = [EpollEvent::empty(); SOCKETS_PER_PASS];
        let mut commands_wait = false;
        let mut all_read = true;
        // If this is refused, naps may be 50 µs longer.
        let _ = nix::sys::prctl::set_timerslack(1);
        process::ask_for_short_slices();
        while !self.stopped {
            let mut looked = clock::monotonic();
            let is_busy = self.load.is_busy(looked) || !self.stop_polling();
            if is_busy && all_read && !commands_wait {
                looked = self.sleep_while_busy(looked);
            }
            let waits = !is_busy && !commands_wait && self.arm(looked);
            let timeout = if waits { EpollTimeout::NONE } else { EpollTimeout::ZERO };
            // Only a signal makes the wait fail.
            let Ok(count) = self.channels.epoll.wait(&mut events, timeout) else { continue };
            self.wake_tasks(is_busy);

            all_read = count < events.len();
            for event in &events[..count] {
                if let Some(Some(port)) = self.ports.get(event.data() as usize) {
                    cache::prefetch(&**port);
                }
            }
            if let Some(key) = self.polled {
                all_read &= self.read(key, EpollFlags::EPOLLIN);
            }
            for event in &events[..count] {
                match event.data() {
                    TIMER => looked = looked.max(self.armed.unwrap_or_default().min(clock::monotonic())),
                    WAKEUP => commands_wait = true,
                    key => {
                        all_read &= self.read(key as usize, event.events());
                        if is_busy && self.polled.is_none() && self.datagrams.lengths().count() > 1 {
                            self.start_polling(key as usize);
                        }
                    }
                }
            }
            // Under a flood the sockets are never empty, and still probes must time out.
            self.tasks.read_until =
                self.tasks.read_until.max(if all_read { looked } else { looked + -SECOND });

            if commands_wait {
                self.channels.is_woken.swap(false, SeqCst);
                let mut done = 0;
                for command in inbox.try_iter().take(COMMANDS_PER_PASS) {
                    command(&mut self);
                    done += 1;
                }
                commands_wait = done == COMMANDS_PER_PASS;
            }
        }
    }

    fn start_polling(&mut self, key: usize) {
        let port = self.ports.get(key).and_then(Option::as_ref).filter(|port| port.is_shared());
        if port.is_some_and(|port| self.channels.epoll.delete(port.socket()).is_ok()) {
            self.polled = Some(key);
        }
    }

    /// Returns whether every socket is watched now. The kernel may lack the memory.
    fn stop_polling(&mut self) -> bool {
        if let Some(key) = self.polled
            && self.ports[key].as_ref().is_none_or(|port| self.channels.watch(port.socket(), key).is_ok())
        {
            self.polled = None;
        }
        self.polled.is_none()
    }

    /// Sleeps, without watching the sockets, for as long as the tasks can bear. Returns the time afterwards.
    fn sleep_while_busy(&self, now: Monotonic) -> Monotonic {
        let end = self.tasks.latest_wake(now + BUSY_SLEEP);
        if end > now {
            clock::sleep_until(end);
        }
        clock::monotonic()
    }

    /// Sets the timer to the next deadline. Returns false if that has come.
    fn arm(&mut self, now: Monotonic) -> bool {
        let next = self.tasks.next_deadline().map(|(deadline, _)| deadline);
        if next.is_some_and(|next| next <= now) {
            return false;
        }
        if std::mem::replace(&mut self.armed, next) == next {
            return true;
        }
        let time = clock::timespec(next.map_or(0, |next| next.0));
        self.timer.set(Expiration::OneShot(time), TimerSetTimeFlags::TFD_TIMER_ABSTIME).is_ok()
    }

    /// On a busy thread, the probes of tasks that follow each other on a shared socket leave together.
    fn wake_tasks(&mut self, is_busy: bool) {
        let now = clock::monotonic();
        let due: SmallVec<[_; WAKES_PER_PASS]> = self.tasks.due(now).take(WAKES_PER_PASS).collect();
        let mut latest_key = None;
        for (done, &index) in due.iter().enumerate() {
            self.tasks.prefetch_following(&due, done);
            let key = self.tasks.slots[index].socket();
            let next_key = due.get(done + 1).map(|&next| self.tasks.slots[next].socket());
            if let Some(port) =
                next_key.filter(|&next| next != key).and_then(|next| self.ports[next].as_deref())
            {
                cache::prefetch(port);
            }
            if latest_key != Some(key) || self.tasks.queued() == PROBES_PER_CALL {
                self.send_queued(latest_key.replace(key));
            }
            let Some(port) = &mut self.ports[key] else { break };
            port.prefetch();
            port.latest_sender = index;
            // In a batch, a raw socket would stop at a probe that this host's queue drops, and then send it again.
            self.tasks.is_batching = is_busy && port.is_shared() && port.kind == SocketKind::Udp;
            self.tasks.wake(index, port, now);
        }
        self.tasks.is_batching = false;
        self.send_queued(latest_key);
    }

    fn send_queued(&mut self, key: Option<usize>) {
        if let Some(port) = key.filter(|_| self.tasks.queued() > 0).and_then(|key| self.ports[key].as_mut()) {
            self.tasks.send_queued(port);
        }
    }

    /// Reads one batch from a socket. Returns whether that emptied it.
    fn read(&mut self, key: usize, ready: EpollFlags) -> bool {
        // The command that brings a new socket may still be in the queue.
        let Some(Some(port)) = self.ports.get_mut(key).filter(|_| !self.is_suspended) else { return true };
        let tasks = &mut self.tasks;
        let readable = ready.contains(EpollFlags::EPOLLIN);
        if readable {
            // On a socket of its own, the reply is for that task.
            if !port.is_shared() {
                self.routes.prefetch(port.latest_sender);
                tasks.prefetch(port.latest_sender);
            }
            port.socket().receive(&mut self.datagrams);
        }
        // After the datagrams, so that the departure of every probe that they answer is known.
        tasks.read_late_departures(port, ready.contains(EpollFlags::EPOLLERR));
        if !readable {
            return true;
        }

        let now = tasks.clock.now();
        self.load.count(self.datagrams.lengths().count(), now.monotonic);
        let listening = port.listeners > 0;
        let domain = port.domain();
        // The aggregate's socket gets the same datagrams as that of a member link.
        let is_copy = port.is_on_member_link();
        tasks.is_batching = !is_copy
            && port.backlog_end.is_none()
            && self.datagrams.is_full()
            && self.datagrams.lengths().all(|length| length <= SHORT);
        let mut expected = SmallVec::<[_; Batch::CAPACITY]>::new();
        if port.is_shared() && !listening && port.kind == SocketKind::Udp {
            let (sources, local) = (self.datagrams.sources(), port.routed_as(port.address));
            expected.extend(sources.filter_map(|source| self.routes.session(domain, source, local)));
        }
        for (done, datagram) in self.datagrams.datagrams(port.address).enumerate() {
            tasks.prefetch_following(&expected, done);
            port.backlog_end.take_if(|end| *end < datagram.arrived);
            if datagram.to_group && !port.is_first || is_trace_probe(datagram.payload) {
                continue;
            }
            let datagram = match (port.kind == SocketKind::RawIcmp).then(|| IcmpMessage::read(datagram)) {
                None => datagram,
                Some(Some(IcmpMessage::EchoReply(reply))) => reply,
                Some(Some(IcmpMessage::Error { local, error })) => {
                    let mut senders = self.routes.matching(domain, error.destination, local);
                    senders.any(|index| tasks.slots[index].task.icmp_error(&error, &now));
                    continue;
                }
                Some(None) => continue,
            };
            let local = port.routed_as(datagram.destination);
            let matching = || self.routes.matching(domain, datagram.source, local);
            // On a further port of a sweep, the other tasks of its first port have no say.
            let is_further = local.port() != datagram.destination.port();
            let is_asked = |slot: &Slot| !is_further || slot.sockets.contains(&key);
            let mut declined_by = None;
            let mut claimed = false;
            for index in matching() {
                if !is_asked(&tasks.slots[index]) {
                    continue;
                }
                claimed = tasks.enter(index, port, |task, io| {
                    io.declined_by = declined_by;
                    task.receive(&datagram, io)
                });
                if claimed {
                    break;
                }
                declined_by = declined_by.into_iter().chain([self.routes.role(index)]).min();
            }
            claimed = claimed
                || matching().any(|index| {
                    let slot = &mut tasks.slots[index];
                    is_asked(slot) && slot.task.count_stray(&datagram, &now)
                });
            self.discards.unclaimed += u64::from(listening && !claimed && !is_copy);
            if tasks.queued() == REPLIES_PER_CALL {
                tasks.send_queued(port);
            }
        }
        tasks.is_batching = false;
        if tasks.queued() > 0 {
            tasks.send_queued(port);
        }
        port.backlog_end.take_if(|_| !self.datagrams.is_full());
        if self.datagrams.is_full() || self.datagrams.lengths().sum::<usize>() >= BACKLOG {
            let dropped = port.look_for_drops(now.monotonic);
            self.discards.overflow += if listening { dropped.into() } else { 0 };
        }
        !self.datagrams.is_full()
    }

    /// Calls a task with its own socket.
    fn enter<R>(&mut self, index: usize, action: impl FnOnce(&mut dyn Task, &mut Io<'_>) -> R) -> Option<R> {
        let key = self.tasks.slots[index].socket();
        Some(self.tasks.enter(index, self.ports[key].as_mut()?, action))
    }

    pub fn open_socket(&mut self, key: usize, port: Box<Port>) {
        if self.ports.len() <= key {
            self.ports.resize_with(key + 1, || None);
        }
        if self.is_suspended {
            _ = self.channels.epoll.delete(port.socket());
        }
        self.ports[key] = Some(port);
    }

    /// For an inherited socket.
    pub fn count_drops_from(&mut self, key: usize, drops: u32) {
        self.ports[key].iter_mut().for_each(|port| port.drops = drops);
    }

    pub fn suspend(&mut self) {
        (self.is_suspended, self.polled) = (true, None);
        self.ports.iter().flatten().for_each(|port| _ = self.channels.epoll.delete(port.socket()));
    }

    /// Returns how many datagrams the sockets of listeners have dropped meanwhile.
    pub fn resume(&mut self) -> u64 {
        if !std::mem::take(&mut self.is_suspended) {
            return 0;
        }
        let (now, mut dropped) = (self.tasks.clock.now(), 0);
        for (key, port) in self.ports.iter_mut().enumerate() {
            let Some(port) = port else { continue };
            if let Err(cause) = self.channels.watch(port.socket(), key) {
                tracing::error!("cannot read the socket at {}: {cause}", port.address);
            }
            if port.listeners > 0 {
                port.backlog_end = Some(now.wall);
                dropped += u64::from(port.look_for_drops(now.monotonic));
            }
        }
        self.discards.overflow += dropped;
        dropped
    }

    pub fn allow_spare_socket(&mut self, key: usize, files: Arc<Files>) {
        if let Some(port) = &mut self.ports[key] {
            port.files = Some(files);
        }
    }

    pub fn close_socket(&mut self, key: usize) {
        // What waits here may be for a task that stays, on another socket of the port.
        self.read(key, EpollFlags::EPOLLIN);
        self.polled = self.polled.filter(|&polled| polled != key);
        if let Some(port) = self.ports[key].take() {
            // It fails only for a socket that is not watched.
            let _ = self.channels.epoll.delete(port.socket());
            if port.is_on_member_link() {
                self.closer.close(port);
            }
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
        let first = sockets[0];
        let domain = self.ports[first].as_deref().map_or(Domain::Network(Default::default()), Port::domain);
        for &key in sockets.iter().skip(1).filter(|_| role == Role::Session) {
            if let Ok([Some(first), Some(further)]) = self.ports.get_disjoint_mut([first, key]) {
                further.follow(first);
            }
        }
        let index = self.tasks.insert(id, task, sockets);
        if let Some(port) = &mut self.ports[first] {
            port.latest_sender = index;
        }
        self.routes.insert(domain, route, role, index);
        self.count_listeners(index, 1);
        if let Some(peer) = route.peer.filter(|_| role == Role::Session) {
            for listener in self.routes.listeners(domain, route.port) {
                self.tasks.slots[listener].task.session_attached(peer, route.port);
            }
        }
        self.enter(index, |task, io| task.wake(io));
    }

    pub fn detach(&mut self, id: u64) {
        let Some(index) = self.tasks.find(id) else { return };
        self.enter(index, |task, io| task.close(io));
        self.count_listeners(index, -1);
        self.routes.remove(index);
        self.tasks.remove(index);
    }

    pub fn call<T: Task, R>(&mut self, id: u64, action: impl FnOnce(&mut T, &mut Io<'_>) -> R) -> Option<R> {
        let index = self.tasks.find(id)?;
        self.enter(index, |task, io| Some(action((task as &mut dyn Any).downcast_mut()?, io)))?
    }

    pub fn stop(&mut self) {
        self.stopped = true;
    }

    fn count_listeners(&mut self, index: usize, change: isize) {
        let slot = &self.tasks.slots[index];
        for &key in slot.sockets.iter().filter(|_| self.routes.role(index) == Role::Listener) {
            if let Some(port) = &mut self.ports[key] {
                port.listeners = port.listeners.saturating_add_signed(change);
            }
        }
    }
}
