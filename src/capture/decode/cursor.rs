//! A position in a frame, and what the headers before it have told.

use std::hash::{BuildHasher, Hash};

use crate::capture::{Direction, Frame, UNTAGGED, Undecoded};

#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    /// What is left of the capture, and of the frame on the wire.
    pub bytes: &'a [u8],
    pub length: usize,
    pub depth: usize,
    pub priority: u8,
    /// The frame has a multicast or broadcast address.
    pub is_to_group: bool,
    pub point: Point,
}

/// An observation point (RFC 7011): where in the network a packet was seen. One capture may have many.
#[derive(Clone, Copy, Debug)]
pub(in crate::capture) struct Point {
    /// A digest of the interface, link addresses, tags, labels, tunnels and TTL.
    pub id: u64,
    /// The same without the TTL.
    pub link: u64,
    pub direction: Option<Direction>,
}

/// The same in every run.
pub(in crate::capture) fn digest(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

impl<'a> Cursor<'a> {
    pub fn new(frame: &Frame<'a>) -> Self {
        Self {
            bytes: frame.bytes,
            length: frame.length.max(frame.bytes.len()),
            depth: 0,
            priority: UNTAGGED,
            is_to_group: false,
            point: Point {
                id: digest((frame.interface, frame.direction)),
                link: 0,
                direction: frame.direction,
            },
        }
    }

    /// Takes something that tells one observation point from another.
    pub fn note(&mut self, value: impl Hash) {
        self.point.id = digest((self.point.id, value));
    }

    pub fn skip(&mut self, count: usize) -> Result<(), Undecoded> {
        self.length = self.length.checked_sub(count).ok_or(Undecoded::Malformed)?;
        self.bytes = self.bytes.get(count..).ok_or(Undecoded::CutShort)?;
        Ok(())
    }

    pub fn take<const N: usize>(&mut self) -> Result<[u8; N], Undecoded> {
        let before = self.bytes;
        self.skip(N)?;
        before.first_chunk().copied().ok_or(Undecoded::CutShort)
    }

    pub fn peek<const N: usize>(mut self) -> Result<[u8; N], Undecoded> {
        self.take()
    }

    pub fn half(&mut self) -> Result<u16, Undecoded> {
        self.take().map(u16::from_be_bytes)
    }
}
