//! Ties the senders, the reflector and the key chains to the datastore.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::chains::Chains;
use super::handover::Handover;
use super::listeners::Listeners;
use super::senders::Senders;
use super::state;
use crate::datastore::{Call, Change, Component, Plan, StateLock};
use crate::engine::Engine;
use crate::results::Results;
use crate::sys::fd_store::{self, Inherited};
use crate::sys::scope::StalenessCheck;
use crate::threads::Thread;
use crate::yang::model::ietf_stamp::{self, stamp_sender_start, stamp_sender_stop};
use crate::yang::model::{ietf_key_chain, ippmd_key_chain_deviations, ippmd_stamp, ippmd_stamp_deviations};
use crate::yang::{Builder, Error, ImplementedModule, Node};

pub(crate) const MODULES: &[ImplementedModule] = &[
    ietf_key_chain::MODULE,
    ietf_stamp::MODULE,
    ippmd_key_chain_deviations::MODULE,
    if cfg!(feature = "kernel-reflector") {
        ippmd_stamp::MODULE
    } else {
        ImplementedModule::new(ippmd_stamp::MODULE.name, &[])
    },
    ippmd_stamp_deviations::MODULE,
];

/// How often a session that has no socket tries again.
const RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Stamp {
    state: Arc<StampState>,
    /// Only under systemd.
    handover: Mutex<Option<Handover>>,
    _thread: Thread,
}

pub(super) struct StampState {
    pub tables: StateLock<Tables>,
    /// Held by whoever changes the tables, or reads them for long. It says whether the agent has stopped.
    turn: Mutex<bool>,
    /// Wakes the thread that reopens sockets.
    changed: Condvar,
    pub services: Services,
}

pub(super) struct Services {
    pub engine: Arc<Engine>,
    pub results: Arc<Results>,
}

#[derive(Default)]
pub(super) struct Tables {
    pub chains: Chains,
    pub senders: Senders,
    pub listeners: Listeners,
}

/// Finds what a commit of this whole configuration would be refused for, on any machine.
pub(crate) fn check(configuration: &Node) -> Result<(), Error> {
    let before = Builder::new(&configuration.schema).finish();
    let change = Change { before, after: configuration.clone(), forced: false };
    let chains = Chains::default();
    let plan = chains.prepare(&change)?;
    let lookup = |name: &str| chains.find(&plan, name);
    Listeners::check(&change, &lookup)?;
    Senders::check(&change, &lookup)
}

impl Stamp {
    pub fn start(
        engine: Arc<Engine>,
        results: Arc<Results>,
        inherited: Option<Inherited>,
    ) -> io::Result<Self> {
        let services = Services { engine, results };
        let stamp_state = Arc::new(StampState {
            tables: StateLock::default(),
            turn: Mutex::default(),
            changed: Condvar::new(),
            services,
        });
        let watched = stamp_state.clone();
        let thread = Thread::spawn("stamp-sockets", move || watched.watch_sockets())?;
        let inherited = inherited.filter(|_| fd_store::IS_BUILT);
        let handover = inherited.map(|it| Handover::take_over(it, &stamp_state.services.engine)).into();
        Ok(Self { state: stamp_state, handover, _thread: thread })
    }

    /// The caller has the turn.
    fn resume(&self) {
        if let Some(handover) = self.handover.lock().as_mut().filter(|_| fd_store::IS_BUILT) {
            let StampState { tables, services, .. } = &*self.state;
            tables.change(|tables| handover.resume(&mut tables.listeners, &services.engine));
        }
    }
}

impl Component for Stamp {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        let StampState { tables, turn, changed, services } = &*self.state;
        let _turn = turn.lock();
        let now = tables.read();
        let chains = now.chains.prepare(change)?;
        let lookup = |name: &str| now.chains.find(&chains, name);
        let listeners = now.listeners.prepare(change, &lookup, &services.engine)?;
        let senders = now.senders.prepare(change, &lookup, services)?;
        Ok(Box::new(move || {
            let _turn = turn.lock();
            // In this order, the first probe of a test within one agent finds its keys and its reflector.
            tables.change(|tables| tables.chains.apply(chains));
            listeners.apply(tables, &services.engine);
            self.resume();
            senders.apply(tables, services);
            if tables.read().needs_socket_checks() {
                changed.notify_one();
            }
        }))
    }

    /// In case the stored configuration could not be prepared.
    fn applied(&self, _is_final: bool) {
        let _turn = self.state.turn.lock();
        self.resume();
    }

    fn state(&self, root: &mut Builder) {
        state::write(root, &self.state);
    }

    fn invoke(&self, call: &Call<'_>, _output: &mut Builder) -> Option<Result<(), Error>> {
        let (id, running) = match stamp_sender_start::called(call.path, call.input) {
            Some(start) => (start.session_id(), true),
            None => (stamp_sender_stop::called(call.path, call.input)?.session_id(), false),
        };
        let _turn = self.state.turn.lock();
        Some(self.state.tables.change(|tables| tables.senders.set_running(id, running)))
    }

    /// Ends every test, and hands over the intervals that were open.
    fn stop(&self) {
        let StampState { tables, turn, changed, services } = &*self.state;
        let mut is_stopped = turn.lock();
        *is_stopped = true;
        // The senders go first, so that none of their probes finds its reflector gone.
        tables.change(|tables| tables.senders = Senders::default());
        services.engine.flush();
        changed.notify_one();
    }

    /// The reflector answers until now, so that the disk has no part in the gap of a restart.
    fn stopped(&self) {
        let StampState { tables, turn, services, .. } = &*self.state;
        let _turn = turn.lock();
        if let Some(handover) = self.handover.lock().take().filter(|_| fd_store::IS_BUILT) {
            handover.hand_over(&tables.read().listeners, &services.engine);
        }
        tables.change(|tables| *tables = Tables::default());
    }
}

impl Drop for Stamp {
    fn drop(&mut self) {
        self.stop();
        self.stopped();
    }
}

impl StampState {
    /// Sleeps without a timer while no session waits for a socket or depends on an interface or a network instance.
    fn watch_sockets(&self) {
        let mut is_stopped = self.turn.lock();
        while !*is_stopped {
            if self.tables.read().needs_socket_checks() {
                let due = std::time::Instant::now() + RETRY;
                self.changed.wait_while_until(&mut is_stopped, |is_stopped| !*is_stopped, due);
                let mut check = StalenessCheck::default();
                self.tables.change(|tables| {
                    tables.listeners.reopen_sockets(&self.services.engine, &mut check);
                    tables.senders.reopen_sockets(&self.services, &mut check);
                });
            } else {
                self.changed.wait(&mut is_stopped);
            }
        }
    }
}

impl Tables {
    fn needs_socket_checks(&self) -> bool {
        self.senders.needs_socket_checks() || self.listeners.needs_socket_checks()
    }
}
