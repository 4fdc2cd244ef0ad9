//! Stores and announces this agent's blocks, and joins them and those of its peers into results.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use super::block::Block;
use super::kind::{self, BLOCKS, MarkingKind, Record};
use super::pairing::{Pairing, Side};
use super::points::Points;
use super::remote::Following;
use super::state;
use super::status::{PeerState, PointState, status};
use crate::results::{self, Results, Series, Status};
use crate::sys::clock;
use crate::time::Nanos;
use crate::yang::Node;
use crate::yang::model::ippmd_marking::{self, marking};

pub(super) struct Measurements {
    results: Arc<Results>,
    pub flows: HashMap<String, LocalFlow>,
    pub all: BTreeMap<String, Measurement>,
    /// The measurements that take each point's blocks.
    users: HashMap<Point, Vec<(String, Side)>>,
    pub peers: HashMap<String, Peer>,
}

/// A flow of this agent.
#[derive(Clone)]
pub(super) struct LocalFlow {
    pub blocks: Arc<Series>,
    period: Option<Nanos>,
    /// Why it is not running.
    pub waiting_reason: Option<String>,
}

pub(super) struct Measurement {
    /// Upstream and downstream.
    pub points: [Point; 2],
    pub test: Arc<results::Test>,
    pairing: Pairing,
    /// Of the latest block.
    period: Option<Nanos>,
    /// What `test` was last told.
    reported: Status,
}

/// A flow of this agent or of a peer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Point {
    pub peer: Option<String>,
    pub flow: String,
}

pub(super) struct Peer {
    pub _following: Option<Following>,
    pub state: PeerState,
}

impl Measurements {
    pub fn new(results: Arc<Results>) -> Self {
        Self {
            results,
            flows: HashMap::new(),
            all: BTreeMap::new(),
            users: HashMap::new(),
            peers: HashMap::new(),
        }
    }

    /// Begins, resizes or drops the history of each of these flows, and notes whether it runs.
    pub fn change_flows(&mut self, flows: &[(String, Option<Node>)], points: &Points) {
        for (name, node) in flows {
            let Some(node) = node else {
                self.flows.remove(name).inspect(|flow| self.results.remove_series(&flow.blocks));
                continue;
            };
            let size = marking::flow::Reader::of(node).as_status().history_size();
            let flow = self.flows.entry(name.clone()).or_insert_with(|| LocalFlow {
                blocks: self.results.series(BLOCKS, name, size),
                period: None,
                waiting_reason: None,
            });
            flow.blocks.set_size(size);
            flow.follow(name, points);
        }
    }

    /// Notes which of this agent's flows run, and with what period.
    pub fn follow_flows(&mut self, points: &Points) {
        for (name, flow) in &mut self.flows {
            flow.follow(name, points);
        }
    }

    /// Sets or removes measurements, and has `follow` begin with each peer that is new. Those that use one of
    /// the `restarted` flows begin anew.
    pub fn change(
        &mut self,
        changes: &[(String, Option<Node>)],
        restarted: &[String],
        follow: impl Fn(&str) -> Peer,
    ) {
        let wanted = changes.iter().flat_map(|(_, node)| node).flat_map(Point::both);
        for peer in wanted.filter_map(|point| point.peer) {
            self.peers.entry(peer).or_insert_with_key(|peer| follow(peer));
        }
        let mut former_peers = HashSet::new();
        for (name, node) in changes {
            for point in self.all.get(name).into_iter().flat_map(|old| &old.points) {
                former_peers.extend(point.peer.clone());
                let Some(users) = self.users.get_mut(point) else { continue };
                users.retain(|(user, _)| user != name);
                if users.is_empty() {
                    self.users.remove(point);
                }
            }
            match node {
                Some(node) => self.configure(name, node),
                None => _ = self.all.remove(name).inspect(|old| self.results.remove(&old.test)),
            }
        }
        for peer in former_peers {
            if !self.users.keys().any(|point| point.peer.as_ref() == Some(&peer)) {
                self.peers.remove(&peer);
            }
        }
        for flow in restarted {
            for (name, _) in self.users.get(&Point { peer: None, flow: flow.clone() }).into_iter().flatten() {
                let Some(measurement) = self.all.get_mut(name) else { continue };
                measurement.report(&self.flows, &self.peers);
                measurement.test.restart(measurement.reported.clone());
            }
        }
    }

