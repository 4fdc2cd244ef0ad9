//! Ties the flows and the measurements to the datastore.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::config::{check_together, flow_refusal, measurement_refusal};
use super::flow::Flow;
use super::kind;
use super::measurements::{Measurements, Peer, Point};
use super::points::Points;
use super::remote::{PeerEvent, Peers};
use super::state;
use super::status::PeerState;
use crate::datastore::{Change, Component, Plan};
use crate::results::Results;
use crate::threads::Thread;
use crate::time::{SECOND, Timestamp};
use crate::vitals::PanicMonitor;
use crate::yang::model::ippmd_marking::{self, marking};
use crate::yang::typed::{Definition, List};
use crate::yang::{Builder, Error, ImplementedModule, Node, Tag};

pub(crate) const MODULES: &[ImplementedModule] = &[ippmd_marking::MODULE];

pub(crate) struct Marking {
    state: Arc<MarkingState>,
    _thread: Thread,
}

pub(super) struct MarkingState {
    /// Locked first, and for as long as the kernel takes. No reader needs it.
    pub points: Mutex<Points>,
    pub measurements: Mutex<Measurements>,
    results: Arc<Results>,
    peers: Box<dyn Peers>,
    /// Wakes the thread that closes the blocks.
    changed: Condvar,
    stopped: AtomicBool,
}

/// What a commit changes in one list: each name, and the entry unless it is deleted.
type Entries = Vec<(String, Option<Node>)>;

/// Finds what a commit of this whole configuration would be refused for, on any machine.
pub(crate) fn check(configuration: &Node) -> Result<(), Error> {
    let empty = Node::empty(&configuration.schema);
    let [before, root] = [&empty, configuration].map(|root| ippmd_marking::Reader::of(root).marking());
    let entries = changed(before.flow(), root.flow());
    let flows: Vec<_> = entries.into_iter().filter_map(|(name, node)| Some((name, read(&node?)))).collect();
    check_flows(root, std::iter::empty(), &flows)?;
    check_measurements(root, &changed(before.measurement(), root.measurement()))
}

impl Marking {
    pub fn start(
        results: Arc<Results>,
        peers: Box<dyn Peers>,
        panic_monitor: &PanicMonitor,
    ) -> io::Result<Self> {
        let marking_state = Arc::new(MarkingState {
            points: Mutex::new(Points::new()),
            measurements: Mutex::new(Measurements::new(results.clone())),
            results,
            peers,
            changed: Condvar::new(),
            stopped: false.into(),
        });
        let for_thread = marking_state.clone();
        let guard = panic_monitor.guard("the marking thread");
        let thread = Thread::spawn("marking", move || {
            let _guard = guard;
            for_thread.close_blocks_until_stopped();
        })?;
        Ok(Self { state: marking_state, _thread: thread })
    }
}

impl Component for Marking {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        let [before, root] =
            [&change.before, &change.after].map(|root| ippmd_marking::Reader::of(root).marking());
        let flows = changed(before.flow(), root.flow());
        let measurements = changed(before.measurement(), root.measurement());
        if flows.is_empty() && measurements.is_empty() {
            return Ok(Box::new(|| ()));
        }
        let mut points = self.state.points.lock();
        let mut removed = Vec::new();
        let mut added = Vec::new();
        let mut hooks = Vec::new();
        for (name, node) in &flows {
            let flow = node.as_ref().map(read);
            if flow
                .as_ref()
                .is_none_or(|flow| flow.as_deref().ok().is_none_or(|it| points.flow(name) != Some(it)))
            {
                removed.push(name.clone());
                added.extend(flow.map(|flow| (name.clone(), flow)));
            }
        }
        if !change.forced {
            let gone: HashSet<_> = removed.iter().map(String::as_str).collect();
            check_flows(root, points.flows().filter(|(name, _)| !gone.contains(name)), &added)?;
            check_measurements(root, &measurements)?;
            self.state.check_peers(root, &measurements)?;
            for (name, flow) in valid(&added) {
                hooks.push(
                    points
                        .place(flow)
                        .map_err(|cause| flow_refusal(root, name, Tag::OperationFailed, &cause))?,
                );
            }
        }
        Ok(Box::new(move || {
            self.state.results.open(kind::FILE);
            let mut points = self.state.points.lock();
            let was_idle = points.names().next().is_none();
            let due_before = points.due();
            let closed = points.change(&removed, added);
            drop(hooks);
            let mut all = self.state.measurements.lock();
            all.take(None, closed);
            all.change_flows(&flows, &points);
            all.change(&measurements, &removed, |peer| self.state.follow(peer));
            // The thread looks at every flow when it wakes, which it does within a second anyway.
            let is_sooner =
                |due| due < Timestamp::now() + SECOND && due_before.is_none_or(|before| due < before);
            if was_idle || points.due().is_some_and(is_sooner) {
                self.state.changed.notify_one();
            }
        }))
    }

    fn erase(&self) -> Result<(), crate::store::Error> {
        self.state.results.erase_file(kind::FILE)
    }

    fn state(&self, root: &mut Builder) {
        state::write(root, &self.state);
    }

    fn heartbeat(&self) {
        drop(self.state.points.lock());
    }

    /// Stops marking, and reports the open blocks as partial.
    fn stop(&self) {
        let mut points = self.state.points.lock();
        let names: Vec<_> = points.names().cloned().collect();
        let closed = points.change(&names, Vec::new());
        let mut measurements = self.state.measurements.lock();
        measurements.take(None, closed);
        measurements.peers.clear();
        self.state.stopped.store(true, SeqCst);
        self.state.changed.notify_one();
    }
}

