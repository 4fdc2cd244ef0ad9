//! Validation that costs what an edit touches.
//!
//! libyang gives every verdict, on a tree that holds the touched list entries, the entries that they
//! refer to or might collide with, and everything in their modules that [`Scopes`] could not prove independent.

mod errors;
mod index;
mod scopes;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use index::{EntryId, Index};
pub(super) use scopes::Scopes;

use super::libyang::Check;
use super::{Error, Kind, Node, Path, Schema, Step, Unit, changed_units, cost};

/// Entries given to libyang at once. Its time grows faster than their number, and its memory with it.
const BATCH: usize = 64;
/// A larger tree, of some 300 nodes, is validated where no request waits for it.
const MAX_BRIEF_BYTES: usize = 32 << 10;

/// A configuration, with what is needed to validate changes to it.
#[derive(Clone)]
pub(crate) struct Validated {
    pub tree: Node,
    /// Of a stored tree it is made when first needed. Nothing can be assumed of one that the modules no longer accept.
    index: Arc<OnceLock<Result<Index, Error>>>,
}

impl Validated {
    pub fn empty(schema: &Schema) -> Self {
        Self::new(Node::empty(&schema.root), Index::default())
    }

    /// Keeps `tree` whatever it holds. It is validated by [`Self::fault`], or else before the first change to it.
    pub fn from_stored(tree: Node) -> Self {
        Self { tree, index: Arc::default() }
    }

    /// What is wrong with a stored tree.
    pub fn fault(&self, schema: &Schema) -> Option<&Error> {
        self.index(schema).err()
    }

    fn new(tree: Node, index: Index) -> Self {
        Self { tree, index: Arc::new(Ok(index).into()) }
    }

    fn index(&self, schema: &Schema) -> Result<&Index, &Error> {
        let validate = || match Self::empty(schema).validate_change(schema, self.tree.clone())? {
            (_, removed) if !removed.is_empty() => Err(Error::inapplicable(&removed[0])),
            (validated, _) => validated.index(schema).cloned().map_err(Error::clone),
        };
        self.index.get_or_init(validate).as_ref()
    }

    /// Validates `next`, a changed copy of this tree.
    ///
    /// Nodes whose `when` is false are taken out (RFC 7950, Section 8.2), and their paths returned.
    pub fn validate_change(&self, schema: &Schema, mut next: Node) -> Result<(Self, Vec<Path>), Error> {
        let Ok(own_index) = self.index(schema) else {
            return Self::empty(schema).validate_change(schema, next);
        };
        let mut removed = Vec::new();
        loop {
            let mut index = own_index.clone();
            let units = changed_units(&self.tree, &next);
            let touched = index.update(&schema.scopes, &units);
            // An empty tree has never been validated, and may lack what is mandatory.
            let modules = match self.tree.is_empty() {
                true => schema.scopes.modules(|_| true),
                false => schema.touched_modules(&units, &touched),
            };
            drop(units);
            let found = schema.check(&next, &modules, touched, Some(&index))?;
            if found.is_empty() {
                return Ok((Self::new(next, index), removed));
            }
            found.iter().for_each(|path| next.delete(path));
            removed.extend(found);
        }
    }
}

impl Schema {
    /// Takes out of `next`, a changed copy of `before` that need not be valid, what a false `when` excludes.
    pub fn prune(&self, before: &Node, next: &mut Node) -> Result<Vec<Path>, Error> {
        let units = changed_units(before, next);
        let touched = units.iter().filter_map(|unit| unit.after.as_ref().and_then(EntryId::of)).collect();
        let removed = self.check(next, &self.touched_modules(&units, &touched), touched, None)?;
        removed.iter().for_each(|path| next.delete(path));
        Ok(removed)
    }

    /// Validates the input of the RPC or action in `call`, which may refer to `configuration`.
    pub fn validate_call(&self, call: &Node, configuration: &Node) -> Result<(), Error> {
        let refers = |node: &super::SchemaNode| {
            !node.constraints.whens.is_empty()
                || !node.constraints.musts.is_empty()
                || node.constraints.references.iter().any(|it| it.must_exist)
        };
        let needs_data =
            call.event().is_some_and(|(_, op)| refers(&op.schema) || op.schema.any_descendant(&refers));
        let outcome = match needs_data && !configuration.is_empty() {
            true => self.bulk_context().lock().validate_call(call, configuration),
            false => self.context.lock().validate_call(call, &Node::empty(&self.root)),
        };
        outcome.map_err(|diagnostic| diagnostic.into_error(self))
    }

