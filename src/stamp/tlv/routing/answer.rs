//! Where a reflector sends a reply from, to and by, when a probe asks for that.
//!
//! A request that is not followed gets the U flag, and the reply goes the ordinary way.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::Range;

use ipnet::IpNet;

use super::super::answer::{Context, each};
use super::super::{HEADER, MALFORMED, UNRECOGNIZED};
use super::*;
use crate::engine::is_link_local;
use crate::sys::udp::{Datagram, MAX_SEGMENTS, is_unicast};

/// Where a sender may have its replies sent, beyond its own address. By default nowhere.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Permitted {
    pub addresses: Vec<IpNet>,
    pub segments: Vec<IpNet>,
}

/// What only the reflector's host knows.
pub(crate) trait Host {
    fn has_address(&self, address: IpAddr, probe: &Datagram<'_>) -> bool;

    /// Whether a reply from `source` can leave by the link that its probe came by.
    fn leads_back(&self, source: IpAddr, probe: &Datagram<'_>) -> bool;
}

/// What a probe's two TLVs come to.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Decision {
    /// Whether this is the node that it names.
    pub is_meant: Option<bool>,
    /// Of the reply, unless it is the probe's destination.
    pub source: Option<IpAddr>,
    pub path: Option<Result<Path, Refusal>>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Path {
    NoReply,
    /// What was asked for is what the reply does anyway.
    Ordinary,
    SameLink,
    To {
        address: IpAddr,
        segments: Vec<Ipv6Addr>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    NotPermitted,
    /// SR-MPLS, too many segments, or nothing that is known.
    Unsupported,
    /// This host has no such way.
    Unusable,
}

/// Where the first sub-TLV of each kind has its value.
#[derive(Default)]
struct SubTlvs {
    control_code: Option<Range<usize>>,
    address: Option<Range<usize>>,
    /// With its type.
    list: Option<(u8, Range<usize>)>,
}

impl Decision {
    /// Whether the kernel may refuse this reply, and yet take an ordinary one.
    pub fn is_steered(&self) -> bool {
        self.source.is_some() || matches!(self.path, Some(Ok(Path::SameLink | Path::To { .. })))
    }

    /// RFC 9503, Section 3.
    pub(in crate::stamp::tlv) fn answer_node(
        &mut self,
        value: &[u8],
        context: &Context<'_>,
    ) -> Result<(), u8> {
        let node = read_address(value).ok_or(MALFORMED)?;
        if self.is_meant.is_some() {
            return Err(UNRECOGNIZED);
        }
        let probe = context.datagram;
        let is_addressed = node == probe.destination.ip();
        let is_meant = is_addressed || (names_one_host(node, probe) && context.host.has_address(node, probe));
        self.is_meant = Some(is_meant);
        let can_be_source = node.is_ipv4() == probe.source.is_ipv4()
            && !is_link_local(node)
            && context.micro_session.is_none()
            && !context.is_retry
            // The link has been checked for the other source.
            && self.path != Some(Ok(Path::SameLink));
        self.source = (is_meant && !is_addressed && can_be_source).then_some(node);
        if is_meant { Ok(()) } else { Err(UNRECOGNIZED) }
    }

    /// RFC 9503, Section 4. Only the sub-TLVs that are followed lose their U flag.
    pub(in crate::stamp::tlv) fn answer_path(
        &mut self,
        value: &mut [u8],
        context: &Context<'_>,
    ) -> Result<(), u8> {
        if self.path.is_some() {
            return Err(UNRECOGNIZED);
        }
        let found = SubTlvs::find(value).ok_or(MALFORMED)?;
        let (path, used) = match found.control_code.clone() {
            Some(code) => (self.control(&value[code.clone()], context), [Some(code), None]),
            None => (found.explicit(value, context), [found.address, found.list.map(|(_, list)| list)]),
        };
        self.path.insert(path).as_ref().map_err(|_| UNRECOGNIZED)?;
        used.into_iter().flatten().for_each(|used| value[used.start - HEADER] = 0);
        Ok(())
    }

    fn control(&self, code: &[u8], context: &Context<'_>) -> Result<Path, Refusal> {
        let probe = context.datagram;
        let source = self.source.unwrap_or(probe.destination.ip());
        if code[3] & REPLY_ON_SAME_LINK == 0 {
            Ok(Path::NoReply)
        } else if context.micro_session.is_some() {
            Ok(Path::Ordinary)
        } else if !context.is_retry && context.host.leads_back(source, probe) {
            Ok(Path::SameLink)
        } else {
            Err(Refusal::Unusable)
        }
    }
}

impl SubTlvs {
    /// Sets the U flag of each. Nothing if there is none, or if one is malformed that no control code overrules.
    fn find(value: &mut [u8]) -> Option<Self> {
        let mut found = Self::default();
        let flags = each(value, |tlv, value| {
            let place = tlv.start + HEADER..tlv.start + HEADER + value.len();
            match (tlv.kind, value.len()) {
                _ if found.control_code.is_some() => {}
                (CONTROL_CODE, 4) => found.control_code = Some(place),
                (RETURN_ADDRESS, 4 | 16) => _ = found.address.get_or_insert(place),
                (LABEL_STACK, length @ 1..) if length % 4 == 0 => {
                    _ = found.list.get_or_insert((LABEL_STACK, place))
                }
                (SEGMENT_LIST, length @ 1..) if length % 16 == 0 => {
                    _ = found.list.get_or_insert((SEGMENT_LIST, place))
                }
                (CONTROL_CODE..=SEGMENT_LIST, _) => return Err(MALFORMED),
                _ => {}
            }
            Err(UNRECOGNIZED)
        });
        (flags == UNRECOGNIZED || found.control_code.is_some()).then_some(found)
    }

    /// The path of the address and the list. It is followed whole or not at all.
    fn explicit(&self, value: &[u8], context: &Context<'_>) -> Result<Path, Refusal> {
        let probe = context.datagram;
        let sender = probe.source.ip();
        let address = self.address.clone().and_then(|at| read_address(&value[at]));
        let mut segments = match (self.list.clone(), address) {
            (Some((SEGMENT_LIST, list)), _) => value[list].as_chunks::<16>().0,
            (None, Some(_)) => &[],
            _ => return Err(Refusal::Unsupported),
        };
        let address = address.unwrap_or(sender);
        // A list may end with the destination, or leave that out.
        if let Some((_, before)) = segments.split_last().filter(|&(&last, _)| IpAddr::from(last) == address) {
            segments = before;
        }
        if address == sender && segments.is_empty() {
            return Ok(Path::Ordinary);
        }
        if segments.len() > MAX_SEGMENTS {
            return Err(Refusal::Unsupported);
        }
        let segments: Vec<_> = segments.iter().map(|&segment| Ipv6Addr::from(segment)).collect();
        let permitted = &context.policy.return_paths;
        let is_within = |address: IpAddr, prefixes: &[IpNet]| {
            names_one_host(address, probe)
                && !is_link_local(address)
                && prefixes.iter().any(|prefix| prefix.contains(&address))
        };
        // From here, a reply would reach this host's own services past its firewall.
        let is_own = |address| context.host.has_address(address, probe);
        let is_permitted =
            || is_within(address, &permitted.addresses) && (!is_own(address) || is_own(sender));
        if !(address == sender || is_permitted())
            || !segments.iter().all(|&segment| is_within(segment.into(), &permitted.segments))
        {
            return Err(Refusal::NotPermitted);
        }
        let fits_family = address.is_ipv4() == sender.is_ipv4() && (segments.is_empty() || sender.is_ipv6());
        if !fits_family || context.micro_session.is_some() || context.is_retry {
            return Err(Refusal::Unusable);
        }
        Ok(Path::To { address, segments })
    }
}

/// Every host has the loopback addresses, so they name this one only for a sender on it.
fn names_one_host(address: IpAddr, probe: &Datagram<'_>) -> bool {
    is_unicast(address)
        && address == address.to_canonical()
        && (!address.is_loopback() || probe.source.ip().is_loopback())
}

/// A host with one address, whose replies can take any link.
#[cfg(any(test, fuzzing))]
impl Host for IpAddr {
    fn has_address(&self, address: IpAddr, _: &Datagram<'_>) -> bool {
        *self == address
    }

    fn leads_back(&self, _: IpAddr, _: &Datagram<'_>) -> bool {
        true
    }
}
