//! Results that are kept.

use std::fs;

use crate::common::{Agent, wait_for};
use crate::model::{Lab, OURS, Session, expect};

#[test]
fn history_keeps_the_latest_intervals_and_its_numbers_rise_across_restarts() {
    let (mut lab, reflector) = Lab::reflecting();
    let session = Session::sender(1, reflector).set("repeat=3 +history-size=3");
    lab.commit(&session);
    assert_eq!(lab.await_sender(1, "status=idle").texts("history-stats/session-id"), ["2", "3", "4"]);
    lab.commit(&session.clone().set("repeat=0 dscp-value=5"));
    let before = lab.await_sender(1, "status=idle");

    lab.agent.kill();
    let mut lab = lab.restart();
    let after = lab.await_sender(1, "status=idle");
    // As many numbers are left out as a kill may have lost.
    assert_eq!(after.texts("history-stats/session-id"), ["4", "5", "66"]);
    assert_eq!(after.texts("history-stats/dscp"), ["0", "5", "5"]);
    assert_eq!(after.all("history-stats")[..2], before.all("history-stats")[1..]);

    lab.commit(&session.clone().set("repeat=0 dscp-value=5 +history-size=1"));
    assert_eq!(lab.sender(1).texts("history-stats/session-id"), ["66"]);
    lab.client.edit(&session.deletion());
    lab.commit(&session.set("repeat=0"));
    assert_eq!(lab.await_sender(1, "status=idle").texts("history-stats/session-id"), ["1"]);
}

#[test]
fn a_clean_stop_records_the_open_interval() {
    let (mut lab, reflector) = Lab::reflecting();
    lab.commit(&Session::sender(1, reflector).continuous().set("measurement-interval=3600"));
    lab.await_replies(1, 3);
    let mut lab = lab.restart();
    assert!(lab.sender(1).value::<u32>("history-stats[session-id=1]/rcv-packets") >= 3);
    lab.await_replies(1, 1);
}

#[test]
fn a_damaged_history_stops_only_the_recording_until_it_is_moved_away() {
    let builder = Agent::builder();
    let (file, folder) = (builder.write("results/history.db", "not a database"), builder.path("results"));
    let mut lab = Lab::of(builder.settings(&format!("[history]\ndir = {folder:?}")).start());
    let entry = Session::reflector(1);
    lab.commit(&entry);
    expect(&lab.run(&Session::sender(1, entry.address)), "interval-id=1 rcv-packets=5");
    let recording =
        |lab: &mut Lab| lab.state("stamp-session-sender-state", &format!("<history xmlns='{OURS}'/>"));
    let state = recording(&mut lab);
    expect(&state, "history/recording=false history/unrecorded-intervals=1");
    assert!(
        state.text("history/reason").contains("damaged") && lab.agent.log().contains("not being recorded")
    );

    fs::remove_file(file).unwrap();
    lab.run(&Session::sender(1, entry.address));
    expect(&recording(&mut lab), "history/recording=true history/reason=");
    assert_eq!(lab.sender(1).texts("history-stats/session-id"), ["2"]);
}

#[test]
fn the_alarm_of_a_damaged_history_clears_with_the_repair_though_no_test_runs() {
    let builder = Agent::builder();
    let (file, folder) = (builder.write("results/history.db", "not a database"), builder.path("results"));
    let mut lab = Lab::of(builder.settings(&format!("[history]\ndir = {folder:?}")).start());
    let alarm = wait_for("the alarm", || {
        lab.client.get("<alarms><alarm-list/></alarms>").find("alarms/alarm-list/alarm").cloned()
    });
    assert!(alarm.text("alarm-type-id").ends_with(":not-recording"), "{alarm:?}");

    fs::remove_file(file).unwrap();
    wait_for("its clearing", || {
        lab.client
            .get("<alarms><alarm-list/></alarms>")
            .find("alarms/alarm-list/alarm[is-cleared=true]")
            .cloned()
    });
}
