//! The `from="..."` option of an authorized key: the addresses that it may be used from.
//!
//! As in OpenSSH, an address must match one pattern and none of those negated with `!`. Host names are
//! refused, because the agent looks up no client's name.

use std::net::IpAddr;
use std::str::FromStr;

#[derive(Clone, Debug)]
pub(crate) struct Sources {
    allowed: Vec<Network>,
    denied: Vec<Network>,
}

impl Sources {
    pub(crate) fn admit(&self, address: IpAddr) -> bool {
        let matches = |networks: &[Network]| networks.iter().any(|net| net.contains(address.to_canonical()));
        matches(&self.allowed) && !matches(&self.denied)
    }
}

impl FromStr for Sources {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let mut sources = Self { allowed: Vec::new(), denied: Vec::new() };
        for pattern in list.split(',').map(str::trim) {
            let (networks, pattern) = match pattern.strip_prefix('!') {
                Some(negated) => (&mut sources.denied, negated),
                None => (&mut sources.allowed, pattern),
            };
            networks.push(Network::parse(pattern).ok_or_else(|| {
                format!("from= takes addresses such as 192.0.2.1, 192.0.2.0/24 or 192.0.2.*, not {pattern:?}")
            })?);
        }
        Ok(sources)
    }
}

#[derive(Clone, Debug)]
enum Network {
    Any,
    Prefix { base: IpAddr, length: u32 },
}

impl Network {
    fn parse(pattern: &str) -> Option<Self> {
        if pattern == "*" {
            return Some(Self::Any);
        }
        if pattern.ends_with(".*") {
            let fixed = pattern.trim_end_matches(".*");
            let octets = fixed.split('.').count();
            let zeros = ".0".repeat(4_usize.checked_sub(octets).filter(|&open| open > 0)?);
            return Self::parse(&format!("{fixed}{zeros}/{}", 8 * octets));
        }
        let (base, length) = pattern.split_once('/').map_or((pattern, None), |(base, n)| (base, Some(n)));
        let base = base.parse::<IpAddr>().ok()?.to_canonical();
        let width = if base.is_ipv4() { 32 } else { 128 };
        let length = length.map_or(Ok(width), str::parse).ok()?;
        // Bits beyond the prefix are a slip that may admit far more than was meant.
        (length <= width && left_aligned(base).unbounded_shl(length) == 0)
            .then_some(Self::Prefix { base, length })
    }

    fn contains(&self, address: IpAddr) -> bool {
        match *self {
            Self::Any => true,
            Self::Prefix { base, length } => {
                base.is_ipv4() == address.is_ipv4()
                    && (left_aligned(base) ^ left_aligned(address)).leading_zeros() >= length
            }
        }
    }
}

fn left_aligned(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => u128::from(v4.to_bits()) << 96,
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_admit_exactly_their_addresses() {
        for (list, address, admitted) in [
            ("192.0.2.1", "192.0.2.1", true),
            ("192.0.2.1", "::ffff:192.0.2.1", true),
            ("192.0.2.1", "192.0.2.0", false),
            ("192.0.2.0/25", "192.0.2.127", true),
            ("192.0.2.0/25", "192.0.2.128", false),
            ("192.0.*.*", "192.0.9.9", true),
            ("192.0.2.*", "192.0.20.1", false),
            ("0.0.0.0/0", "2001:db8::1", false),
            ("192.0.2.1, 2001:db8::/32", "2001:db8::1", true),
            ("*,!192.0.2.7", "192.0.2.7", false),
            ("*,!192.0.2.7", "::1", true),
            ("!192.0.2.7", "192.0.2.8", false),
        ] {
            let sources: Sources = list.parse().unwrap();
            assert_eq!(sources.admit(address.parse().unwrap()), admitted, "{address} in {list}");
        }
    }

    #[test]
    fn patterns_that_cannot_be_honoured_are_refused() {
        for list in ["", "*.example.net", "192.0.2.?", "192.0.2.1/8", "192.0.2.0/33", "1.2.3.4.*", "*.*"] {
            assert!(list.parse::<Sources>().is_err(), "{list}");
        }
    }
}
