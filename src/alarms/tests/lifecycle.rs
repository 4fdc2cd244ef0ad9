use std::cmp::Ordering;

use Severity::{Critical, Major, Minor, Warning};

use super::*;
use crate::alarms::alarm::OperatorState;
use crate::alarms::filter::{CompressFilter, PurgeFilter};
use crate::alarms::list::NotListed;
use crate::alarms::table::{ListKind, Summary};
use crate::time::MICROSECOND;

#[test]
fn an_alarm_is_raised_changed_cleared_and_raised_again() {
    let mut list = list();
    let a = down("a");
    list.update(vec![raise(&a, Minor, "bad")], at(1));
    list.update(vec![raise(&a, Major, "bad")], at(2));
    list.update(vec![raise(&a, Major, "worse")], at(3));
    list.update(vec![clear(&a)], at(4));
    let alarm = list.table().get(&a).unwrap();
    assert_eq!((alarm.is_cleared(), alarm.severity, alarm.status().text.as_str()), (true, Major, "over"));
    assert_eq!((alarm.time_created, alarm.last_raised, alarm.last_changed()), (at(1), at(1), at(4)));

    list.update(vec![raise(&a, Warning, "again")], at(5));
    let alarm = list.table().get(&a).unwrap();
    assert_eq!((alarm.time_created, alarm.last_raised, alarm.last_changed()), (at(1), at(5), at(5)));
    assert_eq!(notified(&mut list), ["a 1 minor", "a 2 major", "a 3 major", "a 4 cleared", "a 5 warning"]);
}

#[test]
fn saying_the_same_again_does_nothing() {
    let mut list = list();
    let long = "\0é".repeat(600);
    let updates = vec![raise(&down("a"), Major, &long), clear(&down("b")), clear(&down("c"))];
    list.update([vec![raise(&down("b"), Major, "")], updates.clone()].concat(), at(1));
    list.take_events();
    let before = list.table().clone();
    list.update(updates, at(2));
    assert_eq!(*list.table(), before);
    assert_eq!(list.take_events(), []);
    assert_eq!(resources(&before), ["a", "b"]);
    assert_eq!(before.get(&down("a")).unwrap().status().text, "\u{fffd}é".repeat(512));
}

#[test]
fn times_rise_while_the_clock_stands_still_or_steps_back() {
    let mut list = list();
    let a = down("a");
    list.update(vec![raise(&a, Major, ""), clear(&a)], at(9));
    list.set_operator_state(&a, "ann", OperatorState::Ack, None, at(9)).unwrap();
    assert_eq!(list.table().last_changed.alarm_list, Some(at(9) + MICROSECOND));
    list.update(vec![raise(&a, Major, ""), raise(&down("b"), Major, "")], at(5));
    assert_eq!(history(&list, &a), [0, 1, 3].map(|micros| at(9) + micros * MICROSECOND));
    assert_eq!(list.table().get(&a).unwrap().operator_changes[0].time, at(9) + 2 * MICROSECOND);
    // A wrong date does not spread to other alarms.
    assert_eq!(history(&list, &down("b")), [at(5)]);
    assert_eq!(list.table().last_changed.alarm_list, Some(at(5)));
}

#[test]
fn each_notification_mode_picks_its_changes() {
    // The example in the description of `notify-status-changes`, and then a mild alarm that clears.
    let severities = [Major, Minor, Warning, Minor, Major, Critical, Major];
    let changes = severities.map(Some).into_iter().chain([None, Some(Minor), None]);
    for (notify, expected) in [
        (Notify::AllStateChanges, &[1, 2, 3, 4, 5, 6, 7, 8, 9, 10][..]),
        (Notify::RaiseAndClear, &[1, 8, 9, 10]),
        (Notify::SeverityLevel(Major), &[1, 2, 5, 6, 7, 8, 10]),
    ] {
        let mut list = list_with(Control { notify, ..control(Vec::new()) });
        let a = down("a");
        let mut sent = Vec::new();
        for (severity, second) in changes.clone().zip(1..) {
            list.update(vec![severity.map_or(clear(&a), |severity| raise(&a, severity, ""))], at(second));
            sent.extend(notified(&mut list).iter().map(|_| second));
        }
        assert_eq!(sent, expected, "{notify:?}");
        assert_eq!(history(&list, &a).len(), 10);
    }
}

