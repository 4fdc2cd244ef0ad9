//! Several changes of a datastore, made in their order and committed as one.

use std::collections::HashSet;

use super::edit::Proposal;
use super::{Access, Client, Datastore, Store};
use crate::yang::{Edit, Error, Faults, Key, Node, Operation, Path, Step};

pub(crate) enum Modification {
    /// An edit, and its operation where it names none.
    Edit(Edit, Operation),
    /// Removes the nodes at `path`, if there are any, but for the entries in `except`.
    ///
    /// A key that a step lacks stands for each value that the user may read.
    Remove { path: Path, except: HashSet<Key> },
}

/// A copy of a datastore that is being changed. Other writers wait for as long as it lasts.
pub(super) struct Transaction<'a> {
    datastore: &'a Datastore,
    access: &'a Access,
    before: Node,
    pub tree: Node,
    /// All the edits so far.
    given: Edit,
}

impl Datastore {
    /// Makes all the modifications of running for good, or none.
    #[cfg(feature = "gnmi")]
    pub fn modify(&self, client: &Client, mut modifications: Vec<Modification>) -> Result<(), Error> {
        let mut work = |transaction: &mut Transaction<'_>| {
            modifications.drain(..).try_for_each(|modification| transaction.apply(modification))
        };
        self.change_for_good(client, Store::Running, |writer, access| {
            self.replace(writer, client, Store::Running, self.transact(Store::Running, access, &mut work)?)
        })
    }

    /// What `work` makes of a datastore. Only that outcome has to be valid.
    pub(super) fn transact(
        &self,
        store: Store,
        access: &Access,
        work: &mut dyn FnMut(&mut Transaction<'_>) -> Result<(), Error>,
    ) -> Result<Proposal<'static>, Error> {
        let before = self.view().tree(store).clone();
        let given = Edit::read_below(&self.schema, &Path::default(), &[], Operation::Merge)?;
        let mut transaction = Transaction { datastore: self, access, tree: before.clone(), before, given };
        work(&mut transaction)?;
        let Transaction { before, tree, given, .. } = transaction;
        access.check_change(&before, &tree)?;
        Ok(Proposal { tree, edit: Some((given, Operation::None)), test_only: false, decision: None })
    }
}

impl Transaction<'_> {
    pub(super) fn apply(&mut self, modification: Modification) -> Result<(), Error> {
        match modification {
            Modification::Edit(edit, default) => {
                self.access.check_unreadable(&edit, default, &self.before)?;
                self.tree = edit.apply(&self.tree, default, &mut Faults::stop())?;
                for mut child in edit.children {
                    child.operation.get_or_insert(default);
                    self.given.children.push(child);
                }
                Ok(())
            }
            Modification::Remove { path, except } => self.remove(&path, &except),
        }
    }

    fn remove(&mut self, path: &Path, except: &HashSet<Key>) -> Result<(), Error> {
        let Self { datastore, access, tree, .. } = self;
        if path.iter().all(Step::is_single) {
            access.check_unreadable(&Edit::deletion(&datastore.schema, path), Operation::None, tree)?;
            tree.delete(path);
            return Ok(());
        }
        let mut found = Vec::new();
        find_all(tree, path, &mut Path::default(), &mut found);
        for path in found {
            if access.may_read(&path) && path.last().is_some_and(|last| !except.contains(&last.key())) {
                tree.delete(&path);
            }
        }
        Ok(())
    }
}

/// Adds the path of each node that `steps` lead to from `node`, which is at `above`.
fn find_all(node: &Node, steps: &[Step], above: &mut Path, found: &mut Vec<Path>) {
    let Some((step, rest)) = steps.split_first() else { return found.push(above.clone()) };
    let mut descend = |child: &Node| {
        let own = Step::to(child);
        if step.keys.iter().all(|key| own.keys.contains(key)) {
            above.push(own);
            find_all(child, rest, above, found);
            above.pop();
        }
    };
    if step.is_single() {
        node.find(&steps[..1]).into_iter().for_each(descend);
    } else {
        node.children().filter(|child| child.schema == step.schema).for_each(&mut descend);
    }
}
