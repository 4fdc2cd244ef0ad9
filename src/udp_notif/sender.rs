//! The thread of one receiver instance. It waits for no other, and nothing waits for it until the agent stops.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::config::Instance;
use super::queue::{Backlog, Queue};
use super::status::Status;
use super::transmitter::Transmitter;
use crate::datastore::Waker;
use crate::net::Targets;
use crate::subscriptions::Publisher;
use crate::subscriptions::configured::{Assignment, Deliveries, Startup};
use crate::threads::Thread;

/// How long a sender that is ending may take over what it has queued.
const LINGER: Duration = Duration::from_secs(10);

/// What all senders use.
pub(super) struct Services {
    pub publisher: Arc<Publisher>,
    pub targets: Arc<Targets>,
    pub startup: Startup,
    pub backlog: Backlog,
    /// The agent is about to stop.
    pub stopping: CancellationToken,
}

/// Dropping it waits for the thread.
pub(super) struct Sender {
    pub instance: Arc<Instance>,
    pub assignments: Vec<Assignment>,
    pub status: Arc<Mutex<Status>>,
    orders: Arc<Mutex<Orders>>,
    ending: CancellationToken,
    waker: Waker,
    _thread: Thread,
}

/// What the thread has yet to take up.
#[derive(Default)]
struct Orders {
    configuration: Option<(Arc<Instance>, Vec<Assignment>)>,
    retry_now: bool,
    abort: bool,
}

struct Worker {
    name: String,
    deliveries: Deliveries,
    transmitter: Transmitter,
    orders: Arc<Mutex<Orders>>,
    ending: CancellationToken,
    stopping: CancellationToken,
}

impl Sender {
    /// It does nothing until it is configured.
    pub fn start(name: &str, instance: Arc<Instance>, services: &Services) -> io::Result<Self> {
        let Services { publisher, targets, startup, backlog, stopping } = services;
        let datastore = &publisher.datastore;
        let (waker, ending) = (datastore.waker(), CancellationToken::new());
        let (status, orders) = (Arc::new(Mutex::new(Status::new(name))), Arc::<Mutex<Orders>>::default());
        let queue = Queue::new(&datastore.budget, backlog.clone(), instance.segmentation);
        let worker = Worker {
            name: name.to_owned(),
            deliveries: Deliveries::new(publisher.clone(), waker.clone(), *startup),
            transmitter: Transmitter::new(
                instance.clone(),
                queue,
                status.clone(),
                targets.clone(),
                ending.clone(),
            )?,
            orders: orders.clone(),
            ending: ending.clone(),
            stopping: stopping.clone(),
        };
        let (guard, woken) = (datastore.panic_monitor.guard("the UDP-notif sender"), waker.clone());
        let thread = Thread::spawn("udp-notif", move || {
            let _guard = guard;
            worker.run(&woken);
        })?;
        Ok(Self { instance, assignments: Vec::new(), status, orders, ending, waker, _thread: thread })
    }

    /// `instance` is the collector that it was started for.
    pub fn configure(&mut self, instance: Arc<Instance>, assignments: Vec<Assignment>) {
        self.orders.lock().configuration = Some((instance.clone(), assignments.clone()));
        (self.instance, self.assignments) = (instance, assignments);
        self.waker.wake();
    }

    pub fn retry_now(&self) {
        self.orders.lock().retry_now = true;
        self.waker.wake();
    }

    /// Has it send what it has, and end.
    pub fn finish(&self) {
        self.ending.cancel();
        self.waker.wake();
    }

    /// Has one that is finishing give up what it has queued.
    pub fn abort(&self) {
        self.orders.lock().abort = true;
        self.waker.wake();
    }

    pub fn is_finished(&self) -> bool {
        Arc::strong_count(&self.orders) == 1
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.finish();
    }
}

impl Worker {
    fn run(mut self, waker: &Waker) {
        self.transmitter.wait(waker, None);
        let mut deadline = None;
        loop {
            // Before the turn, so that the turn has all that came before the end.
            if self.ending.is_cancelled() {
                deadline.get_or_insert_with(|| Instant::now() + LINGER);
            }
            let next = self.take_turn();
            if let Some(deadline) = deadline {
                let is_done = self.transmitter.is_idle() && next != Some(Duration::ZERO);
                let is_late = Instant::now() >= deadline || self.orders.lock().abort;
                if is_done || is_late || !self.transmitter.is_open() {
                    break;
                }
            }
            if next != Some(Duration::ZERO) {
                let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
                self.transmitter.wait(waker, next.into_iter().chain(left).min());
            }
        }
        if !self.transmitter.is_idle() {
            warn!(instance = ?self.name, "UDP-notif messages were still queued when their sender ended");
        }
    }

    /// Says how soon it needs another.
    fn take_turn(&mut self) -> Option<Duration> {
        let Self { deliveries, transmitter, .. } = self;
        let (configuration, retry_now) = {
            let mut orders = self.orders.lock();
            (orders.configuration.take(), std::mem::take(&mut orders.retry_now))
        };
        if let Some((instance, assignments)) = configuration {
            if transmitter.queue.set_segmentation(instance.segmentation) {
                deliveries.restart();
            }
            transmitter.reconfigure(instance);
            deliveries.assign(assignments, &mut transmitter.queue);
        }
        if retry_now {
            transmitter.retry_now();
        }
        if transmitter.connect() | transmitter.take_announcement() {
            deliveries.restart();
        }
        let sending = transmitter.send();
        if let Some(fault) = transmitter.fault() {
            deliveries.disconnect(&fault);
            return sending;
        }
        let was_idle = transmitter.is_idle();
        let delivering = deliveries.deliver(&mut transmitter.queue, self.stopping.is_cancelled());
        let sending = if was_idle && !transmitter.is_idle() { Some(Duration::ZERO) } else { sending };
        sending.into_iter().chain(delivering).min()
    }
}
