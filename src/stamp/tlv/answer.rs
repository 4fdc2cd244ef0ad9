//! The reflector's part: turns the TLVs of a probe into those of its reply, in place.

use std::net::IpAddr;

use super::routing::answer::{Decision, Host, Permitted};
use super::*;
use crate::engine::packet::put;
use crate::sys::udp::Datagram;
use crate::time::Now;

/// Timestamping method "SW Local" (RFC 8972, Section 5.5).
const SOFTWARE: u8 = 2;

/// What a reflector entry allows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Policy {
    /// If set, TLVs other than padding need an HMAC TLV by these keys.
    pub keys: Option<KeyChain>,
    pub report_location: bool,
    /// A bit for each DSCP that a sender may ask for.
    pub permitted_dscp: u64,
    /// The code of what steers the clock, while the kernel says that something does.
    pub synchronization_source: u8,
    pub return_paths: Permitted,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            keys: None,
            report_location: true,
            permitted_dscp: u64::MAX,
            synchronization_source: 1,
            return_paths: Permitted::default(),
        }
    }
}

/// What the reflector knows when it answers.
pub(crate) struct Context<'a> {
    pub policy: &'a Policy,
    pub datagram: &'a Datagram<'a>,
    pub now: &'a Now,
    pub probe_sequence: u32,
    pub reply_sequence: u32,
    /// The test packets received from this peer and sent to it, both counting this one.
    pub counters: (u32, u32),
    /// The sequence number of the reply before this one, and when it left.
    pub previous: Option<(u32, u64)>,
    /// For the reply, in a micro session.
    pub micro_session: Option<MicroSessionIds>,
    pub host: &'a dyn Host,
    /// The kernel has refused the reply that the probe asks for, so this one must be ordinary.
    pub is_retry: bool,
}

/// What the TLVs ask of the reflector beyond their answers.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Outcome {
    pub dscp: Option<u8>,
    /// The next reply is to tell when this one left.
    pub follow_up: bool,
    /// An access identifier and its return code.
    pub access_report: Option<(u8, u8)>,
    pub routing: Decision,
}

pub(crate) fn answer(tail: &mut [u8], context: &Context<'_>, flagged: &mut Flagged) -> Outcome {
    let mut outcome = Outcome::default();
    let secret = match context.policy.keys.as_ref().map(|keys| (keys, context.integrity(tail, keys))) {
        None | Some((_, Integrity::NotNeeded)) => None,
        Some((keys, Integrity::Verified(key))) => keys.answering(*key, context.now.wall),
        Some((_, Integrity::Failed)) => {
            let mut next = Tlv::at(tail, 0);
            while let Some(tlv) = next {
                tail[tlv.start] |= INTEGRITY_FAILED;
                next = tlv.next(tail);
            }
            flagged.count(INTEGRITY_FAILED);
            return outcome;
        }
    };
    let mut hmac = None;
    flagged.count(each(tail, |tlv, value| match tlv.kind {
        HMAC if secret.is_some() => {
            hmac = Some(tlv.start);
            Ok(HMAC)
        }
        kind => context.answer_one(kind, value, &mut outcome).map(|()| kind),
    }));
    if let (Some(start), Some(secret)) = (hmac, secret) {
        sign(tail, start, context.reply_sequence, &secret);
    }
    outcome
}

/// Lets `answer` fill in each value and give its new type, or the flag to set. Stops at the first TLV that
/// is malformed (RFC 8972, Section 4). Returns the flags that were set.
pub(super) fn each(bytes: &mut [u8], mut answer: impl FnMut(&Tlv, &mut [u8]) -> Result<u8, u8>) -> u8 {
    let mut next = Tlv::at(bytes, 0);
    let mut all_flags = 0;
    while let Some(tlv) = next {
        let answered = tlv.value.clone().map_or(Err(MALFORMED), |value| answer(&tlv, &mut bytes[value]));
        match answered {
            Ok(kind) => put(bytes, tlv.start, [0, kind]),
            Err(flag) => (bytes[tlv.start], all_flags) = (flag, all_flags | flag),
        }
        next = tlv.next(bytes).filter(|_| answered != Err(MALFORMED));
    }
    all_flags
}

