//! The factory-default datastore, and the reset to it (RFC 8808).

use std::path::PathBuf;

use parking_lot::Mutex;
use tracing::{error, warn};

use super::access::Policy;
use super::{Client, Datastore, Source, Store, Writer};
use crate::store::{self, Write};
use crate::yang::model::ietf_system;
use crate::yang::{Error, Layer, Node, Tag, file};

/// The initial configuration. It is read when it is first asked for, since most agents never are.
#[derive(Default)]
pub(super) struct FactoryDefault(Mutex<Content>);

#[derive(Default)]
enum Content {
    #[default]
    Empty,
    Unread(PathBuf),
    Read(Node),
}

impl Datastore {
    /// Names the file that holds the factory default. Without one, that is empty.
    pub fn set_factory_default(&self, file: Option<PathBuf>) {
        *self.factory_default.0.lock() = file.map_or(Content::Empty, Content::Unread);
    }

    /// A factory default that cannot be read must not pass for an empty one.
    pub fn check_available(&self, source: Source) -> Result<(), Error> {
        if source == Source::FactoryDefault { self.factory_default().map(drop) } else { Ok(()) }
    }

    pub(super) fn factory_default(&self) -> Result<Node, Error> {
        let mut content = self.factory_default.0.lock();
        let tree = match &*content {
            Content::Empty => return Ok(Node::empty(&self.schema.root)),
            Content::Read(tree) => return Ok(tree.clone()),
            Content::Unread(file) => file::read_configuration(&self.schema, file).ok(),
        };
        // The cause may quote a secret.
        let message =
            "the file that the setting `init` names is missing or not valid; `ippmd validate` says why";
        let valid = tree.and_then(|edit| self.check_and_amend(&edit).ok());
        let tree = valid.ok_or_else(|| Error::new(Tag::OperationFailed, message))?.tree;
        *content = Content::Read(tree.clone());
        Ok(tree)
    }

    /// Gives every datastore the factory default, and deletes what has been stored. It takes no rights to the data.
    pub(super) fn factory_reset(&self, client: &Client) -> Result<(), Error> {
        let tree = self.factory_default()?;
        self.change(client, Store::Running, |writer, _| {
            let view = self.view();
            self.stores().iter().try_for_each(|&store| view.check_unlocked(store, client))?;
            // It would take the results of a locked test, even of one whose configuration stays.
            if let Some(held) = view.partial_locks.all().iter().find(|held| held.is_foreign_to(client)) {
                return Err(held.lock.refusal(Tag::InUse, Store::Running));
            }
            if writer.unconfirmed.is_some() {
                let message = "a commit is awaiting confirmation; confirm or cancel it first";
                return Err(Error::new(Tag::InUse, message).layer(Layer::Protocol));
            }
            let (next, _) = writer.running.validate_change(&self.schema, tree.clone())?;
            self.commit_running(writer, next, Write::Final, Some(client), None)?;
            self.update_view(writer, |view| view.candidate = None);
            if view.startup.is_some() {
                self.commit_startup(writer, tree, Some(client))?;
            }
            warn!(user = ?client.user, "reset to the factory default");
            self.erase(writer).map_err(|cause| {
                let message = format!("the configuration is reset, but stored data is left: {cause}");
                error!("{message}");
                Error::new(Tag::OperationFailed, message)
            })
        })
    }

    /// Everything stops meanwhile, so that a test which the factory default has too begins anew.
    fn erase(&self, writer: &mut Writer) -> Result<(), store::Error> {
        let _guard = self.panic_monitor.guard("a factory reset");
        let (running, mut idle) = (writer.running.tree.clone(), Node::empty(&self.schema.root));
        // The users of the factory default keep their sessions, one of which may be waiting for the reply.
        if let Some(system) = running.child(ietf_system::SYSTEM) {
            idle.insert(&[], system.clone(), 0);
        }
        self.force(&running, &idle);
        let mut outcome = writer.persistence.erase_unused();
        // The last one first, since it may still report to those that it is built on.
        for component in self.components().iter().rev() {
            outcome = outcome.and(component.erase());
        }
        outcome = outcome.and(self.notifier.with_log(&mut |log| log.erase()));
        if outcome.is_ok() {
            outcome = self.lend_files_as(writer, &mut |file| file.compact());
        }
        self.force(&idle, &running);
        let incomplete = writer.persistence.lacks_access_rules();
        self.update_view(writer, |view| {
            view.commits = writer.persistence.store.commits().clone();
            view.policy = Policy::read(&self.schema, &running, incomplete, Some(&view.policy)).into();
        });
        #[cfg(any(feature = "system", feature = "udp-notif"))]
        self.components().iter().for_each(|component| component.committed());
        outcome
    }
}
