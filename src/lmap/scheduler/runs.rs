//! Runs of schedules, and of their actions (RFC 8193, Section 3.7).
//!
//! A run keeps the order and mode that it began with. Each action starts as it is configured by then.

use std::collections::{HashMap, VecDeque};
use std::num::Wrapping;
use std::sync::Arc;

use super::events::Trigger;
use super::{Command, Scheduler};
use crate::lmap::alarm::Alarm;
use crate::lmap::config::{Action, Agent, Mode, Name, Schedule, TaskConfig};
use crate::lmap::record::{Conflict, Record};
use crate::time::{Monotonic, Now, Timestamp};

/// A result names this many of the actions that overlapped it, at most.
const MAX_CONFLICTS: usize = 100;

pub(in crate::lmap) type JobId = u64;

/// One run of one action.
pub(in crate::lmap) struct Job {
    pub id: JobId,
    pub agent: Arc<Agent>,
    pub action: Arc<Action>,
    /// `None` only in a stored configuration that is not valid.
    pub task: Option<Arc<TaskConfig>>,
    pub schedule: Name,
    /// The result, as far as it is known at the start.
    pub record: Record,
    /// The alarm that started the run.
    pub alarm: Option<Arc<Alarm>>,
    /// The actions that share the schedule's queue, if this is one of them.
    pub readers: Option<Arc<[Name]>>,
    /// The output of the stage before, in a pipeline.
    pub piped: Option<Record>,
    /// The stage after, in a pipeline.
    pub next: Option<(Name, Arc<TaskConfig>)>,
}

/// A schedule and its state.
pub(in crate::lmap) struct Entry {
    pub config: Schedule,
    pub counters: Counters,
    pub actions: Vec<ActionEntry>,
    run: Option<Run>,
}

pub(in crate::lmap) struct ActionEntry {
    pub config: Arc<Action>,
    pub counters: Counters,
    pub last: Option<Completion>,
    pub last_failed: Option<Completion>,
    pub job: Option<JobId>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::lmap) struct Counters {
    pub invocations: Wrapping<u32>,
    pub suppressions: Wrapping<u32>,
    pub overlaps: Wrapping<u32>,
    pub failures: Wrapping<u32>,
    pub last_invocation: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::lmap) struct Completion {
    pub time: Timestamp,
    pub status: i32,
    pub message: String,
}

struct Run {
    number: u64,
    mode: Mode,
    trigger: Trigger,
    deadline: Option<Monotonic>,
    readers: Arc<[Name]>,
    /// The actions that have not had their turn.
    remaining: VecDeque<Name>,
    /// Those that have started and not finished.
    jobs: Vec<JobId>,
    piped: Option<Record>,
    failed: bool,
}

/// An action whose task is at work.
pub(super) struct Running {
    schedule: Name,
    action: Arc<Action>,
    conflicts: Vec<Conflict>,
    stopped: bool,
}

impl Entry {
    pub fn is_running(&self) -> bool {
        self.run.is_some()
    }

    fn count(&mut self, counter: fn(&mut Counters) -> &mut Wrapping<u32>) {
        *counter(&mut self.counters) += 1;
        self.actions.iter_mut().for_each(|action| *counter(&mut action.counters) += 1);
    }
}

impl Running {
    fn record_conflict(&mut self, other: &Self) {
        if self.conflicts.len() < MAX_CONFLICTS {
            let conflict = Conflict {
                schedule_name: Some(other.schedule.clone()),
                action_name: Some(other.action.name.clone()),
                task_name: Some(other.action.task.clone()),
            };
            if !self.conflicts.contains(&conflict) {
                self.conflicts.push(conflict);
            }
        }
    }
}

impl Scheduler {
    /// Notes that a job's task has ended, and returns the actions that overlapped it.
    pub fn release(&mut self, job: JobId) -> Vec<Conflict> {
        self.running.remove(&job).map(|running| running.conflicts).unwrap_or_default()
    }

