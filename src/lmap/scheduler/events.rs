//! Turns the configured events and the passing of time into triggers.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use rand::RngExt;
use rand::rngs::StdRng;

use crate::lmap::alarm::Alarm;
use crate::lmap::calendar::Zone;
use crate::lmap::config::Name;
use crate::lmap::event::{Event, Timing, next_multiple};
use crate::time::{Monotonic, Nanos, Now, SECOND, Timestamp};

/// A firing may be this late. A step of the clock by more is a correction: nothing is made up for, and
/// times that come again fire again.
const MAX_LATENESS: Nanos = 60 * SECOND;

/// Firings of one event that may wait out their spread at once. Further ones are dropped.
const MAX_DELAYED: usize = 100;

/// One firing of an event.
#[derive(Clone, Debug)]
pub(super) struct Trigger {
    pub event: Name,
    /// When it was due, without the spread.
    pub time: Timestamp,
    /// The same moment, for telling which of two triggers was due first.
    pub due: Monotonic,
    pub cycle_number: Option<String>,
    pub by_wall_clock: bool,
    /// What an alarm event fires for.
    pub alarm: Option<Arc<Alarm>>,
}

pub(super) struct Events {
    sources: HashMap<Name, Source>,
    by_wall_clock: BTreeSet<(Timestamp, Name)>,
    by_monotonic_clock: BTreeSet<(Monotonic, Name)>,
    /// By the end of the spread, and then in the order of firing.
    delayed: BTreeMap<(Monotonic, u64), Trigger>,
    firings: u64,
    /// The wall clock less the monotonic one, when last seen.
    offset: Option<Nanos>,
    zone: Zone,
    random: StdRng,
}

#[derive(Default)]
struct Source {
    event: Event,
    next: Option<Due>,
    last: Option<Due>,
    /// Where [`Timing::Every`] counts from.
    origin: Monotonic,
    delayed: Vec<(Monotonic, u64)>,
}

#[derive(Clone, Copy)]
enum Due {
    Wall(Timestamp),
    Monotonic(Monotonic),
}

