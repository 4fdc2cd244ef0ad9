//! The scheduler on a virtual clock, configured through the real model.

mod alarms;
mod example;
mod runs;
mod suppressions;
mod timing;

use std::sync::LazyLock;

use rand::SeedableRng;
use serde_json::{Value, json};

use super::*;
use crate::datastore::Change;
use crate::lmap::MODULES;
use crate::lmap::alarm::Alarm;
use crate::lmap::record::Record;
use crate::time::{Nanos, SECOND, Timestamp};
use crate::yang::{Node, Schema, Validated, testing};

static SCHEMA: LazyLock<Schema> =
    LazyLock::new(|| Schema::load(&[crate::results::MODULES, MODULES].concat(), None, Vec::new()).unwrap());

/// A Thursday.
const START: &str = "2026-01-01T00:00:00Z";

/// Stands in for the driver. An action takes the seconds of its option `takes`, and ends with its `status`.
struct World {
    scheduler: Scheduler,
    now: Now,
    tree: Node,
    stored: Marks,
    /// With the time at which each will end.
    jobs: Vec<(Monotonic, Box<Job>)>,
    /// Of the finished actions, in that order.
    results: Vec<Record>,
    /// The alarm list.
    alarms: Vec<Alarm>,
}

fn at(text: &str) -> Timestamp {
    text.parse().unwrap()
}

/// The time so many seconds after [`START`].
fn second(seconds: i64) -> String {
    (at(START) + seconds * SECOND).to_string()
}

/// A whole configuration, with the one task `t`.
fn lmap(events: Value, schedules: Value, suppressions: Value) -> Value {
    json!({
        "tasks": {"task": [{"name": "t"}]},
        "events": {"event": events},
        "schedules": {"schedule": schedules},
        "suppressions": {"suppression": suppressions},
    })
}

fn action(name: &str, takes: u32) -> Value {
    json!({"name": name, "task": "t", "option": [{"id": "takes", "value": takes.to_string()}]})
}

/// A schedule with one action, `a`, and the suppression tag `m`.
fn schedule(name: &str, start: &str, takes: u32) -> Value {
    json!({"name": name, "start": start, "suppression-tag": ["m"], "action": [action("a", takes)]})
}

fn every(name: &str, interval: u32) -> Value {
    json!({"name": name, "periodic": {"interval": interval, "start": START}})
}

fn once(name: &str, seconds: i64) -> Value {
    json!({"name": name, "one-off": {"time": second(seconds)}})
}

fn with(mut object: Value, name: &str, value: impl Into<Value>) -> Value {
    object[name] = value.into();
    object
}

fn tree(text: &str) -> Node {
    Validated::empty(&SCHEMA).validate_change(&SCHEMA, testing::tree(&SCHEMA, text)).unwrap().0.tree
}

impl World {
    fn new(lmap: &Value) -> Self {
        Self::starting(START, 256, lmap)
    }

    fn starting(time: &str, max_running: usize, lmap: &Value) -> Self {
        let mut world = Self {
            scheduler: Scheduler::new(max_running, Marks::new(), |_| 0, StdRng::seed_from_u64(1)),
            now: Now { wall: at(time), ..Now::default() },
            tree: Node::empty(&SCHEMA.root),
            stored: Marks::new(),
            jobs: Vec::new(),
            results: Vec::new(),
            alarms: Vec::new(),
        };
        world.configure(lmap);
        world.scheduler.start(world.now);
        world.pass(0)
    }

    fn configure(&mut self, lmap: &Value) {
        let after = tree(&json!({"ietf-lmap-control:lmap": lmap}).to_string());
        let before = std::mem::replace(&mut self.tree, after.clone());
        if let Some(delta) = Delta::read(&Change { before, after, forced: false }).unwrap() {
            self.scheduler.configure(delta, self.now);
            self.replay_alarms();
        }
    }

    fn replay_alarms(&mut self) {
        self.alarms.iter().for_each(|alarm| self.scheduler.observe(alarm.clone(), self.now));
    }

    fn edit(mut self, lmap: &Value) -> Self {
        self.configure(lmap);
        self.pass(0)
    }

