//! Values in the settings that concern connections. One that parses is usable.

use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;

use crate::sys::scope::Instance;

/// A manager that the agent connects to (RFC 8071).
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct CallHome {
    pub(crate) host: Host,
    /// By default the one that is assigned to the protocol.
    pub(crate) port: Option<Within<1, 65_535>>,
    pub(crate) network_instance: Option<Instance>,
    #[serde(default = "Within::of::<30>")]
    pub(crate) keepalive_interval_seconds: Within<1, 7200>,
    #[serde(default = "Within::of::<3>")]
    pub(crate) keepalive_count: Within<1, 100>,
    /// The wait between calls starts at a second and doubles up to this.
    #[serde(default = "Within::of::<60>")]
    pub(crate) max_backoff_seconds: Within<1, 86_400>,
}

impl CallHome {
    /// Takes `instance`, unless it names one.
    pub(crate) fn inherit(&mut self, instance: &Instance) {
        self.network_instance.get_or_insert(instance.clone());
    }

    /// All but its timers.
    pub(super) fn destination(&self, default_port: u16) -> (String, u16, Instance) {
        let port = self.port.map_or(default_port, |port| port.0 as u16);
        (self.host.0.clone(), port, self.network_instance.clone().unwrap_or_default())
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "i64")]
pub(crate) struct Within<const MIN: u32, const MAX: u32>(pub u32);

impl<const MIN: u32, const MAX: u32> Within<MIN, MAX> {
    fn of<const VALUE: u32>() -> Self {
        Self(VALUE)
    }

    pub(crate) fn count(self) -> usize {
        self.0 as usize
    }

    pub(crate) fn seconds(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

impl<const MIN: u32, const MAX: u32> TryFrom<i64> for Within<MIN, MAX> {
    type Error = String;

    fn try_from(value: i64) -> Result<Self, String> {
        let within = u32::try_from(value).ok().filter(|value| (MIN..=MAX).contains(value));
        within.map(Self).ok_or_else(|| format!("{value} is not between {MIN} and {MAX}"))
    }
}

/// A host name or an IP address.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Host(pub String);

impl TryFrom<String> for Host {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(&text);
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        let (address, zone) =
            bare.split_once('%').map_or((bare, None), |(address, zone)| (address, Some(zone)));
        if is_name(bare) || (address.parse::<IpAddr>().is_ok() && zone.is_none_or(is_name)) {
            return Ok(Self(bare.to_owned()));
        }
        Err(format!("{text:?} is not a host name or an IP address; a port goes in `port`"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manager_needs_only_a_host() {
        for (host, bare) in [("nms.example", "nms.example"), ("[::1]", "::1"), ("fe80::1%lo", "fe80::1%lo")] {
            let manager: CallHome = toml::from_str(&format!("host = '{host}'")).unwrap();
            assert_eq!(manager.host.0, bare);
        }
    }

    #[test]
    fn nonsense_is_refused_with_the_reason() {
        let manager = |text| toml::from_str::<CallHome>(text).unwrap_err().message().to_owned();
        assert_eq!(manager("port = 1"), "missing field `host`");
        assert_eq!(manager("host = 'a'\nport = 65536"), "65536 is not between 1 and 65535");
        assert!(manager("host = 'a:4334'").ends_with("a port goes in `port`"));
        assert!(manager("host = ''").contains("is not a host name"));
    }
}
