//! How a flow leaves this host.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use super::{Error, packet};
use crate::engine::Flow;
use crate::sys::netlink::{Route, RouteQuery};
use crate::sys::scope::ResolvedScope;

/// So many other flows are looked up, to see whether the route depends on the flow.
const SAMPLES: u16 = 24;

pub(super) struct FirstHop {
    pub source: IpAddr,
    pub mtu: u16,
    /// The gateway and its interface, if other flows to the destination have others.
    ///
    /// The kernel routes what a raw socket sends without looking at its ports or its flow label, so it must be told.
    pub gateway: Option<(SocketAddr, u32)>,
    /// It must be told, and cannot be.
    pub is_uncertain: bool,
}

impl FirstHop {
    pub fn of(flow: &Flow, scope: &ResolvedScope) -> Result<Self, Error> {
        let Flow { transport, destination, traffic_class, flow_label, .. } = *flow;
        let source = flow.source.address;
        let query = RouteQuery {
            protocol: packet::protocol(transport, destination.is_ipv4()),
            traffic_class,
            flow_label,
            fwmark: flow.treatment.fwmark,
            interface: scope.id.device(),
            ..RouteQuery::udp(source, destination)
        };
        let netlink = scope.netlink()?;
        let no_route = |cause| Error::NoRoute(destination.ip(), cause);
        let route = netlink.route(&query).map_err(no_route)?;
        if ![libc::RTN_UNICAST, libc::RTN_LOCAL].contains(&route.kind) {
            return Err(no_route(io::Error::other("it is not the address of one host")));
        }
        let differs = |sample: u16| {
            let [source, destination] = [source, destination].map(|end| SocketAddr::new(end.ip(), sample));
            let flow_label = if destination.is_ipv6() { sample.into() } else { 0 };
            let other = netlink.route(&RouteQuery { source, destination, flow_label, ..query });
            !other.is_ok_and(|other| (other.interface, other.gateway) == (route.interface, route.gateway))
        };
        let source = Some(source.ip()).filter(|address| !address.is_unspecified()).or(route.source);
        let has_choice = (0..SAMPLES).any(differs);
        let gateway = gateway(&route, destination.ip()).filter(|_| has_choice);
        Ok(Self {
            source: source.ok_or_else(|| no_route(io::Error::other("there is no address to send from")))?,
            mtu: netlink.link(route.interface).map_err(no_route)?.mtu.try_into().unwrap_or(u16::MAX),
            gateway,
            is_uncertain: has_choice
                && (gateway.is_none() || destination.is_ipv4() && has_custom_hash(scope)),
        })
    }
}

/// With it, Linux hashes a query for an IPv4 route otherwise than the packets that the query is about.
fn has_custom_hash(scope: &ResolvedScope) -> bool {
    let policy = scope.enter(|| std::fs::read("/proc/sys/net/ipv4/fib_multipath_hash_policy"));
    matches!(policy, Ok(Ok(policy)) if policy == b"3\n")
}

/// Nothing if a route to it would not be the same way out.
fn gateway(route: &Route, destination: IpAddr) -> Option<(SocketAddr, u32)> {
    let address = match route.gateway.unwrap_or(destination) {
        address if route.is_encapsulated || address.is_ipv4() != destination.is_ipv4() => return None,
        IpAddr::V6(address) => SocketAddrV6::new(address, 0, 0, route.interface).into(),
        address => SocketAddr::new(address, 0),
    };
    Some((address, route.interface))
}
