//! `ippmd probe`: one test that needs no configuration. `docs/probe.md` describes its output.

#[cfg(feature = "checks")]
mod check;
mod live;
#[cfg(feature = "metrics")]
mod metric;
mod routing;
mod summary;
#[cfg(feature = "twamp")]
mod twamp;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use live::{Live, Style};
use serde::Serialize;
use summary::Outcome;

use super::interruption::Interruption;
use super::packet_args::{DEFAULT_PORT, HostArgs, KeyArgs, SenderArgs, parse_dscp, parse_time};
use crate::engine::{self, Engine, Schedule, Stream};
use crate::stamp::OneShot;
use crate::stamp::keys::KeyChain;
use crate::stamp::oneshot::Options;
use crate::stamp::sender::{Extensions, Profile};
use crate::stamp::tlv::request::{AccessReport, Requests};
use crate::stats::{Method, Summary};
use crate::sys::udp::Treatment;
use crate::time::{Format, Nanos, SECOND};

const NO_REPLY: u8 = 1;
const FAILED: u8 = 2;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if a reply came, 1 if none did, 2 if the test could not be run.")]
pub(super) struct Args {
    /// The reflector, the TWAMP server or the target of a check: a name or an address. For the first two, the port is
    /// 862 unless given
    #[arg(value_name = "HOST[:PORT]")]
    target: String,
    /// How many probes to send; 0 goes on until Ctrl-C [default: 10]
    #[arg(short, long)]
    count: Option<u32>,
    /// The time between probes: seconds, or a number with ms or us [default: 1]
    #[arg(short, long, value_name = "TIME", value_parser = parse_interval)]
    interval: Option<Nanos>,
    /// The UDP payload in bytes [default: the least that the packet needs]
    #[arg(short, long, value_name = "BYTES")]
    size: Option<usize>,
    /// The DSCP: a number, or a name such as ef or af41
    #[arg(short, long, default_value = "0", value_parser = parse_dscp)]
    dscp: u8,
    /// The TTL or hop limit
    #[arg(short, long, default_value_t = 255, value_parser = clap::value_parser!(u8).range(1..))]
    ttl: u8,
    /// A probe that is not answered within this time is lost [default: 3]
    #[arg(short = 'W', long, value_name = "TIME", value_parser = parse_time)]
    timeout: Option<Nanos>,
    #[command(flatten)]
    sender: SenderArgs,
    #[command(flatten)]
    key: KeyArgs,
    #[command(flatten)]
    host: HostArgs,
    /// Let probes that exceed the path's MTU be fragmented
    #[arg(long)]
    fragment: bool,
    /// Space probes at random, with the interval as their mean
    #[arg(long)]
    poisson: bool,
    /// The reflector counts its replies, as `ippmd reflect` does, so tell forward from backward loss
    #[arg(long)]
    stateful: bool,
    /// Write timestamps in the PTP format
    #[arg(long)]
    ptp: bool,
    /// Speak TWAMP Light: no SSID, and plain padding
    #[arg(long, conflicts_with_all = ["ssid", "tlv", "key", "key_file"])]
    light: bool,
    /// The session identifier; 0 sends none [default: a random one]
    #[arg(long)]
    ssid: Option<u16>,
    /// The TLVs to send, parted by commas
    #[arg(long, value_delimiter = ',')]
    tlv: Vec<Tlv>,
    #[command(flatten)]
    routing: routing::Args,
    /// Show a progress bar instead of a line for each reply
    #[arg(short, long, conflicts_with = "quiet")]
    progress: bool,
    /// Print only the summary
    #[arg(short, long)]
    quiet: bool,
    /// Print only the summary, as JSON
    #[arg(long)]
    json: bool,
    #[cfg(feature = "twamp")]
    #[command(flatten)]
    twamp: twamp::Args,
    #[cfg(feature = "checks")]
    #[command(flatten)]
    check: check::Args,
    #[cfg(feature = "metrics")]
    #[command(flatten)]
    metric: metric::Args,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Tlv {
    Location,
    TimestampInformation,
    ClassOfService,
    DirectMeasurement,
    AccessReport,
    FollowUpTelemetry,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let printed = report(&args).and_then(|(text, status)| match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot print the result")
        }
        _ => Ok(status),
    });
    Ok(printed.unwrap_or_else(|error| {
        eprintln!("ippmd: {error:#}");
        FAILED.into()
    }))
}

/// Returns what to print, and the exit status.
#[tokio::main(flavor = "current_thread")]
async fn report(args: &Args) -> anyhow::Result<(String, ExitCode)> {
    let interruption = Interruption::catch()?;
    args.host.state_clock_error();
    let engine = Engine::start(
        &engine::Settings { threads: 1.try_into().ok(), ..Default::default() },
        &Default::default(),
    )?;
    #[cfg(feature = "checks")]
    if args.check.is_chosen() {
        #[cfg(feature = "twamp")]
        ensure!(!args.twamp.twamp, "--twamp is no check, and cannot be used with one");
        #[cfg(feature = "metrics")]
        ensure!(args.metric.metric.is_empty(), "--metric is no check, and cannot be used with one");
        let outcome = check::measure(args, engine, interruption).await?;
        return Ok((args.print(&outcome)?, exit_status(&outcome.summary, outcome.local_error.as_deref())));
    }
    #[cfg(feature = "metrics")]
    if !args.metric.metric.is_empty() {
        return metric::measure(args, engine, interruption).await;
    }
    ensure!(args.interval() > 0, "the interval is at least 10us");
    let outcome = measure(args, &engine, interruption).await?;
    Ok((args.print(&outcome)?, exit_status(&outcome.summary, outcome.local_error.as_deref())))
}

