//! Turns the changes of alarms into triggers.
//!
//! An event acts on an alarm's raise and on its clear in turn, and stores which it did last. So it makes up for
//! whatever a hold-down, a busy schedule or a restart has kept from it, and does nothing twice.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::num::Wrapping;
use std::sync::Arc;

use super::checkpoints::{Checkpoints, Subject};
use super::events::{Events, Trigger};
use super::{Effect, Scheduler};
use crate::alarms::{AlarmKey, Severity, Status};
use crate::lmap::alarm::{Alarm, AlarmRule};
use crate::lmap::config::Name;
use crate::time::{Monotonic, Now};

/// The alarms that one event follows at once: as many as the alarm list holds.
pub(super) const MAX_FOLLOWED: usize = 30_000;

pub(super) struct AlarmEvent {
    name: Name,
    rule: AlarmRule,
    followed: HashMap<Arc<AlarmKey>, Followed>,
    /// The changes that are due, each with its alarm as it was then.
    waiting: BTreeMap<Turn, (Arc<Alarm>, Trigger)>,
    /// By the end of the hold-down.
    held_down: BTreeSet<(Monotonic, Arc<AlarmKey>)>,
    turns: u64,
    firings: Wrapping<u32>,
    undone: Wrapping<u32>,
    dropped: Wrapping<u32>,
    /// The log has said that the event is full.
    is_dropping: bool,
}

/// The end of a change's spread, and then the order in which it became due.
type Turn = (Monotonic, u64);

/// An alarm that stands for the event, or that it has yet to finish with.
struct Followed {
    latest: Arc<Alarm>,
    /// The last change that the event acted on was a raise.
    acted_on_raise: bool,
    /// What that is to become.
    stands: bool,
    phase: Phase,
}

#[derive(Clone, Copy)]
enum Phase {
    Idle,
    Waiting(Turn),
    HeldDown,
}

/// The `statistics` of an event.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::lmap) struct Statistics {
    pub firings: u32,
    pub waiting: usize,
    pub held_down: usize,
    pub undone: u32,
    pub dropped: u32,
}

impl Scheduler {
    /// Notes how an alarm is now. Before [`Self::start`], it is to be told of every alarm in the list.
    pub fn observe(&mut self, alarm: Alarm, now: Now) {
        let alarm = Arc::new(alarm);
        for event in self.alarm_events.values_mut() {
            event.observe(&alarm, &mut self.events, &self.checkpoints, now);
        }
    }

    pub fn has_alarm_events(&self) -> bool {
        !self.alarm_events.is_empty()
    }

    pub fn alarm_statistics(&self) -> impl Iterator<Item = (&Name, Statistics)> {
        self.alarm_events.iter().map(|(name, event)| (name, event.statistics()))
    }

    /// A changed event goes on with the alarms that it follows.
    pub(super) fn configure_alarm_event(&mut self, name: Name, rule: Option<AlarmRule>) {
        match (self.alarm_events.remove(&name), rule) {
            (Some(event), Some(rule)) => _ = self.alarm_events.insert(name, AlarmEvent { rule, ..event }),
            (None, Some(rule)) => _ = self.alarm_events.insert(name.clone(), AlarmEvent::new(name, rule)),
            (Some(event), None) => {
                for key in event.followed.into_keys() {
                    self.checkpoints.forget(Subject::Alarm(name.clone(), key));
                }
            }
            (None, None) => {}
        }
    }

    /// Clears the alarms that were raised before the start and are not in the list, as after a purge. Nothing else
    /// would, and their next raise would then pass for the old one.
    pub(super) fn clear_unlisted_alarms(&mut self, now: Now) {
        for subject in self.checkpoints.marks.keys() {
            let Subject::Alarm(name, key) = subject else { continue };
            let Some(event) = self.alarm_events.get_mut(name) else { continue };
            if !event.followed.contains_key(key) {
                let status = Status {
                    key: key.clone(),
                    is_raised: false,
                    is_shelved: false,
                    severity: Severity::Indeterminate,
                    time: now.wall,
                    text: "The agent has restarted, and the alarm is no longer in its list.".into(),
                };
                let alarm = Arc::new(Alarm { status, test: None });
                event.observe(&alarm, &mut self.events, &self.checkpoints, now);
            }
        }
    }

    pub(super) fn fire_alarm_events(&mut self, now: Now) {
        for name in self.alarm_events.keys().cloned().collect::<Vec<_>>() {
            let mut event = self.alarm_events.remove(&name).expect("it has just been listed");
            event.end_hold_downs(&mut self.events, now);
            while self.next_firing(&event).is_some_and(|time| time <= now.monotonic) {
                let trigger = event.act_on_next(&mut self.checkpoints, now);
                self.take_effect(trigger.as_slice(), false, now);
            }
            self.alarm_events.insert(name, event);
        }
    }

    pub(super) fn alarm_deadline(&self) -> Option<Monotonic> {
        let of = |event: &AlarmEvent| [self.next_firing(event), event.held_down.first().map(|first| first.0)];
        self.alarm_events.values().flat_map(of).flatten().min()
    }

