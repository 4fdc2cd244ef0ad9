//! What a tree must hold for a filter to select anything in it.
//!
//! A requirement is far cheaper to test than its filter, and errs only one way: a tree that meets it may still fail
//! the filter. Hiding nodes from a reader can make no tree meet it, so it is tested before access control.

use std::sync::Arc;

use compact_str::CompactString;

use super::node::Member;
use super::{Node, SchemaNode, Step};

/// A larger requirement is not worth testing.
const MAX_PARTS: usize = 256;

#[derive(Clone)]
pub(crate) enum Requirement {
    All(Vec<Self>),
    Any(Vec<Self>),
    /// Some instance of this child meets the requirement.
    Child(Arc<SchemaNode>, Box<Self>),
    /// The leaf has this canonical value.
    Text(CompactString),
    /// The leaf's value, as a number, is within these bounds.
    Between(f64, f64),
}

impl Requirement {
    pub const ALWAYS: Self = Self::All(Vec::new());
    pub const NEVER: Self = Self::Any(Vec::new());

    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut parts: Vec<_> = parts.into_iter().filter(|part| !part.is_always()).collect();
        match parts.len() {
            _ if parts.iter().any(Self::is_never) => Self::NEVER,
            1 => parts.remove(0),
            _ => Self::All(parts),
        }
    }

    pub fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut parts: Vec<_> = parts.into_iter().filter(|part| !part.is_never()).collect();
        match parts.len() {
            _ if parts.iter().any(Self::is_always) => Self::ALWAYS,
            1 => parts.remove(0),
            _ => Self::Any(parts),
        }
    }

    pub fn child(schema: &Arc<SchemaNode>, below: Self) -> Self {
        if below.is_never() { below } else { Self::Child(schema.clone(), below.into()) }
    }

    /// This, unless testing it would cost a publisher more than waking the subscriber does.
    pub fn bounded(self) -> Self {
        if self.parts() > MAX_PARTS { Self::ALWAYS } else { self }
    }

    /// `node` has no defaults, as a notification has none.
    pub fn is_met_by(&self, node: &Node) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.is_met_by(node)),
            Self::Any(parts) => parts.iter().any(|part| part.is_met_by(node)),
            Self::Child(schema, below) => match node.member(schema) {
                None => false,
                Some(Member::One(child)) => below.is_met_by(child),
                Some(Member::Many(_, entries)) => {
                    entries.iter().any(|(_, entry)| below.is_met_by(&entry.node))
                }
                Some(Member::Lazy(..)) => true,
            },
            Self::Text(text) => node.as_str() == text,
            Self::Between(low, high) => (*low..=*high).contains(&super::xpath::to_number(node.as_str())),
        }
    }

    /// Whether a tree could meet it that holds `path`, anything below that, and nothing else.
    pub fn may_be_met_at(&self, path: &[Step]) -> bool {
        self.may_be_met_below(&[], path)
    }

    /// Whether a tree could meet it that has only the nodes that `may_exist`.
    pub fn may_be_met_with(&self, may_exist: &dyn Fn(&SchemaNode) -> bool) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.may_be_met_with(may_exist)),
            Self::Any(parts) => parts.iter().any(|part| part.may_be_met_with(may_exist)),
            Self::Child(schema, below) => may_exist(schema) && below.may_be_met_with(may_exist),
            Self::Text(_) | Self::Between(..) => true,
        }
    }

    /// `keys` are those of the node that it is tested on.
    fn may_be_met_below(&self, keys: &[Node], path: &[Step]) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.may_be_met_below(keys, path)),
            Self::Any(parts) => parts.iter().any(|part| part.may_be_met_below(keys, path)),
            Self::Child(schema, below) => match (keys.iter().find(|key| key.schema == *schema), path) {
                (Some(key), _) => below.is_met_by(key),
                (None, []) => true,
                (None, [step, rest @ ..]) => {
                    step.schema == *schema && below.may_be_met_below(&step.keys, rest)
                }
            },
            Self::Text(_) | Self::Between(..) => true,
        }
    }

    fn is_always(&self) -> bool {
        matches!(self, Self::All(parts) if parts.is_empty())
    }

    fn is_never(&self) -> bool {
        matches!(self, Self::Any(parts) if parts.is_empty())
    }

    fn parts(&self) -> usize {
        1 + match self {
            Self::All(parts) | Self::Any(parts) => parts.iter().map(Self::parts).sum(),
            Self::Child(_, below) => below.parts(),
            Self::Text(_) | Self::Between(..) => 0,
        }
    }
}
