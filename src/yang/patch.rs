//! Differences as the edits of a YANG Patch (RFC 8072), with the old values of RFC 9144.

use super::model::ietf_yang_patch::groupings::yang_patch::yang_patch::{self, edit};
use super::write::Content;
use super::{Builder, Difference, Node, Path, SchemaNode, Step, cost, differences};

/// The most edits of one patch.
pub(crate) const MAX_EDITS: usize = 65_536;
/// One edit of a patch, from being noted to being sent.
const EDIT_BYTES: usize = 1 << 10;
/// Its path is there as text, as steps, and in the message as a tree, as XML and framed.
const NAME_COPIES: usize = 8;

const SOURCE_VALUE: &str = "source-value";

pub(crate) struct PatchEdit {
    pub operation: edit::Operation,
    pub target: Path,
    pub value: Option<Content>,
    pub source_value: Option<Content>,
    /// For `insert` and `move`, the entry that this one is to follow; `None` puts it first.
    pub after: Option<Path>,
}

impl PatchEdit {
    /// Takes its value and its place from `values`, the tree that the patch leads to.
    pub fn new(operation: edit::Operation, target: &Path, values: &Node) -> Self {
        let has_value = !matches!(operation, edit::Operation::Delete | edit::Operation::Move);
        let is_placed = matches!(operation, edit::Operation::Insert | edit::Operation::Move);
        let beside = |entry| target[..target.len() - 1].iter().cloned().chain([Step::to(entry)]).collect();
        Self {
            operation,
            target: target.clone(),
            value: values.find(target).filter(|_| has_value).cloned().map(Content::new),
            source_value: None,
            after: values.preceding(target).filter(|_| is_placed).map(beside),
        }
    }

    /// The memory for an edit whose target has the text `name`, beside that for its values.
    pub fn cost_of_target(name: &str) -> usize {
        EDIT_BYTES + NAME_COPIES * name.len()
    }

    pub fn cost(&self) -> usize {
        let values = self.value.iter().chain(&self.source_value).map(|value| cost::of_tree(&value.node));
        Self::cost_of_target(&self.target.to_url()) + values.sum::<usize>()
    }

    /// Keeps that a secret has changed, and drops what it is.
    pub fn hide_secrets(&mut self) {
        let hide_keys =
            |step: &Step| if step.schema.is_secret() { Step::any(&step.schema) } else { step.clone() };
        for path in [Some(&mut self.target), self.after.as_mut()].into_iter().flatten() {
            *path = path.iter().map(hide_keys).collect();
        }
        for content in [&mut self.value, &mut self.source_value] {
            *content = content.take().and_then(|content| without_secrets(&content.node)).map(Content::new);
        }
    }

    fn write(self, out: &mut Builder) {
        out.leaf(edit::OPERATION, self.operation).leaf(edit::TARGET, self.target.to_url());
        if matches!(self.operation, edit::Operation::Insert | edit::Operation::Move) {
            let place = if self.after.is_some() { edit::Where::After } else { edit::Where::First };
            out.leaf(edit::WHERE, place).optional(edit::POINT, self.after.map(|after| after.to_url()));
        }
        for (name, content) in [(edit::VALUE, self.value), (SOURCE_VALUE, self.source_value)] {
            if let Some(content) = content {
                out.anydata(name, content);
            }
        }
    }
}

/// Calls `visit` with each edit that leads from `source` to `target`.
pub(crate) fn for_each_edit(source: &Node, target: &Node, visit: &mut dyn FnMut(PatchEdit)) {
    differences(source, target, &mut |path, difference| {
        if let Some(operation) = operation_of(path, difference) {
            let has_source = matches!(difference, Difference::Deleted(_) | Difference::Changed);
            let source_value = source.find(path).filter(|_| has_source).cloned().map(Content::new);
            visit(PatchEdit { source_value, ..PatchEdit::new(operation, path, target) });
        }
    });
}

/// `None` for what a patch cannot say.
pub(crate) fn operation_of(path: &Path, difference: Difference<'_>) -> Option<edit::Operation> {
    let is_placed = path.last().is_some_and(|step| is_ordered(&step.schema));
    match difference {
        Difference::Created(_) if is_placed => Some(edit::Operation::Insert),
        Difference::Created(_) => Some(edit::Operation::Create),
        Difference::Deleted(_) => Some(edit::Operation::Delete),
        Difference::Changed => Some(edit::Operation::Replace),
        Difference::Moved => is_placed.then_some(edit::Operation::Move),
    }
}

/// libyang has every list of state for ordered by the user.
pub(crate) fn is_ordered(list: &SchemaNode) -> bool {
    list.user_ordered && list.config
}

/// Fills a `yang-patch` container.
pub(crate) fn write(out: &mut Builder, id: &str, edits: Vec<PatchEdit>) {
    out.leaf(yang_patch::PATCH_ID, id);
    for (one, position) in edits.into_iter().zip(1..) {
        out.entry(yang_patch::EDIT, |out| one.write(out.leaf(edit::EDIT_ID, format_args!("edit{position}"))));
    }
}

fn without_secrets(node: &Node) -> Option<Node> {
    if node.schema.is_secret() {
        return None;
    }
    if !node.schema.any_descendant(&SchemaNode::is_secret) {
        return Some(node.clone());
    }
    let mut kept = Node::empty(&node.schema);
    node.children().filter_map(without_secrets).for_each(|child| kept.put(child));
    Some(kept)
}
