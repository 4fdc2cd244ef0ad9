//! NETCONF over SSH (RFC 6242), for clients that connect and for those that the agent calls (RFC 8071).
//!
//! Each `netconf` channel of a client that has logged in becomes one stream for the [`Service`]. Nothing
//! else is offered: no shell, commands or forwarding. An accepted connection that is silent costs no
//! timer.

mod algorithms;
mod channel;
mod connection;
mod handler;
mod inbox;
mod listener;
mod opening;
mod settings;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::connection::Origin;
pub(crate) use self::settings::Limits;
use super::transport::Service;
use crate::auth::{self, HostKeys, Users};
use crate::budget::Budget;
use crate::net::{Acceptor, Admission, CallHome, CallHomeServer, Calls};

/// RFC 8071, Section 6.
const CALL_HOME_PORT: u16 = 4334;

/// The SSH side of the agent. Dropping it begins a shutdown without waiting for it.
pub(crate) struct Server {
    context: Arc<ServerContext>,
}

/// What all listeners and connections have in common.
struct ServerContext {
    host_keys: HostKeys,
    users: Arc<Users>,
    /// Those of the next connection.
    limits: Mutex<Limits>,
    service: Arc<dyn Service>,
    budget: Budget,
    admission: Arc<Admission>,
    /// Turns to tell a client why it is refused.
    explanations: Arc<Semaphore>,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Server {
    /// Loads the host keys from `state_dir`, which must exist, and makes those that are missing.
    pub(crate) fn new(
        state_dir: &Path,
        users: Arc<Users>,
        limits: Limits,
        service: Arc<dyn Service>,
        budget: Budget,
    ) -> Result<Self, auth::Error> {
        let context = ServerContext {
            host_keys: HostKeys::open(state_dir)?,
            users,
            admission: Arc::new(Admission::new(
                limits.max_connections.count(),
                limits.max_pending_logins.count(),
            )),
            explanations: Arc::new(Semaphore::new(listener::DISCONNECTS_AT_ONCE)),
            limits: Mutex::new(limits),
            service,
            budget,
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        };
        Ok(Self { context: Arc::new(context) })
    }

    pub(crate) fn acceptor(&self) -> Arc<dyn Acceptor> {
        self.context.clone()
    }

    /// To no manager as yet.
    pub(crate) fn calls(&self) -> Calls {
        Calls::new(self.context.clone())
    }

    /// Reads the host keys again, and changes nothing. What it returns gives them and `limits` to new connections.
    pub(crate) fn prepare_reload(&self, limits: Limits) -> Result<impl FnOnce() + use<>, auth::Error> {
        let context = self.context.clone();
        let replace_keys = context.host_keys.prepare_reload()?;
        Ok(move || {
            replace_keys();
            context.admission.set_limits(limits.max_connections.count(), limits.max_pending_logins.count());
            *context.limits.lock() = limits;
        })
    }

    /// Ends every stream, and waits for the sessions to finish.
    pub(crate) async fn shutdown(&self) {
        self.context.stopping.cancel();
        self.context.tasks.close();
        self.context.tasks.wait().await;
    }
}

impl CallHomeServer for ServerContext {
    fn call_home_port(&self) -> u16 {
        CALL_HOME_PORT
    }

    fn serve_manager(
        self: Arc<Self>,
        socket: TcpStream,
        address: SocketAddr,
        manager: CallHome,
    ) -> JoinHandle<bool> {
        self.tasks.spawn(connection::run(self.clone(), socket, address, Origin::Called(manager)))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.context.stopping.cancel();
    }
}
