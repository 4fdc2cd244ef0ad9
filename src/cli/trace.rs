//! `ippmd trace`: the hops and the MTU of one path, without an agent. `docs/trace.md` describes its output.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::process::ExitCode;

use anyhow::ensure;
use serde::Serialize;
use serde_json::Value;

use super::packet_args::{SenderArgs, SteeringArgs, parse_dscp, parse_time};
use super::table::{Format, Kind, Table};
use crate::engine::{Flow, Transport};
use crate::sys::udp::MAX_FLOW_LABEL;
use crate::time::{Nanos, Timestamp};
use crate::trace::{Hop, Options, Origin, Outcome, Path, Report, TRACEROUTE_PORT, Tracer};

const NOT_REACHED: u8 = 1;
const FAILED: u8 = 2;

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 if the hops lead to the host, 1 if not, 2 if the trace could not be run."
)]
pub(super) struct Args {
    /// A name or an address. The port is 33434 for UDP unless given
    #[arg(value_name = "HOST[:PORT]")]
    target: String,
    /// Send ICMP echo requests instead of UDP
    #[arg(long, conflicts_with = "tcp")]
    icmp: bool,
    /// Send TCP segments with SYN instead of UDP
    #[arg(long)]
    tcp: bool,
    /// How many probes each hop gets
    #[arg(short, long, default_value_t = Options::default().probes)]
    count: u8,
    /// The time between probes to one hop: seconds, or a number with ms. Routers answer about one a second
    #[arg(short, long, value_name = "TIME", default_value = "1", value_parser = parse_time)]
    interval: Nanos,
    /// A probe that takes longer is unanswered
    #[arg(short = 'W', long, value_name = "TIME", default_value = "1", value_parser = parse_time)]
    timeout: Nanos,
    /// The most hops to try
    #[arg(short, long, value_name = "TTL", default_value_t = Options::default().max_ttl)]
    max_ttl: u8,
    /// Do not search for the MTU
    #[arg(long)]
    no_mtu: bool,
    /// The DSCP: a number, or a name such as ef or af41
    #[arg(short, long, default_value = "0", value_parser = parse_dscp)]
    dscp: u8,
    /// The IPv6 flow label
    #[arg(long, value_name = "LABEL", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u32).range(..=i64::from(MAX_FLOW_LABEL)))]
    flow_label: u32,
    #[command(flatten)]
    sender: SenderArgs,
    #[command(flatten)]
    steering: SteeringArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Json<'a> {
    start_time: Timestamp,
    protocol: &'static str,
    source_address: IpAddr,
    source_port: Option<u16>,
    destination_address: IpAddr,
    destination_port: Option<u16>,
    dscp: u8,
    flow_label: Option<u32>,
    #[serde(flatten)]
    path: &'a Path,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    Ok(match trace(args) {
        Ok(Outcome::Reached) => ExitCode::SUCCESS,
        Ok(_) => NOT_REACHED.into(),
        Err(error) if super::is_closed_output(&error) => FAILED.into(),
        Err(error) => {
            eprintln!("ippmd: {error:#}");
            FAILED.into()
        }
    })
}

fn trace(args: &Args) -> anyhow::Result<Outcome> {
    let flow = args.flow()?;
    let Args { max_ttl, count: probes, interval, timeout, .. } = *args;
    let options = Options { max_ttl, probes, interval, timeout, finds_mtu: !args.no_mtu };
    let mut out = io::stdout();
    if !args.json {
        let (protocol, destination) = (name(flow.transport).to_uppercase(), end(&flow, flow.destination));
        let plural = if probes == 1 { "" } else { "s" };
        writeln!(out, "{protocol} trace to {destination}, DSCP {}, {probes} probe{plural} a hop", args.dscp)?;
    }
    let report = Tracer::default().trace(&flow, Origin::User, &options)?;
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&json(&report))?)?;
    } else {
        table(&report.path.hops).write(Format::Table, true, &mut out)?;
        writeln!(out, "\n{}", findings(&report).join("\n"))?;
    }
    Ok(report.path.outcome)
}

