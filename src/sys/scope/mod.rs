//! Which network of this host a socket belongs to: a VRF or a network namespace, and an interface in it.
//!
//! A [`Scope`] holds the names. Resolving it finds what has those names now, which may later be deleted or made anew.

mod aggregate;
mod instance;
mod namespace;
mod staleness;

use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io};

pub(crate) use instance::Instance;
use namespace::Namespace;
use socket2::{Domain, Protocol, Socket, Type};
pub(crate) use staleness::{ScopeWatch, StalenessCheck};

use super::netlink::{Link, Netlink};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Scope {
    pub instance: Instance,
    /// Also the zone of a link-local address.
    pub interface: Option<Box<str>>,
    /// For a micro session. Its link aggregate is the interface, whether or not that is named.
    pub member_link: Option<Box<str>>,
}

/// By default the agent's own instance, and any interface.
#[derive(Clone, Debug, Default)]
pub(crate) struct ResolvedScope {
    pub id: ScopeId,
    namespace: Option<Namespace>,
    /// What sockets are bound to: the interface, or else the VRF device.
    device: Option<Arc<str>>,
}

/// The kernel's numbers for the parts of a scope. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ScopeId {
    pub network: NetworkId,
    pub interface: u32,
}

/// Within one, addresses and ports are unique.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NetworkId {
    pub namespace: u32,
    pub vrf: u32,
    /// Each member of a link aggregate has micro sessions with the same addresses and ports.
    pub member_link: u32,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ScopeError {
    #[error("there is no VRF or network namespace named {0}")]
    NoInstance(Box<str>),
    #[error("there is no interface named {0}{suffix}", suffix = .1.suffix())]
    NoInterface(Box<str>, Instance),
    #[error("{0} is not a member of {1}")]
    NoMember(Box<str>, Box<str>),
    #[error("{0} is not a link aggregate with 1 to {max} members", max = aggregate::MAX_MEMBERS)]
    NoAggregate(Box<str>),
    #[error("entering the network namespace {0} needs CAP_SYS_ADMIN")]
    NotPermitted(Box<str>),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Scope {
    /// Any interface of the instance.
    pub fn of(instance: Instance) -> Self {
        Self { instance, ..Self::default() }
    }

    /// Whether nothing that it names could go missing.
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// Takes `interface`, unless it has one.
    pub fn or_interface(self, interface: Option<Box<str>>) -> Self {
        Self { interface: self.interface.or(interface), ..self }
    }

    /// Takes the interface that is the zone of `address` in the instance, unless it has one.
    pub fn or_zone_of(self, address: SocketAddr) -> Self {
        let SocketAddr::V6(address) = address else { return self };
        let zone = self.interface_name(address.scope_id());
        self.or_interface(zone)
    }

    /// `host` with the index that its zone has in the instance. The resolver would take the agent's own interface.
    pub fn number_zone(&self, host: &str) -> Result<String, ScopeError> {
        match host.split_once('%') {
            Some((address, zone)) if self.instance.name().is_some() && zone.parse::<u32>().is_err() => {
                let zone = Self::of(self.instance.clone()).or_interface(Some(zone.into()));
                Ok(format!("{address}%{}", zone.resolve()?.id.interface))
            }
            _ => Ok(host.to_owned()),
        }
    }

    /// An interface that is in a VRF, or is one, brings the scope into that VRF.
    pub fn resolve(&self) -> Result<ResolvedScope, ScopeError> {
        let mut resolved = ResolvedScope::default();
        if let Some(name) = self.instance.name() {
            match Netlink::for_routes()?.link_named(name)?.filter(Link::is_vrf) {
                Some(vrf) => resolved.bind_to(vrf),
                None => resolved.move_to(Namespace::find(name)?)?,
            }
        }
        if let Some(name) = &self.interface {
            let vrf = resolved.id.network.vrf;
            let link = resolved.netlink()?.link_named(name)?.filter(|it| vrf == 0 || it.vrf() == Some(vrf));
            resolved.bind_to(link.ok_or_else(|| self.missing())?);
        }
        if let Some(name) = &self.member_link {
            resolved.narrow_to_member(name, &self.instance)?;
        }
        Ok(resolved)
    }

    /// What to say if the device that its sockets are bound to is not there.
    pub fn missing(&self) -> ScopeError {
        match self.interface.as_ref().or(self.member_link.as_ref()) {
            Some(name) => ScopeError::NoInterface(name.clone(), self.instance.clone()),
            None => ScopeError::NoInstance(self.instance.to_string().into()),
        }
    }

    /// Of the interface that has this index in the instance.
    pub fn interface_name(&self, index: u32) -> Option<Box<str>> {
        let index = Some(index).filter(|&index| index != 0)?;
        let netlink = Self::of(self.instance.clone()).resolve().ok()?.netlink().ok()?;
        Some(netlink.link(index).ok()?.name)
    }
}

impl fmt::Display for Scope {
    /// What follows an address in a message.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = self.member_link.as_ref().or(self.interface.as_ref()) {
            write!(f, " on {name}")?;
        }
        f.write_str(&self.instance.suffix())
    }
}

impl ResolvedScope {
    /// An unbound socket, which sends and receives only within the scope.
    pub fn socket(&self, domain: Domain, kind: Type, protocol: Option<Protocol>) -> io::Result<Socket> {
        let socket = self.enter(|| Socket::new(domain, kind, protocol))??;
        if let Some(name) = &self.device {
            socket.bind_device(Some(name.as_bytes()))?;
        }
        Ok(socket)
    }

    pub fn netlink(&self) -> Result<Netlink, ScopeError> {
        Ok(self.enter(Netlink::for_routes)??)
    }

    /// Runs `action` on this thread, inside the scope's namespace.
    pub fn enter<T>(&self, action: impl FnOnce() -> T) -> Result<T, ScopeError> {
        match &self.namespace {
            Some(namespace) => namespace.enter(action),
            None => Ok(action()),
        }
    }

    fn move_to(&mut self, namespace: Namespace) -> Result<(), ScopeError> {
        if !namespace.is_own()? {
            self.id.network.namespace = namespace.inode;
            self.namespace = Some(namespace);
        }
        Ok(())
    }

    fn bind_to(&mut self, link: Link) {
        self.id.network.vrf = link.vrf().unwrap_or(0);
        self.id.interface = if link.is_vrf() { 0 } else { link.index };
        self.device = Some(link.name.into());
    }
}

impl ScopeId {
    /// The index of the interface or the VRF device that its sockets are bound to.
    pub fn device(self) -> Option<u32> {
        [self.interface, self.network.vrf].into_iter().find(|&index| index != 0)
    }

    /// Whether the kernel takes sockets of the two scopes for rivals, if their addresses and ports overlap. One that
    /// is bound to no device is the rival of those in every VRF, though it gets none of their packets.
    pub fn may_conflict_with(self, other: Self) -> bool {
        self.network.namespace == other.network.namespace
            && self.device().zip(other.device()).is_none_or(|(own, other)| own == other)
    }
}

impl ScopeError {
    /// Whether the host only lacks something that may yet appear.
    pub fn is_missing(&self) -> bool {
        matches!(
            self,
            Self::NoInstance(_) | Self::NoInterface(..) | Self::NoMember(..) | Self::NoAggregate(_)
        )
    }
}

impl From<ScopeError> for io::Error {
    fn from(error: ScopeError) -> Self {
        match error {
            ScopeError::Io(error) => error,
            error => Self::other(error),
        }
    }
}
