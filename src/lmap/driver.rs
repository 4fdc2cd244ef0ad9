//! Gives the scheduler the real clock, and carries out what it decides.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::alarm::Details;
use super::catalogue::Catalogue;
use super::queue::{Input, Queue};
use super::record::Record;
use super::scheduler::{Command, Completion, Job, Scheduler};
use super::task::{Outcome, Run};
use crate::datastore::Notifier;
use crate::store::queue::{Reader, SHARED};
use crate::sys::clock;
use crate::time::{Now, SECOND};
use crate::yang::model::ippmd_lmap;

/// How long a task that is told to finish may take.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// The statuses that the agent gives a run itself: `EX_TEMPFAIL`, a shell's "not found", and SIGKILL.
const NO_STORAGE: i32 = 75;
const NOT_FOUND: i32 = 127;
const KILLED: i32 = -9;

pub(super) struct Driver {
    pub scheduler: Mutex<Scheduler>,
    /// Notified after anything has been told to the scheduler.
    pub wake: Notify,
    /// The controller has been heard from, and the scheduler has yet to be told.
    pub has_contact: AtomicBool,
    pub shutdown: CancellationToken,
    pub catalogue: Catalogue,
    pub queue: Queue,
    /// Shared by the runs, each until its result is stored.
    pub runs: Arc<RwLock<()>>,
    pub notifier: Notifier,
}

pub(super) fn now() -> Now {
    Now { monotonic: clock::monotonic(), wall: clock::wall(), ..Now::default() }
}

impl Driver {
    /// Ends after `shutdown`, once every action has finished and its result is stored.
    pub async fn run(self: Arc<Self>) {
        let mut jobs = JoinSet::new();
        let mut stops = HashMap::new();
        while !self.shutdown.is_cancelled() {
            let (commands, deadline, has_events) = {
                let mut scheduler = self.scheduler.lock();
                let now = now();
                if self.has_contact.swap(false, SeqCst) {
                    scheduler.contact(now);
                }
                (scheduler.poll(now), scheduler.next_deadline(now), scheduler.has_events())
            };
            for command in commands {
                match command {
                    Command::Save(changes) => self.queue.save(changes).await,
                    Command::Start(job) => {
                        let stop = stops.entry(job.id).or_insert(self.shutdown.child_token());
                        let run = self.clone().run_job(job, stop.clone());
                        let running = self.runs.clone().try_read_owned();
                        jobs.spawn(async move {
                            let _running = running;
                            run.await
                        });
                    }
                    Command::Stop(job) => {
                        if let Some(stop) = stops.get(&job) {
                            stop.cancel();
                        }
                    }
                }
            }
            // No timer tells of a step of the wall clock.
            let pause =
                deadline.map_or(10 * SECOND, |deadline| (deadline - clock::monotonic()).clamp(0, SECOND));
            tokio::select! {
                () = sleep(Duration::from_nanos(pause as u64)), if has_events || deadline.is_some() => {}
                () = self.wake.notified() => {}
                () = self.shutdown.cancelled() => {}
            }
            while let Some(Ok(job)) = jobs.try_join_next() {
                stops.remove(&job);
            }
        }
        let unsaved = self.scheduler.lock().take_unsaved();
        self.queue.save(unsaved).await;
        while jobs.join_next().await.is_some() {}
    }

    /// Waits for the runs that have been told to finish.
    pub async fn await_runs(&self) {
        _ = tokio::time::timeout(2 * STOP_TIMEOUT, self.runs.write()).await;
    }

