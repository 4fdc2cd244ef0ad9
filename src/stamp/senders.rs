//! The configured sender sessions. A commit costs only as much as the sessions that it touches.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;

use super::chains::Lookup;
use super::component::{Services, Tables};
use super::config::{self, Test};
use super::role::{BindFailures, Role, RoleChange, Run};
use super::sender::{Sender, Sockets};
use super::state::{SenderView, StampKind, Status, SweepView};
use super::unique::{self, Combinations};
use crate::datastore::{Change, StateLock};
use crate::engine::{Endpoint, Flow, Handle, Prober, ProberState, Transport};
use crate::results::config::invalid;
use crate::results::{self, Definition, Fault, Timing};
use crate::sys::scope::StalenessCheck;
use crate::yang::model::ietf_stamp::stamp::stamp_session_sender::test_session;
use crate::yang::{Error, Key, Node, Tag};

#[derive(Default)]
pub(super) struct Senders {
    sessions: BTreeMap<u32, Box<Session>>,
    combinations: Combinations,
    /// A reflector would count two sessions of one identity as one, and their loss would get wrong directions.
    identities: HashMap<Identity, u32>,
    /// The sessions whose sockets are missing, or may go stale.
    socket_checks: BTreeSet<u32>,
}

/// The two ends and the SSID (RFC 8972, Section 3).
type Identity = (Endpoint, SocketAddr, u16);

struct Session {
    node: Node,
    /// Only a commit that could not be refused leaves a test that cannot run.
    test: Result<Test, String>,
    results: Arc<results::Test>,
    run: Run<Handle<Prober<Sender>>>,
    /// By `stamp-sender-stop`.
    stopped: bool,
}

pub(super) struct Plan {
    /// Each session that the commit touches, and what becomes of it unless it is deleted.
    updates: Vec<(u32, Option<Update>)>,
    combinations: unique::Plan,
}

struct Update {
    node: Node,
    definition: Definition,
    /// Absent if the test goes on as it is.
    restart: Option<Box<Restart>>,
}

struct Restart {
    test: Result<Test, String>,
    /// Absent if the test is not to run.
    binding: Option<Result<Sockets, String>>,
}

impl Senders {
    /// Refuses what [`Self::prepare`] would refuse of a whole configuration on any machine.
    pub fn check(change: &Change, chains: &Lookup<'_>) -> Result<(), Error> {
        let role = role(change);
        Combinations::default().prepare(&role, unique::OF_SENDER)?;
        let mut claimed = HashMap::new();
        for (id, node) in role.sessions().into_iter().filter_map(|(id, node)| Some((id, node?))) {
            let test =
                read(id, node, &config::definition(node), chains, |identity| claimed.insert(identity, id));
            role.refuse_unless_forced(node, test).map(drop)?;
        }
        Ok(())
    }

    pub fn prepare(&self, change: &Change, chains: &Lookup<'_>, services: &Services) -> Result<Plan, Error> {
        let role = role(change);
        let combinations = self.combinations.prepare(&role, unique::OF_SENDER)?;
        let touched = role.sessions();
        let mut claimed = HashMap::new();
        let mut updates = Vec::new();
        for (&id, &node) in &touched {
            let Some(node) = node else {
                updates.push((id, None));
                continue;
            };
            let untouched = |identity: &Identity| {
                self.identities.get(identity).copied().filter(|other| !touched.contains_key(other))
            };
            let definition = config::definition(node);
            let claim = |identity| untouched(&identity).or(claimed.insert(identity, id));
            let mut test = role.refuse_unless_forced(node, read(id, node, &definition, chains, claim))?;
            if let Ok(test) = &mut test {
                test.schedule.share_method();
            }
            let enabled = role.is_enabled() && node.test_session_enable();
            let restart = if self
                .sessions
                .get(&id)
                .is_some_and(|old| old.test == test && old.is_enabled() == enabled)
            {
                None
            } else {
                let binding = match &test {
                    _ if !enabled => None,
                    Ok(test) => Some(role.refuse_binding_unless_forced(node, test.bind(&services.engine))?),
                    Err(reason) => Some(Err(reason.clone())),
                };
                Some(Box::new(Restart { test, binding }))
            };
            updates.push((id, Some(Update { node: node.to_node(), definition, restart })));
        }
        Ok(Plan { updates, combinations })
    }

