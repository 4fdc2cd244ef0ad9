//! The IP and UDP headers of datagrams that do not pass through the kernel's IP layer.
//!
//! Options, extension headers and fragments are neither written nor read.

use std::net::{IpAddr, SocketAddr};

use smallvec::SmallVec;

use crate::sys::checksum::checksum;

const IPV4: usize = 20;
const IPV6: usize = 40;
const UDP: usize = 8;
const PROTOCOL: u8 = libc::IPPROTO_UDP as u8;
const DONT_FRAGMENT: u8 = 0x40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Headers {
    pub source: SocketAddr,
    /// Of the same family.
    pub destination: SocketAddr,
    pub traffic_class: u8,
    pub ttl: u8,
}

impl Headers {
    /// What goes before `payload`, which must fit a datagram.
    pub fn write(&self, payload: &[u8]) -> SmallVec<[u8; IPV6 + UDP]> {
        let Self { source, destination, traffic_class, ttl } = *self;
        let length = (UDP + payload.len()) as u16;
        let mut bytes = SmallVec::new();
        if source.is_ipv4() {
            let [high, low] = (length + IPV4 as u16).to_be_bytes();
            bytes.extend([0x45, traffic_class, high, low, 0, 0, DONT_FRAGMENT, 0, ttl, PROTOCOL, 0, 0]);
        } else {
            let [high, low] = length.to_be_bytes();
            bytes.extend([0x60 | traffic_class >> 4, traffic_class << 4, 0, 0, high, low, PROTOCOL, ttl]);
        }
        let addresses_at = bytes.len();
        for end in [source, destination] {
            match end.ip() {
                IpAddr::V4(address) => bytes.extend(address.octets()),
                IpAddr::V6(address) => bytes.extend(address.octets()),
            }
        }
        if source.is_ipv4() {
            let sum = checksum(&bytes);
            bytes[10..12].copy_from_slice(&sum.to_be_bytes());
        }
        bytes.extend([source.port(), destination.port(), length].into_iter().flat_map(u16::to_be_bytes));
        // Zero would mean that there is none.
        let sum = match udp_checksum(&bytes[addresses_at..], payload) {
            0 => u16::MAX,
            sum => sum,
        };
        bytes.extend(sum.to_be_bytes());
        bytes
    }

    /// Also gives the payload. `is_checked` says that the UDP checksum is known to be right, or was never filled in.
    pub fn read(packet: &[u8], is_checked: bool) -> Option<(Self, &[u8])> {
        let half = |at: usize| Some(u16::from_be_bytes(*packet.get(at..)?.first_chunk()?));
        let (start, end, traffic_class, ttl, addresses_at) = match *packet.first_chunk()? {
            [0x45, class, _, _, _, _, 0 | DONT_FRAGMENT, 0, ttl, PROTOCOL]
                if checksum(packet.get(..IPV4)?) == 0 =>
            {
                (IPV4, half(2)?.into(), class, ttl, 12)
            }
            [high @ 0x60..0x70, low, _, _, _, _, PROTOCOL, ttl, ..] => {
                (IPV6, IPV6 + usize::from(half(4)?), high << 4 | low >> 4, ttl, 8)
            }
            _ => return None,
        };
        let payload = packet.get(start + UDP..end)?;
        let has_no_checksum = start == IPV4 && half(start + 6)? == 0;
        let is_sound =
            is_checked || has_no_checksum || udp_checksum(&packet[addresses_at..start + UDP], payload) == 0;
        if !is_sound || usize::from(half(start + 4)?) != UDP + payload.len() {
            return None;
        }
        let (source, destination) = packet[addresses_at..start].split_at((start - addresses_at) / 2);
        let end = |address: &[u8], port_at| {
            let ipv4 = <[u8; 4]>::try_from(address).map(IpAddr::from);
            let address = ipv4.or(<[u8; 16]>::try_from(address).map(IpAddr::from)).ok()?;
            Some(SocketAddr::new(address, half(port_at)?))
        };
        let (source, destination) = (end(source, start)?, end(destination, start + 2)?);
        Some((Self { source, destination, traffic_class, ttl }, payload))
    }
}

/// `head` is the two addresses and the UDP header, which lie side by side in both families.
fn udp_checksum(head: &[u8], payload: &[u8]) -> u16 {
    let sums = [!checksum(head), !checksum(payload), PROTOCOL.into(), (UDP + payload.len()) as u16];
    checksum(sums.map(u16::to_be_bytes).as_flattened())
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(packet: &[u8]) {
    if let Some((headers, payload)) = Headers::read(packet, true) {
        let again = [&headers.write(payload), payload].concat();
        assert_eq!(Headers::read(&again, false), Some((headers, payload)));
    }
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_seeds() -> Vec<Vec<u8>> {
    let packet = |[source, destination]: [&str; 2]| {
        let [source, destination] = [source, destination].map(|end| end.parse().unwrap());
        [&Headers { source, destination, traffic_class: 0xb9, ttl: 64 }.write(b"abc"), &b"abc"[..]].concat()
    };
    [["192.0.2.1:50000", "192.0.2.2:862"], ["[2001:db8::1]:50000", "[2001:db8::2]:862"]].map(packet).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_are_those_that_scapy_writes() {
        let hex = |packet: &Vec<u8>| packet.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let ipv4 = "45b9001f000040004011b611c0000201c0000202c350035e000bf0c2616263";
        let ipv6 = "6b900000000b114020010db8000000000000000000000001\
                    20010db8000000000000000000000002c350035e000b1952616263";
        assert_eq!(fuzz_seeds().iter().map(hex).collect::<Vec<_>>(), [ipv4, ipv6]);
    }

    #[test]
    fn the_padding_of_a_short_frame_is_no_payload() {
        for packet in fuzz_seeds() {
            let padded = [packet, vec![7; 15]].concat();
            assert_eq!(Headers::read(&padded, false).unwrap().1, b"abc");
        }
    }

    #[test]
    fn a_damaged_or_cut_packet_is_not_read() {
        for packet in fuzz_seeds() {
            // No checksum covers the first words of an IPv6 header.
            for at in if packet[0] == 0x45 { 0 } else { 8 }..packet.len() {
                let mut damaged = packet.clone();
                damaged[at] ^= 0x10;
                assert_eq!(Headers::read(&damaged, false), None, "byte {at}");
                assert_eq!(Headers::read(&packet[..at], true), None, "{at} bytes");
            }
        }
    }
}
