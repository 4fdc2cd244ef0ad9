//! One alarm, with what its resource and its operators did to it (RFC 8632, Section 3.5).

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Severity;
use super::limits::{MAX_OPERATOR_CHANGES, MAX_TEXT_CHARS};
use crate::time::{MICROSECOND, Timestamp};
use crate::yang::string::replace_forbidden;

/// No two changes of an alarm, of either kind, have the same time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Alarm {
    pub alt_resource: Option<String>,
    pub time_created: Timestamp,
    pub last_raised: Timestamp,
    /// The latest severity, which clearing leaves as it is.
    pub severity: Severity,
    pub shelf: Option<String>,
    pub withheld: Option<Withheld>,
    /// Oldest first, and never empty.
    #[serde(skip)]
    pub status_changes: Vec<Arc<StatusChange>>,
    /// Oldest first.
    #[serde(skip)]
    pub operator_changes: Vec<Arc<OperatorChange>>,
}

/// Says that the status has changed at a time when no notification could be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Withheld {
    /// The severity until then; `None` if the alarm did not stand.
    pub before: Option<Severity>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct StatusChange {
    pub time: Timestamp,
    /// `None` for a clear.
    pub severity: Option<Severity>,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct OperatorChange {
    pub time: Timestamp,
    pub operator: String,
    pub state: OperatorState,
    pub text: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum OperatorState {
    None,
    Ack,
    Closed,
    Shelved,
    UnShelved,
}

impl Alarm {
    pub fn new(severity: Severity, text: String, now: Timestamp) -> Self {
        Self {
            alt_resource: None,
            time_created: now,
            last_raised: now,
            severity,
            shelf: None,
            withheld: None,
            status_changes: vec![Arc::new(StatusChange { time: now, severity: Some(severity), text })],
            operator_changes: Vec::new(),
        }
    }

    pub fn status(&self) -> &Arc<StatusChange> {
        self.status_changes.last().expect("an alarm starts with a status change, and keeps its latest")
    }

    pub fn is_cleared(&self) -> bool {
        self.status().severity.is_none()
    }

    pub fn operator_state(&self) -> OperatorState {
        self.operator_changes.last().map_or(OperatorState::None, |change| change.state)
    }

    pub fn last_changed(&self) -> Timestamp {
        let status = self.status().time;
        self.operator_changes.last().map_or(status, |change| change.time.max(status))
    }

    /// A `severity` of `None` clears the alarm.
    pub fn change_status(&mut self, severity: Option<Severity>, text: String, now: Timestamp) {
        let time = self.next_time(now);
        if let Some(severity) = severity {
            self.severity = severity;
            if self.is_cleared() {
                self.last_raised = time;
            }
        }
        self.status_changes.push(Arc::new(StatusChange { time, severity, text }));
    }

    /// Drops all but the latest `count` status changes, and never the last one.
    pub fn keep_status_changes(&mut self, count: usize) {
        keep_latest(&mut self.status_changes, count.max(1));
    }

    pub fn change_operator_state(
        &mut self,
        operator: &str,
        state: OperatorState,
        text: Option<&str>,
        now: Timestamp,
    ) -> Arc<OperatorChange> {
        let change = Arc::new(OperatorChange {
            time: self.next_time(now),
            operator: bounded_text(operator),
            state,
            text: text.map(bounded_text),
        });
        self.operator_changes.push(change.clone());
        keep_latest(&mut self.operator_changes, MAX_OPERATOR_CHANGES);
        change
    }

    /// Times are keys and give the order, so they rise even if the clock stands still or steps back.
    fn next_time(&self, now: Timestamp) -> Timestamp {
        now.max(self.last_changed() + MICROSECOND)
    }
}

/// `text`, cut to the limit and without the characters that a YANG string cannot hold.
pub(super) fn bounded_text(text: &str) -> String {
    replace_forbidden(&text.chars().take(MAX_TEXT_CHARS).collect::<String>())
}

fn keep_latest<T>(changes: &mut Vec<T>, count: usize) {
    changes.drain(..changes.len().saturating_sub(count));
}