impl Args {
    fn flow(&self) -> anyhow::Result<Flow> {
        let (transport, port) = match (self.icmp, self.tcp) {
            (true, _) => (Transport::Icmp, 0),
            (_, true) => (Transport::Tcp, 0),
            _ => (Transport::Udp, TRACEROUTE_PORT),
        };
        let (source, destination) = self.sender.ends(&self.target, port)?;
        let mut flow = Flow::to(transport, destination, self.sender.scope().or_zone_of(destination));
        if let Some(source) = source {
            (flow.source.address, flow.source.scope) = (source, flow.source.scope.or_zone_of(source));
        }
        ensure!(
            !self.icmp || destination.port() == 0 && flow.source.address.port() == 0,
            "ICMP has no ports"
        );
        Ok(Flow {
            traffic_class: self.dscp << 2,
            flow_label: self.flow_label,
            treatment: self.steering.treatment()?,
            ..flow
        })
    }
}

fn json(Report { start_time, flow, path, .. }: &Report) -> Json<'_> {
    Json {
        start_time: *start_time,
        protocol: name(flow.transport),
        source_address: flow.source.address.ip(),
        source_port: flow.port_of(flow.source.address),
        destination_address: flow.destination.ip(),
        destination_port: flow.port_of(flow.destination),
        dscp: flow.traffic_class >> 2,
        flow_label: flow.destination.is_ipv6().then_some(flow.flow_label),
        path,
    }
}

fn table(hops: &[Hop]) -> Table {
    let mut columns = vec![
        ("ttl", Kind::Count),
        ("address", Kind::Text),
        ("sent", Kind::Count),
        ("answered", Kind::Count),
        ("loss-percent", Kind::Decimal),
        ("min-ns", Kind::Nanos),
        ("avg-ns", Kind::Nanos),
        ("max-ns", Kind::Nanos),
        ("dscp", Kind::Count),
    ];
    let row = |hop: &Hop| {
        let members = serde_json::to_value(hop).unwrap_or_default();
        let remarks = [
            (hop.remarked == Some(true)).then(|| "re-marked".to_owned()),
            hop.other_flow.then(|| "other flow".to_owned()),
            text(&members["unreachable"]).map(|why| format!("unreachable ({why})")),
        ];
        let others = hop.other_addresses.iter().map(|address| format!("also {address}"));
        let remarks = remarks.into_iter().flatten().chain(others).collect::<Vec<_>>().join(", ");
        columns.iter().map(|&(name, _)| text(&members[name])).chain([Some(remarks)]).collect()
    };
    let rows = hops.iter().map(row).collect();
    columns.push(("remarks", Kind::Text));
    Table { columns, rows, for_people: None }
}

fn text(value: &Value) -> Option<String> {
    value.as_str().map(String::from).or_else(|| (!value.is_null()).then(|| value.to_string()))
}

fn findings(Report { flow, path, .. }: &Report) -> Vec<String> {
    let outcome = match path.outcome {
        Outcome::Reached => "the host is reached",
        Outcome::ReachedByOtherFlow => {
            "the host answers another flow, but this flow's hops do not lead up to it"
        }
        Outcome::Unreachable => "the host is unreachable",
        Outcome::NoAnswer => "nothing answers from the last hop on",
        Outcome::TtlExceeded => "the path has more hops than were tried, or a loop",
    };
    let mut lines = vec![format!("From {}: {outcome}.", end(flow, flow.source.address))];
    lines.extend(path.loss_from_ttl.map(|ttl| format!("Loss begins at hop {ttl}.")));
    if path.hops.iter().any(|hop| (1..hop.sent).contains(&hop.answered) && hop.loss_percent.is_none()) {
        lines.push("Where no loss is given, unanswered probes may be due to a limit on ICMP errors.".into());
    }
    lines.extend(path.path_mtu.map(|mtu| format!("The path MTU is {mtu}.")));
    lines.extend(
        path.partial_mtu.map(|mtu| format!("The MTU is {mtu} as far as the last router that answers.")),
    );
    lines.extend(path.mtu_limit.map(|limit| {
        let how = if limit.black_hole { "with no ICMP error: a black hole" } else { "with an ICMP error" };
        format!("Larger packets end after hop {}, {how}.", limit.after_ttl)
    }));
    lines.extend(path.notes.iter().map(|note| format!("Note: {note}.")));
    lines
}

fn name(transport: Transport) -> &'static str {
    match transport {
        Transport::Udp => "udp",
        Transport::Tcp => "tcp",
        Transport::Icmp => "icmp",
    }
}

fn end(flow: &Flow, end: SocketAddr) -> String {
    flow.port_of(end).map_or_else(|| end.ip().to_string(), |_| end.to_string())
}
