//! What a commit changes in `client` and `session-sender`. A test is a request and the sender session of the
//! same name.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::request::{definition, ends, plan, schedule, source, target};
use super::{Commit, keys, modes};
use crate::engine::Engine;
use crate::results::config::invalid;
use crate::results::{self, Definition, Ends};
use crate::twamp::client::{NotRunning, Plan, SessionRequest, Target};
use crate::twamp::crypto::Secret;
use crate::twamp::mode::Modes;
use crate::yang::Error;
use crate::yang::model::ietf_twamp::twamp::client::ctrl_connection::{self, test_session_request};
use crate::yang::model::ietf_twamp::twamp::{self, client, session_sender};

/// What a commit touches, each as it is now unless it was deleted.
#[derive(Default)]
pub(in crate::twamp) struct ClientChange {
    pub connections: BTreeMap<String, Option<Connection>>,
    /// Of the sender sessions. One also changes with its request, which has the ends.
    pub definitions: BTreeMap<String, Option<Definition>>,
    /// The requests of those connections, each with the name of its own.
    pub connection_of_request: HashMap<String, String>,
}

pub(in crate::twamp) struct Connection {
    pub target: Result<Target, NotRunning>,
    pub plans: Vec<(String, Result<Plan, NotRunning>)>,
}

/// What all connections have in common.
#[derive(PartialEq)]
struct Common {
    preferences: Vec<Modes>,
    keys: BTreeMap<String, Secret>,
}

/// Reads the connections that a commit touches.
struct ConnectionReader<'a> {
    commit: &'a Commit<'a>,
    client: client::Reader<'a>,
    sender: session_sender::Reader<'a>,
    common: Result<Common, String>,
    /// The connection of each request before the commit.
    connection_of_request: &'a HashMap<String, String>,
    touched: BTreeSet<String>,
    /// Absent if ports are not to be tried.
    engine: Option<&'a Engine>,
}

impl ClientChange {
    pub fn read(
        commit: &Commit<'_>,
        connection_of_request: &HashMap<String, String>,
        engine: Option<&Engine>,
    ) -> Result<Self, Error> {
        let mut change = Self::default();
        if !commit.touches_client() {
            return Ok(change);
        }
        let [(old_client, old_sender), (client, sender)] =
            [commit.before, commit.after].map(|twamp| (twamp.client(), twamp.session_sender()));
        let common = commit.refuse_unless_forced(&[client.to_step()], Common::read(client))?;

        let connections = old_client.ctrl_connection().changed_entries(client.ctrl_connection());
        let mut touched: BTreeSet<String> = connections.iter().filter_map(|(key, ..)| key.parse()).collect();
        let switches =
            |twamp: twamp::Reader<'_>| [twamp.client().admin_state(), twamp.session_sender().admin_state()];
        if switches(commit.before) != switches(commit.after)
            || Common::read(old_client).ok().as_ref() != common.as_ref().ok()
        {
            touched.extend(client.ctrl_connection().iter().map(|it| it.name().to_owned()));
        }
        for (key, _, session) in old_sender.test_session().changed_entries(sender.test_session()) {
            let name: String = key.parse().unwrap_or_default();
            touched.extend(connection_of_request.get(&name).cloned());
            if let Some(session) = session {
                let checked = schedule(session, 0).and_then(|schedule| {
                    let lacks = |threshold: &_| results::config::probes_lack(&schedule.method, threshold);
                    definition(session, Ends::default()).check(lacks)
                });
                let _ = commit.refuse_unless_forced(&[sender.to_step(), session.to_step()], checked)?;
            }
            change.definitions.insert(name, session.map(|session| definition(session, Ends::default())));
        }

        let reader =
            ConnectionReader { commit, client, sender, common, connection_of_request, touched, engine };
        for name in &reader.touched {
            let connection = match client.ctrl_connection().get(&ctrl_connection::key(name)) {
                Some(node) => Some(reader.connection(node, &mut change.connection_of_request)?),
                None => None,
            };
            change.connections.insert(name.clone(), connection);
        }
        change.add_ends(&reader);
        Ok(change)
    }

    /// Defines anew each session whose connection is touched: with the ends of its request, if it still has one.
    fn add_ends(&mut self, ConnectionReader { commit, client, sender, touched, .. }: &ConnectionReader<'_>) {
        for (client, is_present) in [(commit.before.client(), false), (*client, true)] {
            let connections = client.ctrl_connection();
            for connection in touched.iter().filter_map(|it| connections.get(&ctrl_connection::key(it))) {
                for request in connection.test_session_request() {
                    let Some(session) = sender.test_session().get(&request.entry_key()) else { continue };
                    let ends = if is_present { ends(connection, request) } else { Ends::default() };
                    self.definitions.insert(request.name().to_owned(), Some(definition(session, ends)));
                }
            }
        }
    }
}

