//! What the tables of senders and of reflector entries share: finding what a commit changes, and waiting
//! for sockets.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use crate::datastore::Change;
use crate::engine::{BindError, Binding};
use crate::sys::scope::{Scope, StalenessCheck};
use crate::yang::model::ietf_stamp::{self, stamp};
use crate::yang::typed::{Definition, List, Reader};
use crate::yang::{Error, Step};

/// The container of one role, whose sessions are of type `S`.
pub(super) struct Role<'a, S> {
    /// From `stamp` to the container.
    pub step: Step,
    pub is_enabled: bool,
    pub sessions: List<'a, S>,
}

type ChangedSession<'a, S> = (u32, Option<Reader<'a, S>>, Option<Reader<'a, S>>);

/// One role before and after a commit.
pub(super) struct RoleChange<'a, S> {
    /// After the commit.
    pub stamp: stamp::Reader<'a>,
    before: Role<'a, S>,
    after: Role<'a, S>,
    forced: bool,
}

impl<'a, S: Definition> RoleChange<'a, S> {
    pub fn new(change: &'a Change, role: impl Fn(stamp::Reader<'a>) -> Role<'a, S>) -> Self {
        let [before, stamp] =
            [&change.before, &change.after].map(|root| ietf_stamp::Reader::of(root).stamp());
        Self { stamp, before: role(before), after: role(stamp), forced: change.forced }
    }

    pub fn is_enabled(&self) -> bool {
        self.after.is_enabled
    }

    /// The sessions that the commit makes, changes or deletes, each as it was and as it is now.
    pub fn changed_sessions(&self) -> Vec<ChangedSession<'a, S>> {
        let changed = self.before.sessions.changed_entries(self.after.sessions).into_iter();
        changed.filter_map(|(key, before, after)| Some((key.parse()?, before, after))).collect()
    }

    /// The sessions that the commit touches, each as it is now unless it was deleted.
    pub fn sessions(&self) -> BTreeMap<u32, Option<Reader<'a, S>>> {
        let changed = self.changed_sessions().into_iter().map(|(id, _, session)| (id, session));
        let toggled = self.before.is_enabled != self.after.is_enabled;
        let all = toggled.then_some(self.after.sessions).into_iter().flatten();
        changed.chain(all.filter_map(|session| Some((session.entry_key().parse()?, Some(session))))).collect()
    }

    /// Refuses the commit for a fault of `session`. If it cannot be refused, the fault becomes a reason to show.
    pub fn refuse_unless_forced<T>(
        &self,
        session: Reader<'a, S>,
        outcome: Result<T, Error>,
    ) -> Result<Result<T, String>, Error> {
        match outcome {
            Ok(value) => Ok(Ok(value)),
            Err(error) if self.forced => {
                let id: String = session.entry_key().parse().unwrap_or_default();
                tracing::warn!("{} {id} cannot run: {}", self.after.step.schema.name, error.message);
                Ok(Err(error.message.clone()))
            }
            Err(error) => Err(error.at([self.stamp.to_step(), self.after.step.clone(), session.to_step()]
                .into_iter()
                .collect())),
        }
    }

    /// As [`Self::refuse_unless_forced`], except that what may yet appear on this host refuses nothing.
    pub fn refuse_binding_unless_forced<T>(
        &self,
        session: Reader<'a, S>,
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
    Attached(T),
}

impl<T: AsRef<[Binding]>> Run<T> {
    /// Whether it waits, or would have to if a part of its `scope` were made anew.
    pub fn needs_socket_checks(&self, scope: &Scope) -> bool {
        match self {
            Self::Disabled => false,
            Self::Waiting(_) => true,
            Self::Attached(_) => !scope.is_default(),
        }
    }

    pub fn needs_socket(&self, scope: &Scope, check: &mut StalenessCheck) -> bool {
        match self {
            Self::Disabled => false,
            Self::Waiting(_) => true,
            Self::Attached(handle) => handle.as_ref().iter().any(|it| check.is_stale(scope, it.scope())),
        }
    }
}

/// What one round of retries has found missing, so that a thousand sessions on it cost one attempt.
#[derive(Default)]
pub(super) struct BindFailures(HashMap<(Option<IpAddr>, Scope), String>);

impl BindFailures {
    pub fn attempt<T>(
        &mut self,
        address: Option<IpAddr>,
        scope: &Scope,
        bind: impl FnOnce() -> Result<T, BindError>,
    ) -> Result<T, String> {
        let place = (address, scope.clone());
        if let Some(reason) = self.0.get(&place) {
            return Err(reason.clone());
        }
        bind().map_err(|error| {
            if matches!(error, BindError::NoAddress(_) | BindError::Scope(_)) {
                self.0.insert(place, error.to_string());
            }
            error.to_string()
        })
    }
}
