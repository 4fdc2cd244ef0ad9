//! The headers below IP.

use super::{Cursor, Header, Next, pseudowire};
use crate::capture::{Direction, Link, UNTAGGED, Undecoded};

pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;
pub(super) const MPLS: u16 = 0x8847;
pub(super) const PPPOE: u16 = 0x8864;
pub(super) const NSH: u16 = 0x894f;
/// IEEE 802.1Q, 802.1ad, and what came before 802.1ad.
pub(super) const VLAN_TAGS: [u16; 5] = [0x8100, 0x88a8, 0x9100, 0x9200, 0x9300];

/// Protocols that carry no user's packets: ARP, Wake-on-LAN, MOP, RARP, Cisco's SLARP, flow control, slow
/// protocols, PPPoE discovery, HomePlug, EAPOL, Realtek's loop detection, LLDP, HomePlug AV, MVRP, PTP, CFM,
/// IEEE 1905 and loopback.
pub(super) const CONTROL: [u16; 17] = [
    0x0806, 0x0842, 0x6002, 0x8035, 0x8808, 0x8809, 0x8863, 0x887b, 0x888e, 0x8899, 0x88cc, 0x88e1, 0x88f5,
    0x88f7, 0x8902, 0x893a, 0x9000,
];

/// A lower number in its place is a length (IEEE 802.3).
pub(super) const LEAST_ETHERTYPE: u16 = 0x0600;

/// The version, type and code that a PPPoE session's frames start with.
const PPPOE_DATA: [u8; 2] = [0x11, 0];

/// The device that shows Linux's own netlink messages.
const ARPHRD_NETLINK: u16 = 824;

/// Passes what the capture has put before the frame.
pub(super) fn first(link: Link, cursor: &mut Cursor<'_>) -> Next {
    let header = match link {
        Link::Ethernet => Header::Ethernet,
        Link::Cooked => {
            let header = cursor.take::<14>()?;
            return cooked(cursor.half()?, &header, header[1], [header[2], header[3]], cursor);
        }
        Link::Cooked2 => {
            let protocol = cursor.half()?;
            let header = cursor.take::<18>()?;
            return cooked(protocol, &header, header[8], [header[6], header[7]], cursor);
        }
        Link::Loopback => cursor.skip(4).map(|()| Header::Ip)?,
        Link::Raw => Header::Ip,
        Link::Ppp => Header::Ppp,
        Link::PppWithDirection => cursor.skip(1).map(|()| Header::Ppp)?,
        Link::Hdlc => hdlc(cursor)?,
        Link::Pppoe => Header::Typed(PPPOE),
        Link::Mpls => Header::Typed(MPLS),
        Link::Nflog => return nflog(cursor),
        Link::Erf => return erf(cursor),
        Link::Unknown(number) => return Err(Undecoded::Link(number)),
    };
    Ok(Some(header))
}

pub(super) fn ethernet(cursor: &mut Cursor<'_>) -> Next {
    let addresses = cursor.take::<12>()?;
    cursor.note(addresses);
    cursor.is_to_group = addresses[0] & 1 == 1;
    cursor.priority = UNTAGGED;
    Ok(Some(Header::Typed(cursor.half()?)))
}