#[test]
fn the_oldest_changes_give_way() {
    let mut list = list_with(Control { max_status_changes: 3, ..control(Vec::new()) });
    let a = down("a");
    for second in 1..=40 {
        list.update(vec![raise(&a, Major, &second.to_string())], at(second));
    }
    assert_eq!(history(&list, &a), [38, 39, 40].map(at));
    list.configure(Control { max_status_changes: 2, ..control(Vec::new()) }, at(41));
    assert_eq!(history(&list, &a), [39, 40].map(at));

    for second in 51..=90 {
        list.set_operator_state(&a, "ann", OperatorState::Ack, None, at(second)).unwrap();
    }
    let alarm = list.table().get(&a).unwrap();
    assert!(alarm.operator_changes.iter().map(|change| change.time).eq((59..=90).map(at)));
    assert_eq!(alarm.last_raised, at(1));
}

#[test]
fn histories_stop_growing_once_there_are_too_many_changes_in_all() {
    let mut list = AlarmList::new(Table::default(), Capacity { status_changes: 3, ..Capacity::default() });
    for second in 1..=5 {
        list.update(vec![raise(&down("a"), Major, &second.to_string())], at(second));
    }
    list.update(vec![raise(&down("b"), Major, "")], at(6));
    list.update(vec![clear(&down("b"))], at(7));
    assert_eq!(history(&list, &down("a")), [3, 4, 5].map(at));
    assert_eq!(history(&list, &down("b")), [at(7)]);
}

#[test]
fn a_full_list_drops_what_was_cleared_longest_ago_and_nothing_that_stands() {
    let mut list = AlarmList::new(Table::default(), Capacity { alarms: 3, ..Capacity::default() });
    let raise_all = |names: &[&str]| names.iter().map(|name| raise(&down(name), Major, "")).collect();
    list.update(raise_all(&["a", "b", "c"]), at(1));
    list.update(vec![clear(&down("c"))], at(2));
    list.update(vec![clear(&down("b"))], at(3));
    list.update(raise_all(&["d"]), at(4));
    assert_eq!(resources(list.table()), ["a", "b", "d"]);
    list.update(raise_all(&["e", "f"]), at(5));
    assert_eq!(resources(list.table()), ["a", "d", "e", "f"]);
    list.update(vec![clear(&down("a"))], at(6));
    assert_eq!(resources(list.table()), ["d", "e", "f"]);
}

/// Five alarms, of which `c` and `d` are cleared, and `b` and `d` closed. Each last changed at its own second.
fn mixed_list() -> AlarmList {
    let mut list = list();
    let raises = ["a", "b", "c", "d"].map(|name| raise(&down(name), Major, ""));
    list.update(raises.to_vec(), at(1));
    list.set_operator_state(&down("b"), "ann", OperatorState::Closed, Some("done"), at(2)).unwrap();
    list.update(vec![clear(&down("c")), clear(&down("d"))], at(3));
    list.set_operator_state(&down("d"), "ann", OperatorState::Ack, None, at(3)).unwrap();
    list.set_operator_state(&down("d"), "bob", OperatorState::Closed, None, at(4)).unwrap();
    list.update(
        vec![raise(&crossed("e", "slow"), Major, ""), raise(&crossed("e", "slow"), Minor, "")],
        at(5),
    );
    list
}

#[test]
fn the_summary_follows_severity_clearance_and_closing() {
    let mut list = mixed_list();
    let one_of_each = Summary {
        cleared_closed: 1,
        cleared_not_closed: 1,
        not_cleared_closed: 1,
        not_cleared_not_closed: 1,
    };
    assert_eq!(list.table().summary(Major), one_of_each);
    assert_eq!(list.table().summary(Minor), Summary { not_cleared_not_closed: 1, ..Summary::default() });
    list.purge(ListKind::AlarmList, &PurgeFilter::default(), at(6));
    assert_eq!(Severity::ALL.map(|severity| list.table().summary(severity)), [Summary::default(); 5]);
    assert_eq!(list.table().status_changes(), 0);
}

