//! A captured packet, and the way through its link layer.

use crate::time::Timestamp;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;

/// IEEE 802.1Q, 802.1ad, and what came before 802.1ad.
const VLAN_TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Frame<'a> {
    pub time: Timestamp,
    pub link: Link,
    /// As much as was captured.
    pub bytes: &'a [u8],
    /// On the wire.
    pub length: usize,
}

/// What precedes the IP header.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Link {
    Ethernet,
    /// What Linux captures on the interface `any`.
    Cooked,
    Cooked2,
    /// The four bytes of a BSD loopback interface.
    Loopback,
    Raw,
}

/// The IPv4 or IPv6 packet in a frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Ip<'a> {
    /// Of the innermost VLAN tag, as in the kernel program.
    pub priority: Option<u8>,
    /// From the IP header to the end of what was captured. Only the version has been checked.
    pub bytes: &'a [u8],
    /// From the IP header to the end of the frame on the wire.
    pub length: usize,
}

impl Link {
    /// By its LINKTYPE number.
    pub(super) fn new(number: u16) -> Option<Self> {
        match number {
            1 => Some(Self::Ethernet),
            113 => Some(Self::Cooked),
            276 => Some(Self::Cooked2),
            0 | 108 => Some(Self::Loopback),
            12 | 101 | 228 | 229 => Some(Self::Raw),
            _ => None,
        }
    }
}

impl<'a> Frame<'a> {
    /// Nothing if the frame carries another protocol.
    pub fn ip(&self) -> Option<Ip<'a>> {
        let word = |at: usize| self.bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes);
        let (mut kind, mut start) = match self.link {
            Link::Ethernet => (Some(word(12)?), 14),
            Link::Cooked => (Some(word(14)?), 16),
            Link::Cooked2 => (Some(word(0)?), 20),
            Link::Loopback => (None, 4),
            Link::Raw => (None, 0),
        };
        let mut priority = None;
        while kind.is_some_and(|kind| VLAN_TAGS.contains(&kind)) {
            priority = Some((word(start)? >> 13) as u8);
            kind = Some(word(start + 2)?);
            start += 4;
        }
        let bytes = self.bytes.get(start..)?;
        let is_ip = matches!((kind, bytes.first()? >> 4), (None | Some(IPV4), 4) | (None | Some(IPV6), 6));
        is_ip.then(|| Ip { priority, bytes, length: self.length.max(self.bytes.len()) - start })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::packet::tests::hex;

    fn ip(link: Link, text: &str) -> Option<(Option<u8>, Vec<u8>, usize)> {
        let bytes = hex(text);
        let ip = Frame { time: Timestamp(0), link, bytes: &bytes, length: 100 }.ip()?;
        Some((ip.priority, ip.bytes.to_vec(), ip.length))
    }

    #[test]
    fn every_link_leads_to_the_ip_header() {
        let tagged = "020000000001 020000000002 88a8 a001 8100 2002 86dd 60";
        assert_eq!(ip(Link::Ethernet, tagged), Some((Some(1), vec![0x60], 78)));
        assert_eq!(ip(Link::Ethernet, "020000000001 020000000002 0800 45"), Some((None, vec![0x45], 86)));
        assert_eq!(ip(Link::Cooked, "0000 0001 0006 0200000000010000 0800 45"), Some((None, vec![0x45], 84)));
        let cooked = "86dd 0000 00000002 0001 00 06 0200000000010000 60";
        assert_eq!(ip(Link::Cooked2, cooked), Some((None, vec![0x60], 80)));
        assert_eq!(ip(Link::Loopback, "02000000 45"), Some((None, vec![0x45], 96)));
        assert_eq!(ip(Link::Raw, "45"), Some((None, vec![0x45], 100)));
    }

    #[test]
    fn other_protocols_and_stumps_have_none() {
        for rest in ["0806 45", "0800 60", "0800", "8100 a0", ""] {
            assert_eq!(ip(Link::Ethernet, &format!("020000000001 020000000002 {rest}")), None, "{rest}");
        }
    }
}
