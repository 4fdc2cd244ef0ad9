//! Paths to nodes: instance identifiers, resolved against the schema.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::error::shorten;
use super::write::Prefixes;
use super::xml::Element;
use super::xpath::{NamedStep, XPath};
use super::{Error, Key, Kind, Node, Schema, SchemaNode, Tag};

/// The way from the root to a node. It displays in the JSON form (RFC 7951, Section 6.11).
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Path(Vec<Step>);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Step {
    pub schema: Arc<SchemaNode>,
    /// The keys of a list entry, or the leaf-list entry. A path that lacks some names several entries.
    pub keys: Vec<Node>,
}

impl Path {
    /// Reads a path whose prefixes are those in `scope`, or module names.
    pub fn parse(schema: &Schema, text: &str, scope: Option<&Element>) -> Result<Self, Error> {
        let refuse = |cause: String| {
            Error::new(Tag::InvalidValue, format!("\"{}\" is not a valid path: {cause}", shorten(text)))
        };
        let xpath = XPath::parse_in(schema, text, scope).map_err(|error| refuse(error.message.clone()))?;
        let named =
            xpath.named_steps().ok_or_else(|| refuse("write it as /node/list[key='value']".into()))?;
        let mut path = Self::default();
        for step in named {
            let parent = path.last().map_or(&schema.root, |step| &step.schema);
            let mut matching = parent.children.iter().filter(|child| step.test.matches(child));
            let child = matching.clone().find(|child| child.module.name == parent.module.name);
            let child = child.or(matching.next());
            let child = child.ok_or_else(|| refuse(format!("there is no node \"{}\"", step.test)))?;
            let step = Step::resolve(schema, child, &step, scope);
            path.push(step.map_err(|error| refuse(error.message.clone()))?);
        }
        Ok(path)
    }

    /// The path along `names`, whose lists take `keys` in turn. The keys must be canonical.
    pub fn to_entry(schema: &Schema, names: &[&str], keys: &[&str]) -> Option<Self> {
        let mut path = Self::default();
        let mut keys = keys.iter();
        for name in names {
            let node = path.last().map_or(&schema.root, |step| &step.schema).child(name)?;
            let key = |leaf: &Arc<SchemaNode>| {
                Some(Node::leaf(leaf, leaf.value_type.canonical_value((*keys.next()?).into())))
            };
            let step =
                Step { schema: node.clone(), keys: node.keys().iter().map(key).collect::<Option<_>>()? };
            path.push(step);
        }
        Some(path)
    }

    pub fn push(&mut self, step: Step) {
        self.0.push(step);
    }

    pub fn pop(&mut self) {
        self.0.pop();
    }

    pub(super) fn truncate(&mut self, length: usize) {
        self.0.truncate(length);
    }

    /// This path, one step longer.
    pub fn join(&self, step: Step) -> Self {
        self.iter().cloned().chain([step]).collect()
    }

    /// The part that an instance identifier can name: it has no way to write a key with both kinds of quote.
    pub fn expressible(&self) -> Self {
        let quotable = |key: &Node| !(key.as_str().contains('\'') && key.as_str().contains('"'));
        self.iter().take_while(|step| step.keys.iter().all(quotable)).cloned().collect()
    }

    /// The length of all its keys.
    pub fn key_bytes(&self) -> usize {
        self.iter().flat_map(|step| &step.keys).map(|key| key.as_str().len()).sum()
    }

    /// Whether `other` is at or below a node that this path names.
    pub fn covers(&self, other: &[Step]) -> bool {
        let covers = |(own, other): (&Step, &Step)| {
            own.schema == other.schema && own.keys.iter().all(|key| other.keys.contains(key))
        };
        self.len() <= other.len() && self.iter().zip(other).all(covers)
    }

    /// The form that a URL has (RFC 8040, Section 3.5.3).
    pub fn to_url(&self) -> String {
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
        let mut url = String::new();
        let mut module = "";
        for Step { schema, keys } in self.iter() {
            url.push('/');
            if std::mem::replace(&mut module, &schema.module.name) != schema.module.name {
                url.extend([module, ":"]);
            }
            url += &schema.name;
            for (position, key) in keys.iter().enumerate() {
                url.push(if position == 0 { '=' } else { ',' });
                url.extend(utf8_percent_encode(key.as_str(), RESERVED));
            }
        }
        url
    }

    /// The XML form, with a prefix on every name.
    pub(super) fn to_xml(&self, prefixes: &mut Prefixes<'_>) -> String {
        let mut out = String::new();
        for step in self.iter() {
            let prefix = prefixes.declare(&step.schema.module);
            out += &format!("/{prefix}:{}", step.schema.name);
            for key in &step.keys {
                let value = quote(&prefixes.text(key));
                out += &match key.schema.kind {
                    Kind::LeafList => format!("[.={value}]"),
                    _ => format!("[{prefix}:{}={value}]", key.schema.name),
                };
            }
        }
        if out.is_empty() { "/".into() } else { out }
    }
}