impl Common {
    fn read(client: client::Reader<'_>) -> Result<Self, Error> {
        let mut chain = BTreeMap::new();
        for entry in client.mode_preference_chain() {
            let priority = entry.priority();
            let mode = modes(entry.mode())?.filter(|mode| !mode.is_empty());
            chain.insert(priority, mode.ok_or_else(|| invalid(format!("priority {priority} has no mode")))?);
        }
        Ok(Self { preferences: chain.into_values().collect(), keys: keys(client.as_key_management())? })
    }
}

impl ConnectionReader<'_> {
    fn connection(
        &self,
        node: ctrl_connection::Reader<'_>,
        claimed: &mut HashMap<String, String>,
    ) -> Result<Connection, Error> {
        let addressed =
            self.commit.refuse_unless_forced(&[self.client.to_step(), node.to_step()], target(node))?;
        let target = match self.client.admin_state() {
            true => addressed
                .clone()
                .and_then(|target| self.with_mode_policy(target, node))
                .map_err(NotRunning::Because),
            false => Err(NotRunning::Disabled),
        };
        let mut plans = Vec::new();
        for request_node in node.test_session_request() {
            let name = request_node.name();
            let steps = [self.client.to_step(), node.to_step(), request_node.to_step()];
            let session = self.sender.test_session().get(&request_node.entry_key());
            let read = self.claim(name, node.name(), claimed).and_then(|()| match &addressed {
                Ok(target) => plan(request_node, session, target),
                Err(_) => Ok(None),
            });
            let plan = match (self.commit.refuse_unless_forced(&steps, read)?, &target) {
                (Err(reason), _) => Err(NotRunning::Because(reason)),
                (_, Err(hold)) => Err(hold.clone()),
                (Ok(None), _) => {
                    Err(NotRunning::Because("session-sender has no test-session of this name".into()))
                }
                _ if !self.sender.admin_state() => Err(NotRunning::Disabled),
                (Ok(Some(plan)), Ok(target)) => {
                    // At start-up the test tries for itself, and says why it fails.
                    let _ = self.commit.refuse_unless_forced(
                        &steps,
                        self.try_port(&plan.request, target, node, request_node),
                    )?;
                    Ok(plan)
                }
            };
            plans.push((name.to_owned(), plan));
        }
        Ok(Connection { target, plans })
    }

    /// `key-id` is no reference, so its key may come in a later commit.
    fn with_mode_policy(
        &self,
        mut target: Target,
        node: ctrl_connection::Reader<'_>,
    ) -> Result<Target, String> {
        let common = self.common.as_ref()?;
        target.mode_policy.preferences.clone_from(&common.preferences);
        if let Some(id) = node.key_id() {
            let secret = common.keys.get(id).ok_or_else(|| format!("key-chain has no key {id:?}"))?;
            target.mode_policy.key = Some((id.to_owned(), secret.clone()));
        }
        Ok(target)
    }

    /// Sender sessions are known by their names alone.
    fn claim(
        &self,
        request: &str,
        connection: &str,
        claimed: &mut HashMap<String, String>,
    ) -> Result<(), Error> {
        let untouched = self
            .connection_of_request
            .get(request)
            .filter(|&connection_name| !self.touched.contains(connection_name));
        if let Some(other) = untouched.or(claimed.get(request)) {
            return Err(invalid(format!("ctrl-connection {other:?} has a request named {request:?} too")));
        }
        claimed.insert(request.to_owned(), connection.to_owned());
        Ok(())
    }

    /// Refuses a new request for a port that another program holds, or a link or instance that may not be used.
    /// The port is kept only during runs.
    fn try_port(
        &self,
        request: &SessionRequest,
        target: &Target,
        connection: ctrl_connection::Reader<'_>,
        request_node: test_session_request::Reader<'_>,
    ) -> Result<(), Error> {
        let before = self.commit.before.client().ctrl_connection().get(&connection.entry_key());
        let is_new = before.is_none_or(|before| {
            before.as_network_instance().network_instance()
                != connection.as_network_instance().network_instance()
                || before.test_session_request().get(&request_node.entry_key()) != Some(request_node)
        });
        let may_fail = request.sender_port.is_some()
            || request.member_link.is_some()
            || target.scope.instance.name().is_some();
        match self.engine.filter(|_| is_new && may_fail).map(|it| it.bind(&source(request, target))) {
            Some(Err(error)) if !error.is_not_on_host() => Err(error.into()),
            _ => Ok(()),
        }
    }
}
