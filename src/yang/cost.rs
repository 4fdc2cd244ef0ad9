//! Estimates of the memory that requests and trees take, for the budget. `benches/management` measures the truth.

use super::{Edit, Error, Node, Tag};
use crate::budget::Denied;

/// A request's text is there twice at a time: as it came, in elements, or in what those are read into.
const TEXT_COPIES: usize = 2;
/// `anydata` and kept filters are written as XML again, in which a sign can become a reference.
const ESCAPE_BYTES: usize = 5;
/// An element or attribute, and the part of an edit or filter that it becomes.
const ELEMENT_BYTES: usize = 320;
/// Each entry of a list or leaf-list is also filed, compared, stored, and prepared by its component.
const ENTRY_BYTES: usize = 1024;
/// A node of a tree, with its share of the parent's vector or map.
const NODE_BYTES: usize = 96;

/// For a request in XML or JSON, before it is parsed.
pub(crate) fn of_request(text: &[u8]) -> usize {
    let is_json = text.iter().find(|byte| matches!(byte, b'<' | b'{')) == Some(&b'{');
    let starts_node = |pair: &&[u8]| match (is_json, pair) {
        (true, [b'{' | b'[' | b',', _]) | (false, [b'=', _]) => true,
        (false, [b'<', next]) => *next != b'/',
        _ => false,
    };
    let nodes = text.windows(2).filter(starts_node).count();
    let signs = text.iter().filter(|byte| matches!(byte, b'<' | b'>' | b'&' | b'"')).count();
    nodes.saturating_mul(ELEMENT_BYTES).saturating_add(TEXT_COPIES * text.len() + ESCAPE_BYTES * signs)
}

/// For applying and committing an edit, beyond reading it. libyang gets a copy of each value.
pub(crate) fn of_edit(edit: &Edit) -> usize {
    let own = edit.value_bytes() + if edit.schema.is_multiple() { ENTRY_BYTES } else { 0 };
    own + edit.children.iter().map(of_edit).sum::<usize>()
}

/// For a node and all that is built below it.
pub(crate) fn of_tree(node: &Node) -> usize {
    of_node(node) + node.children().map(of_tree).sum::<usize>()
}

pub(super) fn of_node(node: &Node) -> usize {
    NODE_BYTES + node.as_str().len()
}

impl From<Denied> for Error {
    fn from(denied: Denied) -> Self {
        Self::new(Tag::ResourceDenied, denied.to_string())
    }
}
