//! Edits (RFC 6241, Section 7.2; RFC 7950, Section 8.3): read against the schema, then applied to a tree.
//!
//! Plain data is read in the same way, as an edit that names no operations.

mod apply;
mod read;
#[cfg(any(feature = "gnmi", feature = "restconf"))]
pub(super) mod resource;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::value::Value;
use super::{Error, Key, Kind, Node, Path, SchemaNode, Step};

/// One node of an edit, with its value checked, or the root of one.
#[derive(Debug)]
pub(crate) struct Edit {
    pub schema: Arc<SchemaNode>,
    /// `None` where the operation is inherited.
    pub operation: Option<Operation>,
    /// Without the keys.
    pub children: Vec<Edit>,
    /// The keys of a list entry, or the leaf-list entry itself.
    keys: Vec<Node>,
    /// `None` for an inner node, and for a leaf that is to be deleted or to return to its default.
    value: Option<Value>,
    insert: Option<Box<Insert>>,
    line: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Merge,
    Replace,
    Create,
    Delete,
    Remove,
    None,
}

/// Where an entry of a user-ordered list is to go (RFC 7950, Section 7.8.6).
#[derive(Debug)]
enum Insert {
    First,
    Last,
    Before(Key),
    After(Key),
}

impl Edit {
    pub fn step(&self) -> Step {
        Step { schema: self.schema.clone(), keys: self.keys.clone() }
    }

    /// Whether the edit gives the node at `path`, as opposed to deleting it or passing it by.
    pub fn sets(&self, path: &[Step], inherited: Operation) -> bool {
        let operation = self.operation.unwrap_or(inherited);
        match path.split_first() {
            _ if operation.deletes() => false,
            Some((step, rest)) => self.matching(step).any(|child| child.sets(rest, operation)),
            // A container without presence is there only for what it holds.
            None => {
                operation != Operation::None && self.schema.kind != Kind::Container
                    || self.children.iter().any(|child| child.sets(&[], operation))
            }
        }
    }

    /// The lengths of its keys together, and of its value.
    pub(super) fn text_bytes(&self) -> (usize, usize) {
        let keys = self.keys.iter().map(|key| key.as_str().len()).sum();
        (keys, self.value.as_ref().map_or(0, |value| value.text.len()))
    }

    fn chooses_case(&self, inherited: Operation) -> bool {
        !self.schema.constraints.cases.is_empty() && self.sets(&[], inherited)
    }

    /// Gives an error the line of the node that it is about.
    pub fn locate(&self, error: Error) -> Error {
        match error.path.as_ref().and_then(|path| self.line_of(path)) {
            Some(line) => error.on_line(line),
            None => error,
        }
    }

    /// The line of the node at `path`, or of its nearest ancestor in the edit.
    fn line_of(&self, path: &[Step]) -> Option<u32> {
        let (step, rest) = path.split_first()?;
        self.matching(step).next().map(|child| child.line_of(rest).unwrap_or(child.line))
    }

    fn matching(&self, step: &Step) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(|child| child.schema == step.schema && child.keys == step.keys)
    }

    fn key(&self) -> Key {
        Key::from_values(self.keys.iter().map(Node::as_str))
    }
}

impl Operation {
    pub fn deletes(self) -> bool {
        matches!(self, Self::Delete | Self::Remove)
    }
}

/// What becomes of the faults in an edit: the `error-option` of RFC 6241.
pub(crate) struct Faults(Option<Vec<Error>>);

impl Faults {
    /// After this many, an edit that was to continue stops.
    const MAX: usize = 100;

    /// The first fault refuses the whole edit.
    pub fn stop() -> Self {
        Self(None)
    }

    /// A fault is noted, and the outermost list entry around it left out, so that no entry is half made.
    pub fn collect() -> Self {
        Self(Some(Vec::new()))
    }

    pub fn map(&mut self, change: impl Fn(Error) -> Error) {
        self.0 = self.0.take().map(|errors| errors.into_iter().map(change).collect());
    }

    pub fn into_errors(self) -> Vec<Error> {
        self.0.unwrap_or_default()
    }

    /// Notes the fault of a child of `parent`, or hands it on.
    fn record_or_fail(&mut self, parent: &Path, error: Error) -> Result<(), Error> {
        match &mut self.0 {
            Some(errors)
                if errors.len() < Self::MAX && !parent.iter().any(|step| step.schema.is_multiple()) =>
            {
                errors.push(error);
                Ok(())
            }
            _ => Err(error),
        }
    }
}
