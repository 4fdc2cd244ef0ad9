//! Our client with our server: modes, repeats, results and actions.

use std::net::{SocketAddr, UdpSocket};

use crate::common::{Xml, free_port};
use crate::model::{
    ENDLESS, KEY, Lab, OURS, SHORT, action, connection, elements, own_address, preference, role, sender, test,
};
use crate::stamp::{self, expect};

const RESULTS: &str = "session-sender/test-session/results";

fn keyed() -> String {
    role("client", KEY) + &connection("c", "<key-id>alice</key-id>")
}

#[test]
fn every_mode_measures_with_probes_as_long_as_their_replies() {
    let (mut lab, server) = Lab::serving("");
    for (mode, size) in [
        ("unauthenticated", 41),
        ("authenticated", 112),
        ("encrypted", 112),
        ("unauth-test-encrypt-control", 41),
        ("encrypted individual-session-control", 112),
        ("unauthenticated reflect-octets", 49),
        ("unauthenticated symmetrical-size", 41),
        ("authenticated reflect-octets symmetrical-size", 121),
    ] {
        let result =
            lab.run(&(preference(mode) + &test(server, "t", "test-packet-dscp=10", SHORT) + &keyed()));
        assert_eq!(result.text("selected-mode"), mode);
        let figures = "sent-packets=5 rcv-packets=5 loss/forward/loss-count=0 path/backward/dscp=10";
        expect(&result, &format!("packet-size={size} delay-detail/two-way/samples=5 {figures}"));
        let wrong = if mode.contains("reflect") { "0" } else { "" };
        lab.await_state(&format!("{RESULTS}/latest-run/wrong-padding={wrong} client/*/state=idle"));
    }
    expect(&lab.state(), "server/statistics/accepted-sessions=8 server/statistics/broken-connections=0");
}

#[test]
fn ipv6_with_the_traffic_class_monitored_and_the_dscp_of_the_syn_copied() {
    let (mut lab, port) = (Lab::new(), free_port());
    lab.set("server", &format!("server-tcp-port={port} +dscp-ecn-monitoring=true"));
    for ip in ["[::1]", "127.0.0.1"] {
        let server = format!("{ip}:{port}").parse().unwrap();
        let link = connection("c", &elements("control-packet-dscp=37 +dscp-ecn-monitoring=true"));
        let stream = format!("{ENDLESS} +ecn=1 +ttl=9");
        lab.commit(&(test(server, "t", "test-packet-dscp=46", &stream) + &link));
        let state = lab.await_reply("t");
        expect(
            state.at(&format!("{RESULTS}/current-stats")),
            "packet-size=44 path/forward/dscp=46 path/forward/ttl=9",
        );
        expect(&state, &format!("{RESULTS}/latest-run/forward-ecn=1 client/*/dscp-ecn-selected=true"));
        expect(
            state.at(&format!("server/ctrl-connection[server-ip={}]", server.ip())),
            "control-packet-dscp=37",
        );
    }
}

#[test]
fn a_wrong_key_leaves_a_reason_at_both_ends_and_no_session() {
    let (mut lab, server) = Lab::serving("");
    let wrong = role("client", &KEY.replace("dHdv", "b25l"));
    lab.commit(&(test(server, "t", "", SHORT) + &wrong + &connection("c", "<key-id>alice</key-id>")));
    assert_eq!(lab.failure(), "the server refused the key: it has no such key id, or another secret");
    lab.await_server_failure("another secret for the key \"alice\"");
    lab.await_state(
        "*/test-session/state=failure client/*/state=idle server/ctrl-connection= session-reflector=",
    );

    lab.commit(&connection("c", "<key-id>bob</key-id>"));
    assert_eq!(lab.state().text(&format!("{RESULTS}/reason")), "key-chain has no key \"bob\"");
    expect(&lab.run(&keyed()), "selected-mode=encrypted rcv-packets=5");
    assert!(!lab.agent.log().contains("two ways") && !lab.agent.log().contains("dHdv"));
}

