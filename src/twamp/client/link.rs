//! A configured `ctrl-connection`: its roster, and the task that starts its rounds.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::roster::Roster;
use super::round::Round;
use super::test::{Hold, Test, TestView};
use crate::results::Series;
use crate::sys::clock;
use crate::twamp::services::{Services, now, sleep_until};
use crate::twamp::state;
use crate::yang::Key;

pub(in crate::twamp) struct Link {
    pub roster: Mutex<Roster>,
    /// Tells the link's tasks to look at the roster and at their runs again.
    pub(super) changed: watch::Sender<()>,
    deleted: CancellationToken,
    pub(super) shared: Arc<Shared>,
}

/// What all links have in common.
pub(super) struct Shared {
    pub services: Arc<Services>,
    /// One for each sender session.
    pub series: Mutex<HashMap<String, Arc<Series>>>,
    pub tasks: TaskTracker,
}

impl Link {
    pub(super) fn start(shared: &Arc<Shared>) -> Arc<Self> {
        let (changed, deleted) = Default::default();
        let link =
            Arc::new(Self { roster: Mutex::new(Roster::new()), changed, deleted, shared: shared.clone() });
        shared.tasks.spawn_on(link.clone().supervise(), &shared.services.runtime);
        link
    }

    /// Its tests have ended when this returns, and its rounds then take their leave of the server.
    pub(super) fn delete(&self) {
        self.change(|roster| {
            roster.configure(Err(Hold::Disabled), Vec::new(), || (0, 1), clock::monotonic())
        });
        self.deleted.cancel();
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Roster) -> T) -> T {
        let outcome = change(&mut self.roster.lock());
        self.changed.send_replace(());
        outcome
    }

    pub fn request_names(&self) -> Vec<Key> {
        self.roster.lock().tests.keys().map(Key::new).collect()
    }

    pub fn view(&self, test: &str) -> Option<TestView> {
        self.roster.lock().tests.get(test).map(Test::view)
    }

    async fn supervise(self: Arc<Self>) {
        let mut changes = self.changed.subscribe();
        loop {
            self.announce_failures();
            let next = self.roster.lock().poll_round(&now());
            match next {
                Ok(ticket) => drop(self.shared.tasks.spawn(Round::new(self.clone(), ticket).run())),
                Err(due) => tokio::select! {
                    _ = changes.changed() => {}
                    () = sleep_until(due) => {}
                    () = self.deleted.cancelled() => return,
                },
            }
        }
    }

    fn announce_failures(&self) {
        let news = std::mem::take(&mut self.roster.lock().news);
        let Some((test, reason)) = news.first() else { return };
        match news.len() - 1 {
            0 => tracing::warn!("TWAMP test {test:?}: {reason}"),
            more => tracing::warn!("TWAMP test {test:?}, and {more} more: {reason}"),
        }
        let notifier = self.shared.services.notifier.clone();
        self.shared.tasks.spawn_blocking(move || {
            news.iter().for_each(|(test, reason)| state::announce_failure(&notifier, test, reason));
        });
    }
}
