//! The UDP ports of test sessions. The kernel's own choice would lie outside what the model allows.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use crate::engine::{BindError, Binding, Endpoint, Engine};
use crate::sys::scope::Scope;

/// RFC 8545.
pub(super) const WELL_KNOWN: u16 = 862;

/// RFC 6335, Section 6.
pub(super) const DYNAMIC: RangeInclusive<u16> = 49152..=65535;

/// With nine ports in ten taken, so many all fail about twice in 10^12 times.
const ATTEMPTS: usize = 256;

pub(super) fn bind(engine: &Engine, address: SocketAddr, scope: &Scope) -> Result<Binding, BindError> {
    engine.bind(&Endpoint { address, scope: scope.clone() })
}

/// A socket on a dynamic port that no other test has.
pub(super) fn bind_dynamic(engine: &Engine, ip: IpAddr, scope: &Scope) -> Result<Binding, BindError> {
    let attempt = || bind(engine, SocketAddr::new(ip, rand::random_range(DYNAMIC)), scope);
    let is_taken = |outcome: &Result<Binding, BindError>| match outcome {
        Ok(binding) => binding.is_shared(),
        Err(error) => matches!(error, BindError::InUse(_)),
    };
    std::iter::repeat_with(attempt).take(ATTEMPTS).find(|outcome| !is_taken(outcome)).unwrap_or_else(|| {
        let endpoint = Endpoint { address: SocketAddr::new(ip, 0), scope: scope.clone() };
        Err(BindError::Other(endpoint, std::io::Error::other("no dynamic port is free")))
    })
}
