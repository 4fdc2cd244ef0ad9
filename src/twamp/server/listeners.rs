//! The server's TCP sockets.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::{Server, connection};
use crate::engine::{BindError, Endpoint};
use crate::sys::tcp;

const BACKLOG: i32 = 1024;

/// How often a socket that cannot be opened is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// When the process is out of files, the waiting connection stays ready and `accept` fails at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(in crate::twamp) struct Listeners(HashMap<Endpoint, Listener>);

struct Listener {
    /// Or why there is none. The task accepts from a copy.
    socket: Arc<Mutex<Result<TcpListener, String>>>,
    task: JoinHandle<()>,
}

impl Listeners {
    /// Opens the sockets that are new, as far as their addresses are there and our own are not in the way.
    pub fn prepare(&self, wanted: &[Endpoint]) -> Result<HashMap<Endpoint, TcpListener>, BindError> {
        let mut opened = HashMap::new();
        for endpoint in wanted.iter().filter(|endpoint| !self.0.contains_key(endpoint)) {
            match listen(endpoint) {
                Ok(socket) => drop(opened.insert(endpoint.clone(), socket)),
                Err(BindError::InUse(_)) if self.holds_overlap_of(endpoint.address) => {}
                Err(error) if error.is_not_on_host() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(opened)
    }

    /// Follows the server's policy. The sockets that it no longer names are closed when this returns.
    pub fn apply(&mut self, server: &Arc<Server>, mut opened: HashMap<Endpoint, TcpListener>) {
        let policy = server.policy();
        let wanted = policy.as_ref().map_or(&[][..], |policy| &policy.listen);
        for (_, Listener { task, .. }) in self.0.extract_if(|endpoint, _| !wanted.contains(endpoint)) {
            task.abort();
            server.services.wait(async { drop(task.await) });
        }
        for endpoint in wanted {
            let listener = self.0.entry(endpoint.clone()).or_insert_with(|| {
                let socket = opened.remove(endpoint).map_or_else(|| listen(endpoint), Ok);
                let socket = Arc::new(Mutex::new(socket.map_err(|error| error.to_string())));
                let task =
                    server.services.runtime.spawn(run(server.clone(), endpoint.clone(), socket.clone()));
                Listener { socket, task }
            });
            if let Ok(socket) = &*listener.socket.lock() {
                mark(socket, server);
            }
        }
    }

    /// Where each listens, or is meant to and why it does not.
    pub fn view(&self) -> Vec<(Endpoint, Option<String>)> {
        let view = |(endpoint, listener): (&Endpoint, &Listener)| {
            let socket = listener.socket.lock();
            let address = socket.iter().find_map(|it| it.local_addr().ok()).unwrap_or(endpoint.address);
            (Endpoint { address, ..endpoint.clone() }, socket.as_ref().err().cloned())
        };
        let mut views: Vec<_> = self.0.iter().map(view).collect();
        views.sort_by_key(|(endpoint, _)| endpoint.address);
        views
    }

    fn holds_overlap_of(&self, address: SocketAddr) -> bool {
        self.0.iter().any(|(Endpoint { address: own, .. }, listener)| {
            let either_is_any = own.ip().is_unspecified() || address.ip().is_unspecified();
            (own.port(), own.is_ipv4()) == (address.port(), address.is_ipv4())
                && (either_is_any || own.ip() == address.ip())
                && listener.socket.lock().is_ok()
        })
    }
}

async fn run(server: Arc<Server>, endpoint: Endpoint, socket: Arc<Mutex<Result<TcpListener, String>>>) {
    let listener = loop {
        let copy = socket.lock().iter().find_map(|socket| socket.try_clone().ok());
        match copy.map(tokio::net::TcpListener::from_std) {
            Some(Ok(listener)) => break listener,
            _ => sleep(RETRY).await,
        }
        let mut socket = socket.lock();
        if socket.is_err() {
            *socket = listen(&endpoint).map_err(|error| error.to_string());
            if let Ok(socket) = &*socket {
                mark(socket, &server);
            }
        }
    };
    loop {
        match listener.accept().await {
            Ok((stream, remote)) => connection::accept(&server, stream, remote),
            Err(_) => sleep(PAUSE_AFTER_ERROR).await,
        }
    }
}

/// Gives the SYN-ACK the configured DSCP too.
fn mark(socket: &TcpListener, server: &Server) {
    // Each connection sets its own mark again, and reports a failure.
    let _ = tcp::set_dscp(socket, server.policy().and_then(|policy| policy.dscp).unwrap_or(0));
}

fn listen(endpoint: &Endpoint) -> Result<TcpListener, BindError> {
    let open = || -> io::Result<_> {
        let socket = Socket::new(Domain::for_address(endpoint.address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        if endpoint.address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        if let Some(name) = &endpoint.interface {
            socket.bind_device(Some(name.as_bytes()))?;
        }
        tcp::save_syn(&socket)?;
        socket.bind(&endpoint.address.into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    };
    open().map_err(|error| BindError::new(endpoint, error))
}
