//! `ippmd probe --metric`: one run of registered metrics. `docs/metrics.md` describes its output.

use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{anyhow, ensure};
use serde_json::{Map, json};

use super::{FAILED, NO_REPLY, parse_time};
use crate::cli::interruption::Interruption;
use crate::engine::Engine;
use crate::metrics::{Carrier, Instrument, Report, Request, Value};
use crate::registry::Entry;
use crate::stamp::keys::KeyChain;
use crate::time::{Nanos, Timestamp};

#[derive(clap::Args)]
#[group(id = "metric-options")]
#[command(next_help_heading = "Registered metrics")]
pub(super) struct Args {
    /// Measure these, parted by commas, with their fixed parameters; `ippmd metrics` lists them
    #[arg(long, value_name = "NAME|ID", value_delimiter = ',', value_parser = Entry::find)]
    #[arg(conflicts_with_all = ["size", "dscp", "ttl", "timeout", "poisson", "ptp", "ssid", "tlv", "progress"])]
    #[arg(conflicts_with_all = ["fwmark", "priority", "fragment", "routing"])]
    pub metric: Vec<&'static Entry>,
    /// T0, in the form of RFC 3339 [default: now]
    #[arg(long, value_name = "TIME", requires = "metric")]
    start: Option<Timestamp>,
    /// From T0 to Tf [default: 10 s; for TCP a minute, or the whole file]
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "metric")]
    duration: Option<Nanos>,
    /// The name that DNS queries ask for
    #[arg(long, value_name = "NAME", requires = "metric")]
    qname: Option<String>,
    /// 1 for A, or 28 for AAAA [default: by the server's address family]
    #[arg(long, requires = "metric")]
    qtype: Option<u16>,
    /// The longest gap between DNS queries [default: 30]
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "metric")]
    trunc: Option<Nanos>,
    /// Find the TCP connection to HOST in this pcap or pcapng file, and not on --interface. It may be
    /// compressed, and - is standard input
    #[arg(long, value_name = "FILE", requires = "metric")]
    capture: Option<PathBuf>,
    /// Measure this program's own error, with a loopback address as HOST
    #[arg(long, requires = "metric")]
    calibrate: bool,
}

/// Returns what to print, and the exit status.
pub(super) async fn measure(
    args: &super::Args,
    engine: Engine,
    mut interruption: Interruption,
) -> anyhow::Result<(String, ExitCode)> {
    let own = &args.metric;
    let (source, target) = args.ends(0)?;
    ensure!(args.count.is_none_or(|count| count <= u16::MAX.into()), "the count is at most {}", u16::MAX);
    let request = Request {
        entries: own.metric.clone(),
        source,
        target,
        scope: args.sender.scope(),
        start: own.start,
        duration: own.duration,
        interval: args.interval,
        trunc: own.trunc,
        count: args.count.map(|count| count as u16),
        qname: own.qname.clone(),
        qtype: own.qtype,
        file: own.capture.clone(),
        carrier: carrier(args)?,
        is_calibration: own.calibrate,
    };
    let instrument = Instrument::new(Arc::new(engine));
    let stopped = async { _ = interruption.wait().await };
    let report = instrument.measure(request, stopped).await.map_err(|cause| anyhow!(cause))?;
    let status = match &report.local_error {
        Some(_) => FAILED,
        None if report.values.iter().any(|(_, value)| matches!(value, Value::Undefined(_))) => NO_REPLY,
        None => 0,
    };
    Ok((if args.json { format!("{:#}\n", object(&report)) } else { text(&report)? }, status.into()))
}

fn carrier(args: &super::Args) -> anyhow::Result<Option<Carrier>> {
    let own = &args.twamp;
    if own.twamp {
        let is_stateless = own.stateless;
        let reflector_port = own.reflector_port;
        let zero_addresses = own.zero_addresses;
        return Ok(Some(Carrier::Twamp {
            mode_policy: own.mode_policy(&args.key)?,
            is_stateless,
            reflector_port,
            zero_addresses,
        }));
    }
    let keys = args.key.secret()?.map(|secret| KeyChain::of_one(&secret));
    let is_given = args.light || args.stateful || keys.is_some();
    Ok(is_given.then_some(Carrier::Stamp { is_light: args.light, is_stateful: args.stateful, keys }))
}

fn text(report: &Report) -> Result<String, std::fmt::Error> {
    let mut out = String::new();
    for (name, value) in &report.parameters {
        writeln!(out, "{name:18} {}", if value.is_empty() { "-" } else { value })?;
    }
    for (entry, value) in &report.values {
        writeln!(out, "\n{}", report.name(entry))?;
        match value {
            Value::Single(text) => writeln!(out, "  {text}")?,
            Value::Undefined(reason) => writeln!(out, "  undefined: {reason}")?,
            Value::Raw { columns, rows } => {
                let heading = columns.iter().map(ToString::to_string).collect();
                for row in std::iter::once(&heading).chain(rows) {
                    let cells =
                        row.iter().zip([5, 30, 20, 20, 7]).map(|(cell, width)| format!("  {cell:>width$}"));
                    writeln!(out, "{}", cells.collect::<String>().trim_end())?;
                }
            }
        }
    }
    if report.parameters.contains(&("one-way-trusted", false.to_string())) {
        writeln!(
            out,
            "\nThe two clocks are not known to agree, and one-way delay includes their difference."
        )?;
    }
    if let Some(departure) = &report.departure {
        writeln!(out, "\nThese are not the registered metrics: {departure}.")?;
    }
    if let Some(local_error) = &report.local_error {
        writeln!(out, "\nOn this host: {local_error}.")?;
    }
    Ok(out)
}

fn object(report: &Report) -> serde_json::Value {
    fn members<'a>(pairs: impl Iterator<Item = (&'a str, &'a String)>) -> Map<String, serde_json::Value> {
        pairs.map(|(name, text)| (name.to_owned(), json!(Some(text).filter(|it| !it.is_empty())))).collect()
    }
    let results = report.values.iter().map(|(entry, value)| {
        let (value, note) = match value {
            Value::Single(text) => (json!(text), None),
            Value::Undefined(reason) => (json!(null), Some(reason)),
            Value::Raw { columns, rows } => (rows.iter().map(|row| members(columns.iter().copied().zip(row))).collect(), None),
        };
        let registered = Some(entry).filter(|_| report.departure.is_none());
        let id = registered.map(|it| it.id);
        let uri = registered.map(|it| it.uri());
        json!({"id": id, "name": report.name(entry), "uri": uri, "unit": entry.unit(), "value": value, "note": note})
    });
    json!({
        "parameters": members(report.parameters.iter().map(|(name, text)| (*name, text))),
        "results": results.collect::<Vec<_>>(),
        "departure": report.departure,
        "trouble": report.local_error,
    })
}
