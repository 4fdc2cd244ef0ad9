//! Arguments that `probe`, `reflect` and `trace` share.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::Context;
use zeroize::Zeroizing;

use crate::auth::shared_key;
use crate::engine::Stream;
use crate::sys::clock;
use crate::sys::scope::{Instance, Scope};
use crate::sys::udp::Treatment;
use crate::time::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::yang::file::read_text;

/// The port of STAMP and TWAMP Light (RFC 8545).
pub(super) const DEFAULT_PORT: u16 = 862;

// Where probes are sent from.
#[derive(clap::Args)]
pub(super) struct SenderArgs {
    /// Send from this address
    #[arg(short = 'S', long, value_name = "ADDRESS[:PORT]")]
    pub source: Option<String>,
    /// Send through this interface
    #[arg(short = 'I', long, value_name = "NAME")]
    interface: Option<Box<str>>,
    /// Measure in this VRF, or else in this namespace of `ip netns`
    #[arg(long, value_name = "NAME")]
    network_instance: Option<Instance>,
    /// Use IPv4 only
    #[arg(short = '4', conflicts_with = "ipv6")]
    ipv4: bool,
    /// Use IPv6 only
    #[arg(short = '6')]
    ipv6: bool,
}

// What concerns this host alone.
#[derive(clap::Args)]
pub(super) struct HostArgs {
    #[command(flatten)]
    steering: SteeringArgs,
    /// The error of this host's synchronized clock, where the time daemon tells the kernel none
    #[arg(long, value_name = "MICROSECONDS")]
    clock_error_us: Option<clock::StatedError>,
}

#[derive(clap::Args)]
pub(super) struct SteeringArgs {
    /// The mark that routing rules and the firewall see on our packets, such as 7 or 0x10
    #[arg(long, value_name = "MARK", value_parser = parse_number)]
    fwmark: Option<u32>,
    /// The priority that queueing disciplines see on our packets
    #[arg(long, value_parser = parse_number)]
    priority: Option<u32>,
}

impl SenderArgs {
    pub fn scope(&self) -> Scope {
        Scope::of(self.network_instance.clone().unwrap_or_default()).or_interface(self.interface.clone())
    }

    /// Whether the family is IPv4, if one was chosen.
    pub fn is_ipv4(&self) -> Option<bool> {
        (self.ipv4 || self.ipv6).then_some(self.ipv4)
    }

    /// The source if one is given, and an address of `destination` in its family.
    pub fn ends(
        &self,
        destination: &str,
        default_port: u16,
    ) -> anyhow::Result<(Option<SocketAddr>, SocketAddr)> {
        let pick = |text: &str, port, ipv4: Option<bool>| {
            let found = resolve(text, port, &self.scope())?
                .into_iter()
                .find(|it| ipv4.is_none_or(|ipv4| ipv4 == it.is_ipv4()));
            found.with_context(|| {
                format!("{text} has no IPv{} address", if ipv4 == Some(false) { 6 } else { 4 })
            })
        };
        let source = self.source.as_deref().map(|text| pick(text, 0, self.is_ipv4())).transpose()?;
        Ok((
            source,
            pick(destination, default_port, source.map(|source| source.is_ipv4()).or(self.is_ipv4()))?,
        ))
    }
}

impl HostArgs {
    pub fn state_clock_error(&self) {
        clock::Settings { synchronized: None, error_us: self.clock_error_us }.apply();
    }

    pub fn treatment(&self) -> std::io::Result<Treatment> {
        self.steering.treatment()
    }
}

impl SteeringArgs {
    /// Fails if this process may not ask for it.
    pub fn treatment(&self) -> std::io::Result<Treatment> {
        let treatment =
            Treatment { fwmark: self.fwmark.unwrap_or(0), priority: self.priority, may_fragment: false };
        treatment.check_permission().map(|()| treatment)
    }
}

fn parse_number(text: &str) -> Result<u32, &'static str> {
    let number =
        text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u32::from_str_radix(digits, 16));
    number.map_err(|_| "it is a number of up to 32 bits, such as 7 or 0x10")
}

