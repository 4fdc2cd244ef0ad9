//! Decides what runs when (RFC 8193, Section 3). It does no I/O and reads no clock.
//!
//! Its driver passes the time to every call, calls [`Scheduler::poll`] after each and at
//! [`Scheduler::next_deadline`], and carries out the [`Command`]s that it gets. A change of
//! configuration or a trigger costs what it touches, however many schedules there are.

mod alarm_events;
mod checkpoints;
mod events;
mod runs;
mod suppressions;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use rand::rngs::StdRng;

use super::calendar::Zone;
use super::config::{Agent, Delta, Name, TaskConfig};
use super::event::Timing;
use crate::time::{Monotonic, Now};
use alarm_events::AlarmEvent;
pub(super) use alarm_events::Statistics;
use checkpoints::Checkpoints;
use checkpoints::Subject;
pub(super) use checkpoints::{Changes, Marks};
use events::{Events, Trigger};
use runs::Running;
pub(super) use runs::{ActionEntry, Completion, Counters, Entry, Job, JobId};
use suppressions::Suppressions;

pub(super) enum Command {
    /// Run an action, then call [`Scheduler::release`] and [`Scheduler::finish`].
    Start(Box<Job>),
    /// Tell a running action to finish.
    Stop(JobId),
    /// Keep these for the next [`Scheduler::new`].
    Save(Changes),
}

pub(super) struct Scheduler {
    agent: Arc<Agent>,
    tasks: HashMap<Name, Arc<TaskConfig>>,
    schedules: HashMap<Name, Entry>,
    suppressions: Suppressions,
    events: Events,
    /// Those of the events that follow alarms.
    alarm_events: BTreeMap<Name, AlarmEvent>,
    /// For each event, what it does and to whom.
    listeners: HashMap<Name, BTreeSet<(Effect, Name)>>,
    checkpoints: Checkpoints,
    /// The latest contact with the controller, or else the start. `None` before that.
    contacted: Option<Monotonic>,
    /// When the `duration` of a run is over.
    deadlines: BTreeSet<(Monotonic, Name)>,
    /// Schedules with an action that is ready to start, by the number of their run.
    waiting: BTreeMap<u64, Name>,
    running: BTreeMap<JobId, Running>,
    max_running: usize,
    /// Numbers runs and jobs.
    serial: u64,
    commands: Vec<Command>,
}

/// In the order in which the effects of simultaneous triggers take place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Effect {
    StartSuppression,
    EndSuppression,
    EndSchedule,
    StartSchedule,
}

impl Scheduler {
    pub fn new(max_running: usize, marks: Marks, zone: Zone, random: StdRng) -> Self {
        Self {
            agent: Arc::default(),
            tasks: HashMap::new(),
            schedules: HashMap::new(),
            suppressions: Suppressions::default(),
            events: Events::new(zone, random),
            alarm_events: BTreeMap::new(),
            listeners: HashMap::new(),
            checkpoints: Checkpoints { marks, unsaved: Changes::new() },
            contacted: None,
            deadlines: BTreeSet::new(),
            waiting: BTreeMap::new(),
            running: BTreeMap::new(),
            max_running,
            serial: 0,
            commands: Vec::new(),
        }
    }

    /// Takes over a change. Nothing runs before [`Self::start`].
    pub fn configure(&mut self, delta: Delta, now: Now) {
        self.advance(now);
        self.agent = Arc::new(delta.agent);
        for (name, task) in delta.tasks {
            match task {
                Some(task) => self.tasks.insert(name, Arc::new(task)),
                None => self.tasks.remove(&name),
            };
        }
        let mut unsure = BTreeSet::new();
        for (name, event) in delta.events {
            let is_immediate = event.as_ref().is_some_and(|event| event.timing == Timing::Immediate);
            self.events.configure(&name, event, now);
            let subject = Subject::Immediate(name.clone());
            if !is_immediate {
                self.checkpoints.forget(subject);
            } else if self.checkpoints.get(&subject).is_none() {
                self.checkpoints.set(subject, now.wall, true);
                self.events.fire(&name, now.wall, now);
            }
            let listeners = self.listeners.get(&name).into_iter().flatten();
            unsure.extend(
                listeners
                    .take_while(|(effect, _)| *effect <= Effect::EndSuppression)
                    .map(|(_, name)| name.clone()),
            );
        }
        for (name, rule) in delta.alarm_rules {
            self.configure_alarm_event(name, rule);
        }
        for (name, new) in delta.suppressions {
            let [before, after] = [self.suppressions.get(&name), new.as_ref()].map(|config| {
                config.map_or([None, None], |config| [config.start.clone(), config.end.clone()])
            });
            self.rebind_effects(&name, [Effect::StartSuppression, Effect::EndSuppression], before, after);
            if self.suppressions.configure(&name, new, &mut self.checkpoints) {
                unsure.insert(name);
            }
        }
        for (name, new) in delta.schedules {
            let [before, after] =
                [self.schedules.get(&name).map(|entry| &entry.config), new.as_ref().map(|new| &new.0)].map(
                    |config| {
                        config.map_or([None, None], |config| [Some(config.start.clone()), config.end.clone()])
                    },
                );
            self.rebind_effects(&name, [Effect::StartSchedule, Effect::EndSchedule], before, after);
            self.configure_schedule(name, new);
        }
        unsure
            .iter()
            .for_each(|name| self.suppressions.recompute(name, &self.events, &mut self.checkpoints, now));
        self.stop_suppressed();
    }