    /// Kills the agent, and starts it again so many seconds later.
    fn restart(mut self, seconds: i64) -> Self {
        self.now = Now { wall: self.now.wall + seconds * SECOND, ..Now::default() };
        self.jobs.clear();
        self.scheduler = Scheduler::new(256, self.stored.clone(), |_| 0, StdRng::seed_from_u64(2));
        let change = Change { before: Node::empty(&SCHEMA.root), after: self.tree.clone(), forced: true };
        self.scheduler.configure(Delta::read(&change).unwrap().unwrap(), self.now);
        self.replay_alarms();
        self.scheduler.start(self.now);
        self.pass(0)
    }

    fn step_clock(mut self, seconds: i64) -> Self {
        self.now.wall = self.now.wall + seconds * SECOND;
        self.pass(0)
    }

    fn contact(mut self) -> Self {
        self.scheduler.contact(self.now);
        self.pass(0)
    }

    /// Wakes the scheduler only when it asks for that, or when an action ends.
    fn pass(mut self, seconds: i64) -> Self {
        let until = self.now.monotonic + seconds * SECOND;
        loop {
            self.finish_due();
            self.scheduler.poll(self.now).into_iter().for_each(|command| self.handle_command(command));
            let ends = self.jobs.iter().map(|(end, _)| *end);
            let next = ends.chain(self.scheduler.next_deadline(self.now)).min().filter(|next| *next <= until);
            let monotonic = next.unwrap_or(until).max(self.now.monotonic);
            self.now = Now { monotonic, wall: self.now.wall_at(monotonic), ..self.now };
            if next.is_none() {
                return self;
            }
        }
    }

    fn handle_command(&mut self, command: Command) {
        match command {
            Command::Start(job) => self.jobs.push((self.now.monotonic + option(&job, "takes") * SECOND, job)),
            Command::Stop(id) => {
                self.jobs.iter_mut().find(|(_, job)| job.id == id).unwrap().0 = self.now.monotonic
            }
            Command::Save(changes) => {
                self.stored.retain(|subject, _| !changes.contains_key(subject));
                self.stored.extend(changes.into_iter().filter_map(|(subject, mark)| Some((subject, mark?))));
            }
        }
    }

    fn finish_due(&mut self) {
        for (_, job) in self.jobs.extract_if(.., |(end, _)| *end <= self.now.monotonic) {
            let time = self.now.wall;
            let status = option(&job, "status") as i32;
            let conflicts = self.scheduler.release(job.id);
            self.scheduler.finish(
                &job.schedule,
                job.id,
                Completion { time, status, message: String::new() },
                None,
            );
            let mut record = Record { end: Some(time), status, conflicts, ..job.record };
            record.note_alarm(job.alarm.map(|alarm| alarm.details()).unwrap_or_default());
            self.results.push(record);
        }
    }

    fn of(&self, schedule: &str) -> impl Iterator<Item = &Record> {
        self.results.iter().filter(move |result| result.schedule.as_deref() == Some(schedule))
    }

    /// When the finished actions of a schedule began, in seconds after [`START`].
    fn starts(&self, schedule: &str) -> Vec<i64> {
        self.of(schedule).map(|result| seconds(result.start)).collect()
    }

    /// Each finished action of a schedule, as "name start-end".
    fn spans(&self, schedule: &str) -> Vec<String> {
        let span = |it: &Record| {
            format!("{} {}-{}", it.action.as_ref().unwrap(), seconds(it.start), seconds(it.end.unwrap()))
        };
        self.of(schedule).map(span).collect()
    }

    /// Invocations, suppressions, overlaps and failures: of the schedule, and then of each action.
    fn counts(&self, schedule: &str) -> Vec<[u32; 4]> {
        let entry = &self.scheduler.schedules()[schedule];
        let all = [&entry.counters].into_iter().chain(entry.actions.iter().map(|action| &action.counters));
        all.map(|it| [it.invocations.0, it.suppressions.0, it.overlaps.0, it.failures.0]).collect()
    }
}

fn option(job: &Job, id: &str) -> Nanos {
    let option = job.action.options.iter().find(|option| option.id == id);
    option.map_or(0, |option| option.value.as_ref().unwrap().parse().unwrap())
}

fn seconds(time: Timestamp) -> i64 {
    assert_eq!(time.0 % SECOND, 0, "{time} is no whole second");
    (time - at(START)) / SECOND
}
