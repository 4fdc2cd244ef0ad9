//! The library's face: what firmware needs to run an agent inside its own process.

#[cfg(feature = "c-interface")]
#[allow(unsafe_code)]
mod c;
mod edit;
mod error;
mod handle;
mod module;
mod result;
mod session;
mod subscription;

use std::net::SocketAddr;
use std::sync::Arc;

pub use edit::{DefaultOperation, PreparedEdit};
pub use error::RpcError;
use handle::AgentHandle;
pub use module::{Commit, Module, Rpc};
pub use result::{Delay, TestResult};
pub use session::{Content, Encoding, Session};
pub use subscription::{Notification, Subscription};
use tokio_util::sync::DropGuard;

use crate::agent::{self, Extensions, Settings};
use crate::auth::Authenticator;
use crate::yang::module_name;

/// A running agent. End it with [`Agent::stop`].
///
/// It uses the caller's Tokio runtime, which needs I/O and timers, and starts threads of its own for
/// packets, results and sessions. It handles no signals and installs no logger: its log goes to [`tracing`].
/// It raises the process's soft limit on open files, and with glibc it calls `malloc_trim` after management work.
pub struct Agent {
    /// Dropped first, since the agent's end waits for a prepared edit.
    _stopping: DropGuard,
    handle: Arc<AgentHandle>,
    inner: agent::Agent,
}

/// An agent that has not started yet.
#[must_use]
pub struct Builder {
    settings: Settings,
    extensions: Extensions,
    modules: Vec<Box<dyn Module>>,
}

/// Why an agent cannot start, reload or go on. It displays as a message for the operator, and never holds a secret.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(agent::Error);

impl Agent {
    /// Begins with `settings`, the text of a settings file. Relative paths start from the working directory.
    ///
    /// The settings and the Cargo features choose the agent's parts.
    pub fn builder(settings: &str) -> Result<Builder, Error> {
        Ok(Builder { settings: parse(settings)?, extensions: Extensions::default(), modules: Vec::new() })
    }

    /// Takes new `settings` and reads the files that they name, as `ippmd serve` does at SIGHUP.
    ///
    /// On an error nothing has changed. Otherwise it returns the names of the settings that differ from those at
    /// the start, and that only a new agent can take.
    pub async fn reload(&mut self, settings: &str) -> Result<Vec<&'static str>, Error> {
        self.inner.reload(parse(settings)?).await.map_err(Error)
    }

    /// Where NETCONF over SSH listens, with the ports that were bound.
    pub fn netconf_addresses(&self) -> &[SocketAddr] {
        &self.inner.addresses()[0].1
    }

    /// A way for the host to manage the agent in process, which gives data in `encoding`.
    pub fn session(&self, encoding: Encoding) -> Session {
        Session::new(self.handle.clone(), encoding)
    }

    /// Completes if a part that the agent cannot do without has panicked, a [`Commit`] or an observer of
    /// results among them. Stop the agent then, and start another: all that was committed is stored.
    pub async fn failure(&self) -> Error {
        Error(self.inner.failure().await)
    }

    /// Ends every session and test, records the last results, and releases the ports and the state folder.
    ///
    /// It aborts a prepared edit, and waits for the calls of a [`Session`] that are under way.
    pub async fn stop(self) {
        self.inner.datastore().interrupt();
        self.handle.close().await;
        self.inner.stop().await;
    }
}

impl Builder {
    /// Lets in the users whom `authenticator` knows, beside those in the settings.
    pub fn authenticator(mut self, authenticator: impl Authenticator) -> Self {
        self.extensions.authenticator = Some(Arc::new(authenticator));
        self
    }

    /// Adds a YANG module, with the code behind it.
    pub fn module(mut self, module: impl Module) -> Self {
        self.modules.push(Box::new(module));
        self
    }

    /// Adds a task that LMAP actions can run.
    #[cfg(feature = "lmap")]
    pub fn task(mut self, task: impl crate::lmap::Task) -> Self {
        self.extensions.tasks.push(Arc::new(task));
        self
    }

    /// Has `observer` called for each closed interval of each configured test.
    ///
    /// All results pass through the one thread that calls it, so it should return at once.
    pub fn on_result(mut self, observer: impl Fn(TestResult) + Send + Sync + 'static) -> Self {
        self.extensions.observers.push(Box::new(move |system, test, id, summary| {
            observer(TestResult::new(system, test, id, summary))
        }));
        self
    }

    /// Resumes the stored configuration, and then lets clients in.
    pub async fn start(mut self) -> Result<Agent, Error> {
        let names = self.modules.iter().filter_map(|module| module_name(module.yang())).collect();
        for module in self.modules {
            self.extensions.yang.push(module.yang().to_owned());
            self.extensions
                .components
                .push(Box::new(|schema, _| Arc::new(module::Adapter::new(module, schema.clone()))));
        }
        let inner = agent::Agent::start(self.settings, self.extensions).await.map_err(Error)?;
        let handle = Arc::new(AgentHandle::new(&inner, names));
        Ok(Agent { _stopping: handle.stopping.clone().drop_guard(), handle, inner })
    }
}

fn parse(settings: &str) -> Result<Settings, Error> {
    Settings::parse(settings, "settings".as_ref()).map_err(|fault| Error(fault.into()))
}
