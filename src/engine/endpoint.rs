//! Where a socket is bound, and why it cannot be.

use std::net::SocketAddr;
use std::{fmt, io};

use crate::sys::scope::{Scope, ScopeError};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint {
    /// Port zero picks a free port.
    pub address: SocketAddr,
    pub scope: Scope,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.address, self.scope)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BindError {
    #[error("{0} is in use by another program")]
    InUse(Endpoint),
    #[error(
        "{0} is in use by a running test, and a sweep shares its further ports only with sweeps that start at the \
         same port"
    )]
    InSweep(Endpoint),
    #[error("the address {} is not {}", .0.address.ip(), whereabouts(&.0.scope))]
    NoAddress(Endpoint),
    #[error(transparent)]
    Scope(#[from] ScopeError),
    #[error("this machine has no IPv6")]
    NoFamily,
    #[error("binding {0} is not permitted; a port below 1024 needs CAP_NET_BIND_SERVICE")]
    NotPermitted(Endpoint),
    #[error("ICMP needs a group in net.ipv4.ping_group_range, or CAP_NET_RAW")]
    IcmpNotPermitted,
    #[error(
        "the limit of {0} open files allows no further test socket; raise it (LimitNOFILE, or ulimit -Hn), \
         or let tests share a source address and port"
    )]
    TooManyFiles(u64),
    #[error(transparent)]
    Treatment(io::Error),
    #[error("cannot bind {0}: {1}")]
    Other(Endpoint, io::Error),
}

impl BindError {
    pub fn new(endpoint: &Endpoint, error: io::Error) -> Self {
        let endpoint = endpoint.clone();
        let error = match error.downcast() {
            Ok(error) => return Self::Scope(error),
            Err(error) => error,
        };
        match error.raw_os_error() {
            Some(libc::EADDRINUSE) => Self::InUse(endpoint),
            Some(libc::EADDRNOTAVAIL) => Self::NoAddress(endpoint),
            Some(libc::ENODEV) => Self::Scope(endpoint.scope.missing()),
            Some(libc::EAFNOSUPPORT) => Self::NoFamily,
            Some(libc::EACCES) => Self::NotPermitted(endpoint),
            _ => Self::Other(endpoint, error),
        }
    }

    /// Whether the machine only lacks an address, an interface or a network instance, which may yet appear.
    pub fn is_not_on_host(&self) -> bool {
        match self {
            Self::Scope(error) => error.is_missing(),
            error => matches!(error, Self::NoAddress(_) | Self::NoFamily),
        }
    }
}

fn whereabouts(scope: &Scope) -> String {
    scope.instance.name().map_or("on this machine".to_owned(), |name| format!("in {name}"))
}
