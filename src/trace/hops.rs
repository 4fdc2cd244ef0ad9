//! Finds the hops of a path, and says of each how much of its silence is loss.

use std::net::IpAddr;

use super::Error;
use super::network::{Answer, AnswerKind, Probe, WhichFlow};
use super::prober::{Prober, Record};
use super::report::{Hop, Outcome, Path};
use crate::stats::Percent;
use crate::time::{MILLISECOND, Nanos, SECOND};

/// So many hops in a row may be silent before the path is taken to end.
const SILENT_HOPS: u8 = 5;

/// How long the first probe to a hop holds up the next, so that few go beyond the end of the path.
const PATIENCE: Nanos = 200 * MILLISECOND;

/// Linux sends one host an ICMP error this often, once a burst of six is used up.
pub(super) const ERROR_INTERVAL: Nanos = SECOND;

const ERROR_BURST: usize = 6;

/// The note for a destination that the flow itself is not known to reach.
pub(super) const ONLY_OTHER_FLOW: &str = "the destination has answered only another flow, so a filter at the last \
    router or behind it may still drop this one";

/// No probe for a hop is sent after this long.
pub(super) const TIME_LIMIT: Nanos = 60 * SECOND;

const MAX_OTHER_ADDRESSES: usize = 7;

pub(super) fn find(prober: &mut Prober<'_>) -> Result<Path, Error> {
    let is_complete = probe(prober)?;
    prober.settle()?;
    let mut path = summarise(prober);
    if !is_complete {
        path.notes.push(format!("not all probes were sent within the limit of {} s", TIME_LIMIT / SECOND));
    }
    Ok(path)
}

/// How far the answers so far lead.
#[derive(Clone, Copy, Default)]
struct Extent {
    /// The highest TTL at which the flow was answered, or zero.
    last: u8,
    /// The lowest TTL at which it reached the destination or was refused, and the answer.
    end: Option<(u8, Answer)>,
    /// How many hops away another flow has found the destination.
    distance: Option<u8>,
}

/// Probes each hop once a round. Returns whether there was time for every round.
fn probe(prober: &mut Prober<'_>) -> Result<bool, Error> {
    let (options, properties) = (prober.options, prober.properties);
    let deadline = prober.now() + TIME_LIMIT;
    let mut round_start = prober.now();
    for _ in 0..options.probes {
        prober.wait_until(round_start)?;
        round_start = prober.now() + options.interval;
        if properties.has_other_flows && Extent::of(prober).end.is_none() {
            let probe = Probe::small(WhichFlow::Other(0), options.max_ttl);
            let is_first = prober.records().next().is_none();
            prober.send(probe, Some(properties.destination), if is_first { options.timeout } else { 0 })?;
        }
        for ttl in 1..=options.max_ttl {
            if ttl > Extent::of(prober).highest_ttl() {
                break;
            }
            if prober.now() >= deadline {
                return Ok(false);
            }
            let earlier = own_records(prober, ttl);
            let responder = earlier.iter().rev().find_map(|record| Some(record.answer?.0.from));
            prober.send(
                Probe::small(WhichFlow::Own, ttl),
                responder,
                if earlier.is_empty() { PATIENCE } else { 0 },
            )?;
        }
    }
    Ok(true)
}

fn summarise(prober: &Prober<'_>) -> Path {
    let (extent, options, destination) = (Extent::of(prober), prober.options, prober.properties.destination);
    let outcome = match extent {
        Extent { end: Some((_, answer)), .. } if answer.from == destination => Outcome::Reached,
        Extent { end: Some(_), .. } => Outcome::Unreachable,
        Extent { distance: Some(distance), last, .. } if distance == last + 1 => Outcome::Reached,
        Extent { distance: Some(_), .. } => Outcome::ReachedByOtherFlow,
        Extent { last, .. } if last == options.max_ttl => Outcome::TtlExceeded,
        _ => Outcome::NoAnswer,
    };
    let distance = extent.distance.filter(|&distance| extent.end.is_none() && distance > extent.last);
    let own_hops = match (extent.end, distance) {
        (Some((ttl, _)), _) => ttl,
        (None, Some(distance)) => distance - 1,
        (None, None) => options.max_ttl.min(extent.last + 1),
    };
    let mut hops: Vec<_> =
        (1..=own_hops).map(|ttl| hop(ttl, &own_records(prober, ttl), destination)).collect();
    mark_remarking(&mut hops, prober.properties.dscp);

    // Routers with a tighter limit than ours would all answer a burst, and then hold back alike.
    let misses_early = |hop: &Hop| {
        hop.answered > 0
            && own_records(prober, hop.ttl).iter().take(ERROR_BURST).any(|it| it.answer.is_none())
    };
    let is_paced = options.interval >= ERROR_INTERVAL && hops.iter().any(misses_early);
    let ends_in_replies = extent.end.is_some_and(|(_, answer)| answer.kind == AnswerKind::Reply);
    // A router that refuses may take longer than the trace to do so.
    let judged = hops.len() - usize::from(outcome == Outcome::Unreachable);
    attribute_loss(&mut hops[..judged], is_paced, ends_in_replies);

    if let Some(ttl) = distance {
        let records: Vec<_> =
            prober.records().filter(|it| it.probe.flow != WhichFlow::Own).copied().collect();
        hops.push(Hop {
            other_flow: true,
            unreachable: None,
            remarked: None,
            ..hop(ttl, &records, destination)
        });
    }
    let is_lossy = |hop: &&Hop| hop.loss_percent.is_some_and(|loss| loss > Percent::ZERO);
    let note = match extent.end {
        None if outcome == Outcome::Reached => Some(ONLY_OTHER_FLOW),
        Some((_, answer)) if answer.kind == AnswerKind::TimeExceeded => {
            Some("the destination forwards the flow, as NAT does, and what lies behind it is not traced")
        }
        _ => None,
    };
    let loss_from_ttl = hops.iter().find(is_lossy).map(|hop| hop.ttl);
    Path {
        outcome,
        loss_from_ttl,
        hops,
        notes: note.into_iter().map(String::from).collect(),
        ..Path::default()
    }
}

