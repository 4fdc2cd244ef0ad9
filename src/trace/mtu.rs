//! Finds the MTU of a path by probing it (RFC 8899). An ICMP error only shortens the search.

use std::net::IpAddr;

use super::Error;
use super::hops::ERROR_INTERVAL;
use super::network::{AnswerKind, OTHER_FLOWS, Probe, WhichFlow};
use super::prober::Prober;
use super::report::{Hop, MtuLimit, Outcome, Path};
use crate::time::{Monotonic, Nanos, SECOND};

/// MAX_PROBES of RFC 8899, Section 5.1.2. A lossy path needs more.
const LEAST_TRIES: i32 = 3;
const MOST_TRIES: i32 = 12;

/// How likely it may be that a size which fits is taken not to, because all its probes are lost.
const RISK: f64 = 0.001;

const TIME_LIMIT: Nanos = 90 * SECOND;

/// Tried first, since a size that does not fit takes seconds to show it.
const COMMON: [u16; 14] = [576, 1280, 1360, 1380, 1400, 1420, 1440, 1450, 1460, 1476, 1480, 1492, 1500, 9000];

/// Adds the MTU to a `path` whose hops are known, or a note on why there is none.
pub(super) fn find(prober: &mut Prober<'_>, path: &mut Path) -> Result<(), Error> {
    let mut search = Search { deadline: prober.now() + TIME_LIMIT, prober };
    let why = match search.run(path) {
        Ok(()) => return Ok(()),
        Err(Stop::Failed(error)) => return Err(error),
        Err(Stop::Inconclusive(why)) => why,
    };
    path.notes.push(format!("the path MTU is not known: {why}"));
    Ok(())
}

struct Search<'a, 'b> {
    prober: &'a mut Prober<'b>,
    deadline: Monotonic,
}

enum Stop {
    Inconclusive(&'static str),
    Failed(Error),
}

/// Who is to acknowledge probes, and how they get there.
#[derive(Clone, Copy)]
struct Responder {
    flow: WhichFlow,
    ttl: u8,
    address: IpAddr,
    tries: i32,
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Fits,
    TooBig { mtu: u32, reporter: IpAddr },
    Lost,
}

impl Search<'_, '_> {
    fn run(&mut self, path: &mut Path) -> Result<(), Stop> {
        // What refuses the flow may do so whatever the size, but slowly or seldom.
        let refuses = |hop: &Hop| path.outcome == Outcome::Unreachable && hop.unreachable.is_some();
        let own: Vec<_> =
            path.hops.iter().filter(|it| it.answered > 0 && !it.other_flow && !refuses(it)).collect();
        let mut mtu = self.prober.properties.first_mtu;
        if let Some(last) = own.last() {
            let (size, beyond) = self.largest(Responder::of(last)?, mtu)?;
            path.mtu_limit = beyond.map(|verdict| self.locate(&own, size + 1, verdict)).transpose()?;
            path.partial_mtu = Some(size);
            mtu = size;
        }
        if path.outcome != Outcome::Reached {
            return Err(Stop::Inconclusive("the hops do not lead to the destination"));
        }
        if let Some(destination) = path.hops.last().filter(|hop| hop.other_flow) {
            // Large probes of the flow itself would reach the far end's program, and could pass for test packets.
            let destination = Responder { ttl: self.prober.options.max_ttl, ..Responder::of(destination)? };
            let (size, beyond) = self.last_link(destination, own.last().copied(), mtu)?;
            let after_ttl = own.last().map_or(0, |hop| hop.ttl);
            let limit = beyond.map(|verdict| MtuLimit { after_ttl, black_hole: verdict == Verdict::Lost });
            (mtu, path.mtu_limit) = (size, limit.or(path.mtu_limit));
        }
        (path.path_mtu, path.partial_mtu) = (Some(mtu), None);
        Ok(())
    }

    /// Another flow may have a narrower branch. So if it cannot carry `mtu`, this takes one that carries as much to
    /// the last `router`.
    fn last_link(
        &mut self,
        destination: Responder,
        router: Option<&Hop>,
        mtu: u16,
    ) -> Result<(u16, Option<Verdict>), Stop> {
        let Some(router) = router else { return self.largest(destination, mtu) };
        if self.try_size(destination, mtu)? == Verdict::Fits {
            return Ok((mtu, None));
        }
        for flow in (0..OTHER_FLOWS).map(WhichFlow::Other) {
            if self.try_size(Responder { flow, ..Responder::of(router)? }, mtu)? == Verdict::Fits {
                return self.largest(Responder { flow, ..destination }, mtu);
            }
        }
        Err(Stop::Inconclusive("no flow that the destination answers was found to share the last router"))
    }

