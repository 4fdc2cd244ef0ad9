//! Single nodes as resources that are read, and changed on a condition, as RESTCONF has them (RFC 8040).

use std::time::SystemTime;

use super::{Client, Datastore, Modification, Source, Store};
use crate::yang::{Edit, Error, Faults, Node, Operation, Path, Place, Tag};

/// Tells one content of running from every other, also across restarts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Revision {
    pub number: u64,
    pub time: SystemTime,
}

/// What an edit needs to be so, at the moment that it is made.
pub(crate) struct Conditions<'a> {
    /// A node that must be there, if only as a default.
    pub exists: &'a Path,
    /// The node that is changed.
    pub target: &'a Path,
    /// Gets the revision, and whether the target has been set.
    pub check: &'a dyn Fn(Revision, bool) -> Result<(), Error>,
}

/// One edit of a YANG Patch (RFC 8072).
pub(crate) struct PatchEdit {
    pub modification: Modification,
    /// Entries that the user must be able to read when its turn comes: one that moves, and the one that it goes beside.
    pub needs: Vec<Path>,
}

impl Revision {
    pub(super) fn new() -> Self {
        Self { number: rand::random(), time: SystemTime::now() }
    }
}

impl Datastore {
    pub fn revision(&self) -> Revision {
        self.view().revision
    }

    /// How many nodes that the client may see `path` names, counting no further than two.
    pub fn count(&self, client: &Client, source: Source, path: &Path) -> usize {
        let view = self.view();
        let access = self.access_in(&view, client);
        let root = self.root(&view, source);
        let Some((last, above)) = path.split_last() else { return 1 };
        let Some(parent) = root.find(above).filter(|_| access.may_read(above)) else { return 0 };
        let is_seen = |place: &Place<'_>| access.sees(place) && place.node().is_some();
        match last.keys[..] {
            [] => parent.instances(&last.schema).filter(is_seen).take(2).count(),
            _ => parent.entry(&last.schema, &last.key()).iter().filter(|place| is_seen(place)).count(),
        }
    }

    /// Applies an edit for good, and says whether its target was new. An edit of running is saved to startup.
    pub fn edit_resource(
        &self,
        client: &Client,
        store: Store,
        edit: Edit,
        default: Operation,
        conditions: Conditions<'_>,
    ) -> Result<(bool, Revision), Error> {
        self.change_for_good(client, store, |writer, access| {
            let before = self.view().tree(store).clone();
            access.check_unreadable(&edit, default, &before)?;
            let was_set = self.check_conditions(&before, &conditions)?;
            let tree = edit.apply(&before, default, &mut Faults::stop())?;
            access.check_change(&before, &tree)?;
            self.replace(
                writer,
                client,
                store,
                super::edit::Proposal { tree, edit: Some((edit, default)), test_only: false, decision: None },
            )?;
            Ok((!was_set, self.revision()))
        })
    }

    /// Applies all the edits of a YANG Patch for good, or none. An error comes with the index of its edit, if it is
    /// not about their outcome.
    pub fn patch_resource(
        &self,
        client: &Client,
        store: Store,
        mut edits: Vec<PatchEdit>,
        conditions: Conditions<'_>,
    ) -> Result<Revision, (Option<usize>, Error)> {
        let mut current = None;
        let outcome = self.change_for_good(client, store, |writer, access| {
            if !access.may_read(conditions.exists) {
                return Err(Error::absent(conditions.exists));
            }
            self.check_conditions(self.view().tree(store), &conditions)?;
            let proposal = self.transact(store, access, &mut |transaction| {
                for (index, PatchEdit { modification, needs }) in edits.drain(..).enumerate() {
                    current = Some(index);
                    let before = transaction.tree.clone();
                    let is_missing = |path: &Path| !access.may_read(path) || before.find(path).is_none();
                    if let Some(missing) = needs.into_iter().find(is_missing) {
                        return Err(Error::new(Tag::DataMissing, "this entry does not exist").at(missing));
                    }
                    transaction.apply(modification)?;
                    access.check_change(&before, &transaction.tree)?;
                }
                current = None;
                Ok(())
            })?;
            self.replace(writer, client, store, proposal)?;
            Ok(self.revision())
        });
        outcome.map_err(|error| (current, error))
    }

    /// Says whether the target has been set.
    fn check_conditions(&self, tree: &Node, conditions: &Conditions<'_>) -> Result<bool, Error> {
        if Place::root(&self.schema, Some(tree.clone()), None, false).find(conditions.exists).is_none() {
            return Err(Error::absent(conditions.exists));
        }
        let was_set = conditions.target.is_empty() || tree.find(conditions.target).is_some();
        (conditions.check)(self.revision(), was_set)?;
        Ok(was_set)
    }
}

impl Error {
    const ABSENT: &str = "this resource does not exist";

    pub fn absent(path: &Path) -> Self {
        Self::new(Tag::InvalidValue, Self::ABSENT).at(path.clone())
    }

    pub fn is_not_found(&self) -> bool {
        self.message == Self::ABSENT
    }
}
