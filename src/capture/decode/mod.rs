//! Finds the IP packets in a frame, from the outermost to the innermost.
//!
//! A frame ends in a transport or control protocol, which is no fault, or in something [`Undecoded`].

mod cursor;
mod fragments;
mod link;
mod pseudowire;
mod tunnel;

use self::cursor::Cursor;
pub(super) use self::cursor::{Point, digest};
use self::fragments::Fragments;
#[cfg(feature = "metrics")]
pub(super) use self::tunnel::{PORTS as TUNNEL_PORTS, PROTOCOLS as TUNNEL_PROTOCOLS};
use super::{Frame, Packet, Undecoded};
use crate::time::Timestamp;

/// Each tag and label counts. Mirrored traffic of a mobile network in a pseudowire has some twenty.
const MAX_HEADERS: usize = 64;

#[derive(Default)]
pub(super) struct Decoder {
    fragments: Fragments,
}

/// What the next bytes are.
#[derive(Clone, Copy)]
enum Header {
    Ethernet,
    /// What this EtherType announces.
    Typed(u16),
    Llc,
    Ppp,
    Ip,
}

/// Nothing if no IP packet can follow.
type Next = Result<Option<Header>, Undecoded>;

impl Decoder {
    /// Shows `visit` each packet, with where it was seen.
    pub fn decode(
        &mut self,
        frame: &Frame<'_>,
        visit: &mut dyn FnMut(&Packet<'_>, Point),
    ) -> Result<(), Undecoded> {
        if frame.has_crc_error {
            return Err(Undecoded::Crc);
        }
        let mut cursor = Cursor::new(frame);
        let first = link::first(frame.link, &mut cursor)?;
        self.follow(first, cursor, frame.time, visit)
    }

    /// The time, and the name to count it under, of a tunnel's packet that can no longer be completed at `now`.
    pub fn pop_incomplete(&mut self, now: Timestamp) -> Option<(Timestamp, Undecoded)> {
        self.fragments.pop_incomplete(now)
    }

    fn follow(
        &mut self,
        mut next: Option<Header>,
        mut cursor: Cursor<'_>,
        time: Timestamp,
        visit: &mut dyn FnMut(&Packet<'_>, Point),
    ) -> Result<(), Undecoded> {
        while let Some(header) = next {
            cursor.depth += 1;
            if cursor.depth > MAX_HEADERS {
                return Err(Undecoded::TooDeep);
            }
            next = match header {
                Header::Ethernet => link::ethernet(&mut cursor),
                Header::Typed(kind) => link::typed(kind, &mut cursor),
                Header::Llc => link::llc(&mut cursor),
                Header::Ppp => link::ppp(&mut cursor),
                Header::Ip => return self.ip(cursor, time, visit),
            }?;
        }
        Ok(())
    }

    fn ip(
        &mut self,
        mut cursor: Cursor<'_>,
        time: Timestamp,
        visit: &mut dyn FnMut(&Packet<'_>, Point),
    ) -> Result<(), Undecoded> {
        let mut packet = Packet::read(cursor.bytes, cursor.length, cursor.priority)?;
        cursor.point.link = cursor.point.id;
        cursor.note(packet.ttl);
        visit(&packet, cursor.point);
        if let Some(extended) = packet.past_extensions()? {
            packet = extended;
            visit(&packet, cursor.point);
        }
        if packet.fragment.is_some() {
            let Some(whole) = self.fragments.add(&packet, cursor.point, time) else { return Ok(()) };
            packet = whole;
            visit(&packet, cursor.point);
        }
        let length = packet.length.checked_sub(packet.transport).ok_or(Undecoded::Malformed)?;
        let mut cursor = Cursor { bytes: packet.payload(), length, is_to_group: false, ..cursor };
        cursor.note(packet.addresses);
        let next = tunnel::enter(&packet, &mut cursor)?;
        self.follow(next, cursor, time, visit)
    }
}
