use super::*;
use crate::capture::decode::Decoder;
use crate::capture::samples::ENCAPSULATIONS;
use crate::capture::testing::{frame, packet};

/// The ports and the length of each packet, or why a frame gave none.
fn outcomes<'a>(frames: impl IntoIterator<Item = Frame<'a>>) -> Vec<String> {
    let text = |(_, event)| match event {
        Event::Packet(it) => format!("{:?} {}", it.outer.ports.unwrap_or_default(), it.outer.length),
        Event::Undecoded(kind) => kind.to_string(),
        _ => "other".into(),
    };
    select(frames).into_iter().map(text).collect()
}

const FOUND: &str = "[5000, 6000] 48";

#[test]
fn every_encapsulation_leads_to_its_packet_with_or_without_a_frame_check_sequence() {
    for (name, link, text) in ENCAPSULATIONS {
        for trailer in ["", "deadbeef"] {
            let bytes = [bytes(&format!("{text} {INNER}")), bytes(trailer)].concat();
            assert_eq!(outcomes([Frame { link: Link::new(*link), ..frame(&bytes, 0) }]), [FOUND], "{name}");
        }
    }
}

#[test]
fn a_frame_that_is_cut_anywhere_gives_its_packet_or_is_counted() {
    for (name, link, text) in ENCAPSULATIONS {
        let whole = bytes(&format!("{text} {INNER}"));
        for kept in 0..whole.len() {
            let cut = Frame::new(Timestamp(0), Link::new(*link), &whole[..kept], whole.len());
            let outcomes = outcomes([cut]);
            match 48 - (whole.len() - kept) as i64 {
                24.. => assert_eq!(outcomes, [FOUND], "{name} at {kept}"),
                _ => assert_eq!(outcomes.len(), 1, "{name} at {kept}"),
            }
        }
    }
}

#[test]
fn no_changed_byte_panics_or_loses_a_packet() {
    for seed in fuzz::seeds() {
        for (at, byte) in (0..seed.len() / 2).flat_map(|at| [0, 0x4f, 0xff].map(|byte| (at, byte))) {
            let mut changed = seed.clone();
            changed[at] = byte;
            fuzz::frames(&changed);
        }
    }
}

#[test]
fn what_cannot_be_decoded_is_named() {
    let deep = format!("mac {} 0800", "8100 0001 ".repeat(70));
    let nested = format!("mac 0800 {}", "ipv4:4 ".repeat(70));
    let extended = format!("mac 86dd ipv6:60 {} 0400010400000000", "3c00010400000000 ".repeat(16));
    for (text, cause) in [
        ("mac 1234", "EtherType 0x1234"),
        ("mac 8864 1100 0001 0032 00fd", "PPP protocol 0x00fd"),
        ("mac 8847 00064140 00000000 ffffffffffffffffffffffffffffffffffff", "unknown MPLS payload"),
        ("mac 88e5 2c00 00000001", "encrypted MACsec"),
        ("mac 0800 ipv4:50", "IPsec ESP"),
        ("mac 0800 ipv4:17 udp:4500 00000001", "IPsec ESP"),
        ("mac 0800 ipv4:47 0000 4321", "EtherType 0x4321"),
        ("mac 0800 00", "malformed header"),
        (&deep, "too many headers"),
        (&nested, "too many headers"),
        (&extended, "too many headers"),
    ] {
        assert_eq!(outcomes([frame(&bytes(&format!("{text} {INNER}")), 0)]), [cause], "{text}");
    }
    let sound = bytes(&format!("mac 0800 {INNER}"));
    assert_eq!(outcomes([Frame { link: Link::new(105), ..frame(&sound, 0) }]), ["link type 105"]);
    assert_eq!(outcomes([Frame { has_crc_error: true, ..frame(&sound, 0) }]), ["CRC error"]);
}

#[test]
fn control_protocols_and_other_uses_of_a_tunnels_port_are_no_fault() {
    for text in [
        "mac 0806",
        "mac 88cc",
        "mac 0026 424203",
        "mac 0026 aaaa03 00000c 2000",
        "01005e000001 020000000002 1234",
        "mac 8864 1100 0001 0032 c021",
        "mac 8847 00064140 10000007",
        "mac 8847 00064140 00000000 mac 0806",
        "mac 0800 ipv4:17 udp:2152 32010004",
        "mac 0800 ipv4:17 udp:4500 00000000",
        "mac 0800 ipv4:17 udp:37008 12345678",
        // An ICMP error quotes a packet, and does not carry it.
        "mac 0800 ipv4:1 0b000000 00000000",
    ] {
        assert_eq!(outcomes([frame(&bytes(&format!("{text} {INNER}")), 0)]), [""; 0], "{text}");
    }
}

