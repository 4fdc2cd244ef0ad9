//! The changes that an on-change subscription has seen and not yet sent, as the edits of a YANG Patch (RFC 8072).

use std::collections::HashMap;

use crate::budget::{Budget, Purpose, Reservation};
use crate::datastore::Selections;
use crate::yang::model::ietf_yang_patch::groupings::yang_patch::yang_patch::edit::Operation;
use crate::yang::model::ietf_yang_push::ChangeType;
use crate::yang::patch::{MAX_EDITS, PatchEdit, is_ordered, operation_of};
use crate::yang::{Node, Path, Schema, Step, cost, differences};

pub(super) struct Pending {
    /// The last change to each node, by its path.
    changes: HashMap<String, Change>,
    count: usize,
    /// Has the present value of each of those nodes.
    values: Node,
    memory: Reservation,
}

struct Change {
    /// Orders the changes.
    number: usize,
    operation: Operation,
    target: Path,
}

/// Some changes found no room. The patch then gives way to the whole selection, or else is cut short.
pub(super) struct Full;

impl Pending {
    pub fn new(schema: &Schema, budget: &Budget) -> Self {
        Self {
            changes: HashMap::new(),
            count: 0,
            values: Node::empty(&schema.root),
            memory: budget.reservation(Purpose::Subscription),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// Notes what differs. Unless the selections are `whole`, the values are kept apart from them.
    pub fn add(
        &mut self,
        selections: &Selections,
        is_whole: bool,
        excluded: &[ChangeType],
    ) -> Result<(), Full> {
        let mut outcome = Ok(());
        let mut reordered = Vec::<Path>::new();
        for_each_change(selections, &mut |operation, target| {
            let value = selections.after.find(target).filter(|_| !is_whole);
            if let (false, Some((step, parent))) = (is_whole, target.split_last()) {
                let list: Path = parent.iter().cloned().chain([Step::any(&step.schema)]).collect();
                if is_ordered(&step.schema)
                    && !reordered.last().is_some_and(|last| last.covers(&list) && last.len() == list.len())
                {
                    reordered.push(list);
                }
                self.put_value(target, value);
            }
            if !excluded.iter().any(|excluded| excluded.name() == operation.name()) {
                let noted = self.note(operation, target, value.map_or(0, cost::of_tree));
                outcome = std::mem::replace(&mut outcome, Ok(())).and(noted);
            }
        });
        if is_whole {
            self.values = selections.after.clone();
        }
        reordered.iter().for_each(|list| self.copy_order(list, &selections.after));
        outcome
    }

    /// The edits, and the memory to hold until they are sent.
    pub fn finish(self) -> (Vec<PatchEdit>, Reservation) {
        let Self { changes, values, memory, .. } = self;
        let comes_with_an_ancestor = |path: &Path| {
            let mut ancestors =
                (1..path.len()).map(|length| path[..length].iter().cloned().collect::<Path>());
            changes.len() > 1
                && ancestors.any(|above| {
                    changes.get(&above.to_string()).is_some_and(|it| it.operation != Operation::Move)
                })
        };
        // A node may have gone again, by a delete that is excluded.
        let stands =
            |change: &Change| change.operation == Operation::Delete || values.find(&change.target).is_some();
        let mut sent: Vec<_> =
            changes.values().filter(|it| stands(it) && !comes_with_an_ancestor(&it.target)).collect();
        let is_placed = |path: &Path| path.last().is_some_and(|step| is_ordered(&step.schema));
        // An entry is placed after its predecessor, so that one must be placed first.
        sent.sort_by_cached_key(|it| (values.rank(&it.target).filter(|_| is_placed(&it.target)), it.number));
        (sent.into_iter().map(|it| PatchEdit::new(it.operation, &it.target, &values)).collect(), memory)
    }

    fn note(&mut self, operation: Operation, target: &Path, value_bytes: usize) -> Result<(), Full> {
        let name = target.to_string();
        let bytes = PatchEdit::cost_of_target(&name) + value_bytes;
        if !self.changes.contains_key(&name)
            && (self.changes.len() == MAX_EDITS || self.memory.add(bytes).is_err())
        {
            return Err(Full);
        }
        self.count += 1;
        let new = || Change { number: self.count, operation, target: target.clone() };
        let change = self.changes.entry(name).or_insert_with(new);
        // To the subscriber, a new node is still new after it has changed or moved.
        if !matches!(
            (change.operation, operation),
            (Operation::Create | Operation::Insert, Operation::Replace | Operation::Move)
        ) {
            (change.number, change.operation) = (self.count, operation);
        }
        Ok(())
    }

    fn put_value(&mut self, target: &[Step], value: Option<&Node>) {
        self.values.delete(target);
        if let Some(value) = value {
            self.values.insert(&target[..target.len() - 1], value.clone(), 0);
        }
    }

    /// Takes every entry of a user-ordered list from `selection`, in its order.
    fn copy_order(&mut self, list: &Path, selection: &Node) {
        let Some((step, parent)) = list.split_last() else { return };
        let siblings = selection.find(parent).into_iter().flat_map(Node::children);
        for entry in siblings.filter(|node| node.schema == step.schema) {
            self.put_value(&[parent, &[Step::to(entry)]].concat(), Some(entry));
        }
    }
}

/// `visit` gets the kind of change and its target.
fn for_each_change(selections: &Selections, visit: &mut dyn FnMut(Operation, &Path)) {
    let (mut before, mut after) = (selections.before.clone(), selections.after.clone());
    // The record of a new entry comes with that.
    let record = selections.record.as_ref().filter(|path| before.find(&path[..path.len() - 1]).is_some());
    if let Some(path) = record {
        match before.find(path) {
            old if old == after.find(path) => {}
            None => visit(Operation::Create, path),
            Some(_) => visit(Operation::Replace, path),
        }
        before.delete(path);
        after.delete(path);
    }
    differences(&before, &after, &mut |path, difference| {
        if let Some(operation) = operation_of(path, difference) {
            visit(operation, path);
        }
    });
}
