//! The configured key chains (`ietf-key-chain`).
//!
//! A test holds a chain, not its keys, so an edit of the keys takes effect without a restart.

use std::collections::HashMap;
use std::ops::Range;

use super::keys::{Key, KeyChain, Keys, Secret};
use crate::auth::shared_key::parse_hex;
use crate::datastore::Change;
use crate::results::config::invalid;
use crate::time::{Nanos, SECOND, Timestamp};
use crate::yang::{self, Builder, Error, Node, Path, Step};

const ROOT: &str = "ietf-key-chain:key-chains";

/// Finds a chain by its name, as it will be once a commit is applied.
pub(super) type Lookup<'a> = dyn Fn(&str) -> KeyChain + 'a;

#[derive(Default)]
pub(super) struct Chains(HashMap<String, KeyChain>);

/// The chains that a commit changes, each with its new keys unless it is deleted.
pub(super) struct Plan(HashMap<String, Option<(KeyChain, Keys)>>);

impl Chains {
    pub fn prepare(&self, change: &Change) -> Result<Plan, Error> {
        let before = change.before.container(ROOT);
        let after = change.after.container(ROOT);
        let mut plan = HashMap::new();
        for (key, _, node) in before.changed_entries(&after, "key-chain") {
            let name: String = key.parse().unwrap_or_default();
            let keys = node.map(|node| read_keys(&node, &[&after, &node], change.forced)).transpose()?;
            let chain = self.0.get(&name).cloned().unwrap_or_default();
            plan.insert(name, keys.map(|keys| (chain, keys)));
        }
        Ok(Plan(plan))
    }

    /// Validation has made sure that the name exists. One that does not has no keys.
    pub fn find(&self, plan: &Plan, name: &str) -> KeyChain {
        let planned = plan.0.get(name).and_then(Option::as_ref).map(|(chain, _)| chain);
        planned.or(self.0.get(name)).cloned().unwrap_or_default()
    }

    pub fn apply(&mut self, plan: Plan) {
        for (name, change) in plan.0 {
            if let Some((chain, keys)) = change {
                chain.replace(keys);
                self.0.insert(name, chain);
            } else {
                self.0.remove(&name);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> Vec<yang::Key> {
        self.0.keys().map(yang::Key::new).collect()
    }

    /// Fills in which keys of a chain are active. Returns whether the chain exists.
    pub fn write(&self, name: &yang::Key, out: &mut Builder) -> bool {
        let Some(chain) = name.values().next().and_then(|name| self.0.get(name)) else { return false };
        let chain = chain.keys();
        let now = Timestamp::now();
        for key in &chain.keys {
            out.entry("key", |out| {
                out.leaf("key-id", key.id)
                    .leaf("send-lifetime-active", key.send.contains(&now))
                    .leaf("accept-lifetime-active", chain.accepts(key, now));
            });
        }
        true
    }
}

fn read_keys(chain: &Node, ancestors: &[&Node], forced: bool) -> Result<Keys, Error> {
    let mut keys = Vec::new();
    for node in chain.entries("key") {
        let path = || ancestors.iter().copied().chain([node]).map(Step::to).collect::<Path>();
        match read_key(node).map_err(|error| error.at(path())) {
            Ok(key) => keys.push(key),
            Err(error) if forced => tracing::warn!("a key is left out: {error}"),
            Err(error) => return Err(error),
        }
    }
    let tolerance = chain.container("accept-tolerance").get::<Nanos>("duration").unwrap_or_default() * SECOND;
    Ok(Keys { keys, tolerance })
}

fn read_key(node: &Node) -> Result<Key, Error> {
    let string = node.container("key-string");
    let hex = string.text("hexadecimal-string").and_then(parse_hex);
    let secret = hex.as_deref().map(Vec::as_slice).or(string.text("keystring").map(str::as_bytes));
    let secret = secret.filter(|secret| !secret.is_empty());
    let secret = Secret::new(secret.ok_or_else(|| invalid("the key needs a key-string".into()))?);
    let lifetimes = node.container("lifetime");
    let read = |own| {
        lifetimes.child("send-accept-lifetime").or(lifetimes.child(own)).map_or(Ok(Key::ALWAYS), lifetime)
    };
    let id = node.get("key-id").unwrap_or_default();
    Ok(Key { id, secret, send: read("send-lifetime")?, accept: read("accept-lifetime")? })
}

fn lifetime(node: &Node) -> Result<Range<Timestamp>, Error> {
    let time = |name| {
        let parsed = node.text(name).map(str::parse::<Timestamp>).transpose();
        parsed.map_err(|error| invalid(format!("{name} is not a time: {error}")))
    };
    let start = time("start-date-time")?;
    let end = time("end-date-time")?;
    let end = match (start, node.get::<Nanos>("duration")) {
        (Some(start), Some(seconds)) => Some(start + seconds * SECOND),
        (None, Some(_)) => return Err(invalid("a duration needs a start-date-time".into())),
        (_, None) => end,
    };
    Ok(start.unwrap_or(Key::ALWAYS.start)..end.unwrap_or(Key::ALWAYS.end))
}