    /// The modules to validate for changes to `units`, which have made `entries` suspect.
    fn touched_modules(&self, units: &[Unit], entries: &BTreeSet<EntryId>) -> BTreeSet<&str> {
        let lists = entries.iter().filter_map(|id| self.scopes.lists.get(&id.list));
        let paths = units.iter().map(|unit| &unit.path).chain(lists);
        let touched: BTreeSet<_> = paths.map(module_of).collect();
        self.scopes.modules(|module| touched.contains(module))
    }

    /// Has libyang check the `touched` entries of `tree`: for everything with an index, else for `when` alone.
    fn check(
        &self,
        tree: &Node,
        modules: &BTreeSet<&str>,
        touched: BTreeSet<EntryId>,
        index: Option<&Index>,
    ) -> Result<Vec<Path>, Error> {
        let mut base = tree.clone();
        base.retain(|child| modules.contains(child.module.name.as_str()));
        let mut base_entries = 0;
        self.strip(&mut base, &mut base_entries);
        let mut needed_by_base =
            if index.is_some() { self.counted_entries(tree, modules) } else { Vec::new() };
        index::add_references(&self.scopes, &base, &mut needed_by_base);
        let touched: Vec<_> =
            touched.into_iter().filter(|id| !self.scopes.whole.contains(&id.list)).collect();

        let mut removed = Vec::new();
        let mut batches = touched.chunks(BATCH.max(base_entries + needed_by_base.len()));
        // What is outside the lists is checked even if no entry is.
        for batch in [batches.next().unwrap_or_default()].into_iter().chain(batches) {
            let mut part = base.clone();
            let mut pending = [batch, &needed_by_base].concat();
            let mut included = BTreeSet::new();
            if let Some(index) = index {
                let entries = batch.iter().filter_map(|id| id.find(&self.scopes, tree));
                pending.extend(entries.flat_map(|(_, entry)| index.possible_duplicates(entry)));
            }
            while let Some(id) = pending.pop() {
                if let Some((parent, entry)) = id.find(&self.scopes, tree)
                    && !(self.scopes.whole.contains(&id.list)
                        && modules.contains(module_of(&self.scopes.lists[&id.list])))
                    && included.insert(id)
                {
                    index::add_references(&self.scopes, entry, &mut pending);
                    part.insert(parent, entry.clone(), 0);
                }
            }
            let is_brief = touched.len() < BATCH && cost::of_tree(&part) <= MAX_BRIEF_BYTES;
            let context = if is_brief { &self.context } else { self.bulk_context() };
            let check = if index.is_some() { Check::All } else { Check::Conditions };
            let outcome = context.lock().validate(&part, modules, check);
            removed.extend(outcome.map_err(|diagnostic| diagnostic.into_error(self))?);
        }
        Ok(removed)
    }

    /// Enough entries of each list for libyang to see that it has its `min-elements`, or more than its `max-elements`.
    fn counted_entries(&self, tree: &Node, modules: &BTreeSet<&str>) -> Vec<EntryId> {
        let mut needed = Vec::new();
        for path in self.scopes.lists.values().filter(|path| modules.contains(module_of(path))) {
            let Some((Step { schema, .. }, parent)) = path.split_last() else { continue };
            let Some(entries) = tree.find(parent).and_then(|parent| parent.many(schema)) else { continue };
            let exceeded = schema.constraints.max_elements.filter(|&max| entries.len() > max as usize);
            let count = exceeded.map_or(schema.constraints.min_elements, |max| max + 1) as usize;
            needed.extend(entries.iter().take(count).filter_map(|(_, entry)| EntryId::of(&entry.node)));
        }
        needed
    }

    /// Takes out the lists that can be validated an entry at a time, and counts the entries that stay.
    fn strip(&self, node: &mut Node, entries: &mut usize) {
        node.retain(|child| child.kind != Kind::List || self.scopes.whole.contains(&child.id));
        for schema in node.schema.clone().children.iter() {
            *entries += node.many(schema).map_or(0, |many| many.len());
            if let Some(mut container) = node.one(schema).filter(|_| !schema.is_terminal()).cloned() {
                self.strip(&mut container, entries);
                node.put(container);
            }
        }
    }
}

/// The module of the top-level node that `path` starts at.
fn module_of(path: &Path) -> &str {
    path.first().map_or("", |step| &step.schema.module.name)
}
