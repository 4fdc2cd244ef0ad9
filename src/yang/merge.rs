//! The three-way merge: what someone changed in their copy of a configuration, done to the real one.

use std::sync::Arc;

use super::diff::changed_children;
use super::entries::Entries;
use super::{Error, Key, Kind, Node, Path, SchemaNode, Step, Tag};

/// One node in each of the trees that a user has a part in.
#[derive(Clone, Copy)]
pub(crate) struct Versions<T> {
    /// What the user started from.
    pub original: T,
    /// What they made of it.
    pub edited: T,
    /// What they may read of the configuration now.
    pub readable: T,
}

impl Versions<&Node> {
    /// Changes in `tree` what differs between the original and the edited copy, and leaves all else.
    pub fn merge_into(self, tree: &Node) -> Result<Node, Error> {
        let mut tree = tree.clone();
        self.merge_children(&mut tree, &mut Path::default())?;
        Ok(tree)
    }

    fn merge_children(self, node: &mut Node, path: &mut Path) -> Result<(), Error> {
        for schema in changed_children(self.original, self.edited) {
            if schema.is_multiple() {
                self.merge_entries(schema, node, path)?;
            } else {
                self.instances(schema, &Key::default()).merge_instance(node, path)?;
            }
        }
        Ok(())
    }

    fn merge_entries(self, list: &Arc<SchemaNode>, node: &mut Node, path: &mut Path) -> Result<(), Error> {
        let none = Entries::default();
        let original = self.original.many(list).unwrap_or(&none);
        let edited = self.edited.many(list).unwrap_or(&none);
        let removed = original.iter().filter(|(key, _)| edited.get(key).is_none());
        for (key, _) in removed.chain(edited.iter()) {
            self.instances(list, key).merge_instance(node, path)?;
        }
        // A list inside an entry can have a meaning in its order without saying so, as LMAP's actions do.
        let has_order = list.user_ordered || path.iter().any(|step| step.schema.is_multiple());
        let kept = original.iter().map(|(key, _)| key).filter(|key| edited.get(key).is_some());
        if has_order && node.many(list).is_some() && !kept.eq(edited.iter().map(|(key, _)| key)) {
            reorder(node.many_mut(list), original, edited);
        }
        Ok(())
    }

    fn instances(&self, schema: &SchemaNode, key: &Key) -> Versions<Option<&Node>> {
        Versions {
            original: self.original.instance(schema, key),
            edited: self.edited.instance(schema, key),
            readable: self.readable.instance(schema, key),
        }
    }
}

impl Versions<Option<&Node>> {
    fn merge_instance(self, parent: &mut Node, path: &mut Path) -> Result<(), Error> {
        let Self { original, edited, readable } = self;
        let Some(some) = edited.or(original).filter(|_| edited != original && edited != readable) else {
            return Ok(());
        };
        let (schema, key) = (&some.schema, some.key());
        path.push(Step::to(some));
        let is_in_all = original.is_some() && edited.is_some() && readable.is_some();
        if schema.kind == Kind::Container || is_in_all && !schema.is_terminal() {
            let empty = Node::empty(schema);
            let [original, edited, readable] = [original, edited, readable].map(|it| it.unwrap_or(&empty));
            let mut node = parent.instance(schema, &key).unwrap_or(&empty).clone();
            Versions { original, edited, readable }.merge_children(&mut node, path)?;
            parent.put(node);
        } else if readable != original {
            let message = "another commit has changed this since it was read";
            return Err(Error::new(Tag::InUse, message).at(path.clone()));
        } else if let Some(edited) = edited {
            parent.put(edited.clone());
        } else {
            parent.remove(schema, &key);
        }
        path.pop();
        Ok(())
    }
}

/// Puts the entries that `edited` has into its order. Only those that are new or out of place move.
fn reorder(entries: &mut Entries, original: &Entries, edited: &Entries) {
    let mut previous = None;
    for (key, _) in edited.iter() {
        let rank = |key| entries.get(key).map(|entry| entry.rank);
        let Some(own) = rank(key) else { continue };
        if original.get(key).is_none() || previous.and_then(rank).is_some_and(|rank| rank > own) {
            entries.move_after(key, previous);
        }
        previous = Some(key);
    }
}
