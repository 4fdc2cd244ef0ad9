//! A datastore as a reader sees it: configuration, the defaults in use and state, merged on demand.

use std::cell::{Cell, OnceCell, RefCell};
use std::cmp::Ordering;
use std::rc::Rc;
use std::sync::Arc;

use super::builder::LazyList;
use super::node::Member;
use super::{Error, Key, Kind, Node, Path, Schema, SchemaNode, Step, cost};
use crate::budget::{Budget, Purpose, Reservation};

/// What any read takes: the parts of its output on their way, and the keys of a long list.
const READ_BYTES: usize = 384 << 10;
/// What a reader holds is reserved in steps of this size, after the first.
const STEP_BYTES: usize = 128 << 10;
/// A place, and its slots in the vectors that hold it.
const PLACE_BYTES: usize = size_of::<Inner<'_>>() + 64;

/// A position in the merged tree. It knows its parent, and makes its children when they are asked for.
#[derive(Clone)]
pub(crate) struct Place<'a>(Rc<Inner<'a>>);

struct Inner<'a> {
    tree: Rc<Tree<'a>>,
    parent: Option<Place<'a>>,
    depth: usize,
    schema: Arc<SchemaNode>,
    key: Key,
    rank: u64,
    config: Option<Node>,
    /// Whether `config` was not set, and stands for a default or a container that may hold some.
    implied: bool,
    state: OnceCell<Option<Node>>,
    lazy: Option<Arc<LazyList>>,
    /// Of the state that was built for this place alone.
    built_bytes: Cell<usize>,
}

struct Tree<'a> {
    schema: &'a Schema,
    /// Whether state may give values to configuration leaves, as it does in the operational datastore.
    operational: bool,
    /// The nodes whose `when` is being evaluated, which must not depend on themselves.
    deciding: RefCell<Vec<u32>>,
    /// Of all the places below the root that are alive.
    held_bytes: Cell<usize>,
    /// With what it had to begin with.
    memory: OnceCell<(Reservation, usize)>,
}

/// Where the value of a configuration node comes from (RFC 8342, Section 5.3.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Intended,
    Default,
    System,
}

impl Origin {
    /// The name of its identity in `ietf-origin`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Intended => "intended",
            Self::Default => "default",
            Self::System => "system",
        }
    }
}

impl<'a> Place<'a> {
    /// The root of `config` and `state` together.
    pub fn root(schema: &'a Schema, config: Option<Node>, state: Option<Node>, operational: bool) -> Self {
        let tree = Rc::new(Tree {
            schema,
            operational,
            deciding: RefCell::default(),
            held_bytes: Cell::new(0),
            memory: OnceCell::new(),
        });
        Self(Rc::new(Inner {
            tree,
            parent: None,
            depth: 0,
            schema: schema.root.clone(),
            key: Key::default(),
            rank: 0,
            config,
            implied: false,
            state: state.into(),
            lazy: None,
            built_bytes: Cell::new(0),
        }))
    }

    /// Makes this root, and the places that a reader holds below it, draw on `budget`.
    pub fn within(self, budget: &Budget) -> Result<Self, Error> {
        let memory = budget.reserve(Purpose::Request, READ_BYTES)?;
        self.0.tree.memory.get_or_init(|| (memory, READ_BYTES));
        Ok(self)
    }

    /// The same for a tree that is only filtered, which reserves nothing unless the filter holds much.
    pub fn filtered_within(self, budget: &Budget) -> Self {
        self.0.tree.memory.get_or_init(|| (budget.reservation(Purpose::Request), 0));
        self
    }

    /// Makes the reservation cover the places that are alive, and `extra` bytes.
    pub(super) fn reserve(&self, extra: usize) -> Result<(), Error> {
        let Tree { memory, held_bytes, deciding, .. } = &*self.0.tree;
        // A `when` that failed for memory would leave its node out, unnoticed.
        let Some((memory, base)) = memory.get().filter(|_| deciding.borrow().is_empty()) else {
            return Ok(());
        };
        Ok(memory.grow_to(base + (held_bytes.get() + extra) / STEP_BYTES * STEP_BYTES)?)
    }

