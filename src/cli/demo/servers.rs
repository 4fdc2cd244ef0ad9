//! The servers that the demo's checks measure. Each runs for as long as the runtime does.

use std::io;
use std::net::Ipv4Addr;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream, UdpSocket};

const MAX_REQUEST_BYTES: u64 = 4096;

/// Answers every request with an empty page. Returns its port.
pub(super) async fn start_http() -> io::Result<u16> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let port = listener.local_addr()?.port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(answer_http(stream));
        }
    });
    Ok(port)
}

async fn answer_http(mut stream: TcpStream) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    while let Some(line) = lines.next_line().await? {
        if line.is_empty() {
            return stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").await;
        }
    }
    Ok(())
}

/// Answers every query with no error and no records. Returns its port.
pub(super) async fn start_dns() -> io::Result<u16> {
    /// The bit of the header's third byte that makes a message a response (RFC 1035, Section 4.1.1).
    const QR: u8 = 0x80;
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let port = socket.local_addr()?.port();
    tokio::spawn(async move {
        let mut message = [0; 512];
        while let Ok((length, client)) = socket.recv_from(&mut message).await {
            if message[2] & QR == 0 {
                message[2] |= QR;
                // The check counts a response that cannot be sent as lost.
                let _ = socket.send_to(&message[..length], client).await;
            }
        }
    });
    Ok(port)
}
