//! Estimates of the memory that requests and trees take, for the budget. `benches/management` measures the truth.

use super::{Edit, Error, Node, Path, Tag};
use crate::budget::{Denied, Reservation};

/// A request's text is there twice at a time: as it came, in elements, or in what those are read into.
const TEXT_COPIES: usize = 2;
/// `anydata` and kept filters are written as XML again, in which a sign can become a reference.
const ESCAPE_BYTES: usize = 5;
/// An element or attribute, and the part of an edit or filter that it becomes.
const ELEMENT_BYTES: usize = 288;
/// A value is in the edit, in the new tree and in libyang.
const VALUE_COPIES: usize = 3;
/// A key is also in paths and indexes.
const KEY_COPIES: usize = 8;
/// An entry that is a unit is also validated, compared, stored, and prepared by its component.
const UNIT_BYTES: usize = 3 << 10;
/// An entry inside a unit is filed by key and by rank, and validated with all its siblings.
const NESTED_ENTRY_BYTES: usize = 400;
/// A node of a tree, with its share of the parent's vector or map.
const NODE_BYTES: usize = 96;

/// For the first `length` bytes of a request, while the rest arrives.
pub(crate) fn of_arriving(length: usize) -> usize {
    TEXT_COPIES * length
}

/// For a request in XML or JSON, before it is parsed.
pub(crate) fn of_request(text: &[u8]) -> usize {
    let may_have_xpath =
        str::from_utf8(text).is_ok_and(|text| text.contains("select") || text.contains("xpath"));
    of_markup(text).saturating_add(if may_have_xpath { of_xpath(text.len()) } else { 0 })
}

fn of_markup(text: &[u8]) -> usize {
    let is_json = text.iter().find(|byte| matches!(byte, b'<' | b'{')) == Some(&b'{');
    let starts_node = |pair: &&[u8]| match (is_json, pair) {
        (true, [b'{' | b'[' | b',', _]) | (false, [b'=', _]) => true,
        (false, [b'<', next]) => *next != b'/',
        _ => false,
    };
    let nodes = text.windows(2).filter(starts_node).count();
    let signs = text.iter().filter(|byte| matches!(byte, b'<' | b'>' | b'&' | b'"')).count();
    nodes.saturating_mul(ELEMENT_BYTES).saturating_add(of_arriving(text.len()) + ESCAPE_BYTES * signs)
}

/// For an expression of at most `length` bytes, once it is parsed.
pub(crate) fn of_xpath(length: usize) -> usize {
    128 * length.min(super::xpath::MAX_BYTES)
}

/// For applying and committing an edit, once its request's text and elements are gone.
pub(crate) fn of_edit(edit: &Edit) -> usize {
    of_edit_with(edit, UNIT_BYTES)
}

fn of_edit_with(edit: &Edit, entry_bytes: usize) -> usize {
    let (keys, value) = edit.text_bytes();
    let own = size_of::<Edit>() + NODE_BYTES + KEY_COPIES * keys + VALUE_COPIES * value;
    let (entry, below) =
        if edit.schema.is_multiple() { (entry_bytes, NESTED_ENTRY_BYTES) } else { (0, entry_bytes) };
    own + entry + edit.children.iter().map(|child| of_edit_with(child, below)).sum::<usize>()
}

/// For a unit that is read from the store, to be committed or compared.
pub(crate) fn of_unit(node: &Node) -> usize {
    UNIT_BYTES / 2 + of_tree(node)
}

/// For a path that is a value in a reply.
pub(crate) fn of_path(path: &Path) -> usize {
    NESTED_ENTRY_BYTES + ELEMENT_BYTES * path.len() + KEY_COPIES * path.key_bytes()
}

/// For a node and all that is built below it.
pub(crate) fn of_tree(node: &Node) -> usize {
    of_node(node) + node.children().map(of_tree).sum::<usize>()
}

pub(super) fn of_node(node: &Node) -> usize {
    NODE_BYTES + node.as_str().len()
}

/// A request that was denied while it arrived. Its text is dropped, but counted, so that the client learns how
/// much the whole needs and is not told to try again with one that can never fit.
pub(crate) struct DeniedRequest {
    cause: Denied,
    dropped_cost: usize,
}

impl DeniedRequest {
    /// How much of the start is kept, for the message's id and its encoding.
    pub const HEAD_BYTES: usize = 4096;

    pub fn new(cause: Denied) -> Self {
        Self { cause, dropped_cost: 0 }
    }

    /// Counts what follows the head in `text`.
    pub fn count(&mut self, text: &[u8]) {
        let head = &text[..text.len().min(Self::HEAD_BYTES)];
        self.dropped_cost = self.dropped_cost.saturating_add(of_markup(text).saturating_sub(of_markup(head)));
    }

    /// `rest` is the head, and what has not been counted.
    pub fn cause(self, rest: &[u8], memory: &Reservation) -> Denied {
        memory.check_size(self.dropped_cost.saturating_add(of_markup(rest))).err().unwrap_or(self.cause)
    }
}

impl From<Denied> for Error {
    fn from(denied: Denied) -> Self {
        let mut error = Self::new(Tag::ResourceDenied, denied.to_string());
        error.is_transient = matches!(denied, Denied::Busy(_));
        error
    }
}
