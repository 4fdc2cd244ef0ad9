//! Finds a collector's address, and opens a socket to it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::Instant;

use socket2::{Domain, Type};
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use crate::net::resolver::Family;
use crate::net::{TargetError, Targets};
use crate::sys::scope::{Scope, ScopeError};
use crate::sys::watched_socket::WatchedSocket;

/// The two ends of a flow of messages, as they are configured.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Endpoints {
    /// A name, or an address without its zone.
    pub host: String,
    pub port: u16,
    pub local_address: Option<IpAddr>,
    pub local_port: u16,
    /// With the zone as its interface.
    pub scope: Scope,
}

/// A socket that never blocks.
pub(super) struct Connection {
    pub watched: WatchedSocket,
    pub address: IpAddr,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum OpenError {
    #[error(transparent)]
    Lookup(#[from] TargetError),
    #[error(transparent)]
    Scope(#[from] ScopeError),
    #[error("cannot send from {0}: {1}")]
    Bind(SocketAddr, io::Error),
    #[error("cannot send to {0}: {1}")]
    Connect(SocketAddr, io::Error),
    #[error("cannot open a socket: {0}")]
    Io(#[from] io::Error),
}

impl Endpoints {
    /// Whether both lead to one collector.
    pub fn has_remote_of(&self, other: &Self) -> bool {
        (&self.host, self.port) == (&other.host, other.port)
    }

    /// The host's address, and until when that holds. One that is `in_use` is kept for as long as the name has it.
    pub fn look_up(
        &self,
        targets: &Targets,
        in_use: Option<IpAddr>,
        ending: &CancellationToken,
        runtime: &Runtime,
    ) -> Result<(IpAddr, Option<Instant>), OpenError> {
        if let Ok(address) = self.host.parse::<IpAddr>() {
            return Ok((address.to_canonical(), None));
        }
        let lookup =
            targets.find(&self.host, self.local_address.map(Family::of), &self.scope.instance, in_use);
        let found = runtime.block_on(ending.run_until_cancelled(lookup));
        let target = found.ok_or(io::Error::from(io::ErrorKind::Interrupted))??;
        Ok((target.address, target.expires))
    }

    /// `runtime` is the one that is to wait for its errors.
    pub fn open(&self, address: IpAddr, runtime: &Runtime) -> Result<Connection, OpenError> {
        let scope = self.scope.resolve()?;
        let (remote, any): (SocketAddr, IpAddr) = match address {
            IpAddr::V4(_) => ((address, self.port).into(), Ipv4Addr::UNSPECIFIED.into()),
            IpAddr::V6(address) => (
                SocketAddrV6::new(address, self.port, 0, scope.id.interface).into(),
                Ipv6Addr::UNSPECIFIED.into(),
            ),
        };
        let socket = scope.socket(Domain::for_address(remote), Type::DGRAM.nonblocking(), None)?;
        let local = SocketAddr::new(self.local_address.unwrap_or(any), self.local_port);
        // Several receiver instances may have one local port, each with a remote end of its own.
        socket.set_reuse_address(self.local_port != 0)?;
        // No datagram is ever read, and of the errors only the latest counts.
        socket.set_recv_buffer_size(0)?;
        socket.bind(&local.into()).map_err(|cause| OpenError::Bind(local, cause))?;
        socket.connect(&remote.into()).map_err(|cause| OpenError::Connect(remote, cause))?;
        Ok(Connection { watched: WatchedSocket::new(socket, runtime)?, address })
    }
}
