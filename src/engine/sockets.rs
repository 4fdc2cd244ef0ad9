//! The management side's table of open sockets, and of the threads that serve each port.
//!
//! A port number starts on one thread, its home. It becomes *shared* with its first listener, or once one of its
//! sockets has two sessions. Each of its endpoints then gets a socket on every thread, and the kernel steers a datagram
//! to the thread of its source. Each network namespace has ports of its own, while VRFs share those of their namespace.
//! So has each member link, and those always stay on one thread.
//!
//! The further source ports of a sweep count as endpoints of its first port. So they have the same home, are shared and
//! steered along with it, and a session has all its sockets on one thread.

mod stored;
mod unlisted;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use smallvec::SmallVec;
pub(crate) use stored::SavedGroup;

use super::endpoint::{BindError, Endpoint};
use super::files::{FileClaim, Files};
use super::port::{Port, SocketKind};
use super::routes::Route;
use super::worker::Mailbox;
use crate::sys::netlink::MacAddress;
use crate::sys::scope::{NetworkId, ResolvedScope, ScopeId};
use crate::sys::udp::{Peer, Socket, Steering};

/// A port that has sessions on more local addresses than this when it becomes shared stays on its home thread. Each
/// is an exception in the steering program.
const MAX_EXCEPTIONS: usize = 64;

/// A share in the sockets of an endpoint.
#[derive(Clone)]
pub(crate) struct Binding(Arc<Lease>);

struct Lease {
    group: Arc<SocketGroup>,
    open: Arc<Mutex<Open>>,
    /// On a member link: the same endpoint on the whole aggregate. That keeps the port from other programs, and takes
    /// the copy that the kernel's IP layer gets of each datagram.
    aggregate: Option<Binding>,
}

/// The sockets that are bound to one endpoint.
struct SocketGroup {
    kind: SocketKind,
    /// With the names that it was first bound by.
    endpoint: Endpoint,
    scope: ResolvedScope,
    /// Its own port, unless that is a further one of a sweep.
    first_port: u16,
    /// In the order of binding. The first is on the home thread, and each further one on the next thread.
    members: Mutex<SmallVec<[Member; 1]>>,
    tasks: AtomicUsize,
}

struct Member {
    socket: Arc<Socket>,
    mailbox: Mailbox,
    _file: FileClaim,
}

/// A thread that is to run a task, and the keys of the task's sockets there.
pub(super) type Placement = (Mailbox, SmallVec<[usize; 2]>);

pub(super) struct Table {
    open: Arc<Mutex<Open>>,
    mailboxes: Vec<Mailbox>,
    pub files: Arc<Files>,
}

#[derive(Default)]
struct Open {
    ports: HashMap<PortId, PortSockets>,
    raw_icmp: HashMap<(SocketAddr, ScopeId), Weak<Lease>>,
    /// A packet thread may still hold a socket that is no longer listed.
    closing: bool,
    /// Only under systemd.
    store: Option<Box<stored::Store>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PortId {
    namespace: u32,
    member_link: u32,
    number: u16,
}

#[derive(Default)]
struct PortSockets {
    endpoints: HashMap<(SocketAddr, ScopeId), Entry>,
    /// Once it is shared, and for as long as it has a socket.
    steering: Option<Steering>,
}

struct Entry {
    lease: Weak<Lease>,
    group: Arc<SocketGroup>,
    /// Of its latest session.
    peer: Option<Peer>,
}

impl Binding {
    pub fn address(&self) -> SocketAddr {
        self.0.group.endpoint.address
    }

    /// Whether another binding has the same sockets, or the port is shared.
    pub fn is_shared(&self) -> bool {
        if self.0.aggregate.as_ref().is_some_and(Self::is_shared) {
            return true;
        }
        let open = self.0.open.lock();
        let port = open.ports.get(&self.0.group.port());
        Arc::strong_count(&self.0) > 1 || port.is_some_and(|port| port.steering.is_some())
    }

    /// What the endpoint's scope resolved to.
    pub fn scope(&self) -> ScopeId {
        self.0.group.scope.id
    }

