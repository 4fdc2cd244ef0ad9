//! Ties the checks to the datastore. A commit costs only as much as the checks that it touches.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::check::Check;
use super::kind::{CheckKind, SharedTargetState};
use super::running::{Resources, Services};
use super::scopes::Scopes;
use super::supervisor::{FailureTotals, Supervisor};
use super::threads::LazyThread;
use super::{config, state};
use crate::datastore::{Change, Component, MetricFamily, Plan, StateLock};
use crate::engine::{Binding, Engine};
use crate::net::Targets;
use crate::results::config::invalid;
use crate::results::{Definition, Fault, Results, Status, Test};
use crate::vitals::PanicMonitor;
use crate::yang::model::ippmd_checks;
use crate::yang::model::ippmd_checks::checks::check;
use crate::yang::{Builder, Error, ImplementedModule, Node, Tag};

pub(crate) const MODULES: &[ImplementedModule] = &[ippmd_checks::MODULE];

pub(crate) struct Checks {
    /// What readers see.
    table: Arc<StateLock<Table>>,
    /// Held by whoever changes the table.
    configured: Mutex<HashMap<String, Configured>>,
    results: Arc<Results>,
    services: Arc<Services>,
    scopes: Arc<Scopes>,
    /// For the supervisors of ICMP and DNS, which may wait for a packet thread.
    supervisors: LazyThread,
    /// For TCP and HTTP, whose times such a wait would spoil.
    connections: LazyThread,
    panic_monitor: PanicMonitor,
}

pub(super) type Table = BTreeMap<String, Arc<Entry>>;

/// What lasts for as long as a check keeps its name and its kind.
pub(super) struct Entry {
    pub kind: CheckKind,
    pub test: Arc<Test>,
    pub target_state: SharedTargetState,
    pub failures: FailureTotals,
}

struct Configured {
    /// Only a commit that could not be refused leaves a check that cannot be read.
    check: Result<Arc<Check>, String>,
    is_enabled: bool,
    /// The task of its supervisor, and what is closed once that is gone.
    supervisor: Option<(AbortHandle, mpsc::Receiver<()>)>,
}

/// What a commit makes of one check.
struct Update {
    definition: Definition,
    /// Absent if the check goes on as it is.
    restart: Option<Restart>,
}

struct Restart {
    kind: CheckKind,
    check: Result<Arc<Check>, String>,
    /// Absent if it is disabled. Otherwise what it runs with, or why it cannot run.
    launch: Option<Result<Launch, String>>,
}

struct Launch {
    check: Arc<Check>,
    resources: Resources,
    socket: Option<Binding>,
    runtime: Handle,
}

/// Finds what a commit of this whole configuration would be refused for, on any machine.
pub(crate) fn check(configuration: &Node) -> Result<(), Error> {
    let checks = ippmd_checks::Reader::of(configuration).checks();
    checks.check().iter().try_for_each(|entry| {
        let outcome = config::read(entry, &config::definition(entry));
        outcome.map(drop).map_err(|error| error.at([checks.to_step(), entry.to_step()].into_iter().collect()))
    })
}

impl Checks {
    pub fn new(
        engine: Arc<Engine>,
        results: Arc<Results>,
        targets: Arc<Targets>,
        panic_monitor: &PanicMonitor,
    ) -> Self {
        Self {
            table: Arc::default(),
            configured: Mutex::default(),
            results,
            services: Arc::new(Services::new(engine, targets)),
            scopes: Arc::default(),
            supervisors: LazyThread::new("checks", panic_monitor),
            connections: LazyThread::new("connections", panic_monitor),
            panic_monitor: panic_monitor.clone(),
        }
    }

    /// If the commit is `forced`, a fault becomes a reason to show.
    fn update(
        &self,
        entry: check::Reader<'_>,
        old: Option<&Configured>,
        forced: bool,
    ) -> Result<Update, Error> {
        let reason = |error: Error| {
            if !forced {
                return Err(error);
            }
            tracing::warn!("the check {:?} cannot run: {}", entry.name(), error.message);
            Ok(error.message.clone())
        };
        let definition = config::definition(entry);
        let check = match config::read(entry, &definition) {
            Ok(check) => Ok(Arc::new(check)),
            Err(error) => Err(reason(error)?),
        };
        if old.is_some_and(|old| old.check == check && old.is_enabled == entry.enabled()) {
            return Ok(Update { definition, restart: None });
        }
        let launch = match &check {
            _ if !entry.enabled() => None,
            Err(reason) => Some(Err(reason.clone())),
            Ok(check) => Some(match self.launch(check, forced) {
                Ok(launch) => Ok(launch),
                Err(error) => Err(reason(error)?),
            }),
        };
        Ok(Update { definition, restart: Some(Restart { kind: config::kind(entry), check, launch }) })
    }

    fn launch(&self, check: &Arc<Check>, forced: bool) -> Result<Launch, Error> {
        let failed = |message: String| Error::new(Tag::OperationFailed, message);
        if let Some(address) = check.address() {
            self.services.targets.allowed.check(address).map_err(|error| invalid(error.to_string()))?;
        }
        let resources = self.services.resources(check).map_err(failed)?;
        let socket = match self.services.try_socket(check) {
            // The supervisor tries again, and says why it cannot.
            Err(error) if forced || error.is_not_on_host() => None,
            outcome => outcome?,
        };
        let thread = if check.probe.is_connection() { &self.connections } else { &self.supervisors };
        let runtime = thread.runtime().map_err(|error| failed(format!("cannot start a thread: {error}")))?;
        Ok(Launch { check: check.clone(), resources, socket, runtime: runtime.clone() })
    }

