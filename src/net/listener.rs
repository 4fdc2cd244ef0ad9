//! Accepts TCP connections, and finds whether there is room for them.

use std::io;
use std::net::SocketAddr;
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
    /// `[::]` takes IPv4 too, unless another socket, such as our own on `0.0.0.0`, has that side of the port.
    pub fn bind(address: SocketAddr) -> Result<Self, ListenError> {
        let listen = |only_v6| {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
            socket.set_reuse_address(true)?;
            if address.is_ipv6() {
                socket.set_only_v6(only_v6)?;
            }
            socket.bind(&address.into())?;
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
