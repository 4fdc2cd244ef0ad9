//! Builds state and notifications from typed values.
//!
//! Nothing here is validated as it is built, which would cost far more than building it: tests check the
//! output. Give each value in canonical form, and an identity as `module:name`.

use std::fmt::Display;
use std::sync::Arc;

use compact_str::{CompactString, ToCompactString};

use super::node::Member;
use super::{Content, Key, Node, SchemaNode};

/// An inner node that is being filled. Children are named `name` or `module:name`, in any order.
pub(crate) struct Builder(Node);

impl Builder {
    pub fn new(schema: &Arc<SchemaNode>) -> Self {
        Self(Node::empty(schema))
    }

    /// A leaf on its own.
    #[cfg(feature = "restconf")]
    pub fn value(schema: &Arc<SchemaNode>, value: impl Display) -> Node {
        leaf(schema, value)
    }

    /// Goes on from what was built before.
    pub fn resume(node: Node) -> Self {
        Self(node)
    }

    pub fn finish(self) -> Node {
        self.0
    }

    /// Sets a leaf. An `empty` one takes `""`, and `anydata` takes XML.
    pub fn leaf(&mut self, name: &str, value: impl Display) -> &mut Self {
        if let Some(schema) = self.0.schema_of(name) {
            self.0.put(leaf(schema, value));
        }
        self
    }

    /// Sets `anydata` to data of the schema, which so keeps its types in JSON.
    pub fn anydata(&mut self, name: &str, content: Content) -> &mut Self {
        if let Some(schema) = self.0.schema_of(name) {
            self.0.put(Node::anydata(schema, content));
        }
        self
    }

    /// Sets a leaf if there is a value for it.
    pub fn optional(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.leaf(name, value),
            None => self,
        }
    }

    pub fn leaf_list(&mut self, name: &str, values: impl IntoIterator<Item = impl Display>) -> &mut Self {
        if let Some(schema) = self.0.schema_of(name).cloned() {
            values.into_iter().for_each(|value| self.0.append(leaf(&schema, value)));
        }
        self
    }

    /// Fills a container or a notification, adding to what it holds. One left empty needs presence to appear.
    pub fn container(&mut self, name: &str, fill: impl FnOnce(&mut Self)) -> &mut Self {
        if let Some(schema) = self.0.schema_of(name).cloned() {
            let mut inner = Self(self.0.take(&schema).unwrap_or_else(|| Node::empty(&schema)));
            fill(&mut inner);
            self.0.put(inner.0);
        }
        self
    }

    /// Adds the children of a node like this one, sharing them.
    pub fn add_children_of(&mut self, other: &Node) -> &mut Self {
        other.members().iter().for_each(|member| self.0.set(member.clone()));
        self
    }

    /// Appends a list entry, whose keys `fill` must set.
    pub fn entry(&mut self, name: &str, fill: impl FnOnce(&mut Self)) -> &mut Self {
        if let Some(schema) = self.0.schema_of(name) {
            let mut entry = Self::new(schema);
            fill(&mut entry);
            self.0.append(entry.0);
        }
        self
    }

    /// Declares a list whose entries are built only when a reader reaches them, and dropped once written.
    ///
    /// `fill` gets an entry that has its keys already, and says whether it exists. It can be asked for any
    /// key, also one that `keys` did not give. Entries appear in the order of their [`Key`]s.
    pub fn lazy_list(
        &mut self,
        name: &str,
        keys: impl Fn() -> Vec<Key> + Send + Sync + 'static,
        fill: impl Fn(&Key, &mut Self) -> bool + Send + Sync + 'static,
    ) -> &mut Self {
        if let Some(schema) = self.0.schema_of(name) {
            let list = LazyList { keys: Box::new(keys), fill: Box::new(fill) };
            self.0.set(Member::Lazy(schema.clone(), Arc::new(list)));
        }
        self
    }
}

/// What the generated writers are made of. Their names are right, so a child that the schema lacks was taken
/// away by a deviation or a feature, and is passed over.
impl Builder {
    pub fn schema(&self) -> &Arc<SchemaNode> {
        &self.0.schema
    }

    /// Sets a leaf, or appends to a leaf-list.
    pub(super) fn add_value(&mut self, name: &str, text: Option<CompactString>) {
        if let Some(text) = text
            && let Some(schema) = self.0.schema.child(name)
        {
            self.add(Self(Node::leaf(schema, schema.value_type.canonical_value(text))));
        }
    }

    /// Takes out a container, or starts one, for [`Self::add`] to put back.
    pub(super) fn open_container(&mut self, name: &str) -> Option<Self> {
        let schema = self.0.schema.child(name)?.clone();
        Some(Self(self.0.take(&schema).unwrap_or_else(|| Node::empty(&schema))))
    }

    pub(super) fn open_entry(&self, name: &str, key: &Key) -> Option<Self> {
        Some(Self::with_key(self.0.schema.child(name)?, key))
    }

    pub(super) fn add(&mut self, Self(child): Self) {
        if child.schema.is_multiple() { self.0.append(child) } else { self.0.put(child) }
    }

    fn with_key(schema: &Arc<SchemaNode>, key: &Key) -> Self {
        let mut entry = Self::new(schema);
        for (schema, value) in schema.keys().iter().zip(key.values()) {
            entry.0.put(leaf(schema, value));
        }
        entry
    }
}

fn leaf(schema: &Arc<SchemaNode>, value: impl Display) -> Node {
    debug_assert!(schema.is_terminal(), "{schema:?} takes no value");
    Node::leaf(schema, schema.value_type.canonical_value(value.to_compact_string()))
}

type Fill = dyn Fn(&Key, &mut Builder) -> bool + Send + Sync;

pub(super) struct LazyList {
    keys: Box<dyn Fn() -> Vec<Key> + Send + Sync>,
    fill: Box<Fill>,
}

impl LazyList {
    pub fn keys(&self) -> Vec<Key> {
        let mut keys = (self.keys)();
        keys.sort_unstable();
        keys
    }

    pub fn entry(&self, schema: &Arc<SchemaNode>, key: &Key) -> Option<Node> {
        let mut entry = Builder::with_key(schema, key);
        (self.fill)(key, &mut entry).then_some(entry.0)
    }
}