    pub fn resolved_scope(&self) -> &ResolvedScope {
        &self.0.group.scope
    }

    /// On a member link: see [`ResolvedScope::next_hop`].
    pub fn next_hop(&self, destination: SocketAddr, waits: bool) -> Option<MacAddress> {
        let scope = &self.0.aggregate.as_ref()?.0.group.scope;
        let found = scope.next_hop(self.address(), destination, waits);
        found.inspect_err(|cause| tracing::debug!("cannot find the way to {destination}: {cause}")).ok()?
    }

    /// How the datagrams of its port are spread over the sockets.
    pub(super) fn steering(&self) -> Option<Steering> {
        self.0.open.lock().ports.get(&self.0.group.port())?.steering.clone()
    }

    /// A task that was placed with it has ended.
    pub(super) fn count_detached(&self) {
        self.0.group.tasks.fetch_sub(1, Relaxed);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let key = self.group.key();
        let mut open = self.open.lock();
        if let Some(PortSockets { endpoints, .. }) = open.ports.get_mut(&self.group.port()) {
            // The endpoint may have been bound again while this waited for the lock.
            if endpoints.get(&key).is_some_and(|entry| Arc::ptr_eq(&entry.group, &self.group)) {
                endpoints.remove(&key);
            }
            if endpoints.is_empty() {
                open.ports.remove(&self.group.port());
            }
        }
        open.close(&self.group);
    }
}

impl Table {
    pub fn new(file_limit: u64, mailboxes: Vec<Mailbox>) -> Self {
        Self { open: Arc::default(), mailboxes, files: Files::new(file_limit) }
    }

    pub fn bind(&self, endpoint: &Endpoint) -> Result<Binding, BindError> {
        let scope = endpoint.scope.resolve()?;
        if scope.id.network.member_link == 0 {
            return self.bind_within(endpoint, scope, None, None);
        }
        let aggregate = self.bind_within(endpoint, scope.without_member(), None, None)?;
        self.bind_within(
            &Endpoint { address: aggregate.address(), ..endpoint.clone() },
            scope,
            Some(aggregate),
            None,
        )
    }

    /// The same endpoint as `first`, which is on no member link, at a further `port` of a sweep.
    pub fn bind_further(&self, first: &Binding, port: u16) -> Result<Binding, BindError> {
        let group = &first.0.group;
        let mut endpoint = group.endpoint.clone();
        endpoint.address.set_port(port);
        self.bind_within(&endpoint, group.scope.clone(), None, Some(group.first_port))
    }

    fn bind_within(
        &self,
        endpoint: &Endpoint,
        scope: ResolvedScope,
        aggregate: Option<Binding>,
        first_port: Option<u16>,
    ) -> Result<Binding, BindError> {
        let mut open = self.open.lock();
        if std::mem::take(&mut open.closing) {
            self.mailboxes.iter().for_each(Mailbox::flush);
        }
        let own = PortId::new(endpoint.address, scope.id);
        let id = PortId { number: first_port.unwrap_or(own.number), ..own };
        let port = open.ports.get(&id);
        let same = port.and_then(|port| port.endpoints.get(&(endpoint.address, scope.id)));
        if let Some(lease) = same.and_then(|it| it.lease.upgrade()) {
            return Ok(Binding(lease));
        }
        let new_group = |address: SocketAddr| SocketGroup {
            kind: SocketKind::Udp,
            endpoint: Endpoint { address, ..endpoint.clone() },
            scope: scope.clone(),
            first_port: first_port.unwrap_or(address.port()),
            members: Mutex::default(),
            tasks: 0.into(),
        };
        let group;
        if let Some(mut adopted) = self.adopt(&mut open, endpoint.address, scope.id, first_port.is_some()) {
            group = new_group(endpoint.address);
            let steering = adopted.steering.take();
            self.add_adopted(&group, adopted).inspect_err(|_| open.close(&group))?;
            let port = open.ports.entry(id).or_default();
            port.steering = port.steering.take().or(steering);
        } else {
            let file = self.files.claim()?;
            let opened = match aggregate {
                Some(_) => Socket::on_member_link(endpoint.address, &scope).map(|it| (it, endpoint.address)),
                None => open.open_socket(endpoint.address, &scope, id),
            };
            let (socket, address) = opened.map_err(|error| match self.explain(endpoint, error) {
                BindError::InUse(endpoint) if open.has_elsewhere(own, id) => BindError::InSweep(endpoint),
                error => error,
            })?;
            group = new_group(address);
            self.add_member(&group, socket, file)?;
        }
        if let Some(steering) = open.ports.get(&group.port()).and_then(|port| port.steering.as_ref()) {
            if steering.sockets > group.members.lock().len() {
                self.spread(&group, steering, Files::claim).inspect_err(|_| group.close_from(0))?;
            }
            self.allow_spare_sockets(&group, steering);
        }
        let group = Arc::new(group);
        let lease = Arc::new(Lease { group: group.clone(), open: self.open.clone(), aggregate });
        let entry = Entry { lease: Arc::downgrade(&lease), group: group.clone(), peer: None };
        open.ports.entry(group.port()).or_default().endpoints.insert(group.key(), entry);
        Ok(Binding(lease))
    }

