//! The configured connections and sender sessions. A commit costs only as much as the connections it touches.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::link::{Link, Shared};
use super::test::Hold;
use crate::results::{Report, Series};
use crate::sys::clock;
use crate::twamp::config::ClientChange;
use crate::twamp::services::Services;
use crate::twamp::state::Announcer;
use crate::yang::{Error, Key, Tag};

pub(in crate::twamp) struct Client {
    links: BTreeMap<String, Arc<Link>>,
    /// The connection of each request.
    pub homes: HashMap<String, String>,
    shared: Arc<Shared>,
}

impl Client {
    pub const NO_REQUEST: &str = "no ctrl-connection has a test-session-request of this name";

    pub fn new(services: Arc<Services>) -> Self {
        let (links, homes, series, tasks) = Default::default();
        Self { links, homes, shared: Arc::new(Shared { services, series, tasks }) }
    }

    pub fn apply(&mut self, ClientChange { connections, sessions, homes }: ClientChange) {
        let (recorder, now) = (&self.shared.services.recorder, clock::monotonic());
        for (name, rules) in &sessions {
            let Some(rules) = rules else { continue };
            let mut series = self.shared.series.lock();
            let series = series.entry(name.clone()).or_insert_with(|| recorder.series("twamp", name));
            series.watch(rules.clone(), &self.report(name));
        }
        if !connections.is_empty() {
            self.homes.retain(|_, home| !connections.contains_key(home));
            self.homes.extend(homes);
        }

        let total = connections.values().flatten().map(|connection| connection.plans.len()).sum();
        let mut turns = (0..).map(|index| (index, total));
        for (name, connection) in connections {
            let Some(connection) = connection else {
                self.links.remove(&name).inspect(|link| link.delete());
                continue;
            };
            let link = self.links.entry(name).or_insert_with(|| Link::start(&self.shared));
            let turn = || turns.next().unwrap_or_default();
            link.change(|roster| roster.configure(connection.target, connection.plans, turn, now));
        }

        for (name, _) in sessions.iter().filter(|(_, rules)| rules.is_none()) {
            let series = self.shared.series.lock().remove(name);
            series.inspect(|series| series.retire(&self.report(name)));
        }
    }

    /// The action `start`, or else `stop`.
    pub fn set_running(&self, name: &str, running: bool) -> Result<(), Error> {
        let refuse = |why: &str| match running {
            true => Err(Error::new(Tag::OperationFailed, format!("the test {name:?} cannot start: {why}"))),
            false => Ok(()),
        };
        let Some((_, link)) = self.home(name) else { return refuse(Self::NO_REQUEST) };
        link.change(|roster| {
            let Some(test) = roster.tests.get_mut(name) else { return refuse(Self::NO_REQUEST) };
            match &test.plan {
                Err(Hold::Disabled) => return refuse("the client or the sender is not enabled"),
                Err(Hold::Because(reason)) => return refuse(reason),
                Ok(_) if running => {
                    test.start(clock::monotonic());
                    roster.retry_now();
                }
                Ok(_) => test.stop(),
            }
            Ok(())
        })
    }

    /// Ends every test, and waits until the servers have been told.
    pub fn stop(&mut self) {
        std::mem::take(&mut self.links).values().for_each(|link| link.delete());
        let tasks = self.shared.tasks.clone();
        tasks.close();
        self.shared.services.wait(async move { tasks.wait().await });
    }

    pub fn has_connections(&self) -> bool {
        !self.links.is_empty()
    }

    pub fn has_sessions(&self) -> bool {
        !self.shared.series.lock().is_empty()
    }

    pub fn connection_names(&self) -> Vec<Key> {
        self.links.keys().map(Key::new).collect()
    }

    pub fn session_names(&self) -> Vec<Key> {
        self.shared.series.lock().keys().map(Key::new).collect()
    }

    pub fn link(&self, name: &str) -> Option<Arc<Link>> {
        self.links.get(name).cloned()
    }

    /// The connection that has the request `name`, and its own name.
    pub fn home(&self, name: &str) -> Option<(String, Arc<Link>)> {
        let home = self.homes.get(name)?;
        Some((home.clone(), self.link(home)?))
    }

    pub fn series(&self, name: &str) -> Option<Arc<Series>> {
        self.shared.series.lock().get(name).cloned()
    }

    fn report(&self, name: &str) -> Arc<dyn Report> {
        let notifier = self.shared.services.notifier.clone();
        Arc::new(Announcer { name: name.to_owned(), parameters: None, notifier })
    }
}
