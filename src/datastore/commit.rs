//! The way of a commit: the components prepare, the store is written, the components apply.

use std::sync::Arc;

use tracing::{error, info};

use super::access::Policy;
use super::{Change, Client, Datastore, Store, Writer};
use crate::store::commits::Note;
use crate::store::{Outcome, Write};
use crate::yang::model::ietf_netconf::EditOperationType;
use crate::yang::model::ietf_netconf_acm;
use crate::yang::model::ietf_netconf_notifications::{self, netconf_config_change};
use crate::yang::{Difference, Error, Node, Path, Tag, Validated, differences};

/// A change notification with more edits than this names only the top-level nodes that changed.
const MAX_EDITS: usize = 1000;
/// So does one whose paths repeat more than this of keys.
const MAX_KEY_BYTES: usize = 1 << 20;

/// Blocks until the client says whether a prepared commit is to be applied.
pub(super) type Decision<'a> = Box<dyn FnOnce() -> bool + 'a>;

impl Datastore {
    /// Makes `next` the running configuration, or changes nothing. `client` is `None` for the agent itself.
    ///
    /// A `decision` is awaited once the commit is prepared and stored provisionally, so that nothing can refuse it
    /// any more. No other commit may then await confirmation.
    pub(super) fn commit_running(
        &self,
        writer: &mut Writer,
        next: Validated,
        write: Write,
        client: Option<&Client>,
        decision: Option<Decision<'_>>,
    ) -> Result<(), Error> {
        self.check_partial_locks(writer, &next.tree, write, client)?;
        if let Some((pending, client)) = writer.unconfirmed.as_ref().zip(client) {
            pending.check_keeps_user(&writer.running.tree, &next.tree, client)?;
        }
        let change = Change { before: writer.running.tree.clone(), after: next.tree.clone(), forced: false };
        let components = self.components();
        let plans =
            components.iter().map(|component| component.prepare(&change)).collect::<Result<Vec<_>, _>>()?;
        let first_write = if decision.is_some() { Write::Prepared } else { write };
        let note = client.map_or_else(|| Note::of_agent("The initial configuration"), Client::note);
        writer.persistence.save(&self.schema, first_write, &change.before, &change.after, Some(&note))?;
        let stored = match decision.map(|decide| decide()) {
            None => Ok(()),
            Some(true) => writer.persistence.confirm(),
            Some(false) => {
                writer.persistence.roll_back(Outcome::Aborted);
                return Err(Error::new(Tag::OperationFailed, "the edit was aborted"));
            }
        };
        // From here on a panic leaves what runs at odds with what is stored.
        let _guard = self.panic_monitor.guard("a commit");
        plans.into_iter().for_each(|plan| plan.apply());
        components.iter().for_each(|component| component.applied(write == Write::Final && stored.is_ok()));
        self.publish_running(writer, next, client);
        stored
    }

    /// Goes back to a configuration that the store can go back to. Nothing can refuse this.
    pub(super) fn roll_back(
        &self,
        writer: &mut Writer,
        previous: Validated,
        client: Option<&Client>,
        comment: &str,
    ) {
        let _guard = self.panic_monitor.guard("a rollback");
        let note = Note { comment: Some(comment.to_owned()), ..client.map(Client::note).unwrap_or_default() };
        writer.persistence.roll_back(Outcome::Undone(note));
        self.force(&writer.running.tree, &previous.tree);
        self.publish_running(writer, previous, client);
    }

    /// Whether the components would take `next` as the running configuration.
    pub(super) fn dry_run(&self, writer: &Writer, next: &Node) -> Result<(), Error> {
        let change = Change { before: writer.running.tree.clone(), after: next.clone(), forced: false };
        let components = self.components();
        components.iter().map(|component| component.prepare(&change)).collect::<Result<Vec<_>, _>>().map(drop)
    }

    /// The same, and whether the partial locks would let this client make it so.
    pub(super) fn dry_run_as(&self, writer: &Writer, next: &Node, client: &Client) -> Result<(), Error> {
        self.check_partial_locks(writer, next, writer.edit_write(), Some(client))?;
        self.dry_run(writer, next)
    }