    /// The thread that gets the datagrams of the session's peer, on `binding` and on the `further` ports of a sweep.
    pub fn place_session(&self, route: Route, binding: &Binding, further: &[Binding]) -> Placement {
        let group = &binding.0.group;
        let peer = route.peer.map(|address| Peer { address, port: route.peer_port });
        let mut open = self.open.lock();
        let mut number = 0;
        if let Some(port) = open.ports.get_mut(&group.port()).filter(|_| group.kind == SocketKind::Udp) {
            if group.tasks.load(Relaxed) > 0 {
                self.share(port);
            }
            if let Some(entry) = port.endpoints.get_mut(&group.key()) {
                entry.peer = peer;
            }
            if let Some((steering, peer)) = port.steering.as_mut().zip(peer) {
                number = steering.socket_of(peer).unwrap_or_else(|| {
                    // It takes any port of its peer, and found this one unshared when it bound it.
                    steering.exceptions.push(peer);
                    port.endpoints.values().for_each(|entry| _ = entry.group.steer(steering));
                    0
                });
            }
        }
        group.tasks.fetch_add(1, Relaxed);
        let (mailbox, key) = group.member(number);
        (mailbox, [key].into_iter().chain(further.iter().map(|it| it.0.group.member(number).1)).collect())
    }

    /// Every thread that gets datagrams of the port.
    pub fn place_listener(&self, bindings: &[Binding]) -> Vec<Placement> {
        let mut open = self.open.lock();
        if let Some(port) = bindings.first().and_then(|first| open.ports.get_mut(&first.0.group.port())) {
            self.share(port);
        }
        let mut placements: Vec<Placement> = Vec::new();
        for Binding(lease) in bindings {
            lease.group.tasks.fetch_add(1, Relaxed);
            if let Some(store) = open.store() {
                store.add(&lease.group);
            }
            for (number, member) in lease.group.members.lock().iter().enumerate() {
                // An inherited group can have more sockets than there are threads.
                match placements.get_mut(number % self.mailboxes.len()) {
                    Some((_, keys)) => keys.push(member.key()),
                    None => placements.push((member.mailbox.clone(), SmallVec::from_slice(&[member.key()]))),
                }
            }
        }
        placements
    }

    /// The sessions that the port has stay on its home thread. So does everything, if it cannot be spread.
    fn share(&self, port: &mut PortSockets) {
        let groups = || port.endpoints.values().map(|entry| &*entry.group);
        if port.steering.is_some() || groups().any(|group| group.port().member_link != 0) {
            return;
        }
        let in_use = port.endpoints.values().filter(|entry| entry.group.tasks.load(Relaxed) > 0);
        let exceptions = in_use.filter_map(|entry| entry.peer).collect();
        let mut steering = Steering { sockets: self.mailboxes.len(), exceptions };
        if let Err(cause) = self.spread_all(port, &steering) {
            let number = groups().next().map_or(0, |group| group.endpoint.address.port());
            tracing::warn!("UDP port {number} stays on one packet thread: {cause}");
            steering = Steering::FIRST_ONLY;
            groups().for_each(|group| group.close_from(1));
            // A spare socket must not find a place in the group that one of those still holds.
            self.mailboxes.iter().for_each(Mailbox::flush);
        }
        groups().for_each(|group| self.allow_spare_sockets(group, &steering));
        port.steering = Some(steering);
    }

