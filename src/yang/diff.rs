//! What differs between two trees, found at a cost that follows the size of the difference.

use std::sync::Arc;

use super::entries::{Entries, Entry};
use super::node::Member;
use super::{Kind, Node, Path, SchemaNode, Step};

/// One difference, reported at the highest node that it applies to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Difference<'a> {
    Created(&'a Node),
    Deleted(&'a Node),
    /// A leaf has another value.
    Changed,
    /// An entry of a user-ordered list has another place among its siblings.
    Moved,
}

/// Calls `visit` for each difference. Containers without presence are looked into, never reported.
pub(crate) fn differences(before: &Node, after: &Node, visit: &mut dyn FnMut(&Path, Difference<'_>)) {
    compare(before, after, &mut Path::default(), visit);
}

fn compare(before: &Node, after: &Node, path: &mut Path, visit: &mut dyn FnMut(&Path, Difference<'_>)) {
    for schema in changed_children(before, after) {
        if !schema.is_multiple() {
            compare_instance(before.one(schema), after.one(schema), path, visit);
            continue;
        }
        let none = Entries::default();
        let old = before.many(schema).unwrap_or(&none);
        let new = after.many(schema).unwrap_or(&none);
        let mut changes: Vec<_> = old.changes(new).collect();
        changes.sort_by_key(|(_, _, new)| new.map(|entry| entry.rank));
        let rank_changed =
            |old: Option<&Entry>, new: Option<&Entry>| old.zip(new).is_some_and(|(a, b)| a.rank != b.rank);
        // A renumbering also changes the ranks of entries that stay where they are.
        let any_rank_changed =
            schema.user_ordered && changes.iter().any(|&(_, old, new)| rank_changed(old, new));
        let crossed = if any_rank_changed { crossed_ranks(old, new) } else { Vec::new() };
        for (_, old, new) in changes {
            compare_instance(old.map(|entry| &entry.node), new.map(|entry| &entry.node), path, visit);
            if let Some(Entry { node, rank }) = new
                && rank_changed(old, new)
                && crossed.binary_search(rank).is_ok()
            {
                visit(&path.join(Step::to(node)), Difference::Moved);
            }
        }
    }
}

fn compare_instance(
    old: Option<&Node>,
    new: Option<&Node>,
    path: &mut Path,
    visit: &mut dyn FnMut(&Path, Difference<'_>),
) {
    let Some(node) = new.or(old) else { return };
    path.push(Step::to(node));
    match (old, new) {
        _ if node.schema.kind == Kind::Container => {
            let empty = Node::empty(&node.schema);
            compare(old.unwrap_or(&empty), new.unwrap_or(&empty), path, visit);
        }
        (None, _) => visit(path, Difference::Created(node)),
        (_, None) => visit(path, Difference::Deleted(node)),
        (Some(old), _) if old.value() != node.value() => visit(path, Difference::Changed),
        (Some(old), _) => compare(old, node, path, visit),
    }
    path.pop();
}

/// The new ranks, in order, of the entries that have passed another or been passed by one.
fn crossed_ranks(old: &Entries, new: &Entries) -> Vec<u64> {
    let mut crossed = Vec::new();
    let mut highest_before = 0;
    for ((rank_at_place, _), (rank, old_rank)) in shared_ranks(old, new).zip(shared_ranks(new, old)) {
        if old_rank != rank_at_place || old_rank < highest_before {
            crossed.push(rank);
        }
        highest_before = highest_before.max(old_rank);
    }
    crossed
}

/// The rank in `list` and that in `other` of each entry that both have, in the order of `list`.
fn shared_ranks<'a>(list: &'a Entries, other: &'a Entries) -> impl Iterator<Item = (u64, u64)> {
    list.iter().filter_map(|(key, entry)| Some((entry.rank, other.get(key)?.rank)))
}

/// The children that either node has, leaving out those that the two share.
pub(super) fn changed_children<'a>(before: &'a Node, after: &'a Node) -> Vec<&'a Arc<SchemaNode>> {
    if before.is_shared_with(after) {
        return Vec::new();
    }
    let mut children: Vec<_> = before.members().iter().chain(after.members()).map(Member::schema).collect();
    children.sort_by_key(|schema| schema.id);
    children.dedup_by_key(|schema| schema.id);
    children.retain(|schema| match (before.member(schema), after.member(schema)) {
        (Some(Member::Many(_, a)), Some(Member::Many(_, b))) => !Arc::ptr_eq(a, b),
        (Some(Member::One(a)), Some(Member::One(b))) => !a.is_shared_with(b),
        _ => true,
    });
    children
}

/// A piece of configuration that is validated and stored as one.
///
/// Each entry of a list that is in no other list is a unit, with all that is below it. So is each leaf,
/// leaf-list entry and presence container outside such entries; the container without its content.
pub(crate) struct Unit {
    pub path: Path,
    pub before: Option<Node>,
    pub after: Option<Node>,
    /// Orders the entries of a list.
    pub rank: u64,
}

/// The units whose content or rank differs, each after the containers that hold it.
pub(crate) fn changed_units(before: &Node, after: &Node) -> Vec<Unit> {
    let mut units = Vec::new();
    collect_units(before, after, &Path::default(), &mut units);
    units
}

fn collect_units(before: &Node, after: &Node, parent: &Path, units: &mut Vec<Unit>) {
    for schema in changed_children(before, after) {
        let mut add = |before: Option<&Node>, after: Option<&Node>, rank| {
            if let Some(node) = after.or(before) {
                let path = parent.join(Step::to(node));
                units.push(Unit { path, before: before.cloned(), after: after.cloned(), rank });
            }
        };
        let old = before.one(schema);
        let new = after.one(schema);
        if schema.is_multiple() {
            let none = Entries::default();
            for (_, old, new) in
                before.many(schema).unwrap_or(&none).changes(after.many(schema).unwrap_or(&none))
            {
                add(old.map(|old| &old.node), new.map(|new| &new.node), new.map_or(0, |new| new.rank));
            }
        } else if schema.is_terminal() {
            if old != new {
                add(old, new, 0);
            }
        } else {
            let empty = Node::empty(schema);
            if schema.kind == Kind::Presence && old.is_some() != new.is_some() {
                add(old.and(Some(&empty)), new.and(Some(&empty)), 0);
            }
            collect_units(
                old.unwrap_or(&empty),
                new.unwrap_or(&empty),
                &parent.join(Step::any(schema)),
                units,
            );
        }
    }
}

impl Node {
    /// A number that orders the entry at `path` among its siblings.
    pub fn rank(&self, path: &[Step]) -> Option<u64> {
        let (step, parent) = path.split_last()?;
        Some(self.find(parent)?.many(&step.schema)?.get(&step.key())?.rank)
    }

    /// Puts a unit back below `parent`, an entry at the place of its `rank`.
    pub fn restore(&mut self, parent: &[Step], node: Self, rank: u64) {
        if let Some((step, rest)) = parent.split_first() {
            let mut child = self.take(&step.schema).unwrap_or_else(|| step.to_node());
            child.restore(rest, node, rank);
            self.put(child);
        } else if node.schema.is_multiple() {
            self.many_mut(&node.schema.clone()).restore(node.key(), Entry { rank, node });
        } else if node.schema.is_terminal() || self.one(&node.schema).is_none() {
            // What a presence container holds are units of their own, which may have come first.
            self.put(node);
        }
    }

    /// The entry just before the one at `path`.
    pub fn preceding(&self, path: &[Step]) -> Option<&Self> {
        let (step, parent) = path.split_last()?;
        let entries = self.find(parent)?.many(&step.schema)?;
        Some(&entries.get(entries.before(&step.key())?)?.node)
    }
}
