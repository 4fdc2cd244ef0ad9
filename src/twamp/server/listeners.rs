//! The server's TCP sockets.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{Domain, SockRef, Type};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::{Network, Policy, Server, connection};
use crate::engine::{BindError, Endpoint, FileClaim};
use crate::sys::scope::{Instance, ScopeId, ScopeWatch};
use crate::sys::socket::set_dscp;
use crate::sys::tcp;

const BACKLOG: i32 = 1024;

/// How often a socket that cannot be opened is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// When the process is out of files, the waiting connection stays ready and `accept` fails at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(in crate::twamp) struct Listeners(HashMap<Endpoint, Listener>);

struct Listener {
    socket: SocketSlot,
    task: JoinHandle<()>,
}

/// The socket, or why there is none.
type SocketSlot = Arc<Mutex<Result<Arc<Socket>, String>>>;

pub(in crate::twamp) struct Socket {
    inner: TcpListener,
    scope: ScopeId,
    _file: FileClaim,
}

impl Listeners {
    /// Opens the sockets that are new, as far as their addresses are there and our own are not in the way.
    pub fn prepare(&self, server: &Server, policy: &Policy) -> Result<HashMap<Endpoint, Socket>, BindError> {
        let mut opened = HashMap::new();
        for endpoint in policy.listen.iter().filter(|endpoint| !self.0.contains_key(endpoint)) {
            match Socket::open(endpoint, server, policy) {
                Ok(socket) => drop(opened.insert(endpoint.clone(), socket)),
                Err(BindError::InUse(_)) if self.holds_overlap_of(endpoint) => {}
                Err(error) if error.is_not_on_host() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(opened)
    }

    /// Follows the server's policy. The sockets that it no longer names are closed when this returns.
    pub fn apply(&mut self, server: &Arc<Server>, mut opened: HashMap<Endpoint, Socket>) {
        let policy = server.policy();
        let wanted: HashSet<_> = policy.iter().flat_map(|policy| &policy.listen).collect();
        for (_, Listener { task, .. }) in self.0.extract_if(|endpoint, _| !wanted.contains(endpoint)) {
            task.abort();
            server.services.wait(async { drop(task.await) });
        }
        let Some(policy) = &policy else { return };
        for listener in self.0.values() {
            if let Ok(socket) = &*listener.socket.lock() {
                // Each connection sets its own mark again, and a socket that finds the port taken says so.
                let _ = follow(&SockRef::from(&socket.inner), policy);
            }
        }
        for endpoint in &policy.listen {
            self.0.entry(endpoint.clone()).or_insert_with(|| {
                let socket =
                    opened.remove(endpoint).map_or_else(|| Socket::open(endpoint, server, policy), Ok);
                let socket = Arc::new(Mutex::new(socket.map(Arc::new).map_err(|error| error.to_string())));
                let task =
                    server.services.runtime.spawn(run(server.clone(), endpoint.clone(), socket.clone()));
                Listener { socket, task }
            });
        }
    }

    /// Where each listens, or is meant to and why it does not.
    pub fn view(&self) -> Vec<(Endpoint, Option<String>)> {
        let view = |(endpoint, listener): (&Endpoint, &Listener)| {
            let socket = listener.socket.lock();
            let address = socket.iter().find_map(|it| it.inner.local_addr().ok()).unwrap_or(endpoint.address);
            (Endpoint { address, ..endpoint.clone() }, socket.as_ref().err().cloned())
        };
        let mut views: Vec<_> = self.0.iter().map(view).collect();
        views.sort_by_key(|(endpoint, _)| (endpoint.scope.instance.clone(), endpoint.address));
        views
    }

    fn holds_overlap_of(&self, Endpoint { address, scope }: &Endpoint) -> bool {
        self.0.iter().any(|(Endpoint { address: own, scope: own_scope }, listener)| {
            let either_is_any = own.ip().is_unspecified() || address.ip().is_unspecified();
            let either_is_default = own_scope.instance.is_default() || scope.instance.is_default();
            (own.port(), own.is_ipv4()) == (address.port(), address.is_ipv4())
                && (either_is_any || own.ip() == address.ip())
                && (either_is_default || own_scope.instance == scope.instance)
                && listener.socket.lock().is_ok()
        })
    }
}

impl Socket {
    fn open(endpoint: &Endpoint, server: &Server, policy: &Policy) -> Result<Self, BindError> {
        let scope = endpoint.scope.resolve()?;
        let file = server.services.engine.claim_file()?;
        let open = || -> io::Result<_> {
            let socket =
                scope.socket(Domain::for_address(endpoint.address), Type::STREAM.nonblocking(), None)?;
            socket.set_reuse_address(true)?;
            if endpoint.address.is_ipv6() {
                socket.set_only_v6(true)?;
            }
            follow(&socket, policy)?;
            tcp::save_syn(&socket)?;
            socket.bind(&endpoint.address.into())?;
            socket.listen(BACKLOG)?;
            let _runtime = server.services.runtime.enter();
            TcpListener::from_std(socket.into())
        };
        let inner = open().map_err(|error| BindError::new(endpoint, error))?;
        Ok(Self { inner, scope: scope.id, _file: file })
    }

    /// Returns once its interface or its network instance has gone.
    async fn accept_until_stale(&self, endpoint: &Endpoint, server: &Arc<Server>) {
        let network = Network::of_listener(&endpoint.scope, self.scope);
        let mut watch = ScopeWatch::new(endpoint.scope.clone(), self.scope);
        loop {
            tokio::select! {
                accepted = self.inner.accept() => match accepted {
                    Ok((stream, remote)) => connection::accept(server, &network, stream, remote),
                    Err(_) => sleep(PAUSE_AFTER_ERROR).await,
                },
                () = watch.stale() => return,
            }
        }
    }
}

async fn run(server: Arc<Server>, endpoint: Endpoint, slot: SocketSlot) {
    loop {
        let socket = slot.lock().clone();
        match socket {
            Ok(socket) => socket.accept_until_stale(&endpoint, &server).await,
            Err(_) => sleep(RETRY).await,
        }
        let Some(policy) = server.policy() else { return };
        *slot.lock() = Socket::open(&endpoint, &server, &policy).map(Arc::new).map_err(|it| it.to_string());
    }
}

/// Gives the SYN-ACK the configured DSCP too.
///
/// Linux takes a listener in the default instance for the rival of those in VRFs, unless all of them allow that.
fn follow(socket: &socket2::Socket, policy: &Policy) -> io::Result<()> {
    socket.set_reuse_port(policy.instances.len() > 1 && policy.instances.contains(&Instance::default()))?;
    set_dscp(socket, policy.dscp.unwrap_or(0))
}
