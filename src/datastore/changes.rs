//! Changes of state, as components announce them to on-change subscriptions, and which nodes have such.
//!
//! A change can write the state that it touches, as it was and as it is. So a subscriber keeps no copy of the state,
//! and only a subscriber's own thread builds any.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::inbox::Inbox;
use super::weak_list::WeakList;
use crate::time::Timestamp;
use crate::yang::{Builder, Node, Path, Schema, SchemaNode, Step};

/// Its clones share it.
#[derive(Clone)]
pub(crate) struct StateChanges {
    schema: Arc<Schema>,
    inboxes: Arc<Mutex<WeakList<Inbox>>>,
}

pub(crate) struct StateChange {
    /// All that has changed is at or below this.
    pub path: Path,
    /// A container below it that is one record: if any of it changes, all of it is sent.
    pub record: Option<&'static str>,
    /// An estimate of what it keeps alive.
    pub bytes: usize,
    /// Writes below the root, as [`super::Component::state`] does. It may leave out whole entries of outermost lists.
    pub write: Box<WriteVersion>,
}

/// A change, and when it was announced.
pub(super) type Announced = Arc<(Timestamp, StateChange)>;

type WriteVersion = dyn Fn(Version, &mut Builder) + Send + Sync;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Version {
    Before,
    After,
}

/// The nodes of the operational datastore that on-change subscriptions have (RFC 8641, Section 3.10).
#[derive(Default)]
pub(crate) struct Notifiable {
    /// The subtrees of state that components have named.
    pub subtrees: Vec<Path>,
    /// What other modules add to those.
    pub exceptions: Vec<Path>,
    state: HashSet<u32>,
}

impl StateChanges {
    pub(super) fn new(schema: Arc<Schema>) -> Self {
        Self { schema, inboxes: Arc::default() }
    }

    /// Call it once readers can see the change, and in the order of the changes to each node. `make` is called only if
    /// there is a subscriber. It waits for nobody.
    pub fn announce(&self, make: impl FnOnce(&Schema) -> Option<StateChange>) {
        let mut inboxes = self.inboxes.lock();
        let mut inboxes = inboxes.members().peekable();
        if let Some(change) = inboxes.peek().and_then(|_| make(&self.schema)) {
            let change = Arc::new((Timestamp::now(), change));
            inboxes.for_each(|inbox| inbox.offer(&change));
        }
    }

    pub(super) fn subscribe(&self, inbox: &Arc<Inbox>) {
        self.inboxes.lock().add(inbox);
    }
}

impl StateChange {
    pub(super) fn tree(&self, schema: &Schema, version: Version) -> Node {
        let mut root = Builder::new(&schema.root);
        (self.write)(version, &mut root);
        root.finish()
    }
}

impl Notifiable {
    /// Each subtree is given by the names on the way to it, with no list among them.
    pub fn new<'n>(schema: &Schema, subtrees: impl Iterator<Item = &'n [&'n str]>) -> Self {
        let mut all = Self::default();
        for path in subtrees.filter_map(|names| Path::to_entry(schema, names, &[])) {
            all.add(&path);
            all.subtrees.push(path);
        }
        all
    }

    /// For configuration that is true of its applied value, and not of state below it.
    pub fn has(&self, node: &SchemaNode) -> bool {
        node.config || self.state.contains(&node.id)
    }

    fn add(&mut self, path: &Path) {
        let node = &path[path.len() - 1].schema;
        self.state.insert(node.id);
        for child in node.children.iter().filter(|child| child.is_data()) {
            let below = path.join(Step::any(child));
            match Arc::ptr_eq(&child.module, &node.module) {
                true => self.add(&below),
                false => self.exceptions.push(below),
            }
        }
    }
}
