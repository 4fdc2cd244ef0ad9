//! Data trees. A copy is cheap, and a change to a copy duplicates only the nodes on the way to it.
//!
//! A tree holds what was set and nothing else: no defaults, and no empty containers without presence.

use std::fmt;
use std::sync::Arc;

use super::builder::LazyList;
use super::entries::Entries;
use super::value::Value;
use super::{Content, Key, Kind, Path, SchemaNode, Step};

/// One instance: a whole datastore, a container, a list entry, a leaf, an operation or a notification.
#[derive(Clone)]
pub(crate) struct Node {
    pub schema: Arc<SchemaNode>,
    body: Body,
}

#[derive(Clone)]
enum Body {
    Value(Value),
    /// In schema order.
    Members(Arc<Vec<Member>>),
    /// Only in `anydata` that the agent writes.
    Content(Arc<Content>),
}

/// All the instances of one child.
#[derive(Clone)]
pub(super) enum Member {
    One(Node),
    Many(Arc<SchemaNode>, Arc<Entries>),
    Lazy(Arc<SchemaNode>, Arc<LazyList>),
}

impl Node {
    /// An inner node with nothing in it.
    pub fn empty(schema: &Arc<SchemaNode>) -> Self {
        Self { schema: schema.clone(), body: Body::Members(Arc::default()) }
    }

    pub(super) fn leaf(schema: &Arc<SchemaNode>, value: Value) -> Self {
        Self { schema: schema.clone(), body: Body::Value(value) }
    }

    pub(super) fn anydata(schema: &Arc<SchemaNode>, content: Content) -> Self {
        Self { schema: schema.clone(), body: Body::Content(Arc::new(content)) }
    }

    /// The container or leaf `name`, if it was set.
    pub fn child(&self, name: &str) -> Option<&Self> {
        self.one(self.schema_of(name)?)
    }

    /// Whether nothing was set below this inner node.
    pub fn is_empty(&self) -> bool {
        self.members().is_empty()
    }

    /// The canonical value of this leaf or leaf-list entry; empty for an inner node.
    pub fn as_str(&self) -> &str {
        self.value().map_or("", |value| &value.text)
    }

    /// The canonical value of the leaf `name`, or else its default.
    #[cfg(feature = "stamp")]
    pub fn value_or_default(&self, name: &str) -> Option<&str> {
        let leaf = self.schema_of(name)?;
        self.one(leaf).and_then(Self::value).or(leaf.defaults.first()).map(|value| value.text.as_str())
    }

    /// What tells this entry from its siblings; empty for other nodes.
    pub fn key(&self) -> Key {
        Key::from_values(self.key_leaves().map(Self::as_str))
    }

    /// Every instance directly below, in order.
    pub fn children(&self) -> impl Iterator<Item = &Self> {
        self.members().iter().flat_map(|member| {
            let (one, many) = match member {
                Member::One(node) => (Some(node), None),
                Member::Many(_, entries) => (None, Some(entries)),
                Member::Lazy(..) => (None, None),
            };
            one.into_iter().chain(many.into_iter().flat_map(|many| many.iter().map(|(_, entry)| &entry.node)))
        })
    }

    pub fn find(&self, path: &[Step]) -> Option<&Self> {
        path.iter().try_fold(self, |node, step| node.instance(&step.schema, &step.key()))
    }

    /// Puts `node` below `parent`, making the ancestors that are missing.
    ///
    /// A list entry goes last, and takes `rank` if that is in keeping.
    pub fn insert(&mut self, parent: &[Step], node: Self, rank: u64) {
        match parent.split_first() {
            None if node.schema.is_multiple() => {
                self.many_mut(&node.schema.clone()).put_at(node.key(), node, rank)
            }
            None => self.put(node),
            Some((step, rest)) => {
                // Taking a container out keeps it unshared, so that it is changed in place.
                let taken = if step.schema.is_multiple() { None } else { self.take(&step.schema) };
                let found = taken.or_else(|| self.instance(&step.schema, &step.key()).cloned());
                let mut child = found.unwrap_or_else(|| step.to_node());
                child.insert(rest, node, rank);
                self.put(child);
            }
        }
    }

    /// Takes out the node at `path`, if there is one.
    pub fn delete(&mut self, path: &[Step]) {
        let Some((step, rest)) = path.split_first() else { return };
        if rest.is_empty() {
            self.remove(&step.schema, &step.key());
        } else if let Some(mut child) = self.instance(&step.schema, &step.key()).cloned() {
            child.delete(rest);
            self.put(child);
        }
    }

    /// Whether no list below is lazy, so that [`Self::children`] gives all that a reader would find.
    pub fn is_built(&self) -> bool {
        !self.members().iter().any(|member| matches!(member, Member::Lazy(..)))
            && self.children().all(Self::is_built)
    }

    /// Keeps only the children that are data of `module`.
    pub fn only_of(&mut self, module: &str) -> &Self {
        self.retain(|child| child.is_data() && child.module.name == module);
        self
    }

    /// Whether a child is in another case of a choice than `schema` is.
    pub fn excludes(&self, schema: &SchemaNode) -> bool {
        self.members().iter().any(|member| member.schema().excludes(schema))
    }

    /// The path from this tree's root to the operation or notification in it, and that node.
    pub fn event(&self) -> Option<(Path, &Self)> {
        let mut path = Path::default();
        let mut node = self;
        while node.schema.is_data() {
            node = node.children().find(|child| !child.schema.is_terminal())?;
            path.push(Step::to(node));
        }
        Some((path, node))
    }

    pub(super) fn value(&self) -> Option<&Value> {
        match &self.body {
            Body::Value(value) => Some(value),
            Body::Members(_) | Body::Content(_) => None,
        }
    }

