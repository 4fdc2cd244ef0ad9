//! Keeps the sockets of listeners in systemd's store, and takes over those of the process before.
//!
//! A socket's name is its endpoint and its place in its group, such as `udp 192.0.2.2 862 0 0 0 0/1/2`. Releases
//! must agree on that. A group is taken over whole and is steered as it was, even with another number of threads: the
//! datagrams that wait for one peer and those that follow must meet the same task.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::{BindError, Binding, Open, SocketGroup, Table};
use crate::compact::{Compact, Reader, Writer, compact_struct};
use crate::engine::files::FileClaim;
use crate::sys::fd_store::{self, Inherited};
use crate::sys::scope::{NetworkId, ScopeId};
use crate::sys::socket;
use crate::sys::udp::{Peer, Socket, Steering};

/// systemd passes all names in one variable, and cannot start the agent if that exceeds 128 KiB. Each has up to 104
/// bytes.
const MAX_SOCKETS: usize = 1024;

/// How long a port may seem to be in use after its sockets were taken out of the store.
const CLOSING: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Store {
    /// By the name of their group, until that is bound. Each has its own name.
    inherited: BTreeMap<String, Vec<(String, OwnedFd)>>,
    saved: Vec<SavedGroup>,
    /// How many sockets each of our groups has in the store.
    groups: HashMap<String, usize>,
    /// When sockets of a port were last taken out.
    removed: HashMap<u16, Instant>,
    has_overflowed: bool,
}

/// What the kernel cannot tell the next process of a stored group.
#[derive(Debug, PartialEq)]
pub(crate) struct SavedGroup {
    pub name: String,
    /// Of the port's steering.
    pub exceptions: Vec<Peer>,
    /// The kernel's count for each socket.
    pub drops: Vec<u32>,
}

compact_struct!(SavedGroup { name, exceptions, drops });

/// The sockets that an endpoint has inherited, in their order, each with the drops that have been counted.
pub(super) struct Adopted {
    sockets: Vec<(Socket, FileClaim, u32)>,
    pub steering: Option<Steering>,
}

impl Binding {
    /// The same in every process that has these sockets.
    pub fn name(&self) -> String {
        self.0.group.name()
    }
}

impl Table {
    /// From now on the sockets of listeners go into the store.
    pub fn use_store(&self, inherited: Inherited, saved: Vec<SavedGroup>) {
        let mut store = Store { saved, ..Store::default() };
        for (name, file) in inherited {
            let group = name.split('/').next().unwrap_or_default().to_owned();
            store.inherited.entry(group).or_default().push((name, file));
        }
        self.open.lock().store = Some(Box::new(store));
    }

    /// Closes the inherited sockets that nothing has bound.
    pub fn release_inherited(&self) {
        let mut open = self.open.lock();
        let Some(store) = open.store() else { return };
        store.saved = Vec::new();
        for (group, files) in std::mem::take(&mut store.inherited) {
            info!("the stored file {group:?} is no longer used, and is closed");
            let port = group.split(' ').nth(2).and_then(|it| it.parse().ok()).unwrap_or(0);
            store.remove(port, files.into_iter().map(|(name, _)| name));
        }
    }

    /// From now on a socket that is closed stays in the store.
    pub fn leave_store(&self) -> Vec<SavedGroup> {
        let mut open = self.open.lock();
        let Some(store) = open.store.take() else { return Vec::new() };
        let mut saved = Vec::new();
        for port in open.ports.values() {
            for entry in port.endpoints.values().filter(|it| store.groups.contains_key(&it.group.name())) {
                let members = entry.group.members.lock();
                saved.push(SavedGroup {
                    name: entry.group.name(),
                    exceptions: port.steering.iter().flat_map(|it| it.exceptions.clone()).collect(),
                    drops: members.iter().map(|it| socket::drops(&it.socket).unwrap_or(0)).collect(),
                });
            }
        }
        saved
    }

