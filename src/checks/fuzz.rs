//! The fuzz target for what a check reads: ICMP messages, DNS responses, URLs and certificates.

use std::net::SocketAddr;

use super::http::Url;
use super::icmp::Ping;
use crate::auth::shared_key::parse_hex;
use crate::auth::x509;
use crate::engine::Codec;
use crate::net::resolver::message::{A, Query};
use crate::sys::checksum::checksum;
use crate::sys::udp::{Datagram, IcmpMessage};
use crate::time::{Now, Timestamp};

const ROUTERS: [&str; 2] = ["192.0.2.1:0", "[2001:db8::1]:0"];

/// The first byte says which it is.
pub(crate) fn answers(input: &[u8]) {
    match input {
        [b'4', packet @ ..] => icmp(&with_checksum(packet.to_vec()), ROUTERS[0]),
        [b'6', packet @ ..] => icmp(packet, ROUTERS[1]),
        [b'd', response @ ..] => _ = Query::new("a.test", A).unwrap().records(response),
        [b'u', text @ ..] => url(&String::from_utf8_lossy(text)),
        [b'c', certificate @ ..] => _ = x509::not_after(certificate),
        _ => {}
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let errors =
        errors().into_iter().map(|(router, packet, _)| (if router.is_ipv4() { b'4' } else { b'6' }, packet));
    let others = [
        (b'6', hex("8100 0000 0007 0009 0102")),
        (
            b'd',
            hex(
                "0000 8180 0001 0001 0000 0000 0161 0474657374 00 0001 0001 c00c 0001 0001 0000003c 0004 c0000209",
            ),
        ),
        (b'u', b"https://[2001:db8::1]:8443/a/b?c\n../d/./e?f#g".to_vec()),
        (b'u', b"http://a.test\n//b.test:81/".to_vec()),
        (b'c', hex("301d 301b a000 0200 3000 3000 3011 0500 170d 3237303130313030303030305a")),
    ];
    errors.chain(others).map(|(kind, input)| [&[kind], &input[..]].concat()).collect()
}

/// As a raw socket gets them, about request 9 of identifier 7. Each is between its router and the request's destination.
pub(super) fn errors() -> Vec<(SocketAddr, Vec<u8>, SocketAddr)> {
    let ipv4 = "4500 0038 0000 0000 4001 0000 c0000201 c0000203  0301 0000 00000000
                4500 0054 0000 4000 3f01 0000 c0000203 c0000202  0800 0000 0007 0009";
    // The request was fragmented.
    let ipv6 = "0103 0000 00000000  6000 0000 0040 2c3f 20010db8000000000000000000000003 20010db8000000000000000000000002
                3a00 0001 00000005  8000 0000 0007 0009";
    [(ROUTERS[0], with_checksum(hex(ipv4)), "192.0.2.2:0"), (ROUTERS[1], hex(ipv6), "[2001:db8::2]:0")]
        .map(|(router, packet, destination)| (router.parse().unwrap(), packet, destination.parse().unwrap()))
        .into()
}

fn icmp(packet: &[u8], source: &str) {
    let source = source.parse().unwrap();
    let ping = Ping::new(source, 7, 2);
    match IcmpMessage::read(Datagram::made_up(packet, source, Timestamp(0))) {
        Some(IcmpMessage::EchoReply(reply)) => _ = ping.decode(&reply, &Now::default()),
        Some(IcmpMessage::Error { error, .. }) => _ = ping.quoted_probe(&error),
        None => {}
    }
}

/// A URL, a line feed, and a redirect's location.
fn url(text: &str) {
    let (base, location) = text.split_once('\n').unwrap_or((text, ""));
    let Ok(base) = Url::parse(base) else { return };
    for url in base.join(location).into_iter().chain([base]) {
        let request = hyper::Request::get(url.path_and_query()).header("host", url.authority()).body(());
        assert!(request.is_ok() && url.path_and_query().starts_with('/'), "{url:?} makes no request");
    }
}

/// So that the fuzzer gets past it.
fn with_checksum(mut packet: Vec<u8>) -> Vec<u8> {
    if let Some(message @ [_, _, _, _, ..]) = packet.get_mut(20..) {
        message[2..4].fill(0);
        let sum = checksum(message);
        message[2..4].copy_from_slice(&sum.to_be_bytes());
    }
    packet
}

fn hex(text: &str) -> Vec<u8> {
    parse_hex(&text.split_whitespace().collect::<String>()).unwrap().to_vec()
}
