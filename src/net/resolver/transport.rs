//! Asks name servers over UDP, and over TCP for what UDP cannot carry (RFC 7766, Section 5).

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpSocket, UdpSocket};
use tokio::time::timeout;

use super::LookupError;
use super::config::Sources;
use super::message::{Query, Rcode, Records};
use crate::sys::scope::{ResolvedScope, Scope};

/// A query without EDNS allows 512 bytes, and some servers send more.
const MAX_DATAGRAM: usize = 4096;

/// Tries each server in turn, until one says what the name has, or that there is no such name.
pub(super) async fn ask_servers(sources: &Sources, query: &Query) -> Result<Records, LookupError> {
    let scope = Scope::of(sources.instance.clone()).resolve();
    let scope = scope.map_err(|error| LookupError::Failed(error.to_string().into()))?;
    let mut failure = "there is no name server".to_owned();
    for &server in (0..sources.attempts).flat_map(|_| &sources.servers) {
        let what = match timeout(sources.timeout, ask(&scope, server, query)).await {
            Ok(Ok(records)) if [Rcode::NO_ERROR, Rcode::NAME_ERROR].contains(&records.rcode) => {
                return Ok(records);
            }
            Ok(Ok(records)) => format!("answers {}", records.rcode),
            Ok(Err(error)) => format!("cannot be asked: {error}"),
            Err(_) => "does not answer".to_owned(),
        };
        failure = format!("the name server {}{} {what}", server.ip(), sources.instance.suffix());
    }
    Err(LookupError::Failed(failure.into()))
}

/// Each query has a random ID and a new port (RFC 5452, Section 9.2).
async fn ask(scope: &ResolvedScope, server: SocketAddr, query: &Query) -> io::Result<Records> {
    let id = rand::random();
    let mut request = vec![0; query.size()];
    query.write(id, &mut request);

    let socket = scope.socket(Domain::for_address(server), Type::DGRAM.nonblocking(), None)?;
    socket.connect(&server.into())?;
    let socket = UdpSocket::from_std(socket.into())?;
    socket.send(&request).await?;
    let mut buffer = vec![0; MAX_DATAGRAM];
    let message = loop {
        let length = receive(&socket, &mut buffer).await?;
        match query.response(&buffer[..length]).filter(|response| response.id == id) {
            Some(response) if response.is_truncated => break ask_over_tcp(scope, server, &request).await?,
            Some(_) => break buffer[..length].to_vec(),
            None => {}
        }
    };
    query.records(&message).ok_or_else(|| io::Error::other("its response is damaged"))
}

/// Also wakes for an ICMP error.
async fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<usize> {
    let read = || io::Read::read(&mut &*socket2::SockRef::from(socket), buffer);
    socket.async_io(Interest::READABLE | Interest::ERROR, read).await
}

async fn ask_over_tcp(scope: &ResolvedScope, server: SocketAddr, request: &[u8]) -> io::Result<Vec<u8>> {
    let socket = scope.socket(Domain::for_address(server), Type::STREAM.nonblocking(), None)?;
    let mut stream = TcpSocket::from_std_stream(socket.into()).connect(server).await?;
    stream.write_all(&[&(request.len() as u16).to_be_bytes(), request].concat()).await?;
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await?;
    Ok(message)
}
