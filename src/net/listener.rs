//! Accepts TCP connections, and finds whether there is room for them.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use socket2::{Domain, SockRef, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;
use tracing::{info, warn};

use super::{Admission, Full, Permit};
use crate::sys::scope::{Instance, Scope, ScopeError, ScopeId, ScopeWatch};

const BACKLOG: i32 = 1024;
/// When the process is out of files, the waiting connection stays ready and `accept` fails at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);
const TIME_BETWEEN_WARNINGS: Duration = Duration::from_secs(5);

pub(crate) struct Listener {
    /// With the port that was bound, once it has been.
    pub address: SocketAddr,
    scope: Scope,
    /// Whether another listener has the IPv4 side of the port. If none has, `[::]` takes that too.
    is_ipv6_only: bool,
    /// Absent while its network instance is.
    socket: Option<(Arc<TcpListener>, ScopeWatch)>,
    pub(super) port: Port,
    /// Why it has no socket, as that was last logged.
    fault: String,
    warnings: WarningLimiter,
}

/// A connection, its client, and whether there is room for it.
type Accepted = (TcpStream, SocketAddr, Result<Permit, Full>);

/// What others can reach of a listener while its task has it.
#[derive(Clone, Default)]
pub(super) struct Port(Arc<Mutex<Weak<TcpListener>>>);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}{scope}: {cause}{}", hint(cause))]
pub(crate) struct ListenError {
    address: SocketAddr,
    scope: Scope,
    cause: io::Error,
}

impl Listener {
    /// On a kernel without IPv6, `[::]` stands for `0.0.0.0`.
    pub fn bind(address: SocketAddr) -> Result<Self, ListenError> {
        Self::new(address, &Instance::default(), false, &[])
    }

    /// A network instance that does not exist is waited for. The listeners that are `leaving` are not in its way.
    pub(super) fn new(
        address: SocketAddr,
        instance: &Instance,
        is_ipv6_only: bool,
        leaving: &[Port],
    ) -> Result<Self, ListenError> {
        let mut listener = Self {
            address,
            scope: Scope::of(instance.clone()),
            is_ipv6_only,
            socket: None,
            port: Port::default(),
            fault: String::new(),
            warnings: WarningLimiter::default(),
        };
        // Two sockets may overlap if both have SO_REUSEPORT when the second is bound. So the old one serves
        // on, and nothing has to be undone if the new one is not wanted after all.
        let has_port =
            |socket: &Arc<TcpListener>| socket.local_addr().is_ok_and(|it| it.port() == address.port());
        let overlapping: Vec<_> =
            leaving.iter().filter_map(|port| port.0.lock().upgrade()).filter(has_port).collect();
        let share = |is_shared| {
            for socket in &overlapping {
                // If this fails, so does the bind, and that says why.
                _ = SockRef::from(&**socket).set_reuse_port(is_shared);
            }
        };
        share(true);
        let opened = listener.open(!overlapping.is_empty());
        share(false);
        match opened {
            Err(error) if error.lacks_instance() => listener.log_fault(&error),
            opened => opened?,
        }
        Ok(listener)
    }

    fn open(&mut self, shares_port: bool) -> Result<(), ListenError> {
        let listen = |address| listen(address, &self.scope, self.is_ipv6_only, shares_port);
        let (socket, address, id) = match listen(self.address) {
            Err(error)
                if !self.is_ipv6_only && error.lacks_family() && self.address.ip().is_unspecified() =>
            {
                listen((Ipv4Addr::UNSPECIFIED, self.address.port()).into())
            }
            listening => listening,
        }?;
        let socket = Arc::new(socket);
        self.address = address;
        *self.port.0.lock() = Arc::downgrade(&socket);
        self.socket = Some((socket, ScopeWatch::new(self.scope.clone(), id)));
        Ok(())
    }

    fn log_fault(&mut self, error: &ListenError) {
        let fault = error.to_string();
        if fault != self.fault {
            warn!("{fault}; trying again every second");
            self.fault = fault;
        }
    }

    /// Listens anew whenever its network instance has been made anew.
    async fn next_connection(&mut self) -> io::Result<(TcpStream, SocketAddr)> {
        loop {
            match &mut self.socket {
                Some((socket, watch)) => tokio::select! {
                    accepted = socket.accept() => return accepted,
                    () = watch.stale() => self.socket = None,
                },
                None => sleep(RETRY).await,
            }
            match self.open(false) {
                Ok(()) => {
                    self.fault.clear();
                    info!("listening on {}{}", self.address, self.scope);
                }
                Err(error) => self.log_fault(&error),
            }
        }
    }

