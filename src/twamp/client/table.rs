//! The configured connections and sender sessions. A commit costs only as much as the connections it touches.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use super::link::{Link, LinkContext};
use super::test::NotRunning;
use crate::results::{Report, Series};
use crate::sys::clock;
use crate::twamp::config::ClientChange;
use crate::twamp::services::Services;
use crate::twamp::state::Announcer;
use crate::yang::{Error, Key, Tag};

pub(in crate::twamp) struct Client {
    links: BTreeMap<String, Arc<Link>>,
    /// The connection of each request.
    pub connection_of_request: HashMap<String, String>,
    context: Arc<LinkContext>,
}

impl Client {
    pub const NO_REQUEST: &str = "no ctrl-connection has a test-session-request of this name";

    pub fn new(services: Arc<Services>) -> Self {
        let context = LinkContext { services, series: Mutex::default(), tasks: TaskTracker::new() };
        Self { links: BTreeMap::new(), connection_of_request: HashMap::new(), context: Arc::new(context) }
    }

    pub fn apply(&mut self, ClientChange { connections, sessions, connection_of_request }: ClientChange) {
        let recorder = &self.context.services.recorder;
        let now = clock::monotonic();
        for (name, rules) in &sessions {
            let Some(rules) = rules else { continue };
            let mut series = self.context.series.lock();
            let series = series.entry(name.clone()).or_insert_with(|| recorder.series("twamp", name));
            series.watch(rules.clone(), &self.report(name));
        }
        if !connections.is_empty() {
            self.connection_of_request
                .retain(|_, connection_name| !connections.contains_key(connection_name));
            self.connection_of_request.extend(connection_of_request);
        }

        let total = connections.values().flatten().map(|connection| connection.plans.len()).sum();
        let mut staggers = (0..).map(|index| (index, total));
        for (name, connection) in connections {
            let Some(connection) = connection else {
                if let Some(link) = self.links.remove(&name) {
                    link.delete();
                }
                continue;
            };
            let link = self.links.entry(name).or_insert_with(|| Link::start(&self.context));
            let stagger = || staggers.next().unwrap_or_default();
            link.change(|scheduler| scheduler.configure(connection.target, connection.plans, stagger, now));
        }

        for (name, _) in sessions.iter().filter(|(_, rules)| rules.is_none()) {
            let series = self.context.series.lock().remove(name);
            if let Some(series) = series {
                series.retire(&self.report(name));
            }
        }
    }

    /// The action `start`, or else `stop`.
    pub fn set_running(&self, name: &str, running: bool) -> Result<(), Error> {
        let refuse = |why: &str| match running {
            true => Err(Error::new(Tag::OperationFailed, format!("the test {name:?} cannot start: {why}"))),
            false => Ok(()),
        };
        let Some((_, link)) = self.link_of_request(name) else { return refuse(Self::NO_REQUEST) };
        link.change(|scheduler| {
            let Some(test) = scheduler.tests.get_mut(name) else { return refuse(Self::NO_REQUEST) };
            match &test.plan {
                Err(NotRunning::Disabled) => return refuse("the client or the sender is not enabled"),
                Err(NotRunning::Because(reason)) => return refuse(reason),
                Ok(_) if running => {
                    test.start(clock::monotonic());
                    scheduler.retry_now();
                }
                Ok(_) => test.stop(),
            }
            Ok(())
        })
    }

    /// Ends every test, and waits until the servers have been told.
    pub fn stop(&mut self) {
        std::mem::take(&mut self.links).values().for_each(|link| link.delete());
        let tasks = self.context.tasks.clone();
        tasks.close();
        self.context.services.wait(async move { tasks.wait().await });
    }

    pub fn has_connections(&self) -> bool {
        !self.links.is_empty()
    }

    pub fn has_sessions(&self) -> bool {
        !self.context.series.lock().is_empty()
    }

    pub fn connection_names(&self) -> Vec<Key> {
        self.links.keys().map(Key::new).collect()
    }

    pub fn session_names(&self) -> Vec<Key> {
        self.context.series.lock().keys().map(Key::new).collect()
    }

    pub fn link(&self, name: &str) -> Option<Arc<Link>> {
        self.links.get(name).cloned()
    }

    /// The connection that has the request `name`, and its own name.
    pub fn link_of_request(&self, name: &str) -> Option<(String, Arc<Link>)> {
        let connection_name = self.connection_of_request.get(name)?;
        Some((connection_name.clone(), self.link(connection_name)?))
    }

    pub fn series(&self, name: &str) -> Option<Arc<Series>> {
        self.context.series.lock().get(name).cloned()
    }

    fn report(&self, name: &str) -> Arc<dyn Report> {
        let notifier = self.context.services.notifier.clone();
        Arc::new(Announcer { name: name.to_owned(), parameters: None, notifier })
    }
}
