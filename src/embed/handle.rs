//! What a host's sessions keep of the agent. They may outlive it, and then keep none of its files open.

use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::RpcError;
use super::subscription::MAX_SUBSCRIPTIONS;
use crate::agent;
use crate::datastore::{Client, Datastore, Transport};
use crate::engine::Engine;
use crate::yang::Tag;

/// The name under which the host's edits and calls are logged and announced.
const USER: &str = "host";

pub(super) struct AgentHandle {
    pub runtime: Handle,
    pub stopping: CancellationToken,
    pub heartbeat: Box<dyn Fn() + Send + Sync>,
    /// The names of the host's modules.
    pub modules: Vec<String>,
    /// One permit, which a prepared edit holds.
    pub editing: Arc<Semaphore>,
    pub subscriptions: Arc<Semaphore>,
    pub engine: Weak<Engine>,
    datastore: Weak<Datastore>,
    requests: TaskTracker,
}

/// Work of the host's that is under way. The agent does not stop until it is dropped.
pub(super) struct Request {
    pub datastore: Arc<Datastore>,
    pub client: Client,
    /// Last, so that the datastore is let go of before the stop goes on.
    _token: TaskTrackerToken,
}

impl AgentHandle {
    /// Must be called on the runtime.
    pub fn new(agent: &agent::Agent, modules: Vec<String>) -> Self {
        Self {
            runtime: Handle::current(),
            stopping: CancellationToken::new(),
            heartbeat: Box::new(agent.heartbeat()),
            modules,
            editing: Arc::new(Semaphore::new(1)),
            subscriptions: Arc::new(Semaphore::new(MAX_SUBSCRIPTIONS)),
            engine: Arc::downgrade(agent.engine()),
            datastore: Arc::downgrade(agent.datastore()),
            requests: TaskTracker::new(),
        }
    }

    pub fn request(&self) -> Result<Request, RpcError> {
        // Before the check, so that a stop either waits for this request or is seen by it.
        let token = self.requests.token();
        let datastore = self.running()?;
        let client = Client {
            is_owner: true,
            ..Client::new(USER.to_owned(), Default::default(), Transport::Library, None)
        };
        Ok(Request { datastore, client, _token: token })
    }

    /// An agent that has failed is refused too: its state would look healthy, and be stale.
    pub fn running(&self) -> Result<Arc<Datastore>, RpcError> {
        let datastore = (!self.stopping.is_cancelled()).then(|| self.datastore.upgrade()).flatten();
        let datastore = datastore.ok_or_else(RpcError::stopped)?;
        match datastore.panic_monitor.failed_part() {
            Some(part) => Err(RpcError::new(Tag::OperationFailed, agent::Error::Panicked(part).to_string())),
            None => Ok(datastore),
        }
    }

    /// Runs `work` on a thread of its own, in the context of the runtime.
    pub fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<JoinHandle<T>, RpcError> {
        let handle = self.clone();
        let started = std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            let _context = handle.runtime.enter();
            work(&handle)
        });
        started.map_err(|cause| RpcError::new(Tag::ResourceDenied, format!("cannot start a thread: {cause}")))
    }

    /// Refuses new requests, and waits for the others to end.
    pub async fn close(&self) {
        self.stopping.cancel();
        self.requests.close();
        self.requests.wait().await;
    }
}