    /// `None` while a schedule that the event starts is running, unless the event is also what ends it.
    fn next_firing(&self, event: &AlarmEvent) -> Option<Monotonic> {
        let (time, _) = event.waiting.keys().next()?;
        let is_busy = |(effect, name): &(Effect, Name)| {
            let entry = self.schedules.get(name).filter(|_| *effect == Effect::StartSchedule);
            entry.is_some_and(|entry| entry.is_running() && entry.config.end.as_ref() != Some(&event.name))
        };
        (!self.listeners.get(&event.name).into_iter().flatten().any(is_busy)).then_some(*time)
    }
}

impl AlarmEvent {
    fn new(name: Name, rule: AlarmRule) -> Self {
        Self {
            name,
            rule,
            followed: HashMap::new(),
            waiting: BTreeMap::new(),
            held_down: BTreeSet::new(),
            turns: 0,
            firings: Wrapping(0),
            undone: Wrapping(0),
            dropped: Wrapping(0),
            is_dropping: false,
        }
    }

    fn statistics(&self) -> Statistics {
        Statistics {
            firings: self.firings.0,
            waiting: self.waiting.len(),
            held_down: self.held_down.len(),
            undone: self.undone.0,
            dropped: self.dropped.0,
        }
    }

    fn observe(&mut self, alarm: &Arc<Alarm>, events: &mut Events, checkpoints: &Checkpoints, now: Now) {
        let Status { key, is_raised, is_shelved, .. } = &alarm.status;
        let is_taken = *is_raised && self.rule.takes(alarm);
        if !self.followed.contains_key(key) {
            let acted_on_raise = checkpoints.get(&Subject::Alarm(self.name.clone(), key.clone())).is_some();
            if !(acted_on_raise || is_taken && self.admit()) {
                return;
            }
            let latest = alarm.clone();
            let followed = Followed { latest, acted_on_raise, stands: acted_on_raise, phase: Phase::Idle };
            self.followed.insert(key.clone(), followed);
        }
        let followed = self.followed.get_mut(key).expect("it is there, or has just been put there");
        followed.latest = match (&alarm.test, &followed.latest.test) {
            // The clear of a deleted test still says what the test was.
            (None, Some(test)) => Arc::new(Alarm { status: alarm.status.clone(), test: Some(test.clone()) }),
            _ => alarm.clone(),
        };
        // Once its raise is acted on, only the alarm's clear ends it: no shelf does, and no other label.
        let stands = is_taken || *is_raised && followed.acted_on_raise;
        let has_changed = std::mem::replace(&mut followed.stands, stands) != stands;
        // An outage that is over before its turn comes is still acted on.
        let is_past_outage = !is_raised && !is_shelved;
        match followed.phase {
            Phase::Idle => self.settle(key, events, now),
            Phase::Waiting(turn) if stands == followed.acted_on_raise && !is_past_outage => {
                self.waiting.remove(&turn);
                self.undone += 1;
                self.settle(key, events, now);
            }
            Phase::Waiting(_) => self.undone += u32::from(has_changed && stands),
            Phase::HeldDown => self.undone += u32::from(has_changed && stands == followed.acted_on_raise),
        }
    }

    /// Whether there is room for one more alarm. One for which there is none is counted.
    fn admit(&mut self) -> bool {
        let is_full = self.followed.len() >= MAX_FOLLOWED;
        if is_full && !self.is_dropping {
            tracing::warn!("the LMAP event {:?} follows {MAX_FOLLOWED} alarms, and drops others", self.name);
        }
        self.is_dropping = is_full;
        self.dropped += u32::from(is_full);
        !is_full
    }

    /// Lines up the change of an alarm that is neither waiting nor held down, if it has one.
    fn settle(&mut self, key: &AlarmKey, events: &mut Events, now: Now) {
        let Some(followed) = self.followed.get_mut(key) else { return };
        followed.phase = Phase::Idle;
        if followed.stands != followed.acted_on_raise
            && let Some((ready, trigger)) = events.trigger(&self.name, now.wall, now)
        {
            self.turns += 1;
            followed.phase = Phase::Waiting((ready, self.turns));
            self.waiting.insert((ready, self.turns), (followed.latest.clone(), trigger));
        } else if !followed.stands {
            self.followed.remove(key);
        }
    }

    fn end_hold_downs(&mut self, events: &mut Events, now: Now) {
        while self.held_down.first().is_some_and(|(end, _)| *end <= now.monotonic)
            && let Some((_, key)) = self.held_down.pop_first()
        {
            self.settle(&key, events, now);
        }
    }

    /// Takes the first waiting change and starts its hold-down. `None` if `fire-on` leaves it out.
    fn act_on_next(&mut self, checkpoints: &mut Checkpoints, now: Now) -> Option<Trigger> {
        let (_, (alarm, trigger)) = self.waiting.pop_first()?;
        let Status { key, is_raised, .. } = &alarm.status;
        let followed = self.followed.get_mut(key)?;
        followed.acted_on_raise = *is_raised;
        followed.phase = Phase::HeldDown;
        self.held_down.insert((now.monotonic + self.rule.hold_down, key.clone()));
        let subject = Subject::Alarm(self.name.clone(), key.clone());
        match is_raised {
            true => checkpoints.set(subject, now.wall, true),
            false => _ = checkpoints.forget(subject),
        }
        let fires = self.rule.fires_on(*is_raised);
        self.firings += u32::from(fires);
        fires.then_some(Trigger { alarm: Some(alarm), ..trigger })
    }
}
