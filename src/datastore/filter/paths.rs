//! Subtree filters that are given as paths.

use super::{Filter, Pattern};
use crate::yang::{Kind, Node, Path, Schema, Step};

impl Filter {
    /// Selects the nodes at `paths`. A key that a step lacks can have any value.
    ///
    /// As in any subtree filter, an entry that is named by some of its keys is selected with those at least.
    pub fn paths(schema: &Schema, paths: &[Path]) -> Self {
        let chain = |path: &Path| path.iter().rfold(None, |below, step| Some(Pattern::along(step, below)));
        let children: Vec<_> = paths.iter().filter_map(chain).collect();
        let whole = paths.is_empty() || paths.iter().any(|path| path.is_empty());
        Self::Subtree([Pattern { whole, children, ..Pattern::all(&schema.root) }].into())
    }
}

impl Pattern {
    /// Selects what `below` does in the nodes that `step` names, or else those nodes.
    fn along(step: &Step, below: Option<Self>) -> Self {
        let mut pattern = Self { whole: below.is_none(), ..Self::all(&step.schema) };
        if step.schema.kind == Kind::List && step.keys.len() < step.schema.keys().len() {
            let content_match =
                |key: &Node| Self { value: Some(key.as_str().into()), ..Self::all(&key.schema) };
            pattern.children.extend(step.keys.iter().map(content_match));
        } else if !step.keys.is_empty() {
            pattern.key = Some(step.key());
        }
        pattern.children.extend(below);
        pattern
    }
}
