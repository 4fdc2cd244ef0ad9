//! Writes `/alarms`. Every read of the agent comes here, so each list is lazy and each count is at hand.

use std::sync::Arc;

use super::alarm::Alarm;
use super::inventory::Inventory;
use super::table::{ListKind, Summary, Table};
use super::{AGENT, AlarmKey, AlarmType, Severity};
use crate::datastore::{StateChange, StateChanges, Version};
use crate::yang::model::ietf_alarms::alarms::{self, alarm_inventory, alarm_list, shelved_alarms, summary};
use crate::yang::model::ietf_alarms::groupings::resource_alarm_parameters;
use crate::yang::model::ietf_alarms::{self, ALARMS};
use crate::yang::{Builder, Key, Path, Schema, Step};

/// What [`announce`] tells of.
pub(crate) const NOTIFIABLE: &[&[&str]] =
    &[&[ALARMS, alarms::SUMMARY], &[ALARMS, alarms::ALARM_LIST], &[ALARMS, alarms::SHELVED_ALARMS]];

/// An old version of an alarm, and of the parts of the table on the way to it.
const CHANGED_ALARM_BYTES: usize = 2 << 10;

/// The resources of the tests' alarms.
const TESTS: &str = "/ippmd-results:tests/test";

pub(super) fn write(
    root: &mut Builder,
    table: &Arc<Table>,
    inventory: &Arc<Inventory>,
    schema: &Arc<Schema>,
) {
    ietf_alarms::Writer::of(root).alarms(|out| {
        out.alarm_inventory(|out| write_inventory(out, inventory.clone(), schema.clone()));
        write_table(out, table, None);
    });
}

/// Tells on-change subscribers what differs between two tables.
pub(super) fn announce(changes: &StateChanges, before: Arc<Table>, after: Arc<Table>) {
    changes.announce(|schema| {
        let changed: Arc<[Key]> = before.differences(&after).map(|(key, ..)| key.to_entry_key()).collect();
        if changed.is_empty() && before.last_changed == after.last_changed {
            return None;
        }
        let bytes = (1 + changed.len()) * CHANGED_ALARM_BYTES;
        let write = move |version, root: &mut Builder| {
            let table = if version == Version::Before { &before } else { &after };
            ietf_alarms::Writer::of(root).alarms(|out| write_table(out, table, Some(&changed)));
        };
        Some(StateChange {
            path: Path::to_entry(schema, &[ALARMS], &[])?,
            record: None,
            bytes,
            write: Box::new(write),
        })
    });
}

/// With `only`, no other alarms are listed.
fn write_table(out: &mut alarms::Writer, table: &Arc<Table>, only: Option<&Arc<[Key]>>) {
    let keys = |list| {
        let (table, only) = (table.clone(), only.cloned());
        move || match &only {
            Some(keys) => keys.iter().filter(|key| find(&table, list, key).is_some()).cloned().collect(),
            None => table.iter_in(list).map(|(key, _)| key.to_entry_key()).collect(),
        }
    };
    out.summary(|out| write_summary(out, table.clone()))
        .alarm_list(|out| write_alarm_list(out, table.clone(), keys(ListKind::AlarmList)))
        .shelved_alarms(|out| write_shelved_alarms(out, table.clone(), keys(ListKind::ShelvedAlarms)));
}

/// The alarm that `path` ends at, if it ends at an entry of either list.
pub(super) fn alarm_at(path: &[Step]) -> Option<AlarmKey> {
    let [top, _, entry] = path else { return None };
    let entry = std::slice::from_ref(entry);
    let key = alarm_list::alarm::Reader::key_in(entry)
        .or_else(|| shelved_alarms::shelved_alarm::Reader::key_in(entry));
    AlarmKey::from_entry_key(&key.filter(|_| top.schema.module.name == ietf_alarms::MODULE.name)?)
}

