//! How each side chooses, and what it refuses.

use std::collections::BTreeMap;

use super::mode;
use crate::twamp::client::ModePolicy;
use crate::twamp::crypto::Secret;
use crate::twamp::message::{Accept, Greeting, SetUp};
use crate::twamp::mode::Modes;
use crate::twamp::server::handshake::PendingClient;

fn choose(preferences: &[u32], keyed: bool, offered: u32, count: u32) -> Result<u32, String> {
    let mode_policy = ModePolicy {
        preferences: preferences.iter().copied().map(Modes).collect(),
        dscp_ecn: true,
        key: keyed.then(|| ("id".into(), Secret::new(b"secret".to_vec()))),
        max_count_exponent: 15,
    };
    let greeting = Greeting { modes: Modes(offered), count, ..Greeting::default() };
    mode_policy.choose(&greeting).map(|mode| mode.bits().0).map_err(|failure| failure.to_string())
}

#[test]
fn the_first_preference_that_is_wholly_offered_is_chosen() {
    assert_eq!(choose(&[0x12, 0x04, 0x02], true, 0x07, 1024), Ok(0x04));
    assert_eq!(choose(&[0x12, 0x04], true, 0xffff_0017, 1 << 15), Ok(0x12));
    assert_eq!(choose(&[0x02, 0x01], false, 0x103, 0), Ok(0x101));
}

#[test]
fn a_key_never_falls_back_to_the_open_mode_by_default() {
    assert_eq!(choose(&[], false, 0x0f, 1024), Ok(0x01));
    assert_eq!([0x0f, 0x0b, 0x09].map(|offered| choose(&[], true, offered, 1024)), [Ok(4), Ok(2), Ok(8)]);
    assert!(choose(&[], true, 0x01, 1024).unwrap_err().ends_with("only: unauthenticated"));
}

#[test]
fn a_client_says_why_it_gives_up() {
    for (outcome, cause) in [
        (choose(&[], false, 0, 1024), "offers no mode"),
        (choose(&[0x02], false, 0x03, 1024), "needs a key"),
        (choose(&[0x03], true, 0x03, 1024), "(unauthenticated authenticated) does not have exactly one"),
        (choose(&[], true, 0x02, (1 << 15) + 1), "32769 rounds"),
        (choose(&[], true, 0x02, 1023), "only 1023 rounds"),
    ] {
        assert!(outcome.as_ref().is_err_and(|error| error.contains(cause)), "{outcome:?}");
    }
}

#[test]
fn a_server_admits_only_one_offered_mode_and_a_known_key() {
    let keys = BTreeMap::from([("id".to_owned(), Secret::new(b"secret".to_vec()))]);
    let apply = |bits, id: &[u8]| {
        let set_up = SetUp { key_id: id.into(), ..SetUp::keyless(Modes(bits)) };
        let greeting = Greeting { modes: Modes(0x13), ..Greeting::default() };
        PendingClient::new(SetUp::parse(&set_up.encode()), &greeting, &keys)
            .map(|pending_client| pending_client.mode)
    };
    assert_eq!(apply(0x8000_0012, b"id"), Ok(mode(Modes(0x12))));
    for bits in [0, 0x03, 0x04, 0x10, 0x21, 0x82] {
        assert_eq!(apply(bits, b"id").unwrap_err().accept, Accept::NotSupported, "{bits:#x}");
    }
    assert!(apply(0x82, b"id").unwrap_err().reason.contains("IKEv2"));
    assert_eq!(apply(0x02, b"\x1b\xff").unwrap_err().reason, "there is no key \"\\u{1b}\u{fffd}\"");
}
