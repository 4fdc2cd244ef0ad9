//! Stores and announces this agent's blocks, and joins them and those of its peers into results.

use std::collections::{BTreeMap, HashMap};

use super::block::Block;
use super::join::Outcome;
use super::journal::{Journal, series};
use super::pairing::{Pairing, Side};
use super::remote::Following;
use super::state;
use crate::datastore::Notifier;
use crate::yang::Node;

pub(super) struct Measurements {
    pub journal: Journal,
    notifier: Notifier,
    pub all: BTreeMap<String, Measurement>,
    /// The measurements that take each point's blocks.
    users: HashMap<Point, Vec<(String, Side)>>,
    pub peers: HashMap<String, Peer>,
}

pub(super) struct Measurement {
    /// Upstream and downstream.
    pub points: [Point; 2],
    pairing: Pairing,
}

/// A flow of this agent or of a peer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Point {
    pub peer: Option<String>,
    pub flow: String,
}

pub(super) struct Peer {
    pub _following: Option<Following>,
    /// Why its blocks are not arriving.
    pub waiting_reason: Option<String>,
}

impl Point {
    /// The two points of a `measurement`.
    pub fn both(measurement: &Node) -> [Self; 2] {
        ["upstream", "downstream"].map(|side| {
            let node = measurement.container(side);
            Self { peer: node.get("peer"), flow: node.get("flow").unwrap_or_default() }
        })
    }
}

impl Measurements {
    pub fn new(journal: Journal, notifier: Notifier) -> Self {
        Self { journal, notifier, all: BTreeMap::new(), users: HashMap::new(), peers: HashMap::new() }
    }

    /// Sets or removes measurements, and has `follow` begin with each peer that is new.
    pub fn change(&mut self, changes: Vec<(String, Option<[Point; 2]>)>, follow: impl Fn(&str) -> Peer) {
        for (name, points) in changes {
            match points {
                Some(points) if self.all.get(&name).is_some_and(|it| it.points == points) => None,
                Some(points) => self.all.insert(name, Measurement { points, pairing: Pairing::default() }),
                None => self.all.remove(&name),
            };
        }
        self.users.clear();
        let mut before = std::mem::take(&mut self.peers);
        for (name, measurement) in &self.all {
            for (point, side) in measurement.points.iter().zip([Side::Upstream, Side::Downstream]) {
                self.users.entry(point.clone()).or_default().push((name.clone(), side));
                if let Some(peer) = &point.peer {
                    self.peers
                        .entry(peer.clone())
                        .or_insert_with(|| before.remove(peer).unwrap_or_else(|| follow(peer)));
                }
            }
        }
    }

    /// Takes blocks of a peer, or of this agent. A record is stored before it is announced.
    pub fn take(&mut self, peer: Option<&str>, blocks: Vec<(String, Block)>) {
        let mut own = Vec::new();
        let mut results: Vec<(String, u32, Outcome)> = Vec::new();
        for (flow, block) in blocks {
            let point = Point { peer: peer.map(String::from), flow };
            for (name, side) in self.users.get(&point).into_iter().flatten() {
                let Some(measurement) = self.all.get_mut(name) else { continue };
                for outcome in measurement.pairing.add(*side, block.clone()) {
                    let id = self.journal.append(series("measurement", name), &outcome);
                    results.extend(id.map(|id| (name.clone(), id, outcome)));
                }
            }
            if peer.is_none() {
                let id = self.journal.append(series("flow", &point.flow), &block);
                own.extend(id.map(|id| (point.flow, id, block)));
            }
        }
        self.journal.flush();
        for (flow, id, block) in own {
            self.notifier.publish(|root| {
                root.container("ippmd-marking:marking-block", |event| {
                    state::block(event.leaf("flow", flow).leaf("id", id), &block);
                });
            });
        }
        for (name, id, outcome) in results {
            self.notifier.publish(|root| {
                root.container("ippmd-marking:marking-result", |event| {
                    state::result(event.leaf("measurement", name).leaf("id", id), &outcome);
                });
            });
        }
    }
}
