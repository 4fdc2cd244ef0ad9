//! Every count, through a relay that mistreats chosen packets.

use std::time::Duration;

use crate::model::{LOSS_THRESHOLD_MS, Lab, Session, expect};
use crate::wire::Way::{Back, Out};
use crate::wire::{Fate, Peer, exchange, probe, receive, reply, reply_at, socket};

#[test]
fn drops_copies_delays_and_reordering_are_counted_exactly() {
    let (mut lab, reflector) = Lab::reflecting();
    let relay = Peer::relay(reflector, |way, sequence| match (way, sequence) {
        (Out, 3..=5 | 20) | (Back, 10 | 11 | 30) => Fate::Drop,
        (Out, 14) | (Back, 16) => Fate::Copy,
        (Out, 23) => Fate::Behind(25),
        (Back, 33) => Fate::Behind(34),
        (Back, 38) => Fate::Delay(Duration::from_millis(60)),
        _ => Fate::Pass,
    });
    let session =
        Session::sender(1, relay.address).set("number-of-packets=40 test-session-reflector-mode=stateful");
    let result = lab.run(&session.set(&format!("+loss-threshold={LOSS_THRESHOLD_MS}")));
    expect(
        &result,
        "sent-packets=40 rcv-packets=33 duplicate-packets=2 reordered-packets=2 rcv-packets-error=0
         late-packets=0 unsettled-packets=0 loss-unknown-direction=0 delay-detail/two-way/samples=33",
    );
    let losses = [
        ("two-way-loss", "loss-count=7 loss-ratio=17.5 loss-burst-count=4 loss-burst-min=1 loss-burst-max=3"),
        (
            "one-way-loss-near-end",
            "loss-count=4 loss-ratio=10.0 loss-burst-count=2 loss-burst-min=1 loss-burst-max=3",
        ),
        (
            "one-way-loss-far-end",
            "loss-count=3 loss-ratio=8.33333 loss-burst-count=2 loss-burst-min=1 loss-burst-max=2",
        ),
    ];
    losses.into_iter().for_each(|(name, expected)| expect(result.at(name), expected));
    assert!(result.value::<u64>("one-way-delay-far-end/delay/max") >= 60_000_000);
    expect(&lab.reflector(), "test-session-state/rcv-packets=37 test-session-state/sent-packets=37");
}

#[test]
fn a_reply_after_the_session_timeout_is_late_and_stays_lost() {
    let (mut lab, reflector) = (Lab::new(), socket("127.0.0.1:0"));
    let session =
        Session::sender(1, reflector.local_addr().unwrap()).set("number-of-packets=1 session-timeout=1");
    let result = lab.run(&session);
    expect(
        &result,
        "rcv-packets=0 two-way-loss/loss-ratio=100.0 two-way-delay= low-percentile= last-rcv-seq=",
    );
    let (probe, sender) = receive(&reflector);
    reflector.send_to(&reply(&probe), sender).unwrap();
    lab.await_sender(1, "totals/late-packets=1 history-stats/two-way-loss/loss-count=1");
}

#[test]
fn a_negative_one_way_delay_is_only_in_the_signed_leaves() {
    let behind = Peer::reflector(|probe| vec![reply_at(probe, crate::wire::ntp_now() - (100 << 32))]);
    let result = Lab::new().run(&Session::sender(1, behind.address));
    expect(
        &result,
        "one-way-delay-near-end/delay= low-percentile/delay-percentile/near-end-delay= clock/one-way-trusted=false
         one-way-delay-near-end/delay-variation=(present) two-way-delay/delay=(present)",
    );
    assert!((-100_000_000_000..-90_000_000_000).contains(&result.value::<i64>("delay-detail/forward/min")));
}

#[test]
fn a_sender_and_a_reflector_share_one_port() {
    let (mut lab, reflector) = Lab::reflecting();
    let session = Session::sender(1, reflector);
    lab.commit(&Session::reflector(2).set(&format!("reflector-udp-port={}", session.address.port())));
    expect(&lab.run(&session), "rcv-packets=5");
    exchange(&socket("127.0.0.1:0"), session.address, &probe(0, 44));
    expect(&lab.reflector(), "listener[session-id=2]/rcv-packets=1");
}
