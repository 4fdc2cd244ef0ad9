//! Typed views of a [`Node`].

use std::fmt;
use std::marker::PhantomData;
use std::sync::{Arc, LazyLock};

use super::{Definition, FromText};
use crate::yang::entries::{Entries, Entry};
use crate::yang::{Key, Kind, Node, SchemaNode, Step};

/// Stands in for a node that the loaded schema lacks.
static NO_SCHEMA: LazyLock<Arc<SchemaNode>> = LazyLock::new(Arc::default);

/// An inner node, or a container that was not set and gives defaults. Its getters are generated.
pub(crate) struct Reader<'a, D> {
    pub(in crate::yang) view: View<'a>,
    definition: PhantomData<D>,
}

impl<'a, D: Definition> Reader<'a, D> {
    /// Views a node that is known to be of this type.
    pub fn of(node: &'a Node) -> Self {
        debug_assert!(D::SHAPE.fits(&node.schema), "{:?} is no {:?}", node.schema, D::SHAPE);
        View::of(node).reader()
    }

    /// Views a node if it has this type's name or, for a grouping, its children.
    pub fn try_of(node: &'a Node) -> Option<Self> {
        D::SHAPE.fits(&node.schema).then(|| View::of(node).reader())
    }

    /// The key of the innermost entry of this list on `path`.
    pub fn key_in(path: &[Step]) -> Option<Key> {
        path.iter().rfind(|step| step.schema.kind == Kind::List && D::SHAPE.fits(&step.schema)).map(Step::key)
    }

    /// Whether the tree has this node.
    pub fn is_present(self) -> bool {
        self.view.node.is_some()
    }

    /// A cheap copy of the node, which is empty if the tree lacks it.
    pub fn to_node(self) -> Node {
        self.view.to_node()
    }

    /// The step to this node, for the path of an error.
    pub fn to_step(self) -> Step {
        Step::to(&self.to_node())
    }

    pub fn entry_key(self) -> Key {
        self.view.node.map(Node::key).unwrap_or_default()
    }
}

impl<D> Clone for Reader<'_, D> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<D> Copy for Reader<'_, D> {}

/// Compares all that was set in the two nodes, also for the reader of a grouping.
impl<D> PartialEq for Reader<'_, D> {
    fn eq(&self, other: &Self) -> bool {
        self.view.node == other.view.node
    }
}

impl<D> fmt::Debug for Reader<'_, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view.to_node().fmt(f)
    }
}

/// The entries of a list, in their order.
pub(crate) struct List<'a, D> {
    entries: Option<&'a Entries>,
    definition: PhantomData<D>,
}

/// The key of an entry, and the entry as it was and as it is.
pub(crate) type Changed<'a, D> = (Key, Option<Reader<'a, D>>, Option<Reader<'a, D>>);

impl<'a, D: Definition> List<'a, D> {
    pub fn iter(self) -> Iter<'a, D> {
        Iter { nodes: nodes(self.entries), definition: PhantomData }
    }

    pub fn get(self, key: &Key) -> Option<Reader<'a, D>> {
        Some(View::of(&self.entries?.get(key)?.node).reader())
    }

    pub fn len(self) -> usize {
        self.entries.map_or(0, Entries::len)
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The entries whose content differs in `after`, at a cost that follows their number.
    pub fn changed_entries(self, after: Self) -> Vec<Changed<'a, D>> {
        let reader = |entry: Option<&'a Entry>| entry.map(|entry| View::of(&entry.node).reader());
        let changes = self.entries.unwrap_or(&NO_ENTRIES).changes(after.entries.unwrap_or(&NO_ENTRIES));
        changes
            .map(|(key, old, new)| (key.clone(), reader(old), reader(new)))
            .filter(|(_, old, new)| old != new)
            .collect()
    }
}

impl<D> Clone for List<'_, D> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<D> Copy for List<'_, D> {}

impl<'a, D: Definition> IntoIterator for List<'a, D> {
    type Item = Reader<'a, D>;
    type IntoIter = Iter<'a, D>;

    fn into_iter(self) -> Iter<'a, D> {
        self.iter()
    }
}

pub(crate) struct Iter<'a, D> {
    nodes: Nodes<'a>,
    definition: PhantomData<D>,
}

impl<'a, D> Iterator for Iter<'a, D> {
    type Item = Reader<'a, D>;

    fn next(&mut self) -> Option<Self::Item> {
        self.nodes.next().map(|node| View::of(node).reader())
    }
}

static NO_ENTRIES: LazyLock<Entries> = LazyLock::new(Entries::default);

