//! RFC 8972, configured and reported through `ippmd-stamp`.

use crate::model::{Lab, Session, elements, expect, role};
use crate::security::{chain, key};
use crate::wire::{Peer, exchange, probe, reply, socket};

const EVERY_TLV: &str = "<location>true</location><timestamp-information>true</timestamp-information>
    <class-of-service><reply-dscp>34</reply-dscp></class-of-service>
    <direct-measurement>true</direct-measurement><follow-up-telemetry>true</follow-up-telemetry>
    <access-report><access-network>non-3gpp</access-network><return-code>2</return-code></access-report>";

#[test]
fn every_tlv_is_answered_in_each_mode() {
    let mut lab = Lab::new();
    lab.client.edit(
        &(chain("k", &key(1, "keystring=x", "")) + &role("reflector", "reflector-mode-state=stateful")),
    );
    for (id, secured, hmac) in
        [(1, false, ""), (2, true, ""), (3, false, "<hmac-key-chain>k</hmac-key-chain>")]
    {
        let secure = |session: Session| if secured { session.secured("k") } else { session };
        let entry = secure(Session::reflector(id)).with("extensions", hmac);
        let session = secure(Session::sender(id, entry.address)).set("dscp-value=10 packet-padding-size=400");
        let session =
            session.set("interval=20000").with("extensions", &format!("<ssid>77</ssid>{EVERY_TLV}{hmac}"));
        lab.commit(&entry);
        let result = lab.run(&session);
        expect(
            &result,
            "rcv-packets=5 path/forward/dscp=10 path/forward/remarked-packets=0 path/backward/dscp=34",
        );
        let expected = format!(
            "ssid=77 unrecognized=0 malformed=0 integrity-failed=0 access-report=acknowledged
             location/source-ip=127.0.0.1 location/source-port={} location/destination-port={}
             timestamp-information/ingress-method=software class-of-service/reply-dscp-refused=false
             direct-measurement/sender-sent=5 direct-measurement/reflector-received=5",
            session.address.port(),
            entry.address.port()
        );
        expect(lab.sender(id).at("extensions"), &expected);
        let peer = format!("test-session-state[session-id={id}]/peer");
        expect(
            lab.reflector().at(&peer),
            "ssid=77 access-report/access-network=non-3gpp access-report/return-code=2",
        );
    }
}

#[test]
fn follow_up_tells_when_the_previous_reply_really_left() {
    let ((_lab, reflector), sender) = (Lab::reflecting(), socket("127.0.0.1:0"));
    let asking = |sequence| [probe(sequence, 44), vec![0x80, 7, 0, 16], vec![0; 16]].concat();
    let [first, second] = [0, 1].map(|sequence| exchange(&sender, reflector, &asking(sequence)));
    assert_eq!(first[44..], [[0, 7, 0, 16].as_slice(), &[0; 16]].concat());
    let (sequence, left) = (&second[48..52], &second[52..60]);
    assert!(
        sequence == &first[..4] && &first[4..12] < left && left < &second[16..24],
        "{first:?} {second:?}"
    );
}

#[test]
fn the_reflectors_policy_withholds_and_refuses() {
    let (mut lab, entry) = (Lab::new(), Session::reflector(1));
    lab.commit(&entry.clone().with("extensions", &elements("report-location=false permitted-dscp=0")));
    let result =
        lab.run(&Session::sender(1, entry.address).set("dscp-value=10").with("extensions", EVERY_TLV));
    expect(&result, "path/backward/dscp=10 path/backward/remarked-packets=");
    expect(&lab.sender(1), "extensions/location= extensions/class-of-service/reply-dscp-refused=true");

    lab.commit(&entry.clone().set("+process-tlvs=false"));
    expect(&lab.run(&Session::sender(2, entry.address).with("extensions", EVERY_TLV)), "rcv-packets=5");
    expect(&lab.sender(2), "extensions/unrecognized=5 extensions/class-of-service=");
}

#[test]
fn tlvs_that_fail_their_hmac_are_flagged_and_unused_while_delay_is_still_measured() {
    let (mut lab, entry) =
        (Lab::new(), Session::reflector(1).with("extensions", &elements("hmac-key-chain=a")));
    lab.client.edit(
        &(chain("a", &key(1, "keystring=a", "")) + &chain("b", &key(1, "keystring=b", "")) + &entry.xml()),
    );
    let session =
        Session::sender(1, entry.address).with("extensions", &elements("location=true hmac-key-chain=b"));
    expect(&lab.run(&session), "delay-detail/two-way/samples=5");
    expect(&lab.sender(1), "extensions/integrity-failed=5 extensions/location=");
    expect(&lab.reflector(), "listener/tlvs/integrity-failed=5");
}

#[test]
fn unknown_and_malformed_tlvs_are_flagged() {
    let ((mut lab, reflector), sender) = (Lab::reflecting(), socket("127.0.0.1:0"));
    let tail = [0x80, 200, 0, 1, 9, 0x80, 1, 0, 0, 0x80, 4, 0, 1, 9, 0x80, 1, 0, 0];
    let reply = exchange(&sender, reflector, &[&probe(0, 44)[..], &tail].concat());
    assert_eq!(reply[44..], [0x80, 200, 0, 1, 9, 0, 1, 0, 0, 0x40, 4, 0, 1, 9, 0x80, 1, 0, 0]);
    expect(&lab.reflector(), "listener/tlvs/unrecognized=1 listener/tlvs/malformed=1");
}

#[test]
fn a_session_can_stop_when_its_ssid_is_zeroed() {
    let (mut lab, reflector) = (Lab::new(), Peer::reflector(|probe| vec![reply(probe)]));
    let session = Session::sender(1, reflector.address).continuous().set("measurement-interval=3600");
    expect(&lab.run(&session.with("extensions", &elements("on-zero-ssid=stop"))), "rcv-packets=1");
    let state = lab.sender(1);
    assert_eq!((state.text("status"), state.text("reason")), ("idle", "the reflector zeroed the SSID"));
}
