//! Accepts TCP connections, and finds whether there is room for them.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;
use tracing::warn;

use super::{Admission, Full, Permit};

const BACKLOG: i32 = 1024;
/// When the process is out of files, the waiting connection stays ready and `accept` fails at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
const TIME_BETWEEN_WARNINGS: Duration = Duration::from_secs(5);

pub(crate) struct Listener {
    /// With the port that was bound.
    pub address: SocketAddr,
    socket: TcpListener,
    warnings: WarningLimiter,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}{}", hint(cause))]
pub(crate) struct ListenError {
    address: SocketAddr,
    cause: io::Error,
}

impl Listener {
    /// Binds each address. A kernel without IPv6 costs only the IPv6 ones, as long as one address is left.
    pub fn bind_all(addresses: &[SocketAddr]) -> Result<Vec<Self>, ListenError> {
        let mut listeners = Vec::new();
        let mut unsupported = None;
        for &address in addresses {
            let is_ipv4_twin = |other: &SocketAddr| other.is_ipv4() && other.port() == address.port();
            let bound =
                if addresses.iter().any(is_ipv4_twin) { Self::open(address) } else { Self::bind(address) };
            match bound {
                Err(error) if error.lacks_family() => {
                    warn!("{error}");
                    unsupported = Some(error);
                }
                bound => listeners.push(bound?),
            }
        }
        unsupported.filter(|_| listeners.is_empty()).map_or(Ok(listeners), Err)
    }

    /// On a kernel without IPv6, `[::]` stands for `0.0.0.0`.
    pub fn bind(address: SocketAddr) -> Result<Self, ListenError> {
        match Self::open(address) {
            Err(error) if error.lacks_family() && address.ip().is_unspecified() => {
                Self::open((Ipv4Addr::UNSPECIFIED, address.port()).into())
            }
            bound => bound,
        }
    }

    /// `[::]` takes IPv4 too, unless another socket, such as our own on `0.0.0.0`, has that side of the port.
    fn open(address: SocketAddr) -> Result<Self, ListenError> {
        let listen = |only_v6| {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
            socket.set_reuse_address(true)?;
            if address.is_ipv6() {
                socket.set_only_v6(only_v6)?;
            }
            match socket.bind(&address.into()) {
                // At boot the agent may start before the interface has its address.
                Err(cause) if cause.kind() == io::ErrorKind::AddrNotAvailable => {
                    socket.set_freebind_v4(true)?;
                    socket.bind(&address.into())?;
                    warn!("no interface has the address {}; clients can connect once one does", address.ip());
                }
                bound => bound?,
            }
            socket.listen(BACKLOG)?;
            let socket = TcpListener::from_std(socket.into())?;
            Ok(Self { address: socket.local_addr()?, socket, warnings: WarningLimiter::default() })
        };
        listen(false).or_else(|_: io::Error| listen(true)).map_err(|cause| ListenError { address, cause })
    }

    pub async fn accept(
        &mut self,
        admission: &Arc<Admission>,
    ) -> (TcpStream, SocketAddr, Result<Permit, Full>) {
        loop {
            match self.socket.accept().await {
                Ok((socket, mut address)) => {
                    // An IPv4 client of an IPv6 socket is shown by its own address.
                    address.set_ip(address.ip().to_canonical());
                    let permit = admission.admit(address.ip());
                    if let Err(full) = &permit {
                        self.warnings.log(format!("refused a connection from {address}: {full}"));
                    }
                    return (socket, address, permit);
                }
                Err(error) => {
                    self.warnings.log(format!("cannot accept a connection: {error}"));
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }
}

impl ListenError {
    fn lacks_family(&self) -> bool {
        self.cause.raw_os_error() == Some(libc::EAFNOSUPPORT)
    }
}

fn hint(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "; a port below 1024 needs root or CAP_NET_BIND_SERVICE",
        _ => "",
    }
}

/// Keeps a flood of connections from becoming a flood in the log.
#[derive(Default)]
struct WarningLimiter {
    last: Option<Instant>,
    suppressed: u64,
}

impl WarningLimiter {
    fn log(&mut self, warning: String) {
        if self.last.is_some_and(|last| last.elapsed() < TIME_BETWEEN_WARNINGS) {
            self.suppressed += 1;
            return;
        }
        self.last = Some(Instant::now());
        match std::mem::take(&mut self.suppressed) {
            0 => warn!("{warning}"),
            suppressed => warn!("{warning} ({suppressed} more since the last such warning)"),
        }
    }
}
