//! Accepts SSH clients, and tells those for whom there is no room why.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::ServerContext;
use super::connection::{self, IDENTIFICATION, Origin};
use crate::net::{Acceptor, Admission, Full, Permit};

/// Beyond this many at once, refused connections are closed without a reason.
pub(super) const DISCONNECTS_AT_ONCE: usize = 32;
const DISCONNECT_TIME: Duration = Duration::from_secs(2);

impl Acceptor for ServerContext {
    fn admission(&self) -> &Arc<Admission> {
        &self.admission
    }

    fn accept(self: Arc<Self>, socket: TcpStream, address: SocketAddr, permit: Result<Permit, Full>) {
        match permit {
            Ok(permit) => {
                self.tasks.spawn(connection::run(self.clone(), socket, address, Origin::Accepted(permit)));
            }
            Err(full) => {
                if let Ok(turn) = self.explanations.clone().try_acquire_owned() {
                    self.tasks.spawn(async move {
                        let _ = timeout(DISCONNECT_TIME, send_disconnect(socket, full)).await;
                        drop(turn);
                    });
                }
            }
        }
    }
}

/// Sends SSH_MSG_DISCONNECT before any key exchange (RFC 4253, Sections 6 and 11.1).
async fn send_disconnect(mut socket: TcpStream, full: Full) -> io::Result<()> {
    const DISCONNECT: u8 = 1;
    let reason = full.to_string();
    let mut payload = vec![DISCONNECT];
    payload.put_u32(russh::Disconnect::TooManyConnections as u32);
    payload.put_u32(reason.len() as u32);
    payload.put_slice(reason.as_bytes());
    payload.put_u32(0);

    let padding = (5 + payload.len() + 4).next_multiple_of(8) - (5 + payload.len());
    let mut out = format!("{IDENTIFICATION}\r\n").into_bytes();
    out.put_u32((1 + payload.len() + padding) as u32);
    out.put_u8(padding as u8);
    out.put_slice(&payload);
    out.put_bytes(0, padding);
    socket.write_all(&out).await?;
    socket.shutdown().await?;
    // Closing with input unread would reset the connection before the client has read the reason.
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.map(drop)
}
