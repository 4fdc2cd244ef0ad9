//! Locks on whole datastores (RFC 6241, Sections 7.5 and 7.6).

use chrono::{DateTime, Utc};

use super::{Client, Datastore, Store, View, Writer};
use crate::yang::{Error, Layer, Tag};

#[derive(Clone, Copy)]
pub(crate) struct Lock {
    pub session: u32,
    pub since: DateTime<Utc>,
}

impl Datastore {
    pub fn lock(&self, client: &Client, store: Store) -> Result<(), Error> {
        let writer = self.writer.lock();
        let view = self.view();
        let denied = |session, message: &str| {
            Err(Error::new(Tag::LockDenied, message).layer(Layer::Protocol).info("session-id", session))
        };
        match (view.locks[store as usize], store, &writer.unconfirmed) {
            (Some(lock), ..) => Err(lock.refusal(Tag::LockDenied, store)),
            (_, Store::Running, _) if let [held, ..] = view.partial_locks.all() => {
                denied(held.lock.session, &format!("session {} holds a partial lock", held.lock.session))
            }
            (_, Store::Candidate, _) if view.candidate.is_some() => {
                denied(0, "the candidate has changes; commit or discard them first")
            }
            (_, Store::Running, Some(pending)) if pending.session != Some(client.session) => {
                denied(pending.session.unwrap_or(0), "another session's commit is awaiting confirmation")
            }
            _ => {
                let lock = Lock { session: client.session, since: Utc::now() };
                self.update_view(&writer, |view| view.locks[store as usize] = Some(lock));
                Ok(())
            }
        }
    }

    pub fn unlock(&self, client: &Client, store: Store) -> Result<(), Error> {
        let writer = self.writer.lock();
        match self.lock_on(store) {
            None => Err(Error::new(Tag::OperationFailed, format!("{} is not locked", store.name()))
                .layer(Layer::Protocol)),
            Some(lock) if lock.session != client.session => Err(lock.refusal(Tag::LockDenied, store)),
            Some(_) => {
                self.remove_lock(&writer, store);
                Ok(())
            }
        }
    }

    pub fn lock_on(&self, store: Store) -> Option<Lock> {
        self.view().locks[store as usize]
    }

    /// Gives up all that a session held, as it ends. One that held nothing waits for no commit.
    pub fn release(&self, client: &Client) {
        let view = self.view();
        let locks = view.locks.iter().flatten().chain(view.partial_locks.all().iter().map(|held| &held.lock));
        let mut holders = locks.map(|lock| lock.session).chain(view.confirming);
        if !holders.any(|session| session == client.session) {
            return;
        }
        let mut writer = self.writer.lock();
        self.abandon_commit(&mut writer, client);
        self.update_view(&writer, |view| view.partial_locks.remove(&|held| !held.is_foreign_to(client)));
        for &store in self.stores() {
            if self.lock_on(store).is_some_and(|lock| lock.session == client.session) {
                self.remove_lock(&writer, store);
            }
        }
    }

    fn remove_lock(&self, writer: &Writer, store: Store) {
        self.update_view(writer, |view| {
            view.locks[store as usize] = None;
            // RFC 6241, Section 8.3.5.2.
            view.candidate.take_if(|_| store == Store::Candidate);
        });
    }
}

impl View {
    pub(super) fn check_unlocked(&self, store: Store, client: &Client) -> Result<(), Error> {
        match self.locks[store as usize] {
            Some(lock) if lock.session != client.session => Err(lock.refusal(Tag::InUse, store)),
            _ => Ok(()),
        }
    }
}

impl Lock {
    pub(super) fn refusal(self, tag: Tag, store: Store) -> Error {
        let message = format!("{} is locked by session {}", store.name(), self.session);
        Error::new(tag, message).layer(Layer::Protocol).info("session-id", self.session)
    }
}
