//! Reads the configuration into typed values, and refuses what the schema cannot.

mod client;
mod metrics;
mod request;
mod server;

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
pub(super) use client::ClientChange;
pub(super) use server::policy;

use super::crypto::Secret;
use super::message::MAX_KEY_ID;
use super::mode::Modes;
use crate::datastore::Change;
use crate::results::config::invalid;
use crate::yang::model::ietf_twamp::groupings::key_management;
use crate::yang::model::ietf_twamp::{self, twamp};
use crate::yang::{Error, Node, Step};

/// The `twamp` container before and after a commit.
pub(super) struct Commit<'a> {
    before: twamp::Reader<'a>,
    pub after: twamp::Reader<'a>,
    forced: bool,
}

impl<'a> Commit<'a> {
    pub fn new(change: &'a Change) -> Self {
        let [before, after] =
            [&change.before, &change.after].map(|root| ietf_twamp::Reader::of(root).twamp());
        Self { before, after, forced: change.forced }
    }

    /// Whether it changes the server or the reflector.
    pub fn touches_server(&self) -> bool {
        let Self { before, after, .. } = self;
        before.server() != after.server() || before.session_reflector() != after.session_reflector()
    }

    /// Whether it changes the client or the sender.
    fn touches_client(&self) -> bool {
        let Self { before, after, .. } = self;
        before.client() != after.client() || before.session_sender() != after.session_sender()
    }

    /// Refuses the commit for a fault of the node that `steps` lead to from `twamp`. If the commit cannot be
    /// refused, the fault becomes a reason to show.
    pub fn refuse_unless_forced<T>(
        &self,
        steps: &[Step],
        outcome: Result<T, Error>,
    ) -> Result<Result<T, String>, Error> {
        let path = || [self.after.to_step()].iter().chain(steps).cloned().collect();
        match outcome {
            Ok(value) => Ok(Ok(value)),
            Err(error) if self.forced => {
                tracing::warn!("{} cannot run: {}", path(), error.message);
                Ok(Err(error.message.clone()))
            }
            Err(error) => Err(error.at(path())),
        }
    }
}

/// Finds what a commit of this whole configuration would be refused for, on any machine.
pub(crate) fn check(root: &Node) -> Result<(), Error> {
    let change = Change { before: Node::empty(&root.schema), after: root.clone(), forced: false };
    let commit = Commit::new(&change);
    let _ = commit.refuse_unless_forced(&[commit.after.server().to_step()], policy(commit.after))?;
    ClientChange::read(&commit, &Default::default(), None).map(drop)
}

fn keys(role: key_management::Reader<'_>) -> Result<BTreeMap<String, Secret>, Error> {
    let key = |entry: key_management::key_chain::Reader<'_>| {
        let id = entry.key_id();
        if id.len() > MAX_KEY_ID {
            return Err(invalid(format!("the key-id {id:?} is longer than {MAX_KEY_ID} octets")));
        }
        let secret = entry.secret_key().and_then(|text| BASE64_STANDARD.decode(text).ok());
        let secret = secret.filter(|secret| !secret.is_empty());
        Ok((
            id.to_owned(),
            Secret::new(secret.ok_or_else(|| invalid(format!("the key {id:?} has no secret-key")))?),
        ))
    };
    role.key_chain().iter().map(key).collect()
}

fn modes(bits: Option<&str>) -> Result<Option<Modes>, Error> {
    match bits.and_then(|bits| bits.parse::<Modes>().ok()) {
        Some(modes) if modes.contains(Modes::IKEV2) => Err(invalid(
            "the mode IKEv2Derived needs an IKE daemon, and is not supported; use key-chain".into(),
        )),
        modes => Ok(modes),
    }
}
