//! The updates and deletes that take a collector from one tree to another (Section 3.5.2.3).

use super::updates::{Updates, is_array};
use crate::datastore::Drain;
use crate::yang::{Annotations, Error, Kind, Node, Path, SchemaNode, Sink, Step};

pub(super) struct Changes<'c, 'a> {
    pub updates: &'c mut Updates<'a>,
    /// A container that is sent whole if any of it has changed.
    pub record: Option<&'c Path>,
    /// It is called after each list entry.
    pub drain: Drain<'c, Updates<'a>>,
}

impl Changes<'_, '_> {
    pub fn write(mut self, before: &Node, after: &Node) -> Result<(), Error> {
        self.compare(Some(before), Some(after), false)?;
        self.updates.finish();
        (self.drain)(self.updates)
    }

    /// Takes two versions of the open node.
    fn compare(&mut self, old: Option<&Node>, new: Option<&Node>, is_whole: bool) -> Result<(), Error> {
        let is_whole = is_whole || self.record == Some(self.updates.path());
        let mut last_array = None;
        for child in old.into_iter().flat_map(Node::children) {
            if !is_array(&child.schema) {
                if counterpart(new, child).is_none() {
                    self.remove(child)?;
                }
            } else if last_array.replace(&child.schema) != Some(&child.schema)
                && entries(new, &child.schema).next().is_none()
            {
                self.updates.delete(Step::any(&child.schema));
            }
        }
        let mut last_array = None;
        for child in new.into_iter().flat_map(Node::children) {
            let list = &child.schema;
            if !is_array(list) {
                self.put(counterpart(old, child), child, is_whole)?;
            } else if last_array.replace(list) != Some(list)
                && (is_whole || entries(old, list).ne(entries(new, list)))
            {
                entries(new, list).for_each(|entry| self.updates.tree(entry));
            }
        }
        Ok(())
    }

    fn put(&mut self, old: Option<&Node>, new: &Node, is_whole: bool) -> Result<(), Error> {
        if !is_whole && old == Some(new) {
            return Ok(());
        }
        if new.schema.is_terminal() {
            self.updates.leaf(new, Annotations::default());
            return Ok(());
        }
        if new.is_empty() {
            self.updates.tree(new);
        }
        self.descend(new, old, Some(new), is_whole)
    }

    /// A container goes leaf by leaf. So does an entry of which only a part is selected, since the rest may be there still.
    fn remove(&mut self, old: &Node) -> Result<(), Error> {
        let is_deleted = old.schema.kind != Kind::Container && self.updates.delete(Step::to(old));
        if is_deleted || old.schema.is_terminal() {
            return (self.drain)(self.updates);
        }
        self.descend(old, Some(old), None, false)
    }

    fn descend(
        &mut self,
        node: &Node,
        old: Option<&Node>,
        new: Option<&Node>,
        is_whole: bool,
    ) -> Result<(), Error> {
        self.updates.enter(Step::to(node));
        self.compare(old, new, is_whole)?;
        self.updates.leave();
        if node.schema.kind == Kind::List { (self.drain)(self.updates) } else { Ok(()) }
    }
}

/// The child of `parent` that has the place which `child` has in its own.
fn counterpart<'n>(parent: Option<&'n Node>, child: &Node) -> Option<&'n Node> {
    parent?.find(&[Step::to(child)])
}

fn entries<'n>(parent: Option<&'n Node>, list: &SchemaNode) -> impl Iterator<Item = &'n Node> {
    parent.into_iter().flat_map(Node::children).filter(move |child| *child.schema == *list)
}