fn write_inventory(out: &mut alarm_inventory::Writer, inventory: Arc<Inventory>, schema: Arc<Schema>) {
    let listed = inventory.clone();
    let keys = move || {
        let entries = listed.entries().into_iter();
        entries
            .map(|(kind, qualifier)| alarm_inventory::alarm_type::key(kind.identity(), qualifier))
            .collect()
    };
    out.lazy_alarm_type(keys, move |key, out| {
        let mut values = key.values();
        let entry = values.next().and_then(AlarmType::from_identity).zip(values.next().map(Arc::from));
        let Some((alarm_type, _)) = entry.filter(|entry| inventory.contains(entry)) else { return false };
        let resource = match alarm_type.is_test_alarm() {
            // A build without any measurement system has no such module for the prefix to stand for.
            true => schema.module("ippmd-results").map(|_| TESTS),
            false => Some(AGENT),
        };
        out.resource(resource)
            .will_clear(true)
            .severity_level(alarm_type.severities().iter().copied())
            .description(alarm_type.description());
        true
    });
}

fn write_summary(out: &mut summary::Writer, table: Arc<Table>) {
    out.shelves_active(table.len_of(ListKind::ShelvedAlarms) > 0);
    let keys = || Severity::ALL.map(summary::alarm_summary::key).to_vec();
    out.lazy_alarm_summary(keys, move |key, out| {
        let Some(severity) = key.parse() else { return false };
        let Summary { cleared_closed, cleared_not_closed, not_cleared_closed, not_cleared_not_closed } =
            table.summary(severity);
        let cleared = cleared_closed + cleared_not_closed;
        let not_cleared = not_cleared_closed + not_cleared_not_closed;
        out.total(cleared + not_cleared)
            .cleared(cleared)
            .not_cleared(not_cleared)
            .cleared_closed(cleared_closed)
            .cleared_not_closed(cleared_not_closed)
            .not_cleared_closed(not_cleared_closed)
            .not_cleared_not_closed(not_cleared_not_closed);
        true
    });
}

fn write_alarm_list(
    out: &mut alarm_list::Writer,
    table: Arc<Table>,
    keys: impl Fn() -> Vec<Key> + Send + Sync + 'static,
) {
    let list = ListKind::AlarmList;
    out.number_of_alarms(table.len_of(list)).last_changed(table.last_changed.alarm_list);
    out.lazy_alarm(keys, move |key, out| {
        let Some(alarm) = find(&table, list, key) else { return false };
        out.alt_resource(&alarm.alt_resource).time_created(alarm.time_created);
        write_status(out.as_resource_alarm_parameters(), alarm);
        for change in &alarm.operator_changes {
            out.operator_state_change(change.time, |out| change.write(out.as_operator_parameters()));
        }
        true
    });
}

fn write_shelved_alarms(
    out: &mut shelved_alarms::Writer,
    table: Arc<Table>,
    keys: impl Fn() -> Vec<Key> + Send + Sync + 'static,
) {
    let list = ListKind::ShelvedAlarms;
    out.number_of_shelved_alarms(table.len_of(list))
        .shelved_alarms_last_changed(table.last_changed.shelved_alarms);
    out.lazy_shelved_alarm(keys, move |key, out| {
        let Some(alarm) = find(&table, list, key) else { return false };
        out.alt_resource(&alarm.alt_resource).shelf_name(alarm.shelf.as_ref());
        write_status(out.as_resource_alarm_parameters(), alarm);
        for change in &alarm.operator_changes {
            out.operator_state_change(change.time, |out| change.write(out.as_operator_parameters()));
        }
        true
    });
}

fn write_status(out: &mut resource_alarm_parameters::Writer, alarm: &Alarm) {
    out.is_cleared(alarm.is_cleared())
        .last_raised(alarm.last_raised)
        .last_changed(alarm.last_changed())
        .perceived_severity(alarm.severity)
        .alarm_text(&alarm.status().text);
    // The module has the newest status change first, and the newest operator state last.
    for change in alarm.status_changes.iter().rev() {
        out.status_change(change.time, |out| change.write(out.as_alarm_state_change_parameters()));
    }
}

fn find<'a>(table: &'a Table, list: ListKind, key: &Key) -> Option<&'a Alarm> {
    let alarm = table.get(&AlarmKey::from_entry_key(key)?)?;
    (ListKind::of(alarm) == list).then_some(alarm)
}