#[test]
fn two_sessions_and_a_stamp_session_share_a_port_and_keep_their_counts() {
    let (mut lab, server) = Lab::serving("");
    let port = if UdpSocket::bind((server.ip(), 862)).is_ok() { 862 } else { 50000 };
    let reflector = SocketAddr::new(server.ip(), port);
    let entry =
        stamp::Session::reflector(1).set(&format!("reflector-ip={} reflector-udp-port={port}", server.ip()));
    let light = stamp::Session::sender(1, reflector).set("number-of-packets=30 interval=10000");
    let request = format!("reflector-udp-port={port} timeout=600");
    let tests = [("a", 20), ("b", 25)].map(|(name, count)| {
        test(server, name, &request, &format!("number-of-packets={count} periodic-interval=0.01"))
    });
    lab.commit(&(entry.xml() + &light.xml() + &tests.concat()));

    let state = lab.await_state(
        "*/test-session[name=a]/results/history-stats/rcv-packets=20 */test-session[name=b]/results/history-stats/rcv-packets=25",
    );
    let sessions = format!("session-reflector/test-session[reflector-udp-port={port}]");
    let mut counts = state.texts(&format!("{sessions}/rcv-packets"));
    counts.sort_unstable();
    assert_eq!(counts, ["20", "25"]);
    let sockets = std::fs::read_to_string("/proc/net/udp").unwrap();
    let SocketAddr::V4(own) = reflector else { unreachable!() };
    assert_eq!(
        sockets.matches(&format!(" {:08X}:{port:04X} ", u32::from_ne_bytes(own.ip().octets()))).count(),
        1
    );

    let mut lab = stamp::Lab { client: lab.client, agent: lab.agent };
    lab.await_sender(1, "history-stats/rcv-packets=30");
    expect(&lab.reflector(), "listener/rcv-packets=30 discards/no-session=0");
}

#[test]
fn each_repeat_is_a_new_session_on_a_new_connection_and_the_same_ports() {
    let (mut lab, server) = Lab::serving("");
    let request =
        format!("sender-udp-port={} reflector-udp-port=50000 repeat=2 timeout=600", stamp::sender_port());
    lab.commit(&test(server, "t", &request, SHORT));
    let results = [1, 2, 3].map(|id| {
        let result = lab.client.event("twamp-result");
        expect(&result, &format!("test-session=t interval-id={id} rcv-packets=5 reflector-udp-port=50000"));
        result
    });
    assert!(
        results[0].text("sid") != results[1].text("sid") && results[1].text("sid") != results[2].text("sid")
    );
    let state = lab.await_state("client/ctrl-connection/state=idle");
    expect(&state, "client/ctrl-connection/repeat-count=2 server/statistics/accepted-connections=3");
    expect(
        state.at("session-sender/test-session"),
        "state= ctrl-connection-name=c sent-packets=5 rcv-packets=5 last-sent-seq=4 last-rcv-seq=4
         results/status=idle results/completed-runs=3 results/current-stats=",
    );
    let figures = |node: &Xml| {
        let figures = node.children.iter().filter(|child| child.name != "test-session");
        figures.map(|child| format!("{child:?}")).collect::<Vec<_>>()
    };
    assert_eq!(figures(state.at(&format!("{RESULTS}/history-stats[interval-id=3]"))), figures(&results[2]));
}

#[test]
fn a_test_that_is_added_or_edited_leaves_the_others_running() {
    for (mode, connections) in [("unauthenticated", 3), ("unauthenticated individual-session-control", 1)] {
        let (mut lab, server) = Lab::serving("");
        lab.commit(&(preference(mode) + &test(server, "long", "", ENDLESS)));
        let sid = "client/ctrl-connection/test-session-request[name=long]/sid";
        let before = lab.await_reply("long").text(sid).to_owned();
        expect(&lab.run(&test(server, "new", "", SHORT)), "test-session=new rcv-packets=5");
        expect(&lab.run(&test(server, "new", "padding-length=100", "")), "test-session=new packet-size=114");
        let state = lab.await_state("client/ctrl-connection/open-connections=1");
        expect(&state, &format!("{sid}={before} server/statistics/accepted-connections={connections}"));
    }
}

