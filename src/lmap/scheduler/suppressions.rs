//! Which suppressions are active, and what they hold back (RFC 8193, Section 3.3).

use std::collections::{HashMap, HashSet};

use super::checkpoints::{Checkpoints, Mark, Subject};
use super::events::{Events, Trigger};
use crate::lmap::config::{Name, Suppression};
use crate::time::{Monotonic, Now};

#[derive(Default)]
pub(super) struct Suppressions {
    entries: HashMap<Name, Entry>,
    active: HashSet<Name>,
}

struct Entry {
    config: Suppression,
    /// When the trigger that last took effect was due.
    changed: Option<Monotonic>,
}

impl Suppressions {
    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.entries.keys()
    }

    pub fn get(&self, name: &str) -> Option<&Suppression> {
        self.entries.get(name).map(|entry| &entry.config)
    }

    pub fn is_active(&self, name: &str) -> bool {
        self.active.contains(name)
    }

    pub fn suppresses(&self, tags: &[String]) -> bool {
        self.matching(tags).next().is_some()
    }

    pub fn stop(&self, tags: &[String]) -> bool {
        self.matching(tags).any(|suppression| suppression.stop_running)
    }

    /// Adds, changes or removes a suppression. Returns whether it needs [`Self::recompute`].
    pub fn configure(
        &mut self,
        name: &Name,
        config: Option<Suppression>,
        checkpoints: &mut Checkpoints,
    ) -> bool {
        if let (Some(entry), Some(new)) = (self.entries.get_mut(name), &config)
            && (&entry.config.start, &entry.config.end) == (&new.start, &new.end)
        {
            entry.config = new.clone();
            return false;
        }
        // A new end alone does not undo the start.
        let old = self.entries.remove(name);
        let stays = config.as_ref().is_some_and(|new| {
            self.is_active(name) && old.as_ref().is_some_and(|old| old.config.start == new.start)
        });
        if old.is_some() && !stays {
            checkpoints.forget(Subject::Suppression(name.clone()));
        }
        self.active.remove(name);
        let Some(config) = config else { return false };
        self.entries.insert(name.clone(), Entry { config, changed: None });
        true
    }

    /// Works out whether `now` is within the suppression's period, without having seen it begin.
    pub fn recompute(&mut self, name: &Name, events: &Events, checkpoints: &mut Checkpoints, now: Now) {
        let Some(Suppression { start, end, .. }) = self.get(name) else { return };
        let subject = Subject::Suppression(name.clone());
        let last = |event: &Option<Name>, active| {
            Some(Mark { time: events.previous(event.as_ref()?, now)?, active })
        };
        let started = last(start, true);
        let ended = last(end, false);
        let is_over = end.as_ref().is_some_and(|end| events.is_over(end));
        if start.is_none() && checkpoints.get(&subject).is_none() && !is_over {
            checkpoints.set(subject.clone(), now.wall, true);
        }
        let latest = [started, ended, checkpoints.get(&subject)].into_iter().flatten().max();
        self.set(name, latest.is_some_and(|mark| mark.active));
    }

    /// Begins or ends a period, unless a trigger that was due later has overtaken this one's spread.
    pub fn switch(&mut self, name: &Name, active: bool, trigger: &Trigger, checkpoints: &mut Checkpoints) {
        let Some(entry) = self.entries.get_mut(name) else { return };
        // At a tie the start wins, so that periods which follow each other leave no gap.
        if entry.changed.is_some_and(|changed| (trigger.due, active) < (changed, true)) {
            return;
        }
        entry.changed = Some(trigger.due);
        if !trigger.by_wall_clock {
            checkpoints.set(Subject::Suppression(name.clone()), trigger.time, active);
        }
        self.set(name, active);
    }

    fn set(&mut self, name: &Name, active: bool) {
        if active && self.active.insert(name.clone()) {
            tracing::info!("the LMAP suppression {name:?} is active");
        } else if !active && self.active.remove(name) {
            tracing::info!("the LMAP suppression {name:?} has ended");
        }
    }

    fn matching(&self, tags: &[String]) -> impl Iterator<Item = &Suppression> {
        let active = self.active.iter().take(if tags.is_empty() { 0 } else { usize::MAX });
        let fits = |config: &&Suppression| {
            config.patterns.iter().any(|glob| tags.iter().any(|tag| glob.matches(tag)))
        };
        active.map(|name| &self.entries[name].config).filter(fits)
    }
}
