//! The TLVs of RFC 8972: their framing here, the sender's part in [`request`], the reflector's in [`answer`].
//! [`routing`] has both parts of those of RFC 9503.
//!
//! Everything here sees only the *tail* of a packet: what follows the base packet.

pub(crate) mod answer;
pub(crate) mod request;
pub(crate) mod routing;
#[cfg(test)]
mod tests;

use std::ops::Range;

use super::keys::{HMAC_LENGTH, Key, KeyChain, Secret};
use crate::engine::MicroSessionIds;
use crate::engine::packet::field;
use crate::time::Timestamp;

const HEADER: usize = 4;

const UNRECOGNIZED: u8 = 0x80;
const MALFORMED: u8 = 0x40;
const INTEGRITY_FAILED: u8 = 0x20;

const EXTRA_PADDING: u8 = 1;
const LOCATION: u8 = 2;
const TIMESTAMP_INFORMATION: u8 = 3;
const CLASS_OF_SERVICE: u8 = 4;
const DIRECT_MEASUREMENT: u8 = 5;
const ACCESS_REPORT: u8 = 6;
const FOLLOW_UP: u8 = 7;
const HMAC: u8 = 8;
/// RFC 9503.
const DESTINATION_NODE: u8 = 9;
const RETURN_PATH: u8 = 10;
/// RFC 9534.
const MICRO_SESSION_ID: u8 = 11;
/// Where its two identifiers lie.
const MICRO_SESSION_FIELDS: [usize; 2] = [0, 2];

/// The sub-TLVs of Location. A sender asks with the first of each group, and gets one of the others.
mod location {
    pub const SOURCE_MAC: u8 = 1;
    pub const SOURCE_EUI_48: u8 = 2;
    pub const SOURCE_EUI_64: u8 = 3;
    pub const DESTINATION_IP: u8 = 4;
    pub const DESTINATION_IPV4: u8 = 5;
    pub const DESTINATION_IPV6: u8 = 6;
    pub const SOURCE_IP: u8 = 7;
    pub const SOURCE_IPV4: u8 = 8;
    pub const SOURCE_IPV6: u8 = 9;
}

/// How many packets had TLVs that were flagged.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Flagged {
    pub unrecognized: u64,
    pub malformed: u64,
    pub integrity_failed: u64,
}

impl Flagged {
    fn count(&mut self, flags: u8) {
        self.unrecognized += u64::from(flags & UNRECOGNIZED != 0);
        self.malformed += u64::from(flags & MALFORMED != 0);
        self.integrity_failed += u64::from(flags & INTEGRITY_FAILED != 0);
    }
}

/// Where a TLV lies.
#[derive(Clone, Debug)]
struct Tlv {
    start: usize,
    flags: u8,
    kind: u8,
    /// Absent if the TLV runs past the end.
    value: Option<Range<usize>>,
}

impl Tlv {
    /// The TLV at `start`. Zeros up to the end are plain padding, as TWAMP Light sends it.
    fn at(bytes: &[u8], start: usize) -> Option<Self> {
        let rest = bytes.get(start..)?;
        let length = field(rest, 2).map(|length| usize::from(u16::from_be_bytes(length)));
        let value = length.map(|length| start + HEADER..start + HEADER + length);
        let &flags = rest.first()?;
        let kind = rest.get(1).copied().unwrap_or(0);
        (!is_plain_padding(rest)).then(|| Self {
            start,
            flags,
            kind,
            value: value.filter(|value| value.end <= bytes.len()),
        })
    }

    fn next(&self, bytes: &[u8]) -> Option<Self> {
        Self::at(bytes, self.value.as_ref()?.end)
    }

    fn all(bytes: &[u8]) -> impl Iterator<Item = Self> {
        std::iter::successors(Self::at(bytes, 0), |tlv| tlv.next(bytes))
    }
}

/// No TLV has type zero, so looking at its header is enough, and keeps a walk linear.
pub(super) fn is_plain_padding(bytes: &[u8]) -> bool {
    bytes.iter().take(HEADER).all(|&byte| byte == 0)
}

/// Those of a probe's Micro-session ID TLV, if it has a sound one.
pub(super) fn micro_session_ids(tail: &[u8]) -> Option<MicroSessionIds> {
    let value = Tlv::all(tail).find(|tlv| tlv.kind == MICRO_SESSION_ID)?.value.filter(|it| it.len() == 4)?;
    MicroSessionIds::read(&tail[value], MICRO_SESSION_FIELDS)
}

/// What the HMAC TLV says of a tail (RFC 8972, Section 4.8).
enum Integrity {
    /// It has nothing but padding.
    NotNeeded,
    Verified(Box<Key>),
    Failed,
}

impl Integrity {
    fn of(tail: &[u8], sequence: u32, keys: &KeyChain, now: Timestamp) -> Self {
        let mut rest = Tlv::all(tail).filter(|tlv| tlv.kind != EXTRA_PADDING).peekable();
        if rest.peek().is_none() {
            return Self::NotNeeded;
        }
        let key = rest.find(|tlv| tlv.kind == HMAC).filter(|_| rest.next().is_none()).and_then(|tlv| {
            keys.verify(now, &[&sequence.to_be_bytes(), &tail[..tlv.start]], &tail[tlv.value?])
        });
        key.map_or(Self::Failed, |key| Self::Verified(Box::new(key)))
    }
}

/// Fills in the HMAC TLV that begins at `start`.
fn sign(tail: &mut [u8], start: usize, sequence: u32, secret: &Secret) {
    let hmac = secret.sign(&[&sequence.to_be_bytes(), &tail[..start]]);
    tail[start + HEADER..][..HMAC_LENGTH].copy_from_slice(&hmac);
}
