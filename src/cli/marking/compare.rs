//! `ippmd marking compare`.

use std::io::{BufWriter, stdout};
use std::path::PathBuf;

use anyhow::{Result, anyhow};

use super::table::Table;
use crate::agent::load_schema;
use crate::marking::{self, Findings, Flow, Matrix, Method};
use crate::time::{Nanos, SECOND};
use crate::yang::file::{self, FileError};
use crate::{capture, datastore};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The capture at the upstream point, after marking: pcap or pcapng, which may be compressed; - is standard input
    #[arg(value_name = "UP")]
    upstream: PathBuf,
    /// The capture at the downstream point, before the mark is cleared
    #[arg(value_name = "DOWN")]
    downstream: PathBuf,
    /// The length of a block. DSCP bit 0 means monitored, and bit 1 is the mark
    #[arg(long, value_name = "SECONDS", value_parser = seconds, required_unless_present = "config")]
    period: Option<Nanos>,
    /// Clock error and delay together, at most [default: half of what the method allows]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    guard_band: Option<Nanos>,
    /// mean, first-packet, multiplexed or pulse
    #[arg(long, default_value = "mean")]
    method: Method,
    /// complete, or cos for the figures of each DSCP too
    #[arg(long, default_value = "complete")]
    matrix: Matrix,
    /// Take all of the above, and any other way of marking, from an agent's configuration
    #[arg(long, value_name = "FILE", requires = "flow", conflicts_with_all = ["period", "guard_band", "method", "matrix"])]
    config: Option<PathBuf>,
    /// The flow in that configuration
    #[arg(long, value_name = "NAME", requires = "config")]
    flow: Option<String>,
    /// Count longer TCP packets, captured before segmentation, as segments of this size
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u16).range(68..))]
    mtu: Option<u16>,
    /// Print one JSON object for each block
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Result<()> {
    let comparison =
        marking::compare(flow(&args)?, [&args.upstream, &args.downstream], args.mtu.map(Into::into))?;
    for (path, findings) in [&args.upstream, &args.downstream].into_iter().zip(&comparison.findings) {
        for remark in remarks(findings, args.json) {
            eprintln!("ippmd: {}: {remark}", capture::name(path));
        }
    }
    let mut table = Table::new(BufWriter::new(stdout().lock()), args.json);
    for compared in comparison {
        table.add(&compared.outcome, &compared)?;
        table.note_withheld(compared.withheld_by());
    }
    Ok(table.end()?)
}

/// JSON has the counts in its objects, so beside it only the warnings are given.
fn remarks(findings: &Findings, is_json: bool) -> impl Iterator<Item = String> {
    let Findings { frames, copies, undecoded, dropped, oversized, .. } = findings;
    let remarks = [
        (!is_json && findings.is_cut_off, format!("it is cut off after {frames} packets")),
        (!findings.has_marked, format!("none of its {frames} packets is a marked one of the flow")),
        (
            !is_json && undecoded.total() > 0,
            format!("{} frames were not decoded ({undecoded})", undecoded.total()),
        ),
        (!is_json && *dropped > 0, format!("the capturing program dropped {dropped} packets")),
        (!is_json && *copies > 0, format!("{copies} copies that the capture made are left out")),
    ];
    let advice = (*oversized > 0).then(|| {
        format!(
            "{oversized} packets are too long for any link, yet each counts as one; give --mtu, or capture with offloads off"
        )
    });
    remarks.into_iter().filter_map(|(applies, remark)| applies.then_some(remark)).chain(advice)
}

fn flow(args: &Args) -> Result<Flow> {
    let Some((path, name)) = args.config.as_ref().zip(args.flow.as_ref()) else {
        let period = args.period.unwrap_or_default();
        return Flow::in_low_bits(period, args.guard_band, args.method, args.matrix)
            .map_err(|cause| anyhow!(cause));
    };
    let schema = load_schema(None)?;
    let configuration = file::read_configuration(&schema, path)?;
    let validated = datastore::check(&schema, &configuration);
    let validated = validated.map_err(|error| FileError::new(path, configuration.locate(error)))?;
    Flow::observing(&validated.tree, name).map_err(|cause| anyhow!("{}: {cause}", path.display()))
}

fn seconds(text: &str) -> Result<Nanos, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (1e-6..=86_400.0).contains(seconds));
    let seconds: f64 = seconds.ok_or("it must be a number of seconds from 0.000001 to 86400, such as 0.5")?;
    Ok((seconds * SECOND as f64).round() as Nanos)
}
