//! What operators do to alarms.

use crate::model::*;
use crate::stamp::{elements, expect};

#[test]
fn an_acknowledgement_is_kept_sent_and_logged() {
    let mut lab = Lab::new();
    lab.raise(1, "major");
    let text = "<on it>\nERROR forged";
    lab.client.ok(&set_operator_state(&keys(1), "ack", text));

    let event = lab.client.event("alarms");
    assert_eq!(session_of(event.at("alarm-list/alarm")), 1);
    let sent = event.at("alarm-list/alarm/operator-action");
    expect(sent, "operator=admin state=ack");
    assert_eq!(sent.text("text"), text);
    let alarm = lab.alarm(1).unwrap();
    assert_eq!(alarm.texts("operator-state-change/*"), sent.texts("*"));
    expect(&alarm, &format!("is-cleared=false last-changed={}", sent.text("time")));

    lab.client.ok(&set_operator_state(&keys(1), "closed", ""));
    assert_eq!(lab.alarm(1).unwrap().texts("operator-state-change/state"), ["ack", "closed"]);
    lab.agent.wait_for_log("alarm threshold-crossed is major");
    lab.agent.wait_for_log(r#"operator="admin" text="<on it>\nERROR forged""#);
}

#[test]
fn a_wrong_operator_action_is_refused() {
    let mut lab = Lab::new();
    lab.raise(1, "major");
    for (id, state, text, tag) in [
        (2, "ack", "", "data-missing"),
        (1, "shelved", "", "invalid-value"),
        (1, "ack", &"x".repeat(1025), "invalid-value"),
    ] {
        assert_eq!(lab.client.error(&set_operator_state(&keys(id), state, text)).tag, tag, "{id} {state}");
    }
    assert!(!lab.alarm(1).unwrap().has("operator-state-change"));
}

#[test]
fn a_purge_takes_what_its_filter_says() {
    let mut lab = Lab::new();
    for (id, severity) in [(1, "major"), (2, "major"), (3, "minor"), (4, "critical"), (5, "major")] {
        lab.raise(id, severity);
    }
    lab.clear(1);
    lab.client.ok(&set_operator_state(&keys(2), "closed", ""));
    let operator = |leaves| format!("<operator-state-filter>{}</operator-state-filter>", elements(leaves));
    let age = |leaves| format!("<older-than>{}</older-than>", elements(leaves));
    let severity = |leaves| format!("<severity>{}</severity>", elements(leaves));
    let mut before = lab.listed()[0].len();
    for (status, more, left) in [
        ("any", age("hours=1"), &[1, 2, 3, 4, 5][..]),
        ("any", age("weeks=65535"), &[1, 2, 3, 4, 5]),
        ("any", operator("state=closed user=other"), &[1, 2, 3, 4, 5]),
        ("cleared", String::new(), &[2, 3, 4, 5]),
        ("not-cleared", operator("state=closed user=admin"), &[3, 4, 5]),
        ("any", severity("below=major"), &[4, 5]),
        ("any", severity("above=major"), &[5]),
        ("any", severity("is=major") + &age("seconds=0"), &[]),
    ] {
        let purged: usize = lab.client.reply(&purge(status, &more)).value("purged-alarms");
        assert_eq!((purged, &lab.listed()[0][..]), (before - left.len(), left), "{status} {more}");
        before = left.len();
    }
    lab.client.error(&action("alarm-list", "<purge-alarms/>"));

    lab.raise(5, "critical");
    assert_eq!(lab.alarm(5).unwrap().texts("status-change/perceived-severity"), ["critical"]);
}

#[test]
fn compressing_leaves_the_latest_status_change() {
    let mut lab = Lab::new();
    for id in 1..=3 {
        lab.raise(id, "minor");
        lab.raise(id, "major");
    }
    let compress = |input: &str| action("alarm-list", &format!("<compress-alarms>{input}</compress-alarms>"));
    for (input, count) in [
        (elements("alarm-type-id=kind:test-down"), 0),
        (elements("alarm-type-qualifier=other"), 0),
        (elements("resource=ippmd"), 0),
        (keys(2), 1),
    ] {
        assert_eq!(lab.client.reply(&compress(&input)).value::<u32>("compressed-alarms"), count, "{input}");
    }
    assert_eq!(lab.alarm(1).unwrap().texts("status-change/perceived-severity"), ["major", "minor"]);
    assert_eq!(lab.alarm(2).unwrap().texts("status-change/perceived-severity"), ["major"]);
    assert_eq!(lab.client.error(&compress("<resource>(</resource>")).tag, "invalid-value");
    expect(&lab.client.reply(&compress("")), "compressed-alarms=2");
}
