//! Logs what happens to alarms, and sends their notifications.

use tracing::{info, warn};

use super::AlarmKey;
use super::alarm::{OperatorChange, StatusChange};
use super::list::Event;
use crate::datastore::Notifier;
use crate::yang::model::ietf_alarms;

pub(super) fn report(notifier: &Notifier, event: &Event) {
    match event {
        Event::StatusChange { key, change, shelf } => log_status(key, change, shelf.as_deref()),
        Event::Shelving { key, change } => log_operator_state(key, change),
        Event::AlarmNotification { key, change, alt_resource } => notifier.publish(|root| {
            ietf_alarms::Writer::of(root).alarm_notification(|out| {
                out.resource(&key.resource)
                    .alarm_type_id(key.alarm_type.identity())
                    .alarm_type_qualifier(&key.qualifier)
                    .alt_resource(alt_resource);
                change.write(out.as_alarm_state_change_parameters());
            });
        }),
        Event::OperatorAction { key, change } => {
            log_operator_state(key, change);
            notify_operator_action(notifier, key, change);
        }
    }
}

pub(super) fn notify_inventory_changed(notifier: &Notifier) {
    notifier.publish(|root| _ = ietf_alarms::Writer::of(root).alarm_inventory_changed(|_| {}));
}

fn notify_operator_action(notifier: &Notifier, key: &AlarmKey, change: &OperatorChange) {
    notifier.publish(|root| {
        ietf_alarms::Writer::of(root).alarms(|out| {
            out.alarm_list(|out| {
                out.alarm(&key.resource, key.alarm_type.identity(), &key.qualifier, |out| {
                    out.operator_action(|out| change.write(out.as_operator_parameters()));
                });
            });
        });
    });
}

/// Text from users goes into fields, which are escaped: a `&str` as much as a `?value`.
fn log_status(key: &AlarmKey, StatusChange { severity, text, .. }: &StatusChange, shelf: Option<&str>) {
    let AlarmKey { resource, alarm_type, .. } = key;
    let qualifier = qualifier_of(key);
    match (severity, shelf) {
        (Some(severity), None) => warn!(?resource, qualifier, ?text, "alarm {alarm_type} is {severity}"),
        (Some(severity), Some(_)) => {
            info!(?resource, qualifier, shelf, ?text, "alarm {alarm_type} is {severity}")
        }
        (None, _) => info!(?resource, qualifier, shelf, ?text, "alarm {alarm_type} is cleared"),
    }
}

fn log_operator_state(key: &AlarmKey, OperatorChange { operator, state, text, .. }: &OperatorChange) {
    let AlarmKey { resource, alarm_type, .. } = key;
    let qualifier = qualifier_of(key);
    let state = ietf_alarms::OperatorState::from(*state);
    info!(?resource, qualifier, ?operator, text, "alarm {alarm_type} has the operator state {state}");
}

fn qualifier_of(key: &AlarmKey) -> Option<&str> {
    Some(key.qualifier.as_str()).filter(|qualifier| !qualifier.is_empty())
}
