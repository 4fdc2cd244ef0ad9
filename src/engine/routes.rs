//! Finds the tasks that a datagram may be for, the most specific first.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::sys::cache;
use crate::sys::scope::NetworkId;

/// The datagrams that a task wants. What is absent matches anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Route {
    pub port: u16,
    pub local: Option<IpAddr>,
    pub peer: Option<IpAddr>,
    pub peer_port: Option<u16>,
}

/// Where a route applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Domain {
    /// On all UDP sockets of a network that tasks can share.
    Network(NetworkId),
    /// On the one socket with this key.
    Socket(u32),
}

type Key = (Domain, Route);

/// Which of two tasks with the same route is asked first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// It exchanges packets with one known peer.
    Session,
    /// It answers whoever matches.
    Listener,
}

const PEER: usize = 4;
const PEER_PORT: usize = 2;
const LOCAL: usize = 1;

/// More fields beat fewer. Then the peer's address beats its port, and that beats the local address.
const PRECEDENCE: [usize; 8] =
    [PEER | PEER_PORT | LOCAL, PEER | PEER_PORT, PEER | LOCAL, PEER_PORT | LOCAL, PEER, PEER_PORT, LOCAL, 0];

/// Tasks are known by small numbers. The table holds only those, so that it stays in the cache.
#[derive(Default)]
pub(super) struct Routes {
    /// The first task of each route.
    table: HashTable<u32>,
    /// Datagrams only look keys up, and add none, so a fast hash is safe.
    hasher: RandomState,
    /// By task.
    entries: Vec<Entry>,
    /// The domain, the port and the task of each listener.
    listeners: BTreeSet<(Domain, u16, usize)>,
    /// How many tasks use each combination of fields, so that the others cost no look-up.
    shapes: [usize; 8],
}

#[derive(Clone, Copy)]
struct Entry {
    key: Key,
    role: Role,
    /// With the same key.
    next: Option<u32>,
}

impl Routes {
    pub fn insert(&mut self, domain: Domain, route: Route, role: Role, task: usize) {
        let key = (domain, route);
        let entry = Entry { key, role, next: None };
        self.entries.resize(self.entries.len().max(task + 1), entry);
        let mut tasks: Vec<_> = self.with_key(key).collect();
        tasks.insert(tasks.partition_point(|&other| self.entries[other].role <= role), task);
        self.unlink(key);
        self.entries[task] = entry;
        self.link(key, &tasks);
        self.shapes[route.shape()] += 1;
        self.listeners.extend((role == Role::Listener).then_some((domain, route.port, task)));
    }

    pub fn remove(&mut self, task: usize) {
        let key @ (domain, route) = self.entries[task].key;
        let others: Vec<_> = self.with_key(key).filter(|&other| other != task).collect();
        self.unlink(key);
        self.link(key, &others);
        self.shapes[route.shape()] -= 1;
        self.listeners.remove(&(domain, route.port, task));
    }

    pub fn listeners(&self, domain: Domain, port: u16) -> impl Iterator<Item = usize> {
        self.listeners.range((domain, port, 0)..=(domain, port, usize::MAX)).map(|&(.., task)| task)
    }

    pub fn role(&self, task: usize) -> Role {
        self.entries[task].role
    }

    /// The task is about to get a datagram.
    pub fn prefetch(&self, task: usize) {
        cache::prefetch_at(self.entries.as_ptr().wrapping_add(task));
    }

    /// The first task that exchanges packets between just these two ends.
    pub fn session(&self, domain: Domain, peer: SocketAddr, local: SocketAddr) -> Option<usize> {
        self.with_key((domain, Route::between(local, peer))).next()
    }

    pub fn matching(
        &self,
        domain: Domain,
        peer: SocketAddr,
        local: SocketAddr,
    ) -> impl Iterator<Item = usize> {
        let routes = PRECEDENCE.into_iter().filter(|&shape| self.shapes[shape] > 0).map(move |shape| Route {
            port: local.port(),
            local: (shape & LOCAL != 0).then(|| local.ip()),
            peer: (shape & PEER != 0).then(|| peer.ip()),
            peer_port: (shape & PEER_PORT != 0).then(|| peer.port()),
        });
        routes.flat_map(move |route| self.with_key((domain, route)))
    }

    fn with_key(&self, key: Key) -> impl Iterator<Item = usize> {
        let first =
            self.table.find(self.hasher.hash_one(key), |&task| self.entries[task as usize].key == key);
        std::iter::successors(first.copied(), |&task| self.entries[task as usize].next)
            .map(|task| task as usize)
    }

    fn unlink(&mut self, key: Key) {
        let has_key = |&task: &u32| self.entries[task as usize].key == key;
        if let Ok(first) = self.table.find_entry(self.hasher.hash_one(key), has_key) {
            first.remove();
        }
    }

    fn link(&mut self, key: Key, tasks: &[usize]) {
        let mut first = None;
        for &task in tasks.iter().rev() {
            self.entries[task].next = first.replace(task as u32);
        }
        if let Some(first) = first {
            let hash = |&task: &u32| self.hasher.hash_one(self.entries[task as usize].key);
            self.table.insert_unique(self.hasher.hash_one(key), first, hash);
        }
    }
}

impl Route {
    /// The datagrams from `peer` to `local`, whose address may be unspecified.
    pub fn between(local: SocketAddr, peer: SocketAddr) -> Self {
        let address = Some(local.ip()).filter(|address| !address.is_unspecified());
        Self { port: local.port(), local: address, peer: Some(peer.ip()), peer_port: Some(peer.port()) }
    }

    /// All that comes to a port, or to the identifier of ICMP echo requests.
    pub fn any_peer(port: u16) -> Self {
        Self { port, local: None, peer: None, peer_port: None }
    }

    fn shape(&self) -> usize {
        self.peer.map_or(0, |_| PEER)
            | self.peer_port.map_or(0, |_| PEER_PORT)
            | self.local.map_or(0, |_| LOCAL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_route_comes_first() {
        let peer = "192.0.2.1:50000".parse().unwrap();
        let local = "192.0.2.2:862".parse().unwrap();
        let exact = Route::between(local, peer);
        let any = Route { port: 862, local: None, peer: None, peer_port: None };
        let own = Domain::Network(NetworkId::default());
        let red = Domain::Network(NetworkId { vrf: 7, ..NetworkId::default() });
        let mut routes = Routes::default();
        routes.insert(own, any, Role::Listener, 4);
        routes.insert(own, Route { local: exact.local, ..any }, Role::Listener, 3);
        routes.insert(own, Route { peer: exact.peer, ..any }, Role::Listener, 2);
        routes.insert(own, exact, Role::Listener, 1);
        routes.insert(own, exact, Role::Session, 0);
        routes.insert(own, Route { peer_port: Some(50001), ..exact }, Role::Session, 5);
        routes.insert(own, Route { port: 863, ..any }, Role::Listener, 6);
        routes.insert(red, exact, Role::Session, 7);
        assert_eq!(routes.matching(red, peer, local).collect::<Vec<_>>(), [7]);
        assert_eq!(routes.matching(own, peer, local).collect::<Vec<_>>(), [0, 1, 2, 3, 4]);
        routes.remove(0);
        routes.remove(4);
        assert_eq!(routes.matching(own, peer, local).collect::<Vec<_>>(), [1, 2, 3]);
    }
}
