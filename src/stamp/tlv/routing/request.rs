//! What a sender asks of the reflector's identity and of the way back.

use std::net::{IpAddr, Ipv6Addr};

use serde::Serialize;

use super::super::request::open;
use super::super::{DESTINATION_NODE, HEADER, RETURN_PATH};
use super::*;
use crate::sys::udp::{MAX_SEGMENTS, is_unicast};

/// An MPLS label has 20 bits.
const MAX_LABEL: u32 = 0xf_ffff;

/// The values of the two TLVs, checked and ready to send.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Routing {
    /// The node that must answer.
    pub node: Option<IpAddr>,
    /// Where the replies are to go, unless to the probes' source.
    pub return_address: Option<IpAddr>,
    /// The type and value of each TLV.
    tlvs: Vec<(u8, Vec<u8>)>,
}

/// A request for no reply is missing here, since a sender could measure nothing by it.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReturnPath {
    pub same_link: bool,
    pub address: Option<IpAddr>,
    /// In the order of their use, as the labels are.
    pub segments: Vec<Ipv6Addr>,
    pub labels: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Verdict {
    Honoured,
    /// Or it was not understood: the RFC has one flag for both.
    Refused,
}

impl Routing {
    /// Nothing if nothing is asked. An error is for the user.
    pub fn new(
        node: Option<IpAddr>,
        path: &ReturnPath,
        reflector: IpAddr,
        ssid: u16,
    ) -> Result<Option<Box<Self>>, String> {
        if node.is_some() && ssid == 0 {
            return Err("a destination node needs an SSID other than 0".into());
        }
        let segments = path.segments.iter().map(|&segment| segment.into());
        if let Some(group) = node.into_iter().chain(path.address).chain(segments).find(|&it| !is_unicast(it))
        {
            return Err(format!("{group} is not the address of one host"));
        }
        path.check(reflector)?;
        let node_tlv = node.map(|node| (DESTINATION_NODE, octets(node)));
        let path_tlv = Some((RETURN_PATH, path.encode())).filter(|(_, value)| !value.is_empty());
        let tlvs: Vec<_> = node_tlv.into_iter().chain(path_tlv).collect();
        Ok((!tlvs.is_empty()).then(|| Box::new(Self { node, return_address: path.address, tlvs })))
    }

    pub(in crate::stamp::tlv) fn tlvs(&self) -> impl Iterator<Item = (u8, &[u8])> {
        self.tlvs.iter().map(|(kind, value)| (*kind, &value[..]))
    }
}

impl ReturnPath {
    pub fn is_explicit(&self) -> bool {
        self.address.is_some() || !self.segments.is_empty() || !self.labels.is_empty()
    }

    /// RFC 9503, Section 4.1.
    fn check(&self, reflector: IpAddr) -> Result<(), String> {
        let Self { same_link, address, segments, labels } = self;
        Err(if *same_link && self.is_explicit() {
            "a reply on the same link takes no return address, segments or labels".into()
        } else if !segments.is_empty() && !labels.is_empty() {
            "a return path has SRv6 segments or MPLS labels, and not both".into()
        } else if let Some(address) = address.filter(|it| it.is_ipv4() != reflector.is_ipv4()) {
            format!("the return address {address} and {reflector} are of different address families")
        } else if !segments.is_empty() && reflector.is_ipv4() {
            "SRv6 segments need a test over IPv6".into()
        } else if segments.len().max(labels.len()) > MAX_SEGMENTS {
            format!("a return path has at most {MAX_SEGMENTS} segments or labels")
        } else if let Some(label) = labels.iter().find(|&&label| label > MAX_LABEL) {
            format!("{label} is beyond the highest MPLS label, {MAX_LABEL}")
        } else {
            return Ok(());
        })
    }

    /// Its sub-TLVs.
    fn encode(&self) -> Vec<u8> {
        const TTL: u32 = 255;
        let entry = |(index, label): (usize, &u32)| {
            let is_bottom = index + 1 == self.labels.len();
            (label << 12 | u32::from(is_bottom) << 8 | TTL).to_be_bytes()
        };
        let all = [
            (CONTROL_CODE, if self.same_link { vec![0, 0, 0, REPLY_ON_SAME_LINK] } else { Vec::new() }),
            (RETURN_ADDRESS, self.address.map(octets).unwrap_or_default()),
            (LABEL_STACK, self.labels.iter().enumerate().flat_map(entry).collect()),
            (SEGMENT_LIST, self.segments.iter().flat_map(Ipv6Addr::octets).collect()),
        ];
        let mut bytes = Vec::new();
        for (kind, value) in all.iter().filter(|(_, value)| !value.is_empty()) {
            let mut at = bytes.len();
            bytes.resize(at + HEADER + value.len(), 0);
            open(&mut bytes, &mut at, *kind, value.len()).copy_from_slice(value);
        }
        bytes
    }
}