    /// Notes that a job's result is safe, so that its schedule can go on. `output` is for the next stage.
    pub fn finish(&mut self, schedule: &Name, job: JobId, completion: Completion, output: Option<Record>) {
        let Some(entry) = self.schedules.get_mut(schedule) else { return };
        let Some(run) = entry.run.as_mut().filter(|run| run.jobs.contains(&job)) else { return };
        run.jobs.retain(|other| *other != job);
        run.piped = output;
        run.failed |= completion.status != 0;
        if let Some(action) = entry.actions.iter_mut().find(|action| action.job == Some(job)) {
            if completion.status != 0 {
                // Once for a series of like failures.
                if action.last.as_ref().is_none_or(|last| last.status != completion.status) {
                    let name = &action.config.name;
                    let Completion { status, message, .. } = &completion;
                    tracing::warn!(
                        "the LMAP action {name:?} of {schedule:?} failed with status {status}: {message:?}"
                    );
                }
                action.counters.failures += 1;
                action.last_failed = Some(completion.clone());
            }
            action.job = None;
            action.last = Some(completion);
        }
        self.advance_run(schedule);
    }

    pub(super) fn configure_schedule(&mut self, name: Name, new: Option<(Schedule, Vec<Action>)>) {
        let Some((config, actions)) = new else {
            self.stop_run(&name);
            self.schedules.remove(&name);
            return;
        };
        let (counters, old, run) = match self.schedules.remove(&name) {
            Some(entry) => (entry.counters, entry.actions, entry.run),
            None => (Counters::default(), Vec::new(), None),
        };
        let mut old: HashMap<_, _> =
            old.into_iter().map(|action| (action.config.name.clone(), action)).collect();
        let mut entries = Vec::new();
        for config in actions.into_iter().map(Arc::new) {
            entries.push(match old.remove(&config.name) {
                Some(action) => ActionEntry { config, ..action },
                None => ActionEntry {
                    config,
                    counters: Counters::default(),
                    last: None,
                    last_failed: None,
                    job: None,
                },
            });
        }
        self.schedules.insert(name, Entry { config, counters, actions: entries, run });
        old.into_values().filter_map(|removed| removed.job).for_each(|job| self.stop_job(job));
    }

    pub(super) fn begin_run(&mut self, name: &Name, trigger: &Trigger, now: Now) {
        let Some(entry) = self.schedules.get_mut(name) else { return };
        if self.suppressions.suppresses(&entry.config.suppression_tags) {
            return entry.count(|counters| &mut counters.suppressions);
        }
        if entry.run.is_some() {
            return entry.count(|counters| &mut counters.overlaps);
        }
        entry.counters.invocations += 1;
        entry.counters.last_invocation = Some(now.wall);
        let deadline = entry.config.duration.map(|duration| now.monotonic + duration);
        self.deadlines.extend(deadline.map(|deadline| (deadline, name.clone())));
        let mode = entry.config.mode;
        let remaining = entry.actions.iter().map(|action| action.config.name.clone());
        self.serial += 1;
        entry.run = Some(Run {
            number: self.serial,
            mode,
            trigger: trigger.clone(),
            deadline,
            readers: remaining.clone().take(if mode == Mode::Parallel { usize::MAX } else { 1 }).collect(),
            remaining: remaining.collect(),
            jobs: Vec::new(),
            piped: None,
            failed: false,
        });
        self.advance_run(name);
    }

    /// Tells the running actions of a schedule to finish, and starts no more of them in this run.
    pub(super) fn stop_run(&mut self, name: &Name) {
        let Some(run) = self.schedules.get_mut(name).and_then(|entry| entry.run.as_mut()) else { return };
        run.remaining.clear();
        if let Some(deadline) = run.deadline.take() {
            self.deadlines.remove(&(deadline, name.clone()));
        }
        run.jobs.clone().into_iter().for_each(|job| self.stop_job(job));
        self.advance_run(name);
    }

