//! The reflector's sessions: which requests are granted, and on which port.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::task::AbortHandle;

use super::dialogue::Reflectors;
use super::{Ends, Network, Policy, Refusal, Server};
use crate::engine::{BindError, Binding, Engine, Handle, MemberId, Route, is_link_local};
use crate::sys::clock;
use crate::sys::scope::{Instance, NetworkId, Scope};
use crate::sys::udp::is_unicast;
use crate::time::{Format, Monotonic, Nanos};
use crate::twamp::message::{Accept, Request, Sid};
use crate::twamp::packet::Packets;
use crate::twamp::ports;
use crate::twamp::reflector::{Counters, Reflector};
use crate::twamp::services::sleep_until;

#[derive(Default)]
pub(in crate::twamp) struct Sessions {
    by_ends: BTreeMap<Ends, Session>,
    per_client: HashMap<(NetworkId, IpAddr), usize>,
}

pub(in crate::twamp) struct Session {
    pub sid: Sid,
    pub instance: Instance,
    pub connection: Ends,
    pub dscp: u8,
    pub phase: Phase,
    /// One, or for micro sessions one on each member link.
    reflectors: Vec<Handle<Reflector>>,
}

pub(in crate::twamp) enum Phase {
    Accepted,
    Running,
    /// With the timer that ends it.
    Stopped(AbortHandle),
}

/// Grants the sessions of one connection.
pub(super) struct SessionAllocator {
    pub server: Arc<Server>,
    pub network: Network,
    pub connection: Ends,
}

/// Dropping it ends its session.
pub(super) struct SessionGuard {
    server: Arc<Server>,
    ends: Ends,
    sid: Sid,
}

/// Between which addresses a request may be served.
#[derive(Debug, PartialEq)]
struct Path {
    wanted: Ends,
    /// Probes may come from any port of the sender's address.
    any_port: bool,
}

impl Sessions {
    pub fn ends(&self) -> impl Iterator<Item = &Ends> {
        self.by_ends.keys()
    }

    pub fn get(&self, ends: &Ends) -> Option<&Session> {
        self.by_ends.get(ends)
    }

    pub(super) fn clear(&mut self) {
        *self = Self::default();
    }

    /// A socket for `path`, on the port that was asked for if that will do (RFC 5357, Section 3.5).
    fn bind(&self, engine: &Engine, path: &Path, scope: &Scope) -> Result<Binding, BindError> {
        let Ends { remote, local, .. } = path.wanted;
        // A session that takes any port would take the probes of other tests on a shared one.
        let permitted =
            ports::DYNAMIC.contains(&local.port()) || local.port() == ports::WELL_KNOWN && !path.any_port;
        let asked = (permitted && remote != local && !self.by_ends.contains_key(&path.wanted))
            .then(|| ports::bind(engine, local, scope).ok())
            .flatten()
            .filter(|binding| !(path.any_port && binding.is_shared()));
        asked.map_or_else(|| ports::bind_dynamic(engine, local.ip(), scope), Ok)
    }

    fn insert(&mut self, ends: Ends, session: Session) {
        self.remove(&ends);
        *self.per_client.entry(session.connection.client()).or_default() += 1;
        self.by_ends.insert(ends, session);
    }

    fn remove(&mut self, ends: &Ends) {
        let Some(session) = self.by_ends.remove(ends) else { return };
        if let Entry::Occupied(mut count) = self.per_client.entry(session.connection.client()) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    fn of(&mut self, grant: &SessionGuard) -> Option<&mut Session> {
        self.by_ends.get_mut(&grant.ends).filter(|session| session.sid == grant.sid)
    }
}

impl Session {
    pub fn counters(&self) -> Counters {
        let each = self.reflectors.iter().filter_map(|it| it.call(|reflector, _| reflector.counters()));
        each.reduce(Counters::merge).unwrap_or_default()
    }

    fn answer_until(&self, end: Monotonic) {
        self.reflectors.iter().for_each(|it| it.post(move |reflector, _| reflector.answer_until(end)));
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Phase::Stopped(timer) = &self.phase {
            timer.abort();
        }
    }
}

impl Reflectors for SessionAllocator {
    type Session = SessionGuard;

    fn open(
        &self,
        request: &Request,
        packets: impl Fn(Sid) -> Packets,
    ) -> Result<(SessionGuard, Sid, u16), Refusal> {
        let Self { server, network, connection } = self;
        let engine = &server.services.engine;
        let client = connection.client();
        let mut sessions = server.sessions.lock();
        let policy = server.policy().filter(|policy| policy.reflecting);
        let policy = policy.ok_or_else(|| Refusal::new(Accept::Failure, "the reflector is off"))?;
        let path = Path::of(request, connection, &policy)?;
        // A client that repeats a test on the same ports has no more use for the session that it has stopped.
        if sessions
            .get(&path.wanted)
            .is_some_and(|old| matches!(old.phase, Phase::Stopped(_)) && old.connection.client() == client)
        {
            sessions.remove(&path.wanted);
        }
        policy
            .max_sessions
            .check(sessions.by_ends.len(), sessions.per_client.get(&client).map_or(0, |&count| count))?;

        let scope = path.scope(connection, network)?;
        let (local, bindings) = match request.is_micro {
            true => path.bind_member_links(engine, &scope)?,
            false => {
                sessions.bind(engine, &path, &scope).map(|binding| (binding.address(), vec![binding]))?
            }
        };
        let ends = Ends { local, ..path.wanted };
        let sid = Sid::new(ends.local.ip(), Format::Ntp.encode(clock::wall(), 0), rand::random());
        let exact = Route::between(ends.local, ends.remote);
        let route = Route { peer_port: exact.peer_port.filter(|_| !path.any_port), ..exact };
        let dscp = request.dscp;
        let attach = |binding: Binding| {
            let member = MemberId::of(binding.scope());
            engine.attach(Reflector::new(packets(sid), dscp, policy.treatment, member), route, binding)
        };
        let reflectors = bindings.into_iter().map(attach).collect();
        let connection = *connection;
        let instance = network.scope.instance.clone();
        sessions
            .insert(ends, Session { sid, instance, connection, dscp, phase: Phase::Accepted, reflectors });
        server.statistics.lock().accepted_sessions += 1;
        Ok((SessionGuard { server: server.clone(), ends, sid }, sid, ends.local.port()))
    }