impl Context<'_> {
    fn integrity(&self, tail: &[u8], keys: &KeyChain) -> Integrity {
        Integrity::of(tail, self.probe_sequence, keys, self.datagram.arrived)
    }

    fn answer_one(&self, kind: u8, value: &mut [u8], outcome: &mut Outcome) -> Result<(), u8> {
        match (kind, value.len()) {
            (EXTRA_PADDING, _) => {}
            (LOCATION, 4..) => return self.locate(value),
            (TIMESTAMP_INFORMATION, 4..) => {
                const FREE_RUNNING: u8 = 5;
                let synchronized = self.now.quality.synchronized;
                let source = if synchronized { self.policy.synchronization_source } else { FREE_RUNNING };
                put(value, 0, [source, SOFTWARE, source, SOFTWARE]);
                return well_formed(each(&mut value[4..], |_, _| Err(UNRECOGNIZED)));
            }
            (CLASS_OF_SERVICE, 4) => {
                let wanted = value[0] >> 2;
                outcome.dscp = (self.policy.permitted_dscp >> wanted & 1 == 1).then_some(wanted);
                let arrived = self.datagram.traffic_class;
                let refused = outcome.dscp.is_none();
                let fields = u32::from(wanted) << 26 | u32::from(arrived) << 18 | u32::from(refused) << 16;
                put(value, 0, fields.to_be_bytes());
            }
            (DIRECT_MEASUREMENT, 12) => {
                put(value, 4, self.counters.0.to_be_bytes());
                put(value, 8, self.counters.1.to_be_bytes());
            }
            (ACCESS_REPORT, 4) if matches!(value[0] >> 4, 1 | 2) => {
                outcome.access_report = Some((value[0] >> 4, value[1]));
                put(value, 0, [value[0] & 0xf0, value[1], 0, 0]);
            }
            (FOLLOW_UP, 16) => {
                value.fill(0);
                outcome.follow_up = true;
                if let Some((sequence, timestamp)) = self.previous {
                    put(value, 0, sequence.to_be_bytes());
                    put(value, 4, timestamp.to_be_bytes());
                    value[12] = SOFTWARE;
                }
            }
            (FOLLOW_UP, _) => {
                value.iter_mut().take(12).for_each(|byte| *byte = 0);
                return Err(MALFORMED);
            }
            (DESTINATION_NODE, _) => return outcome.routing.answer_node(value, self),
            (RETURN_PATH, _) => return outcome.routing.answer_path(value, self),
            (MICRO_SESSION_ID, 4) => {
                self.micro_session.ok_or(UNRECOGNIZED)?.write(value, MICRO_SESSION_FIELDS)
            }
            (LOCATION..=ACCESS_REPORT | MICRO_SESSION_ID, _) => return Err(MALFORMED),
            _ => return Err(UNRECOGNIZED),
        }
        Ok(())
    }

    fn locate(&self, value: &mut [u8]) -> Result<(), u8> {
        let Datagram { source, destination, .. } = self.datagram;
        let report = self.policy.report_location;
        put(value, 0, if report { destination.port() } else { 0 }.to_be_bytes());
        put(value, 2, if report { source.port() } else { 0 }.to_be_bytes());
        well_formed(each(&mut value[4..], |tlv, value| {
            let (address, ipv4, ipv6) = match (tlv.kind, value.len()) {
                // A UDP socket does not see the link layer, and the RFC has a zero EUI-64 say so.
                (location::SOURCE_MAC, 8) => {
                    value.fill(0);
                    return Ok(location::SOURCE_EUI_64);
                }
                (location::DESTINATION_IP, 16) => {
                    (destination.ip(), location::DESTINATION_IPV4, location::DESTINATION_IPV6)
                }
                (location::SOURCE_IP, 16) => (source.ip(), location::SOURCE_IPV4, location::SOURCE_IPV6),
                (location::SOURCE_MAC | location::DESTINATION_IP | location::SOURCE_IP, _) => {
                    return Err(MALFORMED);
                }
                _ => return Err(UNRECOGNIZED),
            };
            value.fill(0);
            match address {
                IpAddr::V4(address) if report => put(value, 0, address.octets()),
                IpAddr::V6(address) if report => put(value, 0, address.octets()),
                _ => {}
            }
            Ok(if address.is_ipv4() { ipv4 } else { ipv6 })
        }))
    }
}

/// A TLV is malformed if one of its sub-TLVs is.
fn well_formed(inner_flags: u8) -> Result<(), u8> {
    if inner_flags & MALFORMED == 0 { Ok(()) } else { Err(MALFORMED) }
}
