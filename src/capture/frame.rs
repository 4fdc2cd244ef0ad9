//! A captured packet, as its source gives it.

use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Frame<'a> {
    pub time: Timestamp,
    pub link: Link,
    /// As much as was captured.
    pub bytes: &'a [u8],
    /// On the wire.
    pub length: usize,
    /// Its number in the capture.
    pub interface: u32,
    pub direction: Option<Direction>,
    pub has_crc_error: bool,
}

/// As seen from the capturing host.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub(crate) enum Direction {
    In,
    Out,
}

/// What a frame starts with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Link {
    Ethernet,
    /// What Linux captures on the interface `any`.
    Cooked,
    Cooked2,
    /// The four bytes of a BSD loopback interface.
    Loopback,
    Raw,
    Ppp,
    /// A byte for the direction comes first.
    PppWithDirection,
    /// PPP in HDLC-like framing, or Cisco's HDLC.
    Hdlc,
    Pppoe,
    Mpls,
    /// Linux's packet log.
    Nflog,
    /// Endace's record format.
    Erf,
    Unknown(u16),
}

impl Link {
    /// By its LINKTYPE number.
    pub(super) fn new(number: u16) -> Self {
        match number {
            0 | 108 => Self::Loopback,
            1 => Self::Ethernet,
            9 => Self::Ppp,
            12 | 14 | 101 | 228 | 229 => Self::Raw,
            50 | 104 => Self::Hdlc,
            51 => Self::Pppoe,
            113 => Self::Cooked,
            197 => Self::Erf,
            204 => Self::PppWithDirection,
            219 => Self::Mpls,
            239 => Self::Nflog,
            276 => Self::Cooked2,
            _ => Self::Unknown(number),
        }
    }
}

impl<'a> Frame<'a> {
    pub(super) fn new(time: Timestamp, link: Link, bytes: &'a [u8], length: usize) -> Self {
        Self { time, link, bytes, length, interface: 0, direction: None, has_crc_error: false }
    }
}