impl Events {
    pub fn new(zone: Zone, random: StdRng) -> Self {
        Self {
            sources: HashMap::new(),
            by_wall_clock: BTreeSet::new(),
            by_monotonic_clock: BTreeSet::new(),
            delayed: BTreeMap::new(),
            firings: 0,
            offset: None,
            zone,
            random,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.sources.is_empty()
    }

    pub fn timing(&self, name: &str) -> Option<&Timing> {
        self.sources.get(name).map(|source| &source.event.timing)
    }

    pub fn previous(&self, name: &str, now: Now) -> Option<Timestamp> {
        self.timing(name)?.previous(now.wall, self.zone)
    }

    /// Whether the event follows the wall clock and will not fire again.
    pub fn is_over(&self, name: &str) -> bool {
        self.sources
            .get(name)
            .is_some_and(|source| source.event.timing.follows_wall_clock() && source.next.is_none())
    }

    /// Adds, changes or removes an event. It keeps its rhythm if only its end or its spread changes.
    pub fn configure(&mut self, name: &Name, event: Option<Event>, now: Now) {
        self.disarm(name);
        let mut source = self.sources.remove(name).unwrap_or_default();
        let goes_on = event.as_ref().is_some_and(|event| match (&source.event.timing, &event.timing) {
            (Timing::Every { interval: old, .. }, Timing::Every { interval: new, .. }) => old == new,
            (Timing::Periodic { .. }, Timing::Periodic { .. })
            | (Timing::Calendar { .. }, Timing::Calendar { .. }) => true,
            (old, new) => old == new,
        });
        if !goes_on {
            source.delayed.iter().for_each(|key| drop(self.delayed.remove(key)));
            source = Source { origin: now.monotonic, ..Source::default() };
        }
        if let Some(event) = event {
            self.sources.insert(name.clone(), Source { event, ..source });
            self.arm(name, now);
        }
    }

    /// Fires every event of that timing.
    pub fn raise(&mut self, timing: &Timing, now: Now) {
        let matching = self.sources.iter().filter(|(_, source)| source.event.timing == *timing);
        for name in matching.map(|(name, _)| name.clone()).collect::<BTreeSet<_>>() {
            self.fire(&name, now.wall, now);
        }
    }

    pub fn fire(&mut self, name: &Name, time: Timestamp, now: Now) {
        if self.sources.get(name).is_some_and(|source| source.delayed.len() < MAX_DELAYED)
            && let Some((ready, trigger)) = self.trigger(name, time, now)
            && let Some(source) = self.sources.get_mut(name)
        {
            self.firings += 1;
            source.delayed.push((ready, self.firings));
            self.delayed.insert((ready, self.firings), trigger);
        }
    }

    /// A firing that is due at `time`, and the end of its spread.
    pub fn trigger(&mut self, name: &Name, time: Timestamp, now: Now) -> Option<(Monotonic, Trigger)> {
        let event = &self.sources.get(name)?.event;
        let due = now.monotonic + (time - now.wall);
        let cycle_number = event.cycle_number(time);
        let by_wall_clock = event.timing.follows_wall_clock();
        let trigger = Trigger { event: name.clone(), time, due, cycle_number, by_wall_clock, alarm: None };
        Some((due + self.random.random_range(0..=event.spread), trigger))
    }

    /// Fires what is due. Returns whether firings by the wall clock may have been passed over or undone.
    pub fn advance(&mut self, now: Now) -> bool {
        let offset = now.wall.0 - now.monotonic.0;
        let mut jumped =
            self.offset.replace(offset).is_some_and(|before| (offset - before).abs() > MAX_LATENESS);
        if jumped {
            self.sources
                .keys()
                .cloned()
                .collect::<Vec<_>>()
                .iter()
                .for_each(|name| self.follow_step(name, now));
        }
        loop {
            let by_wall = self.by_wall_clock.first().filter(|(time, _)| *time <= now.wall).cloned();
            let by_monotonic = || {
                let (due, name) = self.by_monotonic_clock.first().filter(|(due, _)| *due <= now.monotonic)?;
                Some((now.wall_at(*due), name.clone()))
            };
            let Some((time, name)) = by_wall.or_else(by_monotonic) else { return jumped };
            let due = self.disarm(&name);
            let source = self.sources.get_mut(&name).expect("only a configured event is armed");
            source.last = due;
            if now.wall - time <= MAX_LATENESS {
                self.fire(&name, time, now);
            } else {
                jumped = true;
            }
            self.arm(&name, now);
        }
    }

    /// Takes the triggers whose spread has passed.
    pub fn take_ready(&mut self, now: Now) -> Vec<Trigger> {
        let mut ready = Vec::new();
        while let Some(first) = self.delayed.first_entry().filter(|first| first.key().0 <= now.monotonic) {
            let (key, trigger) = first.remove_entry();
            if let Some(source) = self.sources.get_mut(&trigger.event) {
                source.delayed.retain(|other| *other != key);
            }
            ready.push(trigger);
        }
        ready
    }

    pub fn next_deadline(&self, now: Now) -> Option<Monotonic> {
        let by_wall = self.by_wall_clock.first().map(|(time, _)| now.monotonic + (*time - now.wall));
        let others = [
            self.by_monotonic_clock.first().map(|first| first.0),
            self.delayed.keys().next().map(|key| key.0),
        ];
        others.into_iter().chain([by_wall]).flatten().min()
    }

    #[cfg(test)]
    pub fn delayed_count(&self) -> usize {
        self.delayed.len()
    }

    fn follow_step(&mut self, name: &Name, now: Now) {
        let source = self.sources.get_mut(name).expect("the caller has just listed it");
        match source.event.timing {
            Timing::OneOff(_) if source.last.is_some() => return,
            // Its next firing stands, even one that is due at this very moment.
            Timing::Every { end, .. } if source.next.is_some() && end.is_none() => return,
            Timing::Every { .. } => {}
            _ => source.last = None,
        }
        self.disarm(name);
        self.arm(name, now);
    }

    fn arm(&mut self, name: &Name, now: Now) {
        let source = self.sources.get_mut(name).expect("the caller has just seen it");
        source.next = match (&source.event.timing, source.last) {
            (&Timing::Every { interval, end }, last) => {
                let from = match last {
                    Some(Due::Monotonic(last)) => now.monotonic.max(last + 1),
                    _ => now.monotonic,
                };
                let due = next_multiple(source.origin.0, interval, from.0).map(Monotonic);
                due.filter(|due| end.is_none_or(|end| now.wall_at(*due) <= end)).map(Due::Monotonic)
            }
            (timing, Some(Due::Wall(last))) => timing.next(now.wall.max(last + 1), self.zone).map(Due::Wall),
            (timing, _) => timing.next(now.wall, self.zone).map(Due::Wall),
        };
        match source.next {
            Some(Due::Wall(time)) => self.by_wall_clock.insert((time, name.clone())),
            Some(Due::Monotonic(due)) => self.by_monotonic_clock.insert((due, name.clone())),
            None => false,
        };
    }

    fn disarm(&mut self, name: &Name) -> Option<Due> {
        let due = self.sources.get_mut(name)?.next.take()?;
        match due {
            Due::Wall(time) => self.by_wall_clock.remove(&(time, name.clone())),
            Due::Monotonic(due) => self.by_monotonic_clock.remove(&(due, name.clone())),
        };
        Some(due)
    }
}
