//! The life of one SSH connection: socket options, the time to log in, and an orderly end.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use russh::server::Config;
use russh::{Disconnect, SshId};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{debug, info};

use super::handler::{self, Handler};
use super::{Limits, ServerContext, algorithms, inbox, opening};
use crate::net::{self, CallHome, Permit};

pub(super) const IDENTIFICATION: &str = concat!("SSH-2.0-ippmd_", env!("CARGO_PKG_VERSION"));

/// How long a client gets to take its last replies when the agent stops, and again to hang up.
const DISCONNECT_TIME: Duration = Duration::from_secs(1);
const RETRY_TIME: Duration = Duration::from_secs(2);

/// Who made the connection.
pub(super) enum Origin {
    Accepted(Permit),
    /// The settings bound the number of these, so they take no permit and never lack one.
    Called(CallHome),
}

/// What a connection shares with its handler and its channels.
pub(super) struct Link {
    pub context: Arc<ServerContext>,
    /// As they were when it was made.
    pub limits: Limits,
    pub address: SocketAddr,
    pub channels: TaskTracker,
    pub logged_in: CancellationToken,
    /// Whether a login attempt has been refused, and no other has come since.
    pub login_refused: watch::Sender<bool>,
    /// Set when the connection is over, and by a channel to make it so.
    pub ended: CancellationToken,
}

/// Serves a connection to its end. Returns whether the client logged in.
pub(super) async fn run(
    context: Arc<ServerContext>,
    socket: TcpStream,
    address: SocketAddr,
    origin: Origin,
) -> bool {
    let (permit, manager) = match origin {
        Origin::Accepted(permit) => (Some(permit), None),
        Origin::Called(manager) => (None, Some(manager)),
    };
    let limits = context.limits.lock().clone();
    let link = Arc::new(Link {
        context,
        limits,
        address,
        channels: TaskTracker::new(),
        logged_in: CancellationToken::new(),
        login_refused: watch::Sender::new(false),
        ended: CancellationToken::new(),
    });
    let _end_channels = link.ended.drop_guard_ref();
    let evicted = permit.as_ref().map(|permit| permit.evicted.clone()).unwrap_or_default();
    let login_time = link.limits.login_timeout_seconds.seconds();

    let outcome = tokio::select! {
        outcome = run_ssh(&link, socket, permit, manager) => outcome,
        Err(_) = timeout(login_time, link.logged_in.cancelled()) => Err(CloseReason::LoginTime(login_time.as_secs())),
        () = evicted.cancelled() => Err(CloseReason::Evicted),
        () = link.ended.cancelled() => Err(CloseReason::NotReading),
    };
    match outcome {
        Ok(()) => debug!(%address, "connection closed"),
        Err(end) if end.is_routine() => debug!(%address, "connection closed: {end}"),
        // An error from russh may quote the client.
        Err(end) => info!(%address, "connection closed: {}", printable(&end.to_string())),
    }
    link.logged_in.is_cancelled()
}

async fn run_ssh(
    link: &Arc<Link>,
    socket: TcpStream,
    permit: Option<Permit>,
    manager: Option<CallHome>,
) -> Result<(), CloseReason> {
    let context = &link.context;
    net::keep_alive(&socket, link.limits.keepalive_interval_seconds.seconds(), link.limits.keepalive_count.0)
        .map_err(russh::Error::from)?;
    let Some(opening) = context.stopping.run_until_cancelled(opening::read(socket, &context.host_keys)).await
    else {
        return Ok(());
    };
    let opening = opening.map_err(russh::Error::from)?;
    debug!(address = %link.address, client = opening.client, "connected");
    let config = Arc::new(config(link, manager.as_ref()));
    let start = russh::server::start_stream(config, opening.stream, Handler::new(link.clone(), permit));
    let Some(started) = context.stopping.run_until_cancelled(start).await else { return Ok(()) };
    let (handle, session) = started?;

    let mut session = pin!(session);
    let end = tokio::select! {
        biased;
        outcome = &mut session => return outcome,
        () = sessions_stopped(link) => CloseReason::Stopping,
        () = retry_overdue(link), if opening.client.starts_with("SSH-2.0-paramiko") => CloseReason::ParamikoRetry,
    };
    let goodbye = handle.disconnect(Disconnect::ByApplication, end.to_string(), String::new());
    let _ = timeout(DISCONNECT_TIME, async { tokio::join!(goodbye, session) }).await;
    Err(end)
}

