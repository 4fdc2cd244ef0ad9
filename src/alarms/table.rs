//! Every alarm, shelved or not, with the counts that would otherwise take a pass over them.

use std::sync::Arc;

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::alarm::{Alarm, OperatorState};
use super::{AlarmKey, Severity};
use crate::time::{MICROSECOND, SECOND, Timestamp};

/// A copy is cheap and shares what has not changed, so each reader and the store have their own.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Table {
    alarms: OrdMap<Arc<AlarmKey>, Arc<Alarm>>,
    /// The cleared alarms, by the time of their clearing.
    cleared: OrdSet<(Timestamp, Arc<AlarmKey>)>,
    /// By severity, without the shelved alarms.
    summary: [Summary; Severity::ALL.len()],
    shelved: usize,
    status_changes: usize,
    pub last_changed: LastChanged,
}

/// One of the two lists that an alarm can be in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ListKind {
    AlarmList,
    ShelvedAlarms,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Summary {
    pub cleared_closed: usize,
    pub cleared_not_closed: usize,
    pub not_cleared_closed: usize,
    pub not_cleared_not_closed: usize,
}

/// `None` for a list that has always been empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct LastChanged {
    pub alarm_list: Option<Timestamp>,
    pub shelved_alarms: Option<Timestamp>,
}

impl Table {
    pub fn get(&self, key: &AlarmKey) -> Option<&Arc<Alarm>> {
        self.alarms.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<AlarmKey>, &Arc<Alarm>)> {
        self.alarms.iter()
    }

    pub fn iter_in(&self, list: ListKind) -> impl Iterator<Item = (&Arc<AlarmKey>, &Arc<Alarm>)> {
        self.iter().filter(move |(_, alarm)| ListKind::of(alarm) == list)
    }

    pub fn len(&self) -> usize {
        self.alarms.len()
    }

    pub fn len_of(&self, list: ListKind) -> usize {
        match list {
            ListKind::AlarmList => self.len() - self.shelved,
            ListKind::ShelvedAlarms => self.shelved,
        }
    }

    pub fn summary(&self, severity: Severity) -> Summary {
        self.summary[severity as usize]
    }

    /// Those of all alarms together.
    pub fn status_changes(&self) -> usize {
        self.status_changes
    }

    pub fn oldest_cleared(&self) -> Option<Arc<AlarmKey>> {
        self.cleared.get_min().map(|(_, key)| key.clone())
    }

    /// Each alarm that differs, as it is here and in `after`. What both share is not visited.
    pub fn differences<'a>(
        &'a self,
        after: &'a Self,
    ) -> impl Iterator<Item = (&'a AlarmKey, Option<&'a Alarm>, Option<&'a Alarm>)> {
        use imbl::ordmap::DiffItem;
        self.alarms.diff(&after.alarms).map(|item| match item {
            DiffItem::Add(key, new) => (&**key, None, Some(&**new)),
            DiffItem::Update { old, new } => (&**new.0, Some(&**old.1), Some(&**new.1)),
            DiffItem::Remove(key, old) => (&**key, Some(&**old), None),
        })
    }

    /// Adds or replaces an alarm.
    pub fn insert(&mut self, key: Arc<AlarmKey>, alarm: Alarm) {
        self.remove(&key);
        *self.count_of(&alarm) += 1;
        self.status_changes += alarm.status_changes.len();
        if alarm.is_cleared() {
            self.cleared.insert((alarm.status().time, key.clone()));
        }
        self.alarms.insert(key, Arc::new(alarm));
    }

    pub fn remove(&mut self, key: &AlarmKey) {
        let Some((key, alarm)) = self.alarms.remove_with_key(key) else { return };
        *self.count_of(&alarm) -= 1;
        self.status_changes -= alarm.status_changes.len();
        self.cleared.remove(&(alarm.status().time, key));
    }

    fn count_of(&mut self, alarm: &Alarm) -> &mut usize {
        if alarm.shelf.is_some() {
            return &mut self.shelved;
        }
        let summary = &mut self.summary[alarm.severity as usize];
        match (alarm.is_cleared(), alarm.operator_state() == OperatorState::Closed) {
            (true, true) => &mut summary.cleared_closed,
            (true, false) => &mut summary.cleared_not_closed,
            (false, true) => &mut summary.not_cleared_closed,
            (false, false) => &mut summary.not_cleared_not_closed,
        }
    }
}

impl ListKind {
    pub fn of(alarm: &Alarm) -> Self {
        if alarm.shelf.is_some() { Self::ShelvedAlarms } else { Self::AlarmList }
    }
}

impl LastChanged {
    /// A manager compares the time with the one that it saw last, so it moves even if the clock does not.
    /// It follows a clock that is set back, or a wrong date would stay for good.
    pub fn advance(&mut self, list: ListKind, now: Timestamp) {
        let time = match list {
            ListKind::AlarmList => &mut self.alarm_list,
            ListKind::ShelvedAlarms => &mut self.shelved_alarms,
        };
        *time = Some(match *time {
            Some(last) if (0..SECOND).contains(&(last - now)) => last + MICROSECOND,
            _ => now,
        });
    }
}
