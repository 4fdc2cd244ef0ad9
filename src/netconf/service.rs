//! What all sessions share: the datastores, and the record of who is connected.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::session::Session;
use super::transport::{Peer, Service, Stream};
use super::url_folder::UrlFolder;
use super::wire::Wire;
use crate::budget::Purpose;
use crate::datastore::{Client, Datastore};
use crate::subscriptions::Publisher;
use crate::yang::Node;

/// Each has a thread.
const MAX_SESSIONS: usize = 1024;
/// What an idle one takes: the used part of its stack, and its buffers here and in the transport.
const SESSION_BYTES: usize = 96 << 10;

/// The `[netconf]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    /// Whether data has a line for each element, for tools that compare replies as text.
    pub indent: bool,
    /// Without NETCONF, only a host program manages the agent.
    pub enabled: bool,
    /// The folder of the files that a `<url>` can name. Without one there is no `:url`.
    pub url_dir: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { indent: false, enabled: super::IS_BUILT, url_dir: None }
    }
}

/// The NETCONF server: a [`Service`] for the transports, and a component for the datastore.
pub(crate) struct Netconf(pub(super) Arc<ServerState>);

pub(super) struct ServerState {
    pub datastore: Arc<Datastore>,
    indent: AtomicBool,
    pub capabilities: Vec<String>,
    pub fixed_state: Node,
    pub url_folder: Option<UrlFolder>,
    pub started: DateTime<Utc>,
    pub sessions: Mutex<BTreeMap<u32, Arc<Entry>>>,
    pub publisher: Arc<Publisher>,
    pub statistics: Statistics,
    last_id: AtomicU32,
}

/// What others know of a session.
pub(super) struct Entry {
    pub client: Client,
    pub login_time: DateTime<Utc>,
    pub counters: Counters,
    /// Set by whoever ends the session from outside: another session, or `None` for the agent.
    pub ended_by: OnceLock<Option<u32>>,
    cancellation: CancellationToken,
    /// The session has given up all that it held.
    pub ended: CancellationToken,
}

#[derive(Default)]
pub(super) struct Statistics {
    pub bad_hellos: AtomicU32,
    pub sessions: AtomicU32,
    pub dropped_sessions: AtomicU32,
    pub totals: Counters,
}

/// One for each [`Counter`].
pub(super) type Counters = [AtomicU32; 4];

/// The `common-counters` of RFC 6022.
#[derive(Clone, Copy)]
pub(super) enum Counter {
    Rpcs,
    BadRpcs,
    RpcErrors,
    Notifications,
}

impl Netconf {
    pub fn new(publisher: Arc<Publisher>, settings: Settings) -> Self {
        let datastore = publisher.datastore.clone();
        let capabilities = super::hello::capabilities(&datastore, settings.url_dir.is_some());
        Self(Arc::new(ServerState {
            fixed_state: super::monitoring::fixed_state(&datastore.schema, &capabilities),
            capabilities,
            url_folder: settings.url_dir.as_deref().map(UrlFolder::new),
            datastore,
            indent: settings.indent.into(),
            started: Utc::now(),
            sessions: Mutex::default(),
            publisher,
            statistics: Statistics::default(),
            last_id: AtomicU32::new(0),
        }))
    }

    pub fn set_indent(&self, indent: bool) {
        self.0.indent.store(indent, Relaxed);
    }

    pub fn end_sessions_of_removed_users(&self) {
        self.0
            .sessions
            .lock()
            .values()
            .filter(|entry| !self.0.datastore.has_user(&entry.client))
            .for_each(|entry| entry.end(None));
    }
}

impl Service for Netconf {
    fn serve(&self, stream: Box<dyn Stream>, peer: Peer) -> Pin<Box<dyn Future<Output = ()> + Send>> {
        let server = self.0.clone();
        Box::pin(async move {
            let budget = server.datastore.budget.clone();
            let memory = match budget.reserve(Purpose::Session, SESSION_BYTES) {
                Ok(memory) => memory,
                Err(denied) => return warn!(user = ?peer.user, "refused a session: {denied}"),
            };
            let entry = match server.admit(&peer) {
                Ok(entry) => entry,
                Err(cause) => return warn!(user = ?peer.user, "refused a session: {cause}"),
            };
            let runtime = Handle::current();
            let (running, finished) = tokio::sync::oneshot::channel::<()>();
            let thread = std::thread::Builder::new().name(format!("netconf-{}", entry.client.session));
            let session = Session::new(
                server,
                Wire::new(stream, runtime.clone(), entry.cancellation.clone(), budget),
                entry,
            );
            let spawned = thread.spawn(move || {
                let _held = (running, memory, runtime.enter());
                session.run();
            });
            match spawned {
                Ok(_) => _ = finished.await,
                Err(cause) => warn!(user = ?peer.user, "refused a session: cannot start its thread: {cause}"),
            }
        })
    }
}

impl ServerState {
    pub fn indents(&self) -> bool {
        self.indent.load(Relaxed)
    }

    fn admit(&self, peer: &Peer) -> Result<Arc<Entry>, String> {
        let mut sessions = self.sessions.lock();
        if sessions.len() >= MAX_SESSIONS {
            return Err(format!("{MAX_SESSIONS} are open already"));
        }
        if peer.account.is_configured() && !peer.is_owner {
            // The other half is for the users of the settings.
            let half = MAX_SESSIONS.min(self.datastore.budget.for_sessions() / SESSION_BYTES) / 2;
            if sessions.values().filter(|entry| entry.client.account.is_configured()).count() >= half {
                return Err(format!("configured users have {half}, which is half of all"));
            }
        }
        let session = std::iter::repeat_with(|| self.last_id.fetch_add(1, Relaxed).wrapping_add(1))
            .find(|id| *id != 0 && !sessions.contains_key(id))
            .expect("the iterator has no end");
        let entry = Arc::new(Entry {
            client: Client {
                session,
                is_owner: peer.is_owner,
                ..Client::new(peer.user.clone(), peer.account, peer.transport, peer.address)
            },
            login_time: Utc::now(),
            counters: Counters::default(),
            ended_by: OnceLock::new(),
            cancellation: peer.stopping.child_token(),
            ended: CancellationToken::new(),
        });
        sessions.insert(session, entry.clone());
        Ok(entry)
    }
}

impl Entry {
    /// Tells the session to end. What it is committing at that moment is committed whole.
    pub fn end(&self, by: Option<u32>) {
        self.ended_by.get_or_init(|| by);
        self.cancellation.cancel();
    }
}
