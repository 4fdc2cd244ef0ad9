//! What a client has sent on a channel and its session has not read yet.
//!
//! russh renews a channel's window when data arrives, not when it is used, and its one loop cannot
//! send while a handler waits. Waiting for room would therefore deadlock with a session that is writing.
//! So the inbox always takes what comes, and back-pressure is by the size of the window instead: while an
//! inbox is congested, the window is renewed by a trickle. It cannot be shut altogether, because russh
//! asks for a new size only after a renewal.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, ReadBuf};

use crate::budget::{Budget, Denied, Purpose, Reservation};

/// Enough for 10 MB/s over a round trip of 50 ms.
const MAX_WINDOW: usize = 512 * 1024;
/// The smallest window that russh still renews.
pub(super) const MIN_WINDOW: u32 = 2;
/// Waits before each trickle, which would otherwise come as fast as the client can answer. They hold up
/// output too, so the long one is only for a session that is getting nowhere.
const BUSY_PAUSE: Duration = Duration::from_millis(2);
const STALLED_PAUSE: Duration = Duration::from_millis(100);

/// A client that respects the window can be a window and a half past congestion. The rest is for the
/// trickle, and lasts a stalled client many hours.
const MAX_BYTES: usize = 2 * 1024 * 1024;

/// The window of an inbox that is not congested. An inbox can come to hold two of them and a packet, so that
/// a dozen or more fit in what requests leave of the budget.
pub(super) fn window(budget: &Budget) -> u32 {
    (budget.capacity() / 512).min(MAX_WINDOW) as u32
}

/// The writing end.
pub(super) struct Inbox(Arc<Mutex<State>>);

/// The session's end.
pub(super) struct Reader(Arc<Mutex<State>>);

struct State {
    unread: BytesMut,
    congested_bytes: usize,
    memory: Reservation,
    ended: bool,
    /// Whether the session has read or written since the last pause.
    progressed: bool,
    reader: Option<Waker>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Overrun {
    /// It has ignored its window, or has read nothing for very long.
    #[error("the client keeps sending without reading the replies")]
    Unread,
    #[error("there is no memory for its input: {0}")]
    Memory(#[from] Denied),
}

impl Inbox {
    pub(super) fn new(budget: &Budget) -> Self {
        let state = State {
            unread: BytesMut::new(),
            congested_bytes: window(budget) as usize / 2,
            memory: budget.reservation(Purpose::Input),
            ended: false,
            progressed: false,
            reader: None,
        };
        Self(Arc::new(Mutex::new(state)))
    }

    pub(super) fn reader(&self) -> Reader {
        Reader(self.0.clone())
    }

    pub(super) fn push(&self, data: &[u8]) -> Result<(), Overrun> {
        let mut state = self.0.lock();
        if state.ended {
            return Ok(());
        }
        let bytes = state.unread.len() + data.len();
        if bytes > MAX_BYTES {
            return Err(Overrun::Unread);
        }
        state.memory.grow_to(bytes)?;
        state.unread.extend_from_slice(data);
        state.wake();
        Ok(())
    }

    pub(super) fn is_congested(&self) -> bool {
        let state = self.0.lock();
        state.unread.len() > state.congested_bytes
    }

    /// Records that the client has taken some of the session's output.
    pub(super) fn note_output(&self) {
        self.0.lock().progressed = true;
    }

    /// How long to wait before the next trickle.
    pub(super) fn next_pause(&self) -> Duration {
        if std::mem::take(&mut self.0.lock().progressed) { BUSY_PAUSE } else { STALLED_PAUSE }
    }

    /// Ends the stream after what is unread.
    pub(super) fn finish(&self) {
        let mut state = self.0.lock();
        state.ended = true;
        state.wake();
    }

    /// Ends the stream at once.
    pub(super) fn abort(&self) {
        self.0.lock().abort();
    }
}

impl State {
    fn abort(&mut self) {
        self.free();
        self.ended = true;
        self.wake();
    }

    fn free(&mut self) {
        self.unread = BytesMut::new();
        self.memory.set(0);
    }

    fn wake(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

impl AsyncRead for Reader {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        // A session that always finds input must still let other tasks run.
        let turn = std::task::ready!(tokio::task::coop::poll_proceed(cx));
        let mut state = self.0.lock();
        if state.unread.is_empty() && !state.ended {
            state.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let count = state.unread.len().min(out.remaining());
        out.put_slice(&state.unread[..count]);
        state.unread.advance(count);
        state.progressed = true;
        if state.unread.is_empty() {
            // An idle session keeps no memory from a burst.
            state.free();
        }
        turn.made_progress();
        Poll::Ready(Ok(()))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.0.lock().abort();
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn finishing_keeps_unread_input_and_aborting_does_not() {
        for (end, expected) in [(Inbox::finish as fn(&Inbox), "ab"), (Inbox::abort, "")] {
            let inbox = Inbox::new(&Budget::default());
            let mut text = String::new();
            inbox.push(b"ab").unwrap();
            end(&inbox);
            inbox.push(b"c").unwrap();
            inbox.reader().read_to_string(&mut text).await.unwrap();
            assert_eq!(text, expected);
        }
    }

    #[tokio::test]
    async fn congestion_comes_before_the_limit_and_passes() {
        const CONGESTED_BYTES: usize = 128 * 1024;
        let inbox = Inbox::new(&Budget::default());
        inbox.push(&vec![0; CONGESTED_BYTES]).unwrap();
        assert!(!inbox.is_congested());
        inbox.push(&vec![0; MAX_BYTES - CONGESTED_BYTES]).unwrap();
        assert!(inbox.is_congested());
        assert_eq!(inbox.push(&[0]), Err(Overrun::Unread));

        let mut reader = inbox.reader();
        reader.read_exact(&mut vec![0; MAX_BYTES - CONGESTED_BYTES]).await.unwrap();
        assert!(!inbox.is_congested());
        assert_eq!([inbox.next_pause(), inbox.next_pause()], [BUSY_PAUSE, STALLED_PAUSE]);
    }
}
