//! Sockets that are no part of a port: those for ICMP echo, and UDP sockets that report errors. Each stays on one thread.

use std::io;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, Weak};

use parking_lot::Mutex;

use super::{BindError, Binding, Endpoint, Lease, SocketGroup, SocketKind, Table};
use crate::sys::scope::ResolvedScope;
use crate::sys::udp::Socket;

impl Binding {
    /// For the echo requests of a new task on this ICMP socket.
    pub fn echo_identifier(&self) -> u16 {
        static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| rand::random::<u16>().into());
        match self.0.group.kind {
            SocketKind::RawIcmp => NEXT.fetch_add(1, Relaxed),
            _ => self.address().port(),
        }
    }
}

impl Table {
    pub fn bind_with_errors(&self, endpoint: &Endpoint) -> Result<Binding, BindError> {
        let scope = endpoint.scope.resolve()?;
        self.open_unlisted(endpoint, SocketKind::Exclusive, Socket::new(endpoint.address.ip(), &scope), scope)
    }

    /// A raw socket if that is permitted, since any number of tasks can share one. Else a ping socket for each.
    pub fn bind_icmp(&self, endpoint: &Endpoint) -> Result<Binding, BindError> {
        let scope = endpoint.scope.resolve()?;
        let (key, address) = ((endpoint.address, scope.id), endpoint.address.ip());
        let open = self.open.lock().raw_icmp.get(&key).cloned();
        if let Some(lease) = open.as_ref().and_then(Weak::upgrade) {
            return Ok(Binding(lease));
        }
        let is_denied = |opened: &io::Result<Socket>| {
            opened.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
        };
        let raw = Socket::raw_icmp(address, &scope, true);
        if is_denied(&raw) {
            let ping = Socket::ping(address, &scope);
            if is_denied(&ping) {
                return Err(BindError::IcmpNotPermitted);
            }
            return self.open_unlisted(endpoint, SocketKind::Exclusive, ping, scope);
        }
        let binding = self.open_unlisted(endpoint, SocketKind::RawIcmp, raw, scope)?;
        let mut open = self.open.lock();
        open.raw_icmp.retain(|_, lease| lease.strong_count() > 0);
        open.raw_icmp.insert(key, Arc::downgrade(&binding.0));
        Ok(binding)
    }

    fn open_unlisted(
        &self,
        endpoint: &Endpoint,
        kind: SocketKind,
        opened: io::Result<Socket>,
        scope: ResolvedScope,
    ) -> Result<Binding, BindError> {
        let file = self.files.claim()?;
        let explain = |error| self.explain(endpoint, error);
        let mut socket = opened.map_err(explain)?;
        let mut address = socket.bind(endpoint.address).map_err(explain)?;
        match kind {
            // The kernel gives the number of its protocol for a port.
            SocketKind::RawIcmp => address.set_port(0),
            _ => socket.report_errors().map_err(explain)?,
        }
        let endpoint = Endpoint { address, ..endpoint.clone() };
        let first_port = address.port();
        let group =
            SocketGroup { kind, endpoint, scope, first_port, members: Mutex::default(), tasks: 0.into() };
        self.add_member(&group, socket, file)?;
        Ok(Binding(Arc::new(Lease { group: Arc::new(group), open: self.open.clone(), aggregate: None })))
    }
}