    /// The largest size up to `ceiling` that gets to `responder`, and unless that is the ceiling, what becomes of more.
    fn largest(&mut self, responder: Responder, ceiling: u16) -> Result<(u16, Option<Verdict>), Stop> {
        // What every link must carry (RFC 791, Section 3.2; RFC 8200, Section 5).
        let floor = if responder.address.is_ipv4() { 68 } else { 1280 };
        let (mut fits, mut may_fit, mut beyond) = (None, ceiling, None);
        let mut size = ceiling;
        while fits != Some(may_fit) {
            let verdict = self.try_size(responder, size)?;
            let mut reported = None;
            if verdict == Verdict::Fits {
                fits = Some(size);
            } else {
                // RFC 8899, Section 4.6.2: what contradicts the probes is not believed.
                if let Verdict::TooBig { mtu, .. } = verdict {
                    reported =
                        u16::try_from(mtu).ok().filter(|mtu| (fits.unwrap_or(floor)..size).contains(mtu));
                }
                (may_fit, beyond) = (reported.unwrap_or(size - 1), Some(verdict));
            }
            size = match fits {
                _ if may_fit < floor => return Err(Stop::Inconclusive("padded probes are not answered")),
                None => reported.unwrap_or(floor),
                Some(fits) => reported.unwrap_or_else(|| next_size(fits, may_fit)),
            };
        }
        if beyond == Some(Verdict::Lost) && self.try_size(responder, may_fit)? != Verdict::Fits {
            return Err(Stop::Inconclusive("the path stopped answering during the search"));
        }
        Ok((may_fit, beyond))
    }

    /// Where packets of `size` end, which do not get to the last of the `hops`.
    fn locate(&mut self, hops: &[&Hop], size: u16, verdict: Verdict) -> Result<MtuLimit, Stop> {
        let black_hole = verdict == Verdict::Lost;
        if let Verdict::TooBig { reporter, .. } = verdict
            && let Some(hop) = hops.iter().find(|hop| hop.address == Some(reporter))
        {
            return Ok(MtuLimit { after_ttl: hop.ttl, black_hole });
        }
        let mut after_ttl = 0;
        for hop in &hops[..hops.len() - 1] {
            let Ok(responder) = Responder::of(hop) else { continue };
            if self.try_size(responder, size)? != Verdict::Fits {
                break;
            }
            after_ttl = hop.ttl;
        }
        Ok(MtuLimit { after_ttl, black_hole })
    }

    fn try_size(&mut self, responder: Responder, size: u16) -> Result<Verdict, Stop> {
        let Responder { flow, ttl, address, tries } = responder;
        // Where branches join, a router may answer from either interface.
        let is_any_router = flow == WhichFlow::Own && address != self.prober.properties.destination;
        let start = self.prober.now();
        for tries_left in (0..tries).rev() {
            if tries_left == 0 {
                // However quick the tries are, one comes when a router that held back answers again.
                self.prober.wait_until(start + ERROR_INTERVAL).map_err(Stop::Failed)?;
            }
            if self.prober.now() >= self.deadline {
                return Err(Stop::Inconclusive("the search has run out of time"));
            }
            let probe = Probe { flow, ttl, size: Some(size) };
            let answer = self.prober.send(probe, Some(address), Nanos::MAX).map_err(Stop::Failed)?;
            match answer.map(|answer| (answer.kind, answer.from)) {
                Some((AnswerKind::TooBig(mtu), reporter)) => return Ok(Verdict::TooBig { mtu, reporter }),
                Some((kind, from))
                    if from == address || is_any_router && kind == AnswerKind::TimeExceeded =>
                {
                    return Ok(Verdict::Fits);
                }
                _ => {}
            }
        }
        Ok(Verdict::Lost)
    }
}

impl Responder {
    fn of(hop: &Hop) -> Result<Self, Stop> {
        let missed = 1.0 - f64::from(hop.answered) / f64::from(hop.sent);
        let tries = (LEAST_TRIES..=MOST_TRIES).find(|&tries| missed.powi(tries) <= RISK);
        let (address, tries) =
            hop.address.zip(tries).ok_or(Stop::Inconclusive("too many probes of any size go unanswered"))?;
        let flow = if hop.other_flow { WhichFlow::Other(0) } else { WhichFlow::Own };
        Ok(Self { flow, ttl: hop.ttl, address, tries })
    }
}

/// The size to try between one that `fits` and the largest that may.
fn next_size(fits: u16, may_fit: u16) -> u16 {
    let common: Vec<_> = COMMON.into_iter().filter(|&size| fits < size && size <= may_fit).collect();
    match common.get(common.len().saturating_sub(1) / 2) {
        Some(&size) => size,
        None if COMMON.contains(&fits) => fits + 1,
        None => fits + (may_fit - fits).div_ceil(2),
    }
}
