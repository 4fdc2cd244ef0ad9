//! MPLS and L2TPv3, whose headers do not say what they carry. The ends agree on that by signalling, so here
//! it is told from the bytes: a reading counts if it leads to an IP header that fits the frame.

use super::link::{self, CONTROL, IPV4, IPV6, LEAST_ETHERTYPE, MPLS};
use super::{Cursor, Header, Next};
use crate::capture::Undecoded;
use crate::sys::checksum::checksum;

/// Announces the associated channel (RFC 5586).
const GAL: u32 = 13;

/// What may follow an IP packet in a frame: padding, frame check sequences and a tap's timestamp.
const MAX_TRAILER: usize = 64;

/// The headers that a reading is followed through.
const MAX_LOOKAHEAD: usize = 8;

/// How well bytes read as an Ethernet frame.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    None,
    /// The capture ends before that can be told.
    CutShort,
    Control,
    /// It holds another label stack, or claims to hold IP.
    Typed,
    Ip,
}

/// Passes one entry of a label stack (RFC 3032).
pub(super) fn label(cursor: &mut Cursor<'_>) -> Next {
    let entry = u32::from_be_bytes(cursor.take()?);
    cursor.note(entry & !0xe00);
    if entry & 0x100 == 0 {
        return Ok(Some(Header::Typed(MPLS)));
    }
    // A pseudowire without a control word starts with a MAC address, whose first digit may be 4 or 6 too.
    let nibble = cursor.peek::<1>()?[0] >> 4;
    let has_checksum = nibble == 4
        && cursor.bytes.get(..usize::from(cursor.bytes[0] & 15) * 4).is_some_and(|it| checksum(it) == 0);
    let is_ip = is_ip(*cursor);
    let bare = fit(*cursor, 0);
    if is_ip && (has_checksum || bare != Fit::Ip) {
        return Ok(Some(Header::Ip));
    }
    // RFC 4385: a control word starts with 0, and the associated channel with 1.
    if entry >> 12 == GAL || cursor.peek()? == [0x10, 0] && matches!(bare, Fit::None | Fit::Control) {
        return Ok(None);
    }
    // A mirror may have cut the frame, and then only the checksum can vouch for it.
    if has_checksum && cursor.bytes[0] >= 0x45 {
        return Ok(Some(Header::Ip));
    }
    ethernet(cursor, if nibble == 0 { &[0, 4] } else { &[0] }, "MPLS")
}

/// Finds the Ethernet frame that starts at one of `offsets`. Of equal readings the last is taken.
pub(super) fn ethernet(cursor: &mut Cursor<'_>, offsets: &[usize], carrier: &'static str) -> Next {
    match offsets.iter().map(|&offset| (fit(*cursor, offset), offset)).max() {
        Some((Fit::Typed | Fit::Ip, offset)) => cursor.skip(offset).map(|()| Some(Header::Ethernet)),
        Some((Fit::Control, _)) => Ok(None),
        Some((Fit::CutShort, _)) => Err(Undecoded::CutShort),
        _ => Err(Undecoded::Payload(carrier)),
    }
}

/// Whether an IP header starts here, whose length is that of the rest of the frame.
pub(super) fn is_ip(cursor: Cursor<'_>) -> bool {
    let stated = match cursor.peek() {
        Ok([0x45..=0x4f, _, high, low, _, _]) => usize::from(u16::from_be_bytes([high, low])),
        Ok([0x60..=0x6f, _, _, _, high, low]) => 40 + usize::from(u16::from_be_bytes([high, low])),
        _ => return false,
    };
    stated >= 20 && (stated..=stated + MAX_TRAILER).contains(&cursor.length)
}

fn fit(mut cursor: Cursor<'_>, offset: usize) -> Fit {
    let mut next = cursor.skip(offset).and_then(|()| link::ethernet(&mut cursor));
    cursor.is_to_group = false;
    for _ in 0..MAX_LOOKAHEAD {
        next = match next {
            Ok(Some(Header::Typed(IPV4 | IPV6) | Header::Ip)) if is_ip(cursor) => return Fit::Ip,
            Ok(Some(Header::Typed(IPV4 | IPV6) | Header::Ip)) => match cursor.peek() {
                Ok([0x45..=0x4f | 0x60..=0x6f]) => return Fit::Typed,
                Ok(_) => return Fit::None,
                Err(cause) => Err(cause),
            },
            Ok(Some(Header::Typed(MPLS))) => return Fit::Typed,
            Ok(Some(Header::Typed(kind))) if CONTROL.contains(&kind) => return Fit::Control,
            // Any bytes may look like a length. Spanning tree, SNAP and IS-IS have one that is true.
            Ok(Some(Header::Typed(length @ ..LEAST_ETHERTYPE))) => match cursor.peek() {
                Ok([0x42, 0x42, 3] | [0xaa, 0xaa, 3] | [0xfe, 0xfe, 3])
                    if usize::from(length) <= cursor.length =>
                {
                    link::llc(&mut cursor)
                }
                _ => return Fit::None,
            },
            Ok(Some(Header::Typed(kind))) if kind != MPLS + 1 => link::typed(kind, &mut cursor),
            Ok(Some(Header::Ethernet)) => link::ethernet(&mut cursor),
            Ok(Some(Header::Ppp)) => link::ppp(&mut cursor),
            Ok(None) => return Fit::Control,
            Err(Undecoded::CutShort) => return Fit::CutShort,
            _ => return Fit::None,
        };
    }
    Fit::None
}
