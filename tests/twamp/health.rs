//! The health of TWAMP tests.

use crate::common::wait_for;
use crate::model::{Lab, SHORT, sender, test, test_on};
use crate::stamp::{self, expect};

const FOR_EVER: &str = "repeat=4294967295 repeat-interval=1";

fn watching(lab: Lab) -> stamp::Lab {
    stamp::Lab { client: lab.client, agent: lab.agent }
}

#[test]
fn a_test_whose_server_has_stopped_is_down_and_the_time_is_unavailable() {
    let (mut far, server) = Lab::serving("");
    let mut near = Lab::new();
    near.commit(&test(server, "t", FOR_EVER, SHORT));
    let mut near = watching(near);
    expect(&near.client.event("health-change"), "protocol=twamp id=t health=ok");
    expect(&near.test("t"), &format!("target={} totals/unavailable-time=0", server.ip()));

    far.agent.stop();
    let change = near.client.event("health-change");
    expect(&change, "health=down");
    assert!(change.text("reason").contains("connect"), "{change:?}");
    let alarm = near.client.event("alarm-notification");
    assert!(alarm.text("alarm-text").contains(&format!("twamp test t to {}", server.ip())), "{alarm:?}");
    let test = near.test("t");
    expect(&test, "health=down status=waiting path-state=down latest/avg-delay=");
    assert!(test.has("latest/end-time"));
    let unavailable = wait_for("a second", || {
        Some(near.test("t").value::<u64>("totals/unavailable-time")).filter(|&nanos| nanos > 1_000_000_000)
    });

    // The time and the alarm outlast a restart, and the next result reports the one and clears the other.
    let mut near = near.restart();
    far.agent.restart();
    near.await_test("t", "health=ok path-state=up");
    let history = near.client.get("<twamp/>");
    let times = history
        .texts("twamp/session-sender/test-session/results/history-stats/availability/unavailable-time");
    assert!(times.iter().map(|time| time.parse::<u64>().unwrap()).sum::<u64>() >= unavailable);
    let alarm = wait_for("the clearing", || {
        let list = near.client.get("<alarms><alarm-list/></alarms>");
        list.find("alarms/alarm-list/alarm[is-cleared=true]").cloned()
    });
    assert_eq!(
        alarm.texts("status-change/perceived-severity").iter().filter(|it| **it == "cleared").count(),
        1
    );
}

#[test]
fn a_session_has_failed_while_it_has_no_request_and_is_stopped_once_it_has_run() {
    let (mut lab, server) = Lab::serving("");
    lab.commit(&sender("t", &crate::model::elements(SHORT)));
    let mut lab = watching(lab);
    expect(&lab.test("t"), "health=failed target=");
    lab.client.edit(&crate::model::merged(&test(server, "t", "", SHORT)));
    lab.await_test("t", &format!("health=stopped status=idle latest/sent-packets=5 target={}", server.ip()));

    lab.client.edit(&crate::model::role(
        "client",
        "<ctrl-connection nc:operation='delete'><name>c</name></ctrl-connection>",
    ));
    expect(&lab.await_test("t", "health=failed"), "target=");
}

#[test]
fn a_test_that_moves_to_another_connection_is_not_ok_by_what_it_measured_before() {
    let (mut lab, server) = Lab::serving("");
    let long = "number-of-packets=100000 periodic-interval=0.01";
    lab.commit(&test_on("m", server, "t", "", long));
    lab.await_reply("t");

    // It takes the connection, and never greets.
    let silent = std::net::TcpListener::bind((server.ip(), 0)).unwrap();
    let old = "<ctrl-connection nc:operation='delete'><name>m</name></ctrl-connection>";
    let new = test_on("a", silent.local_addr().unwrap(), "t", "", long);
    lab.commit(&(crate::model::role("client", old) + &new));
    expect(&watching(lab).await_test("t", "latest/interval-id=1"), "health=pending path-state=");
}

#[test]
fn a_disabled_test_does_not_show_the_figures_of_its_former_ends() {
    let (mut lab, server) = Lab::serving("");
    lab.commit(&test(server, "t", "", SHORT));
    lab.client.event("twamp-result");
    lab.client.edit(&crate::model::role("client", "<admin-state>false</admin-state>"));
    let mut lab = watching(lab);
    expect(&lab.await_test("t", "status=disabled"), "latest/sent-packets=5");
    let request =
        "<test-session-request><name>t</name><test-packet-dscp>46</test-packet-dscp></test-session-request>";
    lab.client.edit(&crate::model::role(
        "client",
        &format!("<ctrl-connection><name>c</name>{request}</ctrl-connection>"),
    ));
    expect(&lab.await_test("t", "dscp=46 latest/sent-packets="), "latest/interval-id=1");
}