#[derive(clap::Args)]
#[group(multiple = false)]
pub(super) struct KeyArgs {
    /// Use the authenticated mode with this key: text, or "hex:" and digits. Other users can see it in `ps`
    #[arg(short, long)]
    key: Option<String>,
    /// As --key, from the first line of a file
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl KeyArgs {
    pub fn secret(&self) -> anyhow::Result<Option<Zeroizing<Vec<u8>>>> {
        let text = Zeroizing::new(match (&self.key, &self.key_file) {
            (Some(key), _) => key.clone(),
            (_, Some(file)) => read_text(file)?,
            (None, None) => return Ok(None),
        });
        shared_key::parse(&text).map(Some).map_err(anyhow::Error::msg)
    }
}

/// The parts of `HOST`, `HOST:PORT` or `[ADDRESS]:PORT`.
pub(super) fn split_port(text: &str) -> anyhow::Result<(&str, Option<u16>)> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
            (host, Some(port.parse().ok().with_context(|| format!("{port:?} is not a port number"))?))
        }
        _ => (text, None),
    };
    Ok((host.trim_start_matches('[').trim_end_matches(']'), port))
}

/// The addresses of a host as [`split_port`] takes it. An IPv6 address may have a zone.
pub(super) fn resolve(text: &str, default_port: u16, scope: &Scope) -> anyhow::Result<Vec<SocketAddr>> {
    let (host, port) = split_port(text)?;
    let port = port.unwrap_or(default_port);
    let host = &*scope.number_zone(host)?;
    let found = (host, port).to_socket_addrs().with_context(|| format!("cannot resolve {host:?}"))?;
    let unmapped = |address: SocketAddr| match address.ip().to_canonical() {
        IpAddr::V4(ipv4) => (ipv4, port).into(),
        IpAddr::V6(_) => address,
    };
    Ok(found.map(unmapped).collect())
}

pub(super) fn parse_time(text: &str) -> Result<Nanos, &'static str> {
    let units = [("us", MICROSECOND), ("µs", MICROSECOND), ("ms", MILLISECOND), ("s", SECOND), ("", SECOND)];
    let nanos = units
        .iter()
        .find_map(|&(suffix, unit)| Some(text.strip_suffix(suffix)?.parse::<f64>().ok()? * unit as f64));
    let nanos = nanos.map(|nanos| nanos.round() as Nanos);
    let allowed = Stream::MIN_INTERVAL..=86_400 * SECOND;
    nanos
        .filter(|nanos| allowed.contains(nanos))
        .ok_or("a time lies between 10us and a day, such as 0.2 or 50ms")
}

/// A number, or the name of a per-hop behaviour.
pub(super) fn parse_dscp(text: &str) -> Result<u8, &'static str> {
    match *text.to_ascii_lowercase().as_bytes() {
        [b'e', b'f'] => Ok(46),
        [b'c', b's', class @ b'0'..=b'7'] => Ok((class - b'0') << 3),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => Ok((class - b'0') << 3 | (drop - b'0') << 1),
        _ => text
            .parse()
            .ok()
            .filter(|&dscp| dscp < 64)
            .ok_or("a DSCP is 0 to 63, ef, cs0 to cs7 or af11 to af43"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_address() {
        let forms =
            ["192.0.2.1", "192.0.2.1:5", "::1", "[::1]", "[::1]:5", "::ffff:192.0.2.1", "[fe80::1%lo]:5"];
        let read = forms.map(|text| resolve(text, 862, &Scope::default()).unwrap()[0].to_string());
        let expected = [
            "192.0.2.1:862",
            "192.0.2.1:5",
            "[::1]:862",
            "[::1]:862",
            "[::1]:5",
            "192.0.2.1:862",
            "[fe80::1%1]:5",
        ];
        assert_eq!(read, expected);
        assert_eq!(
            resolve("[::1]:65536", 862, &Scope::default()).unwrap_err().to_string(),
            "\"65536\" is not a port number"
        );
    }

    #[test]
    fn dscp_names() {
        let read = ["EF", "af41", "cs6", "63", "64", "af44"].map(|text| parse_dscp(text).ok());
        assert_eq!(read, [Some(46), Some(34), Some(48), Some(63), None, None]);
    }
}
