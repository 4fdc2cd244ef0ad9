//! A connection as the HTTP client sees it. It notes when the response begins, and takes what curl and browsers do.

use std::io;
use std::pin::Pin;
use std::sync::OnceLock;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) struct Stream<'a, S> {
    inner: S,
    first_byte: &'a OnceLock<Instant>,
    /// Some servers answer before they have read, and the client would refuse what comes before its request.
    has_written: bool,
}

impl<'a, S> Stream<'a, S> {
    pub fn new(inner: S, first_byte: &'a OnceLock<Instant>) -> Self {
        Self { inner, first_byte, has_written: false }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Stream<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.has_written {
            return Poll::Pending;
        }
        let filled = buffer.filled().len();
        let outcome = ready!(Pin::new(&mut self.inner).poll_read(cx, buffer));
        if buffer.filled().len() > filled {
            self.first_byte.get_or_init(Instant::now);
        }
        Poll::Ready(match outcome {
            // TLS has ended without `close_notify`. The client still notices a body that is shorter than was said.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            outcome => outcome,
        })
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Stream<'_, S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if !std::mem::replace(&mut self.has_written, true) {
            // One task reads and writes, and its read was put off.
            cx.waker().wake_by_ref();
        }
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