impl Extent {
    fn of(prober: &Prober<'_>) -> Self {
        let mut extent = Self::default();
        let destination = prober.properties.destination;
        let answers = || prober.records().filter_map(|it| Some((it.probe, it.answer?.0)));
        let passed =
            answers().filter(|(probe, it)| probe.flow == WhichFlow::Own && !is_refusal(it, destination));
        let passed = passed.map(|(probe, _)| probe.ttl).max().unwrap_or(0);
        for (probe, answer) in answers() {
            if probe.flow == WhichFlow::Own {
                // A refusal ends the path only if no probe has ever got that far.
                let is_end = match answer.kind {
                    _ if is_refusal(&answer, destination) => probe.ttl > passed,
                    AnswerKind::TimeExceeded => answer.from == destination,
                    kind => matches!(kind, AnswerKind::Reply | AnswerKind::Unreachable(_)),
                };
                extent.last = extent.last.max(probe.ttl);
                if is_end && extent.end.is_none_or(|(ttl, _)| probe.ttl < ttl) {
                    extent.end = Some((probe.ttl, answer));
                }
            } else if matches!(answer.kind, AnswerKind::Unreachable(_)) && answer.from == destination {
                // The TTL that it quotes is what the routers have left.
                let distance = answer.ttl.and_then(|left| probe.ttl.checked_sub(left.max(1)));
                extent.distance = distance.map(|routers| routers + 1).or(extent.distance);
            }
        }
        extent
    }

    /// A branch may be longer than the other flow's, so the hop after the last is always tried.
    fn highest_ttl(self) -> u8 {
        match (self.end, self.distance) {
            (Some((ttl, _)), _) => ttl,
            (None, Some(distance)) => distance.max(self.last + 1),
            (None, None) => self.last + SILENT_HOPS,
        }
    }
}

fn own_records(prober: &Prober<'_>, ttl: u8) -> Vec<Record> {
    prober.records().filter(|it| it.probe == Probe::small(WhichFlow::Own, ttl)).copied().collect()
}

/// A router on the way would not take the probe further.
fn is_refusal(answer: &Answer, destination: IpAddr) -> bool {
    matches!(answer.kind, AnswerKind::Unreachable(_)) && answer.from != destination
}

fn hop(ttl: u8, records: &[Record], destination: IpAddr) -> Hop {
    let mut answers: Vec<_> = records.iter().filter_map(|record| record.answer).collect();
    // Where other probes got to the hop, one that was refused is lost.
    if answers.iter().any(|(answer, _)| !is_refusal(answer, destination)) {
        answers.retain(|(answer, _)| !is_refusal(answer, destination));
    }
    let mut addresses: Vec<IpAddr> = answers.iter().map(|(answer, _)| answer.from).collect();
    addresses.sort_unstable();
    addresses.dedup();
    addresses.sort_by_key(|&address| answers.iter().filter(|(it, _)| it.from != address).count());
    let address = addresses.first().copied();
    let latest = answers.iter().map(|(answer, _)| answer).rfind(|answer| Some(answer.from) == address);
    let delays = || answers.iter().map(|&(_, delay)| delay);
    Hop {
        ttl,
        address,
        other_addresses: addresses.into_iter().skip(1).take(MAX_OTHER_ADDRESSES).collect(),
        sent: records.len() as u32,
        answered: answers.len() as u32,
        min_ns: delays().min(),
        avg_ns: delays().sum::<Nanos>().checked_div(answers.len() as Nanos),
        max_ns: delays().max(),
        dscp: latest.and_then(|answer| answer.dscp),
        unreachable: answers.iter().find_map(|(answer, _)| match answer.kind {
            AnswerKind::Unreachable(why) => Some(why),
            _ => None,
        }),
        ..Hop::default()
    }
}

fn mark_remarking(hops: &mut [Hop], mut dscp: u8) {
    for hop in hops {
        hop.remarked = hop.dscp.map(|seen| seen != std::mem::replace(&mut dscp, seen));
    }
}

/// What is lost on the way to a hop is lost to all behind it. So its loss is at most what any later hop misses, and
/// the rest is its own reluctance to answer.
///
/// That takes a second hop to compare with, and a pace at which routers do not all hold back alike. Neither is needed
/// if the destination replies, which it does without a limit.
fn attribute_loss(hops: &mut [Hop], is_paced: bool, ends_in_replies: bool) {
    let missed = |hop: &Hop| Percent::ratio((hop.sent - hop.answered).into(), hop.sent.into());
    let mut answering: Vec<_> = hops.iter_mut().filter(|hop| hop.answered > 0).collect();
    let mut least_behind = None;
    while let Some(hop) = answering.pop() {
        let Some(own) = missed(hop) else { continue };
        let is_confirmed = least_behind.is_some() || answering.last().and_then(|it| missed(it)) >= Some(own);
        let loss = *least_behind.insert(own.min(least_behind.unwrap_or(own)));
        let is_known = loss == Percent::ZERO || ends_in_replies || is_paced && is_confirmed;
        hop.loss_percent = is_known.then_some(loss);
    }
}
