//! Which alarms a purge or a compression is for (RFC 8632, Section 3.5.3).

use std::cmp::Ordering;

use super::alarm::{Alarm, OperatorState};
use super::matching::{Resource, ResourceMatch};
use super::{AlarmKey, Severity};
use crate::time::{Nanos, Timestamp};

/// An alarm must meet every condition that is given.
#[derive(Default)]
pub(super) struct PurgeFilter<'a> {
    pub is_cleared: Option<bool>,
    /// The time since `last-changed`.
    pub older_than: Option<Nanos>,
    /// How the alarm's severity must compare with this one.
    pub severity: Option<(Ordering, Severity)>,
    pub operator_state: Option<OperatorState>,
    /// Who set the present operator state.
    pub operator: Option<&'a str>,
}

/// An alarm must meet every condition that is given.
#[derive(Default)]
pub(super) struct CompressFilter<'a> {
    pub resource: Option<ResourceMatch>,
    /// As `module:name`.
    pub identity: Option<&'a str>,
    pub qualifier: Option<&'a str>,
}

impl PurgeFilter<'_> {
    pub fn matches(&self, alarm: &Alarm, now: Timestamp) -> bool {
        let operator = alarm.operator_changes.last().map(|change| change.operator.as_str());
        self.is_cleared.is_none_or(|is_cleared| alarm.is_cleared() == is_cleared)
            && self.older_than.is_none_or(|age| now - alarm.last_changed() > age)
            && self.severity.is_none_or(|(order, severity)| alarm.severity.cmp(&severity) == order)
            && self.operator_state.is_none_or(|state| alarm.operator_state() == state)
            && self.operator.is_none_or(|wanted| operator == Some(wanted))
    }
}

impl CompressFilter<'_> {
    pub fn matches(&self, key: &AlarmKey) -> bool {
        self.identity.is_none_or(|identity| key.alarm_type.identity() == identity)
            && self.qualifier.is_none_or(|qualifier| key.qualifier == qualifier)
            && self.resource.as_ref().is_none_or(|wanted| wanted.matches(&Resource::parse(&key.resource)))
    }
}
