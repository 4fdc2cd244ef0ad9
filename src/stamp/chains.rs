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
use crate::yang::model::ietf_key_chain::key_chains::{
    self,
    key_chain::{self, key},
};
use crate::yang::model::ietf_key_chain::{self, groupings::lifetime};
use crate::yang::{self, Error, Path};

/// Finds a chain by its name, as it will be once a commit is applied.
pub(super) type Lookup<'a> = dyn Fn(&str) -> KeyChain + 'a;

#[derive(Default)]
pub(super) struct Chains(HashMap<String, KeyChain>);

/// The chains that a commit changes, each with its new keys unless it is deleted.
pub(super) struct Plan(HashMap<String, Option<(KeyChain, Keys)>>);

impl Chains {
    pub fn prepare(&self, change: &Change) -> Result<Plan, Error> {
        let before = ietf_key_chain::Reader::of(&change.before).key_chains();
        let after = ietf_key_chain::Reader::of(&change.after).key_chains();
        let mut plan = HashMap::new();
        for (key, _, new) in before.key_chain().changed_entries(after.key_chain()) {
            let name: String = key.parse().unwrap_or_default();
            let keys = new.map(|new| read_keys(after, new, change.forced)).transpose()?;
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
    pub fn write(&self, name: &yang::Key, out: &mut key_chain::Writer) -> bool {
        let Some(chain) = name.values().next().and_then(|name| self.0.get(name)) else { return false };
        let chain = chain.keys();
        let now = Timestamp::now();
        for key in &chain.keys {
            out.key(key.id, |out| {
                out.send_lifetime_active(key.send.contains(&now))
                    .accept_lifetime_active(chain.accepts(key, now));
            });
        }
        true
    }
}

fn read_keys(all: key_chains::Reader<'_>, chain: key_chain::Reader<'_>, forced: bool) -> Result<Keys, Error> {
    let mut keys = Vec::new();
    for key in chain.key() {
        let path = || [all.to_step(), chain.to_step(), key.to_step()].into_iter().collect::<Path>();
        match read_key(key).map_err(|error| error.at(path())) {
            Ok(key) => keys.push(key),
            Err(error) if forced => tracing::warn!("a key is left out: {error}"),
            Err(error) => return Err(error),
        }
    }
    let tolerance = Nanos::from(chain.accept_tolerance().duration()) * SECOND;
    Ok(Keys { keys, tolerance })
}

fn read_key(key: key::Reader<'_>) -> Result<Key, Error> {
    let string = key.key_string();
    let hex = string.hexadecimal_string().and_then(parse_hex);
    let secret = hex.as_deref().map(Vec::as_slice).or(string.keystring().map(str::as_bytes));
    let secret = secret.filter(|secret| !secret.is_empty());
    let secret = Secret::new(secret.ok_or_else(|| invalid("the key needs a key-string".into()))?);
    let lifetimes = key.lifetime();
    let read = |own| lifetimes.send_accept_lifetime().or(own).map_or(Ok(Key::ALWAYS), read_lifetime);
    Ok(Key {
        id: key.key_id(),
        secret,
        send: read(lifetimes.send_lifetime())?,
        accept: read(lifetimes.accept_lifetime())?,
    })
}

fn read_lifetime(given: lifetime::Reader<'_>) -> Result<Range<Timestamp>, Error> {
    let time = |name, text: Option<&str>| {
        let parsed = text.map(str::parse::<Timestamp>).transpose();
        parsed.map_err(|error| invalid(format!("{name} is not a time: {error}")))
    };
    let start = time(lifetime::START_DATE_TIME, given.start_date_time())?;
    let end = time(lifetime::END_DATE_TIME, given.end_date_time())?;
    let end = match (start, given.duration().map(Nanos::from)) {
        (Some(start), Some(seconds)) => Some(start + seconds * SECOND),
        (None, Some(_)) => return Err(invalid("a duration needs a start-date-time".into())),
        (_, None) => end,
    };
    Ok(start.unwrap_or(Key::ALWAYS.start)..end.unwrap_or(Key::ALWAYS.end))
}
