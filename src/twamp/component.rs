//! Ties the four roles to the datastore.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::client::Client;
use super::config::{self, ClientChange, Commit};
use super::server::{Listeners, Policy, Server};
use super::services::Services;
use super::state;
use crate::datastore::{Call, Change, Component, Notifier, Plan};
use crate::engine::{BindError, Engine};
use crate::results::Results;
use crate::threads::RuntimeThread;
use crate::yang::model::ietf_twamp::twamp::session_sender::test_session::{self, control};
use crate::yang::model::{ietf_twamp, ippmd_twamp, ippmd_twamp_deviations};
use crate::yang::{Builder, Error, ImplementedModule};

pub(crate) const MODULES: &[ImplementedModule] =
    &[ietf_twamp::MODULE, ippmd_twamp::MODULE, ippmd_twamp_deviations::MODULE];

pub(crate) struct Twamp {
    roles: Arc<Roles>,
    _thread: RuntimeThread,
}

pub(super) struct Roles {
    pub services: Arc<Services>,
    pub client: Client,
    pub server: Arc<Server>,
    /// The control thread never takes this lock, so its holder may wait for that thread.
    pub server_state: Mutex<ServerState>,
}

#[derive(Default)]
pub(super) struct ServerState {
    pub listeners: Listeners,
    pub is_configured: bool,
    /// Only a commit that could not be refused leaves a server that cannot run.
    pub fault: Option<String>,
}

impl Twamp {
    pub fn start(engine: Arc<Engine>, results: Arc<Results>, notifier: Notifier) -> io::Result<Self> {
        let thread = RuntimeThread::spawn("twamp-control", ())?;
        let services = Arc::new(Services { engine, results, notifier, runtime: thread.handle.clone() });
        let client = Client::new(services.clone());
        let server = Server::new(services.clone()).into();
        let roles = Arc::new(Roles { services, client, server, server_state: Mutex::default() });
        Ok(Self { roles, _thread: thread })
    }

    fn prepare_server<'a>(&'a self, commit: &Commit<'_>) -> Result<impl FnOnce() + use<'a>, Error> {
        let is_configured = commit.after.server().is_present();
        let steps = [commit.after.server().to_step()];
        let Roles { server, server_state, .. } = &*self.roles;
        let policy = commit.refuse_unless_forced(&steps, config::policy(commit.after).and_then(permitted))?;
        let opened = match &policy {
            Ok(Some(policy)) => server_state.lock().listeners.prepare(server, policy).map_err(Error::from),
            _ => Ok(Default::default()),
        };
        // At start-up each listener tries for itself, and says why it fails.
        let opened = commit.refuse_unless_forced(&steps, opened)?;
        Ok(move || {
            let mut server_state = server_state.lock();
            server_state.is_configured = is_configured;
            server_state.fault = policy.as_ref().err().cloned();
            server.set_policy(policy.ok().flatten());
            server_state.listeners.apply(server, opened.unwrap_or_default());
        })
    }
}

impl Component for Twamp {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        let commit = Commit::new(change);
        let Roles { services, client, .. } = &*self.roles;
        let apply_server = commit.touches_server().then(|| self.prepare_server(&commit)).transpose()?;
        let change =
            ClientChange::read(&commit, &client.connection_of_request.read(), Some(&services.engine))?;
        let (before_client, after_client) =
            if commit.after.server().is_present() { (apply_server, None) } else { (None, apply_server) };
        Ok(Box::new(move || {
            // A test within one agent finds its server, and one that is deleted with it does not see it go.
            if let Some(apply) = before_client {
                apply();
            }
            client.apply(change);
            if let Some(apply) = after_client {
                apply();
            }
        }))
    }

    fn state(&self, root: &mut Builder) {
        state::write(root, &self.roles);
    }

    fn invoke(&self, call: &Call<'_>, _output: &mut Builder) -> Option<Result<(), Error>> {
        let running = control::start::called(call.path, call.input).is_some();
        if !running && control::stop::called(call.path, call.input).is_none() {
            return None;
        }
        let name: Option<String> = test_session::Reader::key_in(call.path).and_then(|key| key.parse());
        Some(self.roles.client.set_running(&name.unwrap_or_default(), running))
    }

    fn heartbeat(&self) {
        self.roles.services.wait(async {});
    }

    /// Ends every test, and hands over the intervals that were open.
    fn stop(&self) {
        let Roles { client, server, server_state, .. } = &*self.roles;
        // The client goes first, so that none of its probes finds its reflector gone.
        client.stop();
        server.set_policy(None);
        server_state.lock().listeners.apply(server, Default::default());
    }
}

impl Drop for Twamp {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Refuses a policy that asks for what this process may not do with its replies.
fn permitted(policy: Option<Policy>) -> Result<Option<Policy>, Error> {
    policy.iter().try_for_each(|it| it.treatment.check_permission()).map_err(BindError::Treatment)?;
    Ok(policy)
}