#[test]
fn a_purge_takes_the_alarms_that_meet_every_condition() {
    let any = PurgeFilter::default;
    let closed = Some(OperatorState::Closed);
    for (filter, left) in [
        (any(), ""),
        (PurgeFilter { is_cleared: Some(true), ..any() }, "abe"),
        (PurgeFilter { is_cleared: Some(false), ..any() }, "cd"),
        (PurgeFilter { older_than: Some(7 * SECOND), ..any() }, "cde"),
        (PurgeFilter { severity: Some((Ordering::Less, Major)), ..any() }, "abcd"),
        (PurgeFilter { severity: Some((Ordering::Equal, Major)), ..any() }, "e"),
        (PurgeFilter { severity: Some((Ordering::Greater, Major)), ..any() }, "abcde"),
        (PurgeFilter { operator_state: closed, ..any() }, "ace"),
        (PurgeFilter { operator_state: Some(OperatorState::None), ..any() }, "bd"),
        (PurgeFilter { operator: Some("ann"), ..any() }, "acde"),
        (PurgeFilter { is_cleared: Some(true), operator_state: closed, ..any() }, "abce"),
    ] {
        let mut list = mixed_list();
        assert_eq!(list.purge(ListKind::ShelvedAlarms, &filter, at(10)), 0);
        assert_eq!(list.purge(ListKind::AlarmList, &filter, at(10)), 5 - left.len());
        assert_eq!(resources(list.table()).concat(), left);
        assert_eq!(list.table().last_changed.alarm_list, Some(at(if left.len() < 5 { 10 } else { 5 })));
    }
}

#[test]
fn a_purged_alarm_comes_back_as_a_new_one() {
    let mut list = mixed_list();
    let b = down("b");
    list.purge(ListKind::AlarmList, &PurgeFilter::default(), at(6));
    assert_eq!(list.set_operator_state(&b, "ann", OperatorState::Ack, None, at(7)), Err(NotListed));
    list.update(vec![raise(&b, Major, "")], at(8));
    let alarm = list.table().get(&b).unwrap();
    assert_eq!((alarm.time_created, alarm.operator_state()), (at(8), OperatorState::None));
}

#[test]
fn an_alarm_that_was_purged_while_it_stood_comes_back_to_say_that_it_has_cleared() {
    let (mut list, a) = (list(), down("a"));
    list.update(vec![raise(&a, Major, "")], at(1));
    for (second, count) in [(2, 1), (4, 0)] {
        list.purge(ListKind::AlarmList, &PurgeFilter::default(), at(second));
        list.take_events();
        list.update(vec![clear(&a)], at(second + 1));
        assert_eq!(notified(&mut list).len(), count);
        assert_eq!(list.table().iter().filter(|(_, alarm)| alarm.is_cleared()).count(), count);
    }
}

#[test]
fn compressing_leaves_the_latest_status_and_all_that_operators_did() {
    let any = CompressFilter::default;
    let resource = Some(ResourceMatch::Pattern(Pattern::parse("[a-c]").unwrap()));
    for (filter, count) in [
        (any(), 3),
        (CompressFilter { resource, ..any() }, 1),
        (CompressFilter { identity: Some("ippmd-alarms:test-down"), ..any() }, 2),
        (CompressFilter { qualifier: Some("slow"), ..any() }, 1),
        (CompressFilter { identity: Some("ippmd-alarms:test-down"), qualifier: Some("slow"), ..any() }, 0),
    ] {
        let mut list = mixed_list();
        assert_eq!(list.compress(ListKind::AlarmList, &filter, at(10)), count);
        assert_eq!(list.table().status_changes(), 8 - count);
        let d = list.table().get(&down("d")).unwrap();
        assert_eq!((d.status().time, d.last_raised, d.operator_changes.len()), (at(3), at(1), 2));
    }
}