    async fn run_job(self: Arc<Self>, mut job: Box<Job>, stop: CancellationToken) -> u64 {
        let is_piped = job.next.is_some();
        // What a pipeline hands to the report task must outlast a collector that is down.
        let reporter =
            job.next.take().filter(|(_, task)| self.catalogue.is_reporter(task)).map(|(name, _)| name);
        let destinations = job.action.destinations.iter().map(|schedule| (schedule.clone(), SHARED.into()));
        let mut addresses: Vec<_> =
            destinations.chain(reporter.clone().map(|name| (job.schedule.clone(), name))).collect();
        let reader = Reader {
            schedule: job.schedule.clone(),
            action: job.action.name.clone(),
            peers: job.readers.take(),
        };
        let input = self.queue.input(reader, job.piped.take());
        let extent = input.extent();
        let alarm = job.alarm.as_ref().map(|alarm| alarm.details()).unwrap_or_default();

        // RFC 8193, Section 3.7: old results are kept and new measurements wait. What drains a queue goes on.
        let is_full = !addresses.is_empty() && extent.is_none() && !self.make_room().await;
        if is_full {
            addresses.clear();
        }
        // A reaction is run for its effect, and would never be run later.
        let held = is_full && job.alarm.is_none();
        let outcome = if held {
            Outcome { status: NO_STORAGE, ..Outcome::failure("not run, since the queue of results is full") }
        } else {
            self.run_task(&job, alarm.clone(), input, stop).await
        };
        let mut record = job.record;
        record.note_alarm(alarm);
        let time = clock::wall();
        record.conflicts = self.scheduler.lock().release(job.id);
        let mut message = record.complete(outcome, time);

        if is_full && !held && record.status == 0 {
            record.status = NO_STORAGE;
            message = "run, but the result is dropped, since the queue of results is full".into();
        }
        let taken = extent.filter(|_| record.status == 0);
        if let Err(cause) = self.queue.exchange(taken, &record, addresses).await {
            record.status = NO_STORAGE;
            message = format!("the result could not be stored: {cause}");
        }
        let completion = Completion { time, status: record.status, message: message.clone() };
        let output = (is_piped && reporter.is_none() && !is_full).then(|| record.clone());
        self.scheduler.lock().finish(&job.schedule, job.id, completion, output);
        self.notify(record, message).await;
        self.wake.notify_one();
        job.id
    }

    async fn run_task(&self, job: &Job, alarm: Details, input: Input, stop: CancellationToken) -> Outcome {
        let config = job.task.clone().unwrap_or_default();
        let task = match self.catalogue.resolve(&config) {
            Ok((_, task)) => task.clone(),
            Err(cause) => return Outcome { status: NOT_FOUND, ..Outcome::failure(cause) },
        };
        let options = job.record.options.clone();
        let mut run =
            Run { agent: job.agent.clone(), task: config, options, alarm, input, stop: stop.clone() };
        // On its own, so that a panic in it is only a failed run.
        let mut work = AbortOnDropHandle::new(tokio::spawn(async move {
            let outcome = task.run(&mut run).await;
            run.input
                .fault
                .map_or(outcome, |cause| Outcome::failure(format!("cannot read the input: {cause}")))
        }));
        let overdue = async {
            stop.cancelled().await;
            sleep(STOP_TIMEOUT).await;
        };
        tokio::select! {
            outcome = &mut work => outcome.unwrap_or_else(|_| Outcome::failure("the task has panicked")),
            () = overdue => Outcome { status: KILLED, ..Outcome::failure("the task did not finish when it was told to") },
        }
    }

    /// Whether the queue is below its quota, if need be without what waits for nobody.
    async fn make_room(&self) -> bool {
        if !self.queue.is_full() {
            return true;
        }
        let mut orphans = self.queue.usage.lock().addresses();
        {
            let scheduler = self.scheduler.lock();
            orphans.retain(|(schedule, action)| {
                let entry = scheduler.schedules().get(schedule.as_str());
                entry.is_none_or(|entry| {
                    action != SHARED && entry.actions.iter().all(|each| *each.config.name != **action)
                })
            });
        }
        while self.queue.is_full()
            && let Some((schedule, action)) = orphans.pop()
        {
            self.queue.discard(schedule, action).await;
        }
        !self.queue.is_full()
    }

    async fn notify(&self, record: Record, message: String) {
        let notifier = self.notifier.clone();
        let publish = move || {
            notifier.publish_result(|root| {
                ippmd_lmap::Writer::of(root)
                    .action_result(|out| record.write_notification(out.message(message)));
            });
        };
        // It fails only if the runtime is going down.
        _ = tokio::task::spawn_blocking(publish).await;
    }
}
