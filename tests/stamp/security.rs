//! The authenticated mode and its key chains.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};

use crate::model::{Lab, Session, elements, expect, rpc};
use crate::wire::{Peer, exchange, ntp_now, socket, unix_now, word};

const KEY_CHAIN: &str = "urn:ietf:params:xml:ns:yang:ietf-key-chain";

/// Replaces the chain `name`.
pub fn chain(name: &str, content: &str) -> String {
    let chain = format!("<key-chain nc:operation='replace'><name>{name}</name>{content}</key-chain>");
    format!("<key-chains xmlns='{KEY_CHAIN}'>{chain}</key-chains>")
}

pub fn key(id: u32, string: &str, lifetimes: &str) -> String {
    let (id, string) = (elements(&format!("key-id={id} crypto-algorithm=hmac-sha-256")), elements(string));
    format!("<key>{id}<lifetime>{lifetimes}</lifetime><key-string>{string}</key-string></key>")
}

fn lifetime(kind: &str, leaves: &str) -> String {
    format!("<{kind}-lifetime>{}</{kind}-lifetime>", elements(leaves))
}

fn signed(mut packet: Vec<u8>, secret: &[u8]) -> Vec<u8> {
    let hmac = Hmac::<sha2::Sha256>::new_from_slice(secret).unwrap().chain_update(&packet[..96]).finalize();
    packet[96..112].copy_from_slice(&hmac.into_bytes()[..16]);
    packet
}

fn probe(sequence: u32) -> Vec<u8> {
    [&sequence.to_be_bytes()[..], &[0; 12], &ntp_now().to_be_bytes(), &[0, 1], &[0; 86]].concat()
}

#[test]
fn a_bad_hmac_is_counted_and_never_answered() {
    let (mut lab, entry, sender) = (Lab::new(), Session::reflector(1).secured("k"), socket("127.0.0.1:0"));
    lab.client.edit(&(chain("k", &key(1, "hexadecimal-string=00:ff:10", "")) + &entry.xml()));
    let mut tampered = signed(probe(1), &[0, 0xff, 0x10]);
    tampered[3] = 2;
    for bad in [tampered, signed(probe(3), b"other"), crate::wire::probe(4, 44)] {
        sender.send_to(&bad, entry.address).unwrap();
    }
    let reply = exchange(&sender, entry.address, &signed(probe(5), &[0, 0xff, 0x10]));
    assert_eq!((word(&reply, 48), reply.len()), (5, 112));
    assert_eq!(signed(reply.clone(), &[0, 0xff, 0x10]), reply);
    expect(&lab.reflector(), "listener/discards/bad-hmac=2 listener/discards/too-short=1 peers=1");
}

#[test]
fn a_sender_uses_only_replies_that_are_signed() {
    let reflector = Peer::reflector(|probe| {
        let now = ntp_now().to_be_bytes();
        let reply = [&probe[..16], &now, &probe[24..32], &now, &[0; 8], &probe[..26], &[0; 38]].concat();
        vec![signed(reply.clone(), b"forged"), signed(reply, b"secret")]
    });
    let mut lab = Lab::new();
    lab.client.edit(&chain("k", &key(1, "keystring=secret", "")));
    let result = lab.run(&Session::sender(1, reflector.address).secured("k"));
    expect(&result, "rcv-packets=5 rcv-packets-error=5 duplicate-packets=0");
    expect(&lab.sender(1), "totals/bad-hmac=5");
    assert!(!lab.agent.log().contains("secret"));
}

#[test]
fn keys_roll_over_by_their_lifetimes_and_by_edits_without_a_lost_packet() {
    let (mut lab, entry) = (Lab::new(), Session::reflector(1).secured("theirs"));
    let both = |keys: &str| chain("ours", keys) + &chain("theirs", keys);
    let session =
        Session::sender(1, entry.address).continuous().set("measurement-interval=3600 interval=2000");
    lab.client.edit(&(both(&key(1, "keystring=old", "")) + &entry.xml() + &session.secured("ours").xml()));
    lab.await_replies(1, 5);

    let moment = unix_now() + Duration::from_secs(1);
    let moment = chrono::DateTime::from_timestamp_nanos(moment.as_nanos() as i64).to_rfc3339();
    let old =
        lifetime("send-accept", &format!("start-date-time=2020-01-01T00:00:00Z end-date-time={moment}"));
    let new =
        lifetime("send", &format!("start-date-time={moment} duration=3600")) + &lifetime("accept", "always=");
    let tolerance = "<accept-tolerance><duration>600</duration></accept-tolerance>";
    lab.client.edit(&both(&(key(1, "keystring=old", &old) + &key(2, "keystring=new", &new) + tolerance)));
    let keys = crate::common::wait_for("the new key", || {
        let state = lab.client.get(&format!("<key-chains xmlns='{KEY_CHAIN}'/>"));
        let keys = state.at("key-chains/key-chain[name=ours]");
        (keys.texts("key/send-lifetime-active") == ["false", "true"]).then(|| keys.clone())
    });
    assert_eq!(keys.texts("key/accept-lifetime-active"), ["true", "true"]);

    for keys in [None, Some(key(2, "keystring=new", ""))] {
        keys.inspect(|keys| lab.client.edit(&both(keys)));
        let so_far: u32 = lab.sender(1).value("current-stats/rcv-packets");
        lab.await_replies(1, so_far + 5);
    }
    lab.client.ok(&rpc("stop", 1));
    let result = lab.result(1);
    expect(&result, "interval-id=1 sent-packets-error=0 rcv-packets-error=0");
    assert_eq!(result.value::<u32>("rcv-packets"), result.value::<u32>("last-rcv-seq") + 1);
}

#[test]
fn a_session_whose_keys_have_expired_sends_nothing_and_says_why() {
    let (mut lab, reflector) = Lab::reflecting();
    let expired = lifetime("send-accept", "start-date-time=2020-01-01T00:00:00Z duration=1");
    lab.client.edit(&chain("k", &key(1, "keystring=old", &expired)));
    let result = lab.run(&Session::sender(1, reflector).secured("k"));
    expect(&result, "sent-packets=0 sent-packets-error=5 two-way-loss/loss-count=0 two-way-loss/loss-ratio=");
    assert!(lab.sender(1).text("reason").contains("no key"));
}

#[test]
fn unusable_keys_are_refused() {
    let (mut lab, reflector) = Lab::reflecting();
    let good = chain("k", &key(1, "keystring=x", ""));
    let secured = |leaves| good.clone() + &Session::sender(1, reflector).secured("k").set(leaves).xml();
    let cases = [
        (chain("k", &key(1, "", "")), "needs a key-string"),
        (chain("k", &key(1, "keystring=x", &lifetime("send", "duration=5"))), "needs a start-date-time"),
        (good.replace("hmac-sha-256", "md5"), "hmac-sha-256"),
        (Session::sender(1, reflector).secured("missing").xml(), "missing"),
        (secured("+protocol=twamp-light"), "no authenticated mode"),
        (secured("packet-padding-size=65493"), "longer than"),
    ];
    for (edit, cause) in cases {
        let message = lab.client.edit_error(&edit).message;
        assert!(message.contains(cause), "{message}");
    }
}
