//! Several changes of running, made in their order and committed as one.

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

impl Datastore {
    /// Makes all the modifications for good, or none. Only their outcome has to be valid.
    pub fn modify(&self, client: &Client, modifications: Vec<Modification>) -> Result<(), Error> {
        self.change_for_good(client, Store::Running, |writer, access| {
            let before = self.view().running.clone();
            let mut tree = before.clone();
            let mut given = Edit::read_below(&self.schema, &Path::default(), &[], Operation::Merge)?;
            for modification in modifications {
                match modification {
                    Modification::Edit(mut edit, default) => {
                        access.check_unreadable(&edit, default, &before)?;
                        tree = edit.apply(&tree, default, &mut Faults::stop())?;
                        given.children.append(&mut edit.children);
                    }
                    Modification::Remove { path, except } => {
                        self.remove(&mut tree, &path, &except, access)?
                    }
                }
            }
            access.check_change(&before, &tree)?;
            let edit = Some((given, Operation::Merge));
            self.replace(
                writer,
                client,
                Store::Running,
                Proposal { tree, edit, test_only: false, decision: None },
            )
        })
    }

    fn remove(
        &self,
        tree: &mut Node,
        path: &Path,
        except: &HashSet<Key>,
        access: &Access,
    ) -> Result<(), Error> {
        if path.iter().all(Step::is_single) {
            access.check_unreadable(&Edit::deletion(&self.schema, path), Operation::None, tree)?;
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