    /// Tells `results` of each measurement whose status has changed.
    pub fn report(&mut self) {
        for measurement in self.all.values_mut() {
            measurement.report(&self.flows, &self.peers);
        }
    }

    /// Takes blocks of a peer, or of this agent.
    pub fn take(&mut self, peer: Option<&str>, blocks: Vec<(String, Block)>) {
        for (flow, block) in blocks {
            let point = Point { peer: peer.map(String::from), flow };
            if let Some(local) = self.flows.get(&point.flow).filter(|_| peer.is_none()) {
                let flow = point.flow.clone();
                local.blocks.append(block.clone(), move |id, block, notifier| {
                    notifier.publish_result(|root| {
                        ippmd_marking::Writer::of(root)
                            .marking_block(|out| state::block(out.flow(flow).id(id).as_block(), block));
                    });
                });
            }
            for (name, side) in self.users.get(&point).into_iter().flatten() {
                let Some(measurement) = self.all.get_mut(name) else { continue };
                if measurement.period.replace(block.period) != Some(block.period) {
                    measurement.report(&self.flows, &self.peers);
                }
                let silent_side = measurement.pairing.silent_side();
                measurement.add(*side, block.clone());
                if measurement.pairing.silent_side() != silent_side {
                    measurement.report(&self.flows, &self.peers);
                }
            }
        }
    }

    fn configure(&mut self, name: &str, node: &Node) {
        let points = Point::both(node);
        for (point, side) in points.iter().zip([Side::Upstream, Side::Downstream]) {
            self.users.entry(point.clone()).or_default().push((name.to_owned(), side));
        }
        let definition = kind::definition(node);
        let reported = status_of(&points, None, None, &self.flows, &self.peers);
        let test = match self.all.get(name) {
            Some(old) => {
                self.results.define(&old.test, definition);
                if old.points == points {
                    return;
                }
                old.test.restart(reported.clone());
                old.test.clone()
            }
            None => self.results.register(&MarkingKind, name, definition, reported.clone()),
        };
        let measurement = Measurement { points, test, pairing: Pairing::default(), period: None, reported };
        self.all.insert(name.to_owned(), measurement);
    }
}

impl LocalFlow {
    fn follow(&mut self, name: &str, points: &Points) {
        self.period = points.flow(name).map(|flow| flow.period);
        self.waiting_reason = points.status(name).and_then(Result::err);
    }
}

impl Measurement {
    fn add(&mut self, side: Side, block: Block) {
        let now = clock::now();
        for outcome in self.pairing.add(side, block) {
            let record = Record::new(outcome, &self.points);
            self.test.close_interval(Some(record.ended(&now)), move || record);
        }
    }

    fn report(&mut self, flows: &HashMap<String, LocalFlow>, peers: &HashMap<String, Peer>) {
        let status = status_of(&self.points, self.period, self.pairing.silent_side(), flows, peers);
        if status != self.reported {
            self.test.set_status(status.clone());
            self.reported = status;
        }
    }
}

fn status_of(
    points: &[Point; 2],
    seen_period: Option<Nanos>,
    silent_side: Option<Side>,
    flows: &HashMap<String, LocalFlow>,
    peers: &HashMap<String, Peer>,
) -> Status {
    let state = |point: &Point| match &point.peer {
        Some(name) => PointState::Remote(peers.get(name).map_or(&PeerState::Connecting, |peer| &peer.state)),
        None => {
            let flow = flows.get(&point.flow);
            let waiting_reason = flow.and_then(|flow| flow.waiting_reason.as_deref());
            PointState::Local { period: flow.and_then(|flow| flow.period), waiting_reason }
        }
    };
    status(points, points.each_ref().map(state), seen_period, silent_side)
}

impl Point {
    /// The two points of a `measurement`.
    pub fn both(measurement: &Node) -> [Self; 2] {
        let measurement = marking::measurement::Reader::of(measurement);
        [measurement.upstream(), measurement.downstream()]
            .map(|point| Self { peer: point.peer().map(String::from), flow: point.flow().to_owned() })
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.peer {
            Some(peer) => write!(f, "{peer}/{}", self.flow),
            None => f.write_str(&self.flow),
        }
    }
}