    fn apply(&self, updates: Vec<(String, Option<Update>)>) {
        let mut configured = self.configured.lock();
        let ending =
            updates.iter().filter(|(_, update)| update.as_ref().is_none_or(|it| it.restart.is_some()));
        self.end(ending.filter_map(|(name, _)| configured.remove(name)).collect());
        let total = updates.iter().filter(|(_, update)| update.as_ref().is_some_and(Update::starts)).count();
        let mut started = 0;
        for (name, update) in updates {
            let old = self.table.read().get(&name).cloned();
            match (update, old) {
                (Some(Update { definition, restart: Some(restart) }), old) => {
                    let new = self.restart(&name, old, definition, restart, (started, total));
                    started += usize::from(new.supervisor.is_some());
                    configured.insert(name, new);
                }
                (Some(Update { definition, .. }), Some(old)) => self.results.define(&old.test, definition),
                (None, Some(old)) => {
                    self.table.change(|table| table.remove(&name));
                    self.results.remove(&old.test);
                }
                (_, None) => {}
            }
        }
    }

    /// Returns once their last intervals are handed over, which come before whatever follows in their series.
    fn end(&self, checks: Vec<Configured>) {
        let supervisors: Vec<_> = checks.into_iter().filter_map(|check| check.supervisor).collect();
        supervisors.iter().for_each(|(task, _)| task.abort());
        supervisors.iter().for_each(|(_, gone)| _ = gone.recv());
        if !supervisors.is_empty() {
            self.services.engine.flush();
        }
    }

    fn restart(
        &self,
        name: &str,
        old: Option<Arc<Entry>>,
        definition: Definition,
        Restart { kind, check, launch }: Restart,
        turn: (usize, usize),
    ) -> Configured {
        let status = match &launch {
            None => Status::DISABLED,
            Some(Err(reason)) => Status::waiting(Fault::agent(reason.as_str())),
            Some(Ok(launch)) => Supervisor::first_status(&launch.check),
        };
        let entry = match old {
            Some(old) if old.kind == kind => {
                *old.target_state.lock() = Default::default();
                self.results.define(&old.test, definition);
                old.test.set_flow(None);
                old.test.restart(status);
                old
            }
            other_kind => {
                other_kind.inspect(|old| self.results.remove(&old.test));
                let test = self.results.register(kind.as_kind(), name, definition, status);
                let entry =
                    Entry { kind, test, target_state: Arc::default(), failures: FailureTotals::default() };
                let entry = Arc::new(entry);
                self.table.change(|table| table.insert(name.to_owned(), entry.clone()));
                entry
            }
        };
        let is_enabled = launch.is_some();
        let supervisor = launch.and_then(Result::ok).map(|launch| self.supervise(launch, entry, turn));
        Configured { check, is_enabled, supervisor }
    }

    fn supervise(
        &self,
        launch: Launch,
        entry: Arc<Entry>,
        turn: (usize, usize),
    ) -> (AbortHandle, mpsc::Receiver<()>) {
        let Launch { check, resources, socket, runtime } = launch;
        let supervisor =
            Supervisor { check, entry, services: self.services.clone(), resources, turn, socket };
        let (sender, gone) = mpsc::channel();
        let (scopes, guard) = (self.scopes.clone(), self.panic_monitor.guard("the supervisor of a check"));
        let task = runtime.spawn(async move {
            // Dropped after the supervisor and its prober.
            let _held = (sender, guard);
            supervisor.run(scopes).await;
        });
        (task.abort_handle(), gone)
    }
}

impl Update {
    fn starts(&self) -> bool {
        matches!(self.restart, Some(Restart { launch: Some(Ok(_)), .. }))
    }
}

impl Component for Checks {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        let [before, after] =
            [&change.before, &change.after].map(|root| ippmd_checks::Reader::of(root).checks());
        let configured = self.configured.lock();
        let mut updates = Vec::new();
        for (key, _, entry) in before.check().changed_entries(after.check()) {
            let name: String = key.parse().unwrap_or_default();
            let update = entry.map(|entry| {
                let update = self.update(entry, configured.get(&name), change.forced);
                update.map_err(|error| error.at([after.to_step(), entry.to_step()].into_iter().collect()))
            });
            updates.push((name, update.transpose()?));
        }
        Ok(Box::new(move || self.apply(updates)))
    }

    fn state(&self, root: &mut Builder) {
        state::write(root, &self.table);
    }

    fn metrics(&self) -> Vec<MetricFamily> {
        state::metrics(&self.table.read())
    }

    fn heartbeat(&self) {
        self.supervisors.heartbeat();
        self.connections.heartbeat();
    }

    /// Ends every check, and hands over the intervals that were open.
    fn stop(&self) {
        let mut configured = self.configured.lock();
        self.end(configured.drain().map(|(_, check)| check).collect());
        self.table.change(Table::clear);
    }
}
