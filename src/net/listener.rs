//! Accepts TCP connections, and finds whether there is room for them.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;
use tracing::warn;

use super::{Admission, Full, Place};

const BACKLOG: i32 = 1024;
/// When the process is out of files, the waiting connection stays ready and `accept` fails at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
const TIME_BETWEEN_WARNINGS: Duration = Duration::from_secs(5);

pub(crate) struct Listener {
    /// With the port that was bound.
    pub address: SocketAddr,
    socket: TcpListener,
    warnings: Warnings,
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
            Ok(Self { address: socket.local_addr()?, socket, warnings: Warnings::default() })
        };
        listen(false).or_else(|_: io::Error| listen(true)).map_err(|cause| ListenError { address, cause })
    }

    pub async fn accept(
        &mut self,
        admission: &Arc<Admission>,
    ) -> (TcpStream, SocketAddr, Result<Place, Full>) {
        loop {
            match self.socket.accept().await {
                Ok((socket, mut address)) => {
                    // An IPv4 client of an IPv6 socket is shown by its own address.
                    address.set_ip(address.ip().to_canonical());
                    let place = admission.admit(address.ip());
                    if let Err(full) = &place {
                        self.warnings.give(format!("refused a connection from {address}: {full}"));
                    }
                    return (socket, address, place);
                }
                Err(error) => {
                    self.warnings.give(format!("cannot accept a connection: {error}"));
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
struct Warnings {
    last: Option<Instant>,
    withheld: u64,
}

impl Warnings {
    fn give(&mut self, warning: String) {
        if self.last.is_some_and(|last| last.elapsed() < TIME_BETWEEN_WARNINGS) {
            self.withheld += 1;
            return;
        }
        self.last = Some(Instant::now());
        match std::mem::take(&mut self.withheld) {
            0 => warn!("{warning}"),
            withheld => warn!("{warning} ({withheld} more since the last such warning)"),
        }
    }
}
