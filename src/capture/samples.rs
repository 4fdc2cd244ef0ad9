//! A frame of each encapsulation, for the tests and as the fuzzer's seeds.

/// A UDP packet from 192.0.2.1:5000 to 192.0.2.2:6000 with DSCP 1, of 48 bytes.
pub(super) const INNER: &str =
    "45040030 00070000 4011f6ae c0000201 c0000202 13881770 001c0000 000102030405060708090a0b0c0d0e0f10111213";

/// A name, a LINKTYPE, and what precedes [`INNER`], as [`bytes`] reads it.
pub(super) const ENCAPSULATIONS: &[(&str, u16, &str)] = &[
    ("Ethernet", 1, "mac 0800"),
    ("three tags", 1, "mac 9100 0001 88a8 0002 8100 0003 0800"),
    ("PBB", 1, "mac 88a8 0001 88e7 00000064 mac 8100 0003 0800"),
    ("SNAP", 1, "mac 0038 aaaa03 000000 0800"),
    ("bridged SNAP", 1, "mac 0048 aaaa03 0080c2 0007 0000 mac 0800"),
    ("VN-Tag", 1, "mac 8926 00010002 0800"),
    ("E-tag", 1, "mac 893f 000000010000 0800"),
    ("MACsec in the clear", 1, "mac 88e5 2000 00000001 0200000000010001 0800"),
    ("NSH", 1, "mac 894f 0fc20203 000001ff mac 0800"),
    ("PPPoE", 1, "mac 8100 0007 8864 1100 0001 0032 0021"),
    ("PPPoE with a short protocol", 1, "mac 8864 1100 0001 0031 21"),
    ("MPLS", 1, "mac 8847 00064140"),
    ("a label stack", 1, "mac 8848 00064040 00007040 12345140"),
    ("MPLS in PPP", 1, "mac 8864 1100 0001 0036 0281 00064140"),
    ("a pseudowire", 1, "mac 8847 00064140 00000001 mac 8100 0001 0800"),
    ("no control word", 1, "mac 8847 00064140 mac 0800"),
    ("no control word, to 00:", 1, "mac 8847 00064140 001122334455 020008004500 0800"),
    ("no control word, to 10:", 1, "mac 8847 00064140 100022334455 020000000002 0800"),
    ("no control word, to 45:", 1, "mac 8847 00064140 4500003e4455 020000000002 0800"),
    ("no control word, to 60:", 1, "mac 8847 00064140 600000000016 020000000002 0800"),
    ("PPPoE in a pseudowire", 1, "mac 8847 00064140 00000000 mac 8864 1100 0001 0032 0021"),
    ("IP in IP", 1, "mac 0800 ipv4:4"),
    ("IPv6 in IPv4 too", 1, "mac 0800 ipv4:41 ipv6:4"),
    ("AH", 1, "mac 0800 ipv4:51 04040000 00000001 00000001 000000000000000000000000"),
    ("SRv6", 1, "mac 86dd ipv6:43 04020401 00000000 20010db8000000000000000000000009"),
    ("Ethernet in SRv6", 1, "mac 86dd ipv6:143 mac 0800"),
    (
        "five extensions",
        1,
        "mac 86dd ipv6:0 3c00010400000000 3c00010400000000 3c00010400000000 2c00010400000000 0400000000000001",
    ),
    ("EtherIP", 1, "mac 0800 ipv4:97 3000 mac 0800"),
    ("MPLS in IP", 1, "mac 0800 ipv4:137 00064140"),
    ("MPLS in UDP", 1, "mac 0800 ipv4:17 udp:6635 00064140"),
    ("GRE", 1, "mac 0800 ipv4:47 0000 0800"),
    ("GRE with every field", 1, "mac 86dd ipv6:47 b000 6558 00000000 00000001 00000002 mac 0800"),
    ("GRE in UDP", 1, "mac 0800 ipv4:17 udp:4754 0000 0800"),
    ("PPTP", 1, "mac 0800 ipv4:47 3081 880b 00340001 00000001 00000001 ff03 0021"),
    ("ERSPAN I", 1, "mac 0800 ipv4:47 0000 88be mac 0800"),
    ("ERSPAN II", 1, "mac 0800 ipv4:47 1000 88be 00000001 10010001 00000001 mac 0800"),
    (
        "ERSPAN III",
        1,
        "mac 0800 ipv4:47 1000 22eb 00000001 20010001 00000000 00000007 0000000000000000 mac 0800",
    ),
    ("ERSPAN III of IP", 1, "mac 0800 ipv4:47 0000 22eb 20010001 00000000 00000800"),
    ("VXLAN", 1, "mac 0800 ipv4:17 udp:4789 08000000 00006400 mac 0800"),
    ("Linux's VXLAN", 1, "mac 86dd ipv6:17 udp:8472 08000000 00006400 mac 0800"),
    ("VXLAN-GPE", 1, "mac 0800 ipv4:17 udp:4790 0c000001 00006400"),
    ("Geneve", 1, "mac 0800 ipv4:17 udp:6081 02006558 00006400 0102030100000000 mac 0800"),
    ("GTP-U", 1, "mac 0800 ipv4:17 udp:2152 30ff0030 00000001"),
    ("GTP-U with a sequence number", 1, "mac 0800 ipv4:17 udp:2152 32ff0034 00000001 00010085"),
    ("GTP-U of 5G", 1, "mac 0800 ipv4:17 udp:2152 34ff003c 00000001 00000085 01000940 01000000"),
    ("Ethernet in GTP-U", 1, "mac 0800 ipv4:17 udp:2152 30ff003e 00000001 mac 0800"),
    ("L2TP", 1, "mac 0800 ipv4:17 udp:1701 4a02 0044 00010002 00000000 0002 0000 ff03 0021"),
    ("L2TPv3", 1, "mac 0800 ipv4:115 00000001 0102030405060708 40000001 mac 0800"),
    ("L2TPv3 in UDP", 1, "mac 0800 ipv4:17 udp:1701 00030000 00000001 mac 0800"),
    ("TZSP", 1, "mac 0800 ipv4:17 udp:37008 01000001 00 0a01c4 01 mac 0800"),
    ("BSD loopback", 0, "02000000"),
    ("PPP", 9, "0021"),
    ("PPP in HDLC", 50, "ff03 0021"),
    ("bridged PPP", 9, "ff03 0031 0001 mac 0800"),
    ("bare PPPoE", 51, "1100 0001 0032 0021"),
    ("raw IP", 101, ""),
    ("Cisco HDLC", 104, "0f00 8847 00064140"),
    ("Linux cooked", 113, "0000 0001 0006 0200000000010000 0800"),
    ("Linux cooked, with a tag that is gone", 113, "0004 0001 0006 0200000000010000 8100"),
    ("Linux cooked, with a tag that is not named", 113, "0000 0001 0006 0200000000010000 0800 0002 0800"),
    ("Linux cooked 2", 276, "8100 0000 00000002 0001 00 06 0200000000010000 0001 0800"),
    ("ERF", 197, "0000000000000000 82 04 0058 0000 003e 0300000000000000 0000 mac 0800"),
    ("PPP with a direction", 204, "01 ff03 0021"),
    ("bare MPLS", 219, "00064140"),
    ("NFLOG", 239, "02000000 08000100 08000200 05000a00 00000000 08000400 00000002 34000900"),
    ("big-endian NFLOG", 239, "02000000 00080001 08000200 00340009"),
];

/// Words of hex. `mac` is two addresses. `ipv4:N`, `ipv6:N` and `udp:N` are headers for a protocol or a port,
/// with the length of what follows.
pub(super) fn bytes(text: &str) -> Vec<u8> {
    text.split_whitespace().rev().fold(Vec::new(), |rest, word| {
        let (name, number) = word.split_once(':').map_or((word, 0), |(name, it)| (name, it.parse().unwrap()));
        let (number, length): (u16, _) = (number, rest.len());
        let digits = match name {
            "mac" => "020000000001020000000002".into(),
            "ipv4" => format!("4500{:04x}0000000040{number:02x}0000c6336401c6336402", 20 + length),
            "ipv6" => format!("60000000{length:04x}{number:02x}40fd{:030x}fd{:030x}", 1, 2),
            "udp" => format!("c000{number:04x}{:04x}0000", 8 + length),
            digits => digits.into(),
        };
        let each =
            (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap());
        each.chain(rest).collect()
    })
}
