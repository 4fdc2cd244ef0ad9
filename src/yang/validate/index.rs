//! Finds the entries that an edit can make invalid without touching them.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use imbl::OrdSet;

use super::Scopes;
use crate::yang::diff::Unit;
use crate::yang::{Key, Kind, Node, Step};

/// An entry of an outermost list.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct EntryId {
    pub list: u32,
    key: Key,
}

impl EntryId {
    pub fn of(node: &Node) -> Option<Self> {
        (node.schema.kind == Kind::List).then(|| Self { list: node.schema.id, key: node.key() })
    }

    /// The path of the list's parent, and the entry.
    pub fn find<'a>(&self, scopes: &'a Scopes, tree: &'a Node) -> Option<(&'a [Step], &'a Node)> {
        let (list, parent) = scopes.lists.get(&self.list)?.split_last()?;
        Some((parent, tree.find(parent)?.instance(&list.schema, &self.key)?))
    }
}

/// Entries, filed under the hash of each of their `unique` values and of each entry that they refer to.
///
/// Two hashes that collide only make libyang look at one entry more.
#[derive(Clone, Default)]
pub(super) struct Index(OrdSet<(u64, EntryId)>);

impl Index {
    /// Files the changes, and returns the entries to validate: those changed, and those left dangling.
    pub fn update(&mut self, scopes: &Scopes, units: &[Unit]) -> BTreeSet<EntryId> {
        let mut touched = BTreeSet::new();
        let mut deleted = Vec::new();
        for Unit { before, after, .. } in units {
            let Some(id) = before.as_ref().or(after.as_ref()).and_then(EntryId::of) else { continue };
            for hash in before.iter().flat_map(|entry| hashes(scopes, entry)) {
                self.0.remove(&(hash, id.clone()));
            }
            for hash in after.iter().flat_map(|entry| hashes(scopes, entry)) {
                self.0.insert((hash, id.clone()));
            }
            match after {
                Some(_) => drop(touched.insert(id)),
                None => deleted.push(id),
            }
        }
        touched.extend(deleted.iter().flat_map(|id| self.with_hash(hash(id))));
        touched
    }

    /// The entries that may have the same `unique` values as this one.
    pub fn possible_duplicates<'a>(&'a self, entry: &'a Node) -> impl Iterator<Item = EntryId> + 'a {
        unique_hashes(entry).flat_map(|hash| self.with_hash(hash))
    }

    fn with_hash(&self, hash: u64) -> impl Iterator<Item = EntryId> + '_ {
        let from = self.0.range((hash, EntryId::default())..);
        from.take_while(move |(other, _)| *other == hash).map(|(_, id)| id.clone())
    }
}

/// Adds the entries that the leafrefs in `node` point at.
pub(super) fn add_references(scopes: &Scopes, node: &Node, targets: &mut Vec<EntryId>) {
    match scopes.references.get(&node.schema.id) {
        Some(&list) => targets.push(EntryId { list, key: Key::new(node.as_str()) }),
        None => node.children().for_each(|child| add_references(scopes, child, targets)),
    }
}

fn hashes(scopes: &Scopes, entry: &Node) -> Vec<u64> {
    let mut targets = Vec::new();
    add_references(scopes, entry, &mut targets);
    targets.iter().map(hash).chain(unique_hashes(entry)).collect()
}

/// As libyang does, this takes the default of a leaf that is not set, and skips a `unique` that lacks a value.
fn unique_hashes(entry: &Node) -> impl Iterator<Item = u64> + '_ {
    entry.schema.constraints.uniques.iter().enumerate().filter_map(move |(number, leaves)| {
        let values = leaves.iter().map(|path| {
            let set = path.iter().try_fold(entry, |node, child| node.one(child)).and_then(Node::value);
            set.or(path.last()?.defaults.first()).map(|value| value.text.as_str())
        });
        Some(hash((entry.schema.id, number, values.collect::<Option<Vec<_>>>()?)))
    })
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
