//! The Set RPC (Section 3.4): deletes, then replacements, then updates, as one commit of running.

use std::collections::HashSet;

use prost::Message;

use super::path::{Resolved, Resolver, check_count};
use super::proto::update_result::Operation as Kind;
use super::proto::{SetRequest, SetResponse, TypedValue, UpdateResult};
use super::request::{Context, refuse_extensions};
use super::status::{Code, Status};
use super::value;
use crate::datastore::Modification;
use crate::time::Timestamp;
use crate::yang::xml::Element;
use crate::yang::{Edit, Key, Operation, Path, Step, cost};

/// One operation as it was decoded, and its result.
const OPERATION_BYTES: usize = 1 << 10;

struct Transaction<'a> {
    context: Context<'a>,
    modifications: Vec<Modification>,
    /// How many of them have to look through a list.
    searches: usize,
    /// The NETCONF operations that they stand for.
    edits: bool,
    copies: bool,
}

pub(super) fn answer(context: Context<'_>, request: SetRequest) -> Result<Vec<u8>, Status> {
    refuse_extensions(&request.extension)?;
    if !request.union_replace.is_empty() {
        return Err(Status::unimplemented(
            "union_replace is not supported; with one origin, replace does the same",
        ));
    }
    let prefix = request.prefix.clone().unwrap_or_default();
    let mut resolver = Resolver::new(context, &prefix, Code::NotFound);
    let mut transaction =
        Transaction { context, modifications: Vec::new(), searches: 0, edits: false, copies: false };
    // Decoding was paid for as if each byte could be a message. What is left of it is the paths and the values.
    let count = request.delete.len() + request.replace.len() + request.update.len();
    let decoded = cost::of_arriving(request.encoded_len()) + count * OPERATION_BYTES;
    context.memory.set(context.memory.bytes().min(decoded));

    let deletes = request.delete.into_iter().map(|path| (Kind::Delete, Some(path), None));
    let replaces = request.replace.into_iter().map(|update| (Kind::Replace, update.path, update.val));
    let updates = request.update.into_iter().map(|update| (Kind::Update, update.path, update.val));
    let mut results = Vec::new();
    for (kind, path, value) in deletes.chain(replaces).chain(updates) {
        let path = path.unwrap_or_default();
        let resolved = resolver.resolve(&path)?;
        let added = match kind {
            Kind::Delete => transaction.delete(resolved),
            Kind::Replace => transaction.write(resolved, value, Operation::Replace),
            _ => transaction.write(resolved, value, Operation::Merge),
        };
        added.map_err(|it| Status::new(it.code, format!("{}: {}", resolver.describe(&path), it.message)))?;
        results.push(UpdateResult { path: Some(path), op: kind.into() });
    }
    transaction.commit()?;
    Ok(SetResponse { prefix: request.prefix, response: results, timestamp: Timestamp::now().0 }
        .encode_to_vec())
}

