//! Subtree filters (RFC 6241, Section 6), compiled against the schema, and XPath filters beside them.

#[cfg(any(feature = "gnmi", feature = "restconf"))]
mod paths;

use std::collections::HashMap;
use std::sync::Arc;

use compact_str::CompactString;

use super::Access;
use crate::yang::xml::{self, Element};
use crate::yang::xpath::{Visible, XPath};
use crate::yang::{Error, Key, Kind, Place, Requirement, Schema, SchemaNode, Tag};

/// How many elements of a filter may have to be tried on every entry of a list.
const MAX_SEARCHING: usize = 1000;

#[derive(Clone, Default)]
pub(crate) enum Filter {
    #[default]
    All,
    /// Patterns of the root. What any of them selects is selected.
    Subtree(Arc<[Pattern]>),
    XPath(XPath),
}

/// One element of a subtree filter.
pub(crate) struct Pattern {
    schema: Arc<SchemaNode>,
    /// For a content match node, the canonical value to match.
    value: Option<CompactString>,
    /// The only entry that can match, if every key is given.
    key: Option<Key>,
    children: Vec<Pattern>,
    /// Whether a match selects all that is below it.
    whole: bool,
}

impl Filter {
    /// Reads the children of `element` as a subtree filter.
    pub fn subtree(schema: &Schema, element: &Element) -> Result<Self, Error> {
        // RFC 6241, Section 6.3: the top-level elements are one sibling set for each namespace.
        let mut sets = Vec::new();
        for module in schema.modules.iter().filter(|module| module.implemented) {
            let nodes = || schema.root.children.iter().filter(|node| Arc::ptr_eq(&node.module, module));
            let belongs = |child: &&Element| {
                child.namespace == module.namespace || nodes().any(|node| names(child, node))
            };
            let mut siblings = element.children.iter().filter(belongs).peekable();
            if siblings.peek().is_some()
                && let Some(mut set) = Pattern::all(&schema.root).narrow(schema, nodes(), siblings)
            {
                if std::mem::take(&mut set.whole) {
                    set.children.extend(nodes().map(Pattern::all));
                }
                sets.push(set);
            }
        }
        if sets.iter().map(|set| set.searching(false)).sum::<usize>() > MAX_SEARCHING {
            let message = format!(
                "the filter has more than {MAX_SEARCHING} elements in list entries whose keys it does not give"
            );
            return Err(Error::new(Tag::ResourceDenied, message));
        }
        Ok(Self::Subtree(sets.into()))
    }

    /// Reads an expression whose prefixes are those in `scope`, or module names.
    pub fn xpath(schema: &Schema, text: &str, scope: Option<&Element>) -> Result<Self, Error> {
        XPath::parse_in(schema, text, scope).map(Self::XPath)
    }

    /// What a tree must hold for the filter to select anything in it.
    pub fn requirement(&self, schema: &Schema) -> Requirement {
        match self {
            Self::All => Requirement::ALWAYS,
            Self::Subtree(patterns) => Requirement::any(patterns.iter().map(Pattern::requirement)),
            Self::XPath(xpath) => xpath.requirement(&schema.root),
        }
    }

    /// Whether each entry of an outermost list is enough to tell what the filter selects of it.
    pub fn judges_entries_alone(&self, schema: &Schema) -> bool {
        match self {
            Self::All => true,
            Self::Subtree(patterns) => !patterns.iter().any(Pattern::matches_content_outside_lists),
            Self::XPath(xpath) => xpath.judges_entries_alone(&schema.root),
        }
    }

    /// Gives each selected node to `found`, in document order. Only XPath that is not a path gives nodes below another.
    pub(super) fn select<'a>(
        &self,
        root: &Place<'a>,
        visible: Visible<'_>,
        found: Found<'_, 'a, Error>,
    ) -> Result<(), Error> {
        match self {
            Self::All => found(root),
            Self::Subtree(patterns) => Pattern::select(patterns, root, visible, found),
            Self::XPath(xpath) => match xpath.as_paths() {
                Some(paths) => paths.select(root, visible, found),
                None => xpath.select(root, visible)?.iter().try_for_each(found),
            },
        }
    }

    /// Finds now the fault that reading below `root` would meet.
    pub(super) fn check(&self, root: &Place<'_>, access: &Access) -> Result<(), Error> {
        match self {
            Self::XPath(_) => self.select(root, &|place| access.sees(place), &mut |_| Ok(())),
            _ => Ok(()),
        }
    }

    /// Whether the filter lets through the notification that is below `root`.
    pub fn passes(&self, root: &Place<'_>, visible: Visible<'_>) -> Result<bool, Error> {
        match self {
            Self::All => Ok(true),
            Self::XPath(xpath) => xpath.holds(root, visible),
            Self::Subtree(patterns) => {
                Ok(Pattern::select(patterns, root, visible, &mut |_| Err(())).is_err())
            }
        }
    }
}

type Found<'f, 'a, E> = &'f mut dyn FnMut(&Place<'a>) -> Result<(), E>;

