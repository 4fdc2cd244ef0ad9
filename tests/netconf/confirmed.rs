//! Confirmed commits (RFC 6241, Section 8.4), and their events (RFC 6470).

use crate::LOCK;
use crate::common::{Agent, Client, Xml, wait_until};
use crate::lab::*;

const CANCEL: &str = "<cancel-commit/>";
const BUSY: &[&str] = &["in-use", "operation-failed", "missing-element"];

/// An agent whose motto is `old`, and a session that hears of confirmed commits.
fn watched() -> (Agent, Client) {
    let (agent, mut watcher) = start();
    watcher.edit(&motto("old"));
    watcher.subscribe(&event_filter("netconf-confirmed-commit"));
    (agent, watcher)
}

fn try_out(client: &mut Client, text: &str, parameters: &str) {
    client.ok(&edit("candidate", &motto(text)));
    client.ok(&format!("<commit><confirmed/>{parameters}</commit>"));
}

#[track_caller]
fn expect(watcher: &mut Client, kind: &str) -> Xml {
    let event = next_event(watcher, "netconf-confirmed-commit");
    assert_eq!(event.text("confirm-event"), kind);
    event
}

#[test]
fn a_confirmed_change_stays() {
    let (mut agent, mut watcher) = watched();
    let mut client = agent.connect();
    try_out(&mut client, "new", "");
    assert_eq!(running(&mut watcher), "motto=new");
    let start = expect(&mut watcher, "start");
    assert_eq!((start.value("timeout"), start.value("session-id")), (600, client.session_id()));

    client.ok(&edit("candidate", &lab("<tag>t</tag>")));
    client.ok("<commit/>");
    expect(&mut watcher, "complete");
    refused_as(&mut client, CANCEL, &["operation-failed", "invalid-value"]);
    client.close();
    agent.kill();
    agent.restart();
    assert_eq!(running(&mut agent.connect()), "motto=new tag=t");
}

#[test]
fn a_timeout_undoes_the_commit_and_its_follow_ups() {
    let (agent, mut watcher) = watched();
    let mut client = agent.connect();
    try_out(&mut client, "new", "");
    try_out(&mut client, "newer", "<confirm-timeout>1</confirm-timeout>");
    expect(&mut watcher, "start");
    assert_eq!(expect(&mut watcher, "extend").text("timeout"), "1");
    assert_eq!(expect(&mut watcher, "timeout").outline(), "confirm-event=timeout");
    assert_eq!(running(&mut watcher), "motto=old");
    assert_eq!(stored(&mut watcher, "candidate"), "motto=old");
}

#[test]
fn a_follow_up_stops_the_first_timer() {
    let (_agent, mut client) = watched();
    // Sent together, so that no delay of the test's can let the first one run out.
    client.ok(&edit("candidate", &motto("new")));
    client.send_rpc("<commit><confirmed/><confirm-timeout>2</confirm-timeout></commit>");
    client.send_rpc("<commit><confirmed/></commit>");
    std::thread::sleep(std::time::Duration::from_millis(2500));
    let messages = [(); 4].map(|()| client.receive().unwrap()).concat();
    assert_eq!(messages.matches("<ok").count(), 2);
    assert_eq!(running(&mut client), "motto=new");
}

#[test]
fn only_its_own_session_confirms_or_cancels() {
    let (agent, mut other) = watched();
    let mut client = agent.connect();
    try_out(&mut client, "new", "");
    for request in ["<commit/>", "<commit><confirmed/></commit>", CANCEL] {
        refused_as(&mut other, request, BUSY);
    }
    refused_as(&mut other, LOCK, &["lock-denied", "in-use"]);
    client.ok(LOCK);
    client.ok(CANCEL);
    assert_eq!(running(&mut other), "motto=old");
    expect(&mut other, "start");
    expect(&mut other, "cancel");
}

