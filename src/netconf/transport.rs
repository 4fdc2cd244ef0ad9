//! What a secure transport hands to the protocol: a byte stream, and who is at its other end.

use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;

use crate::auth::Account;
use crate::datastore::Transport;

/// Runs a session on each stream that a transport has authenticated.
pub(crate) trait Service: Send + Sync + 'static {
    /// The session is over when the future ends, and the transport then closes the stream.
    ///
    /// A transport never drops the future early: it ends the stream instead, so that the session can
    /// release its locks.
    fn serve(&self, stream: Box<dyn Stream>, peer: Peer) -> Pin<Box<dyn Future<Output = ()> + Send>>;
}

/// A reliable stream with back-pressure in both directions.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// An authenticated client.
#[derive(Clone, Debug)]
pub(crate) struct Peer {
    pub user: String,
    pub account: Account,
    pub address: Option<IpAddr>,
    /// Root, or the agent's own account.
    pub is_owner: bool,
    pub transport: Transport,
    /// Ends the session, for a transport that cannot end the stream from outside.
    pub stopping: CancellationToken,
}

impl Peer {
    pub fn over_ssh(user: String, account: Account, address: SocketAddr) -> Self {
        Self {
            user,
            account,
            address: Some(address.ip()),
            is_owner: false,
            transport: Transport::Ssh,
            stopping: CancellationToken::new(),
        }
    }
}
