//! Whom the reflector answers, how, and what it remembers.

use std::net::SocketAddr;

use crate::model::{Lab, Session, expect, role, sender_port};
use crate::wire::{exchange, expect_json, measure, probe, receive, reply, socket, word};

#[test]
fn a_stateless_reflector_copies_numbers_and_a_stateful_one_counts_each_session() {
    let (mut lab, entry) = (Lab::new(), Session::reflector(1));
    lab.commit(&entry);
    expect(
        &lab.reflector(),
        "reflector-light-admin-status=true listener/status=listening test-session-state=",
    );
    let (first, second) = (socket("127.0.0.1:0"), socket("127.0.0.1:0"));
    let number = |sender, ssid| {
        let mut probe = probe(70, 44);
        probe[15] = ssid;
        let reply = exchange(sender, entry.address, &probe);
        assert_eq!(reply[15], ssid);
        word(&reply, 0)
    };
    assert_eq!(number(&first, 9), 70);
    lab.client.edit(&role("reflector", "reflector-mode-state=stateful"));
    let numbers =
        [(&first, 1), (&first, 1), (&first, 2), (&second, 1), (&first, 1)].map(|it| number(it.0, it.1));
    assert_eq!(numbers, [0, 1, 0, 0, 2]);

    let (state, port) = (lab.reflector(), first.local_addr().unwrap().port());
    let expected = format!(
        "sender-ip=127.0.0.1 sender-udp-port={port} rcv-packets=6 sent-packets=6 last-rcv-seq=70 last-sent-seq=2
         rcv-packets-error=0 peer[sender-udp-port={port}][ssid=1]/rcv-packets=3"
    );
    expect(state.at("test-session-state"), &expected);
    assert_eq!((state.text("peers"), state.all("test-session-state/peer").len()), ("4", 4));
}

#[test]
fn a_silent_sender_is_forgotten_after_ref_wait() {
    let ((mut lab, reflector), sender) = (Lab::reflecting(), socket("127.0.0.1:0"));
    lab.client.edit(&role("reflector", "ref-wait=1"));
    exchange(&sender, reflector, &probe(0, 44));
    lab.await_reflector("peers=0 test-session-state/peer=");
    assert_eq!(word(&exchange(&sender, reflector, &probe(1, 44)), 0), 0);
}

#[test]
fn only_what_matches_is_answered_by_the_most_specific_entry() {
    let (mut lab, by_address) = (Lab::new(), Session::reflector(1).set("sender-ip=127.0.0.2"));
    let (reflector, port) = (by_address.address, sender_port());
    let mut by_both =
        by_address.clone().set(&format!("sender-udp-port={port} reflector-timestamp-format=ptp-format"));
    let mut by_ssid = by_address.clone().set("sender-ip=127.0.0.3 +ssid=5");
    (by_both.id, by_ssid.id) = (2, 3);
    lab.client.edit(&(by_address.xml() + &by_both.xml() + &by_ssid.xml()));

    let is_ptp = |from: &str| exchange(&socket(from), reflector, &probe(0, 44))[12] & 0x40 != 0;
    assert_eq!([is_ptp("127.0.0.2:0"), is_ptp(&format!("127.0.0.2:{port}"))], [false, true]);
    for stranger in ["127.0.0.1:0", "127.0.0.3:0"] {
        socket(stranger).send_to(&probe(0, 44), reflector).unwrap();
    }
    expect_json(&measure(reflector, "-c 1 -S 127.0.0.3 --ssid 5"), "packets/received=1");
    let state = lab.await_reflector("discards/no-session=2");
    assert_eq!(state.texts("listener/sent-packets"), ["1"; 3]);
}

#[test]
fn a_reply_comes_from_the_address_that_was_probed() {
    let ((_lab, reflector), sender) = (Lab::reflecting(), socket("127.0.0.1:0"));
    let probed = SocketAddr::from(([127, 0, 0, 9], reflector.port()));
    sender.send_to(&probe(0, 44), probed).unwrap();
    assert_eq!(receive(&sender).1, probed);
}

#[test]
fn every_discard_has_its_reason() {
    let ((mut lab, reflector), sender) = (Lab::reflecting(), socket("127.0.0.1:0"));
    sender.set_broadcast(true).unwrap();
    sender.send_to(&probe(1, 44), ("127.255.255.255", reflector.port())).unwrap();
    for length in [0, 13] {
        sender.send_to(&probe(2, length), reflector).unwrap();
    }
    // What a second reflector would do with our reply.
    let ours = exchange(&sender, reflector, &probe(3, 44));
    assert_eq!(word(&ours, 24), 3);
    sender.send_to(&reply(&ours), reflector).unwrap();
    assert_eq!(word(&exchange(&sender, reflector, &probe(4, 44)), 24), 4);

    let state = lab.reflector();
    expect(state.at("listener/discards"), "bad-destination=1 too-short=2 loop=1 rate-limit=0");
    expect(state.at("test-session-state"), "rcv-packets=2 rcv-packets-error=4");
}

#[test]
fn an_echo_service_does_not_keep_the_reflector_busy() {
    let ((mut lab, reflector), echo) = (Lab::reflecting(), socket("127.0.0.1:0"));
    let first = exchange(&echo, reflector, &probe(0, 44));
    echo.send_to(&exchange(&echo, reflector, &first), reflector).unwrap();
    lab.await_reflector("listener/discards/loop=1 listener/sent-packets=2");
}

#[test]
fn the_rate_limit_discards_the_excess() {
    let (mut lab, entry, sender) =
        (Lab::new(), Session::reflector(1).set("+rate-limit=1"), socket("127.0.0.1:0"));
    lab.commit(&entry);
    let start = std::time::Instant::now();
    (0..50).for_each(|number| drop(sender.send_to(&probe(number, 44), entry.address)));
    let (sent, _) = crate::common::wait_for("every probe", || {
        let state = lab.reflector();
        let counts: (u64, u64) =
            (state.value("listener/sent-packets"), state.value("listener/discards/rate-limit"));
        (counts.0 + counts.1 == 50).then_some(counts)
    });
    assert!((1..=start.elapsed().as_secs() + 2).contains(&sent), "{sent}");
}

#[test]
fn the_peers_are_bounded() {
    let (mut lab, reflector) = Lab::reflecting();
    lab.client.edit(&role("reflector", "+max-peers=4"));
    for host in 1..=10 {
        exchange(&socket(&format!("127.0.0.{host}:0")), reflector, &probe(0, 44));
    }
    expect(&lab.reflector(), "peers=4 listener/evicted-peers=6 listener/sent-packets=10");
}