/// Passes the header that an EtherType announces.
pub(super) fn typed(kind: u16, cursor: &mut Cursor<'_>) -> Next {
    let header = match kind {
        IPV4 | IPV6 => Header::Ip,
        _ if VLAN_TAGS.contains(&kind) => {
            let tag = cursor.half()?;
            cursor.note(tag & 0xfff);
            cursor.priority = (tag >> 13) as u8;
            Header::Typed(cursor.half()?)
        }
        // The second is for frames too long to state their length.
        ..LEAST_ETHERTYPE | 0x8870 => Header::Llc,
        MPLS | 0x8848 => return pseudowire::label(cursor),
        PPPOE => {
            let [_, _, high, low, _, _] = cursor.take()?;
            cursor.note([high, low]);
            Header::Ppp
        }
        // As GRE and Geneve name them.
        0x6558 => Header::Ethernet,
        0x880b => Header::Ppp,
        // The service tag of provider backbone bridges (IEEE 802.1ah).
        0x88e7 => cursor.skip(4).map(|()| Header::Ethernet)?,
        // VN-Tag; the E-tag of IEEE 802.1BR, and Cisco's metadata.
        0x8926 => cursor.skip(4).and_then(|()| cursor.half()).map(Header::Typed)?,
        0x893f | 0x8909 => cursor.skip(6).and_then(|()| cursor.half()).map(Header::Typed)?,
        0x88e5 => macsec(cursor)?,
        NSH => nsh(cursor)?,
        // Vendors' own discovery and loop detection go to group addresses.
        _ if CONTROL.contains(&kind) || cursor.is_to_group => return Ok(None),
        _ => return Err(Undecoded::EtherType(kind)),
    };
    Ok(Some(header))
}

/// IEEE 802.2. Spanning tree, IS-IS and vendors' SNAP protocols carry no IP.
pub(super) fn llc(cursor: &mut Cursor<'_>) -> Next {
    Ok(match cursor.take()? {
        [0xaa, 0xaa, 3] => match cursor.take()? {
            [0, 0, 0 | 0xf8, high, low] => Some(Header::Typed(u16::from_be_bytes([high, low]))),
            // Bridged Ethernet (RFC 2684, Section 5.2).
            [0, 0x80, 0xc2, 0, 1 | 7] => cursor.skip(2).map(|()| Some(Header::Ethernet))?,
            _ => None,
        },
        [6, 6, 3] => Some(Header::Ip),
        _ => None,
    })
}

/// RFC 1661. The address and control fields may be absent, and the protocol may be one byte.
pub(super) fn ppp(cursor: &mut Cursor<'_>) -> Next {
    if cursor.peek()? == [0xff, 3] {
        cursor.skip(2)?;
    }
    let [first] = cursor.peek()?;
    let protocol = if first & 1 == 1 { cursor.skip(1).map(|()| first.into()) } else { cursor.half() }?;
    match protocol {
        0x21 | 0x57 => Ok(Some(Header::Ip)),
        0x281 | 0x283 => Ok(Some(Header::Typed(MPLS))),
        // Bridging (RFC 3518).
        0x31 => cursor.skip(2).map(|()| Some(Header::Ethernet)),
        // OSI, spanning tree, and the control protocols.
        0x23 | 0x201 | 0x8000.. => Ok(None),
        _ => Err(Undecoded::Ppp(protocol)),
    }
}

fn cooked(protocol: u16, header: &[u8], kind: u8, device: [u8; 2], cursor: &mut Cursor<'_>) -> Next {
    // The header ends in the length of an address and eight bytes for it. Those beyond the length are any.
    let address = header.len() - 8;
    cursor.note(&header[..address + usize::from(header[address - 1]).min(8)]);
    cursor.point.direction = Some(if kind == libc::PACKET_OUTGOING { Direction::Out } else { Direction::In });
    cursor.is_to_group = [libc::PACKET_BROADCAST, libc::PACKET_MULTICAST].contains(&kind);
    Ok(match protocol {
        _ if u16::from_be_bytes(device) == ARPHRD_NETLINK => None,
        // Linux may pass the tags of an outgoing frame and still name the first as its protocol, and what a
        // program sends on a packet socket may name none.
        _ if (VLAN_TAGS.contains(&protocol) || matches!(protocol, IPV4 | IPV6 | 0 | 3))
            && pseudowire::is_ip(*cursor) =>
        {
            Some(Header::Ip)
        }
        4 => Some(Header::Llc),
        ..LEAST_ETHERTYPE => None,
        // Of two tags it takes only the first off, and may name the protocol that follows the second.
        _ if cursor
            .peek::<4>()
            .is_ok_and(|it| it[..2] != PPPOE_DATA && it[2..] == protocol.to_be_bytes()) =>
        {
            Some(Header::Typed(VLAN_TAGS[0]))
        }
        _ => Some(Header::Typed(protocol)),
    })
}

