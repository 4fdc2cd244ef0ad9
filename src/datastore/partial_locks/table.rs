//! The partial locks of one moment, with their nodes sorted so that those near a path are found by bisection.

use std::cmp::Ordering;
use std::sync::Arc;

use crate::datastore::{Client, Lock};
use crate::yang::model::ietf_netconf_monitoring::netconf_state::datastores::datastore::locks::{
    self, partial_lock,
};
use crate::yang::{Difference, Error, Kind, Layer, Node, Path, Step, Tag, differences};

// These are for all sessions together.
const MAX_LOCKS: usize = 1024;
const MAX_NODES: usize = 25_000;
/// Of the expressions, and of the keys in the nodes' paths.
const MAX_TEXT_BYTES: usize = 4 << 20;

/// A copy is cheap.
#[derive(Clone, Default)]
pub(crate) struct PartialLocks(Arc<Table>);

#[derive(Clone, Default)]
struct Table {
    locks: Vec<Arc<PartialLock>>,
    /// In the order of [`compare`].
    nodes: Vec<Arc<LockedNode>>,
    last_id: u32,
}

pub(crate) struct PartialLock {
    pub id: u32,
    pub lock: Lock,
    /// With module names for prefixes.
    pub select: Vec<String>,
}

struct LockedNode {
    path: Path,
    holder: Arc<PartialLock>,
}

impl PartialLocks {
    pub fn all(&self) -> &[Arc<PartialLock>] {
        &self.0.locks
    }

    pub fn get(&self, id: u32) -> Option<&PartialLock> {
        self.all().iter().find(|held| held.id == id).map(|held| &**held)
    }

    /// The nodes of a lock that have not been deleted.
    pub fn scope(&self, id: u32) -> impl Iterator<Item = &Path> {
        self.0.nodes.iter().filter(move |node| node.holder.id == id).map(|node| &node.path)
    }

    /// The locked nodes that a `when` or a choice can take away.
    pub(super) fn conditional(&self) -> impl Iterator<Item = (&Path, &PartialLock)> {
        let nodes = self.0.nodes.iter().map(|node| (&node.path, &*node.holder));
        nodes.filter(|(path, _)| path.iter().any(|step| step.schema.is_conditional()))
    }

    /// The locks on the node at `path`, and on its ancestors.
    pub(in crate::datastore) fn protecting<'a>(
        &'a self,
        path: &'a [Step],
    ) -> impl Iterator<Item = &'a PartialLock> {
        let on = |path: &'a [Step]| self.subtree(path).take_while(|node| node.path.len() == path.len());
        (1..=path.len()).flat_map(move |length| on(&path[..length])).map(|node| &*node.holder)
    }

    /// The same, and those on its descendants.
    pub(super) fn overlapping<'a>(&'a self, path: &'a [Step]) -> impl Iterator<Item = &'a PartialLock> {
        self.protecting(path).chain(self.subtree(path).map(|node| &*node.holder))
    }

    /// Whether `path` is where `/netconf-state` says what another session has locked. That can quote any data.
    pub(in crate::datastore) fn is_foreign_detail(&self, path: &[Step], session: u32) -> bool {
        let [.., entry, last] = path else { return false };
        last.schema.kind == Kind::LeafList
            && &*entry.schema.name == locks::PARTIAL_LOCK
            && partial_lock::Reader::key_in(path).is_some_and(|key| {
                key.parse().and_then(|id| self.get(id)).is_none_or(|held| held.lock.session != session)
            })
    }

    /// Returns the new lock's id.
    pub(super) fn add(&mut self, lock: Lock, select: Vec<String>, paths: &[Path]) -> Result<u32, Error> {
        let Table { locks, nodes, last_id } = &*self.0;
        let texts = locks.iter().flat_map(|held| &held.select).chain(&select).map(String::len);
        let keys = nodes.iter().map(|node| &node.path).chain(paths).map(Path::key_bytes);
        check_size(locks.len() + 1, nodes.len() + paths.len(), texts.chain(keys).sum())?;
        let mut id = last_id.wrapping_add(1);
        while self.get(id).is_some() {
            id = id.wrapping_add(1);
        }
        let holder = Arc::new(PartialLock { id, lock, select });
        let table = Arc::make_mut(&mut self.0);
        for path in paths {
            let at = table.nodes.partition_point(|node| compare(&node.path, path).is_le());
            table.nodes.insert(at, Arc::new(LockedNode { path: path.clone(), holder: holder.clone() }));
        }
        table.locks.push(holder);
        table.last_id = id;
        Ok(id)
    }

    pub(in crate::datastore) fn remove(&mut self, is_released: &dyn Fn(&PartialLock) -> bool) {
        let table = Arc::make_mut(&mut self.0);
        table.locks.retain(|held| !is_released(held));
        table.nodes.retain(|node| !is_released(&node.holder));
        table.nodes.shrink_to_fit();
    }

    /// Takes the nodes that a commit has deleted out of their locks (RFC 5717, Section 2.4.1).
    pub(in crate::datastore) fn forget_deleted(&mut self, before: &Node, after: &Node) {
        if self.0.nodes.is_empty() {
            return;
        }
        differences(before, after, &mut |path, difference| {
            if matches!(difference, Difference::Deleted(_))
                && let count @ 1.. = self.subtree(path).count()
            {
                let start = self.position(path);
                Arc::make_mut(&mut self.0).nodes.drain(start..start + count);
            }
        });
    }

    /// The locked nodes at `path`, and then those below it.
    fn subtree<'a>(&'a self, path: &'a [Step]) -> impl Iterator<Item = &'a Arc<LockedNode>> {
        self.0.nodes[self.position(path)..].iter().take_while(|node| node.path.starts_with(path))
    }

    fn position(&self, path: &[Step]) -> usize {
        self.0.nodes.partition_point(|node| compare(&node.path, path).is_lt())
    }
}

impl PartialLock {
    pub(in crate::datastore) fn is_foreign_to(&self, client: &Client) -> bool {
        self.lock.session != client.session
    }

    /// It does not name the locked node, which the one who is refused may have no right to read.
    pub(in crate::datastore) fn refusal(&self, tag: Tag) -> Error {
        let session = self.lock.session;
        Error::new(tag, format!("session {session} holds partial lock {} on this part of running", self.id))
            .layer(Layer::Protocol)
            .info("session-id", session)
    }
}

pub(super) fn check_size(locks: usize, nodes: usize, text_bytes: usize) -> Result<(), Error> {
    let limits = [
        (locks, MAX_LOCKS, "locks"),
        (nodes, MAX_NODES, "nodes"),
        (text_bytes, MAX_TEXT_BYTES, "bytes of keys and expressions"),
    ];
    let Some((_, limit, what)) = limits.into_iter().find(|(size, limit, _)| size > limit) else {
        return Ok(());
    };
    let message = format!("partial locks are limited to {limit} {what} in all; lock a node further up");
    Err(Error::new(Tag::ResourceDenied, message).layer(Layer::Protocol))
}

/// An order in which a node is followed at once by all that are below it.
fn compare(a: &[Step], b: &[Step]) -> Ordering {
    let by_step = a.iter().zip(b).map(|(a, b)| {
        let by_keys = || a.keys.iter().map(Node::as_str).cmp(b.keys.iter().map(Node::as_str));
        a.schema.id.cmp(&b.schema.id).then_with(by_keys)
    });
    by_step.chain([a.len().cmp(&b.len())]).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}
