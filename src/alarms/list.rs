//! The lifecycles of alarms (RFC 8632, Section 3.5) and their shelving (Section 3.7).
//!
//! Nothing here does I/O or reads a clock: each method takes the time, and leaves [`Event`]s behind.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::alarm::{Alarm, OperatorChange, OperatorState, StatusChange, Withheld, bounded_text};
use super::control::Control;
use super::filter::{CompressFilter, PurgeFilter};
use super::limits::{MAX_ALARMS, MAX_STATUS_CHANGES, MAX_TOTAL_STATUS_CHANGES};
use super::table::{ListKind, Table};
use super::{AlarmKey, Severity, Update};
use crate::time::Timestamp;

/// The `operator` of the changes that shelving makes.
const AGENT: &str = "ippmd";

pub(super) struct AlarmList {
    table: Table,
    /// Alarms that were purged while they stood. Each comes back with its next change (Section 3.5.3).
    purged: BTreeMap<Arc<AlarmKey>, Arc<Alarm>>,
    /// Until there is one, no alarm is shelved or un-shelved, and notifications are withheld.
    control: Option<Control>,
    /// Asked about the alarms that no shelf of the control takes.
    pub maintenance: Option<Maintenance>,
    capacity: Capacity,
    events: Vec<Event>,
}

/// Names the shelf for a resource that is under maintenance.
pub(crate) type Maintenance = Box<dyn Fn(&str) -> Option<String> + Send>;

#[derive(Clone, Copy)]
pub(super) struct Capacity {
    pub alarms: usize,
    pub status_changes: usize,
}

/// Something to log or to send.
#[derive(Debug, PartialEq)]
pub(super) enum Event {
    /// Every status change gives one, whether or not it is sent.
    StatusChange {
        key: Arc<AlarmKey>,
        change: Arc<StatusChange>,
        shelf: Option<String>,
    },
    AlarmNotification {
        key: Arc<AlarmKey>,
        change: Arc<StatusChange>,
        alt_resource: Option<String>,
    },
    OperatorAction {
        key: Arc<AlarmKey>,
        change: Arc<OperatorChange>,
    },
    Shelving {
        key: Arc<AlarmKey>,
        change: Arc<OperatorChange>,
    },
}

/// The alarm is not in the alarm list: it is purged or shelved.
#[derive(Debug, PartialEq)]
pub(super) struct NotListed;

