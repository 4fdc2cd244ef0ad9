//! Numbers the queued notifications and sends them at their pace, on a socket that it keeps open.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::config::Instance;
use super::message::Message;
use super::pacer::Pacer;
use super::queue::Queue;
use super::socket::{Connection, OpenError};
use super::status::Status;
use crate::datastore::Waker;
use crate::net::Targets;
use crate::sys::socket::set_dscp;

/// After a failure. It doubles with each further one.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(8);
/// When this host's own queues are full.
const BUSY_RETRY: Duration = Duration::from_millis(20);
/// How long an address is kept if its name can no longer be looked up.
const LOOKUP_RETRY: Duration = Duration::from_secs(30);
/// A send fails once for each ICMP error that an earlier datagram drew. What fails this often is this host's fault.
const ATTEMPTS: usize = 4;

pub(super) struct Transmitter {
    instance: Arc<Instance>,
    pub queue: Queue,
    status: Arc<Mutex<Status>>,
    targets: Arc<Targets>,
    ending: CancellationToken,
    connection: Option<Arc<Connection>>,
    /// When to try to open the socket, or else to look the name up again.
    next_opening: Option<Instant>,
    retry: Duration,
    pacer: Pacer,
    current: Option<Message>,
    datagram: Vec<u8>,
    runtime: Runtime,
}

impl Transmitter {
    pub fn new(
        instance: Arc<Instance>,
        queue: Queue,
        status: Arc<Mutex<Status>>,
        targets: Arc<Targets>,
        ending: CancellationToken,
    ) -> io::Result<Self> {
        let now = Instant::now();
        Ok(Self {
            instance,
            queue,
            status,
            targets,
            ending,
            connection: None,
            next_opening: Some(now),
            retry: FIRST_RETRY,
            pacer: Pacer::new(now),
            current: None,
            datagram: Vec::new(),
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build()?,
        })
    }

