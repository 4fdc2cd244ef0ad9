//! The Modes field: what a server offers, and what one connection has agreed on.

use std::fmt;
use std::ops::BitOr;
use std::str::FromStr;

/// Any set of mode bits. Its text form is that of the YANG type `twamp-modes`, which lacks `DSCP_ECN`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Modes(pub u32);

impl Modes {
    pub const OPEN: Self = Self(1);
    pub const AUTHENTICATED: Self = Self(1 << 1);
    pub const ENCRYPTED: Self = Self(1 << 2);
    /// RFC 5618.
    pub const MIXED: Self = Self(1 << 3);
    /// RFC 5938.
    pub const INDIVIDUAL: Self = Self(1 << 4);
    /// RFC 6038.
    pub const REFLECT_OCTETS: Self = Self(1 << 5);
    /// RFC 6038.
    pub const SYMMETRICAL: Self = Self(1 << 6);
    /// RFC 7717.
    pub const IKEV2: Self = Self(1 << 7);
    /// RFC 7750.
    pub const DSCP_ECN: Self = Self(1 << 8);

    /// The modes that need a key, the strongest first.
    pub const KEYED: [Self; 3] = [Self::ENCRYPTED, Self::AUTHENTICATED, Self::MIXED];

    const SECURITY: u32 = 0xf;
    const KNOWN: u32 = 0x1ff;
    const NAMES: [&str; 8] = [
        "unauthenticated",
        "authenticated",
        "encrypted",
        "unauth-test-encrypt-control",
        "individual-session-control",
        "reflect-octets",
        "symmetrical-size",
        "IKEv2Derived",
    ];

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// Without the bits that a receiver must ignore (RFC 4656, Section 3.1).
    pub fn known(self) -> Self {
        Self(self.0 & Self::KNOWN)
    }

    /// Only the four bits of which a connection uses exactly one.
    pub fn security(self) -> Self {
        Self(self.0 & Self::SECURITY)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn needs_key(self) -> bool {
        Self::KEYED.iter().any(|&keyed| self.contains(keyed))
    }

    pub fn with(self, other: Self, wanted: bool) -> Self {
        if wanted { self | other } else { self }
    }
}

impl BitOr for Modes {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl fmt::Display for Modes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let set = Self::NAMES.iter().zip(0..).filter(|&(_, bit)| self.0 >> bit & 1 == 1);
        f.write_str(&set.map(|(&name, _)| name).collect::<Vec<_>>().join(" "))
    }
}

impl FromStr for Modes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.split_whitespace().try_fold(Self(0), |modes, word| {
            let bit = Self::NAMES.iter().position(|&name| name == word);
            Ok(modes | Self(1 << bit.ok_or_else(|| format!("there is no mode {word:?}"))?))
        })
    }
}

/// What a connection uses: one security mode, and any extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mode(Modes);

impl Mode {
    pub fn new(bits: Modes) -> Option<Self> {
        bits.security().0.is_power_of_two().then_some(Self(bits.known()))
    }

    pub fn bits(self) -> Modes {
        self.0
    }

    pub fn has(self, bits: Modes) -> bool {
        self.0.contains(bits)
    }

    pub fn protects_control(self) -> bool {
        self.0.needs_key()
    }

    pub fn protects_tests(self) -> bool {
        self.has(Modes::AUTHENTICATED) || self.has(Modes::ENCRYPTED)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_in_the_order_of_their_bits() {
        let modes: Modes = "symmetrical-size  encrypted".parse().unwrap();
        assert_eq!(modes, Modes(0x44));
        assert_eq!((modes | Modes::DSCP_ECN).to_string(), "encrypted symmetrical-size");
        assert!("open".parse::<Modes>().is_err());
    }

    #[test]
    fn a_mode_has_exactly_one_security_bit() {
        assert_eq!([0, 3, 0x10, 0xc].map(|bits| Mode::new(Modes(bits))), [None; 4]);
        assert_eq!(Mode::new(Modes(0x8000_0118)).unwrap().bits(), Modes(0x118));
    }
}
