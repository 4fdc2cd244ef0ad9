//! The fuzz target of the answers to a trace.

use super::network::{Probe, WhichFlow};
use super::packet::Packets;
use crate::engine::{Flow, Transport};
use crate::sys::checksum::checksum;
use crate::sys::scope::Scope;

/// Takes an ICMP message or a TCP segment.
pub(crate) fn answers(message: &[u8]) {
    for packets in samples() {
        let (from, packet) = (packets.flow.destination.ip(), as_received(&packets, message));
        for answer in
            [packets.read_icmp(from, &packet), packets.read_tcp(from, &packet)].into_iter().flatten()
        {
            assert!(answer.number.is_some() && answer.dscp < Some(64));
        }
        packets.read_icmp(from, message);
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    samples().iter().map(|packets| time_exceeded(packets, 3)).collect()
}

/// For each transport, IPv4 and then IPv6.
pub(super) fn samples() -> Vec<Packets> {
    let ends = [["192.0.2.1:50000", "192.0.2.2:862"], ["[2001:db8::1]:50000", "[2001:db8::2]:862"]];
    let sample = |transport, [source, destination]: [&str; 2]| {
        let mut flow = Flow::to(transport, destination.parse().unwrap(), Scope::default());
        (flow.source.address, flow.traffic_class, flow.flow_label) = (source.parse().unwrap(), 0xb8, 0x12345);
        Packets { flow, other_port: 40_000, first_id: 0x100 }
    };
    [Transport::Udp, Transport::Tcp, Transport::Icmp]
        .into_iter()
        .flat_map(|it| ends.map(|ends| sample(it, ends)))
        .collect()
}

pub(super) fn time_exceeded(packets: &Packets, number: u16) -> Vec<u8> {
    let header = [if packets.is_ipv4() { 11 } else { 3 }, 0, 0, 0, 0, 0, 0, 0];
    [&header[..], &packets.packet(number, Probe::small(WhichFlow::Own, 1))].concat()
}

/// In IPv4 that is with a header, and with a checksum that lets it pass.
pub(super) fn as_received(packets: &Packets, message: &[u8]) -> Vec<u8> {
    let mut message = message.to_vec();
    if !packets.is_ipv4() || message.len() < 4 {
        return message;
    }
    message[2..4].fill(0);
    let sum = checksum(&message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    [&[0x45; 20][..], &message].concat()
}
