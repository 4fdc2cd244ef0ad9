//! Reads the configuration into typed values, and refuses what the schema cannot.

mod client;
mod metrics;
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
use crate::yang::{Error, Node, Step};

/// The `twamp` container before and after a commit.
pub(super) struct Commit {
    before: Node,
    pub after: Node,
    forced: bool,
}

impl Commit {
    pub fn new(change: &Change) -> Self {
        let [before, after] = [&change.before, &change.after].map(|root| root.container("ietf-twamp:twamp"));
        Self { before, after, forced: change.forced }
    }

    pub fn touches(&self, role: &str) -> bool {
        self.before.child(role) != self.after.child(role)
    }

    /// Refuses the commit for a fault of the last of `nodes`, which lead down from `twamp`. If the commit cannot
    /// be refused, the fault becomes a reason to show.
    pub fn refuse_unless_forced<T>(
        &self,
        nodes: &[&Node],
        outcome: Result<T, Error>,
    ) -> Result<Result<T, String>, Error> {
        let path = || [&self.after].iter().chain(nodes).copied().map(Step::to).collect();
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
    let commit =
        Commit::new(&Change { before: Node::empty(&root.schema), after: root.clone(), forced: false });
    let _ = commit.refuse_unless_forced(&[&commit.after.container("server")], policy(&commit.after))?;
    ClientChange::read(&commit, &Default::default(), None).map(drop)
}

fn is_on(node: &Node, leaf: &str) -> bool {
    node.get(leaf) == Some(true)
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
