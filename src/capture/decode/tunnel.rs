//! The tunnels that IP carries, by their protocol numbers and registered ports.

use super::link::{self, MPLS};
use super::{Cursor, Header, Next, pseudowire};
use crate::capture::packet::UDP;
use crate::capture::{Frame, Link, Packet, Undecoded, WITH_PORTS};
use crate::time::Timestamp;

/// Passes a tunnel's header.
type Enter = fn(&mut Cursor<'_>) -> Next;

pub(in crate::capture) struct Tunnel<N> {
    pub number: N,
    enter: Enter,
}

pub(in crate::capture) const PROTOCOLS: [Tunnel<u8>; 8] = [
    Tunnel { number: 4, enter: |_| Ok(Some(Header::Ip)) },
    Tunnel { number: 41, enter: |_| Ok(Some(Header::Ip)) },
    Tunnel { number: 47, enter: gre },
    Tunnel { number: 50, enter: |_| Err(Undecoded::Esp) },
    // EtherIP (RFC 3378).
    Tunnel { number: 97, enter: |cursor| cursor.skip(2).map(|()| Some(Header::Ethernet)) },
    Tunnel { number: 115, enter: l2tp_session },
    Tunnel { number: 137, enter: |_| Ok(Some(Header::Typed(MPLS))) },
    // As SRv6 carries it (RFC 8986).
    Tunnel { number: 143, enter: |_| Ok(Some(Header::Ethernet)) },
];

/// Of UDP. Linux has a port of its own for VXLAN.
pub(in crate::capture) const PORTS: [Tunnel<u16>; 10] = [
    Tunnel { number: L2TP, enter: l2tp },
    Tunnel { number: 2152, enter: gtp },
    Tunnel { number: NAT_TRAVERSAL, enter: esp },
    Tunnel { number: 4754, enter: gre },
    Tunnel { number: 4789, enter: vxlan },
    Tunnel { number: 4790, enter: vxlan },
    Tunnel { number: 6081, enter: geneve },
    Tunnel { number: 6635, enter: |_| Ok(Some(Header::Typed(MPLS))) },
    Tunnel { number: 8472, enter: vxlan },
    Tunnel { number: 37008, enter: tzsp },
];

/// These two answer from their port to any other.
const L2TP: u16 = 1701;
const NAT_TRAVERSAL: u16 = 4500;

/// `cursor` is at the packet's transport header.
pub(super) fn enter(packet: &Packet<'_>, cursor: &mut Cursor<'_>) -> Next {
    if WITH_PORTS.contains(&packet.protocol) {
        cursor.peek::<4>()?;
    }
    let Some(enter) = find(packet) else { return Ok(None) };
    if packet.protocol != UDP {
        return enter(cursor);
    }
    // Any program may use a tunnel's port.
    match cursor.skip(8).and_then(|()| enter(cursor)) {
        Err(Undecoded::Malformed) => Ok(None),
        next => next,
    }
}

/// What a datagram counts as if only its `first` fragment is known. Nothing unless it is a tunnel's.
pub(super) fn why_incomplete(first: &Packet<'_>) -> Option<Undecoded> {
    find(first)?;
    let payload = first.payload();
    let mut cursor = Cursor::new(&Frame::new(Timestamp(0), Link::Raw, payload, payload.len()));
    let is_esp = matches!(enter(first, &mut cursor), Err(Undecoded::Esp));
    Some(if is_esp { Undecoded::Esp } else { Undecoded::Fragments })
}

fn find(packet: &Packet<'_>) -> Option<Enter> {
    let Some([source, destination]) = packet.ports.filter(|_| packet.protocol == UDP) else {
        return PROTOCOLS.iter().find(|it| it.number == packet.protocol).map(|it| it.enter);
    };
    let on = |port: u16| PORTS.iter().find(|it| it.number == port).map(|it| it.enter);
    on(destination).or_else(|| on(source).filter(|_| [L2TP, NAT_TRAVERSAL].contains(&source)))
}

/// RFC 2784 and RFC 2890, and PPTP's version 1 (RFC 2637).
fn gre(cursor: &mut Cursor<'_>) -> Next {
    let [flags, version] = cursor.take()?;
    let kind = cursor.half()?;
    if flags & 0x40 != 0 || version & 7 > 1 {
        return Err(Undecoded::Payload("GRE"));
    }
    let has_sequence = flags & 0x10 != 0;
    let fields = [flags & 0x80 != 0, flags & 0x20 != 0, has_sequence, version == 0x81];
    cursor.skip(4 * fields.iter().filter(|&&is_present| is_present).count())?;
    match kind {
        // A keepalive, NHRP, and PPTP's bare acknowledgement.
        0 | 0x2001 => Ok(None),
        _ if cursor.length == 0 => Ok(None),
        // ERSPAN of type I has neither a sequence number nor a header.
        0x88be if !has_sequence => Ok(Some(Header::Ethernet)),
        0x88be | 0x22eb => erspan(cursor),
        _ => Ok(Some(Header::Typed(kind))),
    }
}

/// Types II and III, which have the versions 1 and 2.
fn erspan(cursor: &mut Cursor<'_>) -> Next {
    let [version, vlan, session_high, session_low, index @ ..] = cursor.take::<8>()?;
    cursor.note([version, vlan, session_high & 3, session_low]);
    match version >> 4 {
        1 => cursor.note(index),
        2 => {
            let [_, _, kind, flags] = cursor.take()?;
            // The hardware's number and the direction.
            cursor.note([kind & 3, flags & 0xf8]);
            cursor.skip(if flags & 1 == 0 { 0 } else { 8 })?;
            if kind >> 2 & 31 == 2 {
                return Ok(Some(Header::Ip));
            }
        }
        _ => return Err(Undecoded::Payload("ERSPAN")),
    }
    Ok(Some(Header::Ethernet))
}

/// RFC 7348, and the generic protocol extension.
fn vxlan(cursor: &mut Cursor<'_>) -> Next {
    let [flags, _, _, protocol, network @ .., _] = cursor.take::<8>()?;
    cursor.note(network);
    match flags & 0x0c {
        0x08 => Ok(Some(Header::Ethernet)),
        0x0c => link::next_protocol(protocol).ok_or(Undecoded::Payload("VXLAN")).map(Some),
        _ => Ok(None),
    }
}

/// RFC 8926.
fn geneve(cursor: &mut Cursor<'_>) -> Next {
    let [words @ ..64, _, high, low, network @ .., _] = cursor.take::<8>()? else { return Ok(None) };
    cursor.note(network);
    cursor.skip(usize::from(words) * 4)?;
    Ok(Some(Header::Typed(u16::from_be_bytes([high, low]))))
}

/// GTP-U (3GPP TS 29.281). Only its message 255 holds a user's packet.
fn gtp(cursor: &mut Cursor<'_>) -> Next {
    let [flags @ 0x30..=0x3f, 255, _, _, endpoint @ ..] = cursor.take::<8>()? else { return Ok(None) };
    cursor.note(endpoint);
    if flags & 7 != 0 {
        let mut has_extension = cursor.take::<4>()?[3] != 0 && flags & 4 != 0;
        while has_extension {
            let [words] = cursor.peek()?;
            cursor.skip((usize::from(words) * 4).checked_sub(1).ok_or(Undecoded::Payload("GTP-U"))?)?;
            has_extension = cursor.take()? != [0];
        }
    }
    match cursor.peek()? {
        _ if pseudowire::is_ip(*cursor) => Ok(Some(Header::Ip)),
        [0x45..=0x4f | 0x60..=0x6f] => pseudowire::ethernet(cursor, &[0], "GTP-U").or(Ok(Some(Header::Ip))),
        _ => pseudowire::ethernet(cursor, &[0], "GTP-U"),
    }
}

/// Versions 2 (RFC 2661) and 3 (RFC 3931) in UDP. The first bit marks a control message.
fn l2tp(cursor: &mut Cursor<'_>) -> Next {
    match cursor.take()? {
        [flags @ ..0x80, 2] => {
            cursor.skip(if flags & 0x40 == 0 { 0 } else { 2 })?;
            let session = cursor.take::<4>()?;
            cursor.note(session);
            cursor.skip(if flags & 0x08 == 0 { 0 } else { 4 })?;
            let offset = if flags & 0x02 == 0 { 0 } else { cursor.half()? };
            cursor.skip(offset.into()).map(|()| Some(Header::Ppp))
        }
        [..0x80, 3] => cursor.skip(2).and_then(|()| l2tp_session(cursor)),
        _ => Ok(None),
    }
}

/// A cookie of up to eight bytes and a sublayer of four may follow the session's number.
fn l2tp_session(cursor: &mut Cursor<'_>) -> Next {
    let session = cursor.take::<4>()?;
    cursor.note(session);
    if session == [0; 4] { Ok(None) } else { pseudowire::ethernet(cursor, &[0, 4, 8, 12], "L2TPv3") }
}

/// RFC 3948: four zeros start a message of IKE.
fn esp(cursor: &mut Cursor<'_>) -> Next {
    if cursor.take()? == [0; 4] { Ok(None) } else { Err(Undecoded::Esp) }
}

/// The TaZmen sniffer protocol, in which MikroTik's routers mirror.
fn tzsp(cursor: &mut Cursor<'_>) -> Next {
    const PADDING: u8 = 0;
    const END: u8 = 1;

    // Version 1, a packet received or sent, and Ethernet.
    let [1, kind @ (0 | 1), 0, link] = cursor.take()? else { return Ok(None) };
    if link != 1 {
        return Err(Undecoded::Payload("TZSP"));
    }
    cursor.note(kind);
    loop {
        match cursor.take()? {
            [PADDING] => {}
            [END] => return Ok(Some(Header::Ethernet)),
            _ => cursor.take().and_then(|[size]| cursor.skip(size.into()))?,
        }
    }
}
