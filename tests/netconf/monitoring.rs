//! `/netconf-state` (RFC 6022).

use chrono::{DateTime, Utc};

use crate::common::{Client, Xml, wait_until};
use crate::lab::*;
use crate::{LOCK, PING, assert_serves};

const COUNTERS: [&str; 4] = ["in-rpcs", "in-bad-rpcs", "out-rpc-errors", "out-notifications"];

fn state(client: &mut Client, part: &str) -> Xml {
    let data = client.get(&format!("<netconf-state xmlns='{MONITORING}'><{part}/></netconf-state>"));
    data.at(&format!("netconf-state/{part}")).clone()
}

#[test]
fn capabilities_are_those_of_the_hello() {
    let (_agent, mut client) = start();
    let listed = state(&mut client, "capabilities");
    let (mut listed, mut offered) = (listed.texts("capability"), client.capabilities());
    listed.sort();
    offered.sort();
    assert_eq!(listed, offered);
}

#[test]
fn a_session_is_listed_with_its_counters_while_it_lasts() {
    let (agent, mut observer) = start_from(builder().user("ops", ""));
    let before = Utc::now() - chrono::TimeDelta::seconds(1);
    let mut ops = agent.connect_as("ops");
    ops.subscribe(&event_filter("netconf-config-change"));
    ops.data(PING);
    ops.edit_error(&motto("denied"));
    ops.send(&format!("<rpc xmlns='{}'>{PING}</rpc>", crate::common::NC));
    ops.receive();
    observer.edit(&motto("m"));
    ops.notification();

    let path = format!("session[session-id={}]", ops.session_id());
    let counted = |node: &Xml| COUNTERS.map(|name| node.value::<u32>(name));
    wait_until("the counters", || counted(state(&mut observer, "sessions").at(&path))[3] == 1);
    let sessions = state(&mut observer, "sessions");
    let session = sessions.at(&path);
    assert_eq!(counted(session), [3, 1, 2, 1]);
    assert_eq!((session.text("username"), session.text("source-host")), ("ops", "127.0.0.1"));
    assert_eq!(identity(session.at("transport"), session.text("transport")), (MONITORING, "netconf-ssh"));
    assert!((before..Utc::now()).contains(&session.value::<DateTime<Utc>>("login-time")));

    ops.close();
    assert!(!state(&mut observer, "sessions").has(&path));
    assert_eq!(counted(&state(&mut observer, "statistics"))[1..], [1, 2, 1]);
}

#[test]
fn only_a_session_that_was_neither_closed_nor_killed_counts_as_dropped() {
    let (agent, mut observer) = start();
    let [closed, killed, dropped] = [(); 3].map(|()| {
        let mut client = agent.connect();
        assert_serves(&mut client);
        client
    });
    closed.close();
    observer.ok(&kill(killed.session_id()));
    drop(dropped);
    wait_until("the sessions to end", || state(&mut observer, "sessions").children.len() == 1);
    let statistics = state(&mut observer, "statistics");
    assert_eq!(["in-sessions", "dropped-sessions"].map(|name| statistics.text(name)), ["4", "1"]);
    assert!(statistics.value::<DateTime<Utc>>("netconf-start-time") < Utc::now());
}

#[test]
fn datastores_show_their_locks() {
    let (_agent, mut client) = start();
    client.ok(LOCK);
    let datastores = state(&mut client, "datastores");
    let lock = datastores.at("datastore[name=running]/locks/global-lock");
    assert_eq!(lock.value::<u32>("locked-by-session"), client.session_id());
    assert!(lock.value::<DateTime<Utc>>("locked-time") < Utc::now());
    assert_eq!(datastores.at("datastore[name=candidate]").outline(), "name=candidate");
    assert_eq!(datastores.children.len(), 2);
}