fn hdlc(cursor: &mut Cursor<'_>) -> Result<Header, Undecoded> {
    match cursor.peek()? {
        [0x0f | 0x8f, 0] => cursor.skip(2).and_then(|()| cursor.half()).map(Header::Typed),
        _ => Ok(Header::Ppp),
    }
}

/// The packet is in one of a list of attributes, which are in the byte order of the capturing host.
fn nflog(cursor: &mut Cursor<'_>) -> Next {
    const PACKET_HEADER: u16 = 1;
    const DEVICES: std::ops::RangeInclusive<u16> = 4..=7;
    const PAYLOAD: u16 = 9;

    let [family, _, group @ ..] = cursor.take::<4>()?;
    cursor.note(group);
    let mut kind = None;
    while cursor.length > 0 {
        let [a, b, c, d] = cursor.take()?;
        // No type is over 255, but for the flags in its top bits.
        let number = if d & 0x3f == 0 { u16::from_le_bytes } else { u16::from_be_bytes };
        let size = usize::from(number([a, b])).checked_sub(4).ok_or(Undecoded::Malformed)?;
        match number([c, d]) {
            PAYLOAD if matches!(family, 2 | 10) => return Ok(Some(Header::Ip)),
            PAYLOAD => return Ok(kind.map(Header::Typed)),
            PACKET_HEADER => {
                let [high, low, hook] = cursor.peek()?;
                kind = Some(u16::from_be_bytes([high, low]));
                cursor.note(hook);
            }
            attribute if DEVICES.contains(&attribute) => cursor.note((attribute, cursor.peek::<4>()?)),
            _ => {}
        }
        cursor.skip(size.next_multiple_of(4).min(cursor.length))?;
    }
    Err(Undecoded::CutShort)
}

fn erf(cursor: &mut Cursor<'_>) -> Next {
    let [.., kind, flags, _, _, _, _, high, low] = cursor.take::<16>()?;
    cursor.note(flags & 3);
    let mut is_extended = kind & 0x80 != 0;
    while is_extended {
        is_extended = cursor.take::<8>()?[0] & 0x80 != 0;
    }
    let header = match kind & 0x7f {
        1 | 10 | 15 | 17 => hdlc(cursor)?,
        2 | 11 | 16 | 20 => cursor.skip(2).map(|()| Header::Ethernet)?,
        22 | 23 => Header::Ip,
        // Provenance and padding.
        27 | 48 => return Ok(None),
        _ => return Err(Undecoded::Payload("ERF")),
    };
    cursor.length = cursor.length.max(u16::from_be_bytes([high, low]).into());
    Ok(Some(header))
}

/// IEEE 802.1AE, which may protect a frame without hiding it.
fn macsec(cursor: &mut Cursor<'_>) -> Result<Header, Undecoded> {
    let [flags, ..] = cursor.take::<6>()?;
    if flags & 0x0c != 0 {
        return Err(Undecoded::Macsec);
    }
    cursor.skip(if flags & 0x20 == 0 { 0 } else { 8 })?;
    cursor.half().map(Header::Typed)
}

/// The network service header (RFC 8300).
fn nsh(cursor: &mut Cursor<'_>) -> Result<Header, Undecoded> {
    let [_, words, _, next, path @ ..] = cursor.peek::<8>()?;
    cursor.note(path);
    cursor.skip(usize::from(words & 63) * 4)?;
    next_protocol(next).ok_or(Undecoded::Payload("NSH"))
}

/// The numbers that NSH and VXLAN-GPE share.
pub(super) fn next_protocol(number: u8) -> Option<Header> {
    match number {
        1 | 2 => Some(Header::Ip),
        3 => Some(Header::Ethernet),
        4 => Some(Header::Typed(NSH)),
        5 => Some(Header::Typed(MPLS)),
        _ => None,
    }
}
