//! The values that `bpf/maps.h` describes.

use std::net::IpAddr;

use super::Offer;

pub(super) const MAX_ENTRIES: usize = 1024;
pub(super) const MAX_PEERS: usize = 65_536;

/// The words of `struct control`.
pub(super) mod control {
    pub const GENERATION: usize = 0;
    pub const VALID_UNTIL: usize = 1;
    pub const TAI_OFFSET: usize = 2;
    pub const ERROR_ESTIMATES: usize = 3;
    pub const WORDS: usize = 5;
}

/// The words of `struct entry`.
pub(super) mod entry {
    pub const RECEIVED: usize = 0;
    pub const RATE_LIMITED: usize = 1;
    pub const ALLOWED: usize = 2;
    pub const LAST_HEARD: usize = 3;
    pub const LAST_RECEIVED: usize = 4;
    pub const LAST_SENT: usize = 5;
    pub const LAST_PEER: usize = 6;
    pub const WORDS: usize = 8;
}

/// The words of `struct peer`.
pub(super) mod peer {
    pub const RECEIVED: usize = 0;
    pub const LAST_HEARD: usize = 1;
    pub const LAST_RECEIVED: usize = 2;
    /// Of its installed flow, or zero.
    pub const GENERATION: usize = 3;
    pub const WORDS: usize = 4;
}

pub(super) type FlowKey = [u8; 48];
pub(super) type Flow = [u8; 72];

/// How replies leave the host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Egress {
    pub interface: u32,
    /// Absent on the loopback interface.
    pub next_hop: Option<IpAddr>,
    pub longest_payload: u32,
}

pub(super) fn flow_key(offer: &Offer) -> FlowKey {
    let Offer { sender, reflector, interface, ssid, dscp, .. } = *offer;
    join(&[
        &address(sender.ip()),
        &address(reflector.ip()),
        &sender.port().to_be_bytes(),
        &reflector.port().to_be_bytes(),
        &interface.to_ne_bytes(),
        &ssid.unwrap_or(0).to_be_bytes(),
        &[dscp, sender.is_ipv6().into()],
        &u32::from(ssid.is_some()).to_ne_bytes(),
    ])
}

pub(super) fn flow(offer: &Offer, generation: u64, [entry, peer]: [u32; 2], egress: &Egress) -> Flow {
    let family = egress.next_hop.map_or(0, |hop| if hop.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 });
    let priority = offer.treatment.priority.unwrap_or(usual_priority(offer));
    let numbers = [
        entry,
        peer,
        egress.interface,
        egress.longest_payload,
        offer.treatment.fwmark,
        priority,
        family as u32,
    ];
    join(&[
        [generation, offer.gap as u64, offer.ref_wait as u64].map(u64::to_ne_bytes).as_flattened(),
        numbers.map(u32::to_ne_bytes).as_flattened(),
        &egress.next_hop.map(address).unwrap_or_default(),
        &[offer.traffic_class, offer.is_stateful.into(), offer.is_ptp.into(), offer.copies_tail.into()],
    ])
}

/// What Linux gives a socket's datagram: for IPv4, by the old meaning of two bits of the TOS (`tc-prio(8)`).
fn usual_priority(offer: &Offer) -> u32 {
    if offer.sender.is_ipv4() { [0, 2, 6, 4][usize::from(offer.traffic_class >> 3 & 3)] } else { 0 }
}

fn address(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => join(&[&address.octets(), &[0; 12]]),
        IpAddr::V6(address) => address.octets(),
    }
}

fn join<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    fields.concat().try_into().expect("the fields fill the structure")
}
