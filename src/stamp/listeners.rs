//! The configured reflector entries.

mod handover;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use super::chains::Lookup;
use super::component::Tables;
use super::config::{Entry, reflector_options};
use super::members::MemberReflectors;
use super::offload::{KernelEntry, Offload};
use super::peers::{Options, PeerId, PeerLimits, PeerView};
use super::reflector::Reflector;
use super::role::{BindFailures, Role, RoleChange, Run};
use super::state::{ListenerView, Status};
use super::unique::{self, Combinations};
use crate::datastore::{Change, StateLock};
use crate::engine::{Binding, Engine, Replicas};
use crate::sys::scope::{NetworkId, StalenessCheck};
use crate::yang::model::ietf_stamp::stamp::stamp_session_reflector::test_session;
use crate::yang::{Error, Key};

pub(super) struct Listeners {
    entries: BTreeMap<u32, Listener>,
    combinations: Combinations,
    /// The entries whose sockets are missing, or may go stale.
    socket_checks: BTreeSet<u32>,
    pub limits: Arc<PeerLimits>,
    /// It lasts as long as an entry has a place in it.
    offload: Weak<Offload>,
    /// Absent while nothing of the reflector is configured.
    pub enabled: Option<bool>,
}

struct Listener {
    /// Only a commit that could not be refused leaves an entry that cannot run.
    entry: Result<Entry, String>,
    run: Run<Replicas<Reflector>>,
    members: MemberReflectors,
    /// Once it has asked for a place in the kernel: that, or why it has none.
    kernel: Option<Result<Arc<KernelEntry>, String>>,
}

pub(super) struct Plan {
    options: Options,
    enabled: Option<bool>,
    steps: Vec<(u32, Step)>,
    combinations: unique::Plan,
}

enum Step {
    Delete,
    /// It matches the same probes, so it keeps its sockets, peers and counters.
    Adjust(Entry),
    /// With no sockets if it is not to run.
    Replace(Result<Entry, String>, Option<Result<Vec<Binding>, String>>),
}

impl Default for Listeners {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            combinations: Combinations::default(),
            socket_checks: BTreeSet::new(),
            limits: PeerLimits::new(Options::default()),
            offload: Weak::new(),
            enabled: None,
        }
    }
}

impl Listeners {
    /// Refuses what [`Self::prepare`] would refuse of a whole configuration on any machine.
    pub fn check(change: &Change, chains: &Lookup<'_>) -> Result<(), Error> {
        let role = role(change);
        Combinations::default().prepare(&role, unique::OF_REFLECTOR)?;
        let mut nodes = role.sessions().into_values().flatten();
        nodes.try_for_each(|node| role.refuse_unless_forced(node, Entry::read(node, chains)).map(drop))
    }

    pub fn prepare(&self, change: &Change, chains: &Lookup<'_>, engine: &Engine) -> Result<Plan, Error> {
        let role = role(change);
        let combinations = self.combinations.prepare(&role, unique::OF_REFLECTOR)?;
        let mut steps = Vec::new();
        for (id, node) in role.sessions() {
            let Some(node) = node else {
                steps.push((id, Step::Delete));
                continue;
            };
            let old = self.entries.get(&id).filter(|old| !matches!(old.run, Run::Disabled));
            let pattern = old.and_then(|old| old.entry.as_ref().ok()).map(|old| &old.pattern);
            let step = match role.refuse_unless_forced(node, Entry::read(node, chains))? {
                entry if !role.is_enabled() => Step::Replace(entry, None),
                Ok(entry)
                    if pattern == Some(&entry.pattern)
                        && entry.behaviour.treatment.check_permission().is_ok() =>
                {
                    Step::Adjust(entry)
                }
                Ok(entry) => {
                    let bindings = role.refuse_binding_unless_forced(node, entry.bind(engine))?;
                    Step::Replace(Ok(entry), Some(bindings))
                }
                Err(reason) => Step::Replace(Err(reason.clone()), Some(Err(reason))),
            };
            steps.push((id, step));
        }
        let reflector = role.stamp.stamp_session_reflector();
        let enabled = reflector.is_present().then(|| role.is_enabled());
        Ok(Plan { options: reflector_options(reflector), enabled, steps, combinations })
    }