    pub(super) fn force(&self, before: &Node, after: &Node) {
        let change = Change { before: before.clone(), after: after.clone(), forced: true };
        for component in self.components().iter() {
            match component.prepare(&change) {
                Ok(plan) => plan.apply(),
                Err(fault) => {
                    error!(at = ?fault.path.clone().unwrap_or_default().to_string(), "a part of the configuration cannot run")
                }
            }
        }
        self.components().iter().for_each(|component| component.applied(true));
    }

    pub(super) fn commit_startup(
        &self,
        writer: &mut Writer,
        next: Node,
        client: Option<&Client>,
    ) -> Result<(), Error> {
        let before = self.view().tree(Store::Startup).clone();
        writer.persistence.save(&self.schema, Write::Startup, &before, &next, None)?;
        self.update_view(writer, |view| view.startup = Some(next.clone()));
        self.announce(Store::Startup, &before, &next, client);
        Ok(())
    }

    fn publish_running(&self, writer: &mut Writer, next: Validated, client: Option<&Client>) {
        let before = std::mem::replace(&mut writer.running, next).tree;
        let after = &writer.running.tree;
        self.update_view(writer, |view| {
            view.running = after.clone();
            view.commits = writer.persistence.store.commits().clone();
            view.partial_locks.forget_deleted(&before, after);
            #[cfg(feature = "restconf")]
            if before != *after {
                view.revision = super::Revision::new();
            }
            view.candidate.take_if(|candidate| candidate == after);
            if ietf_netconf_acm::Reader::of(&before).nacm() != ietf_netconf_acm::Reader::of(after).nacm() {
                let incomplete = writer.persistence.lacks_access_rules();
                view.policy = Arc::new(Policy::read(&self.schema, after, incomplete, Some(&view.policy)));
            }
        });
        self.announce(Store::Running, &before, after, client);
        #[cfg(any(feature = "system", feature = "udp-notif"))]
        self.components().iter().for_each(|component| component.committed());
    }

    /// Logs a commit, and sends `netconf-config-change` (RFC 6470) if it changed anything.
    fn announce(&self, store: Store, before: &Node, after: &Node, client: Option<&Client>) {
        let mut edits = Vec::new();
        let mut tops = Vec::new();
        let mut changes = 0;
        let mut key_bytes = 0;
        let mut is_listed = true;
        differences(before, after, &mut |path, difference| {
            let operation = match difference {
                Difference::Created(_) => EditOperationType::Create,
                Difference::Deleted(_) => EditOperationType::Delete,
                Difference::Changed => EditOperationType::Replace,
                Difference::Moved => EditOperationType::Merge,
            };
            changes += 1;
            key_bytes += if is_listed { path.key_bytes() } else { 0 };
            is_listed = changes <= MAX_EDITS && key_bytes <= MAX_KEY_BYTES;
            if is_listed {
                let target = path.expressible();
                let operation = if target.len() == path.len() { operation } else { EditOperationType::Merge };
                edits.push((target, operation));
            }
            let top = (
                path[..1].iter().filter(|step| !step.schema.is_multiple()).cloned().collect::<Path>(),
                EditOperationType::Merge,
            );
            if !tops.contains(&top) {
                tops.push(top);
            }
        });
        match client {
            Some(Client { user, .. }) => {
                info!(?user, changes, "committed to {}", store.name())
            }
            None => info!(changes, "the agent changed {}", store.name()),
        }
        if changes == 0 {
            return;
        }
        let datastore = match store {
            Store::Startup => netconf_config_change::Datastore::Startup,
            Store::Running => netconf_config_change::Datastore::Running,
            // RFC 6470 has no notification for it.
            Store::Candidate => return,
        };
        self.notifier.publish_change(|root| {
            ietf_netconf_notifications::Writer::of(root).netconf_config_change(|event| {
                event.datastore(datastore).changed_by(|by| match client {
                    Some(client) => client.describe(by.as_common_session_parms()),
                    None => _ = by.server(true),
                });
                for (target, operation) in if is_listed { edits } else { tops } {
                    event.edit(|edit| {
                        edit.target(Some(target).filter(|target| !target.is_empty())).operation(operation);
                    });
                }
            });
        });
    }
}
