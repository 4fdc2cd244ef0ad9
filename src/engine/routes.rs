//! Finds the tasks that a datagram may be for, the most specific first.

use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use smallvec::SmallVec;

/// The datagrams that a task wants. What is absent matches anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Route {
    pub port: u16,
    pub local: Option<IpAddr>,
    pub peer: Option<IpAddr>,
    pub peer_port: Option<u16>,
}

/// Which of two tasks with the same route is asked first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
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

#[derive(Default)]
pub(super) struct Routes {
    /// Datagrams only look keys up, and add none, so a fast hash is safe.
    tasks: HashMap<Route, SmallVec<[(Role, usize); 1]>>,
    /// How many tasks use each combination of fields, so that the others cost no look-up.
    shapes: [usize; 8],
}

impl Routes {
    pub fn insert(&mut self, route: Route, role: Role, task: usize) {
        let tasks = self.tasks.entry(route).or_default();
        tasks.insert(tasks.partition_point(|&(other, _)| other <= role), (role, task));
        self.shapes[route.shape()] += 1;
    }

    pub fn remove(&mut self, route: Route, task: usize) {
        let Some(tasks) = self.tasks.get_mut(&route) else { return };
        tasks.retain(|&mut (_, other)| other != task);
        if tasks.is_empty() {
            self.tasks.remove(&route);
        }
        self.shapes[route.shape()] -= 1;
    }

    pub fn matching(&self, peer: SocketAddr, local: SocketAddr) -> impl Iterator<Item = usize> {
        let routes = PRECEDENCE.into_iter().filter(|&shape| self.shapes[shape] > 0).map(move |shape| Route {
            port: local.port(),
            local: (shape & LOCAL != 0).then(|| local.ip()),
            peer: (shape & PEER != 0).then(|| peer.ip()),
            peer_port: (shape & PEER_PORT != 0).then(|| peer.port()),
        });
        routes.filter_map(|route| self.tasks.get(&route)).flatten().map(|&(_, task)| task)
    }
}

impl Route {
    /// The datagrams from `peer` to `local`, whose address may be unspecified.
    pub fn between(local: SocketAddr, peer: SocketAddr) -> Self {
        let address = Some(local.ip()).filter(|address| !address.is_unspecified());
        Self { port: local.port(), local: address, peer: Some(peer.ip()), peer_port: Some(peer.port()) }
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
        let mut routes = Routes::default();
        routes.insert(any, Role::Listener, 4);
        routes.insert(Route { local: exact.local, ..any }, Role::Listener, 3);
        routes.insert(Route { peer: exact.peer, ..any }, Role::Listener, 2);
        routes.insert(exact, Role::Listener, 1);
        routes.insert(exact, Role::Session, 0);
        routes.insert(Route { peer_port: Some(50001), ..exact }, Role::Session, 5);
        routes.insert(Route { port: 863, ..any }, Role::Listener, 6);
        assert_eq!(routes.matching(peer, local).collect::<Vec<_>>(), [0, 1, 2, 3, 4]);
        routes.remove(exact, 0);
        routes.remove(any, 4);
        assert_eq!(routes.matching(peer, local).collect::<Vec<_>>(), [1, 2, 3]);
    }
}
