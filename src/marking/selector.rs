//! Which packets a flow takes.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::capture::{Packet, UNTAGGED};

/// Each pair is the source and the destination.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Selector {
    pub version: Option<u8>,
    pub prefixes: [Prefix; 2],
    pub protocol: Option<u8>,
    pub ports: [Option<RangeInclusive<u16>>; 2],
    /// A bit for each DSCP, as packets have it on reaching the point.
    pub dscps: u64,
    /// A bit for each VLAN priority, and for [`UNTAGGED`].
    pub priorities: u16,
}

/// An IPv4 address is in the highest bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Prefix {
    pub address: u128,
    pub mask: u128,
}

impl Selector {
    pub const ANY: Self = Self {
        version: None,
        prefixes: [Prefix { address: 0, mask: 0 }; 2],
        protocol: None,
        ports: [None, None],
        dscps: u64::MAX,
        priorities: (2 << UNTAGGED) - 1,
    };

    pub fn takes(&self, packet: &Packet<'_>) -> bool {
        let end = |end: usize| {
            let Prefix { address, mask } = self.prefixes[end];
            let ports = self.ports[end].as_ref();
            packet.addresses[end] & mask == address
                && ports.is_none_or(|range| packet.ports.is_some_and(|ports| range.contains(&ports[end])))
        };
        self.version.is_none_or(|version| version == packet.version)
            && self.protocol.is_none_or(|protocol| protocol == packet.protocol)
            && self.dscps >> packet.dscp & 1 == 1
            && self.priorities >> packet.priority & 1 == 1
            && end(0)
            && end(1)
    }

    /// Whether both would take some packet.
    pub fn overlaps(&self, other: &Self) -> bool {
        let agree = |a: Option<u8>, b: Option<u8>| a.is_none() || b.is_none() || a == b;
        let end = |end: usize| {
            let a = self.prefixes[end];
            let b = other.prefixes[end];
            let ports = self.ports[end].as_ref().zip(other.ports[end].as_ref());
            (a.address ^ b.address) & a.mask & b.mask == 0
                && ports.is_none_or(|(a, b)| a.start() <= b.end() && b.start() <= a.end())
        };
        end(1)
            && end(0)
            && self.dscps & other.dscps != 0
            && self.priorities & other.priorities != 0
            && agree(self.version, other.version)
            && agree(self.protocol, other.protocol)
    }

    /// The port at one end, if only one is taken.
    pub fn single_port(&self, end: usize) -> Option<u16> {
        self.ports[end].as_ref().filter(|range| range.start() == range.end()).map(|range| *range.start())
    }
}

impl Prefix {
    /// Also gives the IP version.
    pub fn parse(text: &str) -> Option<(u8, Self)> {
        let (address, length) = text.split_once('/')?;
        let (version, address) = match IpAddr::from_str(address).ok()? {
            IpAddr::V4(address) => (4, u128::from(address.to_bits()) << 96),
            IpAddr::V6(address) => (6, address.to_bits()),
        };
        let mask = !u128::MAX.checked_shr(length.parse().ok()?).unwrap_or(0);
        Some((version, Self { address: address & mask, mask }))
    }
}
