//! What `/alarms/control` asks for (RFC 8632, Section 4.1).

use super::matching::{Resource, ResourceMatch};
use super::{AlarmKey, Severity};
use crate::yang::Pattern;

pub(super) struct Control {
    pub max_status_changes: usize,
    pub notify: Notify,
    pub shelves: Vec<Shelf>,
}

/// Which status changes are sent as notifications.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Notify {
    AllStateChanges,
    RaiseAndClear,
    SeverityLevel(Severity),
}

/// An alarm must match one entry of each list that has any.
pub(super) struct Shelf {
    pub name: String,
    pub resources: Vec<ResourceMatch>,
    pub alarm_types: Vec<TypeMatch>,
}

pub(super) struct TypeMatch {
    /// The alarm's identity or a base of it, as `module:name`.
    pub identity: String,
    pub qualifier: Pattern,
}

impl Control {
    /// The name of the first shelf that matches.
    pub fn shelf_for(&self, key: &AlarmKey) -> Option<&str> {
        if self.shelves.is_empty() {
            return None;
        }
        let resource = Resource::parse(&key.resource);
        self.shelves.iter().find(|shelf| shelf.matches(key, &resource)).map(|shelf| shelf.name.as_str())
    }
}

impl Notify {
    /// Whether a change from one severity to another is sent. `None` is an alarm that does not stand.
    pub fn covers(self, before: Option<Severity>, after: Option<Severity>) -> bool {
        match (self, after) {
            (_, None) => before.is_some(),
            (Self::AllStateChanges, _) => true,
            (Self::RaiseAndClear, _) => before.is_none(),
            (Self::SeverityLevel(level), _) => before.max(after) >= Some(level),
        }
    }
}

impl Shelf {
    fn matches(&self, key: &AlarmKey, resource: &Resource<'_>) -> bool {
        let is_of_type = |wanted: &TypeMatch| {
            key.alarm_type.is_derived_from_or_self(&wanted.identity)
                && wanted.qualifier.matches(&key.qualifier)
        };
        (self.alarm_types.is_empty() || self.alarm_types.iter().any(is_of_type))
            && (self.resources.is_empty() || self.resources.iter().any(|wanted| wanted.matches(resource)))
    }
}
