//! `ippmd probe --icmp`, `--tcp`, `--dns` and `--http`: one run of a check.

use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use serde::Serialize;
use serde_json::{Map, Value, json};
use tokio_util::sync::CancellationToken;

use super::live::Live;
use super::summary::{self, Span};
use crate::checks::{Check, CheckKind, Probe, Running, Services, SharedTargetState, Start, dns, http};
use crate::cli::interruption::Interruption;
use crate::cli::packet_args::split_port;
use crate::engine::Engine;
use crate::net::resolver::{Family, message};
use crate::stats::{Cause, Phase, Summary, Tally};
use crate::time::{Nanos, Timestamp};
use crate::yang::file::read_text;

/// As for `ping`.
const DEFAULT_SIZE: usize = 56;

#[derive(clap::Args)]
#[group(id = "check-options")]
#[command(next_help_heading = "Checks")]
#[command(group = clap::ArgGroup::new("check").conflicts_with_all(
    ["key", "key_file", "stateful", "ptp", "light", "ssid", "tlv"]
))]
pub(super) struct Args {
    /// Send ICMP echo requests to HOST. --size is their data, 56 bytes by default
    #[arg(long, group = "check")]
    icmp: bool,
    /// Open TCP connections to HOST:PORT. --timeout is 0.9 by default, so that each probe is one SYN
    #[arg(long, group = "check", conflicts_with_all = ["size", "fragment"])]
    tcp: bool,
    /// Ask the name server at HOST for this name
    #[arg(long, value_name = "NAME", group = "check", conflicts_with_all = ["size", "fragment"])]
    dns: Option<String>,
    /// Fetch the http or https URL that is given in place of HOST
    #[arg(long, group = "check", conflicts_with_all = ["size", "fragment"])]
    http: bool,
    /// The records that --dns asks for, by name or by number [default: A]
    #[arg(long = "type", value_name = "TYPE", requires = "dns", value_parser = parse_record_type)]
    record_type: Option<u16>,
    /// The RCODEs that count as success, parted by commas [default: 0]
    #[arg(long, value_name = "RCODE", value_delimiter = ',', requires = "dns")]
    #[arg(value_parser = clap::value_parser!(u8).range(0..=15))]
    expected_rcode: Vec<u8>,
    /// The statuses that count as success, parted by commas [default: 200 to 299]
    #[arg(long, value_name = "STATUS", value_delimiter = ',', requires = "http")]
    #[arg(value_parser = clap::value_parser!(u16).range(200..=599))]
    expected_status: Vec<u16>,
    /// Send HEAD, and not GET
    #[arg(long, requires = "http")]
    head: bool,
    /// Follow up to so many redirects [default: 0]
    #[arg(long, value_name = "COUNT", requires = "http", value_parser = clap::value_parser!(u8).range(0..=10))]
    max_redirects: Option<u8>,
    /// Trust the authorities in this PEM file, and not the system's
    #[arg(long, value_name = "FILE", requires = "http")]
    ca_file: Option<PathBuf>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Outcome {
    protocol: &'static str,
    target: String,
    address: IpAddr,
    interval: Nanos,
    dscp: u8,
    #[serde(flatten)]
    pub summary: Summary,
    /// By cause.
    failures: Map<String, Value>,
    last_failure: Option<String>,
    lookup_time: Option<Nanos>,
    #[serde(skip_serializing_if = "Option::is_none")]
    syn_retransmissions: Option<u64>,
    #[serde(flatten)]
    http: Option<HttpOutcome>,
    /// Why the last probe could not be sent.
    #[serde(rename = "trouble")]
    pub local_error: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct HttpOutcome {
    /// By name.
    phases: Map<String, Value>,
    status_code: Option<u16>,
    certificate_expiry: Option<Timestamp>,
}

impl Args {
    pub fn is_chosen(&self) -> bool {
        self.icmp || self.tcp || self.dns.is_some() || self.http
    }
}

pub(super) async fn measure(
    args: &super::Args,
    engine: Engine,
    mut interruption: Interruption,
) -> anyhow::Result<Outcome> {
    let check = Arc::new(read(args)?);
    let services = Arc::new(Services::new(Arc::new(engine), Arc::default()));
    let resources = services.resources(&check).map_err(anyhow::Error::msg)?;
    let scope = check.scope.resolve()?;
    let target = tokio::select! {
        found = services.targets.find(&check.host, check.required_family(), &check.scope.instance, None) => found?,
        _ = interruption.wait() => bail!("interrupted while looking up {}", check.host),
    };
    let target_state = SharedTargetState::default();
    target_state.lock().set_target(&target, check.port);

    let style = args.style();
    let peer = match check.port {
        0 => target.address.to_string(),
        port => SocketAddr::new(target.address, port).to_string(),
    };
    let (live, sink) = Live::new(style, check.schedule.count, peer);
    let start = Start {
        check: check.clone(),
        address: target.address,
        scope,
        resources,
        target_state: target_state.clone(),
        turn: (0, 1),
        is_available: true,
        is_traced: style.is_traced(),
    };
    let mut running = Running::start(start, &services, sink)?;
    live.heading(&format!("{} to {}", check.probe.kind().name().to_uppercase(), shown_target(args, &check)));
    let stop = CancellationToken::new();
    let probing = async {
        if let Some(reason) = stop.run_until_cancelled(running.run()).await {
            return reason;
        }
        running.interrupt();
        running.run().await
    };
    let tally = tokio::select! {
        tally = live.follow(&mut interruption, || stop.cancel()) => tally.context("the test ended without a result")?,
        reason = probing => bail!(reason),
    };
    Ok(Outcome { local_error: running.local_error(), ..Outcome::new(args, &check, &tally, &target_state) })
}

fn read(args: &super::Args) -> anyhow::Result<Check> {
    let (probe, host, port) = probe(args)?;
    let (host, zone) = host.split_once('%').map_or((&*host, None), |(address, zone)| (address, Some(zone)));
    let source = args
        .sender
        .source
        .as_deref()
        .map(|text| text.parse().map_err(|_| anyhow!("the source of a check is an address")));
    let check = Check {
        schedule: args.schedule_with(probe.default_loss_threshold()),
        probe,
        host: host.to_owned(),
        port,
        family: args.sender.is_ipv4().map(|is_ipv4| if is_ipv4 { Family::Ipv4 } else { Family::Ipv6 }),
        source: source.transpose()?,
        scope: args.sender.scope().or_interface(zone.map(Box::from)),
        dscp: args.dscp,
        ttl: args.ttl,
        treatment: args.treatment()?,
    };
    check.validate().map_err(anyhow::Error::msg)?;
    Ok(check)
}

/// Also gives the host and the port.
fn probe(args: &super::Args) -> anyhow::Result<(Probe, String, u16)> {
    let own = &args.check;
    if own.http {
        let request = http::Request {
            url: http::Url::parse(&args.target).map_err(anyhow::Error::msg)?,
            is_head: own.head,
            expected_statuses: own.expected_status.clone(),
            max_redirects: own.max_redirects.unwrap_or(0),
            max_body: http::Request::DEFAULT_MAX_BODY,
            authorities: own.ca_file.as_deref().map(read_text).transpose()?.map(Arc::from),
        };
        request.validate().map_err(anyhow::Error::msg)?;
        let (host, port) = (request.url.host().to_owned(), request.url.port());
        return Ok((Probe::Http(Box::new(request)), host, port));
    }
    let (host, port) = split_port(&args.target)?;
    ensure!(port != Some(0), "the port cannot be 0");
    let (probe, port) = if let Some(name) = &own.dns {
        let record_type = own.record_type.unwrap_or(message::A);
        let question = dns::Question::new(name, record_type, own.expected_rcode.iter().copied());
        (Probe::Dns(question.map_err(anyhow::Error::msg)?), port.unwrap_or(message::PORT))
    } else if own.tcp {
        (Probe::Tcp, port.context("--tcp needs a port, as in HOST:443")?)
    } else {
        ensure!(port.is_none(), "ICMP has no ports");
        let size = args.size.unwrap_or(DEFAULT_SIZE);
        ensure!(size <= crate::sys::udp::MAX_PAYLOAD, "the size is at most {}", crate::sys::udp::MAX_PAYLOAD);
        (Probe::Icmp { size: size as u16 }, 0)
    };
    Ok((probe, host.to_owned(), port))
}

fn shown_target(args: &super::Args, check: &Check) -> String {
    match &check.probe {
        Probe::Http(request) => request.url.to_string(),
        _ => args.target.clone(),
    }
}

fn parse_record_type(text: &str) -> Result<u16, &'static str> {
    dns::record_type(text)
        .ok_or("it is A, AAAA, CNAME, MX, NS, PTR, SOA, SRV, TXT, or a number from 1 to 65535")
}

impl Outcome {
    fn new(args: &super::Args, check: &Check, tally: &Tally, target_state: &SharedTargetState) -> Self {
        let (kind, outcomes, state) = (check.probe.kind(), tally.outcomes(), *target_state.lock());
        let causes = Cause::ALL.into_iter().filter(|&cause| kind.can_have(cause));
        let phases =
            Phase::ALL.map(|phase| (phase.name().to_owned(), json!(outcomes.phases[phase as usize])));
        Self {
            protocol: kind.name(),
            target: shown_target(args, check),
            address: state.destination.map_or([0_u8; 4].into(), |it| it.ip()),
            interval: args.interval(),
            dscp: check.dscp,
            summary: summary::without_empty_bins(tally.summarize()),
            failures: causes
                .map(|cause| (cause.name().to_owned(), outcomes.failures[cause as usize].into()))
                .collect(),
            last_failure: outcomes.last_failure,
            lookup_time: state.lookup_time,
            syn_retransmissions: check.probe.is_connection().then_some(outcomes.syn_retransmissions),
            http: (kind == CheckKind::Http).then(|| HttpOutcome {
                phases: phases.into_iter().collect(),
                status_code: state.status,
                certificate_expiry: state.certificate_expiry,
            }),
            local_error: None,
        }
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n--- {} ---", self.target)?;
        summary::figures(f, &self.summary, 0)?;
        let failures =
            self.failures.iter().map(|(cause, count)| (count.as_u64().unwrap_or(0), cause.as_str()));
        summary::list(f, "failures: ", &failures.collect::<Vec<_>>())?;
        if let Some(failure) = &self.last_failure {
            writeln!(f, "last failure: {failure}")?;
        }
        summary::list(f, "", &[(self.syn_retransmissions.unwrap_or(0), "SYNs sent again")])?;
        if let Some(time) = self.lookup_time {
            writeln!(f, "look-up: {}", Span(time))?;
        }
        if let Some(http) = &self.http {
            for name in Phase::ALL.map(Phase::name) {
                if let Some(mean) = http.phases[name]["avg"].as_i64() {
                    writeln!(f, "{name}: {} on average", Span(mean))?;
                }
            }
            if let Some(end) = http.certificate_expiry {
                writeln!(f, "the certificate is valid until {end}")?;
            }
        }
        self.local_error.iter().try_for_each(|error| writeln!(f, "{error}"))
    }
}
