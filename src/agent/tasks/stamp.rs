//! The task `stamp`: one STAMP or TWAMP Light test.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

use super::figures;
use super::options::{KeyFile, TestOptions};
use crate::engine::{Engine, PendingSummary};
use crate::lmap::{Capability, Function, Options, Outcome, Run, Task, VERSION};
use crate::stamp::keys::KeyChain;
use crate::stamp::sender::{Extensions, Profile};
use crate::stamp::{OneShot, oneshot};
use crate::time::Format;

pub(super) struct Stamp {
    pub engine: Arc<Engine>,
    pub keys: BTreeMap<String, PathBuf>,
}

impl Stamp {
    async fn measure(&self, run: &Run) -> Result<Outcome, String> {
        let mut options = Options::of(run)?;
        let stateful = options.flag("stateful")?;
        let light = options.flag("light")?;
        let ptp = options.flag("ptp")?;
        let common = TestOptions::read(&mut options, stateful)?;
        let key = KeyFile::read(&mut options, &self.keys)?;
        options.finish()?;
        let reflector = common.target().await?;
        let secret = key.secret().await?;
        if light && secret.is_some() {
            return Err("the options \"light\" and \"key\" exclude each other".into());
        }
        let profile = Profile {
            dscp: common.dscp,
            ttl: common.ttl,
            treatment: common.treatment,
            size: common.size.unwrap_or(0),
            format: if ptp { Format::Ptp } else { Format::Ntp },
            keys: secret.map(|secret| KeyChain::of_one(&secret)),
            extensions: (!light)
                .then(|| Extensions { ssid: rand::random_range(1..=u16::MAX), ..Default::default() }),
            ..Profile::new(reflector)
        };
        let size = profile.packet_size();
        if common.size.is_some_and(|wanted| wanted < size) {
            return Err(format!("these probes need a size of at least {size} bytes"));
        }
        let TestOptions { source, scope, schedule, .. } = common;
        let source = source.map(|source| (source, 0).into());
        let (pending, sink) = PendingSummary::new();
        let options = oneshot::Options { profile, schedule, source, scope, traced: false };
        let test = OneShot::start(&self.engine, &options, sink).map_err(|error| error.to_string())?;
        let summary =
            pending.or_else(run.stopped(), || test.stop()).await.ok_or("the test ended without a result")?;
        Ok(figures::outcome([test.source, reflector], size, &summary, test.progress().0.local_error))
    }
}

impl Task for Stamp {
    fn capability(&self) -> Capability {
        let function = Function { uri: "urn:ietf:rfc:8762".into(), roles: vec!["session-sender".into()] };
        Capability { name: "stamp".into(), version: Some(VERSION.into()), functions: vec![function] }
    }

    fn run<'a>(&'a self, run: &'a mut Run) -> Pin<Box<dyn Future<Output = Outcome> + Send + 'a>> {
        Box::pin(async move { self.measure(run).await.unwrap_or_else(Outcome::failure) })
    }
}
