//! A TLS server for one protocol, for clients that connect and for those that the agent calls (RFC 8071).

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{debug, info};

use super::{Admission, CallHome, ListenError, Listener, Permit, Within};
use crate::auth::certificates::Credentials;
use crate::auth::{Account, Users, tls};
use crate::sys::scope::Instance;

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(30);
const KEEPALIVE_COUNT: u32 = 3;

pub(crate) type Stream = tokio_rustls::server::TlsStream<TcpStream>;

/// What is spoken inside TLS.
pub(crate) trait Protocol: Send + Sync + 'static {
    fn profile(&self) -> Profile;

    /// The future is dropped if the caller does not log in. Otherwise it must end by itself on `stopping`.
    fn serve(self: Arc<Self>, stream: Stream, caller: Caller) -> Pin<Box<dyn Future<Output = ()> + Send>>;
}

pub(crate) struct Profile {
    pub call_home_port: u16,
    pub needs_certificate: bool,
    pub alpn: Option<&'static [u8]>,
    /// The largest record to send, if not TLS's own limit.
    pub max_record: Option<usize>,
}

/// The other end of a connection.
pub(crate) struct Caller {
    pub address: SocketAddr,
    /// The user that the client's certificate stands for, if it showed one.
    pub user: Option<(String, Account)>,
    pub stopping: CancellationToken,
    permit: Mutex<Option<Permit>>,
    logged_in: CancellationToken,
}

/// The table of one protocol in the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    pub listen: Vec<SocketAddr>,
    pub network_instance: Option<Instance>,
    pub call_home: Vec<CallHome>,
    /// A RESTCONF connection can hold a thread.
    max_connections: Within<1, 256>,
    max_pending_logins: Within<1, 256>,
    login_timeout_seconds: Within<1, 3600>,
}

pub(crate) struct Server {
    pub addresses: Vec<SocketAddr>,
    context: Arc<ServerContext>,
}

struct ServerContext {
    protocol: Arc<dyn Protocol>,
    acceptor: TlsAcceptor,
    credentials: Arc<Credentials>,
    users: Arc<Users>,
    login_time: Duration,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Tls(#[from] tls::Error),
}

impl Server {
    /// Must be called on the runtime.
    pub fn start(
        settings: &Settings,
        protocol: Arc<dyn Protocol>,
        credentials: Arc<Credentials>,
        users: Arc<Users>,
    ) -> Result<Self, Error> {
        let profile = protocol.profile();
        let mut config = credentials.server(profile.needs_certificate)?;
        config.alpn_protocols.extend(profile.alpn.map(<[u8]>::to_vec));
        config.max_fragment_size = profile.max_record;
        let listeners =
            Listener::bind_all(&settings.listen, &settings.network_instance.clone().unwrap_or_default())?;
        let acceptor = Arc::new(config).into();
        let login_time = settings.login_timeout_seconds.seconds();
        let context = Arc::new(ServerContext {
            protocol,
            acceptor,
            credentials,
            users,
            login_time,
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });

        let admission =
            Arc::new(Admission::new(settings.max_connections.count(), settings.max_pending_logins.count()));
        let addresses = listeners.iter().map(|listener| listener.address).collect();
        for listener in listeners {
            context.tasks.spawn(context.clone().listen(listener, admission.clone()));
        }
        for manager in &settings.call_home {
            context.tasks.spawn(context.clone().call(manager.clone(), profile.call_home_port));
        }
        Ok(Self { addresses, context })
    }

    /// Stops listening and calling, and waits for every connection to end.
    pub async fn shutdown(&self) {
        self.context.stopping.cancel();
        self.context.tasks.close();
        self.context.tasks.wait().await;
    }
}

impl ServerContext {
    async fn listen(self: Arc<Self>, mut listener: Listener, admission: Arc<Admission>) {
        while let Some((socket, address, permit)) =
            self.stopping.run_until_cancelled(listener.accept(&admission)).await
        {
            if let Ok(permit) = permit {
                self.tasks.spawn(self.clone().connection(socket, address, Some(permit), None));
            }
        }
    }

    async fn call(self: Arc<Self>, manager: CallHome, port: u16) {
        let serve = |socket, address| self.clone().connection(socket, address, None, Some(manager.clone()));
        super::keep_calling(&manager, port, &self.stopping, &self.tasks, serve).await;
    }

    /// Returns whether the client logged in.
    async fn connection(
        self: Arc<Self>,
        socket: TcpStream,
        address: SocketAddr,
        permit: Option<Permit>,
        manager: Option<CallHome>,
    ) -> bool {
        let (interval, count) = manager.map_or((KEEPALIVE_INTERVAL, KEEPALIVE_COUNT), |manager| {
            (manager.keepalive_interval_seconds.seconds(), manager.keepalive_count.0)
        });
        let evicted = permit.as_ref().map(|permit| permit.evicted.clone()).unwrap_or_default();
        let logged_in = CancellationToken::new();
        let mut caller = Caller {
            address,
            user: None,
            stopping: self.stopping.clone(),
            permit: Mutex::new(permit),
            logged_in: logged_in.clone(),
        };
        let converse = async {
            super::keep_alive(&socket, interval, count).map_err(|error| error.to_string())?;
            let stream = self.acceptor.accept(socket).await.map_err(|error| tls::explain(&error))?;
            if let Some(chain) = stream.get_ref().1.peer_certificates() {
                // So that configuring a user cannot take a certificate from a user of the settings.
                let reserved = self.credentials.user(chain, |name| self.users.is_reserved(name));
                let any = |_| self.credentials.user(chain, |name| self.users.account(name).is_some());
                let user = reserved.or_else(any)?;
                caller.user = self.users.account(&user).map(|account| (user, account));
                caller.log_in();
            }
            self.protocol.clone().serve(stream, caller).await;
            Ok::<(), String>(())
        };
        let login = async {
            tokio::select! {
                biased;
                () = logged_in.cancelled() => true,
                () = evicted.cancelled() => false,
                () = self.stopping.cancelled() => false,
            }
        };
        tokio::select! {
            outcome = converse => outcome.unwrap_or_else(|cause| info!(%address, "TLS connection refused: {cause}")),
            Ok(false) | Err(_) = timeout(self.login_time, login) => debug!(%address, "TLS connection closed before a login"),
        }
        logged_in.is_cancelled()
    }
}

impl Caller {
    /// From now on the connection has no deadline, and keeps its permit.
    pub fn log_in(&self) {
        if let Some(permit) = &mut *self.permit.lock() {
            permit.log_in();
        }
        self.logged_in.cancel();
    }
}

impl Settings {
    /// Takes `instance` unless it names one, and hands its own on to its managers.
    pub fn inherit(&mut self, instance: &Instance) {
        let own = self.network_instance.get_or_insert(instance.clone());
        self.call_home.iter_mut().for_each(|manager| manager.inherit(own));
    }

    pub fn is_on(&self) -> bool {
        !self.listen.is_empty() || !self.call_home.is_empty()
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            network_instance: None,
            call_home: Vec::new(),
            max_connections: Within(256),
            max_pending_logins: Within(128),
            login_timeout_seconds: Within(60),
        }
    }
}
