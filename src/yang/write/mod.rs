//! Where data goes as it is read: into XML, into JSON, or into a tree.

mod json;
mod xml;

use std::sync::Arc;

pub(crate) use json::JsonWriter;
pub(super) use xml::Prefixes;
pub(crate) use xml::XmlWriter;

use super::{Kind, Node, Origin, SchemaNode, cost};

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
        match node.schema.kind {
            Kind::Root => node.children().for_each(|child| self.tree(child)),
            _ if node.schema.is_terminal() => self.leaf(node, Annotations::default()),
            _ => {
                self.open(&node.schema, Annotations::default());
                node.children().for_each(|child| self.tree(child));
                self.close();
            }
        }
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
