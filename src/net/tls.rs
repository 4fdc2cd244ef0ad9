//! A TLS server for one protocol, for clients that connect and for those that the agent calls (RFC 8071).

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, UnixTime};
use serde::Deserialize;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{debug, info, warn};

use super::{Acceptor, Admission, CallHome, CallHomeServer, Full, Permit, Within};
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
    /// The agent is stopping, or no longer trusts that certificate.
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

/// It has no certificate, and lets nobody in, until it is given a [`Config`].
pub(crate) struct Server {
    protocol: Arc<dyn Protocol>,
    users: Arc<Users>,
    admission: Arc<Admission>,
    config: watch::Sender<Config>,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

/// All that a reload replaces.
#[derive(Default)]
pub(crate) struct Config {
    settings: Settings,
    /// Absent while the protocol is off.
    acceptor: Option<TlsAcceptor>,
    /// A protocol that is off still needs them for the connections that it has left.
    credentials: Option<Arc<Credentials>>,
}

/// What a client showed in its handshake, and when.
struct ClientCertificate {
    chain: Vec<CertificateDer<'static>>,
    time: UnixTime,
}

impl Server {
    pub fn new(protocol: Arc<dyn Protocol>, users: Arc<Users>) -> Arc<Self> {
        Arc::new(Self {
            protocol,
            users,
            admission: Arc::new(Admission::new(0, 0)),
            config: watch::Sender::default(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        })
    }

    pub fn prepare(
        &self,
        settings: &Settings,
        credentials: Option<Arc<Credentials>>,
    ) -> Result<Config, tls::Error> {
        let mut acceptor = None;
        if let Some(credentials) = credentials.as_ref().filter(|_| settings.is_on()) {
            let profile = self.protocol.profile();
            // With a cache of its own, so that no session from before is resumed.
            let mut config = credentials.server(profile.needs_certificate)?;
            config.alpn_protocols.extend(profile.alpn.map(<[u8]>::to_vec));
            config.max_fragment_size = profile.max_record;
            acceptor = Some(Arc::new(config).into());
        }
        Ok(Config { settings: settings.clone(), acceptor, credentials })
    }

    /// New connections get `config`. An open one ends if its certificate would no longer log its user in.
    pub fn apply(&self, config: Config) {
        let Settings { max_connections, max_pending_logins, .. } = config.settings;
        self.admission.set_limits(max_connections.count(), max_pending_logins.count());
        self.config.send_replace(config);
    }

    /// Tells every connection to end.
    pub fn interrupt(&self) {
        self.stopping.cancel();
    }

    /// Ends every connection, and waits for that.
    pub async fn shutdown(&self) {
        self.interrupt();
        self.tasks.close();
        self.tasks.wait().await;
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
        let stopping = self.stopping.child_token();
        let mut caller = Caller {
            address,
            user: None,
            stopping: stopping.clone(),
            permit: Mutex::new(permit),
            logged_in: logged_in.clone(),
        };
        let mut config = self.config.subscribe();
        let acceptor = config.borrow().acceptor.clone();
        let login_time = config.borrow().settings.login_timeout_seconds.seconds();
        let converse = async {
            let acceptor = acceptor.ok_or("the protocol has been turned off")?;
            super::keep_alive(&socket, interval, count).map_err(|error| error.to_string())?;
            let stream = acceptor.accept(socket).await.map_err(|error| tls::explain(&error))?;
            let Some(chain) = stream.get_ref().1.peer_certificates() else {
                self.protocol.clone().serve(stream, caller).await;
                return Ok(());
            };
            let shown = ClientCertificate { chain: chain.to_vec(), time: UnixTime::now() };
            let user = self.user_of(&shown, &mut config, None)?;
            let account = self.users.account(&user).ok_or("its user has been removed")?;
            caller.user = Some((user.clone(), account));
            caller.log_in(account).map_err(|full| full.to_string())?;
            let mut serving = self.protocol.clone().serve(stream, caller);
            tokio::select! {
                () = &mut serving => {}
                cause = self.distrust(&shown, &mut config, (&user, account)) => {
                    warn!(user, %address, "TLS connection closed by the reload: {cause}");
                    stopping.cancel();
                    serving.await;
                }
            }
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
            Ok(false) | Err(_) = timeout(login_time, login) => debug!(%address, "TLS connection closed before a login"),
        }
        logged_in.is_cancelled()
    }

    /// By the latest settings. The `present` user counts even if removed, which each protocol has its own answer to.
    fn user_of(
        &self,
        shown: &ClientCertificate,
        config: &mut watch::Receiver<Config>,
        present: Option<(&str, Account)>,
    ) -> Result<String, String> {
        let credentials = config.borrow_and_update().credentials.clone();
        let credentials = credentials.ok_or("the settings have no [tls] table")?;
        let is_reserved =
            |name: &str| present == Some((name, Account::default())) || self.users.is_reserved(name);
        let exists =
            |name: &str| present.is_some_and(|(user, _)| user == name) || self.users.account(name).is_some();
        // So that configuring a user cannot take a certificate from a user of the settings.
        let reserved = credentials.user(&shown.chain, shown.time, &is_reserved);
        reserved.or_else(|_| credentials.user(&shown.chain, shown.time, &exists))
    }

    /// Completes, with the reason, once a reload has parted the certificate from `user`.
    async fn distrust(
        &self,
        shown: &ClientCertificate,
        config: &mut watch::Receiver<Config>,
        user: (&str, Account),
    ) -> String {
        loop {
            config.changed().await.expect("`self` has the sender");
            match self.user_of(shown, config, Some(user)) {
                Ok(now) if now == user.0 => {}
                Ok(other) => return format!("its certificate now stands for the user {other:?}"),
                Err(cause) => return cause,
            }
        }
    }
}

impl Acceptor for Server {
    fn admission(&self) -> &Arc<Admission> {
        &self.admission
    }

    fn accept(self: Arc<Self>, socket: TcpStream, address: SocketAddr, permit: Result<Permit, Full>) {
        if let Ok(permit) = permit {
            self.tasks.spawn(self.clone().connection(socket, address, Some(permit), None));
        }
    }
}

impl CallHomeServer for Server {
    fn call_home_port(&self) -> u16 {
        self.protocol.profile().call_home_port
    }

    fn serve_manager(
        self: Arc<Self>,
        socket: TcpStream,
        address: SocketAddr,
        manager: CallHome,
    ) -> JoinHandle<bool> {
        self.tasks.spawn(self.clone().connection(socket, address, None, Some(manager)))
    }
}

impl Caller {
    /// From now on the connection has no deadline, and keeps its permit.
    pub fn log_in(&self, account: Account) -> Result<(), Full> {
        if let Some(permit) = &mut *self.permit.lock() {
            permit.log_in_as(account)?;
        }
        self.logged_in.cancel();
        Ok(())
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
