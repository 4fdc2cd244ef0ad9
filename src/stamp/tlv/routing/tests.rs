//! Literal TLVs of RFC 9503 through the reflector's and the sender's part.

use std::net::IpAddr;

use super::super::answer::Policy;
use super::super::request::Requests;
use super::super::tests::{probe, reflect_between};
use super::answer::{Decision, Path, Permitted, Refusal};
use super::request::{ReturnPath, Routing, Verdict};
use crate::engine::packet::tests::hex;
use crate::stamp::keys::KeyChain;
use crate::time::Now;

const IPV4: [&str; 2] = ["192.0.2.1:50000", "192.0.2.2:862"];
const IPV6: [&str; 2] = ["[2001:db8::1]:50000", "[2001:db8::2]:862"];

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn permitting(addresses: &[&str], segments: &[&str]) -> Policy {
    let [addresses, segments] =
        [addresses, segments].map(|all| all.iter().map(|it| it.parse().unwrap()).collect());
    Policy { return_paths: Permitted { addresses, segments }, ..Policy::default() }
}

fn requests(ends: [&str; 2], node: Option<&str>, path: &ReturnPath) -> Requests {
    let reflector = ends[1].parse::<std::net::SocketAddr>().unwrap().ip();
    Requests { routing: Routing::new(node.map(ip), path, reflector, 1).unwrap(), ..Requests::default() }
}

/// What the reflector decides, and what the sender makes of its reply.
fn exchange(ends: [&str; 2], requests: &Requests, policy: &Policy) -> (Decision, [Option<Verdict>; 2]) {
    let (reply, outcome) = reflect_between(ends, None, false, probe(requests, 0).1, policy);
    (outcome.routing, requests.verdicts_in(&reply, 5, &Now::default()))
}

fn by(segments: &[&str]) -> ReturnPath {
    ReturnPath { segments: segments.iter().map(|it| it.parse().unwrap()).collect(), ..ReturnPath::default() }
}

fn to(address: &str) -> ReturnPath {
    ReturnPath { address: Some(ip(address)), ..ReturnPath::default() }
}

#[test]
fn requests_are_written_as_figures_2_to_7_show() {
    let same_link = ReturnPath { same_link: true, ..ReturnPath::default() };
    let labels = ReturnPath { labels: vec![16, 0xf_ffff], ..to("192.0.2.9") };
    for (ends, node, path, bytes) in [
        (IPV4, Some("198.51.100.2"), same_link, "80090004 c6336402 800a0008 80010004 00000001"),
        (IPV4, None, labels, "800a0014 80020004 c0000209 80030008 000100ff fffff1ff"),
        (
            IPV6,
            Some("2001:db8::7"),
            by(&["fc00::1", "fc00::2"]),
            "80090010 20010db8000000000000000000000007
             800a0024 80040020 fc000000000000000000000000000001 fc000000000000000000000000000002",
        ),
    ] {
        assert_eq!(probe(&requests(ends, node, &path), 0).1, hex(bytes));
    }
}

#[test]
fn only_the_named_node_confirms_and_it_answers_from_that_address() {
    for (node, is_meant, source) in [
        ("198.51.100.2", true, Some(ip("198.51.100.2"))),
        ("192.0.2.2", true, None),
        ("198.51.100.3", false, None),
        ("127.0.0.1", false, None),
    ] {
        let found = exchange(IPV4, &requests(IPV4, Some(node), &ReturnPath::default()), &Policy::default());
        let verdict = if is_meant { Verdict::Honoured } else { Verdict::Refused };
        assert_eq!(found, (Decision { is_meant: Some(is_meant), source, path: None }, [Some(verdict), None]));
    }
    let other_family = exchange(IPV6, &requests(IPV6, Some("198.51.100.2"), &by(&[])), &Policy::default());
    assert_eq!(other_family.0, Decision { is_meant: Some(true), source: None, path: None });
}

#[test]
fn a_path_is_followed_only_if_all_of_it_is_permitted() {
    let (closed, open) = (Policy::default(), permitting(&["0.0.0.0/0", "::/0"], &["::/0"]));
    let narrow = permitting(&["192.0.2.8/29", "2001:db8::8/125"], &["fc00::/64"]);
    let path =
        |address, segments: &[&str]| Ok(Path::To { address: ip(address), segments: by(segments).segments });
    let both = |address, segments| ReturnPath { address: Some(ip(address)), ..by(segments) };
    const NOT_PERMITTED: Result<Path, Refusal> = Err(Refusal::NotPermitted);
    for (ends, asked, policy, expected) in [
        (IPV4, to("192.0.2.1"), &closed, Ok(Path::Ordinary)),
        (IPV4, to("192.0.2.9"), &closed, NOT_PERMITTED),
        (IPV4, to("192.0.2.9"), &narrow, path("192.0.2.9", &[])),
        (IPV4, to("192.0.2.16"), &narrow, NOT_PERMITTED),
        (IPV4, to("127.0.0.1"), &open, NOT_PERMITTED),
        (IPV4, to("198.51.100.2"), &open, NOT_PERMITTED),
        (IPV6, to("::ffff:192.0.2.9"), &open, NOT_PERMITTED),
        (IPV6, to("fe80::1"), &open, NOT_PERMITTED),
        (IPV4, ReturnPath { labels: vec![16], ..to("192.0.2.9") }, &open, Err(Refusal::Unsupported)),
        (IPV6, by(&["fc00::1"]), &closed, NOT_PERMITTED),
        (IPV6, by(&["2001:db8::1"]), &closed, Ok(Path::Ordinary)),
        (IPV6, by(&["fc00::2", "fc00::1"]), &narrow, path("2001:db8::1", &["fc00::2", "fc00::1"])),
        (IPV6, by(&["fc00::1", "2001:db8::1"]), &narrow, path("2001:db8::1", &["fc00::1"])),
        (IPV6, by(&["fc00::1", "2001:db8::9"]), &narrow, NOT_PERMITTED),
        (IPV6, both("2001:db8::9", &["fc00::1"]), &narrow, path("2001:db8::9", &["fc00::1"])),
        (IPV6, both("fc00::9", &["fc00::1"]), &narrow, NOT_PERMITTED),
    ] {
        let verdict = if expected.is_ok() { Verdict::Honoured } else { Verdict::Refused };
        let (decision, verdicts) = exchange(ends, &requests(ends, None, &asked), policy);
        assert_eq!((decision.path, verdicts), (Some(expected), [None, Some(verdict)]), "{asked:?}");
    }
}

