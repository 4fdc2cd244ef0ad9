//! Where data goes as it is read: into XML, into JSON, or into a tree.

mod json;
mod xml;

use std::slice::Iter;
use std::sync::Arc;

pub(crate) use json::JsonWriter;
pub(super) use xml::Prefixes;
pub(crate) use xml::XmlWriter;

use super::{Kind, Node, Origin, Place, SchemaNode, Step, cost};

/// The two text forms of data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Encoding {
    Xml,
    Json,
}

/// Takes nodes in document order.
pub(crate) trait Sink {
    /// Starts an inner node.
    fn open(&mut self, node: &Arc<SchemaNode>, annotations: Annotations);

    fn leaf(&mut self, node: &Node, annotations: Annotations);

    /// Ends the inner node that was started last.
    fn close(&mut self);

    /// Takes a node with all that is below it. For a root, that is just its children.
    fn tree(&mut self, node: &Node) {
        write_tree(self, node, &mut [].iter());
    }
}

fn write_tree<S: Sink + ?Sized>(sink: &mut S, node: &Node, origins: &mut Iter<'_, Option<Origin>>) {
    if node.schema.kind == Kind::Root {
        return node.children().for_each(|child| write_tree(sink, child, origins));
    }
    let annotations = Annotations { origin: origins.next().copied().flatten(), is_default: false };
    if node.schema.is_terminal() && node.content().is_none() {
        return sink.leaf(node, annotations);
    }
    sink.open(&node.schema, annotations);
    match node.content() {
        Some(content) => write_tree(sink, &content.node, &mut content.origins.iter()),
        None => node.children().for_each(|child| write_tree(sink, child, origins)),
    }
    sink.close();
}

/// A node of the schema, as the content of `anydata`.
pub(crate) struct Content {
    pub node: Node,
    /// The annotation of each of its nodes, in document order. It may be empty.
    origins: Vec<Option<Origin>>,
}

impl Content {
    pub fn new(node: Node) -> Self {
        Self { node, origins: Vec::new() }
    }

    /// Annotates it with the origins that it has at `place`, where they differ from the parent's.
    pub fn add_origins(&mut self, place: Option<Place<'_>>) {
        fn add(node: &Node, place: Option<Place<'_>>, parent: Option<Origin>, all: &mut Vec<Option<Origin>>) {
            let origin = place.as_ref().and_then(Place::origin);
            all.push(origin.filter(|_| origin != parent && !node.schema.is_key));
            for child in node.children() {
                let place = place.as_ref().filter(|_| child.schema.config);
                add(child, place.and_then(|place| place.find(&[Step::to(child)])), origin, all);
            }
        }
        add(&self.node, place, None, &mut self.origins);
    }
}

/// The annotations of a node (RFC 7952).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Annotations {
    pub origin: Option<Origin>,
    pub is_default: bool,
}

/// Gathers nodes into a tree, without their annotations.
pub(crate) struct TreeWriter {
    /// An estimate of the memory that the tree takes so far.
    pub bytes: usize,
    innermost: Node,
    outer: Vec<Node>,
}

impl TreeWriter {
    pub fn new(root: &Arc<SchemaNode>) -> Self {
        Self { bytes: 0, innermost: Node::empty(root), outer: Vec::new() }
    }

    pub fn finish(self) -> Node {
        self.innermost
    }

    fn add(&mut self, node: Node) {
        self.bytes += cost::of_node(&node);
        if node.schema.is_multiple() { self.innermost.append(node) } else { self.innermost.put(node) }
    }
}

impl Sink for TreeWriter {
    fn open(&mut self, node: &Arc<SchemaNode>, _: Annotations) {
        self.outer.push(std::mem::replace(&mut self.innermost, Node::empty(node)));
    }

    fn leaf(&mut self, node: &Node, _: Annotations) {
        self.add(node.clone());
    }

    fn close(&mut self) {
        if let Some(parent) = self.outer.pop() {
            let node = std::mem::replace(&mut self.innermost, parent);
            self.add(node);
        }
    }
}