    fn spread_all(&self, port: &PortSockets, steering: &Steering) -> Result<(), String> {
        if steering.sockets == 1 {
            return Ok(());
        }
        if steering.exceptions.len() > MAX_EXCEPTIONS {
            return Err(format!("it already has sessions on more than {MAX_EXCEPTIONS} addresses"));
        }
        let groups = || port.endpoints.values().map(|entry| &*entry.group);
        // A socket can join a group only once all those that overlap it allow that too.
        groups()
            .try_for_each(|group| group.steer(&Steering::FIRST_ONLY))
            .map_err(|error| error.to_string())?;
        groups()
            .try_for_each(|group| self.spread(group, steering, Files::claim_optional))
            .map_err(|it| it.to_string())
    }

    /// Gives the endpoint a socket on each further thread.
    fn spread(
        &self,
        group: &SocketGroup,
        steering: &Steering,
        claim: fn(&Arc<Files>) -> Result<FileClaim, BindError>,
    ) -> Result<(), BindError> {
        let explain = |error| self.explain(&group.endpoint, error);
        group.steer(&Steering::FIRST_ONLY).map_err(explain)?;
        for _ in 1..steering.sockets {
            let file = claim(&self.files)?;
            self.add_member(
                group,
                Socket::join_group(group.endpoint.address, &group.scope).map_err(explain)?,
                file,
            )?;
        }
        group.steer(steering).map_err(explain)
    }

    /// A kernel that cannot steer gets none, since they would take datagrams.
    fn allow_spare_sockets(&self, group: &SocketGroup, steering: &Steering) {
        if group.steer(steering).is_err() {
            return;
        }
        for member in group.members.lock().iter() {
            let (key, files) = (member.key(), self.files.clone());
            member.mailbox.post(move |worker| worker.allow_spare_socket(key, files));
        }
    }

    fn add_member(&self, group: &SocketGroup, socket: Socket, file: FileClaim) -> Result<(), BindError> {
        let mut members = group.members.lock();
        // Scattered, since ports are often numbered in steps of two or ten.
        let PortId { namespace, number, .. } = group.port();
        let home = u32::from(number).wrapping_add(namespace).wrapping_mul(0x9e37_79b9) >> 16;
        let mailbox = self.mailboxes[(home as usize + members.len()) % self.mailboxes.len()].clone();
        let member = Member { socket: Arc::new(socket), mailbox, _file: file };
        let key = member.key();
        member.mailbox.watch(&member.socket, key).map_err(|error| self.explain(&group.endpoint, error))?;
        let mut port = Box::new(Port::new(
            member.socket.clone(),
            group.endpoint.address,
            group.scope.clone(),
            members.is_empty(),
        ));
        port.kind = group.kind;
        port.files = (group.kind == SocketKind::RawIcmp).then(|| self.files.clone());
        member.mailbox.post(move |worker| worker.open_socket(key, port));
        members.push(member);
        Ok(())
    }

    fn explain(&self, endpoint: &Endpoint, error: io::Error) -> BindError {
        match error.raw_os_error() {
            Some(libc::EMFILE) => BindError::TooManyFiles(self.files.limit),
            _ => BindError::new(endpoint, error),
        }
    }
}

impl Open {
    fn open_socket(
        &mut self,
        wanted: SocketAddr,
        scope: &ResolvedScope,
        port: PortId,
    ) -> io::Result<(Socket, SocketAddr)> {
        loop {
            let opened = open_socket(wanted, scope, self.ports.get(&port));
            let is_in_use = opened.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse);
            if !(is_in_use && self.store().is_some_and(|store| store.wait_for_port(wanted.port()))) {
                return opened;
            }
        }
    }