impl Step {
    /// The step from its parent to `node`.
    pub fn to(node: &Node) -> Self {
        Self { schema: node.schema.clone(), keys: node.key_leaves().cloned().collect() }
    }

    /// A step that names no particular entry.
    pub fn any(schema: &Arc<SchemaNode>) -> Self {
        Self { schema: schema.clone(), keys: Vec::new() }
    }

    /// The step to the entry whose keys, or whose own value, are `texts`.
    #[cfg(feature = "restconf")]
    pub fn with_keys(
        schema: &Schema,
        node: &Arc<SchemaNode>,
        texts: &[impl AsRef<str>],
    ) -> Result<Self, Error> {
        let leaves = if node.kind == Kind::LeafList { std::slice::from_ref(node) } else { node.keys() };
        if leaves.len() != texts.len() {
            return Err(Error::new(
                Tag::InvalidValue,
                format!("\"{}\" takes {} keys, not {}", node.name, leaves.len(), texts.len()),
            ));
        }
        let mut step = Self::any(node);
        leaves.iter().zip(texts).try_for_each(|(leaf, text)| step.add_key(schema, leaf, text.as_ref()))?;
        Ok(step)
    }

    /// Gives the key `leaf` the value that a client wrote as `text`. Keys are added in their order.
    #[cfg(any(feature = "gnmi", feature = "restconf"))]
    pub fn add_key(&mut self, schema: &Schema, leaf: &Arc<SchemaNode>, text: &str) -> Result<(), Error> {
        if !text.chars().all(super::xml::is_allowed) {
            return Err(Error::new(Tag::InvalidValue, "a key holds a character that is not allowed"));
        }
        self.keys.push(Node::leaf(leaf, schema.value(leaf, text, None)?));
        Ok(())
    }

    /// Whether it names one node, as opposed to several entries.
    #[cfg(any(feature = "gnmi", feature = "restconf"))]
    pub fn is_single(&self) -> bool {
        !self.schema.is_multiple() || self.keys.len() >= self.schema.keys().len().max(1)
    }

    pub fn key(&self) -> Key {
        Key::from_values(self.keys.iter().map(Node::as_str))
    }

    /// The inner node that the step names, with nothing in it but its keys.
    pub fn to_node(&self) -> Node {
        let mut node = Node::empty(&self.schema);
        self.keys.iter().for_each(|key| node.put(key.clone()));
        node
    }

    pub(super) fn resolve(
        schema: &Schema,
        node: &Arc<SchemaNode>,
        named: &NamedStep<'_>,
        scope: Option<&Element>,
    ) -> Result<Self, Error> {
        let mut keys = Vec::new();
        for (test, text) in &named.keys {
            let leaf = match test {
                Some(test) => node.keys().iter().find(|key| test.matches(key)),
                None => Some(node).filter(|node| node.kind == Kind::LeafList),
            };
            let message = || format!("a predicate on \"{}\" does not name one of its keys", node.name);
            let leaf = leaf.ok_or_else(|| Error::new(Tag::InvalidValue, message()))?;
            keys.push(Node::leaf(leaf, schema.value(leaf, text, scope)?));
        }
        keys.sort_by_key(|key| key.schema.id);
        Ok(Self { schema: node.clone(), keys })
    }
}

impl Deref for Path {
    type Target = [Step];

    fn deref(&self) -> &[Step] {
        &self.0
    }
}

impl FromIterator<Step> for Path {
    fn from_iter<I: IntoIterator<Item = Step>>(steps: I) -> Self {
        Self(steps.into_iter().collect())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut module = "";
        for Step { schema, keys } in self.iter() {
            if std::mem::replace(&mut module, &schema.module.name) == schema.module.name {
                write!(f, "/{}", schema.name)?;
            } else {
                write!(f, "/{module}:{}", schema.name)?;
            }
            for key in keys {
                let name = if key.schema.kind == Kind::LeafList { "." } else { &key.schema.name };
                write!(f, "[{name}={}]", quote(key.as_str()))?;
            }
        }
        if self.is_empty() { f.write_str("/") } else { Ok(()) }
    }
}

/// An XPath expression for the string `text`.
pub(super) fn quote(text: &str) -> String {
    match (text.contains('\''), text.contains('"')) {
        (false, _) => format!("'{text}'"),
        (true, false) => format!("\"{text}\""),
        (true, true) => format!("concat('{}')", text.replace('\'', "',\"'\",'")),
    }
}
