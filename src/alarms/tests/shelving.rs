use Severity::{Major, Minor};

use super::*;
use crate::alarms::alarm::OperatorState;
use crate::alarms::filter::PurgeFilter;
use crate::alarms::list::NotListed;
use crate::alarms::table::{LastChanged, ListKind, Summary};

fn operator_history<'a>(list: &'a AlarmList, key: &AlarmKey) -> Vec<(OperatorState, &'a str)> {
    let changes = list.table().get(key).unwrap().operator_changes.iter();
    changes.map(|change| (change.state, change.text.as_deref().unwrap_or_default())).collect()
}

#[test]
fn the_first_shelf_whose_conditions_all_hold_is_used() {
    let control = control(vec![
        shelf(
            "both",
            &["a", "b"],
            &[("ippmd-alarms:threshold-crossed", "slow.*"), ("ippmd-alarms:test-failed", "")],
        ),
        shelf("agent", &[], &[("ippmd-alarms:agent-alarm", ".*")]),
        shelf("c", &["c"], &[("ietf-alarms:alarm-type-id", "")]),
        shelf("rest", &[], &[]),
    ]);
    for (key, expected) in [
        (crossed("b", "slower"), "both"),
        (AlarmKey { alarm_type: AlarmType::TestFailed, ..down("a") }, "both"),
        (crossed("b", "too-slow"), "rest"),
        (crossed("c", "slow"), "rest"),
        (down("a"), "rest"),
        (down("c"), "c"),
        (AlarmKey { alarm_type: AlarmType::ClockLost, ..down("c") }, "agent"),
    ] {
        assert_eq!(control.shelf_for(&key), Some(expected), "{key:?}");
    }
}

#[test]
fn a_shelved_alarm_follows_its_resource_in_silence() {
    let mut list = list_with(control(vec![shelf("works", &["a"], &[])]));
    let a = down("a");
    list.update(vec![raise(&a, Major, "")], at(1));
    list.update(vec![raise(&a, Minor, "")], at(2));
    assert_eq!(notified(&mut list), [""; 0]);
    assert_eq!(history(&list, &a), [at(1), at(2)]);
    assert_eq!(operator_history(&list, &a), [(OperatorState::Shelved, "on shelf works")]);
    assert_eq!(list.table().summary(Minor), Summary::default());
    assert_eq!(list.table().last_changed, LastChanged { alarm_list: None, shelved_alarms: Some(at(2)) });

    assert_eq!(list.set_operator_state(&a, "ann", OperatorState::Ack, None, at(3)), Err(NotListed));
    assert_eq!(list.purge(ListKind::AlarmList, &PurgeFilter::default(), at(3)), 0);
    assert_eq!(list.purge(ListKind::ShelvedAlarms, &PurgeFilter::default(), at(3)), 1);
}

#[test]
fn an_alarm_moves_as_the_shelves_change() {
    let mut list = list();
    let a = down("a");
    list.update(vec![raise(&a, Major, ""), raise(&down("b"), Major, "")], at(1));
    list.configure(control(vec![shelf("one", &["a"], &[])]), at(2));
    assert_eq!([ListKind::AlarmList, ListKind::ShelvedAlarms].map(|kind| list.table().len_of(kind)), [1, 1]);
    list.configure(control(vec![shelf("two", &["a"], &[]), shelf("one", &["a"], &[])]), at(3));
    list.configure(control(vec![shelf("two", &["a"], &[])]), at(4));
    assert_eq!(
        list.table().last_changed,
        LastChanged { alarm_list: Some(at(2)), shelved_alarms: Some(at(3)) }
    );
    list.configure(control(Vec::new()), at(5));
    assert_eq!(
        operator_history(&list, &a),
        [
            (OperatorState::Shelved, "on shelf one"),
            (OperatorState::Shelved, "on shelf two"),
            (OperatorState::UnShelved, "off shelf two"),
        ]
    );
    assert_eq!(list.table().summary(Major).not_cleared_not_closed, 2);
}

#[test]
fn what_became_of_a_shelved_alarm_is_sent_when_it_comes_back() {
    let mut list = list();
    let [unchanged, ended, begun, passed] = ["unchanged", "ended", "begun", "passed"].map(down);
    list.update(vec![raise(&unchanged, Major, ""), raise(&ended, Major, "")], at(1));
    list.take_events();
    list.configure(control(vec![shelf("all", &[], &[])]), at(2));
    list.update(vec![clear(&ended), raise(&begun, Major, ""), raise(&passed, Major, "")], at(3));
    list.update(vec![raise(&begun, Minor, ""), clear(&passed)], at(4));
    assert_eq!(notified(&mut list), [""; 0]);
    list.configure(control(Vec::new()), at(5));
    assert_eq!(notified(&mut list), ["begun 4 minor", "ended 3 cleared"]);
    list.configure(control(Vec::new()), at(6));
    assert_eq!(list.take_events(), []);
}

#[test]
fn nothing_is_sent_or_dropped_before_there_is_a_control() {
    let mut list = AlarmList::new(Table::default(), Capacity::default());
    for second in 1..=40 {
        list.update(
            ["a", "b"].map(|name| raise(&down(name), Major, &second.to_string())).to_vec(),
            at(second),
        );
    }
    assert_eq!(notified(&mut list), [""; 0]);
    list.configure(Control { max_status_changes: 100, ..control(vec![shelf("works", &["a"], &[])]) }, at(41));
    assert_eq!(notified(&mut list), ["b 40 major"]);
    assert_eq!(history(&list, &down("b")).len(), 40);
}