fn exit_status(summary: &Summary, local_error: Option<&str>) -> ExitCode {
    ExitCode::from(match summary.packets {
        packets if packets.received > 0 => 0,
        packets if packets.sent == 0 && local_error.is_some() => FAILED,
        _ => NO_REPLY,
    })
}

async fn measure(args: &Args, engine: &Engine, mut interruption: Interruption) -> anyhow::Result<Outcome> {
    #[cfg(feature = "twamp")]
    if args.twamp.twamp {
        return twamp::measure(args, engine, interruption).await;
    }
    let (source, reflector) = args.ends(DEFAULT_PORT)?;
    let profile = args.profile(reflector)?;
    let schedule = args.schedule();
    let style = args.style();
    let protocol = if args.light { "twamp-light" } else { "stamp" };
    let packet_size = profile.packet_size();
    let (live, sink) = Live::new(style, schedule.count, reflector.to_string());
    let options =
        Options { profile, schedule, source, scope: args.sender.scope(), traced: style.is_traced() };
    let test = OneShot::start(engine, &options, sink)?;

    live.heading(&format!("{} to {}, {packet_size} bytes", protocol.to_uppercase(), args.target));
    let tally = live.follow(&mut interruption, || test.stop()).await;
    let summary = tally.context("the test ended without a result")?.summarize();
    let (progress, answers) = test.progress();
    Ok(Outcome {
        protocol,
        sender: test.source,
        reflector,
        packet_size,
        interval: args.interval(),
        dscp: args.dscp,
        summary: summary::without_empty_bins(summary),
        bad_hmac: progress.unauthentic,
        local_error: progress.local_error,
        extensions: (!args.light).then_some(answers),
        #[cfg(feature = "twamp")]
        session: None,
    })
}

impl Args {
    fn treatment(&self) -> io::Result<Treatment> {
        Ok(Treatment { may_fragment: self.fragment, ..self.host.treatment()? })
    }

    /// The source, if one was asked for, and the first of the reflector's addresses that suits it.
    fn ends(&self, default_port: u16) -> anyhow::Result<(Option<SocketAddr>, SocketAddr)> {
        let (source, reflector) = self.sender.ends(&self.target, default_port)?;
        ensure!(reflector.port() != 0 || default_port == 0, "the reflector's port cannot be 0");
        Ok((source, reflector))
    }

    fn profile(&self, reflector: SocketAddr) -> anyhow::Result<Profile> {
        let keys = self.key.secret()?.map(|secret| KeyChain::of_one(&secret));
        let has = |tlv| self.tlv.contains(&tlv);
        let ssid = self.ssid.unwrap_or_else(|| rand::random_range(1..=u16::MAX));
        let tlvs = Requests {
            routing: self.routing.requests(reflector.ip(), ssid)?,
            micro_session: false,
            location: has(Tlv::Location),
            timestamp_information: has(Tlv::TimestampInformation),
            class_of_service: has(Tlv::ClassOfService).then_some(self.dscp),
            direct_measurement: has(Tlv::DirectMeasurement),
            access_report: has(Tlv::AccessReport).then(AccessReport::default),
            follow_up: has(Tlv::FollowUpTelemetry),
            keys: keys.clone(),
        };
        let profile = Profile {
            dscp: self.dscp,
            ttl: self.ttl,
            treatment: self.treatment()?,
            size: self.size.unwrap_or(0),
            format: if self.ptp { Format::Ptp } else { Format::Ntp },
            keys,
            extensions: (!self.light).then_some(Extensions { ssid, stop_on_zero_ssid: false, tlvs }),
            ..Profile::new(reflector)
        };
        let least = profile.packet_size();
        ensure!(
            self.size.is_none_or(|size| size >= least),
            "these probes need a size of at least {least} bytes"
        );
        Ok(profile)
    }

    fn interval(&self) -> Nanos {
        self.interval.unwrap_or(SECOND)
    }

    fn print(&self, outcome: &(impl Display + Serialize)) -> serde_json::Result<String> {
        Ok(if self.json { serde_json::to_string_pretty(outcome)? + "\n" } else { outcome.to_string() })
    }

    fn schedule(&self) -> Schedule {
        self.schedule_with(Method::new(None).loss_threshold)
    }

    fn schedule_with(&self, default_timeout: Nanos) -> Schedule {
        let count = Some(self.count.unwrap_or(10).into()).filter(|&count| count > 0);
        let stream = match self.poisson {
            true => Stream::Poisson { mean: self.interval(), longest: None },
            false => Stream::Periodic { interval: self.interval() },
        };
        let loss_threshold = self.timeout.unwrap_or(default_timeout);
        let directional = self.stateful;
        Schedule::once(
            stream,
            count,
            Method { loss_threshold, directional, bins: summary::bins(), ..Method::new(count) },
        )
    }

    fn style(&self) -> Style {
        match (self.progress, self.quiet || self.json) {
            (true, _) => Style::Bar,
            (_, true) => Style::Silent,
            _ => Style::Lines,
        }
    }
}

/// With zero, an ICMP metric sends on each reply.
fn parse_interval(text: &str) -> Result<Nanos, &'static str> {
    if text == "0" { Ok(0) } else { parse_time(text) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_have_units_and_limits() {
        let read = ["0.2", "2s", "1.5ms", "10us", "9us", "0", "-1", "nan", "inf", "ms"]
            .map(|text| parse_time(text).ok());
        assert_eq!(read[..4], [200_000_000, 2_000_000_000, 1_500_000, 10_000].map(Some));
        assert_eq!(read[4..], [None; 6]);
    }
}
