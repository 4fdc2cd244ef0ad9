//! Whose answers a prober on the packet threads takes.

use std::net::SocketAddr;

/// Where its probes go, and where they went before its name moved, since answers from there may be on their way.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Destinations([SocketAddr; 2]);

impl Destinations {
    pub fn new(destination: SocketAddr) -> Self {
        Self([destination; 2])
    }

    pub fn move_to(&mut self, destination: SocketAddr) {
        self.0 = [destination, self.0[0]];
    }

    /// The kernel adds the zone to a link-local source, so that is not compared.
    pub fn contains(&self, peer: SocketAddr) -> bool {
        self.0.iter().any(|own| (own.ip(), own.port()) == (peer.ip(), peer.port()))
    }
}
