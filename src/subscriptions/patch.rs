//! The changes that an on-change subscription has seen and not yet sent, as the edits of a YANG Patch (RFC 8072).

use std::collections::HashMap;

use crate::budget::{Budget, Purpose, Reservation};
use crate::datastore::Selections;
use crate::yang::model::ietf_yang_push::ChangeType;
use crate::yang::{Difference, Node, Path, Schema, SchemaNode, Step, cost, differences};

/// A larger patch gives way to the whole selection, or else is cut short.
const MAX_EDITS: usize = 65_536;
/// One edit of a patch, from being noted to being sent.
const EDIT_BYTES: usize = 1 << 10;
/// Its path is there as text, as steps, and in the notification as a tree, as XML and framed.
const NAME_COPIES: usize = 8;

/// One edit.
pub(crate) struct Patch {
    pub operation: ChangeType,
    pub target: Path,
    pub value: Option<Node>,
    /// For `insert` and `move`, the entry that this one is to follow; `None` puts it first.
    pub after: Option<Path>,
}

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
    operation: ChangeType,
    target: Path,
}

/// Some changes found no room.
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
            if !excluded.contains(&operation) {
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
    pub fn finish(self) -> (Vec<Patch>, Reservation) {
        let Self { changes, values, memory, .. } = self;
        let comes_with_an_ancestor = |path: &Path| {
            let mut ancestors =
                (1..path.len()).map(|length| path[..length].iter().cloned().collect::<Path>());
            changes.len() > 1
                && ancestors.any(|above| {
                    changes.get(&above.to_string()).is_some_and(|it| it.operation != ChangeType::Move)
                })
        };
        // A node may have gone again, by a delete that is excluded.
        let stands =
            |change: &Change| change.operation == ChangeType::Delete || values.find(&change.target).is_some();
        let mut sent: Vec<_> =
            changes.values().filter(|it| stands(it) && !comes_with_an_ancestor(&it.target)).collect();
        let is_placed = |path: &Path| path.last().is_some_and(|step| is_ordered(&step.schema));
        // An entry is placed after its predecessor, so that one must be placed first.
        sent.sort_by_cached_key(|it| (values.rank(&it.target).filter(|_| is_placed(&it.target)), it.number));
        let patch = |Change { operation, target, .. }: &Change| {
            let has_value = !matches!(operation, ChangeType::Delete | ChangeType::Move);
            let beside =
                |entry| target[..target.len() - 1].iter().cloned().chain([Step::to(entry)]).collect();
            Patch {
                operation: *operation,
                target: target.clone(),
                value: values.find(target).filter(|_| has_value).cloned(),
                after: values.preceding(target).filter(|_| is_placed(target)).map(beside),
            }
        };
        (sent.into_iter().map(patch).collect(), memory)
    }

    fn note(&mut self, operation: ChangeType, target: &Path, value_bytes: usize) -> Result<(), Full> {
        let name = target.to_string();
        let bytes = EDIT_BYTES + NAME_COPIES * name.len() + value_bytes;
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
            (ChangeType::Create | ChangeType::Insert, ChangeType::Replace | ChangeType::Move)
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

/// libyang has every list of state for ordered by the user.
fn is_ordered(list: &SchemaNode) -> bool {
    list.user_ordered && list.config
}

/// `visit` gets the kind of change and its target.
fn for_each_change(selections: &Selections, visit: &mut dyn FnMut(ChangeType, &Path)) {
    let (mut before, mut after) = (selections.before.clone(), selections.after.clone());
    // The record of a new entry comes with that.
    let record = selections.record.as_ref().filter(|path| before.find(&path[..path.len() - 1]).is_some());
    if let Some(path) = record {
        match before.find(path) {
            old if old == after.find(path) => {}
            None => visit(ChangeType::Create, path),
            Some(_) => visit(ChangeType::Replace, path),
        }
        before.delete(path);
        after.delete(path);
    }
    differences(&before, &after, &mut |path, difference| {
        let operation = match difference {
            Difference::Created(node) if is_ordered(&node.schema) => ChangeType::Insert,
            Difference::Created(_) => ChangeType::Create,
            Difference::Deleted(_) => ChangeType::Delete,
            Difference::Changed => ChangeType::Replace,
            Difference::Moved if path.last().is_some_and(|step| is_ordered(&step.schema)) => ChangeType::Move,
            Difference::Moved => return,
        };
        visit(operation, path);
    });
}