/// Boxed, so that the code that walks a list exists once.
type Nodes<'a> = Box<dyn Iterator<Item = &'a Node> + 'a>;

fn nodes(entries: Option<&Entries>) -> Nodes<'_> {
    match entries {
        Some(entries) => Box::new(entries.iter().map(|(_, entry)| &entry.node)),
        None => Box::new(std::iter::empty()),
    }
}

/// A reader without its type: what the generated getters call.
#[derive(Clone, Copy)]
pub(in crate::yang) struct View<'a> {
    schema: &'a Arc<SchemaNode>,
    node: Option<&'a Node>,
}

impl<'a> View<'a> {
    fn of(node: &'a Node) -> Self {
        Self { schema: &node.schema, node: Some(node) }
    }

    pub fn reader<D>(self) -> Reader<'a, D> {
        Reader { view: self, definition: PhantomData }
    }

    pub fn is_set(self, name: &str) -> bool {
        self.schema.child(name).zip(self.node).is_some_and(|(schema, node)| node.member(schema).is_some())
    }

    pub fn value<T: FromText<'a>>(self, name: &str) -> Option<T> {
        T::from_text(self.text(name)?)
    }

    /// `embedded_default` serves where a module loaded at run time has taken the leaf or its default away.
    pub fn value_or<T: FromText<'a>>(self, name: &str, embedded_default: &'static str) -> T {
        T::from_text(self.text(name).unwrap_or(embedded_default)).unwrap_or(T::PLACEHOLDER)
    }

    pub fn values<T: FromText<'a>>(self, name: &str) -> impl Iterator<Item = T> + use<'a, T> {
        let entries = self.entries(name);
        let unset = self.schema.child(name).filter(|schema| entries.is_none() && self.is_in_force(schema));
        let defaults = unset.map_or(&[][..], |schema| &schema.defaults).iter().map(|it| it.text.as_str());
        nodes(entries).map(Node::as_str).chain(defaults).filter_map(T::from_text)
    }

    pub fn container<D>(self, name: &str) -> Reader<'a, D> {
        self.child(name).reader()
    }

    /// A container that has presence or is in a case, or a notification.
    pub fn optional_container<D>(self, name: &str) -> Option<Reader<'a, D>> {
        let child = self.child(name);
        let is_implied = || child.schema.kind == Kind::Container && self.is_in_force(child.schema);
        (child.node.is_some() || is_implied()).then(|| child.reader())
    }

    pub fn list<D>(self, name: &str) -> List<'a, D> {
        List { entries: self.entries(name), definition: PhantomData }
    }

    fn child(self, name: &str) -> Self {
        let schema = self.schema.child(name).unwrap_or(&NO_SCHEMA);
        Self { schema, node: self.node.and_then(|node| node.one(schema)) }
    }

    fn entries(self, name: &str) -> Option<&'a Entries> {
        self.node?.many(self.schema.child(name)?)
    }

    fn text(self, name: &str) -> Option<&'a str> {
        let Self { schema, node } = self.child(name);
        let default = || schema.defaults.first().filter(|_| self.is_in_force(schema));
        node.and_then(Node::value).or_else(default).map(|value| value.text.as_str())
    }

    /// Whether each case that `child` is in was chosen, or is the default of a choice that was not made.
    fn is_in_force(self, child: &SchemaNode) -> bool {
        let members = self.node.map_or(&[][..], Node::members);
        child.constraints.cases.iter().all(|case| {
            let mut set = members.iter().flat_map(|member| &member.schema().constraints.cases);
            set.find(|other| other.choice == case.choice).map_or(case.is_default, |it| it.case == case.case)
        })
    }

    fn to_node(self) -> Node {
        self.node.cloned().unwrap_or_else(|| Node::empty(self.schema))
    }
}

/// The input, if `path` leads to the operation at `expected`: `/module:a/b`, or `a/b` within a grouping.
pub(in crate::yang) fn called<'a, D>(
    expected: &str,
    path: &[Step],
    input: &'a Node,
) -> Option<Reader<'a, D>> {
    leads_to(expected, path).then(|| View::of(input).reader())
}

fn leads_to(expected: &str, path: &[Step]) -> bool {
    let mut steps = path.iter().rev();
    expected.rsplit('/').all(|name| match (steps.next(), name.split_once(':')) {
        (None, _) => name.is_empty(),
        (Some(step), Some((module, name))) => step.schema.module.name == module && *step.schema.name == *name,
        (Some(step), None) => *step.schema.name == *name,
    })
}
