//! A stub resolver (RFC 1034, Section 5.3.1). Unlike the C library's, it tells how long an answer holds, needs no
//! thread for each look-up, and can ask inside a network instance.

mod config;
pub(crate) mod message;
#[cfg(test)]
mod tests;
mod transport;

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use config::Settings;
use config::Sources;
use message::{Query, Rcode};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::sys::scope::Instance;

/// A TTL is held within these.
const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(86_400);

/// The TTL of an entry in the hosts file.
const HOSTS_TTL: Duration = Duration::from_secs(30);

/// How long a failure is remembered.
pub(crate) const FAILURE_TTL: Duration = Duration::from_secs(2);

/// Each holds one socket.
const MAX_CONCURRENT: usize = 64;
const MAX_CACHED: usize = 16_384;

pub(crate) struct Resolver {
    settings: Settings,
    cache: Mutex<HashMap<(String, Family, Instance), Entry>>,
    permits: Semaphore,
}

/// Locked during a look-up, so that all who want one name share one.
type Entry = Arc<tokio::sync::Mutex<Option<(Instant, Result<Answer, LookupError>)>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Family {
    Ipv4,
    Ipv6,
}

#[derive(Clone, Debug)]
pub(crate) struct Answer {
    /// At least one.
    pub addresses: Arc<[IpAddr]>,
    pub expires: Instant,
    /// What the name servers took, if they were asked.
    pub time: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum LookupError {
    #[error("it is not a domain name in ASCII")]
    Malformed,
    #[error("there is no such name (NXDOMAIN)")]
    NoSuchName,
    #[error("it has no {}address", .0.map(|family| format!("{family} ")).unwrap_or_default())]
    NoAddress(Option<Family>),
    #[error("{0}")]
    Failed(Arc<str>),
}

impl Resolver {
    pub fn new(settings: Settings) -> Self {
        Self { settings, cache: Mutex::default(), permits: Semaphore::new(MAX_CONCURRENT) }
    }

    /// For a test in `instance`. It can be cancelled.
    pub async fn look_up(
        &self,
        name: &str,
        family: Family,
        instance: &Instance,
    ) -> Result<Answer, LookupError> {
        let name = name.to_ascii_lowercase();
        let entry = self.entry((name.clone(), family, instance.clone()));
        let mut entry = entry.lock().await;
        if let Some((_, known)) = entry.as_ref().filter(|(expires, _)| Instant::now() < *expires) {
            return known.clone();
        }
        let _permit = self.permits.acquire().await;
        let found = ask(&Sources::read(&self.settings, instance), &name, family).await;
        let expires = found.as_ref().map_or(Instant::now() + FAILURE_TTL, |answer| answer.expires);
        entry.insert((expires, found)).1.clone()
    }

    fn entry(&self, key: (String, Family, Instance)) -> Entry {
        let mut cache = self.cache.lock();
        if cache.len() >= MAX_CACHED && !cache.contains_key(&key) {
            cache.clear();
        }
        cache.entry(key).or_default().clone()
    }
}

impl Default for Resolver {
    fn default() -> Self {
        Self::new(Settings::default())
    }
}

/// Tries the hosts file, and then each name that the search list makes.
async fn ask(sources: &Sources, name: &str, family: Family) -> Result<Answer, LookupError> {
    let started = Instant::now();
    if let Some(mut addresses) = sources.local_addresses(name) {
        addresses.retain(|&address| Family::of(address) == family);
        if addresses.is_empty() {
            return Err(LookupError::NoAddress(Some(family)));
        }
        return Ok(Answer { addresses: addresses.into(), expires: started + HOSTS_TTL, time: None });
    }
    Query::new(name, family.record_type()).ok_or(LookupError::Malformed)?;
    let mut error = LookupError::NoSuchName;
    for query in sources.candidates(name).iter().filter_map(|name| Query::new(name, family.record_type())) {
        let found = transport::ask_servers(sources, &query).await?;
        if !found.addresses.is_empty() {
            let ttl = Duration::from_secs(found.ttl.into()).clamp(SHORTEST_TTL, LONGEST_TTL);
            let now = Instant::now();
            return Ok(Answer {
                addresses: found.addresses.into(),
                expires: now + ttl,
                time: Some(now - started),
            });
        }
        if found.rcode == Rcode::NO_ERROR {
            error = LookupError::NoAddress(Some(family));
        }
    }
    Err(error)
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    pub fn other(self) -> Self {
        if self == Self::Ipv4 { Self::Ipv6 } else { Self::Ipv4 }
    }

    pub fn record_type(self) -> u16 {
        if self == Self::Ipv4 { message::A } else { message::AAAA }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Ipv4 { "IPv4" } else { "IPv6" })
    }
}
