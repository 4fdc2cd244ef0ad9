//! Compares two captures, as two points would have seen their packets.

mod findings;
mod reading;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

pub(crate) use self::findings::Findings;
use self::findings::{AnyDoubt, BlockFindings};
use self::reading::Reading;
use super::block::Doubt;
use super::block_builder::BlockBuilder;
use super::flow::Flow;
use super::join::Outcome;
use crate::capture::{self, UndecodedCounts, name};

/// A longer run of blocks with no packet in either capture is left out.
const MAX_EMPTY: u64 = 1000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{} {cause}", name(path))]
    Capture { path: PathBuf, cause: capture::Error },
    #[error(
        "{} has too little of packet {number} to hash it; capture 128 bytes or more, and more of a tunnel",
        name(path)
    )]
    CutShort { path: PathBuf, number: u64 },
    #[error("{} has too many blocks; split it, or check the period", name(.0))]
    TooLong(PathBuf),
    #[error("{} has no marked packet of the flow, among {packets} packets{}", name(path), aside(undecoded))]
    Unmarked { path: PathBuf, packets: u64, undecoded: UndecodedCounts },
    #[error("only one of the captures can be standard input")]
    StandardInputTwice,
}

/// Yields the outcome of each block, oldest first. Each pair is upstream and downstream.
pub(crate) struct Comparison {
    pub findings: [Findings; 2],
    builders: [BlockBuilder; 2],
    latest: Option<Outcome>,
}

/// The result of one block, and what the captures had in its period beside the flow's packets.
#[derive(Serialize)]
pub(crate) struct Compared {
    #[serde(flatten)]
    pub outcome: Outcome<AnyDoubt>,
    upstream_capture: BlockFindings,
    downstream_capture: BlockFindings,
}

/// With an `mtu`, longer TCP packets count as the segments that they became.
pub(crate) fn compare(flow: Flow, [up, down]: [&Path; 2], mtu: Option<usize>) -> Result<Comparison, Error> {
    if capture::is_standard_input(up) && capture::is_standard_input(down) {
        return Err(Error::StandardInputTwice);
    }
    let flow = Arc::new(flow);
    // Another maker's marker may use either mark in the even periods, so both are tried.
    let phases = if flow.method.has_steps() { &[false, true][..] } else { &[false] };
    let upstream = Reading::of(up, &flow, phases, mtu)?;
    let is_inverted = upstream.is_inverted();
    let downstream = Reading::of(down, &flow, &[is_inverted], mtu)?;

    // A tunnel that passes only one of the points may have copied the mark to its own header.
    let is_inner = [upstream.is_in_tunnel_unlike(&downstream), downstream.is_in_tunnel_unlike(&upstream)];
    let (up_builder, up_findings) = upstream.finish(is_inverted.into(), is_inner[0]);
    let (down_builder, down_findings) = downstream.finish(0, is_inner[1]);
    if !up_builder.has_packets() {
        let Findings { frames: packets, undecoded, .. } = up_findings;
        return Err(Error::Unmarked { path: up.to_owned(), packets, undecoded });
    }
    Ok(Comparison {
        findings: [up_findings, down_findings],
        builders: [up_builder, down_builder],
        latest: None,
    })
}

impl Iterator for Comparison {
    type Item = Compared;

    fn next(&mut self) -> Option<Compared> {
        let oldest = self.builders.iter().filter_map(BlockBuilder::oldest).min()?;
        let following = self.latest.as_ref().map(|latest| latest.block + 1);
        let number = following.filter(|following| oldest - following <= MAX_EMPTY).unwrap_or(oldest);
        let [up, down] = self.builders.each_mut().map(|builder| builder.close(number));
        let outcome = self.latest.insert(Outcome::join(&up, &down, self.latest.as_ref())).clone();
        let [upstream_capture, downstream_capture] = self.findings.each_ref().map(|it| it.in_period(number));
        let outcome = findings::judge(outcome, &self.findings, &self.builders[0].times(number));
        Some(Compared { outcome, upstream_capture, downstream_capture })
    }
}

impl Compared {
    /// The captures' doubts, if they alone keep a difference of the counts from being given as loss.
    pub fn withheld_by(&self) -> Vec<String> {
        let mut causes = Vec::new();
        for doubt in &self.outcome.doubts {
            match doubt {
                AnyDoubt::OfCapture(cause) if self.outcome.total.lost.is_none() => {
                    causes.push(cause.to_string())
                }
                AnyDoubt::OfCapture(_) | AnyDoubt::OfBlock(Doubt::NegativeLoss) => {}
                AnyDoubt::OfBlock(_) => return Vec::new(),
            }
        }
        causes
    }
}

fn aside(undecoded: &UndecodedCounts) -> String {
    match undecoded.total() {
        0 => String::new(),
        frames => format!("; {frames} of them were not decoded ({undecoded})"),
    }
}