    /// Changes, starts or deletes a session that [`Self::end`] has ended if need be. `turn` is its place among
    /// those that start together.
    fn update(&mut self, id: u32, update: Option<Update>, turn: (usize, usize), services: &Services) {
        let Some(Update { node, definition, restart }) = update else {
            if let Some(session) = self.sessions.remove(&id) {
                services.results.remove(&session.results);
            }
            return;
        };
        let Some(restart) = restart else {
            if let Some(session) = self.sessions.get_mut(&id) {
                session.node = node;
                services.results.define(&session.results, definition);
            }
            return;
        };
        let Restart { test, binding } = *restart;
        self.identities.extend(test.as_ref().ok().and_then(identity).map(|identity| (identity, id)));
        let status = match (&test, &binding) {
            (_, None) => results::Status::DISABLED,
            (_, Some(Err(reason))) | (Err(reason), _) => waiting_status(reason, false),
            (Ok(test), Some(Ok(_))) => Timing::of(&test.schedule).status(&ProberState::default()),
        };
        let results = match self.sessions.remove(&id) {
            Some(old) => {
                services.results.define(&old.results, definition);
                old.results.restart(status);
                old.results
            }
            None => services.results.register(&StampKind, &id.to_string(), definition, status),
        };
        results.set_flow(None);
        let session = Session { node, test, results, run: Run::Disabled, stopped: false };
        let session = self.sessions.entry(id).or_insert(Box::new(session));
        match binding {
            Some(Ok(binding)) => session.launch(binding, turn, services),
            Some(Err(reason)) => session.run = Run::Waiting(reason),
            None => {}
        }
        self.socket_checks.extend(session.needs_socket_checks().then_some(id));
    }

    /// Ends a session's test. Returns whether it had a prober.
    fn end(&mut self, id: u32) -> bool {
        let Some(session) = self.sessions.get_mut(&id) else { return false };
        if let Some(identity) = session.test.as_ref().ok().and_then(identity) {
            self.identities.remove(&identity);
        }
        self.socket_checks.remove(&id);
        let had_prober = matches!(session.run, Run::Attached(_));
        if had_prober {
            session.run = Run::Waiting("a commit is changing it".into());
        }
        had_prober
    }

    pub fn needs_socket_checks(&self) -> bool {
        !self.socket_checks.is_empty()
    }

    /// Tries again to open the sockets that are missing or stale.
    pub fn reopen_sockets(&mut self, services: &Services, check: &mut StalenessCheck) {
        let mut failures = BindFailures::default();
        let mut ready = Vec::new();
        for &id in &self.socket_checks {
            let Some(session) = self.sessions.get_mut(&id) else { continue };
            let Ok(test @ Test { source, .. }) = &session.test else { continue };
            if !session.run.needs_socket(&source.scope, check) {
                session.follow_next_hop();
                continue;
            }
            if let Run::Attached(old) = &session.run {
                // A test that has finished is not run again.
                session.stopped |= is_finished(old);
                session.run = Run::Disabled;
            }
            let bind = || test.bind(&services.engine);
            match failures.attempt(Some(source.address.ip()), &source.scope, bind) {
                Ok(binding) => ready.push((id, binding)),
                Err(reason) => session.wait(reason),
            }
        }
        let total = ready.len();
        for (index, (id, binding)) in ready.into_iter().enumerate() {
            let Some(session) = self.sessions.get_mut(&id) else { continue };
            if let Some(test) = session.test.as_ref().ok().filter(|_| !session.stopped) {
                session.results.restart(Timing::of(&test.schedule).status(&ProberState::default()));
            }
            session.launch(binding, (index, total), services);
            if !session.needs_socket_checks() {
                self.socket_checks.remove(&id);
            }
        }
    }

