//! Changes that a client asks for, from the access check to the commit.

use super::commit::Decision;
use super::{Access, Client, Datastore, Query, Source, Store, Writer};
use crate::budget::Purpose;
use crate::store::Write;
use crate::yang::{Edit, Error, Faults, Node, Operation, Path, Schema, Tag, Validated, cost};

#[derive(Clone, Copy)]
pub(crate) struct EditOptions {
    /// The operation where the edit names none.
    pub default: Operation,
    /// Whether to stop short of changing anything.
    pub test_only: bool,
}

impl EditOptions {
    pub const REPLACE: Self = Self { default: Operation::Replace, test_only: false };
}

/// A tree that is to replace a datastore's, and the edit that made it if one did.
pub(super) struct Proposal<'a> {
    pub tree: Node,
    pub edit: Option<(Edit, Operation)>,
    pub test_only: bool,
    pub decision: Option<Decision<'a>>,
}

impl Datastore {
    /// Applies an edit. Faults that `faults` collects leave out their part of it; any other refuses it all.
    pub fn edit(
        &self,
        client: &Client,
        target: Store,
        edit: Edit,
        options: EditOptions,
        faults: &mut Faults,
    ) -> Result<(), Error> {
        self.change(client, target, |writer, access| {
            let proposal = self.propose(access, target, edit, options, faults)?;
            self.replace(writer, client, target, proposal)
        })
    }

    /// Prepares an edit of running, and applies it for good if `decide` then says so. Other writers wait meanwhile.
    pub fn edit_in_two_phases(
        &self,
        client: &Client,
        edit: Edit,
        default: Operation,
        decide: impl FnOnce() -> bool,
    ) -> Result<(), Error> {
        self.change_for_good(client, Store::Running, |writer, access| {
            let options = EditOptions { default, test_only: false };
            let proposal = self.propose(access, Store::Running, edit, options, &mut Faults::stop())?;
            self.replace(
                writer,
                client,
                Store::Running,
                Proposal { decision: Some(Box::new(decide)), ..proposal },
            )
        })
    }