    fn take_step(&mut self, id: u32, step: Step, engine: &Engine) {
        match step {
            Step::Delete => drop(self.entries.remove(&id)),
            Step::Adjust(entry) => {
                if let Some(listener) = self.entries.get_mut(&id) {
                    listener.adjust(&entry);
                }
            }
            Step::Replace(entry, bindings) => {
                let mut listener = Listener {
                    entry,
                    run: Run::Disabled,
                    members: MemberReflectors::default(),
                    kernel: None,
                };
                if let Some(bindings) = bindings {
                    listener.launch(bindings, engine, &self.limits);
                }
                self.entries.insert(id, listener);
            }
        }
        if let Some(listener) = self.entries.get_mut(&id) {
            listener.use_kernel(&mut self.offload, engine);
        }
        match self.entries.get(&id).is_some_and(Listener::needs_socket_checks) {
            true => self.socket_checks.insert(id),
            false => self.socket_checks.remove(&id),
        };
    }

    pub fn needs_socket_checks(&self) -> bool {
        !self.socket_checks.is_empty()
    }

    /// Tries again to open the sockets that are missing or stale.
    pub fn reopen_sockets(&mut self, engine: &Engine, check: &mut StalenessCheck) {
        let mut failures = BindFailures::default();
        let mut has_changed = false;
        for id in std::mem::take(&mut self.socket_checks) {
            let Some(listener) = self.entries.get_mut(&id) else { continue };
            if let Ok(entry @ Entry { pattern, .. }) = &listener.entry
                && listener.run.needs_socket(&pattern.scope, check)
            {
                let bindings = failures.attempt(pattern.local, &pattern.scope, || entry.bind(engine));
                listener.launch(bindings, engine, &self.limits);
                listener.use_kernel(&mut self.offload, engine);
                has_changed |= matches!(listener.run, Run::Attached(_));
            } else {
                listener.follow_members(engine, &self.limits);
            }
            if listener.needs_socket_checks() {
                self.socket_checks.insert(id);
            }
        }
        if has_changed {
            engine.flush();
            self.void_kernel_flows();
        }
    }

    /// For after the packet threads have taken a change, which may give any peer another entry or another reply.
    fn void_kernel_flows(&self) {
        self.offload.upgrade().iter().for_each(|offload| offload.void_flows());
    }

    pub fn ids(&self) -> Vec<Key> {
        self.entries.keys().map(Key::new).collect()
    }

    pub fn view(&self, id: u32) -> Option<ListenerView> {
        let listener = self.entries.get(&id)?;
        let (status, reason, counters) = match &listener.run {
            Run::Disabled => (Status::Disabled, None, Default::default()),
            Run::Waiting(reason) => (Status::Waiting, Some(reason.clone()), Default::default()),
            Run::Attached(handle) => {
                let counters = listener.members.counters(Reflector::counters(handle)?);
                (Status::Attached, listener.members.fault.clone(), counters)
            }
        };
        let format = listener.entry.as_ref().map(|entry| entry.behaviour.format).unwrap_or_default();
        Some(ListenerView { status, reason, counters, format, path: listener.path() })
    }

    pub fn peers(&self, id: u32) -> Vec<(PeerId, PeerView)> {
        let reflectors = self.entries.get(&id).into_iter().flat_map(Listener::reflectors);
        reflectors
            .filter_map(|it| it.call(|reflector, io| reflector.peers(&io.now())))
            .flatten()
            .flatten()
            .collect()
    }
}

impl Plan {
    pub fn apply(mut self, tables: &StateLock<Tables>, engine: &Engine) {
        let has_new_options = tables.change(|tables| {
            tables.listeners.combinations.apply(self.combinations);
            tables.listeners.enabled = self.enabled;
            tables.listeners.limits.set(self.options)
        });
        // Deletions come last, so that a probe which moves to another entry is answered throughout.
        self.steps.sort_by_key(|(_, step)| matches!(step, Step::Delete));
        let changed = has_new_options || !self.steps.is_empty();
        let mut commands = engine.command_limit();
        for (id, step) in self.steps {
            tables.change(|tables| tables.listeners.take_step(id, step, engine));
            commands.count();
        }
        if changed {
            // A probe that is sent once the commit is acknowledged meets the new entries.
            engine.flush();
            tables.read().listeners.void_kernel_flows();
        }
    }
}