impl AlarmList {
    pub fn new(table: Table, capacity: Capacity) -> Self {
        Self {
            table,
            purged: BTreeMap::new(),
            control: None,
            maintenance: None,
            capacity,
            events: Vec::new(),
        }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    pub fn update(&mut self, updates: Vec<Update>, now: Timestamp) {
        self.transaction(now, |list| {
            for update in updates {
                match update {
                    Update::Raise { key, severity, text, alt_resource } => {
                        list.raise(key, severity, bounded_text(&text), alt_resource, now);
                    }
                    Update::Clear { key, text } => list.clear(key, bounded_text(&text), now),
                }
            }
        });
    }

    /// Puts `control` in force, also for the alarms that there are.
    pub fn configure(&mut self, control: Control, now: Timestamp) {
        self.control = Some(control);
        self.reconsider_all(now);
    }

    /// Brings every alarm in line with the control and with maintenance.
    pub fn reconsider_all(&mut self, now: Timestamp) {
        self.transaction(now, |list| {
            for (key, alarm) in list.table.clone().iter() {
                list.reconsider(key, alarm, now);
            }
        });
    }

    /// Takes in the alarms of a store that could not be read at the start, unless they are known already.
    ///
    /// Whoever raised them has never heard of them, and would not clear them. So they come in cleared.
    pub fn merge_stored(&mut self, stored: &Table, now: Timestamp) {
        self.transaction(now, |list| {
            for (key, alarm) in stored.iter() {
                if list.table.get(key).is_none() {
                    list.table.insert(key.clone(), Alarm::clone(alarm));
                    list.reconsider(key, alarm, now);
                    list.clear(AlarmKey::clone(key), "not raised since the agent started".to_owned(), now);
                }
            }
        });
    }

    pub fn set_operator_state(
        &mut self,
        key: &AlarmKey,
        operator: &str,
        state: OperatorState,
        text: Option<&str>,
        now: Timestamp,
    ) -> Result<(), NotListed> {
        let alarm = self.table.get(key).filter(|alarm| alarm.shelf.is_none()).ok_or(NotListed)?;
        let mut alarm = Alarm::clone(alarm);
        let change = alarm.change_operator_state(operator, state, text, now);
        let key = Arc::new(key.clone());
        self.transaction(now, |list| list.table.insert(key.clone(), alarm));
        self.events.push(Event::OperatorAction { key, change });
        Ok(())
    }

    /// Returns how many alarms it took out.
    pub fn purge(&mut self, kind: ListKind, filter: &PurgeFilter<'_>, now: Timestamp) -> usize {
        let before = self.table.clone();
        let matching: Vec<_> = before.iter_in(kind).filter(|(_, alarm)| filter.matches(alarm, now)).collect();
        self.transaction(now, |list| {
            for &(key, alarm) in &matching {
                list.table.remove(key);
                if !alarm.is_cleared() {
                    list.purged.insert(key.clone(), alarm.clone());
                }
            }
        });
        matching.len()
    }

    /// Returns how many alarms lost a status change.
    pub fn compress(&mut self, kind: ListKind, filter: &CompressFilter<'_>, now: Timestamp) -> usize {
        let before = self.table.clone();
        let matching: Vec<_> = before
            .iter_in(kind)
            .filter(|(key, alarm)| alarm.status_changes.len() > 1 && filter.matches(key))
            .collect();
        self.transaction(now, |list| {
            for &(key, alarm) in &matching {
                let mut alarm = Alarm::clone(alarm);
                alarm.keep_status_changes(1);
                list.table.insert(key.clone(), alarm);
            }
        });
        matching.len()
    }

    /// Runs `change`, goes back to the capacity, and dates each list that is not as it was.
    fn transaction(&mut self, now: Timestamp, change: impl FnOnce(&mut Self)) {
        let before = self.table.clone();
        change(self);
        while self.table.len() > self.capacity.alarms
            && let Some(key) = self.table.oldest_cleared()
        {
            self.table.remove(&key);
        }
        for kind in [ListKind::AlarmList, ListKind::ShelvedAlarms] {
            let is_in = |alarm: Option<&Alarm>| alarm.is_some_and(|alarm| ListKind::of(alarm) == kind);
            if before.differences(&self.table).any(|(_, old, new)| is_in(old) || is_in(new)) {
                self.table.last_changed.advance(kind, now);
            }
        }
    }

    fn raise(
        &mut self,
        key: AlarmKey,
        severity: Severity,
        text: String,
        alt_resource: Option<String>,
        now: Timestamp,
    ) {
        let key = Arc::new(key);
        let Some(alarm) = self.table.get(&key) else {
            self.purged.remove(&key);
            return self.add(key, Alarm { alt_resource, ..Alarm::new(severity, text, now) }, None, now);
        };
        let before = alarm.status().severity;
        if before != Some(severity) || alarm.status().text != text {
            let mut alarm = Alarm { alt_resource, ..Alarm::clone(alarm) };
            alarm.change_status(Some(severity), text, now);
            self.record_status(key, alarm, before);
        }
    }

    fn clear(&mut self, key: AlarmKey, text: String, now: Timestamp) {
        if let Some((key, purged)) = self.purged.remove_entry(&key) {
            let alt_resource = purged.alt_resource.clone();
            let mut alarm = Alarm { alt_resource, ..Alarm::new(purged.severity, String::new(), now) };
            alarm.change_status(None, text, now);
            alarm.keep_status_changes(1);
            return self.add(key, alarm, Some(purged.severity), now);
        }
        let Some(alarm) = self.table.get(&key).filter(|alarm| !alarm.is_cleared()) else { return };
        let before = alarm.status().severity;
        let mut alarm = Alarm::clone(alarm);
        alarm.change_status(None, text, now);
        self.record_status(Arc::new(key), alarm, before);
    }

    /// As [`Self::record_status`], for an alarm that is in neither list.
    fn add(&mut self, key: Arc<AlarmKey>, mut alarm: Alarm, before: Option<Severity>, now: Timestamp) {
        move_to(&mut alarm, self.shelf_for(&key).as_deref(), now);
        self.record_status(key, alarm, before);
    }

    /// Lists an alarm that has just had a status change, from the severity `before`.
    fn record_status(&mut self, key: Arc<AlarmKey>, mut alarm: Alarm, before: Option<Severity>) {
        if self.table.status_changes() >= self.capacity.status_changes {
            alarm.keep_status_changes(alarm.status_changes.len() - 1);
        }
        let max = self.control.as_ref().map_or(MAX_STATUS_CHANGES, |control| control.max_status_changes);
        alarm.keep_status_changes(max);
        let change = alarm.status().clone();
        self.events.push(Event::StatusChange { key: key.clone(), change, shelf: alarm.shelf.clone() });
        alarm.withheld.get_or_insert(Withheld { before });
        self.notify(&key, &mut alarm);
        self.table.insert(key, alarm);
    }

    fn shelf_for(&self, key: &AlarmKey) -> Option<String> {
        let configured = self.control.as_ref()?.shelf_for(key).map(String::from);
        configured.or_else(|| self.maintenance.as_ref()?(&key.resource))
    }

    /// Brings an alarm in line with the control.
    fn reconsider(&mut self, key: &Arc<AlarmKey>, listed: &Alarm, now: Timestamp) {
        let Some(control) = &self.control else { return };
        let mut alarm = listed.clone();
        alarm.keep_status_changes(control.max_status_changes);
        if let Some(change) = move_to(&mut alarm, self.shelf_for(key).as_deref(), now) {
            self.events.push(Event::Shelving { key: key.clone(), change });
        }
        self.notify(key, &mut alarm);
        if alarm != *listed {
            self.table.insert(key.clone(), alarm);
        }
    }

    /// Sends the latest status, if there is one to send and nothing withholds it any more.
    ///
    /// So a manager that follows notifications learns what became of an alarm while it was shelved.
    fn notify(&mut self, key: &Arc<AlarmKey>, alarm: &mut Alarm) {
        if let Some(control) = &self.control
            && alarm.shelf.is_none()
            && let Some(Withheld { before }) = alarm.withheld.take()
            && control.notify.covers(before, alarm.status().severity)
        {
            self.events.push(Event::AlarmNotification {
                key: key.clone(),
                change: alarm.status().clone(),
                alt_resource: alarm.alt_resource.clone(),
            });
        }
    }
}

/// Puts an alarm on a shelf or takes it off, unless it is there already (RFC 8632, Section 4.1.1).
fn move_to(alarm: &mut Alarm, shelf: Option<&str>, now: Timestamp) -> Option<Arc<OperatorChange>> {
    let (state, text) = match (alarm.shelf.as_deref(), shelf) {
        (old, Some(new)) if old != shelf => (OperatorState::Shelved, format!("on shelf {new}")),
        (Some(old), None) => (OperatorState::UnShelved, format!("off shelf {old}")),
        _ => return None,
    };
    alarm.shelf = shelf.map(str::to_owned);
    Some(alarm.change_operator_state(AGENT, state, Some(&text), now))
}

impl Default for Capacity {
    fn default() -> Self {
        Self { alarms: MAX_ALARMS, status_changes: MAX_TOTAL_STATUS_CHANGES }
    }
}
