//! Commits that pass the candidate by, with any protocol: those of a file's text, and the terms of any.

use std::sync::Arc;

use super::confirmed::{check_awaited, check_may_confirm};
use super::edit::refuse_inapplicable;
use super::{Access, Call, Client, Confirmation, Datastore, Store, Writer, missing};
use crate::budget::Reservation;
use crate::yang::file::parse_configuration;
use crate::yang::model::ippmd_commits::groupings::{commit_made, commit_parameters};
use crate::yang::model::ippmd_commits::load;
use crate::yang::{Builder, Edit, Error, Faults, Node, Operation, Versions, cost};

const NAMESPACE: &str = "urn:ippmd:yang:ippmd-commits";

/// Who commits, and whether that is to be confirmed.
pub(super) struct Terms {
    pub client: Client,
    confirmation: Option<Confirmation>,
}

impl Terms {
    /// Also checks the right to the operations of NETCONF that would do the same.
    pub fn read(
        datastore: &Datastore,
        client: &Client,
        input: commit_parameters::Reader<'_>,
    ) -> Result<Self, Error> {
        datastore.check_as(client, "ietf-netconf", "edit-config")?;
        let confirmation = match (input.confirm_timeout(), input.persist()) {
            (None, None) => None,
            // The client counts on a way back that it would not have.
            (None, Some(_)) => return Err(missing(commit_parameters::CONFIRM_TIMEOUT)),
            (Some(_), None) if client.session == 0 => return Err(missing(commit_parameters::PERSIST)),
            (Some(timeout_seconds), persist) => {
                datastore.check_as(client, "ietf-netconf", "commit")?;
                Some(Confirmation { timeout_seconds, persist: persist.map(String::from) })
            }
        };
        Ok(Self { client: client.with_comment(input.as_comment().comment()), confirmation })
    }
}

impl Datastore {
    pub(super) fn load(
        self: &Arc<Self>,
        client: &Client,
        input: load::Reader<'_>,
        call: &Call<'_>,
        output: &mut Builder,
    ) -> Result<(), Error> {
        let terms = Terms::read(self, client, input.as_commit_parameters())?;
        // The request was charged for the markup in its texts, and is not charged for that a second time.
        let mut held = input.text().chain(input.original()).map(str::len).sum();
        let original = match input.original().collect::<String>() {
            text if text.is_empty() => None,
            text => Some(self.whole(&self.read_text(text, held, call.memory)?)?),
        };
        held += original.as_ref().map_or(0, cost::of_tree);
        let edit = self.read_text(input.text().collect(), held, call.memory).map_err(with_line)?;
        held += cost::of_edit(&edit);
        // Before taking the writer, for which edits that hold memory may be waiting.
        if !call.access.is_unrestricted() {
            held += 2 * cost::of_tree(&self.view().running);
        }
        call.memory.grow_to(held)?;
        let propose = |running: &Node, access: &Access| {
            access.check_unreadable(&edit, Operation::Merge, running)?;
            let mut tree = if input.merge() {
                edit.apply(running, Operation::Merge, &mut Faults::stop())?
            } else {
                let readable = &self.readable(running, &Call { access, ..*call })?;
                let original = original.as_ref().unwrap_or(readable);
                Versions { original, edited: &self.whole(&edit)?, readable }.merge_into(running)?
            };
            access.check_change(running, &tree)?;
            self.amend(running, &mut tree, Some(access))?;
            refuse_inapplicable(
                &self.schema.prune(running, &mut tree.clone())?,
                Some((&edit, Operation::Merge)),
            )?;
            Ok(tree)
        };
        let locate = |error| with_line(edit.locate(error));
        let output = load::output::Writer::of(output);
        if !input.dry_run() {
            return self.commit_on(terms, propose, output.as_commit_made()).map_err(locate);
        }
        let tried = self.change(client, Store::Running, |writer, access| {
            check_may_confirm(writer.unconfirmed.as_ref(), client, None)?;
            let tree = propose(&writer.running.tree, access)?;
            let (next, _) = writer.running.validate_change(&self.schema, tree)?;
            self.dry_run_as(writer, &next.tree, client)?;
            Ok((writer.running.tree.clone(), next.tree))
        });
        let (before, after) = tried.map_err(locate)?;
        // What a commit would have taken is free for the difference.
        drop((edit, original));
        call.memory.set(held.min(cost::of_tree(call.input) + cost::of_tree(&after)));
        self.write_difference("dry run", [&before, &after], call, output.as_difference())
    }

    pub(super) fn confirm(self: &Arc<Self>, client: &Client, persist_id: Option<&str>) -> Result<(), Error> {
        self.change(client, Store::Running, |writer, access| {
            check_awaited(writer, client, access, persist_id)?;
            self.commit_and_save(writer, client, writer.running.tree.clone(), None)
        })
    }

    /// Commits what `propose` makes of running.
    pub(super) fn commit_on(
        self: &Arc<Self>,
        Terms { client, confirmation }: Terms,
        propose: impl FnOnce(&Node, &Access) -> Result<Node, Error>,
        output: &mut commit_made::Writer,
    ) -> Result<(), Error> {
        self.change(&client, Store::Running, |writer, access| {
            check_may_confirm(writer.unconfirmed.as_ref(), &client, None)?;
            let tree = propose(&writer.running.tree, access)?;
            let before = self.view();
            self.commit_and_save(writer, &client, tree, confirmation)?;
            let id = Some(self.view().commits.latest_id()).filter(|&id| id != before.commits.latest_id());
            output.changed(id.is_some() || before.running != writer.running.tree).id(id);
            Ok(())
        })
    }

    /// Only NETCONF has a way to save, so what another protocol makes final is saved for it.
    fn commit_and_save(
        self: &Arc<Self>,
        writer: &mut Writer,
        client: &Client,
        tree: Node,
        confirmation: Option<Confirmation>,
    ) -> Result<(), Error> {
        if client.session == 0 && confirmation.is_none() {
            self.save_after(writer, client, |writer| self.commit_tree(writer, client, tree, None))
        } else {
            self.commit_tree(writer, client, tree, confirmation)
        }
    }

    /// `held` is how much of `memory` is in use.
    fn read_text(&self, text: String, held: usize, memory: &Reservation) -> Result<Edit, Error> {
        memory.grow_to(held + cost::of_request(text.as_bytes()))?;
        parse_configuration(&self.schema, &text)
    }

    pub(super) fn whole(&self, configuration: &Edit) -> Result<Node, Error> {
        configuration.apply(&Node::empty(&self.schema.root), Operation::Merge, &mut Faults::stop())
    }
}

/// Tells the client where in its file the fault is.
fn with_line(mut error: Error) -> Error {
    if let Some(line) = error.line {
        error.info += &format!("<line xmlns=\"{NAMESPACE}\">{line}</line>");
    }
    error
}