    pub async fn accept(&mut self, admission: &Arc<Admission>) -> Accepted {
        loop {
            match self.next_connection().await {
                Ok((socket, address)) => return self.admit(socket, address, admission),
                Err(error) => {
                    self.warnings.log(format!("cannot accept a connection: {error}"));
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    /// Stops listening. Returns the connections that were waiting, which the kernel would have reset.
    pub(super) fn close(mut self, admission: &Arc<Admission>) -> Vec<Accepted> {
        let Some((listening, _)) = self.socket.take() else { return Vec::new() };
        let next = || SockRef::from(&*listening).accept().ok();
        let waiting: Vec<_> = std::iter::from_fn(next).take(BACKLOG as usize).collect();
        drop(listening);
        let mut accepted = Vec::new();
        for (socket, address) in waiting {
            let socket = socket.set_nonblocking(true).and_then(|()| TcpStream::from_std(socket.into()));
            if let (Ok(socket), Some(address)) = (socket, address.as_socket()) {
                accepted.push(self.admit(socket, address, admission));
            }
        }
        accepted
    }

    fn admit(&mut self, socket: TcpStream, mut address: SocketAddr, admission: &Arc<Admission>) -> Accepted {
        // An IPv4 client of an IPv6 socket is shown by its own address.
        address.set_ip(address.ip().to_canonical());
        let permit = admission.admit(address.ip());
        if let Err(full) = &permit {
            self.warnings.log(format!("refused a connection from {address}: {full}"));
        }
        (socket, address, permit)
    }
}

/// `[::]` takes IPv4 too, unless another socket, such as our own on `0.0.0.0`, has that side of the port.
fn listen(
    address: SocketAddr,
    scope: &Scope,
    is_ipv6_only: bool,
    shares_port: bool,
) -> Result<(TcpListener, SocketAddr, ScopeId), ListenError> {
    let listen = |only_v6| {
        let scope = scope.resolve()?;
        let socket = scope.socket(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        if shares_port {
            socket.set_reuse_port(true)?;
        }
        if address.is_ipv6() {
            socket.set_only_v6(only_v6)?;
        }
        match socket.bind(&address.into()) {
            // At boot the agent may start before the interface has its address.
            Err(cause) if cause.kind() == io::ErrorKind::AddrNotAvailable => {
                socket.set_freebind_v4(true)?;
                socket.bind(&address.into())?;
                warn!("no interface has the address {}; clients can connect once one does", address.ip());
            }
            bound => bound?,
        }
        socket.listen(BACKLOG)?;
        if shares_port {
            socket.set_reuse_port(false)?;
        }
        let socket = TcpListener::from_std(socket.into())?;
        let bound = socket.local_addr()?;
        Ok((socket, bound, scope.id))
    };
    let listening = listen(is_ipv6_only).or_else(|_: io::Error| listen(true));
    listening.map_err(|cause| ListenError { address, scope: scope.clone(), cause })
}

impl ListenError {
    pub(super) fn in_use(address: SocketAddr, instance: &Instance) -> Self {
        let cause = io::Error::from_raw_os_error(libc::EADDRINUSE);
        Self { address, scope: Scope::of(instance.clone()), cause }
    }

    fn lacks_instance(&self) -> bool {
        self.cause.get_ref().and_then(|cause| cause.downcast_ref()).is_some_and(ScopeError::is_missing)
    }

    pub(super) fn lacks_family(&self) -> bool {
        self.cause.raw_os_error() == Some(libc::EAFNOSUPPORT)
    }
}

fn hint(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "; a port below 1024 needs root or CAP_NET_BIND_SERVICE",
        _ => "",
    }
}

/// Keeps a flood of connections from becoming a flood in the log.
#[derive(Default)]
struct WarningLimiter {
    last: Option<Instant>,
    suppressed: u64,
}

impl WarningLimiter {
    fn log(&mut self, warning: String) {
        if self.last.is_some_and(|last| last.elapsed() < TIME_BETWEEN_WARNINGS) {
            self.suppressed += 1;
            return;
        }
        self.last = Some(Instant::now());
        match std::mem::take(&mut self.suppressed) {
            0 => warn!("{warning}"),
            suppressed => warn!("{warning} ({suppressed} more since the last such warning)"),
        }
    }
}
