//! The configured connections and sender sessions. A commit costs only as much as the connections it touches.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use super::link::{Link, LinkContext};
use super::report::initial_status;
use super::test::NotRunning;
use crate::datastore::StateLock;
use crate::results::{self, Fault, Status};
use crate::sys::clock;
use crate::twamp::config::ClientChange;
use crate::twamp::services::Services;
use crate::twamp::state::TwampKind;
use crate::yang::{Error, Key, Tag};

pub(in crate::twamp) struct Client {
    links: StateLock<BTreeMap<String, Arc<Link>>>,
    /// The connection of each request.
    pub connection_of_request: StateLock<HashMap<String, String>>,
    context: Arc<LinkContext>,
}

impl Client {
    pub const NO_REQUEST: &str = "no ctrl-connection has a test-session-request of this name";

    pub fn new(services: Arc<Services>) -> Self {
        let context = LinkContext { services, tests: Mutex::default(), tasks: TaskTracker::new() };
        Self {
            links: StateLock::default(),
            connection_of_request: StateLock::default(),
            context: Arc::new(context),
        }
    }

    pub fn apply(&self, ClientChange { connections, definitions, connection_of_request }: ClientChange) {
        let results = &self.context.services.results;
        let now = clock::monotonic();
        let mut orphans = Vec::new();
        for (connection, link) in connections.keys().filter_map(|name| Some((name, self.link(name)?))) {
            for request in link.request_names().iter().filter_map(Key::parse::<String>) {
                match connection_of_request.get(&request) {
                    _ if self.connection_of_request.read().get(&request) != Some(connection) => {}
                    None => {
                        self.connection_of_request.change(|all| all.remove(&request));
                        orphans.push(request);
                    }
                    // Its last word there must come before its first on the other connection.
                    Some(other) if other != connection => link.change(|scheduler| scheduler.remove(&request)),
                    Some(_) => {}
                }
            }
        }
        for (request, connection) in connection_of_request {
            self.connection_of_request.change(|all| all.insert(request, connection));
        }
        let no_request = || Status::waiting(Fault::agent(Self::NO_REQUEST));
        let plans: HashMap<_, _> = connections
            .values()
            .flatten()
            .flat_map(|it| &it.plans)
            .map(|(name, plan)| (name, plan))
            .collect();
        let mut deleted = Vec::new();
        for (name, definition) in definitions {
            match (definition, self.test(&name)) {
                // Taken out now, so that its connection does not report that it lacks a session.
                (None, _) => deleted.extend(self.context.tests.lock().remove(&name)),
                (Some(definition), Some(test)) => results.define(&test, definition),
                (Some(definition), None) => {
                    let status = plans.get(&name).map_or_else(no_request, |plan| initial_status(plan));
                    let test = results.register(&TwampKind, &name, definition, status);
                    self.context.tests.lock().insert(name, test);
                }
            }
        }

        let total = connections.values().flatten().map(|connection| connection.plans.len()).sum();
        let mut staggers = (0..).map(|index| (index, total));
        for (name, connection) in connections {
            let Some(connection) = connection else {
                if let Some(link) = self.links.change(|links| links.remove(&name)) {
                    link.delete();
                }
                continue;
            };
            let link = self
                .links
                .change(|links| links.entry(name).or_insert_with(|| Link::start(&self.context)).clone());
            let stagger = || staggers.next().unwrap_or_default();
            link.change(|scheduler| scheduler.configure(connection.target, connection.plans, stagger, now));
        }

        for test in deleted {
            results.remove(&test);
        }
        for test in orphans.iter().filter_map(|name| self.test(name)) {
            test.restart(no_request());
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
    pub fn stop(&self) {
        self.links.change(std::mem::take).values().for_each(|link| link.delete());
        let tasks = self.context.tasks.clone();
        tasks.close();
        self.context.services.wait(async move { tasks.wait().await });
    }

    pub fn has_connections(&self) -> bool {
        !self.links.read().is_empty()
    }

    pub fn has_sessions(&self) -> bool {
        !self.context.tests.lock().is_empty()
    }

    pub fn connection_names(&self) -> Vec<Key> {
        self.links.read().keys().map(Key::new).collect()
    }

    pub fn session_names(&self) -> Vec<Key> {
        self.context.tests.lock().keys().map(Key::new).collect()
    }

    pub fn link(&self, name: &str) -> Option<Arc<Link>> {
        self.links.read().get(name).cloned()
    }

    /// The connection that has the request `name`, and its own name.
    pub fn link_of_request(&self, name: &str) -> Option<(String, Arc<Link>)> {
        let connection_name = self.connection_of_request.read().get(name)?.clone();
        self.link(&connection_name).map(|link| (connection_name, link))
    }

    pub fn test(&self, name: &str) -> Option<Arc<results::Test>> {
        self.context.tests.lock().get(name).cloned()
    }
}
