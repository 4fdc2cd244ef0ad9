//! The member links of a link aggregate, and the neighbour at their far end.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Type};

use super::{Instance, ResolvedScope, Scope, ScopeError};
use crate::sys::netlink::{MacAddress, Neighbour, Netlink, Route, RouteQuery};

pub(super) const MAX_MEMBERS: usize = 64;

/// RFC 863.
const DISCARD_PORT: u16 = 9;

/// How often, and how far apart, to look for the answer of a neighbour that has just been asked.
const LOOKS: usize = 50;
const BETWEEN_LOOKS: Duration = Duration::from_millis(2);

impl Scope {
    /// A scope for each member of its interface, with the index of the member.
    pub fn member_links(&self) -> Result<Vec<(u32, Self)>, ScopeError> {
        let resolved = self.resolve()?;
        let members = resolved.netlink()?.member_links(resolved.id.interface)?;
        if !(1..=MAX_MEMBERS).contains(&members.len()) {
            return Err(ScopeError::NoAggregate(self.interface.clone().unwrap_or_default()));
        }
        Ok(members
            .into_iter()
            .map(|it| (it.index, Self { member_link: Some(it.name), ..self.clone() }))
            .collect())
    }

    /// With the interface that leads from `source` to `destination`.
    #[cfg(feature = "twamp")]
    pub fn towards(&self, source: SocketAddr, destination: SocketAddr) -> Result<Self, ScopeError> {
        let resolved = self.resolve()?;
        let netlink = resolved.netlink()?;
        let route = resolved.route(&netlink, source, destination)?;
        Ok(self.clone().or_interface(Some(netlink.link(route.interface)?.name)))
    }
}

impl ResolvedScope {
    /// The same, for all the members of the link aggregate together.
    pub fn without_member(&self) -> Self {
        let mut whole = self.clone();
        whole.id.network.member_link = 0;
        whole
    }

    /// The address of the neighbour that leads to `destination`, if the kernel knows it.
    ///
    /// The kernel asks only for neighbours that it has a packet for, which is never one of a micro session. So when
    /// its knowledge is missing or old, it is given an empty datagram for the discard port. If `waits`, this then
    /// allows a tenth of a second for a first answer.
    pub fn next_hop(
        &self,
        source: SocketAddr,
        destination: SocketAddr,
        waits: bool,
    ) -> io::Result<Option<MacAddress>> {
        let netlink = self.netlink()?;
        let hop = self.route(&netlink, source, destination)?.gateway.unwrap_or(destination.ip());
        let look = || netlink.neighbour(self.id.interface, hop);
        let Neighbour { mut address, is_attended } = look()?;
        if is_attended {
            return Ok(address);
        }
        let socket = self.socket(Domain::for_address(source), Type::DGRAM.nonblocking(), None)?;
        socket.bind(&SocketAddr::new(source.ip(), 0).into())?;
        socket.send_to(&[], &SocketAddr::new(destination.ip(), DISCARD_PORT).into())?;
        for _ in 0..LOOKS {
            if address.is_some() || !waits {
                break;
            }
            std::thread::sleep(BETWEEN_LOOKS);
            address = look()?.address;
        }
        Ok(address)
    }

    pub(super) fn narrow_to_member(&mut self, name: &str, instance: &Instance) -> Result<(), ScopeError> {
        let netlink = self.netlink()?;
        let missing = || ScopeError::NoInterface(name.into(), instance.clone());
        let member = netlink.link_named(name)?.ok_or_else(missing)?;
        let Some(index) = member.aggregate().filter(|&it| [0, it].contains(&self.id.interface)) else {
            let named = self.device.as_deref().filter(|_| self.id.interface != 0);
            return Err(ScopeError::NoMember(name.into(), named.unwrap_or("a link aggregate").into()));
        };
        let aggregate = netlink.link(index)?;
        if self.id.network.vrf != 0 && aggregate.vrf() != Some(self.id.network.vrf) {
            return Err(missing());
        }
        self.bind_to(aggregate);
        self.id.network.member_link = member.index;
        Ok(())
    }

    fn route(&self, netlink: &Netlink, source: SocketAddr, destination: SocketAddr) -> io::Result<Route> {
        netlink.route(&RouteQuery { interface: self.id.device(), ..RouteQuery::udp(source, destination) })
    }
}