    /// Nothing if the endpoint has inherited no sockets that fit its port. It is then free to be bound.
    pub(super) fn adopt(
        &self,
        open: &mut Open,
        address: SocketAddr,
        scope: ScopeId,
        is_further: bool,
    ) -> Option<Adopted> {
        let store = open.store()?;
        let name = group_name(address, scope);
        let mut files = store.inherited.remove(&name)?;
        let saved = store.saved.iter().position(|it| it.name == name).map(|it| store.saved.swap_remove(it));
        let (exceptions, drops) = saved.map(|it| (it.exceptions, it.drops)).unwrap_or_default();
        let (count, names): (_, Vec<_>) = (files.len(), files.iter().map(|it| it.0.clone()).collect());
        let steering = (scope.network.member_link == 0).then_some(Steering { sockets: count, exceptions });
        let needed = match open.ports.get_mut(&super::PortId::new(address, scope)) {
            _ if steering.is_none() => 1,
            Some(port) => {
                self.share(port);
                port.steering.as_ref().map_or(1, |it| it.sockets)
            }
            None => count,
        };
        let take = |number| {
            let own = socket_name(&name, number, count);
            let found = files.iter().position(|it| it.0 == own).filter(|_| count == needed && !is_further);
            let found = found.ok_or_else(|| io::Error::other("they are not those that the port needs"))?;
            let socket = Socket::inherit(files.swap_remove(found).1, address, scope)?;
            let drops = drops.get(number).copied().map_or_else(|| socket::drops(&socket), Ok)?;
            Ok((socket, self.files.claim().map_err(io::Error::other)?, drops))
        };
        let sockets: io::Result<Vec<_>> = (0..count).map(take).collect();
        let store = open.store()?;
        match sockets {
            Ok(sockets) => {
                if steering.is_some() && count != self.mailboxes.len() {
                    info!("{address} keeps its {count} sockets until the agent is stopped and started");
                }
                store.groups.insert(name, count);
                Some(Adopted { sockets, steering })
            }
            Err(cause) => {
                warn!(
                    "the stored sockets of {address} are closed, with the probes that wait in them: {cause}"
                );
                store.remove(address.port(), names.into_iter());
                None
            }
        }
    }

    pub(super) fn add_adopted(&self, group: &SocketGroup, adopted: Adopted) -> Result<(), BindError> {
        for (number, (socket, file, drops)) in adopted.sockets.into_iter().enumerate() {
            self.add_member(group, socket, file)?;
            let (mailbox, key) = group.member(number);
            mailbox.post(move |worker| worker.count_drops_from(key, drops));
        }
        Ok(())
    }
}

impl Open {
    pub(super) fn store(&mut self) -> Option<&mut Store> {
        self.store.as_deref_mut().filter(|_| fd_store::IS_BUILT)
    }
}

impl Store {
    /// The group has all the sockets that it will have.
    pub fn add(&mut self, group: &SocketGroup) {
        let (name, members) = (group.name(), group.members.lock());
        if self.groups.contains_key(&name) {
            return;
        }
        if self.groups.values().sum::<usize>() + members.len() > MAX_SOCKETS {
            if !std::mem::replace(&mut self.has_overflowed, true) {
                let endpoint = &group.endpoint;
                warn!(
                    "only {MAX_SOCKETS} sockets outlast a restart, and not those of {endpoint} or later ones"
                );
            }
            return;
        }
        for (number, member) in members.iter().enumerate() {
            fd_store::add(&socket_name(&name, number, members.len()), member.socket.as_fd());
        }
        self.groups.insert(name, members.len());
    }

    /// The group is about to be closed.
    pub fn remove_group(&mut self, group: &SocketGroup) {
        let Some((name, count)) = self.groups.remove_entry(&group.name()) else { return };
        self.remove(group.endpoint.address.port(), (0..count).map(|it| socket_name(&name, it, count)));
        group.members.lock().iter().for_each(|member| member.socket.stop_receiving());
    }

    /// For a port that is in use. Returns whether that may be systemd's doing, after waiting a moment if so.
    ///
    /// An inherited socket does not give way, since an endpoint that is bound later may need it.
    pub fn wait_for_port(&self, port: u16) -> bool {
        let may_end = self.removed.get(&port).is_some_and(|removed| removed.elapsed() < CLOSING);
        if may_end {
            std::thread::sleep(Duration::from_millis(2));
        }
        may_end
    }

    fn remove(&mut self, port: u16, names: impl Iterator<Item = String>) {
        names.for_each(|name| fd_store::remove(&name));
        self.removed.retain(|_, removed| removed.elapsed() < CLOSING);
        self.removed.insert(port, Instant::now());
    }
}

impl SocketGroup {
    fn name(&self) -> String {
        group_name(self.endpoint.address, self.scope.id)
    }
}

/// The kernel gives a namespace's number to no other while a socket is open in it.
fn group_name(address: SocketAddr, scope: ScopeId) -> String {
    let ScopeId { network: NetworkId { namespace, vrf, member_link }, interface } = scope;
    let (host, port) = (address.ip().to_string().replace(':', "-"), address.port());
    format!("udp {host} {port} {namespace} {vrf} {interface} {member_link}")
}

fn socket_name(group: &str, number: usize, count: usize) -> String {
    format!("{group}/{number}/{count}")
}

impl Compact for Peer {
    fn write(&self, out: &mut Writer) {
        out.put(&SocketAddr::new(self.address, 0)).put(&self.port);
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { address: input.take::<SocketAddr>()?.ip(), port: input.take()? })
    }
}
