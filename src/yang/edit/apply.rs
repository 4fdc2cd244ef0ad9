//! Applies an edit to a tree, giving a new tree.

use std::collections::HashSet;

use super::{Edit, Faults, Insert, Operation};
use crate::yang::entries::Entries;
use crate::yang::{Error, Key, Kind, Node, Path, Tag};

impl Edit {
    /// The tree that this edit makes of `tree`, with `default` as the operation where it names none.
    pub fn apply(&self, tree: &Node, default: Operation, faults: &mut Faults) -> Result<Node, Error> {
        let mut tree = tree.clone();
        self.fill(&mut tree, default, &mut Path::default(), faults)?;
        Ok(tree)
    }

    /// Applies the children of this edit to `node`.
    fn fill(
        &self,
        node: &mut Node,
        operation: Operation,
        path: &mut Path,
        faults: &mut Faults,
    ) -> Result<(), Error> {
        let mut chosen = Vec::new();
        for child in &self.children {
            path.push(child.step());
            let applied = child.change(node, operation, path, faults).map_err(|mut error| {
                error.path.get_or_insert_with(|| path.clone());
                error.on_line(child.line)
            });
            path.pop();
            match applied {
                Ok(()) if child.chooses_case(operation) && !chosen.contains(&&child.schema) => {
                    chosen.push(&child.schema)
                }
                Ok(()) => {}
                Err(error) => faults.record_or_fail(path, error)?,
            }
        }
        // RFC 7950, Section 7.9.6: a node of one case takes the place of those of the others. That comes last,
        // so that the edit finds them there to delete wherever it names them.
        for schema in chosen {
            if node.member(schema).is_some() {
                node.retain(|sibling| !sibling.excludes(schema));
            }
        }
        if operation == Operation::Replace {
            self.remove_unnamed(node);
        }
        Ok(())
    }

    /// Applies this edit to its node in `parent`, which is left as it was on an error.
    fn change(
        &self,
        parent: &mut Node,
        inherited: Operation,
        path: &mut Path,
        faults: &mut Faults,
    ) -> Result<(), Error> {
        let schema = &self.schema;
        let key = self.key();
        let operation = self.operation.unwrap_or(inherited);
        let existing = parent.instance(schema, &key).cloned();
        let is_there_anyway = schema.kind == Kind::Container || !schema.defaults.is_empty();
        match (operation, &existing) {
            (Operation::Create, Some(_)) => return Err(self.refuse(Tag::DataExists, "exists already")),
            (Operation::Delete, None) => return Err(self.refuse(Tag::DataMissing, "does not exist")),
            (Operation::None, None) if !is_there_anyway => {
                return Err(self.refuse(Tag::DataMissing, "does not exist, and no operation creates it"));
            }
            // RFC 6243, Section 4.5.2.
            (Operation::None, _) if schema.is_terminal() && self.value.is_none() => {
                return Err(self.refuse(Tag::InvalidValue, "is tagged as a default, and has no operation"));
            }
            (Operation::None, _) if schema.is_terminal() => return Ok(()),
            _ => {}
        }
        if operation.deletes() || schema.is_terminal() && self.value.is_none() {
            parent.remove(schema, &key);
            return Ok(());
        }
        if let Some(Insert::Before(anchor) | Insert::After(anchor)) = self.insert.as_deref()
            && parent.instance(schema, anchor).is_none()
        {
            // RFC 7950, Section 15.7.
            let name = if schema.kind == Kind::List { "key" } else { "value" };
            let message = format!("the entry of \"{}\" to insert beside does not exist", schema.name);
            return Err(
                Error::attribute(Tag::BadAttribute, name, &schema.name, message).app_tag("missing-instance")
            );
        }

        let node = match &self.value {
            Some(value) => Node::leaf(schema, value.clone()),
            None => {
                let mut node = existing.unwrap_or_else(|| self.step().to_node());
                // What is inside a new node is new too, however often the edit names it.
                self.fill(
                    &mut node,
                    if operation == Operation::Create { Operation::Merge } else { operation },
                    path,
                    faults,
                )?;
                node
            }
        };
        if schema.is_multiple() && !schema.config {
            parent.append(node)
        } else {
            parent.put(node)
        }
        if let Some(insert) = &self.insert {
            insert.place(parent.many_mut(schema), &key);
        }
        Ok(())
    }

    /// Finishes a `replace`: only what the edit names stays, and in the edit's order.
    fn remove_unnamed(&self, node: &mut Node) {
        let named: HashSet<u32> = self.children.iter().map(|child| child.schema.id).collect();
        node.retain(|schema| schema.is_key || named.contains(&schema.id));
        for list in self.schema.children.iter().filter(|child| child.is_multiple()) {
            let Some(entries) = node.many(list) else { continue };
            let edits = || self.children.iter().filter(|child| child.schema == *list);
            let wanted: HashSet<Key> = edits().map(Self::key).collect();
            let others: Vec<Key> =
                entries.iter().map(|(key, _)| key.clone()).filter(|key| !wanted.contains(key)).collect();
            others.iter().for_each(|key| node.remove(list, key));

            let Some(entries) = node.many(list) else { continue };
            let order: Vec<Key> = edits().map(Self::key).filter(|key| entries.get(key).is_some()).collect();
            if edits().all(|edit| edit.insert.is_none()) && !entries.iter().map(|(key, _)| key).eq(&order) {
                let in_order =
                    order.into_iter().filter_map(|key| Some((key.clone(), entries.get(&key)?.node.clone())));
                *node.many_mut(list) = in_order.collect();
            }
        }
    }

    fn refuse(&self, tag: Tag, cause: &str) -> Error {
        let what = if self.schema.is_multiple() { "this entry of " } else { "" };
        Error::new(tag, format!("{what}\"{}\" {cause}", self.schema.name))
    }
}

impl Insert {
    fn place(&self, entries: &mut Entries, key: &Key) {
        let anchor = match self {
            Self::First => None,
            Self::Last => entries.last(),
            Self::Before(next) => entries.before(next),
            Self::After(previous) => Some(previous),
        };
        let anchor = anchor.cloned();
        entries.move_after(key, anchor.as_ref());
    }
}