    fn refused(&self, refusal: &Refusal) {
        let reason = format!("a session was refused: {refusal}");
        self.server.note_failure(
            self.connection.remote.ip(),
            &self.network,
            |it| &mut it.refused_sessions,
            reason,
        );
    }

    fn start(&self, grants: &[&SessionGuard]) {
        let mut sessions = self.server.sessions.lock();
        for grant in grants {
            let Some(session) = sessions.of(grant) else { continue };
            session.phase = Phase::Running;
            session.answer_until(Monotonic(Nanos::MAX));
        }
        self.server.services.engine.flush();
    }

    fn last_heard(&self, grant: &SessionGuard) -> Option<Monotonic> {
        self.server.sessions.lock().of(grant)?.counters().last_heard
    }

    fn stop(&self, grant: SessionGuard, end: Monotonic) {
        let mut sessions = self.server.sessions.lock();
        let Some(session) = sessions.of(&grant) else { return drop(sessions) };
        session.answer_until(end);
        let timer = tokio::spawn(async move {
            sleep_until(Some(end)).await;
            drop(grant);
        });
        session.phase = Phase::Stopped(timer.abort_handle());
    }
}

impl Drop for SessionGuard {
    fn drop(&mut self) {
        let mut sessions = self.server.sessions.lock();
        if sessions.of(self).is_some() {
            sessions.remove(&self.ends);
        }
    }
}

impl Path {
    fn of(request: &Request, connection: &Ends, policy: &Policy) -> Result<Self, Refusal> {
        if request.is_micro && !policy.micro_sessions {
            return Err(Refusal::unsupported("it asks for micro sessions; see allow-micro-sessions"));
        }
        let client = connection.remote.ip();
        let said = request.sender.ip().to_canonical();
        let third_party = policy.third_party_senders && !said.is_unspecified();
        let translated = policy.translated_senders && said != client && !third_party;
        let sender = if translated || said.is_unspecified() { client } else { said };
        if sender != client && !third_party {
            return Err(Refusal::unsupported(format!(
                "the sender {said} is not the client; see allow-third-party-senders and allow-translated-senders"
            )));
        }
        let receiver = Some(request.receiver.ip().to_canonical()).filter(|ip| !ip.is_unspecified());
        let receiver = receiver.unwrap_or(connection.local.ip());
        if sender.is_ipv4() != receiver.is_ipv4() || !is_unicast(sender) || !is_unicast(receiver) {
            return Err(Refusal::unsupported(format!(
                "{sender} and {receiver} are not two hosts of one family"
            )));
        }
        let remote = (sender, request.sender.port()).into();
        let local = (receiver, request.receiver.port()).into();
        Ok(Self {
            wanted: Ends { remote, local, ..*connection },
            any_port: translated || request.sender.port() == 0,
        })
    }

    /// A socket on each member of the link aggregate that leads to the sender, and their address. The port is never
    /// shared, since the other tests on it would get copies of the probes.
    fn bind_member_links(
        &self,
        engine: &Engine,
        scope: &Scope,
    ) -> Result<(SocketAddr, Vec<Binding>), BindError> {
        let Ends { remote, local, .. } = self.wanted;
        let scope = scope.towards(local, remote)?;
        let members = scope.member_links()?;
        let aggregate = ports::bind_dynamic(engine, local.ip(), &scope)?;
        let bindings = members.iter().map(|(_, member)| ports::bind(engine, aggregate.address(), member));
        Ok((aggregate.address(), bindings.collect::<Result<_, _>>()?))
    }

    /// A request has no zones, so link-local addresses are on the link of its connection.
    fn scope(&self, connection: &Ends, network: &Network) -> Result<Scope, Refusal> {
        if !is_link_local(self.wanted.local.ip()) && !is_link_local(self.wanted.remote.ip()) {
            return Ok(network.scope.clone());
        }
        let zone = [connection.remote, connection.local].into_iter().find_map(|end| match end {
            SocketAddr::V6(end) => network.scope.interface_name(end.scope_id()),
            SocketAddr::V4(_) => None,
        });
        zone.map(|zone| network.scope.clone().or_interface(Some(zone)))
            .ok_or_else(|| Refusal::unsupported("a link-local session needs a link-local connection"))
    }
}

impl From<BindError> for Refusal {
    fn from(error: BindError) -> Self {
        let accept = if error.is_not_on_host() { Accept::NotSupported } else { Accept::TemporaryLimit };
        Self::new(accept, error.to_string())
    }
}
