//! The alarm list, its summary and inventory, and the notifications.

use crate::common::{Xml, escape, wait_for};
use crate::model::*;
use crate::stamp::{STAMP, Session, elements, expect};

#[test]
fn a_test_that_gets_no_answer_is_down_until_it_gets_one() {
    let mut lab = Lab::new();
    let reflector = Session::reflector(2);
    let session = Session::sender(7, reflector.address).continuous();
    lab.client.edit(&session.with("availability", &elements("slot-length=100 consecutive-slots=3")).xml());
    // On a loaded machine a result can be overdue, which raises another type of alarm in between.
    let is_test_down = |alarm: &Xml| unprefixed(alarm.at("alarm-type-id"), TYPES) == "test-down";
    let next = |lab: &mut Lab, severity: &str| {
        wait_for(severity, || {
            let event = lab.client.event("alarm-notification");
            (is_test_down(&event) && event.text("perceived-severity") == severity).then_some(event)
        })
    };
    let listed =
        |lab: &mut Lab| lab.state().all("alarm-list/alarm").into_iter().find(|it| is_test_down(it)).cloned();

    let raised = next(&mut lab, "critical");
    assert_eq!(unprefixed(raised.at("resource"), RESULTS), "/tests/test[protocol='stamp'][id='7']");
    assert_eq!(
        unprefixed(raised.at("alt-resource"), STAMP),
        "/stamp/stamp-session-sender/test-session[session-id='7']"
    );
    let alarm = listed(&mut lab).unwrap();
    expect(&alarm, &format!("perceived-severity=critical time-created={}", raised.text("time")));
    assert_eq!(alarm.text("alt-resource"), raised.text("alt-resource"));

    // An empty qualifier is a key like any other.
    let keys = resource(7) + "<alarm-type-id>kind:test-down</alarm-type-id><alarm-type-qualifier/>";
    lab.client.ok(&set_operator_state(&keys, "ack", ""));

    lab.client.edit(&reflector.xml());
    let cleared = next(&mut lab, "cleared");
    let alarm = wait_for("the clear", || listed(&mut lab).filter(|alarm| alarm.value("is-cleared")));
    expect(&alarm, "perceived-severity=critical operator-state-change/state=ack");
    assert!(alarm.texts("status-change/time").contains(&cleared.text("time")));
}

#[test]
fn the_history_has_the_newest_change_first_and_is_as_long_as_configured() {
    let mut lab = Lab::new();
    lab.raise(1, "minor");
    lab.raise(1, "major");
    lab.clear(1);
    lab.raise(1, "warning");
    assert_eq!(lab.notified(), ["1 minor", "1 major", "1 cleared", "1 warning"]);
    let alarm = lab.alarm(1).unwrap();
    assert_eq!(alarm.texts("status-change/perceived-severity"), ["warning", "cleared", "major", "minor"]);
    let times = alarm.texts("status-change/time");
    expect(&alarm, &format!("last-raised={} time-created={}", times[0], times[3]));

    let max = |count| control(&elements(&format!("max-alarm-status-changes={count}")));
    lab.client.edit(&max("infinite"));
    assert_eq!(lab.alarm(1).unwrap(), alarm);
    lab.client.edit(&max("2"));
    assert_eq!(lab.alarm(1).unwrap().texts("status-change/time"), times[..2]);
    for count in ["0", "1025"] {
        assert_eq!(lab.client.edit_error(&max(count)).tag, "invalid-value");
    }
}

#[test]
fn the_summary_counts_by_severity_clearance_and_closing() {
    let mut lab = Lab::new();
    for (id, severity) in [(1, "major"), (2, "major"), (3, "major"), (4, "warning")] {
        lab.raise(id, severity);
    }
    lab.clear(1);
    lab.client.ok(&set_operator_state(&keys(1), "closed", ""));
    lab.client.ok(&set_operator_state(&keys(2), "closed", ""));
    let state = lab.state();
    expect(&state, "alarm-list/number-of-alarms=4 summary/shelves-active=");
    expect(
        state.at("summary/alarm-summary[severity=major]"),
        "total=3 cleared=1 not-cleared=2 cleared-closed=1 cleared-not-closed=0 not-cleared-closed=1 \
         not-cleared-not-closed=1",
    );
    expect(
        &state,
        "summary/alarm-summary[severity=warning]/total=1 summary/alarm-summary[severity=minor]/total=0",
    );
}

#[test]
fn the_inventory_follows_the_thresholds() {
    let mut lab = Lab::new();
    let inventory = |lab: &mut Lab| {
        let describe = |entry: &Xml| {
            let name = unprefixed(entry.at("alarm-type-id"), TYPES);
            let severities = entry.texts("severity-level").join(",");
            assert!(entry.value::<bool>("will-clear") && entry.has("description") && entry.has("resource"));
            format!("{name}:{} {severities}", entry.text("alarm-type-qualifier"))
        };
        let mut entries: Vec<_> =
            lab.state().all("alarm-inventory/alarm-type").into_iter().map(describe).collect();
        entries.sort();
        entries
    };
    let fixed = ["clock-lost: minor", "not-recording: major", "test-down: critical", "test-failed: major"];
    assert_eq!(inventory(&mut lab), fixed);

    lab.raise(1, "minor");
    lab.raise(2, "major");
    let declared = "threshold-crossed:slow indeterminate,warning,minor,major,critical";
    assert_eq!(inventory(&mut lab), [&fixed[..], &[declared]].concat());
    let names = [(); 3].map(|()| lab.client.notification().children.pop().unwrap().name);
    assert_eq!(names, ["alarm-inventory-changed", "alarm-notification", "alarm-notification"]);

    lab.clear(1);
    lab.clear(2);
    lab.client.event("alarm-inventory-changed");
    assert_eq!(inventory(&mut lab), fixed);
}

#[test]
fn notify_status_changes_picks_what_is_sent() {
    let mut lab = Lab::new();
    lab.client.edit(&control(&elements("notify-status-changes=raise-and-clear")));
    lab.raise(1, "minor");
    lab.raise(1, "critical");
    lab.clear(1);
    assert_eq!(lab.notified(), ["1 minor", "1 cleared"]);

    let by_level = "notify-status-changes=severity-level";
    lab.client.edit_error(&control(&elements(by_level)));
    lab.client.edit(&control(&elements(&format!("{by_level} notify-severity-level=major"))));
    for severity in ["warning", "major", "minor", "warning"] {
        lab.raise(2, severity);
    }
    lab.clear(2);
    assert_eq!(lab.notified(), ["2 major", "2 minor", "2 cleared"]);
}

#[test]
fn an_xpath_filter_finds_an_alarm_by_its_keys() {
    let mut lab = Lab::new();
    lab.raise(1, "minor");
    lab.raise(2, "minor");
    let select = escape(&format!(
        "/a:alarms/a:alarm-list/a:alarm[a:resource=\"/ippmd-results:tests/test[protocol='stamp'][id='2']\"]\
         [a:alarm-type-id='kind:threshold-crossed'][a:alarm-type-qualifier='{THRESHOLD}']"
    ));
    let prefixes = format!("xmlns:a='{ALARMS}' xmlns:kind='{TYPES}' xmlns:r='{RESULTS}'");
    let data = lab.client.data(&format!("<get><filter type='xpath' {prefixes} select=\"{select}\"/></get>"));
    let found: Vec<_> = data.all("alarms/alarm-list/alarm").into_iter().map(session_of).collect();
    assert_eq!(found, [2]);
}
