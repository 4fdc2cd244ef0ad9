//! The management side's table of open sockets.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Weak};
use std::{fmt, io};

use nix::net::if_::{if_indextoname, if_nametoindex};
use parking_lot::Mutex;

use super::Engine;
use super::port::Port;
use super::worker::Mailbox;
use crate::sys::udp::Socket;

/// Open files that are left for management sessions and the store.
const RESERVED_FILES: u64 = 256;

/// Where a socket is bound.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint {
    /// Port zero picks a free port.
    pub address: SocketAddr,
    /// Also the zone of a link-local address.
    pub interface: Option<Box<str>>,
}

impl Endpoint {
    fn interface_index(&self) -> Option<u32> {
        if_nametoindex(self.interface.as_deref()?).ok()
    }
}

pub(crate) fn interface_name(index: u32) -> Option<Box<str>> {
    Some(if_indextoname(index).ok()?.to_str().ok().filter(|name| !name.is_empty())?.into())
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.address)?;
        if let Some(name) = &self.interface {
            write!(f, " on {name}")?;
        }
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BindError {
    #[error("{0} is in use by another program")]
    InUse(Endpoint),
    #[error("the address {} is not on this machine", .0.address.ip())]
    NoAddress(Endpoint),
    #[error("there is no interface named {0}")]
    NoInterface(Box<str>),
    #[error("this machine has no IPv6")]
    NoFamily,
    #[error("binding {0} is not permitted; a port below 1024 needs CAP_NET_BIND_SERVICE")]
    NotPermitted(Endpoint),
    #[error(
        "the limit of {0} open files allows no further test socket; raise it (LimitNOFILE, or ulimit -Hn), \
         or let tests share a source address and port"
    )]
    TooManyFiles(u64),
    #[error("cannot bind {0}: {1}")]
    Other(Endpoint, io::Error),
}

impl BindError {
    pub fn new(endpoint: &Endpoint, error: io::Error) -> Self {
        let endpoint = endpoint.clone();
        match error.raw_os_error() {
            Some(libc::EADDRINUSE) => Self::InUse(endpoint),
            Some(libc::EADDRNOTAVAIL) => Self::NoAddress(endpoint),
            Some(libc::ENODEV) => Self::NoInterface(endpoint.interface.unwrap_or_default()),
            Some(libc::EAFNOSUPPORT) => Self::NoFamily,
            Some(libc::EACCES) => Self::NotPermitted(endpoint),
            _ => Self::Other(endpoint, error),
        }
    }

    /// Whether the machine only lacks an address or an interface, which may yet appear.
    pub fn is_not_on_host(&self) -> bool {
        matches!(self, Self::NoAddress(_) | Self::NoInterface(_) | Self::NoFamily)
    }
}

/// A share in an open socket.
#[derive(Clone)]
pub(crate) struct Binding(Arc<Lease>);

struct Lease {
    endpoint: Endpoint,
    interface: Option<u32>,
    key: usize,
    mailbox: Mailbox,
    open: Arc<Mutex<Open>>,
}

impl Binding {
    pub fn address(&self) -> SocketAddr {
        self.0.endpoint.address
    }

    /// Whether another binding has the same socket.
    pub fn is_shared(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// The index that the endpoint's interface had when the socket was opened.
    pub fn interface(&self) -> Option<u32> {
        self.0.interface
    }

    /// Whether the interface has gone since. The socket is then deaf, even to a new one of the same name.
    pub fn is_stale(&self) -> bool {
        self.0.endpoint.interface_index() != self.0.interface
    }

    pub(super) fn key(&self) -> usize {
        self.0.key
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let key = self.key;
        let port = self.endpoint.address.port();
        let mut open = self.open.lock();
        if let Some(sockets) = open.ports.get_mut(&port) {
            sockets.retain(|_, entry| entry.key != key);
            if sockets.is_empty() {
                open.ports.remove(&port);
            }
        }
        open.count -= 1;
        open.closing = true;
        self.mailbox.post(move |worker| worker.close_socket(key));
    }
}

/// One of the open files that measurement may use, given back on drop.
pub(crate) struct FileClaim(Arc<Mutex<Open>>);

impl Drop for FileClaim {
    fn drop(&mut self) {
        self.0.lock().count -= 1;
    }
}

pub(super) struct Table {
    open: Arc<Mutex<Open>>,
    file_limit: u64,
}

#[derive(Default)]
struct Open {
    ports: HashMap<u16, HashMap<Endpoint, Entry>>,
    count: u64,
    /// A packet thread may still hold a socket that is no longer listed.
    closing: bool,
}

struct Entry {
    key: usize,
    interface: Option<u32>,
    lease: Weak<Lease>,
    socket: Arc<Socket>,
}

impl Table {
    pub fn new(file_limit: u64) -> Self {
        Self { open: Arc::default(), file_limit }
    }