#[test]
fn odd_requests_get_the_flags_that_they_call_for() {
    let policy = permitting(&["0.0.0.0/0", "::/0"], &["::/0"]);
    let sid = "fc000000000000000000000000000001";
    let same = |asked: String| (asked.clone(), asked);
    let pair = |asked: &str, answered: &str| (asked.to_owned(), answered.to_owned());
    let alternate = || Some(Ok(Path::To { address: ip("192.0.2.9"), segments: Vec::new() }));
    for ((asked, answered), path) in [
        // Reserved bits mean nothing, and a control code overrules the rest.
        (pair("800a0008 80010004 fffffffe", "000a0008 00010004 fffffffe"), Some(Ok(Path::NoReply))),
        (
            pair(
                "800a0010 80020004 c0000209 80010004 00000003",
                "000a0010 80020004 c0000209 00010004 00000003",
            ),
            Some(Ok(Path::SameLink)),
        ),
        // Only the first Return Path counts.
        (
            pair(
                "800a000c 80630000 80020004 c0000209 800a0008 80010004 00000000",
                "000a000c 80630000 00020004 c0000209 800a0008 80010004 00000000",
            ),
            alternate(),
        ),
        (same("800a0004 80630000".into()), Some(Err(Refusal::Unsupported))),
        (same("800a0008 80020004 e0000001".into()), Some(Err(Refusal::NotPermitted))),
        (same(format!("800a0014 80020010 {sid}")), Some(Err(Refusal::Unusable))),
        (same(format!("800a0014 80040010 {sid}")), Some(Err(Refusal::Unusable))),
        (same(format!("800a0114 80040110 {}", sid.repeat(17))), Some(Err(Refusal::Unsupported))),
        (pair("80090003 c00002", "40090003 c00002"), None),
        (pair("800a0000", "400a0000"), None),
        (pair("800a0004 80040000", "400a0004 40040000"), None),
        (pair("800a0007 80030003 000101", "400a0007 40030003 000101"), None),
        (pair("800a000c 80020004 c0000209 80010008", "400a000c 80020004 c0000209 40010008"), None),
    ] {
        let (reply, outcome) = reflect_between(IPV4, None, false, hex(&asked), &policy);
        assert_eq!((reply, outcome.routing.path), (hex(&answered), path), "{asked}");
    }
}

#[test]
fn after_the_kernel_has_refused_the_reply_is_ordinary_and_says_so() {
    let requests = requests(IPV4, Some("198.51.100.2"), &to("192.0.2.9"));
    let (reply, outcome) =
        reflect_between(IPV4, None, true, probe(&requests, 0).1, &permitting(&["0.0.0.0/0"], &[]));
    assert!(!outcome.routing.is_steered());
    assert_eq!(
        requests.verdicts_in(&reply, 5, &Now::default()),
        [Verdict::Honoured, Verdict::Refused].map(Some)
    );
}

#[test]
fn a_request_that_fails_its_hmac_is_not_followed() {
    let keys = |secret: &[u8]| Some(KeyChain::of_one(secret));
    let policy = Policy { keys: keys(b"right"), ..permitting(&["0.0.0.0/0"], &[]) };
    for (secret, verdict) in [(b"right", Verdict::Honoured), (b"wrong", Verdict::Refused)] {
        let requests = Requests { keys: keys(secret), ..requests(IPV4, None, &to("192.0.2.9")) };
        let (decision, verdicts) = exchange(IPV4, &requests, &policy);
        assert_eq!((decision.is_steered(), verdicts[1]), (verdict == Verdict::Honoured, Some(verdict)));
    }
}

#[test]
fn a_reflector_that_copies_or_cuts_the_tlvs_has_refused_them() {
    let requests = requests(IPV4, Some("192.0.2.2"), &to("192.0.2.1"));
    for reply in [probe(&requests, 0).1, Vec::new()] {
        assert_eq!(requests.verdicts_in(&reply, 5, &Now::default()), [Some(Verdict::Refused); 2]);
    }
}

#[test]
fn a_request_that_the_rfc_forbids_is_not_made() {
    let refusal = |node: Option<&str>, path, ssid| {
        Routing::new(node.map(ip), &path, ip("192.0.2.2"), ssid).unwrap_err()
    };
    assert!(refusal(Some("192.0.2.2"), by(&[]), 0).contains("SSID"));
    assert!(refusal(None, ReturnPath { same_link: true, ..to("192.0.2.9") }, 1).contains("same link"));
    assert!(refusal(None, ReturnPath { labels: vec![16], ..by(&["fc00::1"]) }, 1).contains("not both"));
    assert!(refusal(None, to("2001:db8::9"), 1).contains("families"));
    assert!(refusal(None, to("224.0.0.1"), 1).contains("one host"));
    assert!(refusal(None, by(&["fc00::1"]), 1).contains("IPv6"));
    assert!(refusal(None, ReturnPath { labels: vec![1 << 20], ..by(&[]) }, 1).contains("highest"));
}
