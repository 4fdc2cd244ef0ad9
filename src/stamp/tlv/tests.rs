//! Literal TLVs through the reflector's and the sender's part.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::answer::{Context, Outcome, Policy, answer};
use super::request::{AccessReport, Delivery, Exchange, Requests};
use super::*;
use crate::engine::packet::tests::hex;
use crate::engine::{MemberId, MicroSender};
use crate::sys::udp::Datagram;
use crate::time::{Format, Monotonic, Now};

/// The reply to probe 7, which came with DSCP 10 and ECN 1, is numbered 5.
fn reflect(tail: Vec<u8>, policy: &Policy) -> (Vec<u8>, Outcome) {
    reflect_on(None, tail, policy)
}

fn reflect_on(member: Option<MemberId>, tail: Vec<u8>, policy: &Policy) -> (Vec<u8>, Outcome) {
    reflect_between(["192.0.2.1:50000", "192.0.2.2:862"], member, false, tail, policy)
}

/// The reflector also has the address 198.51.100.2.
pub(super) fn reflect_between(
    [source, destination]: [&str; 2],
    member: Option<MemberId>,
    is_retry: bool,
    mut tail: Vec<u8>,
    policy: &Policy,
) -> (Vec<u8>, Outcome) {
    let micro_session = member.zip(micro_session_ids(&tail)).and_then(|(member, ids)| member.answer(ids));
    let datagram = Datagram {
        payload: &[],
        source: source.parse().unwrap(),
        destination: destination.parse().unwrap(),
        to_group: false,
        is_reassembled: false,
        interface: 1,
        last_hop: None,
        traffic_class: 10 << 2 | 1,
        ttl: 64,
        arrived: Timestamp(0),
        stamped_by_kernel: true,
    };
    let datagram = &datagram;
    let now = &Now::default();
    let previous = Some((4, 0x83aa_7e81_8000_0000));
    let context = Context {
        policy,
        datagram,
        now,
        probe_sequence: 7,
        reply_sequence: 5,
        counters: (8, 6),
        previous,
        micro_session,
        host: &std::net::IpAddr::from([198, 51, 100, 2]),
        is_retry,
    };
    let outcome = answer(&mut tail, &context, &mut Flagged::default());
    (tail, outcome)
}

fn everything(keys: Option<KeyChain>) -> Requests {
    Requests {
        location: true,
        timestamp_information: true,
        class_of_service: Some(46),
        direct_measurement: true,
        access_report: Some(AccessReport {
            access_id: 2,
            return_code: 1,
            retransmit_after: 30,
            retransmissions: 2,
        }),
        follow_up: true,
        micro_session: false,
        routing: None,
        keys,
    }
}

pub(super) fn probe(requests: &Requests, padding: usize) -> (Exchange, Vec<u8>) {
    let mut exchange = Exchange::default();
    let mut tail = vec![0xff; requests.length() + padding];
    exchange.begin(requests);
    exchange.write(&mut tail, requests, 7, false, &Now::default()).unwrap();
    (exchange, tail)
}

#[test]
fn every_tlv_is_asked_and_answered() {
    let requests = everything(None);
    let (mut exchange, tail) = probe(&requests, 6);
    let asked = "80020038 00000000 80010008 00000000 00000000
                 80040010 00000000 00000000 00000000 00000000 80070010 00000000 00000000 00000000 00000000
                 80030004 00000000  80040004 b8000000  8005000c 00000001 00000000 00000000
                 80060004 20010000  80070010 00000000 00000000 00000000 00000000  80010002 0000";
    assert_eq!(tail, hex(asked));

    let (tail, outcome) = reflect(tail, &Policy::default());
    let answered = "00020038 035ec350 00030008 00000000 00000000
                    00050010 c0000202 00000000 00000000 00000000 00080010 c0000201 00000000 00000000 00000000
                    00030004 05020502  00040004 b8a40000  0005000c 00000001 00000008 00000006
                    00060004 20010000  00070010 00000004 83aa7e81 80000000 02000000  00010002 0000";
    assert_eq!(tail, hex(answered));
    assert_eq!(
        outcome,
        Outcome { dscp: Some(46), follow_up: true, access_report: Some((2, 1)), ..Outcome::default() }
    );

    exchange.read(&tail, &requests, 5, Format::Ntp, &Now::default());
    let expected = serde_json::json!({
        "unrecognized": 0, "malformed": 0, "integrity-failed": 0,
        "location": {
            "source-ip": "192.0.2.1", "source-port": 50000,
            "destination-ip": "192.0.2.2", "destination-port": 862, "source-mac": null,
        },
        "timestamp-information": {"ingress-source": 5, "ingress-method": 2, "egress-source": 5, "egress-method": 2},
        "class-of-service": {"forward-dscp": 10, "forward-ecn": 1, "reply-dscp-refused": false},
        "direct-measurement": {"sender-sent": 1, "reflector-received": 8, "reflector-sent": 6},
        "access-report": "acknowledged",
        "follow-up-telemetry": {"sequence-number": 4, "timestamp": "1970-01-01T00:00:01.500Z", "method": 2},
        "destination-node": null, "return-path": null, "refused-replies": 0,
    });
    assert_eq!(serde_json::to_value(&exchange.answers).unwrap(), expected);
}