impl Transaction<'_> {
    /// Section 3.4.6.
    fn delete(&mut self, resolved: Resolved) -> Result<(), Status> {
        let paths = if resolved.has_wildcard { resolved.paths } else { vec![only(resolved)?] };
        let is_deletable = |path: &Path| path.last().is_none_or(|it| it.schema.config && !it.schema.is_key);
        if !paths.iter().any(is_deletable) {
            return Err(Status::invalid("state cannot be deleted, nor can a key without its entry"));
        }
        for path in paths.into_iter().filter(is_deletable) {
            if path.is_empty() {
                self.write_root(&[], Operation::Replace)?;
            } else {
                self.remove(path, HashSet::new())?;
            }
        }
        Ok(())
    }

    /// Sections 3.4.4 and 3.4.5.
    fn write(
        &mut self,
        resolved: Resolved,
        value: Option<TypedValue>,
        operation: Operation,
    ) -> Result<(), Status> {
        let Context { datastore, memory, .. } = self.context;
        if resolved.has_wildcard || resolved.has_wildcard_key {
            return Err(Status::invalid("only a delete can have wildcards"));
        }
        let path = only(resolved)?;
        let is_whole_list = |step: &Step| step.schema.is_multiple() && step.keys.is_empty();
        let above = &path[..path.len().saturating_sub(1)];
        if !above.iter().all(Step::is_single)
            || path.last().is_some_and(|it| !it.is_single() && !is_whole_list(it))
        {
            return Err(Status::invalid("an entry must be named by all its keys"));
        }
        let node = path.last().map_or(&datastore.schema.root, |step| &step.schema);
        if !path.is_empty() && !node.config {
            return Err(Status::invalid("this is state, and cannot be set"));
        }
        let document = value::document(node, value)?;
        let before = memory.bytes();
        memory.add(cost::of_request(document.as_bytes()))?;
        let elements = value::elements(&datastore.schema, node, &document)?;
        let edit_cost = match path.last() {
            None => self.write_root(&elements, operation)?,
            Some(last) if is_whole_list(last) => self.write_list(&path, &elements, operation)?,
            Some(_) => self.write_node(&path, elements, operation)?,
        };
        // The text and the elements have made way for the edit.
        memory.grow_to(before + edit_cost)?;
        memory.set(before + edit_cost);
        Ok(())
    }

    fn write_root(&mut self, elements: &[Element], operation: Operation) -> Result<usize, Status> {
        let edit = Edit::read_below(&self.context.datastore.schema, &Path::default(), elements, operation)?;
        Ok(self.add(edit, operation))
    }

    fn write_list(
        &mut self,
        path: &Path,
        entries: &[Element],
        operation: Operation,
    ) -> Result<usize, Status> {
        let parent: Path = path[..path.len() - 1].iter().cloned().collect();
        let mut edit = Edit::read_below(&self.context.datastore.schema, &parent, entries, operation)?;
        if operation == Operation::Replace {
            // The entries of a list that the user orders are all made anew, and so get the order that is given.
            let given = edit.first_at(parent.len()).into_iter().flat_map(|parent| &parent.children);
            let kept = given.filter(|entry| !entry.schema.user_ordered).map(|entry| entry.step().key());
            self.remove(path.clone(), kept.collect())?;
        }
        Ok(if entries.is_empty() { 0 } else { self.add(edit, Operation::Merge) })
    }

    fn write_node(
        &mut self,
        path: &Path,
        elements: Vec<Element>,
        operation: Operation,
    ) -> Result<usize, Status> {
        let Ok([element]) = <[Element; 1]>::try_from(elements) else {
            return Err(Status::invalid("the path names one node, so the value must be one"));
        };
        let is_entry = path.last().is_some_and(|step| !step.keys.is_empty());
        if is_entry && operation == Operation::Replace && element.children.is_empty() {
            return Err(Status::invalid(
                "an entry cannot be replaced by nothing; give its keys, or delete it",
            ));
        }
        let edit = Edit::read_named(&self.context.datastore.schema, path, element, operation)?;
        let edit = edit.ok_or_else(|| Status::invalid("the value has other keys than the path"))?;
        Ok(self.add(edit, Operation::Merge))
    }

    /// Returns what the edit costs. With `Merge` as the default, the ancestors that are missing are made.
    fn add(&mut self, edit: Edit, default: Operation) -> usize {
        self.copies |= default == Operation::Replace;
        self.edits |= default != Operation::Replace;
        let cost = cost::of_edit(&edit);
        self.modifications.push(Modification::Edit(edit, default));
        cost
    }

    fn remove(&mut self, path: Path, except: HashSet<Key>) -> Result<(), Status> {
        // A leaf-list or a list within a given entry is soon looked through.
        let outermost = path.iter().find(|step| step.schema.is_multiple());
        self.searches += usize::from(outermost.is_some_and(|step| !step.is_single()));
        check_count(self.searches)?;
        self.edits = true;
        self.modifications.push(Modification::Remove { path, except });
        Ok(())
    }

    fn commit(self) -> Result<(), Status> {
        for (operation, is_needed) in [("edit-config", self.edits), ("copy-config", self.copies)] {
            is_needed.then(|| self.context.check_as(operation)).transpose()?;
        }
        if !self.modifications.is_empty() {
            self.context.datastore.modify(self.context.client, self.modifications)?;
        }
        Ok(())
    }
}

fn only(resolved: Resolved) -> Result<Path, Status> {
    let Ok([path]) = <[Path; 1]>::try_from(resolved.paths) else {
        return Err(Status::invalid("several modules have a node of this name; write it as module:name"));
    };
    Ok(path)
}
