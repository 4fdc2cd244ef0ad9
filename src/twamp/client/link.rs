//! A configured `ctrl-connection`: its scheduler, and the task that starts its rounds.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Target;
use super::report::Report;
use super::round::Round;
use super::scheduler::Scheduler;
use super::test::{NotRunning, Test, TestView};
use crate::results;
use crate::sys::clock;
use crate::twamp::services::{Services, sleep_until};
use crate::twamp::state;
use crate::yang::Key;

pub(in crate::twamp) struct Link {
    pub scheduler: Mutex<Scheduler>,
    /// Tells the link's tasks to look at the scheduler and at their runs again.
    pub(super) changed: watch::Sender<()>,
    deleted: CancellationToken,
    pub(super) context: Arc<LinkContext>,
}

/// What all links have in common.
pub(super) struct LinkContext {
    pub services: Arc<Services>,
    /// One for each sender session.
    pub tests: Mutex<HashMap<String, Arc<results::Test>>>,
    pub tasks: TaskTracker,
}

impl Link {
    pub(super) fn start(context: &Arc<LinkContext>) -> Arc<Self> {
        let link = Arc::new(Self {
            scheduler: Mutex::new(Scheduler::new()),
            changed: watch::Sender::default(),
            deleted: CancellationToken::new(),
            context: context.clone(),
        });
        context.tasks.spawn_on(link.clone().supervise(), &context.services.runtime);
        link
    }

    /// Its tests have ended when this returns, and its rounds then take their leave of the server.
    pub(super) fn delete(&self) {
        self.change(|scheduler| {
            scheduler.configure(Err(NotRunning::Disabled), Vec::new(), || (0, 1), clock::monotonic())
        });
        self.deleted.cancel();
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Scheduler) -> T) -> T {
        let mut scheduler = self.scheduler.lock();
        let outcome = change(&mut scheduler);
        self.report(&mut scheduler);
        drop(scheduler);
        self.changed.send_replace(());
        outcome
    }

    pub fn request_names(&self) -> Vec<Key> {
        self.scheduler.lock().tests.keys().map(Key::new).collect()
    }

    pub fn view(&self, test: &str) -> Option<TestView> {
        self.scheduler.lock().tests.get(test).map(Test::view)
    }

    async fn supervise(self: Arc<Self>) {
        let mut changes = self.changed.subscribe();
        loop {
            self.announce_failures();
            let next = {
                let mut scheduler = self.scheduler.lock();
                self.report(&mut scheduler);
                scheduler.poll_round(&clock::now())
            };
            match next {
                Ok(setup) => drop(self.context.tasks.spawn(Round::new(self.clone(), setup).run())),
                Err(due) => tokio::select! {
                    _ = changes.changed() => {}
                    () = sleep_until(due) => {}
                    () = self.deleted.cancelled() => return,
                },
            }
        }
    }

    /// Under the scheduler's lock, so that reports keep their order.
    pub(super) fn report(&self, scheduler: &mut Scheduler) {
        let control_flow = scheduler.target.as_ref().ok().map(Target::flow);
        for Report { test, status, is_restart } in scheduler.take_reports(&clock::now()) {
            let Some(test) = self.context.tests.lock().get(test).cloned() else { continue };
            if is_restart {
                // Until the server grants a session, these are all the packets that the test has.
                test.set_flow(control_flow.clone());
                test.restart(status);
            } else {
                test.set_status(status);
            }
        }
    }

    fn announce_failures(&self) {
        let new_failures = std::mem::take(&mut self.scheduler.lock().new_failures);
        let Some((test, reason)) = new_failures.first() else { return };
        match new_failures.len() - 1 {
            0 => tracing::warn!("TWAMP test {test:?}: {reason}"),
            more => tracing::warn!("TWAMP test {test:?}, and {more} more: {reason}"),
        }
        let notifier = self.context.services.notifier.clone();
        self.context.tasks.spawn_blocking(move || {
            new_failures.iter().for_each(|(test, reason)| state::announce_failure(&notifier, test, reason));
        });
    }
}
