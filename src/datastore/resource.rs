//! Single nodes as resources that are read, and changed on a condition, as RESTCONF has them (RFC 8040).

use std::time::SystemTime;

use super::{Client, Datastore, Source, Store};
use crate::yang::{Edit, Error, Faults, Operation, Path, Place, Tag};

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
            let view = self.view();
            let before = view.tree(store);
            access.check_unreadable(&edit, default, before)?;
            if Place::root(&self.schema, Some(before.clone()), None, false).find(conditions.exists).is_none()
            {
                return Err(Error::absent(conditions.exists));
            }
            let was_set = conditions.target.is_empty() || before.find(conditions.target).is_some();
            (conditions.check)(view.revision, was_set)?;
            let tree = edit.apply(before, default, &mut Faults::stop())?;
            access.check_change(before, &tree)?;
            self.replace(
                writer,
                client,
                store,
                super::edit::Proposal { tree, edit: Some((edit, default)), test_only: false, decision: None },
            )?;
            Ok((!was_set, self.revision()))
        })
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
