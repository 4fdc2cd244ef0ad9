//! What the part of the agent that reacts to alarms is told of them.

use std::sync::Arc;

use super::alarm::Alarm;
use super::list::Event;
use super::table::Table;
use super::{AlarmKey, Severity};
use crate::time::Timestamp;

/// It is called in the order of the changes, and holds up the next. It must not change an alarm itself.
pub(crate) type Listener = Box<dyn Fn(Vec<Status>) + Send>;

/// How one alarm is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Status {
    pub key: Arc<AlarmKey>,
    pub is_raised: bool,
    pub is_shelved: bool,
    /// Clearing leaves it as it is.
    pub severity: Severity,
    /// That of the latest status change, as is the text.
    pub time: Timestamp,
    pub text: String,
}

impl Status {
    pub(super) fn of(key: &Arc<AlarmKey>, alarm: &Alarm) -> Self {
        Self {
            key: key.clone(),
            is_raised: !alarm.is_cleared(),
            is_shelved: alarm.shelf.is_some(),
            severity: alarm.severity,
            time: alarm.status().time,
            text: alarm.status().text.clone(),
        }
    }
}

/// `table` is as the whole transaction left it, which may have changed the alarm again or dropped it.
pub(super) fn status_after(event: &Event, table: &Table) -> Option<Status> {
    match event {
        Event::StatusChange { key, change, shelf } => Some(Status {
            key: key.clone(),
            is_raised: change.severity.is_some(),
            is_shelved: shelf.is_some(),
            severity: change
                .severity
                .or_else(|| Some(table.get(key)?.severity))
                .unwrap_or(Severity::Indeterminate),
            time: change.time,
            text: change.text.clone(),
        }),
        Event::Shelving { key, .. } => Some(Status::of(key, table.get(key)?)),
        Event::AlarmNotification { .. } | Event::OperatorAction { .. } => None,
    }
}