    pub fn modules(&self) -> &'a Schema {
        self.0.tree.schema
    }

    pub fn is_operational(&self) -> bool {
        self.0.tree.operational
    }

    pub fn schema(&self) -> &Arc<SchemaNode> {
        &self.0.schema
    }

    pub fn key(&self) -> &Key {
        &self.0.key
    }

    pub fn parent(&self) -> Option<&Self> {
        self.0.parent.as_ref()
    }

    /// How many steps lead here from the root.
    pub fn depth(&self) -> usize {
        self.0.depth
    }

    /// This place, then its parent, and so on to the root.
    pub fn ancestry(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |place| place.parent())
    }

    pub fn path(&self) -> Path {
        let steps: Vec<_> = self.ancestry().take(self.0.depth).map(Self::step).collect();
        steps.into_iter().rev().collect()
    }

    pub fn step(&self) -> Step {
        self.node().map_or_else(|| Step::any(self.schema()), Step::to)
    }

    /// The node here. For a leaf it has the value in effect.
    pub fn node(&self) -> Option<&Node> {
        match self.schema().is_terminal() {
            true => self.state().or(self.0.config.as_ref()),
            false => self.0.config.as_ref().or_else(|| self.state()),
        }
    }

    /// Whether nobody set this node: it is a default, or a container that is there for its defaults.
    pub fn is_implied(&self) -> bool {
        self.0.implied && self.state().is_none()
    }

    /// Whether this leaf has the value of its default, set or not.
    pub fn has_default_value(&self) -> bool {
        match self.schema().kind {
            Kind::Leaf => {
                self.schema().defaults.first().is_some_and(|d| Some(d) == self.node().and_then(Node::value))
            }
            kind => kind == Kind::LeafList && self.is_implied(),
        }
    }

    /// `None` for state, which has no origin.
    pub fn origin(&self) -> Option<Origin> {
        let Inner { schema, config, implied, .. } = &*self.0;
        schema.config.then(|| match config {
            Some(config) if schema.is_terminal() && self.node() != Some(config) => Origin::System,
            Some(_) if *implied => Origin::Default,
            Some(_) => Origin::Intended,
            None => Origin::System,
        })
    }

    /// Whether looking inside will have a component build the node first.
    pub(super) fn is_unbuilt(&self) -> bool {
        self.0.state.get().is_none()
    }

    /// Every instance of the child `schema`, in order.
    pub fn instances<'s>(&'s self, schema: &'s Arc<SchemaNode>) -> Box<dyn Iterator<Item = Self> + 's> {
        if !schema.is_multiple() {
            return Box::new(self.child(schema).into_iter());
        }
        let config = self.0.config.as_ref().and_then(|node| node.many(schema));
        let (state, lazy) = match self.state_member(schema) {
            Some(Member::Many(_, entries)) => (Some(entries), None),
            Some(Member::Lazy(_, list)) => (None, Some(list)),
            _ => (None, None),
        };
        if config.is_none() && state.is_none() && !schema.defaults.is_empty() {
            return Box::new(self.default_entries(schema).into_iter());
        }
        let configured = config.into_iter().flat_map(|entries| entries.iter().map(|(key, _)| key.clone()));
        let built = state.into_iter().flat_map(|entries| entries.iter().map(|(key, _)| key.clone()));
        let others = built.chain(lazy.into_iter().flat_map(|list| list.keys())).filter(move |key| {
            self.shows_state_only(schema) && config.is_none_or(|entries| entries.get(key).is_none())
        });
        Box::new(configured.chain(others).map(move |key| self.make_entry(schema, key)))
    }

    /// The only instance of a container or leaf.
    pub fn child(&self, schema: &Arc<SchemaNode>) -> Option<Self> {
        let config = self.0.config.as_ref().and_then(|node| node.one(schema)).cloned();
        let state = match self.state_member(schema) {
            Some(Member::One(node)) => Some(node.clone()),
            _ => None,
        };
        if config.is_some() {
            return Some(self.make(schema, |inner| (inner.config, inner.state) = (config, state.into())));
        }
        let default = match (schema.kind, schema.defaults.first()) {
            _ if !self.may_imply(schema) => None,
            (Kind::Container, _) => Some(Node::empty(schema)),
            (_, value) => value.map(|value| Node::leaf(schema, value.clone())),
        };
        if default.is_none() && (state.is_none() || !self.shows_state_only(schema)) {
            return None;
        }
        let stated = state.is_some();
        let place = self.make(schema, |inner| {
            (inner.implied, inner.config, inner.state) = (default.is_some(), default, state.into());
        });
        (stated || place.is_allowed()).then_some(place)
    }

    /// The entry of a list that has this key.
    pub fn entry(&self, schema: &Arc<SchemaNode>, key: &Key) -> Option<Self> {
        if !schema.defaults.is_empty() {
            return self.instances(schema).find(|entry| entry.key() == key);
        }
        Some(self.make_entry(schema, key.clone())).filter(Self::exists)
    }

    /// The entries that have one of `keys`, in order, or else every instance. Each is built only when it is reached.
    pub fn instances_with<'s, 'k>(
        &'s self,
        schema: &'s Arc<SchemaNode>,
        keys: Option<impl IntoIterator<Item = &'k Key>>,
    ) -> Box<dyn Iterator<Item = Self> + 's> {
        let Some(keys) = keys else { return self.instances(schema) };
        let mut entries: Vec<_> = keys.into_iter().map(|key| self.make_entry(schema, key.clone())).collect();
        entries.sort_by(Self::order);
        Box::new(entries.into_iter().filter(Self::exists))
    }

    /// Whether this is an entry that a lazy list named, and then would not fill. Asking builds it.
    pub fn is_withdrawn(&self) -> bool {
        self.0.lazy.is_some() && self.0.config.is_none() && self.state().is_none()
    }

    pub fn find(&self, path: &[Step]) -> Option<Self> {
        path.iter().try_fold(self.clone(), |place, step| match step.schema.is_multiple() {
            true => place.entry(&step.schema, &step.key()),
            false => place.child(&step.schema),
        })
    }

    /// Document order.
    pub fn order(&self, other: &Self) -> Ordering {
        if Rc::ptr_eq(&self.0, &other.0) {
            return Ordering::Equal;
        }
        let a = &*self.0;
        let b = &*other.0;
        match (&a.parent, &b.parent, a.depth.cmp(&b.depth)) {
            (Some(parent), _, Ordering::Greater) => parent.order(other).then(Ordering::Greater),
            (_, Some(parent), Ordering::Less) => self.order(parent).then(Ordering::Less),
            (Some(x), Some(y), _) => {
                x.order(y).then_with(|| (a.schema.id, a.rank, &a.key).cmp(&(b.schema.id, b.rank, &b.key)))
            }
            (.., order) => order,
        }
    }

    fn state(&self) -> Option<&Node> {
        let Inner { state, lazy, schema, key, tree, built_bytes, .. } = &*self.0;
        let build = || {
            let entry = lazy.as_ref()?.entry(schema, key)?;
            built_bytes.set(cost::of_tree(&entry));
            tree.held_bytes.update(|held| held + built_bytes.get());
            Some(entry)
        };
        state.get_or_init(build).as_ref()
    }

    /// Whether an entry that was made for some key is there. Asking may build it.
    fn exists(&self) -> bool {
        self.0.config.is_some() || self.shows_state_only(self.schema()) && self.state().is_some()
    }

    fn state_member(&self, schema: &SchemaNode) -> Option<&Member> {
        let overrides = schema.config && schema.is_terminal();
        if overrides && !self.0.tree.operational { None } else { self.state()?.member(schema) }
    }

    /// Whether an instance that only the state has is shown: `get` has no configuration but the running one.
    fn shows_state_only(&self, schema: &SchemaNode) -> bool {
        self.0.tree.operational || !schema.config || schema.kind == Kind::Container
    }

    fn make(&self, schema: &Arc<SchemaNode>, fill: impl FnOnce(&mut Inner<'a>)) -> Self {
        let mut inner = Inner {
            tree: self.0.tree.clone(),
            parent: Some(self.clone()),
            depth: self.0.depth + 1,
            schema: schema.clone(),
            key: Key::default(),
            rank: u64::MAX,
            config: None,
            implied: false,
            state: None.into(),
            lazy: None,
            built_bytes: Cell::new(0),
        };
        inner.tree.held_bytes.update(|held| held + PLACE_BYTES);
        fill(&mut inner);
        Self(Rc::new(inner))
    }

    fn make_entry(&self, schema: &Arc<SchemaNode>, key: Key) -> Self {
        self.make(schema, |inner| {
            match self.state_member(schema) {
                Some(Member::Lazy(_, list)) => {
                    (inner.state, inner.lazy) = (OnceCell::new(), Some(list.clone()))
                }
                Some(Member::Many(_, entries)) if let Some(entry) = entries.get(&key) => {
                    // After all that is configured.
                    (inner.state, inner.rank) = (Some(entry.node.clone()).into(), entry.rank | 1 << 63);
                }
                _ => {}
            }
            if let Some(entry) = self.0.config.as_ref().and_then(|node| node.many(schema)?.get(&key)) {
                (inner.config, inner.rank) = (Some(entry.node.clone()), entry.rank);
            }
            inner.key = key;
        })
    }

    fn default_entries(&self, schema: &Arc<SchemaNode>) -> Vec<Self> {
        let defaults = schema.defaults.iter().zip(0..).filter(|_| self.may_imply(schema));
        let places = defaults.map(|(value, rank)| {
            self.make(schema, |inner| {
                (inner.key, inner.rank) = (Key::new(&value.text), rank);
                (inner.config, inner.implied) = (Some(Node::leaf(schema, value.clone())), true);
            })
        });
        places.filter(Self::is_allowed).collect()
    }

    /// Whether each case around the child `schema` is the chosen one, or the default (RFC 7950, Section 7.9.3).
    fn may_imply(&self, schema: &SchemaNode) -> bool {
        let is_input = || self.ancestry().any(|place| place.schema().kind == Kind::Operation);
        let Some(config) = self.0.config.as_ref().filter(|_| schema.config || is_input()) else {
            return false;
        };
        schema.constraints.cases.iter().all(|case| {
            let mut chosen = config.members().iter().flat_map(|member| &member.schema().constraints.cases);
            chosen.find(|other| other.choice == case.choice).map_or(case.is_default, |other| other == case)
        })
    }

    /// Whether every `when` of this implied node holds. One that cannot be evaluated does not.
    fn is_allowed(&self) -> bool {
        let schema = self.schema();
        let deciding = &self.0.tree.deciding;
        if schema.constraints.whens.is_empty() || deciding.borrow().contains(&schema.id) {
            return schema.constraints.whens.is_empty();
        }
        deciding.borrow_mut().push(schema.id);
        let allowed = schema.constraints.whens.iter().all(|when| {
            let context = self.parent().filter(|_| when.on_parent).unwrap_or(self);
            when.condition.as_ref().is_some_and(|xpath| xpath.holds(context, &|_| true).unwrap_or(false))
        });
        deciding.borrow_mut().pop();
        allowed
    }
}

impl Drop for Inner<'_> {
    fn drop(&mut self) {
        if self.parent.is_some() {
            self.tree.held_bytes.update(|held| held - PLACE_BYTES - self.built_bytes.get());
        }
    }
}
