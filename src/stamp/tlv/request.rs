//! The sender's part: writes the TLVs of a probe, and keeps what the replies to them say.

use std::net::IpAddr;

use rand::Rng;
use serde::Serialize;

use super::routing::request::{Routing, Verdict};
use super::*;
use crate::engine::MicroSender;
use crate::engine::packet::put;
use crate::time::{Format, Monotonic, Nanos, Now, SECOND};

/// The ports, and the sub-TLVs that ask for the MAC address and for both IP addresses.
const LOCATION_LENGTH: usize = 4 + (HEADER + 8) + 2 * (HEADER + 16);

/// The TLVs that a session sends.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Requests {
    pub location: bool,
    pub timestamp_information: bool,
    /// The DSCP that replies are asked to have.
    pub class_of_service: Option<u8>,
    pub direct_measurement: bool,
    pub access_report: Option<AccessReport>,
    pub follow_up: bool,
    pub micro_session: bool,
    pub routing: Option<Box<Routing>>,
    /// If set, an HMAC TLV by these keys protects the others.
    pub keys: Option<KeyChain>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct AccessReport {
    pub access_id: u8,
    pub return_code: u8,
    pub retransmit_after: Nanos,
    pub retransmissions: u8,
}

impl Default for AccessReport {
    /// A 3GPP network is available, with the timer of RFC 8972, Section 4.6.
    fn default() -> Self {
        Self { access_id: 1, return_code: 1, retransmit_after: 3 * SECOND, retransmissions: 4 }
    }
}

/// The latest answer to each TLV.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Answers {
    #[serde(flatten)]
    pub flagged: Flagged,
    pub location: Option<Location>,
    pub timestamp_information: Option<TimestampInformation>,
    pub class_of_service: Option<ClassOfService>,
    pub direct_measurement: Option<DirectMeasurement>,
    pub access_report: Option<Delivery>,
    #[serde(rename = "follow-up-telemetry")]
    pub follow_up: Option<FollowUp>,
    pub destination_node: Option<Verdict>,
    pub return_path: Option<Verdict>,
    /// Replies that gave no figures, since either of those two was refused.
    pub refused_replies: u64,
}

/// A probe as the reflector saw it. What it withheld is absent.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Location {
    pub source_ip: Option<IpAddr>,
    pub source_port: Option<u16>,
    pub destination_ip: Option<IpAddr>,
    pub destination_port: Option<u16>,
    pub source_mac: Option<String>,
}

