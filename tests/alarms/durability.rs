//! What outlasts the agent, and what it does without a store.

use std::fs;

use crate::common::Agent;
use crate::model::*;

#[test]
fn alarms_outlast_a_kill_with_their_history_and_operator_state() {
    let mut lab = Lab::new();
    assert!(!lab.agent.state_dir().join("alarms.db").exists());
    lab.client.edit(&shelves(&[("works", &resource(3))]));
    for id in 1..=4 {
        lab.raise(id, "minor");
    }
    lab.clear(4);
    lab.client.reply(&purge("cleared", ""));
    lab.raise(1, "major");
    lab.clear(2);
    lab.client.ok(&set_operator_state(&keys(1), "ack", "on it"));
    let before = lab.state();

    lab.kill_and_restart();
    assert_eq!(lab.state(), before);
    // Nothing is announced again, and the alarm that stood can still be cleared.
    lab.clear(1);
    assert_eq!(lab.notified(), ["1 cleared"]);
    assert_eq!(
        lab.alarm(1).unwrap().texts("status-change/perceived-severity"),
        ["cleared", "major", "minor"]
    );
}

#[test]
fn alarms_go_on_in_memory_beside_a_damaged_store() {
    let mut agent = Agent::start();
    agent.stop();
    let file = agent.state_dir().join("alarms.db");
    fs::write(&file, "damaged").unwrap();
    agent.restart();
    agent.wait_for_log("alarms are not being stored");

    let mut lab = Lab::of(agent);
    lab.raise(1, "major");
    lab.client.ok(&set_operator_state(&keys(1), "ack", ""));
    assert_eq!(lab.notified(), ["1 major"]);
    assert_eq!(fs::read(&file).unwrap(), b"damaged");

    // The last attempt is made as the agent stops.
    let before = lab.alarm(1);
    fs::remove_file(&file).unwrap();
    lab.agent.restart();
    lab.kill_and_restart();
    assert_eq!(lab.alarm(1), before);
}