    /// `stamp-sender-start`, or else `stamp-sender-stop`.
    pub fn set_running(&mut self, id: u32, running: bool) -> Result<(), Error> {
        let session =
            self.sessions.get_mut(&id).ok_or_else(|| invalid(format!("there is no session {id}")))?;
        session.stopped = !running;
        let refuse =
            |why: &str| Err(Error::new(Tag::OperationFailed, format!("session {id} cannot start{why}")));
        match &session.run {
            Run::Attached(handle) => {
                handle.call(move |prober, io| if running { prober.start(io) } else { prober.stop(io) });
                Ok(())
            }
            Run::Disabled if running => refuse(": it or the sender is not enabled"),
            Run::Waiting(reason) => {
                session.results.set_status(waiting_status(reason, session.stopped));
                if running { refuse(&format!(" yet: {reason}")) } else { Ok(()) }
            }
            Run::Disabled => Ok(()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }

    pub fn ids(&self) -> Vec<Key> {
        self.sessions.keys().map(Key::new).collect()
    }

    pub fn view(&self, id: u32) -> Option<SenderView> {
        let session = self.sessions.get(&id)?;
        let (status, (mut progress, answers, flows)) = match &session.run {
            Run::Disabled => (Status::Disabled, Default::default()),
            Run::Waiting(_) => (Status::Waiting, Default::default()),
            Run::Attached(handle) => {
                let view =
                    handle.call(|prober, _| (prober.progress(), prober.codec.answers(), prober.flows()));
                (Status::Attached, view?)
            }
        };
        if let Run::Waiting(reason) = &session.run {
            progress.local_error = Some(reason.clone());
        }
        let test = session.test.as_ref().ok();
        Some(SenderView {
            status,
            progress,
            parameters: test.map(|test| test.parameters.clone()),
            extensions: test.and_then(|test| Some((test.profile.extensions.as_ref()?.ssid, answers))),
            sweep: test.and_then(|test| SweepView::new(test, flows)),
            results: session.results.clone(),
        })
    }

    /// Whether the session has no `interval`, and the repeats that are left if it counts any down.
    pub fn values_in_use(&self, id: u32) -> Option<(bool, Option<u32>)> {
        let session = self.sessions.get(&id)?;
        let configured = test_session::Reader::of(&session.node);
        let repeats = configured.repeat().other().filter(|&repeats| repeats > 0);
        let left = match (&session.run, repeats) {
            (Run::Attached(handle), Some(_)) => {
                handle.call(|prober, _| prober.progress().repeats_left).flatten()
            }
            _ => None,
        };
        Some((configured.interval().is_none(), left.filter(|_| left != repeats)))
    }
}

impl Plan {
    pub fn apply(self, tables: &StateLock<Tables>, services: &Services) {
        tables.change(|tables| tables.senders.combinations.apply(self.combinations));
        let mut commands = services.engine.command_limit();
        let mut had_prober = false;
        for (id, _) in
            self.updates.iter().filter(|(_, update)| update.as_ref().is_none_or(|it| it.restart.is_some()))
        {
            if tables.change(|tables| tables.senders.end(*id)) {
                had_prober = true;
                commands.count();
            }
        }
        if had_prober {
            // Their last intervals come before whatever follows in their series.
            services.engine.flush();
        }
        let total =
            self.updates.iter().filter(|(_, update)| update.as_ref().is_some_and(Update::starts)).count();
        let mut started = 0;
        for (id, update) in self.updates {
            let starts = update.as_ref().is_some_and(Update::starts);
            tables.change(|tables| tables.senders.update(id, update, (started, total), services));
            if starts {
                started += 1;
                commands.count();
            }
        }
    }
}

impl Update {
    fn starts(&self) -> bool {
        self.restart.as_ref().is_some_and(|restart| restart.binding.is_some())
    }
}

impl Session {
    fn is_enabled(&self) -> bool {
        !matches!(self.run, Run::Disabled)
    }

    fn needs_socket_checks(&self) -> bool {
        self.test.as_ref().is_ok_and(|test| self.run.needs_socket_checks(&test.source.scope))
    }

    fn follow_next_hop(&self) {
        let (Ok(test), Run::Attached(handle)) = (&self.test, &self.run) else { return };
        if test.source.scope.member_link.is_some() && !is_finished(handle) {
            handle.follow_next_hop(test.profile.reflector);
        }
    }

    fn wait(&mut self, reason: String) {
        if !matches!(&self.run, Run::Waiting(known) if *known == reason) {
            self.results.set_status(waiting_status(&reason, self.stopped));
            self.run = Run::Waiting(reason);
        }
    }

    /// Starts the test, as one of a number that start together.
    fn launch(&mut self, sockets: Sockets, (index, total): (usize, usize), services: &Services) {
        let Ok(test) = &self.test else { return };
        let results = self.results.clone();
        let parameters = test.parameters.clone();
        let timing = Timing::of(&test.schedule);
        let sink = move |event| {
            if let Some(state) = results.take_event(event, &parameters) {
                results.post_status(timing.status(&state));
            }
        };
        let prober = Sender::prober(test.profile.clone(), test.schedule.clone(), sink);
        let source = Endpoint { address: sockets.binding.address(), scope: test.source.scope.clone() };
        self.results.set_flow(Some(Flow::of(Transport::Udp, source, prober.envelope())));
        let prober = prober.on_path(self.results.is_available());
        let prober = if self.stopped { prober.stopped() } else { prober.spread(index, total) };
        self.run = Run::Attached(Sender::attach(prober, &services.engine, sockets));
    }
}

fn is_finished(handle: &Handle<Prober<Sender>>) -> bool {
    let progress = handle.call(|prober, _| prober.progress()).unwrap_or_default();
    progress.current.is_none() && !progress.pending
}

/// A session that was stopped, or has finished, misses nothing while it has no socket.
fn waiting_status(reason: &str, is_stopped: bool) -> results::Status {
    if is_stopped { results::Status::IDLE } else { results::Status::waiting(Fault::agent(reason)) }
}

fn role(change: &Change) -> RoleChange<'_, test_session::Definition> {
    RoleChange::new(change, |stamp| {
        let sender = stamp.stamp_session_sender();
        Role { step: sender.to_step(), is_enabled: sender.sender_enable(), sessions: sender.test_session() }
    })
}

/// `claim` is given the session's identity, and names the session that has it already.
fn read(
    id: u32,
    node: test_session::Reader<'_>,
    definition: &Definition,
    chains: &Lookup<'_>,
    claim: impl FnOnce(Identity) -> Option<u32>,
) -> Result<Test, Error> {
    let test = Test::read(node, chains)?;
    definition.check(|threshold| test.lacks(threshold))?;
    match identity(&test).and_then(claim) {
        Some(other) => Err(invalid(format!(
            "sessions {other} and {id} have the same addresses, ports and SSID; set another ssid"
        ))),
        None => Ok(test),
    }
}

/// Without an SSID, the DSCP tells sessions apart, and [`Combinations`] keeps that unique.
fn identity(Test { source, profile, .. }: &Test) -> Option<Identity> {
    (profile.ssid() != 0).then(|| (source.clone(), profile.reflector, profile.ssid()))
}