    /// Notes that the controller has been heard from. Returns whether it had been lost.
    pub fn contact(&mut self, now: Now) -> bool {
        let Some(contacted) = &mut self.contacted else { return false };
        *contacted = now.monotonic;
        let was_lost = self.checkpoints.forget(Subject::Controller);
        if was_lost {
            tracing::info!("the LMAP controller is back");
            self.events.raise(&Timing::ControllerConnected, now);
            self.advance(now);
        }
        was_lost
    }

    pub fn poll(&mut self, now: Now) -> Vec<Command> {
        self.advance(now);
        if self.contacted.is_some() {
            self.fire_alarm_events(now);
        }
        self.launch(now);
        if !self.checkpoints.unsaved.is_empty() {
            let unsaved = self.take_unsaved();
            self.commands.insert(0, Command::Save(unsaved));
        }
        std::mem::take(&mut self.commands)
    }

    /// What the next poll would ask to have saved.
    pub fn take_unsaved(&mut self) -> Changes {
        std::mem::take(&mut self.checkpoints.unsaved)
    }

    /// When to poll next, unless the wall clock steps.
    pub fn next_deadline(&self, now: Now) -> Option<Monotonic> {
        self.contacted?;
        let duration = self.deadlines.first().map(|(deadline, _)| *deadline);
        [self.events.next_deadline(now), duration, self.controller_deadline(), self.alarm_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub fn schedules(&self) -> &HashMap<Name, Entry> {
        &self.schedules
    }

    pub fn suppression_names(&self) -> impl Iterator<Item = &Name> {
        self.suppressions.names()
    }

    /// `None` if there is no such suppression.
    pub fn is_active(&self, suppression: &str) -> Option<bool> {
        self.suppressions.get(suppression).map(|_| self.suppressions.is_active(suppression))
    }

    pub fn is_suppressed(&self, tags: &[String]) -> bool {
        self.suppressions.suppresses(tags)
    }

    /// The agent has started, and has been given all that was stored.
    pub fn start(&mut self, now: Now) {
        self.contacted = Some(now.monotonic);
        let is_stale = |subject: &&Subject| match subject {
            Subject::Controller => false,
            Subject::Immediate(name) => self.events.timing(name).is_none(),
            Subject::Suppression(name) => self.suppressions.get(name).is_none(),
            Subject::Alarm(name, _) => !self.alarm_events.contains_key(name),
        };
        for subject in self.checkpoints.marks.keys().filter(is_stale).cloned().collect::<Vec<_>>() {
            self.checkpoints.forget(subject);
        }
        self.clear_unlisted_alarms(now);
        self.events.raise(&Timing::Startup, now);
    }

    fn advance(&mut self, now: Now) {
        if self.contacted.is_none() {
            return;
        }
        if self.controller_deadline().is_some_and(|deadline| deadline <= now.monotonic) {
            tracing::warn!("the LMAP controller is lost: there was no contact within controller-timeout");
            self.checkpoints.set(Subject::Controller, now.wall, true);
            self.events.raise(&Timing::ControllerLost, now);
        }
        let jumped = self.events.advance(now);
        if jumped {
            tracing::warn!("the clock has jumped; LMAP events go on from {}", now.wall);
            for name in self.suppressions.names().cloned().collect::<Vec<_>>() {
                self.suppressions.recompute(&name, &self.events, &mut self.checkpoints, now);
            }
        }
        while let Some((_, name)) = self.deadlines.first().filter(|first| first.0 <= now.monotonic).cloned() {
            self.deadlines.pop_first();
            self.stop_run(&name);
        }

        let triggers = self.events.take_ready(now);
        self.take_effect(&triggers, jumped, now);
    }

    /// Starts and ends what simultaneous triggers are for. `jumped` says that the clock has changed suppressions.
    fn take_effect(&mut self, triggers: &[Trigger], jumped: bool, now: Now) {
        let mut effects = Vec::new();
        for trigger in triggers {
            let listeners = self.listeners.get(&trigger.event).into_iter().flatten();
            effects.extend(listeners.map(|(effect, name)| (*effect, name.clone(), trigger)));
        }
        effects.sort_by_key(|(effect, ..)| *effect);
        let (of_suppressions, of_schedules) =
            effects.split_at(effects.partition_point(|each| each.0 <= Effect::EndSuppression));
        for (effect, name, trigger) in of_suppressions {
            self.suppressions.switch(
                name,
                *effect == Effect::StartSuppression,
                trigger,
                &mut self.checkpoints,
            );
        }
        if jumped || !of_suppressions.is_empty() {
            self.stop_suppressed();
        }
        for (effect, name, trigger) in of_schedules {
            match effect {
                Effect::EndSchedule => self.stop_run(name),
                _ => self.begin_run(name, trigger, now),
            }
        }
    }

    fn controller_deadline(&self) -> Option<Monotonic> {
        let deadline = self.contacted? + self.agent.controller_timeout?;
        self.checkpoints.get(&Subject::Controller).is_none().then_some(deadline)
    }

    /// Moves the two effects on `name` from the events `before` to the events `after`.
    fn rebind_effects(
        &mut self,
        name: &Name,
        effects: [Effect; 2],
        before: [Option<Name>; 2],
        after: [Option<Name>; 2],
    ) {
        for (effect, (before, after)) in effects.into_iter().zip(before.into_iter().zip(after)) {
            if let Some(event) = before
                && let Some(listeners) = self.listeners.get_mut(&event)
                && listeners.remove(&(effect, name.clone()))
                && listeners.is_empty()
            {
                self.listeners.remove(&event);
            }
            if let Some(event) = after {
                self.listeners.entry(event).or_default().insert((effect, name.clone()));
            }
        }
    }
}
