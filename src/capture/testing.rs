//! Frames for unit tests.

use std::net::SocketAddr;

use super::decode::Decoder;
use super::{Frame, Link, Packet};
use crate::sys::checksum::checksum;
use crate::time::{Nanos, Timestamp};

#[derive(Clone)]
pub(crate) struct PacketBuilder {
    pub ends: [SocketAddr; 2],
    pub protocol: u8,
    pub traffic_class: u8,
    pub identification: u16,
    pub priority: Option<u8>,
    /// What follows the ports.
    pub rest: Vec<u8>,
}

impl PacketBuilder {
    /// A UDP packet with 20 bytes of payload.
    pub fn between(source: &str, destination: &str) -> Self {
        let ends = [source, destination].map(|end| end.parse().unwrap());
        Self { ends, protocol: 17, traffic_class: 0, identification: 0, priority: None, rest: vec![0; 24] }
    }

    pub fn ethernet(&self) -> Vec<u8> {
        let class = self.traffic_class;
        let body = 4 + self.rest.len() as u16;
        let (kind, ip) = match self.ends {
            [SocketAddr::V4(from), SocketAddr::V4(to)] => {
                let numbers = [20 + body, self.identification, 0].map(u16::to_be_bytes).concat();
                let mut ip = [
                    &[0x45, class],
                    &*numbers,
                    &[64, self.protocol, 0, 0],
                    &from.ip().octets(),
                    &to.ip().octets(),
                ]
                .concat();
                let sum = checksum(&ip);
                ip[10..12].copy_from_slice(&sum.to_be_bytes());
                ([0x08, 0x00], ip)
            }
            [SocketAddr::V6(from), SocketAddr::V6(to)] => {
                let start =
                    [0x60 | class >> 4, class << 4, 0, 0, (body >> 8) as u8, body as u8, self.protocol, 64];
                ([0x86, 0xdd], [&start[..], &from.ip().octets(), &to.ip().octets()].concat())
            }
            _ => panic!("the ends differ in family"),
        };
        let tag = self.priority.map(|priority| vec![0x81, 0x00, priority << 5, 7]).unwrap_or_default();
        let ports = self.ends.map(|end| end.port().to_be_bytes()).concat();
        [&[2; 12], &*tag, &kind, &ip, &ports, &self.rest].concat()
    }
}

pub(crate) fn frame(bytes: &[u8], time: Nanos) -> Frame<'_> {
    Frame::new(Timestamp(time), Link::Ethernet, bytes, bytes.len())
}

/// The outermost IP packet of an Ethernet frame.
pub(crate) fn packet(bytes: &[u8]) -> Packet<'static> {
    let mut first = None;
    _ = Decoder::default().decode(&frame(bytes, 0), &mut |packet, _| {
        first.get_or_insert_with(|| packet.detached(bytes.len()));
    });
    first.unwrap()
}
