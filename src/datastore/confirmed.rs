//! Commits of the candidate, and those that undo themselves unless confirmed (RFC 6241, Section 8.4).

use std::sync::mpsc::{self, RecvTimeoutError, TryRecvError};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tracing::warn;

use super::{Access, Client, Datastore, Store, Writer};
use crate::store::Write;
use crate::yang::model::ietf_netconf_notifications::{self, netconf_confirmed_commit::ConfirmEvent};
use crate::yang::model::ietf_system::{self, system::authentication::user};
use crate::yang::{Error, Layer, Node, Tag, Validated};

/// The token of `ippmd config`. Everyone knows it, so it gives no right of its own.
pub(crate) const PUBLIC_PERSIST: &str = "ippmd-config";

/// What makes a commit a confirmed one.
pub(crate) struct Confirmation {
    pub timeout_seconds: u32,
    /// With a token, the commit outlives its session, and whoever has the token can confirm it.
    pub persist: Option<String>,
}

pub(super) struct Pending {
    previous: Validated,
    /// `None` if a persistent commit was made by no session, or once that has ended.
    pub session: Option<u32>,
    user: String,
    /// Whether that is a user of the configuration.
    is_configured: bool,
    persist: Option<String>,
    /// Dropping this stops the timer.
    _timer: mpsc::Sender<()>,
}

impl Datastore {
    /// Commits the candidate. Without a `confirmation`, this also confirms a commit that awaits it.
    pub fn commit(
        self: &Arc<Self>,
        client: &Client,
        confirmation: Option<Confirmation>,
        persist_id: Option<&str>,
    ) -> Result<(), Error> {
        self.change(client, Store::Running, |writer, access| {
            let view = self.view();
            view.check_unlocked(Store::Candidate, client)?;
            check_may_confirm(writer.unconfirmed.as_ref(), client, persist_id)?;
            check_public_persist(writer, client, access)?;
            access.check_change(&view.running, view.tree(Store::Candidate))?;
            self.commit_tree(writer, client, view.tree(Store::Candidate).clone(), confirmation)?;
            self.update_view(writer, |view| view.candidate = None);
            Ok(())
        })
    }

    /// Validates and commits `tree`, for a client that has passed [`check_may_confirm`] and the access check.
    pub(super) fn commit_tree(
        self: &Arc<Self>,
        writer: &mut Writer,
        client: &Client,
        tree: Node,
        confirmation: Option<Confirmation>,
    ) -> Result<(), Error> {
        let (next, _) = writer.running.validate_change(&self.schema, tree)?;
        let timer = confirmation
            .as_ref()
            .map(|terms| start_timer(Arc::downgrade(self), terms.timeout_seconds))
            .transpose()?;
        let before = writer.running.clone();
        let latest_id = writer.persistence.store.commits().latest_id();
        let write = if timer.is_some() { Write::Provisional } else { Write::Final };
        self.commit_running(writer, next, write, Some(client), None)?;
        self.update_view(writer, |view| {
            view.confirming = timer.is_some().then_some(client.session);
            view.confirmed_id = timer.is_some().then(|| view.confirmed_id.unwrap_or(latest_id));
        });

        let earlier = writer.unconfirmed.take();
        if let Some((Confirmation { timeout_seconds, persist }, timer)) = confirmation.zip(timer) {
            self.notify_confirm_event(
                if earlier.is_some() { ConfirmEvent::Extend } else { ConfirmEvent::Start },
                Some(client),
                Some(timeout_seconds),
            );
            let previous = earlier.map_or(before, |earlier| earlier.previous);
            let session = Some(client.session).filter(|&session| session != 0);
            let (user, is_configured) = (client.user.clone(), client.account.is_configured());
            writer.unconfirmed =
                Some(Pending { previous, session, user, is_configured, persist, _timer: timer });
        } else if earlier.is_some() {
            self.notify_confirm_event(ConfirmEvent::Complete, Some(client), None);
        }
        Ok(())
    }

    pub fn cancel_commit(&self, client: &Client, persist_id: Option<&str>) -> Result<(), Error> {
        self.change(client, Store::Running, |writer, access| {
            check_awaited(writer, client, access, persist_id)?;
            if let Some(Pending { previous, .. }) = &writer.unconfirmed {
                self.check_partial_locks(writer, &previous.tree, Write::Final, Some(client))?;
            }
            self.undo(writer, ConfirmEvent::Cancel, Some(client));
            Ok(())
        })
    }

    /// Undoes the commit that a session which has ended was to confirm.
    pub(super) fn abandon_commit(&self, writer: &mut Writer, client: &Client) {
        match &mut writer.unconfirmed {
            Some(pending) if pending.session != Some(client.session) => {}
            Some(Pending { persist: Some(_), session, .. }) => *session = None,
            _ => self.undo(writer, ConfirmEvent::Cancel, Some(client)),
        }
    }

