//! What the tables of senders and of reflector entries share: finding what a commit changes, and waiting
//! for sockets.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use crate::datastore::Change;
use crate::engine::{BindError, Binding, Handle, Task};
use crate::yang::{Error, Node, Step};

/// The container of one role, before and after a commit.
pub(super) struct RoleChange {
    stamp: Node,
    before: Node,
    pub after: Node,
    enable: &'static str,
    forced: bool,
}

impl RoleChange {
    pub fn new(change: &Change, role: &str, enable: &'static str) -> Self {
        let [before, stamp] = [&change.before, &change.after].map(|root| root.container("ietf-stamp:stamp"));
        Self {
            before: before.container(role),
            after: stamp.container(role),
            stamp,
            enable,
            forced: change.forced,
        }
    }

    pub fn is_enabled(&self) -> bool {
        self.after.get(self.enable) == Some(true)
    }

    /// The sessions that the commit touches, each as it is now unless it was deleted.
    pub fn sessions(&self) -> BTreeMap<u32, Option<Node>> {
        let changed = self.before.changed_entries(&self.after, "test-session").into_iter();
        let toggled = self.before.text(self.enable) != self.after.text(self.enable);
        let all = toggled.then(|| self.after.entries("test-session")).into_iter().flatten();
        let all = all.map(|node| (node.key(), None, Some(node.clone())));
        changed.chain(all).filter_map(|(key, _, node)| Some((key.parse()?, node))).collect()
    }

    /// Refuses the commit for a fault of `session`. If it cannot be refused, the fault becomes a reason to show.
    pub fn refuse_unless_forced<T>(
        &self,
        session: &Node,
        outcome: Result<T, Error>,
    ) -> Result<Result<T, String>, Error> {
        match outcome {
            Ok(value) => Ok(Ok(value)),
            Err(error) if self.forced => {
                let id = session.text("session-id").unwrap_or_default();
                tracing::warn!("{} {id} cannot run: {}", self.after.schema.name, error.message);
                Ok(Err(error.message.clone()))
            }
            Err(error) => {
                Err(error.at([&self.stamp, &self.after, session].map(Step::to).into_iter().collect()))
            }
        }
    }

    /// As [`Self::refuse_unless_forced`], except that an address or an interface that may yet appear refuses nothing.
    pub fn refuse_binding_unless_forced<T>(
        &self,
        session: &Node,
        outcome: Result<T, BindError>,
    ) -> Result<Result<T, String>, Error> {
        match outcome {
            Err(error) if error.is_not_on_host() => Ok(Err(error.to_string())),
            outcome => self.refuse_unless_forced(session, outcome.map_err(Error::from)),
        }
    }
}

/// What a configured session is doing.
pub(super) enum Run<T> {
    Disabled,
    /// For the reason given.
    Waiting(String),
    Attached(Handle<T>),
}

impl<T: Task> Run<T> {
    /// Whether it waits, or would have to if its interface were made anew.
    pub fn needs_socket_checks(&self) -> bool {
        match self {
            Self::Disabled => false,
            Self::Waiting(_) => true,
            Self::Attached(handle) => handle.bindings().iter().any(|binding| binding.interface().is_some()),
        }
    }

    pub fn needs_socket(&self) -> bool {
        match self {
            Self::Disabled => false,
            Self::Waiting(_) => true,
            Self::Attached(handle) => handle.bindings().iter().any(Binding::is_stale),
        }
    }
}

/// What one round of retries has found missing, so that a thousand sessions on it cost one attempt.
#[derive(Default)]
pub(super) struct BindFailures(HashMap<(Option<IpAddr>, Option<Box<str>>), String>);

impl BindFailures {
    pub fn attempt<T>(
        &mut self,
        address: Option<IpAddr>,
        interface: Option<&str>,
        bind: impl FnOnce() -> Result<T, BindError>,
    ) -> Result<T, String> {
        let place = (address, interface.map(Box::from));
        if let Some(reason) = self.0.get(&place) {
            return Err(reason.clone());
        }
        bind().map_err(|error| {
            if matches!(error, BindError::NoAddress(_) | BindError::NoInterface(_)) {
                self.0.insert(place, error.to_string());
            }
            error.to_string()
        })
    }
}