    fn propose(
        &self,
        access: &Access,
        target: Store,
        edit: Edit,
        EditOptions { default, test_only }: EditOptions,
        faults: &mut Faults,
    ) -> Result<Proposal<'static>, Error> {
        let before = self.view().tree(target).clone();
        access.check_unreadable(&edit, default, &before)?;
        let tree = edit.apply(&before, default, faults);
        faults.map(|error| access.redact(error));
        let tree = tree?;
        access.check_change(&before, &tree)?;
        Ok(Proposal { tree, edit: Some((edit, default)), test_only, decision: None })
    }

    /// Replaces one datastore's content with another's.
    pub fn copy(&self, client: &Client, source: Store, target: Store) -> Result<(), Error> {
        if source == target {
            return Err(Error::new(Tag::InvalidValue, "the source and the target are the same datastore"));
        }
        let memory = self.budget.reservation(Purpose::Request);
        // Before taking the writer, for which edits that hold memory may be waiting.
        if !self.access(client).is_unrestricted() {
            memory.grow_to(2 * cost::of_tree(self.view().tree(source)))?;
        }
        self.change(client, target, |writer, access| {
            // RFC 6241, Section 8.4.1: a restart must undo it.
            if target == Store::Startup && writer.unconfirmed.is_some() {
                return Err(Error::new(
                    Tag::InUse,
                    "a commit awaits confirmation, and cannot be saved before that",
                ));
            }
            let view = self.view();
            let mut tree = view.tree(source).clone();
            // RFC 8341, Section 3.2.6: saving takes no rights to the data.
            if (source, target) != (Store::Running, Store::Startup) {
                tree = self.select_configuration(&tree, &Query::default(), access, &memory)?;
                access.check_change(view.tree(target), &tree)?;
            }
            self.replace(
                writer,
                client,
                target,
                Proposal { tree, edit: None, test_only: false, decision: None },
            )
        })
    }

    pub fn delete_startup(&self, client: &Client) -> Result<(), Error> {
        self.change(client, Store::Startup, |writer, _| {
            self.commit_startup(writer, Node::empty(&self.schema.root), Some(client))
        })
    }

    pub fn discard_changes(&self, client: &Client) -> Result<(), Error> {
        self.change(client, Store::Candidate, |writer, _| {
            self.update_view(writer, |view| view.candidate = None);
            Ok(())
        })
    }

    /// Whether a datastore's content could be committed now.
    pub fn validate(&self, client: &Client, source: Source) -> Result<(), Error> {
        let writer = self.writer.lock();
        let verdict = writer.running.validate_change(&self.schema, self.configuration(&self.view(), source)?);
        verdict
            .and_then(|(next, _)| self.dry_run(&writer, &next.tree))
            .map_err(|error| self.access(client).redact(error))
    }

    /// Whether a whole configuration could be committed now.
    pub fn validate_whole(&self, configuration: &Edit) -> Result<(), Error> {
        let tree = self.check_and_amend(configuration)?.tree;
        self.dry_run(&self.writer.lock(), &tree)
    }

    /// Whether no configuration has ever been stored.
    pub fn is_new(&self) -> bool {
        self.writer.lock().persistence.is_new()
    }

    /// Commits the agent's first configuration.
    pub fn initialise(&self, configuration: &Edit) -> Result<(), Error> {
        let mut writer = self.writer.lock();
        let first = self.check_and_amend(configuration)?;
        let tree = first.tree.clone();
        self.commit_running(&mut writer, first, Write::Final, None, None)
            .map_err(|error| configuration.locate(error))?;
        match self.view().startup {
            Some(_) => self.commit_startup(&mut writer, tree, None),
            None => Ok(()),
        }
    }

    pub(super) fn check_and_amend(&self, configuration: &Edit) -> Result<Validated, Error> {
        let given = check(&self.schema, configuration)?;
        let mut tree = given.tree.clone();
        self.amend(&Node::empty(&self.schema.root), &mut tree, None)
            .map_err(|error| configuration.locate(error))?;
        Ok(if tree == given.tree { given } else { given.validate_change(&self.schema, tree)?.0 })
    }

    /// Whatever makes a tree of a client's text calls this before it stores or shows it.
    pub(super) fn amend(
        &self,
        before: &Node,
        proposed: &mut Node,
        access: Option<&Access>,
    ) -> Result<(), Error> {
        self.components().iter().try_for_each(|component| component.amend(before, proposed, access))
    }

    /// Runs `work` as the only writer, if no other session has locked `target`.
    pub(super) fn change<T>(
        &self,
        client: &Client,
        target: Store,
        work: impl FnOnce(&mut Writer, &Access) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut writer = self.writer.lock();
        self.view().check_unlocked(target, client)?;
        let access = self.access(client);
        work(&mut writer, &access).map_err(|error| access.redact(error))
    }

    /// The same for a client that can neither confirm nor save: a change of running is final, and saved to startup.
    pub(super) fn change_for_good<T>(
        &self,
        client: &Client,
        target: Store,
        work: impl FnOnce(&mut Writer, &Access) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.change(client, target, |writer, access| {
            if target != Store::Running {
                return work(writer, access);
            }
            if writer.unconfirmed.is_some() {
                return Err(Error::new(
                    Tag::InUse,
                    "a commit is awaiting confirmation, and this edit would be undone with it",
                ));
            }
            self.save_after(writer, client, |writer| work(writer, access))
        })
    }

    /// Runs `work`, and then saves running to startup if there is one.
    pub(super) fn save_after<T>(
        &self,
        writer: &mut Writer,
        client: &Client,
        work: impl FnOnce(&mut Writer) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let view = self.view();
        view.check_unlocked(Store::Startup, client)?;
        let outcome = work(writer)?;
        if view.startup.is_some() {
            self.commit_startup(writer, writer.running.tree.clone(), Some(client)).map_err(|mut error| {
                error.message = format!("running has changed, but startup has not: {}", error.message);
                error
            })?;
        }
        Ok(outcome)
    }

    pub(super) fn replace(
        &self,
        writer: &mut Writer,
        client: &Client,
        target: Store,
        proposal: Proposal<'_>,
    ) -> Result<(), Error> {
        let Proposal { mut tree, edit, test_only, decision } = proposal;
        self.amend(self.view().tree(target), &mut tree, Some(&self.access(client)))?;
        let given = edit.as_ref().map(|(edit, default)| (edit, *default));
        // RFC 7950, Section 8.3.3: the candidate need not be valid until it is validated or committed.
        if target == Store::Candidate && !test_only {
            refuse_inapplicable(&self.schema.prune(self.view().tree(target), &mut tree)?, given)?;
            self.update_view(writer, |view| view.candidate = Some(tree).filter(|tree| *tree != view.running));
            return Ok(());
        }
        let (next, removed) = writer.running.validate_change(&self.schema, tree)?;
        refuse_inapplicable(&removed, given)?;
        // A large edit makes room for the tests that it starts.
        drop(edit);
        match target {
            Store::Running if test_only => self.dry_run_as(writer, &next.tree, client),
            _ if test_only => self.dry_run(writer, &next.tree),
            Store::Startup => self.commit_startup(writer, next.tree, Some(client)),
            _ => self.commit_running(writer, next, writer.edit_write(), Some(client), decision),
        }
    }
}

impl Writer {
    /// How an edit of running is stored: it is undone with a commit that awaits confirmation.
    pub(super) fn edit_write(&self) -> Write {
        if self.unconfirmed.is_some() { Write::Provisional } else { Write::Final }
    }
}

/// Validates a whole configuration against the modules alone.
pub(crate) fn check(schema: &Schema, configuration: &Edit) -> Result<Validated, Error> {
    let empty = Validated::empty(schema);
    let tree = configuration.apply(&empty.tree, Operation::Merge, &mut Faults::stop())?;
    let verdict = empty.validate_change(schema, tree).and_then(|(validated, removed)| {
        refuse_inapplicable(&removed, Some((configuration, Operation::Merge))).map(|()| validated)
    });
    verdict.map_err(|error| configuration.locate(error))
}

/// A node whose `when` has become false goes quietly, but not one that the edit gives (RFC 7950, Section 8.3.2).
pub(super) fn refuse_inapplicable(removed: &[Path], edit: Option<(&Edit, Operation)>) -> Result<(), Error> {
    match removed.iter().find(|path| edit.is_some_and(|(edit, default)| edit.sets(path, default))) {
        Some(path) => Err(Error::inapplicable(path)),
        None => Ok(()),
    }
}