    /// Stops what an active suppression with `stop-running` matches.
    pub(super) fn stop_suppressed(&mut self) {
        let busy = self.running.values().map(|running| &running.schedule).chain(self.waiting.values());
        let hit = |name: &&Name| {
            self.schedules
                .get(*name)
                .is_some_and(|entry| self.suppressions.stop(&entry.config.suppression_tags))
        };
        busy.filter(hit).cloned().collect::<Vec<_>>().iter().for_each(|name| self.stop_run(name));
        let actions = self
            .running
            .iter()
            .filter(|(_, running)| self.suppressions.stop(&running.action.suppression_tags));
        actions.map(|(job, _)| *job).collect::<Vec<_>>().into_iter().for_each(|job| self.stop_job(job));
    }

    /// Starts waiting actions while there is room, those of the oldest run first.
    pub(super) fn launch(&mut self, now: Now) {
        while self.running.len() < self.max_running
            && let Some((_, name)) = self.waiting.pop_first()
        {
            if let Some(job) = self.next_job(&name, now) {
                let schedule = name.clone();
                let action = job.action.clone();
                let mut new = Running { schedule, action, conflicts: Vec::new(), stopped: false };
                for other in self.running.values_mut() {
                    new.record_conflict(other);
                    other.record_conflict(&new);
                }
                self.running.insert(job.id, new);
                self.commands.push(Command::Start(Box::new(job)));
            }
            self.advance_run(&name);
        }
    }

    /// Gives the next action of a run its turn. `None` if it is suppressed or no longer configured.
    fn next_job(&mut self, name: &Name, now: Now) -> Option<Job> {
        let entry = self.schedules.get_mut(name)?;
        let run = entry.run.as_mut()?;
        let turn = run.remaining.pop_front()?;
        let piped = run.piped.take();
        let next = run.remaining.front().filter(|_| run.mode == Mode::Pipelined).and_then(|next| {
            let action = entry.actions.iter().find(|action| action.config.name == *next)?;
            Some((next.clone(), self.tasks.get(&action.config.task)?.clone()))
        });
        let action = entry.actions.iter_mut().find(|action| action.config.name == turn)?;
        if self.suppressions.suppresses(&action.config.suppression_tags) {
            action.counters.suppressions += 1;
            return None;
        }
        self.serial += 1;
        action.job = Some(self.serial);
        action.counters.invocations += 1;
        action.counters.last_invocation = Some(now.wall);
        run.jobs.push(self.serial);
        let task = self.tasks.get(&action.config.task).cloned();
        let record = Record {
            event: Some(run.trigger.time),
            cycle_number: run.trigger.cycle_number.clone(),
            ..Record::begin(name, &entry.config, &action.config, task.as_deref(), now.wall)
        };
        Some(Job {
            id: self.serial,
            agent: self.agent.clone(),
            action: action.config.clone(),
            task,
            schedule: name.clone(),
            record,
            alarm: run.trigger.alarm.clone(),
            readers: run.readers.contains(&turn).then(|| run.readers.clone()),
            piped,
            next,
        })
    }

    /// Lines up the next action of a run if it may start, and ends the run if nothing is left.
    fn advance_run(&mut self, name: &Name) {
        let Some(entry) = self.schedules.get_mut(name) else { return };
        let Some(run) = &entry.run else { return };
        if !run.remaining.is_empty() && (run.jobs.is_empty() || run.mode == Mode::Parallel) {
            self.waiting.insert(run.number, name.clone());
            return;
        }
        self.waiting.remove(&run.number);
        if run.jobs.is_empty() {
            if let Some(deadline) = run.deadline {
                self.deadlines.remove(&(deadline, name.clone()));
            }
            entry.counters.failures += u32::from(run.failed);
            entry.run = None;
        }
    }

    fn stop_job(&mut self, job: JobId) {
        if let Some(running) = self.running.get_mut(&job).filter(|running| !running.stopped) {
            running.stopped = true;
            self.commands.push(Command::Stop(job));
        }
    }
}