    fn undo(&self, writer: &mut Writer, event: ConfirmEvent, client: Option<&Client>) {
        if let Some(pending) = writer.unconfirmed.take() {
            warn!(cause = event.name(), "undoing a commit that was not confirmed");
            let comment = match event {
                ConfirmEvent::Timeout => "Undoes what was not confirmed in time",
                _ => "Undoes what was cancelled, or not confirmed before its session ended",
            };
            self.roll_back(writer, pending.previous, client, comment);
            self.update_view(writer, |view| view.confirmed_id = None);
            self.notify_confirm_event(event, client, None);
        }
    }

    fn notify_confirm_event(&self, what: ConfirmEvent, client: Option<&Client>, timeout: Option<u32>) {
        self.notifier.publish_change(|root| {
            ietf_netconf_notifications::Writer::of(root).netconf_confirmed_commit(|event| {
                event.confirm_event(what).timeout(timeout);
                if let Some(client) = client {
                    client.describe(event.as_common_session_parms());
                }
            });
        });
    }
}

impl Pending {
    /// Refuses to let another delete the user who is to confirm. That would end the session, and so be undone at once.
    pub(super) fn check_keeps_user(&self, before: &Node, after: &Node, client: &Client) -> Result<(), Error> {
        let Self { session: Some(session), persist: None, user: name, is_configured: true, .. } = self else {
            return Ok(());
        };
        let has_user = |root| {
            ietf_system::Reader::of(root).system().authentication().user().get(&user::key(&**name)).is_some()
        };
        if *session == client.session || !has_user(before) || has_user(after) {
            return Ok(());
        }
        let message = format!(
            "a commit of this user awaits confirmation, and the deletion would be undone with it; \
             kill session {session} first"
        );
        Err(Error::new(Tag::InUse, message))
    }
}

/// Whether there is a commit that the client may confirm or cancel.
pub(super) fn check_awaited(
    writer: &Writer,
    client: &Client,
    access: &Access,
    persist_id: Option<&str>,
) -> Result<(), Error> {
    let pending = writer.unconfirmed.as_ref();
    check_may_confirm(pending, client, persist_id)?;
    check_public_persist(writer, client, access)?;
    let nothing =
        || Error::new(Tag::OperationFailed, "no commit is awaiting confirmation").layer(Layer::Protocol);
    pending.map(drop).ok_or_else(nothing)
}

/// To decide on another user's commit with [`PUBLIC_PERSIST`] takes the right to make it, and to undo it.
fn check_public_persist(writer: &Writer, client: &Client, access: &Access) -> Result<(), Error> {
    match &writer.unconfirmed {
        Some(Pending { previous, user, persist: Some(token), .. })
            if token == PUBLIC_PERSIST && *user != client.user =>
        {
            access.check_change(&previous.tree, &writer.running.tree)?;
            access.check_change(&writer.running.tree, &previous.tree)
        }
        _ => Ok(()),
    }
}

/// Whether the client may commit or cancel, given the commit that awaits confirmation.
pub(super) fn check_may_confirm(
    pending: Option<&Pending>,
    client: &Client,
    persist_id: Option<&str>,
) -> Result<(), Error> {
    let refuse = |tag, message| Err(Error::new(tag, message).layer(Layer::Protocol));
    match (pending, persist_id) {
        (None, None) => Ok(()),
        (Some(Pending { persist: Some(token), .. }), Some(given)) if token == given => Ok(()),
        (_, Some(_)) => refuse(Tag::InvalidValue, "no commit with this persist-id is awaiting confirmation"),
        (Some(Pending { persist: Some(_), .. }), None) => {
            refuse(Tag::InUse, "a commit is awaiting confirmation; give its persist-id")
        }
        (Some(pending), None) if pending.session == Some(client.session) => Ok(()),
        (Some(_), None) => refuse(Tag::InUse, "another session's commit is awaiting confirmation"),
    }
}

fn start_timer(datastore: Weak<Datastore>, seconds: u32) -> Result<mpsc::Sender<()>, Error> {
    let (timer, stopped) = mpsc::channel();
    let runtime = Handle::try_current().ok();
    let wait = move || {
        let _context = runtime.as_ref().map(Handle::enter);
        if stopped.recv_timeout(Duration::from_secs(seconds.into())) == Err(RecvTimeoutError::Timeout)
            && let Some(datastore) = datastore.upgrade()
        {
            let mut writer = datastore.writer.lock();
            // The confirmation may have come while we waited for our turn.
            if stopped.try_recv() == Err(TryRecvError::Empty) {
                datastore.undo(&mut writer, ConfirmEvent::Timeout, None);
            }
        }
    };
    match std::thread::Builder::new().name("confirm".into()).spawn(wait) {
        Ok(_) => Ok(timer),
        Err(cause) => {
            Err(Error::new(Tag::ResourceDenied, format!("cannot start the confirmation timer: {cause}")))
        }
    }
}
