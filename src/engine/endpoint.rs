//! Where a socket is bound, and why it cannot be.

use std::net::SocketAddr;
use std::{fmt, io};

use nix::net::if_::{if_indextoname, if_nametoindex};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint {
    /// Port zero picks a free port.
    pub address: SocketAddr,
    /// Also the zone of a link-local address.
    pub interface: Option<Box<str>>,
}

impl Endpoint {
    pub(super) fn interface_index(&self) -> Option<u32> {
        if_nametoindex(self.interface.as_deref()?).ok()
    }
}

pub(crate) fn interface_name(index: u32) -> Option<Box<str>> {
    Some(if_indextoname(index).ok()?.to_str().ok().filter(|name| !name.is_empty())?.into())
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.address)?;
        if let Some(name) = &self.interface {
            write!(f, " on {name}")?;
        }
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BindError {
    #[error("{0} is in use by another program")]
    InUse(Endpoint),
    #[error("the address {} is not on this machine", .0.address.ip())]
    NoAddress(Endpoint),
    #[error("there is no interface named {0}")]
    NoInterface(Box<str>),
    #[error("this machine has no IPv6")]
    NoFamily,
    #[error("binding {0} is not permitted; a port below 1024 needs CAP_NET_BIND_SERVICE")]
    NotPermitted(Endpoint),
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
        match error.raw_os_error() {
            Some(libc::EADDRINUSE) => Self::InUse(endpoint),
            Some(libc::EADDRNOTAVAIL) => Self::NoAddress(endpoint),
            Some(libc::ENODEV) => Self::NoInterface(endpoint.interface.unwrap_or_default()),
            Some(libc::EAFNOSUPPORT) => Self::NoFamily,
            Some(libc::EACCES) => Self::NotPermitted(endpoint),
            _ => Self::Other(endpoint, error),
        }
    }

    /// Whether the machine only lacks an address or an interface, which may yet appear.
    pub fn is_not_on_host(&self) -> bool {
        matches!(self, Self::NoAddress(_) | Self::NoInterface(_) | Self::NoFamily)
    }
}
