//! The list on a virtual clock, and the store behind it.

mod component;
mod lifecycle;
mod shelving;
mod storage;

use super::control::{Control, Notify, Shelf, TypeMatch};
use super::list::{AlarmList, Capacity, Event};
use super::matching::ResourceMatch;
use super::table::Table;
use super::{AlarmKey, AlarmType, Severity, Update};
use crate::time::{SECOND, Timestamp};
use crate::yang::Pattern;

/// So many seconds on the virtual clock.
fn at(seconds: i64) -> Timestamp {
    Timestamp(seconds * SECOND)
}

fn down(resource: &str) -> AlarmKey {
    AlarmKey { resource: resource.into(), alarm_type: AlarmType::TestDown, qualifier: String::new() }
}

fn crossed(resource: &str, threshold: &str) -> AlarmKey {
    AlarmKey {
        resource: resource.into(),
        alarm_type: AlarmType::ThresholdCrossed,
        qualifier: threshold.into(),
    }
}

fn raise(key: &AlarmKey, severity: Severity, text: &str) -> Update {
    Update::Raise { key: key.clone(), severity, text: text.into(), alt_resource: None }
}

fn clear(key: &AlarmKey) -> Update {
    Update::Clear { key: key.clone(), text: "over".into() }
}

fn control(shelves: Vec<Shelf>) -> Control {
    Control { max_status_changes: 32, notify: Notify::AllStateChanges, shelves }
}

/// `resources` are patterns, and `types` pairs of an identity and a pattern.
fn shelf(name: &str, resources: &[&str], types: &[(&str, &str)]) -> Shelf {
    let pattern = |text| Pattern::parse(text).unwrap();
    Shelf {
        name: name.into(),
        resources: resources.iter().map(|text| ResourceMatch::Pattern(pattern(text))).collect(),
        alarm_types: types
            .iter()
            .map(|(identity, text)| TypeMatch { identity: (*identity).into(), qualifier: pattern(text) })
            .collect(),
    }
}

fn list_with(control: Control) -> AlarmList {
    let mut list = AlarmList::new(Table::default(), Capacity::default());
    list.configure(control, at(0));
    list
}

fn list() -> AlarmList {
    list_with(control(Vec::new()))
}

/// The resource, second and severity of each `alarm-notification` since the last call.
fn notified(list: &mut AlarmList) -> Vec<String> {
    let describe = |event| match event {
        Event::AlarmNotification { key, change, .. } => {
            let severity = change.severity.map_or("cleared", Severity::name);
            Some(format!("{} {} {severity}", key.resource, change.time.0 / SECOND))
        }
        _ => None,
    };
    list.take_events().into_iter().filter_map(describe).collect()
}

fn resources(table: &Table) -> Vec<&str> {
    table.iter().map(|(key, _)| key.resource.as_str()).collect()
}

/// The times of an alarm's status changes.
fn history(list: &AlarmList, key: &AlarmKey) -> Vec<Timestamp> {
    list.table().get(key).unwrap().status_changes.iter().map(|change| change.time).collect()
}