#[test]
fn unknown_tlvs_are_skipped_and_a_malformed_one_ends_the_work() {
    for (asked, answered) in [
        ("00c80001 aa 80030004 00000000", "80c80001 aa 00030004 05020502"),
        ("80040003 b80000 80030004 00000000", "40040003 b80000 80030004 00000000"),
        ("80010009 0000", "40010009 0000"),
        ("80010000 8001", "00010000 4001"),
        ("80060004 30010000", "40060004 30010000"),
        ("80070004 11111111", "40070004 00000000"),
        ("80020009 00000000 80630001 aa", "00020009 035ec350 80630001 aa"),
        ("80020009 00000000 80040001 aa", "40020009 035ec350 40040001 aa"),
        ("80080010 00000000 00000000 00000000 00000000", "80080010 00000000 00000000 00000000 00000000"),
        ("00000000 00000000 00", "00000000 00000000 00"),
    ] {
        assert_eq!(reflect(hex(asked), &Policy::default()).0, hex(answered), "{asked}");
    }
}

#[test]
fn policy_withholds_the_location_and_refuses_a_dscp() {
    let policy = Policy { report_location: false, permitted_dscp: 1 << 10, ..Policy::default() };
    let (tail, outcome) = reflect(hex("80040004 b8000000 80020004 00000000"), &policy);
    assert_eq!((tail, outcome.dscp), (hex("00040004 b8a50000 00020004 00000000"), None));
}

#[test]
fn the_hmac_tlv_protects_both_directions() {
    let keys = Some(KeyChain::of_one(b"secret"));
    let requests = everything(keys.clone());
    let policy = Policy { keys, ..Policy::default() };
    let (mut exchange, tail) = probe(&requests, 10);
    let mut read = |tail: &[u8]| {
        exchange.answers = Default::default();
        exchange.read(tail, &requests, 5, Format::Ntp, &Now::default());
        (exchange.answers.flagged.integrity_failed, exchange.answers.location.is_some())
    };
    let altered = |mut tail: Vec<u8>| {
        tail[5] ^= 1;
        tail
    };
    let reply = reflect(tail.clone(), &policy).0;
    assert_eq!(read(&reply), (0, true));
    assert_eq!(read(&altered(reply)), (1, false));

    let misplaced = [&tail[..], &hex("80030004 00000000")].concat();
    for bad in [altered(tail), misplaced, hex("80040004 b8000000")] {
        let (reply, outcome) = reflect(bad, &policy);
        assert!(Tlv::all(&reply).all(|tlv| tlv.flags & INTEGRITY_FAILED != 0));
        assert_eq!((outcome, read(&reply)), (Outcome::default(), (1, false)));
    }
    assert_eq!(reflect(hex("80010001 00"), &policy).0, hex("00010001 00"));
}

#[test]
fn an_access_report_is_repeated_and_then_given_up() {
    let requests = Requests { access_report: everything(None).access_report, ..Requests::default() };
    let mut exchange = Exchange::default();
    exchange.begin(&requests);
    let mut carrying = Vec::new();
    for time in (0..200).step_by(20) {
        let mut tail = [0; 8];
        let now = Now { monotonic: Monotonic(time), ..Now::default() };
        exchange.write(&mut tail, &requests, 0, false, &now).unwrap();
        if tail[1] == ACCESS_REPORT {
            carrying.push(time);
        }
    }
    assert_eq!(carrying, [0, 40, 80]);
    assert_eq!(exchange.answers.access_report, Some(Delivery::Abandoned));
}

#[test]
fn mangled_tlvs_are_answered_at_their_own_length() {
    let mut random = SmallRng::seed_from_u64(1);
    for keys in [None, Some(KeyChain::of_one(b"secret"))] {
        let requests = everything(keys.clone());
        let policy = Policy { keys, ..Policy::default() };
        let (mut exchange, asked) = probe(&requests, 8);
        let answered = reflect(asked.clone(), &policy).0;
        for mut tail in std::iter::repeat_n([asked, answered], 3000).flatten() {
            for _ in 0..3 {
                let index = random.random_range(0..tail.len());
                tail[index] = random.random_range(0..20);
            }
            tail.truncate(random.random_range(0..2 * tail.len()));
            exchange.read(&tail, &requests, 5, Format::Ntp, &Now::default());
            assert_eq!(reflect(tail.clone(), &policy).0.len(), tail.len());
        }
    }
}

#[test]
fn a_micro_session_names_both_member_links_as_figure_2_of_rfc_9534_does() {
    let requests = Requests { micro_session: true, ..Requests::default() };
    let now = &Now::default();
    let micro_sender = MemberId::of_index(3).map(MicroSender::new);
    let mut exchange = Exchange::default();
    exchange.micro_sender = micro_sender;
    let probe = |exchange: &mut Exchange| {
        let mut tail = vec![0; requests.length()];
        exchange.write(&mut tail, &requests, 7, false, now).unwrap();
        tail
    };
    let first = probe(&mut exchange);
    assert_eq!(first, hex("800b0004 0003 0000"));

    let (unaware, _) = reflect(first.clone(), &Policy::default());
    assert_eq!((&unaware, requests.micro_session_in(&unaware, 5, now)), (&first, None));

    let (reply, _) = reflect_on(MemberId::of_index(9), first, &Policy::default());
    assert_eq!(reply, hex("000b0004 0003 0009"));
    exchange.read(&reply, &requests, 5, Format::Ntp, now);
    assert_eq!(probe(&mut exchange), hex("800b0004 0003 0009"));
    assert_eq!(reflect(hex("800b0002 0003"), &Policy::default()).0, hex("400b0002 0003"));
}
