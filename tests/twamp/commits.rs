//! What is refused, what is hidden, and what survives a restart.

use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};

use crate::common::{Agent, free_port};
use crate::model::{
    ENDLESS, KEY, Lab, SHORT, TWAMP, connection, elements, merged, own_address, preference, role, sender,
    test, test_on,
};
use crate::stamp::expect;
use crate::wire::validate;

#[test]
fn what_cannot_work_is_refused_with_its_cause_by_a_commit_and_offline() {
    let (mut lab, server) = (Lab::new(), (own_address(), free_port()).into());
    let serving = |leaves| role("server", &elements(leaves));
    let with = |request, stream| test(server, "t", request, stream);
    let key =
        |id: &str, secret| role("client", &format!("<key-chain><key-id>{id}</key-id>{secret}</key-chain>"));
    for (config, cause) in [
        (serving("count=21"), "exceeds max-count-exponent"),
        (serving("modes=IKEv2Derived"), "IKE daemon"),
        (preference("encrypted IKEv2Derived"), "IKE daemon"),
        (serving("modes=reflect-octets"), "security modes"),
        (serving("+listen-address=fe80::1"), "needs a zone"),
        (key("k", ""), "no secret-key"),
        (key(&"é".repeat(41), "<secret-key>eA==</secret-key>"), "80 octets"),
        (with("", SHORT) + &test_on("d", server, "t", "", ""), "a request named \"t\" too"),
        (with("reflector-ip=::1", SHORT), "sender-ip is needed"),
        (with("sender-ip=::1", SHORT), "different address families"),
        (with("reflector-ip=224.0.0.1", SHORT), "not the address of one host"),
        (
            with("reflector-ip=127.0.0.1", SHORT) + &connection("c", &elements("+zero-addresses=true")),
            "zero-addresses",
        ),
        (with("", "number-of-packets=1"), "packet-distribution"),
        (with("", "number-of-packets=1 periodic-interval=0"), "must not be zero"),
        (with("", "number-of-packets=1 lambda=0"), "must not be zero"),
        (with("", "number-of-packets=1 lambda=2 max-interval=1"), "less than lambda"),
        (with("", &format!("{SHORT} +align-intervals=true")), "align-intervals"),
    ] {
        let config = merged(&config);
        let error = lab.client.edit_error(&config);
        assert!(format!("{} {}", error.path, error.message).contains(cause), "{cause}: {error:?}");
        let ended =
            validate(&format!("<config xmlns='urn:ietf:params:xml:ns:netconf:base:1.0'>{config}</config>"));
        assert!(ended.code != 0 && (ended.output + &ended.errors).contains(cause), "{cause}");
    }
    assert!(!lab.client.get("").has("twamp"));
}

#[test]
fn a_port_that_another_program_holds_refuses_the_commit() {
    let (mut lab, server) = Lab::serving("");
    let (taken, own) = (SocketAddr::new(server.ip(), free_port()), own_address());
    let _holders = (TcpListener::bind(taken).unwrap(), UdpSocket::bind((own, 50000)).unwrap());
    let moved = role("server", &elements(&format!("server-tcp-port={}", taken.port())));
    for config in [moved, test(server, "t", &format!("sender-ip={own} sender-udp-port=50000"), SHORT)] {
        assert_eq!(lab.client.edit_error(&config).tag, "in-use");
    }
    assert!(TcpStream::connect(server).is_ok());
}

#[test]
fn half_a_test_waits_for_its_other_half_and_deleting_it_drops_its_history() {
    let (mut lab, server) = Lab::serving("");
    lab.commit(&sender("t", &elements(SHORT)));
    assert!(lab.state().text("session-sender/test-session/results/reason").contains("test-session-request"));
    expect(&lab.run(&test(server, "t", "", "")), "interval-id=1");
    lab.client
        .edit(&role("session-sender", "<test-session nc:operation='delete'><name>t</name></test-session>"));
    assert!(lab.state().text("client/*/test-session-request/reason").contains("session-sender has no"));
    expect(&lab.run(&sender("t", &elements(SHORT))), "interval-id=1");
}

#[test]
fn a_restart_stops_the_sessions_records_the_interval_and_waits_for_a_busy_port() {
    let ((mut far, server), (mut near, own)) = (Lab::serving(""), Lab::serving(""));
    near.commit(&test(server, "t", "timeout=600", ENDLESS));
    near.await_reply("t");
    near.agent.stop();
    expect(
        &far.state(),
        "session-reflector/test-session/status=stopped server/statistics/broken-connections=0",
    );

    let holder = TcpListener::bind(own).unwrap();
    near.agent.restart();
    let mut near = Lab::of(near.agent);
    let state = near.await_reply("t");
    expect(
        &state,
        "session-sender/test-session/results/history-stats/interval-id=1 server/listener/listening=false",
    );
    assert!(state.text("server/listener/reason").contains("in use"));
    drop(holder);
    near.await_state("server/listener/listening=true");
}

#[test]
fn only_an_administrator_sees_secrets_and_tokens() {
    let (mut lab, server) =
        (Lab::of(Agent::builder().user("noc", "").start()), (own_address(), free_port()).into());
    lab.serve(server, "");
    lab.commit(
        &(test(server, "t", "", ENDLESS) + &role("client", KEY) + &connection("c", "<key-id>alice</key-id>")),
    );
    let secrets =
        ["client/key-chain/secret-key", "server/key-chain/secret-key", "client/ctrl-connection/token"];
    let state = lab.await_reply("t");
    assert_eq!(secrets.map(|path| state.has(path)), [true; 3]);
    let state = lab.agent.connect_as("noc").get(&format!("<twamp xmlns='{TWAMP}'/>")).at("twamp").clone();
    assert_eq!(secrets.map(|path| state.has(path)), [false; 3]);
    expect(&state, "client/key-chain/key-id=alice client/ctrl-connection/selected-mode=encrypted");
}