impl Listener {
    fn needs_socket_checks(&self) -> bool {
        self.entry.as_ref().is_ok_and(|entry| self.run.needs_socket_checks(&entry.pattern.scope))
    }

    fn launch(&mut self, bindings: Result<Vec<Binding>, String>, engine: &Engine, limits: &Arc<PeerLimits>) {
        self.kernel = None;
        self.run = match (&self.entry, bindings) {
            (Ok(Entry { pattern, behaviour }), Ok(bindings)) => {
                Run::Attached(pattern.attach(engine, bindings, behaviour.clone(), limits.clone()))
            }
            (Err(reason), _) => Run::Waiting(reason.clone()),
            (_, Err(reason)) => Run::Waiting(reason),
        };
        self.members = MemberReflectors::default();
        self.follow_members(engine, limits);
    }

    fn follow_members(&mut self, engine: &Engine, limits: &Arc<PeerLimits>) {
        if let (Ok(entry), Run::Attached(_)) = (&self.entry, &self.run) {
            self.members.follow(entry, engine, limits);
        }
    }

    /// That for ordinary sessions, and those on member links.
    fn reflectors(&self) -> impl Iterator<Item = &Replicas<Reflector>> {
        let ordinary = if let Run::Attached(handle) = &self.run { Some(handle) } else { None };
        ordinary.into_iter().chain(self.members.iter())
    }

    /// Loads the program if need be.
    fn use_kernel(&mut self, offload: &mut Weak<Offload>, engine: &Engine) {
        let (Ok(Entry { behaviour, .. }), Run::Attached(handle)) = (&self.entry, &self.run) else { return };
        if !behaviour.uses_kernel || behaviour.keys.is_some() || matches!(self.kernel, Some(Ok(_))) {
            return;
        }
        if handle.bindings().iter().any(|binding| binding.scope().network != NetworkId::default()) {
            self.kernel = Some(Err("the kernel answers only in the default network instance".to_owned()));
            return;
        }
        let entry = offload.upgrade().map_or_else(|| Offload::start(engine), Ok).and_then(|loaded| {
            *offload = Arc::downgrade(&loaded);
            loaded.add_entry()
        });
        match entry.clone() {
            Ok(entry) => handle.post(|reflector, _| reflector.kernel = Some(entry)),
            Err(cause) => tracing::warn!("a reflector entry is answered by its socket alone: {cause}"),
        }
        self.kernel = Some(entry);
    }

    /// Whether the kernel answers for it, and why it leaves some or all to the socket.
    fn path(&self) -> Option<(bool, Option<String>)> {
        let (Ok(Entry { behaviour, .. }), Run::Attached(_)) = (&self.entry, &self.run) else { return None };
        Some(match &self.kernel {
            _ if !behaviour.uses_kernel => (false, None),
            _ if behaviour.keys.is_some() => (false, Some("the kernel cannot authenticate".to_owned())),
            Some(Ok(entry)) => (true, entry.refusal()),
            failed => (false, failed.clone().and_then(Result::err)),
        })
    }

    fn adjust(&mut self, entry: &Entry) {
        for handle in self.reflectors() {
            let behaviour = entry.behaviour.clone();
            handle.post(|reflector, _| reflector.behaviour = behaviour);
        }
        self.entry = Ok(entry.clone());
    }
}

fn role(change: &Change) -> RoleChange<'_, test_session::Definition> {
    RoleChange::new(change, |stamp| {
        let reflector = stamp.stamp_session_reflector();
        Role {
            step: reflector.to_step(),
            is_enabled: reflector.reflector_enable(),
            sessions: reflector.test_session(),
        }
    })
}
