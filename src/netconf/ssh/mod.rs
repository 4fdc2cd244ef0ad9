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

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::connection::Origin;
pub(crate) use self::settings::Limits;
use super::transport::Service;
use crate::auth::{self, HostKeys, Users};
use crate::budget::Budget;
use crate::net::{self, Admission, CallHome, ListenError, Listener};
use crate::sys::scope::Instance;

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
    limits: Limits,
    service: Arc<dyn Service>,
    budget: Budget,
    admission: Arc<Admission>,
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
            limits,
            service,
            budget,
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        };
        Ok(Self { context: Arc::new(context) })
    }

    /// Accepts clients on `addresses` from now on, and returns those that were bound, with their ports.
    pub(crate) fn listen(
        &self,
        addresses: &[SocketAddr],
        instance: &Instance,
    ) -> Result<Vec<SocketAddr>, ListenError> {
        let listeners = Listener::bind_all(addresses, instance)?;
        let bound = listeners.iter().map(|listener| listener.address).collect();
        for listener in listeners {
            self.context.tasks.spawn(listener::run(self.context.clone(), listener));
        }
        Ok(bound)
    }

    /// Keeps a connection to a manager from now on. Must be called on the runtime.
    pub(crate) fn call_home(&self, manager: CallHome) {
        let context = self.context.clone();
        self.context.tasks.spawn(async move {
            let serve = |socket, address| {
                connection::run(context.clone(), socket, address, Origin::Called(manager.clone()))
            };
            net::keep_calling(&manager, CALL_HOME_PORT, &context.stopping, &context.tasks, serve).await;
        });
    }

    /// Stops listening and calling, ends every stream, and waits for the sessions to finish.
    pub(crate) async fn shutdown(&self) {
        self.context.stopping.cancel();
        self.context.tasks.close();
        self.context.tasks.wait().await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.context.stopping.cancel();
    }
}
