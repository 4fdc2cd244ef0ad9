//! Which address a check or a trace goes to: the host's, if the settings allow it.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use serde::Deserialize;

use super::resolver::{self, Family, LookupError, Resolver};
use crate::sys::scope::Instance;
use crate::sys::udp::is_unicast;

/// By default it allows any address, and has the system's name servers.
#[derive(Default)]
pub(crate) struct Targets {
    pub allowed: AllowedTargets,
    resolver: Resolver,
}

/// The `[targets]` table of the settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct AllowedTargets {
    /// Without it, any address.
    allow: Option<Vec<Prefix>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct Prefix(IpNet);

/// A host's address, and how it was found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Target {
    pub address: IpAddr,
    /// When its name is to be looked up again. Absent if the host was given as an address.
    pub expires: Option<Instant>,
    /// How long the name servers took. Absent if none was asked.
    pub lookup_time: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum NotAllowed {
    #[error("{0} is not in the prefixes that `targets.allow` lists in the agent's settings")]
    Unlisted(IpAddr),
    #[error("{0} is not the address of one host")]
    NotUnicast(IpAddr),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum TargetError {
    #[error("cannot look up {0}: {1}")]
    Lookup(String, LookupError),
    #[error("{0} is not an {1} address")]
    Family(IpAddr, Family),
    #[error(transparent)]
    NotAllowed(#[from] NotAllowed),
}

impl Targets {
    pub fn new(allowed: AllowedTargets, resolver: resolver::Settings) -> Self {
        Self { allowed, resolver: Resolver::new(resolver) }
    }

    /// The address of `host`, which is one or a name. Without a `family`, IPv4 is tried first. An address that is
    /// `in_use` is kept for as long as the name has it.
    pub async fn find(
        &self,
        host: &str,
        family: Option<Family>,
        instance: &Instance,
        in_use: Option<IpAddr>,
    ) -> Result<Target, TargetError> {
        if let Ok(address) = host.parse() {
            return self.admit(address, family);
        }
        let first = family.or(in_use.map(Family::of)).unwrap_or(Family::Ipv4);
        let mut found = self.resolver.look_up(host, first, instance).await;
        if family.is_none() && matches!(found, Err(LookupError::NoAddress(_))) {
            found = self.resolver.look_up(host, first.other(), instance).await.map_err(|error| match error {
                LookupError::NoAddress(_) => LookupError::NoAddress(None),
                error => error,
            });
        }
        let answer = found.map_err(|error| TargetError::Lookup(host.to_owned(), error))?;
        let allowed = || answer.addresses.iter().copied().filter(|&it| self.allowed.check(it).is_ok());
        let chosen = allowed().find(|&it| Some(it) == in_use).or_else(|| allowed().next());
        let target = self.admit(chosen.unwrap_or(answer.addresses[0]), family)?;
        Ok(Target { expires: Some(answer.expires), lookup_time: answer.time, ..target })
    }

    fn admit(&self, address: IpAddr, family: Option<Family>) -> Result<Target, TargetError> {
        let address = address.to_canonical();
        if let Some(family) = family.filter(|&family| family != Family::of(address)) {
            return Err(TargetError::Family(address, family));
        }
        self.allowed.check(address)?;
        Ok(Target { address, expires: None, lookup_time: None })
    }
}

impl AllowedTargets {
    pub fn check(&self, address: IpAddr) -> Result<(), NotAllowed> {
        let address = address.to_canonical();
        if !is_unicast(address) {
            return Err(NotAllowed::NotUnicast(address));
        }
        match &self.allow {
            Some(prefixes) if !prefixes.iter().any(|Prefix(prefix)| prefix.contains(&address)) => {
                Err(NotAllowed::Unlisted(address))
            }
            _ => Ok(()),
        }
    }
}

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let prefix = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        match prefix {
            Ok(prefix) if prefix != prefix.trunc() => {
                Err(format!("{text} has bits set beyond its length; the prefix is {}", prefix.trunc()))
            }
            Ok(prefix) => Ok(Self(prefix)),
            Err(_) => Err(format!("{text:?} is not a prefix, such as 192.0.2.0/24, or an address")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(settings: &str, address: &str) -> bool {
        toml::from_str::<AllowedTargets>(settings).unwrap().check(address.parse().unwrap()).is_ok()
    }

    #[test]
    fn only_listed_prefixes_are_allowed_in_any_spelling() {
        let settings = "allow = ['192.0.2.0/25', '198.51.100.7', '::/0']";
        let addresses = ["192.0.2.127", "192.0.2.128", "198.51.100.7", "::ffff:192.0.2.1", "::ffff:10.0.0.1"];
        assert_eq!(addresses.map(|it| allows(settings, it)), [true, false, true, true, false]);
        assert!(allows("", "10.0.0.1"));
        assert!(!allows("allow = []", "10.0.0.1"));
    }

    /// Linux takes the unspecified address for loopback.
    #[test]
    fn what_is_not_one_host_is_never_allowed() {
        for address in ["0.0.0.0", "::", "::ffff:0.0.0.0", "224.0.0.1", "255.255.255.255", "ff02::1"] {
            assert!(!allows("", address), "{address}");
        }
    }

    #[test]
    fn a_mistyped_prefix_is_refused() {
        let refusal = |text| toml::from_str::<AllowedTargets>(text).unwrap_err().message().to_owned();
        assert!(refusal("allow = ['192.0.2.1/24']").ends_with("the prefix is 192.0.2.0/24"));
        assert!(refusal("allow = ['example.net']").contains("is not a prefix"));
    }
}
