//! The client and the sender, against servers that are not ours.

use std::net::{SocketAddr, TcpListener};

use crate::common::free_port;
use crate::model::{ENDLESS, Lab, SHORT, await_free, connection, elements, own_address, preference, test};
use crate::peers::{Control, message, port_at, reflect};
use crate::stamp::expect;
use crate::wire::{ntp_now, word};

fn listen() -> (Lab, TcpListener, SocketAddr) {
    let address = (own_address(), free_port()).into();
    (Lab::new(), TcpListener::bind(address).unwrap(), address)
}

fn time_at(message: &[u8], at: usize) -> u64 {
    u64::from(word(message, at)) << 32 | u64::from(word(message, at + 4))
}

#[test]
fn a_request_has_its_fields_in_network_order_and_the_accepted_port_is_used() {
    let ((mut lab, listener, server), own) = (listen(), own_address());
    let start = ntp_now() + (1 << 32);
    let leaves = format!(
        "sender-ip={own} sender-udp-port=50000 reflector-udp-port=862 padding-length=258 test-packet-dscp=46
         timeout=9 start-time={start}"
    );
    lab.commit(&test(server, "t", &leaves, &format!("{SHORT} fill-mode=random")));
    let mut control = Control::server(&listener, 1);
    let (request, reflector) = control.grant();
    let SocketAddr::V4(far) = server else { unreachable!() };
    let fields: [(usize, &[u8]); 8] = [
        (0, &[5, 4]),
        (12, &[0xc3, 0x50, 0x03, 0x5e]),
        (16, &own.octets()),
        (32, &far.ip().octets()),
        (64, &[0, 0, 1, 2]),
        (68, &start.to_be_bytes()),
        (76, &[0, 0, 0, 9]),
        (84, &(46_u32 << 24).to_be_bytes()),
    ];
    assert_eq!(request, message(112, &fields));
    control.acknowledge_start();

    let probes = reflect(&reflector, 5);
    // The two clocks that place the start are read a moment apart.
    assert!(time_at(&probes[0], 4) + (1 << 22) >= start);
    assert!(probes.iter().all(|probe| probe.len() == 272) && probes[0][14..] != probes[1][14..]);
    let port = reflector.local_addr().unwrap().port();
    expect(
        &lab.client.event("twamp-result"),
        &format!("rcv-packets=5 reflector-udp-port={port} sid={port:032x}"),
    );
    expect(
        lab.state().at("client/ctrl-connection"),
        "server-start-time=77 test-session-request/state=accepted token=",
    );
}

#[test]
fn the_stop_counts_exactly_the_sessions_that_were_accepted() {
    let (mut lab, listener, server) = listen();
    let tests = ["a", "b", "c"].map(|name| test(server, name, "", SHORT)).concat();
    lab.commit(&(tests + &connection("c", &elements("+zero-addresses=true"))));
    let mut control = Control::server(&listener, 1);
    let (request, first) = control.grant();
    assert_eq!((&request[16..48], word(&request, 64)), (&[0; 32][..], 27));
    assert!(port_at(&request, 12) >= 49152 && port_at(&request, 14) >= 49152);
    control.read(112);
    control.write(&message(48, &[(0, &[4])]));
    let (_, third) = control.grant();
    control.acknowledge_start();
    for reflector in [first, third] {
        assert!(reflect(&reflector, 5).iter().all(|probe| probe[14..] == [0; 27]));
    }
    assert_eq!(control.read(32), message(32, &[(0, &[3]), (7, &[2])]));
    control.expect_end();
    let state = lab.state();
    expect(state.at("client/*/test-session-request[name=b]"), "state=permanent-resource-limit sid=");
    let refused = state.at("session-sender/test-session[name=b]");
    expect(refused, "state=failure results/status=waiting sent-packets=");
    assert_eq!(
        refused.text("results/reason"),
        "the server refused the session (Accept 4, permanent-resource-limit)"
    );
}

#[test]
fn the_octets_of_the_server_lead_the_padding_and_their_absence_is_counted() {
    let (mut lab, listener, server) = listen();
    lab.commit(
        &(preference("unauthenticated reflect-octets") + &test(server, "t", "+reflected-length=4", SHORT)),
    );
    let mut control = Control::server(&listener, 0x21);
    let (request, reflector) = control.grant();
    assert_eq!((word(&request, 64), port_at(&request, 90)), (31, 4));
    control.acknowledge_start();
    assert!(reflect(&reflector, 5).iter().all(|probe| probe[14..16] == *b"sv"));
    lab.await_state("session-sender/test-session/results/latest-run/wrong-padding=5");
}

#[test]
fn an_unacceptable_greeting_is_answered_with_mode_zero() {
    let (mut lab, listener, server) = listen();
    lab.commit(&test(server, "t", "", SHORT));
    for (modes, count, cause) in [(2, 0, "only: authenticated"), (1, 1, "max-count-exponent allows 2^20")] {
        let mut control = Control::accept(&listener);
        assert_eq!(control.ask(&message(64, &[(15, &[modes]), (48, &[count, 0, 4])]), 164), [0; 164]);
        control.expect_end();
        drop(control);
        assert!(lab.failure().ends_with(cause));
    }
}

#[test]
fn a_truncated_answer_and_a_cut_connection_are_named_and_are_not_loss() {
    let ((mut lab, listener, server), own) = (listen(), own_address());
    let request = format!("sender-ip={own} sender-udp-port=50000 timeout=600");
    lab.commit(&test(server, "t", &request, ENDLESS));
    let mut control = Control::server(&listener, 1);
    control.read(112);
    control.write(&[0; 20]);
    drop(control);
    assert_eq!(lab.failure(), "the server closed the connection within a message");
    await_free((own, 50000).into());

    let mut control = Control::server(&listener, 1);
    let (_, reflector) = control.grant();
    control.acknowledge_start();
    reflect(&reflector, 3);
    lab.await_state("session-sender/test-session/rcv-packets=3");
    drop(control);
    expect(&lab.client.event("twamp-result"), "rcv-packets=3 loss/two-way/loss-count=0");
    let state =
        lab.await_state("session-sender/test-session/state=failure client/ctrl-connection/state=idle");
    assert_eq!(state.text("client/ctrl-connection/reason"), "the server closed the connection");
    expect(&state, "session-sender/test-session/results/completed-runs=0");
    await_free((own, 50000).into());
}

#[test]
fn a_client_keeps_trying_until_its_server_is_up() {
    let (mut lab, server) = (Lab::new(), (own_address(), free_port()).into());
    lab.commit(&test(server, "t", "", SHORT));
    assert!(lab.failure().starts_with(&format!("cannot connect to {server}: Connection refused")));
    lab.serve(server, "");
    expect(&lab.client.event("twamp-result"), "rcv-packets=5");
    lab.await_state("*/test-session/results/status=idle */test-session/results/reason= client/*/reason=");
}