impl Drop for Marking {
    fn drop(&mut self) {
        self.stop();
    }
}

impl MarkingState {
    /// Sleeps without a timer while there is no flow. Otherwise it looks at least once a second.
    fn close_blocks_until_stopped(&self) {
        let mut points = self.points.lock();
        while !self.stopped.load(SeqCst) {
            if points.names().next().is_none() {
                self.changed.wait(&mut points);
                continue;
            }
            let closed = points.poll();
            let mut measurements = self.measurements.lock();
            measurements.take(None, closed);
            measurements.follow_flows(&points);
            measurements.report();
            drop(measurements);
            let wait = points.due().map_or(SECOND, |due| (due - Timestamp::now()).clamp(0, SECOND));
            self.changed.wait_for(&mut points, Duration::from_nanos(wait.unsigned_abs()));
        }
    }

    fn check_peers(&self, root: marking::Reader<'_>, measurements: &Entries) -> Result<(), Error> {
        for (name, node) in measurements {
            let mut peers = node.iter().flat_map(Point::both).filter_map(|point| point.peer);
            if let Some(peer) = peers.find(|peer| !self.peers.knows(peer)) {
                let cause = format!("the agent's settings have no peer {peer:?}");
                return Err(measurement_refusal(root, name, &cause));
            }
        }
        Ok(())
    }

    fn follow(self: &Arc<Self>, peer: &str) -> Peer {
        let marking_state = Arc::downgrade(self);
        let name = peer.to_owned();
        match self.peers.follow(peer, Box::new(move |event| handle_peer_event(&marking_state, &name, event)))
        {
            Ok(following) => Peer { _following: Some(following), state: PeerState::Connecting },
            Err(cause) => Peer { _following: None, state: PeerState::Unusable(cause) },
        }
    }
}

fn handle_peer_event(marking_state: &Weak<MarkingState>, name: &str, event: PeerEvent) {
    let Some(marking_state) = marking_state.upgrade() else { return };
    let mut measurements = marking_state.measurements.lock();
    let Some(peer) = measurements.peers.get_mut(name) else { return };
    let state = match event {
        PeerEvent::Subscribed => PeerState::Subscribed,
        PeerEvent::Lost(cause) => PeerState::Lost(cause),
        PeerEvent::Block(flow, block) => return measurements.take(Some(name), vec![(flow, *block)]),
    };
    if peer.state == state {
        return;
    }
    if let PeerState::Lost(cause) = &state {
        tracing::warn!(peer = name, cause, "no blocks are arriving");
    }
    peer.state = state;
    measurements.report();
}

fn changed<D: Definition>(before: List<'_, D>, after: List<'_, D>) -> Entries {
    let entries = before.changed_entries(after).into_iter();
    entries.filter_map(|(key, _, entry)| Some((key.parse()?, entry.map(|it| it.to_node())))).collect()
}

fn read(node: &Node) -> Result<Arc<Flow>, String> {
    Flow::read(node).map(Arc::new)
}

fn valid(flows: &[(String, Result<Arc<Flow>, String>)]) -> impl Iterator<Item = (&str, &Flow)> {
    flows.iter().filter_map(|(name, flow)| Some((name.as_str(), flow.as_deref().ok()?)))
}

fn check_flows<'a>(
    root: marking::Reader<'_>,
    kept: impl Iterator<Item = (&'a str, &'a Flow)>,
    added: &'a [(String, Result<Arc<Flow>, String>)],
) -> Result<(), Error> {
    let fault = added.iter().find_map(|(name, flow)| Some((name.as_str(), flow.as_ref().err()?.clone())));
    let verdict = fault.map_or_else(|| check_together(kept, valid(added)), Err);
    verdict.map_err(|(name, cause)| flow_refusal(root, name, Tag::InvalidValue, &cause))
}

fn check_measurements(root: marking::Reader<'_>, measurements: &Entries) -> Result<(), Error> {
    for (name, node) in measurements {
        if let Some(Err(error)) = node.as_ref().map(kind::check) {
            return Err(measurement_refusal(root, name, &error.message));
        }
    }
    Ok(())
}
