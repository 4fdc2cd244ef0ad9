//! `ietf-system` (RFC 7317).

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{host, passwords, users};
use crate::auth::{Credentials, Users};
use crate::datastore::{Access, Change, Component, MetricFamily, Plan};
use crate::yang::model::ietf_system;
use crate::yang::{Builder, Error, Node};

pub(crate) struct System {
    users: Arc<Users>,
    end_sessions: Box<dyn Fn() + Send + Sync>,
    hostname: Mutex<Option<String>>,
    /// The users of the change that was applied last, until its access rules are in force.
    pending: Mutex<Option<BTreeMap<String, Credentials>>>,
}

impl System {
    pub fn new(users: Arc<Users>, end_sessions: Box<dyn Fn() + Send + Sync>) -> Self {
        Self { users, end_sessions, hostname: Mutex::default(), pending: Mutex::default() }
    }

    /// What the agent is called: the configured `hostname`, or else the host's own.
    pub fn name(&self) -> Option<String> {
        self.hostname.lock().clone().or_else(host::name)
    }
}

impl Component for System {
    fn amend(&self, before: &Node, proposed: &mut Node, access: Option<&Access>) -> Result<(), Error> {
        passwords::hash_clear_text(before, proposed, access)
    }

    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        let [before, after] =
            [&change.before, &change.after].map(|root| ietf_system::Reader::of(root).system());
        let hostname = after.hostname().map(String::from);
        let is_changed = before.authentication() != after.authentication();
        let users = is_changed.then(|| users::read(change, &self.users)).transpose()?;
        Ok(Box::new(move || {
            *self.hostname.lock() = hostname;
            // Users go before the access rules change, and come after: none is ever without the rules meant for them.
            if let Some(users) = users {
                self.users.retain_configured(&|name| users.contains_key(name));
                (self.end_sessions)();
                *self.pending.lock() = Some(users);
            }
        }))
    }

    fn committed(&self) {
        if let Some(users) = self.pending.lock().take() {
            self.users.configure(users);
        }
    }

    fn ready(&self) {
        self.committed();
    }

    fn state(&self, root: &mut Builder) {
        let root = ietf_system::Writer::of(root);
        if self.hostname.lock().is_none() {
            root.system(|system| _ = system.hostname(host::name()));
        }
        root.system_state(host::write_state);
    }

    fn metrics(&self) -> Vec<MetricFamily> {
        vec![MetricFamily {
            name: "ippmd_agent_info",
            help: "The name of the agent.",
            label: "hostname",
            samples: self.name().map(|name| (name, 1)).into_iter().collect(),
        }]
    }
}
