//! Where names are looked up: the settings, `hosts(5)` and `resolv.conf(5)`. The files are read for each look-up.

use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::path::{Path, PathBuf};
use std::time::Duration;

use resolv_conf::ScopedIp;
use serde::Deserialize;

use super::message::PORT;
use crate::sys::scope::{Instance, Scope};

/// So much of each file is read.
const MAX_FILE: u64 = 1 << 20;

/// The limits of the C library.
const MAX_SERVERS: usize = 3;
const MAX_SEARCH_DOMAINS: usize = 6;
const MAX_ATTEMPTS: u32 = 5;
const MAX_TIMEOUT_SECONDS: u32 = 30;

/// The `[resolver]` table of the settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    /// In place of `/etc/resolv.conf`.
    servers: Vec<Server>,
    /// In which the servers are reached.
    network_instance: Instance,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct Server(SocketAddr);

/// What holds for one look-up.
pub(super) struct Sources {
    pub servers: Vec<SocketAddr>,
    pub instance: Instance,
    /// For each query to one server.
    pub timeout: Duration,
    pub attempts: u32,
    search: Vec<String>,
    /// A name with fewer dots is tried with the search list first.
    dots: usize,
    hosts: String,
}

impl Sources {
    /// An instance may have files of its own in `/etc/netns`, as for `ip netns exec`. Its servers are then asked in it.
    pub fn read(settings: &Settings, instance: &Instance) -> Self {
        let own = |file| read(&PathBuf::from_iter(["/etc/netns", instance.name()?, file]));
        let hosts = own("hosts").or_else(|| read("/etc/hosts".as_ref())).unwrap_or_default();
        if let Some(text) = own("resolv.conf") {
            return Self::parse(&text, hosts, instance);
        }
        if settings.servers.is_empty() {
            let text = read("/etc/resolv.conf".as_ref()).unwrap_or_default();
            return Self::parse(&text, hosts, &settings.network_instance);
        }
        let servers = settings.servers.iter().map(|server| server.0).collect();
        Self { servers, ..Self::parse("", hosts, &settings.network_instance) }
    }

    pub fn parse(resolv_conf: &str, hosts: String, instance: &Instance) -> Self {
        let (config, _) = resolv_conf::Config::parse_with_errors(resolv_conf.as_bytes());
        let servers = config.get_nameservers_or_local().into_iter().take(MAX_SERVERS);
        Self {
            servers: servers.map(|server| socket_address(server, instance)).collect(),
            instance: instance.clone(),
            timeout: Duration::from_secs(config.timeout.clamp(1, MAX_TIMEOUT_SECONDS).into()),
            attempts: config.attempts.clamp(1, MAX_ATTEMPTS),
            search: config.get_last_search_or_domain().take(MAX_SEARCH_DOMAINS).cloned().collect(),
            dots: config.ndots as usize,
            hosts,
        }
    }

    /// Of a name that this host knows by itself (RFC 6761, Section 6.3).
    pub fn local_addresses(&self, name: &str) -> Option<Vec<IpAddr>> {
        let name = name.strip_suffix('.').unwrap_or(name);
        let listed = self.hosts.lines().filter_map(|line| {
            let mut words = line.split('#').next()?.split_whitespace();
            let address = words.next()?.parse().ok()?;
            words.any(|word| word.eq_ignore_ascii_case(name)).then_some(address)
        });
        let mut addresses: Vec<IpAddr> = listed.collect();
        if name == "localhost" || name.ends_with(".localhost") {
            addresses.extend([IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()]);
        }
        (!addresses.is_empty()).then_some(addresses)
    }

    /// The names to ask for, in order.
    pub fn candidates(&self, name: &str) -> Vec<String> {
        let search = if name.ends_with('.') { &[] } else { &self.search[..] };
        let mut names: Vec<_> = search.iter().map(|domain| format!("{name}.{domain}")).collect();
        let place = if name.matches('.').count() >= self.dots { 0 } else { names.len() };
        names.insert(place, name.to_owned());
        names
    }
}

impl TryFrom<String> for Server {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let address = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, PORT)));
        address.map(Self).map_err(|_| format!("{text:?} is not an IP address, with or without a port"))
    }
}

fn socket_address(server: ScopedIp, instance: &Instance) -> SocketAddr {
    match server {
        ScopedIp::V4(address) => (address, PORT).into(),
        ScopedIp::V6(address, zone) => {
            let index = |name: String| {
                let scope = Scope::of(instance.clone()).or_interface(Some(name.as_str().into()));
                name.parse().ok().or_else(|| Some(scope.resolve().ok()?.id.interface))
            };
            SocketAddrV6::new(address, PORT, 0, zone.and_then(index).unwrap_or(0)).into()
        }
    }
}

fn read(path: &Path) -> Option<String> {
    let mut bytes = Vec::new();
    File::open(path).ok()?.take(MAX_FILE).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}