#[test]
fn the_actions_stop_a_test_and_begin_it_anew() {
    let (mut lab, server) = Lab::serving("");
    lab.commit(&test(server, "t", "", "number-of-packets=100000 lambda=0.005 max-interval=0.01"));
    for id in [1, 2] {
        expect(
            &lab.await_reply("t"),
            "session-sender/test-session/state=active client/ctrl-connection/state=active",
        );
        lab.client.ok(&action("stop", "t"));
        expect(
            &lab.state(),
            &format!("{RESULTS}/status=idle {RESULTS}/history-stats[interval-id={id}]/dscp=0"),
        );
        lab.await_state("client/ctrl-connection/state=idle server/statistics/broken-connections=0");
        lab.client.ok(&action("start", "t"));
    }
    assert_eq!(lab.client.error(&action("start", "nothing")).tag, "data-missing");
    lab.set("client", "admin-state=false");
    assert!(lab.client.error(&action("start", "t")).message.contains("not enabled"));
    lab.await_state(&format!("{RESULTS}/status=disabled server/ctrl-connection="));
}

#[test]
fn a_long_run_has_intervals_percentiles_and_alarms() {
    let (mut lab, server) = Lab::serving("");
    let threshold = format!(
        "<threshold xmlns='{OURS}'><name>slow</name><metric>delay</metric><statistic>90</statistic><raise>1</raise></threshold>"
    );
    let stream =
        "number-of-packets=60 periodic-interval=0.02 +measurement-interval=1 +percentile=90 +history-size=1";
    let first = lab.run(&(test(server, "t", "", stream) + &sender("t", &threshold)));
    assert_eq!(first.texts("delay-detail/two-way/percentile/percent"), ["90.0"]);
    expect(&lab.client.event("twamp-alarm"), "test-session=t name=slow raised=true interval-id=1");
    let mut received: u32 = first.value("rcv-packets");
    while received < 60 {
        let next = lab.client.event("twamp-result");
        assert_eq!(next.text("sid"), first.text("sid"));
        received += next.value::<u32>("rcv-packets");
    }
    let state = lab.await_state(&format!("{RESULTS}/status=idle {RESULTS}/alarm/raised=true"));
    assert_eq!((received, state.all(&format!("{RESULTS}/history-stats")).len()), (60, 1));
}

#[test]
fn a_reflector_that_is_turned_off_tells_its_clients() {
    let (mut lab, server) = Lab::serving("");
    lab.commit(&test(server, "t", "", ENDLESS));
    lab.await_reply("t");
    lab.set("session-reflector", "admin-state=false");
    assert_eq!(lab.failure(), "the server closed the connection");
    assert_eq!(lab.failure(), "the server refused the session (Accept 1, failed)");
    lab.await_server_failure("the reflector is off");
}

#[test]
fn a_connection_without_tests_is_set_up_and_ends_with_its_key() {
    let (mut lab, server) = Lab::serving("");
    let (own, ip, port) = (own_address(), server.ip(), server.port());
    let ends = elements(&format!("client-ip={own} server-ip={ip} server-tcp-port={port}"));
    lab.commit(&(connection("c", &ends) + &keyed()));
    let state = lab.await_state("client/ctrl-connection/state=active server/ctrl-connection/state=servwait");
    expect(
        state.at("server/ctrl-connection"),
        &format!("client-ip={own} key-id=alice selected-mode=encrypted"),
    );
    let lengths = ["token", "client-iv", "salt", "challenge", "server-iv"]
        .map(|leaf| state.text(&format!("*/ctrl-connection/{leaf}")).len());
    assert_eq!(lengths, [88, 24, 24, 24, 24]);
    lab.commit(&role("server", "<key-chain nc:operation='delete'><key-id>alice</key-id></key-chain>"));
    lab.await_server_failure("there is no key \"alice\"");
}