#[test]
fn the_end_of_its_session_undoes_it() {
    let (agent, mut watcher) = watched();
    for ending in ["close", "kill", "drop"] {
        let mut client = agent.connect();
        client.ok(LOCK);
        try_out(&mut client, "new", "");
        match ending {
            "close" => client.close(),
            "kill" => watcher.ok(&kill(client.session_id())),
            _ => drop(client),
        }
        expect(&mut watcher, "start");
        expect(&mut watcher, "cancel");
        assert_eq!(running(&mut watcher), "motto=old", "{ending}");
        wait_until("the lock to be free", || watcher.reply(&edit("running", "")).has("ok"));
    }
}

#[test]
fn a_persistent_commit_outlives_its_session_and_answers_to_its_token() {
    let (agent, mut other) = watched();
    let with = |operation, token| format!("<{operation}><persist-id>{token}</persist-id></{operation}>");
    for (operation, outcome) in [("cancel-commit", "motto=old"), ("commit", "motto=new")] {
        let mut client = agent.connect();
        try_out(&mut client, "new", "<persist>t</persist>");
        refused_as(&mut client, &format!("<{operation}/>"), BUSY);
        client.close();
        assert_eq!(running(&mut other), "motto=new");
        refused_as(&mut other, &format!("<{operation}/>"), BUSY);
        refused(&mut other, &with(operation, "wrong"), "invalid-value");
        other.ok(&with(operation, "t"));
        assert_eq!(running(&mut other), outcome);
    }
    refused(&mut other, &with("commit", "t"), "invalid-value");
}

#[test]
fn a_restart_undoes_it_even_if_it_is_persistent() {
    let (mut agent, _) = watched();
    for (parameters, crash) in [("", true), ("<persist>t</persist>", true), ("<persist>t</persist>", false)] {
        let mut client = agent.connect();
        client.ok(&edit("candidate", &lab(&port("a", ""))));
        try_out(&mut client, "new", parameters);
        if crash {
            agent.kill();
        }
        agent.restart();
        assert_eq!(running(&mut agent.connect()), "motto=old");
    }
    // Nothing of it lingers to undo later work.
    agent.connect().edit(&motto("later"));
    agent.restart();
    assert_eq!(running(&mut agent.connect()), "motto=later");
}

#[test]
fn a_refused_commit_neither_starts_nor_confirms_one() {
    let (_agent, mut client) = watched();
    let dangling = edit("candidate", &lab(&port("a", "<peer>b</peer>")));
    refused(
        &mut client,
        "<commit><confirmed/><confirm-timeout>0</confirm-timeout></commit>",
        "invalid-value",
    );
    client.ok(&dangling);
    refused(&mut client, "<commit><confirmed/></commit>", "data-missing");
    refused_as(&mut client, CANCEL, &["operation-failed", "invalid-value"]);

    client.ok("<discard-changes/>");
    try_out(&mut client, "new", "");
    client.ok(&dangling);
    refused(&mut client, "<commit/>", "data-missing");
    client.ok(CANCEL);
    assert_eq!(running(&mut client), "motto=old");
}

#[cfg(feature = "stamp")]
#[test]
fn undoing_it_stops_the_tests_that_it_started() {
    let (_agent, mut client) = start();
    let port = crate::common::free_port();
    let is_free = || std::net::UdpSocket::bind(("127.0.0.1", port)).is_ok();
    let reflector = format!(
        "<stamp xmlns='urn:ietf:params:xml:ns:yang:ietf-stamp'><stamp-session-reflector><test-session>\
         <session-id>1</session-id><reflector-ip>127.0.0.1</reflector-ip>\
         <reflector-udp-port>{port}</reflector-udp-port></test-session></stamp-session-reflector></stamp>"
    );
    client.ok(&edit("candidate", &reflector));
    client.ok("<commit><confirmed/></commit>");
    assert!(!is_free());
    client.ok(CANCEL);
    wait_until("the port to be free", is_free);
}
