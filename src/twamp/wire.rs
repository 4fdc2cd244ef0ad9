//! Moves the bytes of a [`Channel`] over TCP.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::channel::Channel;

/// How long the peer is given to close its side too.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Wire(TcpStream);

impl Wire {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self(stream))
    }

    /// Reads once. It can be cancelled without loss, and the end of the stream is an error.
    pub async fn fill(&mut self, channel: &mut Channel) -> io::Result<()> {
        // This also bounds how many commands one connection gets obeyed in its turn.
        let mut buffer = [0; 1024];
        match self.0.read(&mut buffer).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            length => channel.feed(&buffer[..length]),
        }
        Ok(())
    }

    pub async fn flush(&mut self, channel: &mut Channel) -> io::Result<()> {
        self.0.write_all(&channel.take_output()).await
    }

    /// Writes what waits, and reads a message that has no HMAC field.
    pub async fn read<const N: usize>(&mut self, channel: &mut Channel) -> io::Result<[u8; N]> {
        self.flush(channel).await?;
        loop {
            match channel.read() {
                Some(message) => return Ok(message),
                None => self.fill(channel).await?,
            }
        }
    }

    /// For a connection in a namespace that was deleted, which an orderly close would keep alive.
    pub fn reset_on_drop(&self) {
        // If it fails, the namespace only lasts longer.
        let _ = socket2::SockRef::from(&self.0).set_linger(Some(Duration::ZERO));
    }

    /// Writes `last`, and waits briefly for the peer to close. Closing with input unread would reset the
    /// connection, and the peer might never see our last words.
    pub async fn close(mut self, last: &[u8]) {
        let shutdown = async {
            self.0.write_all(last).await?;
            self.0.shutdown().await?;
            tokio::io::copy(&mut self.0, &mut tokio::io::sink()).await
        };
        // The connection ends whatever comes of it.
        let _ = timeout(CLOSE_TIMEOUT, shutdown).await;
    }
}

/// Whether the peer has closed the connection, gracefully or not.
pub(super) fn is_closed(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe)
}