async fn sessions_stopped(link: &Link) {
    link.context.stopping.cancelled().await;
    link.channels.close();
    let _ = timeout(DISCONNECT_TIME, link.channels.wait()).await;
}

/// Paramiko asks for the `ssh-userauth` service again before each further login attempt. russh ignores
/// that request and gives us no way to answer it, so Paramiko would wait 30 seconds for every key that it
/// has. Ending the connection with the reason is the most that can be done.
async fn retry_overdue(link: &Link) {
    let mut refused = link.login_refused.subscribe();
    loop {
        let _ = refused.wait_for(|&refused| refused).await;
        if timeout(RETRY_TIME, refused.changed()).await.is_err() {
            return;
        }
    }
}

fn config(Link { context, limits, .. }: &Link, manager: Option<&CallHome>) -> Config {
    let rekey_bytes = limits.rekey_after_bytes.count();
    Config {
        server_id: SshId::Standard(Cow::Borrowed(IDENTIFICATION)),
        keys: context.host_keys.available(),
        preferred: algorithms::offered(),
        methods: handler::methods(&context.users),
        // `Users` delays a refused password. A client that tries its keys in turn should not wait.
        auth_rejection_time: Duration::ZERO,
        // One more for the opening request of method "none", which is no attempt.
        max_auth_attempts: limits.max_login_attempts.count() + 1,
        // Keys are renewed by volume alone: a time limit would wake an idle agent.
        limits: russh::Limits::new(rekey_bytes, rekey_bytes, Duration::MAX),
        window_size: inbox::window(&context.budget),
        inactivity_timeout: None,
        // RFC 8071, Section 4.1, S7: a caller tests the manager itself, not just its kernel.
        keepalive_interval: manager.map(|manager| manager.keepalive_interval_seconds.seconds()),
        keepalive_max: manager.map_or(0, |manager| manager.keepalive_count.count()),
        ..Config::default()
    }
}

/// One line of bounded length.
fn printable(text: &str) -> String {
    text.chars().take(2000).map(|c| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c }).collect()
}

/// Why a connection ended, other than by agreement.
#[derive(Debug, thiserror::Error)]
pub(super) enum CloseReason {
    #[error(transparent)]
    Ssh(#[from] russh::Error),
    #[error("the agent is stopping")]
    Stopping,
    #[error(
        "Paramiko (ncclient) gets one login attempt for each connection, and it was refused; \
         offer only the right key or password, with allow_agent=False and look_for_keys=False"
    )]
    ParamikoRetry,
    #[error("no login within {0} s (login-timeout-seconds)")]
    LoginTime(u64),
    #[error("too many failed logins (max-login-attempts)")]
    LoginAttempts,
    #[error(transparent)]
    Full(#[from] net::Full),
    #[error("it had not logged in, and another host needed its place")]
    Evicted,
    #[error("the client does not read what it is sent")]
    NotReading,
    #[error(transparent)]
    Overrun(#[from] inbox::Overrun),
    #[error("the client has opened {0} channels, the most in one connection's life")]
    ChannelsUsedUp(usize),
}

impl CloseReason {
    /// Port scans, health checks and clients that just hang up.
    fn is_routine(&self) -> bool {
        use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        match self {
            Self::Ssh(russh::Error::IO(error)) => {
                matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
            }
            Self::Ssh(russh::Error::Disconnect | russh::Error::HUP) | Self::Evicted | Self::Stopping => true,
            _ => false,
        }
    }
}
