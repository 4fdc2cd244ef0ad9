//! The task `twamp`: one negotiated TWAMP session.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::figures;
use super::options::{KeyFile, TestOptions};
use crate::engine::{Engine, PendingSummary};
use crate::lmap::{Capability, Function, Options, Outcome, Run, Task, VERSION};
use crate::time::SECOND;
use crate::twamp::{MAX_KEY_ID, ModePolicy, Modes, OneShot, Padding, Secret, SessionRequest, Target};

/// The default of `ietf-twamp`.
const MAX_COUNT_EXPONENT: u8 = 20;

pub(super) struct Twamp {
    pub engine: Arc<Engine>,
    pub keys: BTreeMap<String, PathBuf>,
}

/// The options that concern TWAMP-Control.
pub(super) struct Negotiation {
    pub mode_policy: ModePolicy,
    pub is_stateless: bool,
    pub reflector_port: Option<u16>,
    pub zero_addresses: bool,
}

impl Negotiation {
    pub fn read(options: &mut Options, secret: Option<Zeroizing<Vec<u8>>>) -> Result<Self, String> {
        let mode = options.read("mode", str::parse::<Modes>)?;
        let key_id = options.text("key-id")?;
        let key = match (key_id, secret) {
            (Some(id), Some(secret)) if (1..=MAX_KEY_ID).contains(&id.len()) => {
                Some((id, Secret::new(secret.to_vec())))
            }
            (None, None) => None,
            _ => return Err(format!("the option \"key\" goes with a \"key-id\" of 1 to {MAX_KEY_ID} bytes")),
        };
        if mode.is_some_and(|mode| !mode.security().0.is_power_of_two() || mode.needs_key() != key.is_some())
        {
            return Err("the mode needs one security mode, and a key unless that is unauthenticated".into());
        }
        Ok(Self {
            mode_policy: ModePolicy {
                preferences: Vec::from_iter(mode),
                dscp_ecn: false,
                key,
                max_count_exponent: MAX_COUNT_EXPONENT,
            },
            is_stateless: options.flag("stateless")?,
            reflector_port: options.number("reflector-port", 1..=u16::MAX)?,
            zero_addresses: options.flag("zero-addresses")?,
        })
    }
}

impl Twamp {
    async fn plan(&self, run: &Run) -> Result<(Target, SessionRequest), String> {
        let mut options = Options::of(run)?;
        let secret = KeyFile::read(&mut options, &self.keys)?.secret().await?;
        let Negotiation { mode_policy, is_stateless, reflector_port, zero_addresses } =
            Negotiation::read(&mut options, secret)?;
        let common = TestOptions::read(&mut options, !is_stateless)?;
        options.finish()?;
        let server = common.target().await?;
        let scope = common.scope.or_zone_of(server);
        let request = SessionRequest {
            reflector_port,
            interface: scope.interface.clone(),
            timeout: ((common.schedule.method.loss_threshold + SECOND - 1) / SECOND) as u32,
            dscp: common.dscp,
            ttl: common.ttl,
            treatment: common.treatment,
            padding: common.size.map_or(Padding::Even, Padding::UpTo),
            ..SessionRequest::new(server.ip(), common.schedule)
        };
        Ok((Target { client: common.source, server, scope, dscp: 0, mode_policy, zero_addresses }, request))
    }

    async fn measure(&self, run: &Run) -> Result<Outcome, String> {
        let (target, request) = self.plan(run).await?;
        let (test, pending) = tokio::select! {
            started = OneShot::start(&self.engine, &target, &request, false, |_| PendingSummary::new()) => {
                started.map_err(|failure| failure.to_string())?
            }
            () = run.stopped() => return Err("told to finish before the test began".into()),
        };
        let ends = [test.sender, test.reflector];
        let size = test.packet_size;
        let (summary, progress, _) = test.finish(pending.summary(), run.stopped()).await;
        Ok(figures::outcome(
            ends,
            size,
            &summary.ok_or("the test ended without a result")?,
            progress.local_error,
        ))
    }
}

impl Task for Twamp {
    fn capability(&self) -> Capability {
        let roles = vec!["control-client".into(), "session-sender".into()];
        let function = Function { uri: "urn:ietf:rfc:5357".into(), roles };
        Capability { name: "twamp".into(), version: Some(VERSION.into()), functions: vec![function] }
    }

    fn run<'a>(&'a self, run: &'a mut Run) -> Pin<Box<dyn Future<Output = Outcome> + Send + 'a>> {
        Box::pin(async move { self.measure(run).await.unwrap_or_else(Outcome::failure) })
    }
}