#[test]
fn the_priority_is_that_of_the_innermost_tag_of_the_packets_own_frame() {
    let priority = |text| match &select([frame(&bytes(&format!("{text} {INNER}")), 0)])[..] {
        [(_, Event::Packet(selected))] => selected.outer.priority,
        _ => panic!("{text}"),
    };
    assert_eq!(priority("mac 88a8 a001 8100 2002 0800"), 1);
    assert_eq!(priority("mac 8100 a001 8847 00064140"), 5);
    assert_eq!(priority("mac 8100 a001 0800 ipv4:47 0000 88be mac 0800"), UNTAGGED);
}

#[test]
fn a_packet_is_shown_as_the_kernel_program_reads_it_and_then_as_its_last_receiver_does() {
    let routed = bytes(
        "mac 86dd ipv6:43 33020401 00000000 fd000000000000000000000000000009
                        11010000 00000001 00000001 udp:53",
    );
    let mut seen = Vec::new();
    let decoded = Decoder::default().decode(&frame(&routed, 0), &mut |packet, _| {
        seen.push((packet.protocol, packet.addresses[1] as u8, packet.ports));
    });
    assert_eq!((decoded, seen), (Ok(()), vec![(51, 2, None), (17, 9, Some([0xc000, 53]))]));
    assert_eq!(packet(&routed).length, 84);
}

#[test]
fn a_packet_in_a_fragmented_tunnel_counts_once_all_fragments_have_passed() {
    let datagram = bytes(&format!("udp:2152 30ff0030 00000001 {INNER}"));
    let [first, last] = [(0, 48, 1), (48, 64, 0)].map(|(start, end, more): (usize, usize, usize)| {
        let length = end - start;
        let ipv4 = format!(
            "0800 4500{:04x} 0001{:04x} 40110000 c6336401 c6336402",
            20 + length,
            more << 13 | start >> 3
        );
        let ipv6 =
            format!("86dd 60000000 {:04x}2c40 {:064x} 1100{:04x} 00000001", 8 + length, 1, start | more);
        [ipv4, ipv6].map(|header| [&bytes(&format!("mac {header}")), &datagram[start..end]].concat())
    });
    for (first, last) in first.iter().zip(&last) {
        let of = |parts: &[&Vec<u8>]| outcomes(parts.iter().map(|bytes| frame(bytes, 0)));
        assert_eq!(of(&[first, last]), [FOUND]);
        // A mirror port's second frame is known as a copy, like that of a packet that is whole.
        for mirrored in [[last, last, first, first], [first, first, last, last], [first, last, first, last]] {
            assert_eq!(of(&mirrored), [FOUND, "other"]);
        }
        // Another datagram has the same identification. Its inner source port differs.
        let mut next = first.clone();
        next[first.len() - 11] += 1;
        assert_eq!(of(&[first, last, &next, last]), [FOUND, "[5001, 6000] 48"]);
        assert_eq!(of(&[first, &next, last]), ["tunnel packet with a fragment missing", "[5001, 6000] 48"]);
        assert_eq!(of(&[first]), ["tunnel packet with a fragment missing"]);
        assert_eq!(select([frame(first, 5), frame(last, 9)])[0].0, Timestamp(9));
    }
}

#[test]
fn an_incomplete_datagram_of_ipsec_is_named_as_ipsec() {
    for (protocol, start) in [("32", "00000001 00000001"), ("11", "11941194 01000000")] {
        let header = format!("mac 0800 45000024 00012000 40{protocol}0000 c6336401 c6336402");
        let first = bytes(&format!("{header} {start} 00000001 00000001"));
        assert_eq!(outcomes([frame(&first, 0)]), ["IPsec ESP"]);
    }
}

#[test]
fn extension_headers_are_read_up_to_a_size() {
    // With four short ones first, the long one is past those that the kernel program reads.
    for short in [0, 4] {
        for (size, expected) in [(1024, FOUND), (1032, "too many headers")] {
            let long = size - 40 - 8 * short;
            let before = "3c00000000000000 ".repeat(short);
            let text =
                format!("mac 86dd ipv6:60 {before} 04{:02x}{} {INNER}", long / 8 - 1, "00".repeat(long - 2));
            assert_eq!(outcomes([frame(&bytes(&text), 0)]), [expected], "{short} {size}");
        }
    }
}
