//! Access control on the actions and notifications.

use crate::common::Agent;
use crate::model::*;
use crate::stamp::{STAMP, expect};

/// Replaces the rules of the group `noc`. Each is an action, its operations and a path.
fn rules(rules: &[(&str, &str, &str)]) -> String {
    let rules = rules.iter().enumerate().map(|(index, (action, operations, path))| {
        format!(
            "<rule><name>{index}</name><path>{path}</path><access-operations>{operations}</access-operations>\
             <action>{action}</action></rule>"
        )
    });
    format!(
        "<nacm xmlns='urn:ietf:params:xml:ns:yang:ietf-netconf-acm' xmlns:a='{ALARMS}' xmlns:s='{STAMP}'>\
         <rule-list nc:operation='replace'><name>noc</name><group>noc</group>{}</rule-list></nacm>",
        rules.collect::<String>()
    )
}

fn lab() -> Lab {
    Lab::of(Agent::builder().user("ops", "groups = ['noc']").start())
}

#[test]
fn an_operator_may_be_let_acknowledge_and_nothing_else() {
    let mut lab = lab();
    lab.raise(1, "major");
    let acknowledge = "/a:alarms/a:alarm-list/a:alarm/a:set-operator-state";
    lab.client.edit(&rules(&[("permit", "exec", acknowledge), ("deny", "exec", "/a:alarms")]));
    let mut ops = lab.agent.connect_as("ops");
    ops.ok(&set_operator_state(&keys(1), "ack", ""));
    for request in [purge("any", ""), action("alarm-list", "<compress-alarms/>")] {
        assert_eq!(ops.error(&request).tag, "access-denied");
    }
    assert_eq!(ops.edit_error(&shelves(&[("all", "")])).tag, "access-denied");
    expect(&lab.alarm(1).unwrap(), "operator-state-change/operator=ops");
}

#[test]
fn an_alarm_that_a_user_may_not_read_cannot_be_acted_on() {
    let mut lab = lab();
    lab.raise(1, "major");
    lab.client.edit(&rules(&[("deny", "read", "/a:alarms/a:alarm-list/a:alarm")]));
    let mut ops = subscribed(lab.agent.connect_as("ops"));
    assert!(!ops.get(&alarms("")).has("alarms/alarm-list/alarm"));
    // Whether or not it exists.
    for id in [1, 2] {
        assert_eq!(ops.error(&set_operator_state(&keys(id), "ack", "")).tag, "access-denied");
    }
    lab.client.ok(&set_operator_state(&keys(1), "ack", ""));
    lab.raise(1, "minor");
    assert!(ops.notification().has("alarm-notification"), "the operator-action before it is withheld");
}

#[test]
fn an_alarm_is_only_as_readable_as_its_test() {
    let mut lab = lab();
    lab.client.edit(&shelves(&[("works", &resource(3))]));
    for id in 1..=3 {
        lab.raise(id, "major");
    }
    let [listed, shelved] = [1, 3].map(|id| {
        format!("/s:stamp-state/s:stamp-session-sender-state/s:test-session-state[s:session-id='{id}']")
    });
    lab.client.edit(&rules(&[("deny", "read", &listed), ("deny", "read", &shelved)]));
    let mut ops = lab.agent.connect_as("ops");
    let data = ops.get(&alarms(""));
    assert_eq!(Vec::from_iter(data.all("alarms/alarm-list/alarm").into_iter().map(session_of)), [2]);
    assert!(!data.has("alarms/shelved-alarms/shelved-alarm"));
    assert_eq!(ops.error(&set_operator_state(&keys(1), "ack", "")).tag, "access-denied");
}
