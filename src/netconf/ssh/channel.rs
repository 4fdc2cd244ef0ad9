//! One session channel: runs a NETCONF session on it, carries its output, and closes it.
//!
//! Output waits in a small pipe, then for the client's window, then in russh's bounded queue, which is
//! emptied only as fast as the socket takes it. A client that does not read therefore stops its own
//! session's writes and nothing else, whatever window it advertises.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use russh::ChannelWriteHalf;
use russh::server::Msg;
use tokio::io::{AsyncReadExt, DuplexStream};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::connection::Link;
use super::inbox::Inbox;
use crate::netconf::transport::Peer;

const PIPE_BYTES: usize = 64 * 1024;
/// The largest payload that every implementation accepts (RFC 4253, Section 6.1).
const PACKET_BYTES: usize = 32 * 1024;
/// How long the last output of a finished session waits for the client, and then the closing messages.
const LINGER: Duration = Duration::from_secs(30);

/// The handler's record of an open channel. Dropping it ends the session's stream both ways.
pub(super) struct Channel {
    pub inbox: Arc<Inbox>,
    /// Until the subsystem starts.
    output: Option<ChannelWriteHalf<Msg>>,
    closed: CancellationToken,
}

impl Channel {
    pub(super) fn new(channel: russh::Channel<Msg>, link: &Link) -> Self {
        // With its reading half gone, russh never waits to queue input; the handler gets it all the same.
        let (_, output) = channel.split();
        let inbox = Arc::new(Inbox::new(&link.context.budget));
        Self { inbox, output: Some(output), closed: link.ended.child_token() }
    }

    pub(super) fn is_started(&self) -> bool {
        self.output.is_none()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// Starts the session, unless there has been one.
    pub(super) fn start(&mut self, link: &Arc<Link>, peer: Peer) {
        if let Some(output) = self.output.take() {
            let run = run(link.clone(), peer, self.inbox.clone(), output, self.closed.clone());
            link.context.tasks.spawn(link.channels.track_future(run));
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}

async fn run(
    link: Arc<Link>,
    peer: Peer,
    inbox: Arc<Inbox>,
    output: ChannelWriteHalf<Msg>,
    closed: CancellationToken,
) {
    let context = &link.context;
    let (writer, pipe) = tokio::io::duplex(PIPE_BYTES);
    let stream = Box::new(tokio::io::join(inbox.reader(), writer));
    let mut session = context.tasks.spawn(context.service.serve(stream, peer));

    let work = async {
        let mut forwarding = pin!(forward(pipe, &output, &inbox));
        let outcome = tokio::select! {
            () = &mut forwarding => Ok(session.await),
            ended = &mut session => timeout(LINGER, forwarding).await.map(|()| ended),
        };
        matches!(outcome, Ok(Ok(())))
    };
    let stop_input = async {
        context.stopping.cancelled().await;
        inbox.abort();
        std::future::pending().await
    };
    let completed = tokio::select! {
        biased;
        () = closed.cancelled() => None,
        completed = work => Some(completed),
        never = stop_input => never,
    };
    inbox.abort();
    let Some(completed) = completed else { return };

    // The channel's slot is free before the client can learn of the close and open another channel.
    closed.cancel();
    let close = async {
        output.exit_status(if completed { 0 } else { 1 }).await?;
        output.eof().await?;
        output.close().await
    };
    if timeout(LINGER, close).await.is_err() {
        link.ended.cancel();
    }
}

/// Copies until the session drops or shuts its stream, or the connection is gone.
async fn forward(mut pipe: DuplexStream, output: &ChannelWriteHalf<Msg>, inbox: &Inbox) {
    let mut packet = Vec::with_capacity(PACKET_BYTES);
    while let Ok(1..) = pipe.read_buf(&mut packet).await {
        if output.data_bytes(Bytes::copy_from_slice(&packet)).await.is_err() {
            return;
        }
        packet.clear();
        inbox.note_output();
    }
}