impl Pattern {
    /// Gives each selected node to `found`, in document order. Nothing below it is given as well.
    pub(super) fn select<'a, E>(
        patterns: &[Self],
        root: &Place<'a>,
        visible: Visible<'_>,
        found: Found<'_, 'a, E>,
    ) -> Result<(), E> {
        walk(root, patterns.iter().collect(), visible, found)
    }

    /// Selects every instance of `node`, whole.
    fn all(node: &Arc<SchemaNode>) -> Self {
        Self { schema: node.clone(), value: None, key: None, children: Vec::new(), whole: true }
    }

    /// `None` if the element can match no instance of `node`.
    fn compile(schema: &Schema, node: &Arc<SchemaNode>, element: &Element) -> Option<Self> {
        let mut pattern = Self::all(node);
        if is_content_match(element) {
            pattern.value = Some(schema.canonical(node, element.text.trim_ascii(), Some(element))?);
        }
        let siblings = element.children.iter().filter(|_| node.kind != Kind::Any);
        let mut pattern = pattern.narrow(schema, node.children.iter(), siblings)?;
        let given = |key: &Arc<SchemaNode>| {
            pattern
                .children
                .iter()
                .find(|child| child.schema == *key && child.value.is_some())?
                .value
                .as_deref()
        };
        let keys = node.keys().iter().map(given).collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty());
        pattern.key = keys.map(|keys| Key::from_values(keys.into_iter()));
        Some(pattern)
    }

    /// Adds a sibling set, whose elements name some of `nodes`. `None` if one of its content matches cannot hold.
    fn narrow<'s>(
        mut self,
        schema: &Schema,
        nodes: impl Iterator<Item = &'s Arc<SchemaNode>> + Clone,
        siblings: impl Iterator<Item = &'s Element>,
    ) -> Option<Self> {
        for element in siblings {
            // No data node has attributes to match.
            let named = nodes.clone().filter(|node| names(element, node) && element.attributes.is_empty());
            let before = self.children.len();
            self.children.extend(named.filter_map(|node| Self::compile(schema, node, element)));
            if is_content_match(element) && self.children.len() == before {
                return None;
            }
            self.whole &= is_content_match(element);
        }
        self.children.shrink_to_fit();
        Some(self)
    }

    fn requirement(&self) -> Requirement {
        let in_child = |child: &Self| Requirement::child(&child.schema, child.requirement());
        let own_value = self.value.clone().map(Requirement::Text);
        let keys = self.schema.keys().iter().zip(self.key.iter().flat_map(Key::values));
        let keys = keys.map(|(key, value)| Requirement::child(key, Requirement::Text(value.into())));
        let content = self
            .children
            .iter()
            .filter(|child| child.value.is_some() && !(child.schema.is_key && self.key.is_some()));
        let is_selected = self.whole || self.children.iter().any(|child| child.value.is_some());
        let selection = (!is_selected).then(|| Requirement::any(self.children.iter().map(in_child)));
        Requirement::all(own_value.into_iter().chain(keys).chain(content.map(in_child)).chain(selection))
    }

    fn matches_content_outside_lists(&self) -> bool {
        self.schema.kind != Kind::List
            && (self.value.is_some() || self.children.iter().any(Self::matches_content_outside_lists))
    }

    fn searching(&self, above: bool) -> usize {
        let searches = above || self.schema.is_multiple() && self.key.is_none();
        usize::from(searches) + self.children.iter().map(|child| child.searching(searches)).sum::<usize>()
    }

    /// Whether the keys that it gives are as in `key`. Asking spares building the entries that differ.
    fn admits(&self, key: &Key) -> bool {
        self.schema.keys().iter().zip(key.values()).all(|(schema, value)| {
            let given = self.children.iter().filter(|child| child.schema == *schema);
            given.filter_map(|child| child.value.as_deref()).all(|given| given == value)
        })
    }

    /// Whether its own value and its content match nodes are as at `place`.
    fn matches(&self, place: &Place<'_>, visible: Visible<'_>) -> bool {
        let has_instance = |child: &Self| {
            place.instances(&child.schema).any(|leaf| visible(&leaf) && child.matches(&leaf, visible))
        };
        self.value.as_ref().is_none_or(|value| place.node().is_some_and(|leaf| leaf.as_str() == value))
            && self.children.iter().filter(|child| child.value.is_some()).all(has_instance)
    }
}

/// An element without a namespace of its own is in every one.
fn names(element: &Element, node: &SchemaNode) -> bool {
    *node.name == *element.name
        && (matches!(&*element.namespace, "" | xml::NETCONF) || node.module.namespace == element.namespace)
}

fn is_content_match(element: &Element) -> bool {
    element.children.is_empty() && !xml::is_blank(&element.text)
}

fn walk<'a, E>(
    place: &Place<'a>,
    mut patterns: Vec<&Pattern>,
    visible: Visible<'_>,
    found: Found<'_, 'a, E>,
) -> Result<(), E> {
    patterns.retain(|pattern| pattern.matches(place, visible));
    if patterns.iter().any(|pattern| pattern.whole) {
        return found(place);
    }
    for schema in place.schema().children.iter().filter(|_| !patterns.is_empty()) {
        let mut for_all = Vec::new();
        let mut by_key = HashMap::<&Key, Vec<&Pattern>>::new();
        for child in
            patterns.iter().flat_map(|pattern| &pattern.children).filter(|child| child.schema == *schema)
        {
            child.key.as_ref().map_or(&mut for_all, |key| by_key.entry(key).or_default()).push(child);
        }
        if for_all.is_empty() && by_key.is_empty() {
            continue;
        }
        for child in place.instances_with(schema, for_all.is_empty().then(|| by_key.keys().copied())) {
            let own = by_key.get(child.key()).map_or(&[][..], Vec::as_slice);
            let mut patterns = [&for_all, own].concat();
            patterns.retain(|pattern| pattern.admits(child.key()));
            if !patterns.is_empty() && visible(&child) {
                walk(&child, patterns, visible, found)?;
            }
        }
    }
    Ok(())
}
