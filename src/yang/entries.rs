//! The entries of a list or leaf-list: found by key, kept in order, and cheap to copy and compare.

use std::cmp::Ordering;
use std::fmt::{self, Write};
use std::str::FromStr;

use compact_str::{CompactString, ToCompactString};
use imbl::OrdMap;
use imbl::ordmap::DiffItem;

use super::Node;

/// The room left between the ranks of neighbours, so that an insertion seldom renumbers anything.
const GAP: u64 = 1 << 20;

/// Every list keeps the order that it was given, `ordered-by user` or not.
#[derive(Clone, Debug, Default)]
pub(super) struct Entries {
    by_key: OrdMap<Key, Entry>,
    by_rank: OrdMap<u64, Key>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Entry {
    /// Entries stand in the order of their ranks.
    pub rank: u64,
    pub node: Node,
}

impl Entries {
    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    pub fn get(&self, key: &Key) -> Option<&Entry> {
        self.by_key.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Entry)> {
        self.by_rank.values().map(|key| (key, &self.by_key[key]))
    }

    /// Replaces the entry where it stands, or adds it at the end.
    pub fn put(&mut self, key: Key, node: Node) {
        match self.by_key.get_mut(&key) {
            Some(entry) => entry.node = node,
            None => self.put_at(key, node, 0),
        }
    }

    /// Adds a new entry with that rank, or at the end if the rank is not after the last one.
    pub fn put_at(&mut self, key: Key, node: Node, rank: u64) {
        self.remove(&key);
        let last = self.by_rank.get_max().map_or(0, |(rank, _)| *rank);
        self.insert(key, Entry { rank: if rank > last { rank } else { last + GAP }, node });
    }

    /// Adds an entry at the place of its rank, or at the end if another has that rank.
    pub fn restore(&mut self, key: Key, entry: Entry) {
        self.remove(&key);
        if entry.rank == 0 || self.by_rank.contains_key(&entry.rank) {
            self.put(key, entry.node);
        } else {
            self.insert(key, entry);
        }
    }

    pub fn remove(&mut self, key: &Key) -> Option<Entry> {
        self.get(key)?;
        let entry = self.by_key.remove(key)?;
        self.by_rank.remove(&entry.rank);
        Some(entry)
    }

    /// Moves an entry to just after `anchor`, or to the front.
    pub fn move_after(&mut self, key: &Key, anchor: Option<&Key>) {
        if anchor == Some(key) || self.before(key) == anchor {
            return;
        }
        let Some(Entry { node, .. }) = self.remove(key) else { return };
        let rank = self.rank_after(anchor).unwrap_or_else(|| {
            *self = self.iter().map(|(key, entry)| (key.clone(), entry.node.clone())).collect();
            self.rank_after(anchor).expect("renumbering leaves a gap after every entry")
        });
        self.insert(key.clone(), Entry { rank, node });
    }

    /// The key of the entry just before that one.
    pub fn before(&self, key: &Key) -> Option<&Key> {
        self.by_rank.get_prev(&(self.get(key)?.rank - 1)).map(|(_, key)| key)
    }

    pub fn last(&self) -> Option<&Key> {
        self.by_rank.get_max().map(|(_, key)| key)
    }

    /// The entries whose content or rank differs, before and after. What both share is not visited.
    pub fn changes<'a>(
        &'a self,
        after: &'a Self,
    ) -> impl Iterator<Item = (&'a Key, Option<&'a Entry>, Option<&'a Entry>)> {
        self.by_key.diff(&after.by_key).map(|item| match item {
            DiffItem::Add(key, new) => (key, None, Some(new)),
            DiffItem::Update { old, new } => (new.0, Some(old.1), Some(new.1)),
            DiffItem::Remove(key, old) => (key, Some(old), None),
        })
    }

    fn rank_after(&self, anchor: Option<&Key>) -> Option<u64> {
        let low = anchor.and_then(|key| self.get(key)).map_or(0, |entry| entry.rank);
        let high = self.by_rank.get_next(&(low + 1)).map_or(low + 2 * GAP, |(rank, _)| *rank);
        Some(low.midpoint(high)).filter(|&rank| rank > low)
    }

    fn insert(&mut self, key: Key, entry: Entry) {
        self.by_rank.insert(entry.rank, key.clone());
        self.by_key.insert(key, entry);
    }
}

impl FromIterator<(Key, Node)> for Entries {
    fn from_iter<I: IntoIterator<Item = (Key, Node)>>(items: I) -> Self {
        let mut entries = Self::default();
        items.into_iter().for_each(|(key, node)| entries.put(key, node));
        entries
    }
}

impl PartialEq for Entries {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len()
            && (self.changes(other).next().is_none()
                || self.iter().zip(other.iter()).all(|((_, a), (_, b))| a.node == b.node))
    }
}

/// What tells an entry from its siblings: its key values in canonical form, or a leaf-list's value.
///
/// Shorter keys sort first, which puts unsigned numbers in their natural order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Key(CompactString);

impl Key {
    pub fn new(value: impl fmt::Display) -> Self {
        Self(value.to_compact_string())
    }

    /// Adds the value of the next key leaf. No value can hold the NUL that separates them.
    pub fn and(mut self, value: impl fmt::Display) -> Self {
        write!(self.0, "\0{value}").expect("writing to a string cannot fail");
        self
    }

    pub fn from_values<'a>(mut values: impl Iterator<Item = &'a str>) -> Self {
        let first = Self(values.next().unwrap_or_default().into());
        values.fold(first, Self::and)
    }

    pub fn values(&self) -> impl Iterator<Item = &str> {
        self.0.split('\0')
    }

    /// The value of a list's only key.
    pub fn parse<T: FromStr>(&self) -> Option<T> {
        self.0.parse().ok()
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.0.len(), &self.0).cmp(&(other.0.len(), &other.0))
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