    pub(super) fn content(&self) -> Option<&Content> {
        if let Body::Content(content) = &self.body { Some(content) } else { None }
    }

    /// The keys of a list entry, or a leaf-list entry itself.
    pub(super) fn key_leaves(&self) -> impl Iterator<Item = &Self> {
        let itself = (self.schema.kind == Kind::LeafList).then_some(self);
        itself.into_iter().chain(self.schema.keys().iter().filter_map(|key| self.one(key)))
    }

    pub(super) fn members(&self) -> &[Member] {
        match &self.body {
            Body::Members(members) => members,
            Body::Value(_) | Body::Content(_) => &[],
        }
    }

    pub(super) fn member(&self, schema: &SchemaNode) -> Option<&Member> {
        self.position(schema).ok().map(|at| &self.members()[at])
    }

    pub(super) fn one(&self, schema: &SchemaNode) -> Option<&Self> {
        match self.member(schema)? {
            Member::One(node) => Some(node),
            _ => None,
        }
    }

    pub(super) fn many(&self, schema: &SchemaNode) -> Option<&Entries> {
        match self.member(schema)? {
            Member::Many(_, entries) => Some(entries),
            _ => None,
        }
    }

    pub(super) fn instance(&self, schema: &SchemaNode, key: &Key) -> Option<&Self> {
        self.one(schema).or_else(|| Some(&self.many(schema)?.get(key)?.node))
    }

    /// Adds or replaces a child. An empty container is removed instead.
    pub(super) fn put(&mut self, node: Self) {
        if node.schema.is_multiple() {
            self.many_mut(&node.schema.clone()).put(node.key(), node);
        } else if node.schema.kind == Kind::Container && node.is_empty() {
            self.take(&node.schema);
        } else {
            self.set(Member::One(node));
        }
    }

    /// Adds an entry that is not configuration. It may repeat a value or have no keys, and is then known by
    /// its position.
    pub(super) fn append(&mut self, node: Self) {
        let mut key = node.key();
        let keyless = node.key_leaves().next().is_none();
        let entries = self.many_mut(&node.schema);
        if keyless || node.schema.is_terminal() && entries.get(&key).is_some() {
            key = key.and(entries.len());
        }
        entries.put(key, node);
    }

    pub(super) fn remove(&mut self, schema: &Arc<SchemaNode>, key: &Key) {
        match self.many(schema) {
            Some(entries) if entries.get(key).is_none() => {}
            Some(entries) if entries.len() > 1 => drop(self.many_mut(schema).remove(key)),
            _ => drop(self.take(schema)),
        }
    }

    pub(super) fn set(&mut self, member: Member) {
        match self.position(member.schema()) {
            Ok(at) => self.members_mut()[at] = member,
            Err(at) => self.members_mut().insert(at, member),
        }
    }

    /// Removes all the instances of a child, and returns it if it is not a list.
    pub(super) fn take(&mut self, schema: &SchemaNode) -> Option<Self> {
        let at = self.position(schema).ok()?;
        match self.members_mut().remove(at) {
            Member::One(node) => Some(node),
            _ => None,
        }
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&SchemaNode) -> bool) {
        if !self.members().iter().all(|member| keep(member.schema())) {
            self.members_mut().retain(|member| keep(member.schema()));
        }
    }

    /// The entries of a list, for the caller to leave at least one in.
    pub(super) fn many_mut(&mut self, schema: &Arc<SchemaNode>) -> &mut Entries {
        if self.many(schema).is_none() {
            self.set(Member::Many(schema.clone(), Arc::default()));
        }
        let at = self.position(schema).expect("it was just set");
        match &mut self.members_mut()[at] {
            Member::Many(_, entries) => Arc::make_mut(entries),
            _ => unreachable!("it was just set"),
        }
    }

    /// Whether the two are one and the same tree, as opposed to merely equal.
    pub fn is_shared_with(&self, other: &Self) -> bool {
        matches!((&self.body, &other.body), (Body::Members(a), Body::Members(b)) if Arc::ptr_eq(a, b))
    }

    /// Looks up a name that our own code wrote, so that a wrong one fails every test that reaches it.
    pub(super) fn schema_of(&self, name: &str) -> Option<&Arc<SchemaNode>> {
        let child = self.schema.child(name);
        debug_assert!(child.is_some(), "{:?} has no child {name}", self.schema);
        child
    }

    fn position(&self, schema: &SchemaNode) -> Result<usize, usize> {
        self.members().binary_search_by_key(&schema.id, |member| member.schema().id)
    }

    fn members_mut(&mut self) -> &mut Vec<Member> {
        match &mut self.body {
            Body::Members(members) => Arc::make_mut(members),
            Body::Value(_) | Body::Content(_) => unreachable!("the schema gives a leaf no children"),
        }
    }
}

impl Member {
    pub fn schema(&self) -> &Arc<SchemaNode> {
        match self {
            Self::One(Node { schema, .. }) | Self::Many(schema, _) | Self::Lazy(schema, _) => schema,
        }
    }
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.schema == other.schema
            && (self.is_shared_with(other)
                || self.value() == other.value() && self.members() == other.members())
    }
}

impl PartialEq for Member {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::One(a), Self::One(b)) => a == b,
            (Self::Many(_, a), Self::Many(_, b)) => Arc::ptr_eq(a, b) || a == b,
            _ => false,
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.value() {
            Some(_) if self.schema.deny_all => write!(f, "{}=(secret)", self.schema.name),
            Some(value) => write!(f, "{}={:?}", self.schema.name, value.text),
            None => write!(f, "{}{:?}", self.schema.name, self.children().collect::<Vec<_>>()),
        }
    }
}
