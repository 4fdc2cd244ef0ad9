//! The Server, and the sessions that it grants to the Session-Reflector.

mod connection;
pub(super) mod dialogue;
pub(super) mod handshake;
mod listeners;
mod sessions;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

pub(super) use connection::Connection;
use dialogue::Timers;
pub(super) use listeners::Listeners;
use parking_lot::Mutex;
pub(super) use sessions::{Phase, Sessions};
use tokio::sync::watch;

use super::crypto::Secret;
use super::message::Accept;
use super::mode::Modes;
use super::services::Services;
use crate::auth::Sources;
use crate::engine::Endpoint;
use crate::sys::clock;
use crate::sys::scope::{Instance, NetworkId, Scope, ScopeId};
use crate::sys::udp::Treatment;
use crate::time::{Format, Monotonic, Nanos, SECOND, Timestamp};

/// Keeps a flood of failures from becoming a flood in the log.
const TIME_BETWEEN_WARNINGS: Nanos = 5 * SECOND;

pub(super) struct Server {
    services: Arc<Services>,
    /// Absent while the server is off.
    policy: watch::Sender<Option<Arc<Policy>>>,
    /// In NTP format.
    start_time: u64,
    pub connections: Mutex<BTreeMap<Ends, Connection>>,
    pub sessions: Mutex<Sessions>,
    pub statistics: Mutex<Statistics>,
}

/// The configuration of the server and the reflector.
pub(super) struct Policy {
    pub instances: BTreeSet<Instance>,
    /// In each of them.
    pub listen: Vec<Endpoint>,
    pub dscp: Option<u8>,
    pub count_exponent: u8,
    pub max_count_exponent: u8,
    pub modes: Modes,
    pub keys: BTreeMap<String, Secret>,
    /// Anyone, if absent.
    pub clients: Option<Sources>,
    pub third_party_senders: bool,
    pub translated_senders: bool,
    pub micro_sessions: bool,
    pub max_connections: Limit,
    pub max_sessions: Limit,
    pub timers: Timers,
    /// The reflector is enabled.
    pub reflecting: bool,
    /// Of replies.
    pub treatment: Treatment,
}

#[derive(Clone, Copy)]
pub(super) struct Limit {
    /// The leaf that sets it.
    pub name: &'static str,
    pub total: usize,
    pub per_client: usize,
}

/// Where a connection has come in, and its sessions are bound.
#[derive(Clone)]
pub(super) struct Network {
    pub scope: Scope,
    id: ScopeId,
}

/// The two ends of a connection or of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ends {
    pub network: NetworkId,
    pub remote: SocketAddr,
    pub local: SocketAddr,
}

#[derive(Clone, Default)]
pub(super) struct Statistics {
    pub accepted_connections: u64,
    pub refused_connections: u64,
    pub broken_connections: u64,
    pub accepted_sessions: u64,
    pub refused_sessions: u64,
    pub last_failure: Option<(Timestamp, IpAddr, Instance, String)>,
    warned: Option<Monotonic>,
}

/// What a client is told, and the reason, which the protocol cannot carry.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{reason}")]
pub(super) struct Refusal {
    pub accept: Accept,
    pub reason: String,
}

impl Server {
    pub fn new(services: Arc<Services>) -> Self {
        let start_time = Format::Ntp.encode(clock::wall(), 0);
        Self {
            services,
            policy: watch::Sender::default(),
            start_time,
            connections: Mutex::default(),
            sessions: Mutex::default(),
            statistics: Mutex::default(),
        }
    }

    pub fn policy(&self) -> Option<Arc<Policy>> {
        self.policy.borrow().clone()
    }

    /// Each open connection ends if the new policy would not have admitted it.
    pub fn set_policy(&self, policy: Option<Policy>) {
        let reflecting = policy.as_ref().is_some_and(|policy| policy.reflecting);
        self.policy.send_replace(policy.map(Arc::new));
        if !reflecting {
            self.sessions.lock().clear();
        }
    }

    fn note_failure(
        &self,
        client: IpAddr,
        network: &Network,
        counter: fn(&mut Statistics) -> &mut u64,
        reason: String,
    ) {
        let mut statistics = self.statistics.lock();
        let now = clock::monotonic();
        *counter(&mut statistics) += 1;
        if statistics.warned.is_none_or(|warned| now - warned >= TIME_BETWEEN_WARNINGS) {
            statistics.warned = Some(now);
            tracing::warn!("TWAMP client {client}{}: {reason}", network.scope.instance.suffix());
        }
        statistics.last_failure = Some((clock::wall(), client, network.scope.instance.clone(), reason));
    }
}

impl Network {
    /// The listener's interface is left out, unless it is what leads to a VRF.
    fn of_listener(scope: &Scope, id: ScopeId) -> Self {
        match id.network.vrf {
            0 => Self { scope: Scope::of(scope.instance.clone()), id: ScopeId { interface: 0, ..id } },
            _ => Self { scope: scope.clone(), id },
        }
    }
}

impl Ends {
    /// The same address in two networks is two clients.
    fn client(&self) -> (NetworkId, IpAddr) {
        (self.network, self.remote.ip())
    }
}

impl Policy {
    fn admit(&self, client: IpAddr) -> Result<(), Refusal> {
        match self.clients.as_ref().is_none_or(|clients| clients.admit(client)) {
            true => Ok(()),
            false => Err(Refusal::new(Accept::Failure, "its address is not in allowed-client")),
        }
    }
}

impl Limit {
    /// Whether there is room for one more.
    fn check(self, in_all: usize, of_client: usize) -> Result<(), Refusal> {
        let Self { name, total, per_client } = self;
        if in_all >= total {
            Err(Refusal::new(Accept::TemporaryLimit, format!("{name} ({total}) is reached")))
        } else if of_client >= per_client {
            Err(Refusal::new(Accept::TemporaryLimit, format!("{name}-per-client ({per_client}) is reached")))
        } else {
            Ok(())
        }
    }
}

impl Refusal {
    pub fn new(accept: Accept, reason: impl Into<String>) -> Self {
        Self { accept, reason: reason.into() }
    }

    pub fn unsupported(reason: impl Into<String>) -> Self {
        Self::new(Accept::NotSupported, reason)
    }
}
