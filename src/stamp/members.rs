//! The part of a reflector entry that answers micro sessions: a reflector on each member of its link aggregate.

use std::collections::{BTreeMap, btree_map};
use std::sync::Arc;

use super::config::Entry;
use super::counters::Counters;
use super::peers::PeerLimits;
use super::reflector::{Pattern, Reflector};
use crate::engine::{BindError, Engine, Replicas};
use crate::sys::scope::ScopeError;

#[derive(Default)]
pub(super) struct MemberReflectors {
    /// By the index of the link.
    reflectors: BTreeMap<u32, Replicas<Reflector>>,
    /// Of the links that have left, and of the whole entry before a restart.
    pub former: Counters,
    /// Why a member link, or every one, has no reflector.
    pub fault: Option<String>,
}

impl MemberReflectors {
    /// Takes up the links that have joined the aggregate, and gives up those that have left. The others go on.
    pub fn follow(&mut self, entry: &Entry, engine: &Engine, limits: &Arc<PeerLimits>) {
        if entry.pattern.micro_sessions {
            self.fault = self.update(entry, engine, limits).err().map(|error| error.to_string());
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Replicas<Reflector>> {
        self.reflectors.values()
    }

    /// Added to those of the entry's ordinary sessions.
    pub fn counters(&self, ordinary: Counters) -> Counters {
        self.iter().filter_map(Reflector::counters).fold(ordinary.merge(self.former), Counters::merge)
    }

    fn update(&mut self, entry: &Entry, engine: &Engine, limits: &Arc<PeerLimits>) -> Result<(), BindError> {
        let links = entry.pattern.scope.member_links();
        // A failure to find out is no reason to give any up.
        if links.as_ref().err().is_none_or(ScopeError::is_missing) {
            let has_left = |index: &u32, _: &mut _| !links.iter().flatten().any(|(link, _)| link == index);
            let left =
                self.reflectors.extract_if(.., has_left).filter_map(|(_, it)| Reflector::counters(&it));
            self.former = left.fold(self.former, Counters::merge);
        }
        let mut outcome = Ok(());
        for (index, scope) in links? {
            let btree_map::Entry::Vacant(place) = self.reflectors.entry(index) else { continue };
            let pattern = Pattern { scope, ..entry.pattern.clone() };
            match pattern.bind(engine) {
                Ok(bindings) => {
                    place.insert(pattern.attach(engine, bindings, entry.behaviour.clone(), limits.clone()));
                }
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}
