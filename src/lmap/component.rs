//! Ties the Measurement Agent to the datastore.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::alarm::Alarm;
use super::calendar::system_zone;
use super::catalogue::Catalogue;
use super::config::Delta;
use super::driver::{Driver, now};
use super::queue::Queue;
use super::scheduler::Scheduler;
use super::{Channels, Error, Settings, Task, state};
use crate::alarms::{Alarms, Status};
use crate::datastore::{Change, Component, MetricFamily, Notifier, Plan};
use crate::results::Results;
use crate::store::{self, Borrower};
use crate::time::Timestamp;
use crate::vitals::PanicMonitor;
use crate::yang::model::{ietf_lmap_control, ippmd_lmap, ippmd_lmap_deviations};
use crate::yang::{self, Builder, ImplementedModule, Node};

pub(crate) const MODULES: &[ImplementedModule] =
    &[ietf_lmap_control::MODULE, ippmd_lmap::MODULE, ippmd_lmap_deviations::MODULE];

/// An empty file takes about half of this.
const MIN_QUEUE_BYTES: u64 = 64 << 10;

pub(crate) struct Lmap {
    pub channels: Channels,
    driver: Arc<Driver>,
    alarms: Arc<Alarms>,
    results: Arc<Results>,
    runtime: Handle,
    running: Mutex<Option<JoinHandle<()>>>,
    started: Timestamp,
    tags: Vec<String>,
}

impl Lmap {
    /// Runs on the current Tokio runtime. `tasks` come before the report task and the allowed programs.
    pub fn start(
        settings: &Settings,
        folder: &Path,
        tasks: Vec<Arc<dyn Task>>,
        notifier: Notifier,
        alarms: Arc<Alarms>,
        results: Arc<Results>,
        panic_monitor: &PanicMonitor,
    ) -> Result<Self, Error> {
        let refuse = |name: &str, problem: String| Err(Error::Setting { name: name.into(), problem });
        if settings.queue_bytes < MIN_QUEUE_BYTES {
            return refuse("queue-bytes", format!("it must be at least {MIN_QUEUE_BYTES}"));
        }
        if settings.tags.iter().any(String::is_empty) {
            return refuse("tags", "a tag cannot be empty".into());
        }
        let channels = Channels::default();
        channels.prepare(&settings.channels)?();
        let catalogue = Catalogue::new(settings, channels.clone(), tasks)?;
        let (queue, marks) = Queue::open(folder, settings.queue_bytes)?;
        let scheduler =
            Scheduler::new(settings.max_running.get(), marks, system_zone, rand::make_rng()).into();
        let driver = Arc::new(Driver {
            scheduler,
            wake: Notify::new(),
            has_contact: false.into(),
            shutdown: CancellationToken::new(),
            catalogue,
            queue,
            runs: Arc::default(),
            notifier,
        });
        let runtime = Handle::current();
        let driving = driver.clone().run();
        let guard = panic_monitor.guard("the LMAP scheduler");
        let running = Mutex::new(Some(runtime.spawn(async move {
            let _guard = guard;
            driving.await;
        })));
        Ok(Self {
            channels,
            driver,
            alarms,
            results,
            runtime,
            running,
            started: Timestamp::now(),
            tags: settings.tags.clone(),
        })
    }
}

impl Component for Lmap {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, yang::Error> {
        let delta = Delta::read(change)?;
        Ok(Box::new(move || {
            if let Some(delta) = delta {
                let has_new_rule = delta.alarm_rules.iter().any(|(_, rule)| rule.is_some());
                self.driver.scheduler.lock().configure(delta, now());
                if has_new_rule {
                    self.alarms.replay();
                }
                self.driver.wake.notify_one();
            }
        }))
    }

    fn state(&self, root: &mut Builder) {
        ietf_lmap_control::Writer::of(root)
            .lmap(|lmap| state::write(&self.driver, self.started, &self.tags, lmap));
    }

    fn metrics(&self) -> Vec<MetricFamily> {
        super::schedule_metrics::families(&self.driver)
    }

    fn lend_files(&self, borrower: Borrower<'_>) -> Result<(), store::Error> {
        borrower(self.driver.queue.lock().lend())
    }

    fn erase(&self) -> Result<(), store::Error> {
        self.runtime.block_on(self.driver.await_runs());
        self.driver.queue.lock().erase()
    }

    fn ready(&self) {
        // Only now are the shelves and the maintenance windows known.
        let (driver, results) = (self.driver.clone(), self.results.clone());
        self.alarms.set_listener(Some(Box::new(move |changes| observe(&driver, &results, changes))));
        self.alarms.replay();
        self.driver.scheduler.lock().start(now());
        self.driver.wake.notify_one();
    }

    fn contact(&self) {
        // A commit may hold the scheduler, and no request is to wait for that.
        let was_lost = self.driver.scheduler.try_lock().map(|mut scheduler| scheduler.contact(now()));
        self.driver.has_contact.fetch_or(was_lost.is_none(), SeqCst);
        if was_lost != Some(false) {
            self.driver.wake.notify_one();
        }
    }

    fn stop(&self) {
        self.driver.shutdown.cancel();
        if let Some(running) = self.running.lock().take() {
            // A panic in it has been reported already.
            _ = self.runtime.block_on(running);
        }
    }
}

impl Drop for Lmap {
    fn drop(&mut self) {
        // The listener holds the results, which hold the alarms.
        self.alarms.set_listener(None);
        self.driver.shutdown.cancel();
    }
}

/// Runs on the thread that changed the alarms, so that nothing queues up between the two.
fn observe(driver: &Driver, results: &Results, changes: Vec<Status>) {
    if !driver.scheduler.lock().has_alarm_events() {
        return;
    }
    for status in changes {
        let alarm = Alarm::new(status, results);
        driver.scheduler.lock().observe(alarm, now());
    }
    driver.wake.notify_one();
}

/// Finds what a commit of `configuration` would be refused for.
pub(crate) fn check(configuration: &Node) -> Result<(), yang::Error> {
    let before = Node::empty(&configuration.schema);
    Delta::read(&Change { before, after: configuration.clone(), forced: false }).map(drop)
}
