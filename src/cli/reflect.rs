//! `ippmd reflect`: a STAMP and TWAMP Light reflector that needs no configuration.

use std::io::{self, Write};
use std::net::{Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::process::ExitCode;

use anyhow::Context;
use ipnet::{IpNet, Ipv6Net};

use super::interruption::Interruption;
use super::packet_args::{DEFAULT_PORT, HostArgs, KeyArgs, parse_dscp, resolve};
use crate::engine::{self, Engine, Replicas};
use crate::stamp::counters::{Counters, Discard, Routed};
use crate::stamp::keys::KeyChain;
use crate::stamp::offload::Offload;
use crate::stamp::peers::{Options, PeerLimits};
use crate::stamp::reflector::{Behaviour, Pattern, Reflector};
use crate::stamp::tlv::answer::Policy;
use crate::stamp::tlv::routing::answer::Permitted;
use crate::sys::scope::{Instance, Scope, ScopeWatch};
use crate::time::Format;
use crate::vitals::PanicMonitor;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where to answer; may be repeated. [::] is every address of both families, and port 0 picks a free port
    #[arg(short, long, value_name = "ADDRESS[:PORT]", default_value = "[::]:862")]
    listen: Vec<String>,
    /// Answer only on this interface
    #[arg(short = 'I', long, value_name = "NAME")]
    interface: Option<Box<str>>,
    /// Answer in this VRF, or else in this namespace of `ip netns`
    #[arg(long, value_name = "NAME", conflicts_with = "kernel")]
    network_instance: Option<Instance>,
    /// Copy each probe's sequence number, instead of counting each sender's replies
    #[arg(long)]
    stateless: bool,
    /// The DSCP of replies [default: that of the probe]
    #[arg(short, long, value_parser = parse_dscp)]
    dscp: Option<u8>,
    /// Write timestamps in the PTP format
    #[arg(long)]
    ptp: bool,
    /// Answer at most so many probes a second at each --listen
    #[arg(long, value_name = "RATE")]
    rate_limit: Option<NonZeroU32>,
    /// Let senders have their replies sent to addresses in this prefix; may be repeated
    #[arg(long, value_name = "PREFIX")]
    permit_return_address: Vec<IpNet>,
    /// Let senders have their replies sent by way of SRv6 segments in this prefix; may be repeated
    #[arg(long, value_name = "PREFIX")]
    permit_return_segment: Vec<Ipv6Net>,
    /// Answer in the kernel, by an eBPF program, whatever it can
    #[arg(long, conflicts_with_all = ["key", "key_file"], hide = cfg!(not(feature = "kernel-reflector")))]
    kernel: bool,
    #[command(flatten)]
    key: KeyArgs,
    #[command(flatten)]
    host: HostArgs,
}

#[tokio::main(flavor = "current_thread")]
pub(super) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut interruption = Interruption::catch()?;
    args.host.state_clock_error();
    let keys = args.key.secret()?.map(|secret| KeyChain::of_one(&secret));
    let permitted_dscp = args.dscp.map_or(u64::MAX, |dscp| 1 << dscp);
    let segments = args.permit_return_segment.iter().map(|&prefix| prefix.into()).collect();
    let return_paths = Permitted { addresses: args.permit_return_address.clone(), segments };
    let behaviour = Behaviour {
        dscp: args.dscp,
        format: if args.ptp { Format::Ptp } else { Format::Ntp },
        tlvs: Some(Policy { keys: keys.clone(), permitted_dscp, return_paths, ..Policy::default() }),
        keys,
        ssid: None,
        rate_limit: args.rate_limit,
        uses_kernel: args.kernel,
        treatment: args.host.treatment()?,
    };
    let panic_monitor = PanicMonitor::default();
    let engine = Engine::start(&engine::Settings::default(), &panic_monitor)?;
    let limits = PeerLimits::new(Options { stateful: !args.stateless, ..Options::default() });
    let instance = args.network_instance.clone().unwrap_or_default();
    let scope = Scope::of(instance).or_interface(args.interface.clone());
    let mut scope_watch = ScopeWatch::new(scope.clone(), scope.resolve()?.id);
    let mut reflectors = Vec::new();
    for text in &args.listen {
        for address in resolve(text, DEFAULT_PORT, &scope)? {
            let pattern = pattern(address, scope.clone())?;
            reflectors.push(pattern.attach(
                &engine,
                pattern.bind(&engine)?,
                behaviour.clone(),
                limits.clone(),
            ));
        }
    }
    if args.kernel {
        let offload = Offload::start(&engine).map_err(anyhow::Error::msg)?;
        for reflector in &reflectors {
            let entry = offload.add_entry().map_err(anyhow::Error::msg)?;
            reflector.post(|reflector, _| reflector.kernel = Some(entry));
        }
    }
    engine.flush();
    let addresses =
        reflectors.iter().flat_map(Replicas::bindings).map(|binding| binding.address().to_string());
    writeln!(io::stdout(), "ippmd ready: reflecting on {}", addresses.collect::<Vec<_>>().join(", "))?;

    tokio::select! {
        _ = interruption.wait() => {}
        part = panic_monitor.failure() => anyhow::bail!("{part} has panicked"),
        () = scope_watch.stale() => anyhow::bail!("the reflector{scope} has lost its interface or its network instance"),
    }
    // Whoever read the ready line may have closed the pipe.
    let _ = writeln!(io::stdout(), "{}", totals(&reflectors, &engine));
    Ok(ExitCode::SUCCESS)
}

fn pattern(address: SocketAddr, scope: Scope) -> anyhow::Result<Pattern> {
    let zone = match address {
        SocketAddr::V6(address) if address.scope_id() != 0 => {
            let name = scope.interface_name(address.scope_id());
            Some(name.with_context(|| format!("there is no interface with index {}", address.scope_id()))?)
        }
        _ => None,
    };
    let local = Some(address.ip()).filter(|&address| address != Ipv6Addr::UNSPECIFIED);
    let scope = Scope { interface: zone.or(scope.interface), ..scope };
    Ok(Pattern { port: address.port(), local, scope, ..Pattern::default() })
}

fn totals(reflectors: &[Replicas<Reflector>], engine: &Engine) -> String {
    let counters: Vec<_> = reflectors.iter().filter_map(Reflector::counters).collect();
    let discards = Discard::ALL
        .map(|reason| (reason.name(), counters.iter().map(|it| it.discards[reason as usize]).sum()));
    let discards = discards.into_iter().chain([("socket-overflow", engine.discards().overflow)]);
    let routed =
        Routed::ALL.map(|fate| (fate.name(), counters.iter().map(|it| it.routed[fate as usize]).sum()));
    let discards = discards.chain(routed);
    let discards =
        discards.filter(|&(_, count)| count > 0).map(|(reason, count)| format!(", {count} {reason}"));
    let [all, by_kernel] = [|it: &Counters| it.sent, |it: &Counters| it.sent_by_kernel]
        .map(|count| counters.iter().map(count).sum::<u64>());
    let by_kernel = if by_kernel > 0 { format!(" ({by_kernel} in the kernel)") } else { String::new() };
    format!("{all} answered{by_kernel}{}", discards.collect::<String>())
}