    pub fn bind(&self, endpoint: &Endpoint, engine: &Engine) -> Result<Binding, BindError> {
        let interface = endpoint.interface_index();
        let mut open = self.open.lock();
        if std::mem::take(&mut open.closing) {
            engine.flush();
        }
        let neighbours = open.ports.get(&endpoint.address.port());
        let same =
            neighbours.and_then(|sockets| sockets.get(endpoint)).filter(|same| same.interface == interface);
        if let Some(lease) = same.and_then(|same| same.lease.upgrade()) {
            return Ok(Binding(lease));
        }
        self.check_room(&open)?;
        let (socket, address) = open_socket(endpoint, neighbours).map_err(|e| self.explain(endpoint, e))?;

        let key = socket.as_fd().as_raw_fd() as usize;
        let mailbox = engine.mailbox(address.port()).clone();
        mailbox.watch(&socket, key).map_err(|error| self.explain(endpoint, error))?;
        let port = Port::new(socket.clone(), address);
        mailbox.post(move |worker| worker.open_socket(key, port));
        let endpoint = Endpoint { address, ..endpoint.clone() };
        let lease =
            Arc::new(Lease { endpoint: endpoint.clone(), interface, key, mailbox, open: self.open.clone() });
        let entry = Entry { key, interface, lease: Arc::downgrade(&lease), socket };
        open.ports.entry(address.port()).or_default().insert(endpoint, entry);
        open.count += 1;
        Ok(Binding(lease))
    }

    pub fn claim_file(&self) -> Result<FileClaim, BindError> {
        let mut open = self.open.lock();
        self.check_room(&open)?;
        open.count += 1;
        Ok(FileClaim(self.open.clone()))
    }

    fn check_room(&self, open: &Open) -> Result<(), BindError> {
        let has_room = open.count < self.file_limit - RESERVED_FILES.min(self.file_limit / 2);
        if has_room { Ok(()) } else { Err(BindError::TooManyFiles(self.file_limit)) }
    }

    fn explain(&self, endpoint: &Endpoint, error: io::Error) -> BindError {
        match error.raw_os_error() {
            Some(libc::EMFILE) => BindError::TooManyFiles(self.file_limit),
            _ => BindError::new(endpoint, error),
        }
    }
}

/// Our own sockets may overlap, such as one on every address and one on a single address. They allow it
/// only for the moment of binding, so that no other program can join them, nor they another program.
fn open_socket(
    endpoint: &Endpoint,
    neighbours: Option<&HashMap<Endpoint, Entry>>,
) -> io::Result<(Arc<Socket>, SocketAddr)> {
    let socket = Arc::new(Socket::new(endpoint.address.ip(), endpoint.interface.as_deref())?);
    let mut outcome = socket.bind(endpoint.address);
    if let Some(neighbours) = neighbours
        && outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
    {
        let own = endpoint.address.ip();
        let overlapping = neighbours.iter().filter(|(other, _)| {
            let other = other.address.ip();
            own.is_ipv4() == other.is_ipv4()
                && (own == other || own.is_unspecified() || other.is_unspecified())
        });
        let mut group: Vec<_> = overlapping.map(|(_, entry)| &entry.socket).collect();
        if !group.is_empty() {
            group.push(&socket);
            let allow = |allow| group.iter().try_for_each(|socket| socket.allow_overlap(allow));
            outcome = allow(true).and_then(|()| socket.bind(endpoint.address));
            allow(false)?;
        }
    }
    outcome.map(|address| (socket, address))
}