/// Code points of RFC 8972, Sections 5.4 and 5.5.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct TimestampInformation {
    pub ingress_source: u8,
    pub ingress_method: u8,
    pub egress_source: u8,
    pub egress_method: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct ClassOfService {
    pub forward_dscp: u8,
    pub forward_ecn: u8,
    /// The reflector would not use the DSCP that was asked for.
    pub reply_dscp_refused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct DirectMeasurement {
    pub sender_sent: u32,
    pub reflector_received: u32,
    pub reflector_sent: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Delivery {
    Pending,
    Acknowledged,
    Abandoned,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct FollowUp {
    pub sequence_number: u32,
    pub timestamp: Timestamp,
    pub method: u8,
}

impl Requests {
    /// The bytes that the TLVs take, padding aside.
    pub fn length(&self) -> usize {
        let length: usize = self.wanted().map(|(_, length)| HEADER + length).sum();
        let length = length + self.routing_tlvs().map(|(_, value)| HEADER + value.len()).sum::<usize>();
        length + if length > 0 && self.keys.is_some() { HEADER + HMAC_LENGTH } else { 0 }
    }

    fn routing_tlvs(&self) -> impl Iterator<Item = (u8, &[u8])> {
        self.routing.iter().flat_map(|routing| routing.tlvs())
    }

    /// The type and length of each of the others.
    fn wanted(&self) -> impl Iterator<Item = (u8, usize)> + use<> {
        let all = [
            self.micro_session.then_some((MICRO_SESSION_ID, 4)),
            self.location.then_some((LOCATION, LOCATION_LENGTH)),
            self.timestamp_information.then_some((TIMESTAMP_INFORMATION, 4)),
            self.class_of_service.map(|_| (CLASS_OF_SERVICE, 4)),
            self.direct_measurement.then_some((DIRECT_MEASUREMENT, 12)),
            self.access_report.map(|_| (ACCESS_REPORT, 4)),
            self.follow_up.then_some((FOLLOW_UP, 16)),
        ];
        all.into_iter().flatten()
    }
}

/// One session's exchange of TLVs.
#[derive(Debug, Default)]
pub(crate) struct Exchange {
    pub answers: Answers,
    pub micro_sender: Option<MicroSender>,
    /// The probes of this run, for Direct Measurement.
    sent: u32,
    /// How often the access report has been sent, and when it is due again.
    reports: (u16, Monotonic),
}

impl Exchange {
    pub fn begin(&mut self, requests: &Requests) {
        self.sent = 0;
        self.reports = (0, Monotonic::default());
        self.answers.access_report = requests.access_report.map(|_| Delivery::Pending);
    }

    /// Fills `tail`, which is at least [`Requests::length`] long. What is left is Extra Padding, random or
    /// zero. Fails if the HMAC has no key.
    pub fn write(
        &mut self,
        tail: &mut [u8],
        requests: &Requests,
        sequence: u32,
        random: bool,
        now: &Now,
    ) -> Option<()> {
        tail.fill(0);
        self.sent = self.sent.wrapping_add(1);
        let mut at = 0;
        for (kind, length) in requests.wanted() {
            if kind == ACCESS_REPORT && !self.is_report_due(requests, now) {
                continue;
            }
            let value = open(tail, &mut at, kind, length);
            match (kind, requests.class_of_service, requests.access_report) {
                (LOCATION, ..) => {
                    let mut at = 4;
                    open(value, &mut at, location::SOURCE_MAC, 8);
                    open(value, &mut at, location::DESTINATION_IP, 16);
                    open(value, &mut at, location::SOURCE_IP, 16);
                }
                (MICRO_SESSION_ID, ..) => {
                    let ids = self.micro_sender.as_mut().map(MicroSender::next_probe);
                    ids.unwrap_or_default().write(value, MICRO_SESSION_FIELDS);
                }
                (CLASS_OF_SERVICE, Some(dscp), _) => value[0] = dscp << 2,
                (DIRECT_MEASUREMENT, ..) => put(value, 0, self.sent.to_be_bytes()),
                (ACCESS_REPORT, _, Some(report)) => {
                    put(value, 0, [report.access_id << 4, report.return_code])
                }
                _ => {}
            }
        }
        for (kind, value) in requests.routing_tlvs() {
            open(tail, &mut at, kind, value.len()).copy_from_slice(value);
        }
        if let Some(keys) = requests.keys.as_ref().filter(|_| at > 0) {
            let start = at;
            open(tail, &mut at, HMAC, HMAC_LENGTH);
            sign(tail, start, sequence, &keys.sending(now.wall)?);
        }
        // Fewer bytes than a header stay zero.
        if let Some(length) = (tail.len() - at).checked_sub(HEADER) {
            let padding = open(tail, &mut at, EXTRA_PADDING, length);
            if random {
                rand::rng().fill_bytes(padding);
            }
        }
        Some(())
    }

    /// RFC 8972, Section 4.6. The report rides on the session's probes, so it waits for the next one.
    fn is_report_due(&mut self, requests: &Requests, now: &Now) -> bool {
        let (Some(report), Some(Delivery::Pending)) = (requests.access_report, self.answers.access_report)
        else {
            return false;
        };
        let (sent, due) = self.reports;
        if now.monotonic < due {
            return false;
        }
        if sent > report.retransmissions.into() {
            self.answers.access_report = Some(Delivery::Abandoned);
            return false;
        }
        self.reports = (sent + 1, now.monotonic + report.retransmit_after);
        true
    }

    /// Takes the answers from the tail of the reply numbered `sequence`, whose timestamps are in `format`.
    pub fn read(&mut self, tail: &[u8], requests: &Requests, sequence: u32, format: Format, now: &Now) {
        let answers = &mut self.answers;
        let verdicts = requests.verdicts_in(tail, sequence, now);
        [answers.destination_node, answers.return_path] = verdicts;
        answers.refused_replies += u64::from(verdicts.contains(&Some(Verdict::Refused)));
        answers.flagged.count(usable(tail, requests, sequence, now, |kind, value| {
            let number = |at| field(value, at).map(u32::from_be_bytes);
            match (kind, value) {
                (LOCATION, _) => answers.location = Some(Location::parse(value)?),
                (
                    TIMESTAMP_INFORMATION,
                    &[ingress_source, ingress_method, egress_source, egress_method, ..],
                ) => {
                    answers.timestamp_information = Some(TimestampInformation {
                        ingress_source,
                        ingress_method,
                        egress_source,
                        egress_method,
                    });
                }
                (CLASS_OF_SERVICE, _) => answers.class_of_service = Some(ClassOfService::parse(value)?),
                (DIRECT_MEASUREMENT, _) => {
                    let sender_sent = number(0)?;
                    let reflector_received = number(4)?;
                    let reflector_sent = number(8)?;
                    answers.direct_measurement =
                        Some(DirectMeasurement { sender_sent, reflector_received, reflector_sent });
                }
                (ACCESS_REPORT, _) => {
                    answers.access_report = answers.access_report.and(Some(Delivery::Acknowledged))
                }
                (FOLLOW_UP, _) => {
                    let wire = u64::from_be_bytes(field(value, 4)?);
                    let timestamp = format.decode(wire, now.wall, now.quality.tai_offset);
                    let follow_up =
                        FollowUp { sequence_number: number(0)?, timestamp, method: *value.get(12)? };
                    answers.follow_up = if wire == 0 { answers.follow_up } else { Some(follow_up) };
                }
                (MICRO_SESSION_ID, _) => {
                    if let Some(sender) = &mut self.micro_sender {
                        sender.learn(MicroSessionIds::read(value, MICRO_SESSION_FIELDS)?);
                    }
                }
                (TIMESTAMP_INFORMATION, _) => return None,
                _ => {}
            }
            Some(())
        }));
    }
}

impl Requests {
    /// The answer in the tail of the reply numbered `sequence`, if it has a usable one.
    pub fn class_of_service_in(&self, tail: &[u8], sequence: u32, now: &Now) -> Option<ClassOfService> {
        self.find(CLASS_OF_SERVICE, tail, sequence, now, ClassOfService::parse)
    }

    /// As [`Self::class_of_service_in`].
    pub fn micro_session_in(&self, tail: &[u8], sequence: u32, now: &Now) -> Option<MicroSessionIds> {
        self.find(MICRO_SESSION_ID, tail, sequence, now, |it| MicroSessionIds::read(it, MICRO_SESSION_FIELDS))
    }

    /// On the destination node and on the return path, each if it was asked for. A reply without the TLV refuses it.
    pub fn verdicts_in(&self, tail: &[u8], sequence: u32, now: &Now) -> [Option<Verdict>; 2] {
        [DESTINATION_NODE, RETURN_PATH].map(|wanted| {
            self.routing_tlvs().find(|&(kind, _)| kind == wanted)?;
            Some(
                self.find(wanted, tail, sequence, now, |_| Some(Verdict::Honoured))
                    .unwrap_or(Verdict::Refused),
            )
        })
    }

    fn find<T>(
        &self,
        wanted: u8,
        tail: &[u8],
        sequence: u32,
        now: &Now,
        parse: fn(&[u8]) -> Option<T>,
    ) -> Option<T> {
        let mut found = None;
        usable(tail, self, sequence, now, |kind, value| {
            if kind == wanted {
                found = parse(value);
            }
            Some(())
        });
        found
    }
}

impl ClassOfService {
    fn parse(value: &[u8]) -> Option<Self> {
        let fields = u32::from_be_bytes(value.try_into().ok()?);
        let arrived = (fields >> 18) as u8;
        // Later revisions of the TLV give the upper bit of RP another meaning.
        Some(Self {
            forward_dscp: arrived >> 2,
            forward_ecn: arrived & 3,
            reply_dscp_refused: fields >> 16 & 1 == 1,
        })
    }
}

impl Location {
    fn parse(value: &[u8]) -> Option<Self> {
        let port = |at| field(value, at).map(|port| Some(u16::from_be_bytes(port)).filter(|&port| port != 0));
        let mut found = Self { destination_port: port(0)?, source_port: port(2)?, ..Self::default() };
        let inner = &value[4..];
        for tlv in Tlv::all(inner).take_while(|tlv| tlv.flags & MALFORMED == 0) {
            let value = &inner[tlv.value?];
            if tlv.flags & UNRECOGNIZED != 0 || value.iter().all(|&byte| byte == 0) {
                continue;
            }
            let mac =
                |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":");
            match tlv.kind {
                location::SOURCE_EUI_48 => found.source_mac = Some(mac(value.get(..6)?)),
                location::SOURCE_EUI_64 => found.source_mac = Some(mac(value.get(..8)?)),
                location::DESTINATION_IPV4 => found.destination_ip = Some(field::<4>(value, 0)?.into()),
                location::DESTINATION_IPV6 => found.destination_ip = Some(field::<16>(value, 0)?.into()),
                location::SOURCE_IPV4 => found.source_ip = Some(field::<4>(value, 0)?.into()),
                location::SOURCE_IPV6 => found.source_ip = Some(field::<16>(value, 0)?.into()),
                _ => {}
            }
        }
        Some(found)
    }
}

/// Gives `take` each TLV of a reply that may be used (RFC 8972, Section 4), until it finds one malformed.
/// Returns the flags that were met.
fn usable(
    tail: &[u8],
    requests: &Requests,
    sequence: u32,
    now: &Now,
    mut take: impl FnMut(u8, &[u8]) -> Option<()>,
) -> u8 {
    if Tlv::all(tail).any(|tlv| tlv.flags & INTEGRITY_FAILED != 0) {
        return INTEGRITY_FAILED;
    }
    // A reflector that knows no TLVs copies them, and their HMAC no longer fits its sequence number.
    let understood = Tlv::all(tail).any(|tlv| tlv.flags & UNRECOGNIZED == 0);
    if let Some(keys) = requests.keys.as_ref().filter(|_| understood)
        && let Integrity::Failed = Integrity::of(tail, sequence, keys, now.wall)
    {
        return INTEGRITY_FAILED;
    }
    let mut flags = 0;
    for tlv in Tlv::all(tail) {
        let Some(value) = tlv.value.filter(|_| tlv.flags & MALFORMED == 0) else { return flags | MALFORMED };
        if tlv.flags & UNRECOGNIZED != 0 {
            flags |= UNRECOGNIZED;
        } else if take(tlv.kind, &tail[value]).is_none() {
            return flags | MALFORMED;
        }
    }
    flags
}

/// Writes the header of a TLV at `at`, moves `at` past the TLV, and returns its value.
pub(super) fn open<'a>(bytes: &'a mut [u8], at: &mut usize, kind: u8, length: usize) -> &'a mut [u8] {
    let [high, low] = (length as u16).to_be_bytes();
    put(bytes, *at, [UNRECOGNIZED, kind, high, low]);
    *at += HEADER + length;
    &mut bytes[*at - length..*at]
}
