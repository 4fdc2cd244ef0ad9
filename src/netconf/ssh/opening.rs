//! Reads a client's first words, which russh does not show before the login.
//!
//! They name its software, and tell whether it must wait while the RSA host key is being made. A client
//! whose first usable choice is RSA does: it might know no other kind, and would otherwise see the key
//! change later. Nobody else waits.

use std::io::{self, Cursor};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::algorithms::SIGNATURES;
use super::connection::IDENTIFICATION;
use crate::auth::HostKeys;
use crate::netconf::transport::Stream;

/// RFC 4253, Section 6.1: the largest packet that must be accepted.
const MAX_PACKET_BYTES: usize = 35_000;
const MAX_LINE_BYTES: usize = 255;

/// A connection that is ready for the key exchange.
pub(super) struct Opening {
    /// The client's identification line (RFC 4253, Section 4.2).
    pub client: String,
    /// To russh it looks untouched.
    pub stream: Box<dyn Stream>,
}

/// Exchanges identification lines, and waits until the host key that this client will choose exists.
pub(super) async fn read(mut socket: TcpStream, keys: &HostKeys) -> io::Result<Opening> {
    let identification = format!("{IDENTIFICATION}\r\n");
    socket.write_all(identification.as_bytes()).await?;
    let mut seen = Vec::with_capacity(MAX_LINE_BYTES);
    while !seen.contains(&b'\n') && seen.len() < MAX_LINE_BYTES {
        read_more(&mut socket, &mut seen).await?;
    }
    while keys.incomplete() && chooses_rsa(&seen) != Some(false) {
        tokio::select! {
            () = keys.complete() => {}
            read = read_more(&mut socket, &mut seen), if seen.len() < MAX_PACKET_BYTES => read?,
        }
    }

    let line = seen.iter().take(MAX_LINE_BYTES).take_while(|octet| !b"\r\n".contains(octet));
    let client = line.map(|&octet| char::from(octet)).collect();
    let (reader, writer) = socket.into_split();
    let writer = Skip { remaining: identification.len(), writer };
    Ok(Opening { client, stream: Box::new(tokio::io::join(Cursor::new(seen).chain(reader), writer)) })
}

async fn read_more(socket: &mut TcpStream, seen: &mut Vec<u8>) -> io::Result<()> {
    match socket.read_buf(seen).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(()),
    }
}

/// Reads the host key algorithms in a client's first packet (RFC 4253, Section 7.1), if it has come.
fn chooses_rsa(opening: &[u8]) -> Option<bool> {
    // Packet length, padding length, message number and cookie.
    const BEFORE_LISTS: usize = 4 + 1 + 1 + 16;
    let packet = opening.iter().position(|&octet| octet == b'\n')? + 1;
    let (_key_exchanges, rest) = split_string(opening.get(packet + BEFORE_LISTS..)?)?;
    let (host_keys, _) = split_string(rest)?;
    let choice = host_keys
        .split(|&octet| octet == b',')
        .find_map(|name| SIGNATURES.iter().find(|ours| ours.as_str().as_bytes() == name));
    Some(choice.is_some_and(|algorithm| algorithm.clone().is_rsa()))
}

fn split_string(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u32::from_be_bytes(*length) as usize)
}

/// Drops the first octets written, which the peer already has.
struct Skip<W> {
    remaining: usize,
    writer: W,
}

impl<W: AsyncWrite + Unpin> AsyncWrite for Skip<W> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        if self.remaining == 0 {
            return Pin::new(&mut self.writer).poll_write(cx, data);
        }
        let skipped = self.remaining.min(data.len());
        self.remaining -= skipped;
        Poll::Ready(Ok(skipped))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_algorithm_that_we_share_decides() {
        for (list, rsa) in [
            ("ssh-ed25519,rsa-sha2-512", false),
            ("ssh-dss,rsa-sha2-256,ssh-ed25519", true),
            ("ssh-rsa,ecdsa-sha2-nistp256", false),
            ("ssh-dss", false),
        ] {
            let length = (list.len() as u32).to_be_bytes();
            let opening =
                [&b"SSH-2.0-x\r\n"[..], &[20; 22], b"\0\0\0\x03kex", &length, list.as_bytes()].concat();
            assert_eq!(chooses_rsa(&opening), Some(rsa), "{list}");
            assert!((0..opening.len()).all(|cut| chooses_rsa(&opening[..cut]).is_none()));
        }
    }
}
