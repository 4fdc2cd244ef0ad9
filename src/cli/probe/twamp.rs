//! `ippmd probe --twamp`: one negotiated session.

use anyhow::{Context, bail, ensure};
use tokio_util::sync::CancellationToken;

use super::live::Live;
use super::summary::{self, Outcome};
use crate::cli::interruption::Interruption;
use crate::cli::packet_args::{DEFAULT_PORT, KeyArgs};
use crate::engine::{Engine, Schedule};
use crate::stats::Method;
use crate::sys::scope::Scope;
use crate::time::SECOND;
use crate::twamp::{MAX_KEY_ID, ModePolicy, Modes, OneShot, Padding, Secret, SessionRequest, Target};

/// The default of the model.
const MAX_COUNT_EXPONENT: u8 = 20;

#[derive(clap::Args)]
#[group(id = "twamp-options")]
#[command(next_help_heading = "TWAMP")]
pub(super) struct Args {
    /// Negotiate a TWAMP session with the server at HOST
    #[arg(long, conflicts_with_all = ["light", "ptp", "ssid", "tlv", "routing", "stateful"])]
    pub twamp: bool,
    /// One security mode and any extensions, parted by commas [default: open, or with a key the strongest offered]
    #[arg(short, long, value_delimiter = ',', requires = "twamp")]
    mode: Vec<Mode>,
    /// The server's name for the key
    #[arg(long, value_name = "ID", requires = "twamp")]
    key_id: Option<String>,
    /// The UDP port to ask the reflector for [default: a dynamic one]
    #[arg(long, value_name = "PORT", requires = "twamp")]
    pub reflector_port: Option<u16>,
    /// Name no addresses in the request, as is needed across NAT
    #[arg(long, requires = "twamp")]
    pub zero_addresses: bool,
    /// The reflector copies the numbers of probes, so loss has no known direction
    #[arg(long, requires = "twamp")]
    pub stateless: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Mode {
    #[value(alias = "unauthenticated")]
    Open,
    Authenticated,
    Encrypted,
    #[value(alias = "unauth-test-encrypt-control")]
    Mixed,
    IndividualSessionControl,
    ReflectOctets,
    SymmetricalSize,
    DscpEcn,
}

pub(super) async fn measure(
    args: &super::Args,
    engine: &Engine,
    mut interruption: Interruption,
) -> anyhow::Result<Outcome> {
    let (source, server) = args.ends(DEFAULT_PORT)?;
    let own = &args.twamp;
    let style = args.style();
    let scope = source.into_iter().chain([server]).fold(args.sender.scope(), Scope::or_zone_of);
    let target = Target {
        client: source.map(|source| source.ip()).filter(|ip| !ip.is_unspecified()),
        server,
        scope: scope.clone(),
        dscp: 0,
        mode_policy: own.mode_policy(&args.key)?,
        zero_addresses: own.zero_addresses,
    };
    let Schedule { stream, count, method, .. } = args.schedule();
    let schedule =
        Schedule::once(stream, count, Method { directional: !own.stateless, ..Method::clone(&method) });
    let request = SessionRequest {
        sender_port: source.map(|source| source.port()).filter(|&port| port != 0),
        reflector_port: own.reflector_port,
        interface: scope.interface,
        timeout: args.schedule().method.loss_threshold.cast_unsigned().div_ceil(SECOND.cast_unsigned())
            as u32,
        dscp: args.dscp,
        ttl: args.ttl,
        treatment: args.treatment()?,
        padding: args.size.map_or(Padding::Even, Padding::UpTo),
        ..SessionRequest::new(server.ip(), schedule)
    };

    let start = OneShot::start(engine, &target, &request, style.is_traced(), |it| {
        Live::new(style, count, it.to_string())
    });
    let (test, live) = tokio::select! {
        started = start => started?,
        _ = interruption.wait() => bail!("interrupted before the test began"),
    };
    let sender = test.sender;
    let reflector = test.reflector;
    let packet_size = test.packet_size;
    live.heading(&format!("TWAMP to {}, {packet_size} bytes", args.target));
    let stop = CancellationToken::new();
    let (tally, progress, details) =
        test.finish(live.follow(&mut interruption, || stop.cancel()), stop.cancelled()).await;
    Ok(Outcome {
        protocol: "twamp",
        sender,
        reflector,
        packet_size,
        interval: args.interval(),
        dscp: args.dscp,
        summary: summary::without_empty_bins(tally.context("the test ended without a result")?.summarize()),
        bad_hmac: progress.unauthentic,
        local_error: progress.local_error,
        extensions: None,
        session: Some(details),
    })
}

impl Args {
    pub fn mode_policy(&self, key: &KeyArgs) -> anyhow::Result<ModePolicy> {
        let secret = key.secret()?.map(|secret| Secret::new(secret.to_vec()));
        ensure!(self.key_id.is_some() == secret.is_some(), "TWAMP needs --key-id and a key together");
        let is_valid = |id: &String| (1..=MAX_KEY_ID).contains(&id.len());
        ensure!(self.key_id.iter().all(is_valid), "a key id has 1 to {MAX_KEY_ID} bytes");
        let bits = self.mode.iter().fold(Modes::default(), |bits, mode| bits | mode.bit());
        let preferences = match (bits.security().0.count_ones(), &secret) {
            (0, None) => vec![bits | Modes::OPEN],
            (0, Some(_)) => Modes::KEYED.map(|keyed| bits | keyed).into(),
            (1, Some(_)) if !bits.needs_key() => bail!("the open mode uses no key"),
            (1, None) if bits.needs_key() => bail!("this mode needs --key-id and a key"),
            (1, _) => vec![bits],
            _ => bail!("--mode takes only one of open, authenticated, encrypted and mixed"),
        };
        let key = self.key_id.clone().zip(secret);
        Ok(ModePolicy { preferences, dscp_ecn: false, key, max_count_exponent: MAX_COUNT_EXPONENT })
    }
}

impl Mode {
    fn bit(self) -> Modes {
        match self {
            Self::Open => Modes::OPEN,
            Self::Authenticated => Modes::AUTHENTICATED,
            Self::Encrypted => Modes::ENCRYPTED,
            Self::Mixed => Modes::MIXED,
            Self::IndividualSessionControl => Modes::INDIVIDUAL,
            Self::ReflectOctets => Modes::REFLECT_OCTETS,
            Self::SymmetricalSize => Modes::SYMMETRICAL,
            Self::DscpEcn => Modes::DSCP_ECN,
        }
    }
}
