//! Test packets in every mode.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::mode;
use crate::engine::packet::{Header, Reply};
use crate::engine::{MicroSessionIds, Rejection};
use crate::time::{ErrorEstimate, Timestamp};
use crate::twamp::crypto::SessionKeys;
use crate::twamp::message::Sid;
use crate::twamp::mode::Modes;
use crate::twamp::packet::{PacketFormat, Packets, ReplyExtras};

const PROBE: Header = Header { sequence: 7, timestamp: 1 << 63, error_estimate: ErrorEstimate(1) };
const REPLY: Reply = Reply { header: PROBE, ssid: 0, received: 5, probe: PROBE, ttl: Some(9) };

fn packets(bits: u32) -> Packets {
    of_format(PacketFormat::ordinary(mode(Modes(bits))))
}

fn of_format(format: PacketFormat) -> Packets {
    Packets::new(format, Some(&SessionKeys::random()), Sid([3; 16]))
}

fn ids(packets: &Packets) -> Option<MicroSessionIds> {
    packets.format.is_micro.then_some(MicroSessionIds { sender: 0xa1a2, reflector: 0xb1b2 })
}

/// Its padding counts up from one.
fn probe(packets: &Packets, padding: u8) -> Vec<u8> {
    let mut probe = vec![0xff; 128];
    packets.write_probe(PROBE, ids(packets), &mut probe);
    probe.truncate(packets.format.probe_header());
    probe.extend(1..=padding);
    probe
}

fn reply(packets: &Packets, probe: &[u8]) -> Vec<u8> {
    let mut buffer = vec![0xff; 1024];
    let extras = ReplyExtras { traffic_class: Some(0xb9), micro_session: ids(packets) };
    let length = packets.write_reply(&REPLY, probe, extras, || Timestamp(1), &mut buffer);
    buffer[..length].to_vec()
}

#[test]
fn a_reply_is_as_long_as_its_probe_or_its_header_and_keeps_the_first_padding() {
    // The mode, and the headers of probes and replies.
    for (bits, out, back) in [
        (0x001, 14, 41),
        (0x008, 14, 41),
        (0x002, 48, 112),
        (0x004, 48, 112),
        (0x041, 41, 41),
        (0x044, 112, 112),
        (0x101, 14, 44),
        (0x141, 42, 44),
        (0x104, 48, 112),
    ] {
        let packets = packets(bits);
        let bare = probe(&packets, 0);
        assert_eq!((bare.len(), reply(&packets, &bare).len()), (out, back), "{bits:#x}");
        let probe = probe(&packets, packets.format.least_padding(3) as u8);
        let reply = reply(&packets, &probe);
        assert_eq!((probe.len(), &reply[back..]), (reply.len(), &[1, 2, 3][..]), "{bits:#x}");

        assert_eq!(packets.read_probe(&probe), Ok((PROBE, None)));
        let (read, extras) = packets.read_reply(&reply).unwrap();
        assert_eq!(
            (read.probe, read.ttl, extras.traffic_class),
            (PROBE, Some(9), (bits > 0xff).then_some(0xb9))
        );
    }
}

#[test]
fn an_open_reply_with_dscp_and_ecn_ends_as_figure_2_of_rfc_7750_does() {
    let packets = packets(0x101);
    assert_eq!(reply(&packets, &probe(&packets, 32))[40..], [9, 0xb9, 0, 0, 1, 2]);
}

#[test]
fn the_identifiers_of_a_micro_session_lie_as_in_figures_2_to_5_of_rfc_9533() {
    let micro = |bits| of_format(PacketFormat { mode: mode(Modes(bits)), is_micro: true });
    let open = micro(1);
    assert_eq!(probe(&open, 2)[14..], [0, 0, 0xa1, 0xa2, 0xb1, 0xb2, 1, 2]);
    assert_eq!(reply(&open, &probe(&open, 26))[38..], [0xa1, 0xa2, 9, 0, 0xb1, 0xb2, 1, 2]);
    assert_eq!(open.read_probe(&probe(&open, 0)[..19]), Err(Rejection::Unusable));
    let authenticated = micro(2);
    for packet in [probe(&authenticated, 0), reply(&authenticated, &[])] {
        assert_eq!(packet[26..32], [0, 0, 0xa1, 0xa2, 0xb1, 0xb2]);
    }
    for packets in [0x001, 0x002, 0x004, 0x041, 0x044, 0x101, 0x141].map(micro) {
        let probe = probe(&packets, packets.format.least_padding(0) as u8);
        let reply = reply(&packets, &probe);
        assert_eq!((packets.read_probe(&probe), probe.len()), (Ok((PROBE, ids(&packets))), reply.len()));
        assert_eq!(packets.read_reply(&reply).unwrap().1.micro_session, ids(&packets));
    }
}

#[test]
fn the_hmac_covers_one_block_if_authenticated_and_the_whole_header_if_encrypted() {
    for (bits, covered) in [(2, 16), (4, 96)] {
        let packets = packets(bits);
        let reply = reply(&packets, &probe(&packets, 70));
        for at in 0..reply.len() {
            let mut changed = reply.clone();
            changed[at] ^= 1;
            let is_caught = packets.read_reply(&changed) == Err(Rejection::Unauthentic);
            assert_eq!(is_caught, at < covered || (96..112).contains(&at), "octet {at} in mode {bits}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5357), ..ProptestConfig::default() })]

    #[test]
    fn any_datagram_is_read_or_rejected(
        security in 0..4_u32,
        extensions in 0..32_u32,
        bytes in prop::collection::vec(any::<u8>(), 0..160),
    ) {
        let packets = packets(1 << security | extensions << 4);
        let is_open = !packets.format.mode.protects_tests();
        prop_assert_eq!(packets.read_probe(&bytes).is_ok(), is_open && bytes.len() >= 14);
        prop_assert_eq!(packets.read_reply(&bytes).is_ok(), is_open && bytes.len() >= 38);
        prop_assert_eq!(reply(&packets, &bytes).len(), bytes.len().max(packets.format.reply_header()));
    }
}
