//! The options that every two-way test has.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use tokio::task::spawn_blocking;
use zeroize::Zeroizing;

use crate::auth::shared_key;
use crate::engine::{Schedule, Stream};
use crate::lmap::Options;
use crate::stats::Method;
use crate::sys::scope::Scope;
use crate::sys::udp::{DEFAULT_TTL, MAX_PAYLOAD, Treatment};
use crate::time::{MICROSECOND, MILLISECOND, SECOND};
use crate::yang::file::read_text;

/// Of STAMP and of TWAMP-Control alike (RFC 8545).
const DEFAULT_PORT: u16 = 862;

pub(super) struct TestOptions {
    host: String,
    port: u16,
    pub source: Option<IpAddr>,
    pub scope: Scope,
    /// The UDP payload.
    pub size: Option<usize>,
    pub dscp: u8,
    pub ttl: u8,
    pub treatment: Treatment,
    pub schedule: Schedule,
}

impl TestOptions {
    /// `directional` is as in [`Method`].
    pub fn read(options: &mut Options, directional: bool) -> Result<Self, String> {
        let host = options.text("target")?.ok_or("it needs the option \"target\"")?;
        let count =
            Some(options.number("count", 0..=u32::MAX.into())?.unwrap_or(10)).filter(|count| *count > 0);
        let micros = Stream::MIN_INTERVAL / MICROSECOND..=86_400 * SECOND / MICROSECOND;
        let interval = options.number("interval-us", micros)?.map_or(SECOND, |micros| micros * MICROSECOND);
        let stream = match options.flag("poisson")? {
            true => Stream::Poisson { mean: interval, longest: None },
            false => Stream::Periodic { interval },
        };
        let mut method = Method { directional, ..Method::new(count) };
        if let Some(millis) = options.number("loss-threshold-ms", 1..=3_600_000)? {
            method.loss_threshold = millis * MILLISECOND;
        }
        Ok(Self {
            host,
            port: options.number("port", 1..=u16::MAX)?.unwrap_or(DEFAULT_PORT),
            source: options.read("source", str::parse)?,
            scope: scope(options)?,
            size: options.number("size", 1..=MAX_PAYLOAD)?,
            dscp: options.number("dscp", 0..=63)?.unwrap_or(0),
            ttl: options.number("ttl", 1..=u8::MAX)?.unwrap_or(DEFAULT_TTL),
            treatment: Treatment {
                fwmark: options.number("fwmark", 1..=u32::MAX)?.unwrap_or(0),
                priority: options.number("priority", 0..=u32::MAX)?,
                may_fragment: options.flag("fragment")?,
            },
            schedule: Schedule::once(stream, count, method),
        })
    }

    pub async fn target(&self) -> Result<SocketAddr, String> {
        resolve(&self.host, self.port, self.source, &self.scope).await
    }
}

pub(super) fn scope(options: &mut Options) -> Result<Scope, String> {
    Ok(Scope {
        instance: options.read("network-instance", str::parse)?.unwrap_or_default(),
        interface: options.text("interface")?.map(Into::into),
        member_link: None,
    })
}

/// The first of a host's addresses that suits the source.
pub(super) async fn resolve(
    host: &str,
    port: u16,
    source: Option<IpAddr>,
    scope: &Scope,
) -> Result<SocketAddr, String> {
    let numbered = scope.number_zone(host).map_err(|cause| cause.to_string())?;
    let found = tokio::net::lookup_host((numbered, port)).await;
    let mut found = found.map_err(|cause| format!("cannot resolve {host:?}: {cause}"))?.map(|mut address| {
        address.set_ip(address.ip().to_canonical());
        address
    });
    let suits = |address: &SocketAddr| source.is_none_or(|source| source.is_ipv4() == address.is_ipv4());
    found.find(suits).ok_or_else(|| format!("{host:?} has no address of the source's family"))
}

/// The file that the option `key` names, if it is given.
pub(super) struct KeyFile(Option<PathBuf>);

impl KeyFile {
    /// `keys` are the files that it may name.
    pub fn read(options: &mut Options, keys: &BTreeMap<String, PathBuf>) -> Result<Self, String> {
        options.read("key", |name| keys.get(name).cloned().ok_or("the settings have no such key")).map(Self)
    }

    /// Each run reads the file anew, so that a key can be changed.
    pub async fn secret(self) -> Result<Option<Zeroizing<Vec<u8>>>, String> {
        let Some(file) = self.0 else { return Ok(None) };
        let read = move || {
            let text = Zeroizing::new(read_text(&file).map_err(|error| error.to_string())?);
            shared_key::parse(&text).map_err(|cause| format!("{}: {cause}", file.display()))
        };
        spawn_blocking(read).await.map_err(|error| error.to_string())?.map(Some)
    }
}