    fn close(&mut self, group: &SocketGroup) {
        if let Some(store) = self.store().filter(|_| group.kind == SocketKind::Udp) {
            store.remove_group(group);
        }
        self.closing = true;
        group.close_from(0);
    }

    /// Whether `port` is open as part of another than `sought`.
    fn has_elsewhere(&self, port: PortId, sought: PortId) -> bool {
        let others = self.ports.iter().filter(|&(&id, _)| id != sought);
        others
            .flat_map(|(_, it)| it.endpoints.keys())
            .any(|&(address, scope)| PortId::new(address, scope) == port)
    }
}

impl PortId {
    fn new(address: SocketAddr, scope: ScopeId) -> Self {
        let NetworkId { namespace, member_link, .. } = scope.network;
        Self { namespace, member_link, number: address.port() }
    }
}

impl SocketGroup {
    fn port(&self) -> PortId {
        PortId { number: self.first_port, ..PortId::new(self.endpoint.address, self.scope.id) }
    }

    /// The thread and the key of a socket, or of the first if it has no such one.
    fn member(&self, number: usize) -> (Mailbox, usize) {
        let members = self.members.lock();
        let member = members.get(number).unwrap_or(&members[0]);
        (member.mailbox.clone(), member.key())
    }

    fn key(&self) -> (SocketAddr, ScopeId) {
        (self.endpoint.address, self.scope.id)
    }

    /// Also lets further sockets join.
    fn steer(&self, steering: &Steering) -> io::Result<()> {
        let members = self.members.lock();
        let Some(first) = members.first() else { return Ok(()) };
        first.socket.steer(steering)?;
        first.socket.allow_group(true)
    }

    fn close_from(&self, number: usize) {
        for member in self.members.lock().drain(number..) {
            let Member { socket, mailbox, .. } = member;
            // The thread must hold the last reference, so that the socket is closed once it has been flushed.
            let key = key_of(&socket);
            drop(socket);
            mailbox.post(move |worker| worker.close_socket(key));
        }
    }
}

impl Member {
    fn key(&self) -> usize {
        key_of(&self.socket)
    }
}

fn key_of(socket: &Socket) -> usize {
    socket.as_fd().as_raw_fd() as usize
}

/// Binds a socket that no other program shares, and that is ready to be steered.
///
/// Our own sockets may overlap, such as one on every address and one on a single address. They allow it
/// only for the moment of binding, so that no other program can join them, nor they another program.
fn open_socket(
    wanted: SocketAddr,
    scope: &ResolvedScope,
    port: Option<&PortSockets>,
) -> io::Result<(Socket, SocketAddr)> {
    let socket = Socket::new(wanted.ip(), scope)?;
    let address = match socket.bind(wanted) {
        Ok(address) => {
            // The kernel makes a group only as a socket binds. Later, that socket would take datagrams of running tests.
            socket.allow_group(true)?;
            socket.begin_group(address, scope)?;
            address
        }
        Err(error) => {
            let own = wanted.ip();
            let overlaps = |entry: &&Entry| {
                let other = entry.group.endpoint.address.ip();
                entry.group.endpoint.address.port() == wanted.port()
                    && own.is_ipv4() == other.is_ipv4()
                    && (own == other || own.is_unspecified() || other.is_unspecified())
                    && scope.id.may_conflict_with(entry.group.scope.id)
            };
            let mut others = Vec::new();
            for entry in port.into_iter().flat_map(|port| port.endpoints.values()).filter(overlaps) {
                others.extend(entry.group.members.lock().iter().map(|member| member.socket.clone()));
            }
            if error.kind() != io::ErrorKind::AddrInUse || others.is_empty() {
                return Err(error);
            }
            let all = || others.iter().map(Arc::as_ref).chain([&socket]);
            let allow = |allow| all().try_for_each(|socket| socket.allow_overlap(allow));
            socket.allow_group(true)?;
            let outcome = allow(true).and_then(|()| socket.bind(wanted));
            allow(false)?;
            outcome?
        }
    };
    socket.allow_group(false)?;
    Ok((socket, address))
}
