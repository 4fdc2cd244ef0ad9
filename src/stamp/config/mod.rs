//! Reads the configuration into typed values, and refuses what the schema cannot.

mod reflector;
mod sender;
mod sweep;

use std::str::FromStr;

pub(super) use reflector::{Entry, reflector_options};
pub(super) use sender::{DEFAULT_INTERVAL, Test, definition};

use super::chains::Lookup;
use super::keys::KeyChain;
use crate::results::config::invalid;
use crate::time::Format;
use crate::yang::Error;
use crate::yang::model::ietf_stamp::TimestampFormat;
use crate::yang::model::ietf_stamp::groupings::session_security;

/// The keys of the authenticated mode, if the session runs in it.
fn security(session: session_security::Reader<'_>, chains: &Lookup<'_>) -> Option<KeyChain> {
    Some(chains(session.security()?.key_chain()))
}

/// The authenticated mode protects TLVs with its own keys (RFC 8972, Section 4.8).
fn tlv_keys(
    hmac_key_chain: Option<&str>,
    keys: Option<&KeyChain>,
    chains: &Lookup<'_>,
) -> Result<Option<KeyChain>, Error> {
    match (hmac_key_chain, keys) {
        (Some(_), Some(_)) => {
            Err(invalid("hmac-key-chain is for the unauthenticated mode; remove it".into()))
        }
        (name, _) => Ok(name.map(chains).or(keys.cloned())),
    }
}

/// An address or a prefix, which has no zone.
fn parse<T: FromStr>(text: &str) -> Result<T, Error> {
    text.parse().map_err(|_| invalid(format!("{text} is not a usable address or prefix")))
}

impl From<TimestampFormat> for Format {
    fn from(format: TimestampFormat) -> Self {
        match format {
            TimestampFormat::NtpFormat => Self::Ntp,
            TimestampFormat::PtpFormat => Self::Ptp,
        }
    }
}
