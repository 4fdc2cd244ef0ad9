//! Outgoing TCP connections.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Type};
use tokio::net::{TcpSocket, TcpStream, ToSocketAddrs, lookup_host};
use tokio::time::timeout;

use crate::sys::scope::{Instance, Scope};

/// For each of the host's addresses.
const CONNECT_TIME: Duration = Duration::from_secs(10);

/// Looks the name up anew, so that the host can move, and tries its addresses in turn. The system's resolver works
/// in the agent's own network instance, whichever the connection is made in.
pub(crate) async fn connect(
    host: impl ToSocketAddrs,
    instance: &Instance,
) -> io::Result<(TcpStream, SocketAddr)> {
    let scope = Scope::of(instance.clone()).resolve()?;
    let mut failure = io::Error::other("the name has no address");
    for address in lookup_host(host).await? {
        let attempt = async {
            let socket = scope.socket(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
            TcpSocket::from_std_stream(socket.into()).connect(address).await
        };
        match timeout(CONNECT_TIME, attempt).await {
            Ok(Ok(socket)) => return Ok((socket, address)),
            Ok(Err(error)) => failure = error,
            Err(_) => failure = io::ErrorKind::TimedOut.into(),
        }
    }
    Err(failure)
}
