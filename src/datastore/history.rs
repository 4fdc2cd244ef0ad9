//! The commit history of `ippmd-commits`: its list, and the configurations that it leads back to.

use std::collections::HashSet;
use std::sync::Arc;

use super::load::Terms;
use super::persist::read_rows;
use super::{Call, Client, Datastore, View};
use crate::budget::Reservation;
use crate::store::commits::{Commits, Replaced, ReplacedRow};
use crate::store::{self, Row};
use crate::yang::model::ippmd_commits::{self, commits::commit, get_commit_difference, rollback};
use crate::yang::{Builder, Error, Key, Node, Step, Tag, cost};

/// Running, and the way back from it, at one moment.
struct Past {
    running: Node,
    /// The rows that each of the latest commits replaced, the oldest commit first.
    replaced: Vec<Replaced>,
    latest_id: u32,
}

impl Datastore {
    pub(super) fn get_commit_difference(
        &self,
        client: &Client,
        input: get_commit_difference::Reader<'_>,
        call: &Call<'_>,
        output: &mut Builder,
    ) -> Result<(), Error> {
        self.check_as(client, "ietf-netconf", "get-config")?;
        let to = input.id().unwrap_or(self.view().commits.latest_id());
        let from = input.from().unwrap_or(to.saturating_sub(1));
        let past = self.past(&[to, from], call.memory)?;
        let before = self.configuration_at(&past, from, call.memory)?;
        let after = self.configuration_at(&past, to, call.memory)?;
        let output = get_commit_difference::output::Writer::of(output).as_difference();
        self.write_difference(&format!("commit {from} to commit {to}"), [&before, &after], call, output)
    }

    pub(super) fn rollback(
        self: &Arc<Self>,
        client: &Client,
        input: rollback::Reader<'_>,
        call: &Call<'_>,
        output: &mut Builder,
    ) -> Result<(), Error> {
        let id = input.id();
        let mut terms = Terms::read(self, client, input.as_commit_parameters())?;
        let reason = terms.client.comment.map(|comment| format!(": {comment}")).unwrap_or_default();
        terms.client.comment = Some(format!("Rollback to commit {id}{reason}"));
        let tree = self.configuration_at(&self.past(&[id], call.memory)?, id, call.memory)?;
        let output = rollback::output::Writer::of(output).as_commit_made();
        self.commit_on(terms, |running, access| access.check_change(running, &tree).map(|()| tree), output)
    }

    /// Reads enough of the history for the configuration of each id.
    fn past(&self, ids: &[u32], memory: &Reservation) -> Result<Past, Error> {
        // Before taking the writer, for which edits that hold memory may be waiting.
        let kept = self.view().commits.kept.clone();
        let needed = kept.iter().filter(|commit| ids.iter().any(|&id| commit.id > id));
        memory.add(needed.filter_map(|commit| commit.bytes).sum::<u64>() as usize)?;
        let mut writer = self.writer.lock();
        let running = writer.running.tree.clone();
        let store = &mut writer.persistence.store;
        store.settle().map_err(unreadable)?;
        ids.iter().try_for_each(|&id| check_kept(store.commits(), id))?;
        let latest_id = store.commits().latest_id();
        let replaced =
            store.replaced_after(ids.iter().copied().min().unwrap_or(latest_id)).map_err(unreadable)?;
        Ok(Past { running, replaced, latest_id })
    }

    /// It shares with running all that no commit since has touched.
    fn configuration_at(&self, past: &Past, id: u32, memory: &Reservation) -> Result<Node, Error> {
        let since = &past.replaced[past.replaced.len().saturating_sub((past.latest_id - id) as usize)..];
        // The first commit that replaced a row has it as it was.
        let mut seen = HashSet::new();
        let mut tree = past.running.clone();
        let mut restored = Vec::new();
        for chunk in since.iter().flat_map(Replaced::chunks) {
            let unseen = chunk.map_err(unreadable)?.into_iter().filter(|it| seen.insert(it.row.path.clone()));
            let (rows, existed): (Vec<Row>, Vec<bool>) =
                unseen.map(|ReplacedRow { row, existed }| (row, existed)).unzip();
            for ((read, row), existed) in read_rows(&self.schema, &rows).into_iter().zip(&rows).zip(existed) {
                let (parent, node) = read.map_err(|_| {
                    let message =
                        format!("a commit since {id} holds data that the loaded modules do not accept");
                    Error::new(Tag::OperationFailed, message)
                })?;
                memory.add(cost::of_unit(&node))?;
                let path = parent.join(Step::to(&node));
                // The canonical form of a key can have changed since.
                let name = path.to_string();
                if name != row.path && !seen.insert(name) {
                    continue;
                }
                tree.delete(&path);
                restored.extend(existed.then_some((parent, node, row.rank)));
            }
        }
        // Only now is each rank free again.
        restored.into_iter().for_each(|(parent, node, rank)| tree.restore(&parent, node, rank));
        Ok(tree)
    }
}

impl View {
    pub(super) fn commits_state(&self, root: &mut Builder) {
        let (kept, confirmed_id) = (self.commits.kept.clone(), self.confirmed_id);
        let listed = kept.clone();
        let keys = move || listed.iter().map(|commit| Key::new(commit.id)).collect();
        let fill = move |key: &Key, out: &mut commit::Writer| {
            let id = key.parse();
            let Some(commit) = kept.iter().find(|commit| Some(commit.id) == id) else { return false };
            let note = &*commit.note;
            out.time(commit.time).user(note.user.as_ref()).address(note.address.as_ref());
            out.comment(note.comment.as_ref())
                .as_builder()
                .optional(commit::TRANSPORT, note.transport.as_ref());
            out.has_difference(commit.bytes.is_some());
            out.awaits_confirmation(confirmed_id.is_some_and(|confirmed| commit.id > confirmed));
            true
        };
        if !self.commits.kept.is_empty() {
            ippmd_commits::Writer::of(root).commits(|out| _ = out.lazy_commit(keys, fill));
        }
    }
}

fn check_kept(commits: &Commits, id: u32) -> Result<(), Error> {
    let (earliest, latest) = (commits.earliest_id(), commits.latest_id());
    let message = if !commits.is_on() {
        "the agent keeps no commit history, since its settings have `commit-history = 0`".to_owned()
    } else if id > latest {
        format!("there is no commit {id}; the latest is {latest}")
    } else if id < earliest {
        format!(
            "the configuration of commit {id} is no longer kept; the earliest is that of commit {earliest}"
        )
    } else {
        return Ok(());
    };
    Err(Error::new(Tag::InvalidValue, message))
}

fn unreadable(cause: store::Error) -> Error {
    Error::new(Tag::OperationFailed, format!("the commit history cannot be used: {cause}"))
}