    /// Ends when `waker` is woken, after `timeout`, or at an ICMP error.
    pub fn wait(&self, waker: &Waker, timeout: Option<Duration>) {
        let Some(connection) = &self.connection else { return self.runtime.block_on(waker.wait(timeout)) };
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                () = connection.watched.error() => self.take_icmp_error(),
                () = waker.wait(timeout) => {}
            }
        });
    }

    /// Whether an unreachable collector is now to be told of its subscriptions.
    pub fn take_announcement(&self) -> bool {
        let now = Instant::now();
        if self.status.lock().next_announcement().is_none_or(|due| now < due) {
            return false;
        }
        self.take_icmp_error();
        self.status.lock().take_announcement(now)
    }

    pub fn reconfigure(&mut self, instance: Arc<Instance>) {
        if instance.endpoints != self.instance.endpoints {
            self.connection = None;
            self.retry_now();
        }
        let marked =
            self.connection.as_ref().map_or(Ok(()), |it| set_dscp(it.watched.socket(), instance.dscp));
        self.instance = instance;
        if let Err(cause) = marked {
            self.fail(cause);
        }
    }

    pub fn is_open(&self) -> bool {
        self.connection.is_some()
    }

    /// Why no more is to be queued. After a failure, what is queued already goes first and shows if that is over.
    pub fn fault(&self) -> Option<String> {
        let status = self.status.lock();
        let is_up = self.is_open() && !status.is_failing;
        status.last_error.as_ref().filter(|_| !is_up).map(|(cause, _)| cause.clone())
    }

    pub fn is_idle(&self) -> bool {
        self.current.is_none() && self.queue.len() == 0
    }

    /// Has a socket that could not be opened be tried without more delay.
    pub fn retry_now(&mut self) {
        if !self.is_open() {
            self.next_opening = Some(Instant::now());
        }
    }

    /// Opens the socket if that is due, and follows a name to its new address. True if the socket is a new one.
    pub fn connect(&mut self) -> bool {
        if self.next_opening.is_none_or(|due| Instant::now() < due) {
            return false;
        }
        let in_use = self.connection.as_ref().map(|connection| connection.address);
        let opened = match self.instance.endpoints.look_up(&self.targets, in_use, &self.ending, &self.runtime)
        {
            Ok((address, expires)) => {
                self.next_opening = expires;
                if in_use == Some(address) {
                    return false;
                }
                self.open(address)
            }
            Err(_) if in_use.is_some() => {
                self.next_opening = Some(Instant::now() + LOOKUP_RETRY);
                return false;
            }
            Err(cause) => Err(cause),
        };
        opened.map_err(|cause| self.fail(cause)).is_ok()
    }

    /// Sends what the pace allows, and says when it next has something to do. A name that has expired can wait
    /// for the next message.
    pub fn send(&mut self) -> Option<Duration> {
        let wait = self.send_burst();
        let mut status = self.status.lock();
        status.queued_messages = self.queue.len() + usize::from(self.current.is_some());
        let until = |due: Instant| due.saturating_duration_since(Instant::now());
        if !self.is_open() {
            return self.next_opening.map(until);
        }
        if self.is_idle() {
            status.note_working();
        }
        wait.into_iter().chain(status.next_announcement().map(until)).min()
    }

    fn open(&mut self, address: std::net::IpAddr) -> Result<(), OpenError> {
        let connection = Arc::new(self.instance.endpoints.open(address, &self.runtime)?);
        set_dscp(connection.watched.socket(), self.instance.dscp)?;
        self.status.lock().address = Some(address);
        self.connection = Some(connection);
        // A collector does not join segments from two sockets.
        self.current.iter_mut().for_each(Message::rewind);
        Ok(())
    }

    fn take_icmp_error(&self) {
        if let Some(cause) = self.connection.as_ref().and_then(|it| it.watched.take_error()) {
            self.status.lock().note_icmp_error(&cause);
        }
    }

    fn fail(&mut self, cause: impl std::fmt::Display) {
        self.status.lock().note_failure(cause);
        self.connection = None;
        self.next_opening = Some(Instant::now() + self.retry);
        self.retry = (self.retry * 2).min(LONGEST_RETRY);
    }

    fn send_burst(&mut self) -> Option<Duration> {
        let connection = self.connection.clone()?;
        // One moment for the whole burst, so that it ends even at a rate which this machine cannot reach.
        let now = Instant::now();
        loop {
            let mut message = self.current.take().or_else(|| self.next_message())?;
            if let Some(wait) = self.pacer.wait(now) {
                self.current = Some(message);
                return Some(wait.saturating_sub(now.elapsed()));
            }
            message.write(&mut self.datagram);
            match self.send_datagram(&connection) {
                Ok(()) => {}
                Err(cause) if is_passing(&cause) => {
                    self.current = Some(message);
                    return Some(BUSY_RETRY);
                }
                Err(cause) => {
                    let (id, address) = (message.id, connection.address);
                    // No later try would make it smaller.
                    match cause.raw_os_error() {
                        Some(libc::EMSGSIZE) => self.status.lock().note_dropped(id, &cause),
                        _ => self.current = Some(message),
                    }
                    self.fail(format!("cannot send message {id} to {address}: {cause}"));
                    return None;
                }
            }
            self.pacer.count(now, self.datagram.len(), self.instance.max_rate);
            self.current = message.advance().then_some(message);
            if self.current.is_none() {
                self.retry = FIRST_RETRY;
            }
            let mut status = self.status.lock();
            status.note_sent(now);
            status.sent_messages += u64::from(self.current.is_none());
        }
    }

    /// One that is too large uses up its id, so that the collector sees a gap.
    fn next_message(&mut self) -> Option<Message> {
        loop {
            let payload = self.queue.pop()?;
            let mut status = self.status.lock();
            let id = status.next_message_id();
            if payload.is_empty() {
                status.note_dropped(id, "the loaded modules do not describe its event");
                continue;
            }
            match Message::new(status.publisher_id, id, payload, self.instance.segmentation) {
                Ok(message) => return Some(message),
                Err(cause) => status.note_dropped(id, cause),
            }
        }
    }

    fn send_datagram(&self, connection: &Connection) -> io::Result<()> {
        let mut outcome = connection.watched.socket().send(&self.datagram);
        for _ in 1..ATTEMPTS {
            let Err(earlier) = &outcome else { break };
            if is_busy(earlier) {
                break;
            }
            let next = connection.watched.socket().send(&self.datagram);
            if next.as_ref().err().is_none_or(is_passing) {
                self.status.lock().note_icmp_error(earlier);
            }
            outcome = next;
        }
        outcome.map(drop)
    }
}

fn is_busy(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM | libc::EINTR))
}

fn is_passing(error: &io::Error) -> bool {
    is_busy(error) || error.kind() == io::ErrorKind::ConnectionRefused
}
