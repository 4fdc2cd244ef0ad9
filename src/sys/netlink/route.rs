//! How the kernel would send a datagram.

use std::io;
use std::net::{IpAddr, SocketAddr};

use super::{Netlink, address, attributes, find_number, number, push_address, push_attribute};

const ROUTE_HEADER: usize = 12;

const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;
const RTA_DPORT: u16 = 29;
const RTA_FLOWLABEL: u16 = 31;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTAX_MTU: u16 = 2;
const RTM_F_FIB_MATCH: u32 = 0x2000;

/// A packet of this host, as far as routing looks at it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RouteQuery {
    pub protocol: u8,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub traffic_class: u8,
    /// Linux heeds it from 6.14 on.
    pub flow_label: u32,
    pub fwmark: u32,
    /// The one that its socket is bound to.
    pub interface: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Route {
    /// `RTN_UNICAST`, `RTN_LOCAL` and so on.
    pub kind: u8,
    pub interface: u32,
    pub gateway: Option<IpAddr>,
    /// The address that the kernel would pick, if the query has none.
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
    /// By MPLS, SRv6 or the like.
    pub is_encapsulated: bool,
}

impl RouteQuery {
    /// For a best-effort datagram.
    pub fn udp(source: SocketAddr, destination: SocketAddr) -> Self {
        let protocol = libc::IPPROTO_UDP as u8;
        Self { protocol, source, destination, traffic_class: 0, flow_label: 0, fwmark: 0, interface: None }
    }
}

impl Netlink {
    pub fn route(&self, query: &RouteQuery) -> io::Result<Route> {
        self.ask_route(query, 0)
    }

    /// Whether a table has a route for it. Without one, IPv4 takes the destination to be on the query's interface.
    pub fn has_route(&self, query: &RouteQuery) -> bool {
        self.ask_route(query, RTM_F_FIB_MATCH).is_ok()
    }

    fn ask_route(&self, query: &RouteQuery, flags: u32) -> io::Result<Route> {
        let RouteQuery { protocol, source, destination, traffic_class, flow_label, fwmark, interface } =
            *query;
        let (family, bits) = if destination.is_ipv4() { (libc::AF_INET, 32) } else { (libc::AF_INET6, 128) };
        let mut request = vec![family as u8, bits, bits, traffic_class];
        request.resize(ROUTE_HEADER - size_of_val(&flags), 0);
        request.extend(flags.to_ne_bytes());
        push_address(&mut request, libc::RTA_DST, destination.ip());
        push_address(&mut request, libc::RTA_SRC, source.ip());
        push_attribute(&mut request, RTA_IP_PROTO, &[protocol]);
        push_attribute(&mut request, RTA_SPORT, &source.port().to_be_bytes());
        push_attribute(&mut request, RTA_DPORT, &destination.port().to_be_bytes());
        push_attribute(&mut request, libc::RTA_MARK, &fwmark.to_ne_bytes());
        if flow_label != 0 {
            push_attribute(&mut request, RTA_FLOWLABEL, &flow_label.to_be_bytes());
        }
        if let Some(index) = interface {
            push_attribute(&mut request, libc::RTA_OIF, &index.to_ne_bytes());
        }
        self.request(libc::RTM_GETROUTE, &request, parse)
    }
}

pub(super) fn parse(reply: &[u8]) -> Option<Route> {
    let (header, rest) = reply.split_first_chunk::<ROUTE_HEADER>()?;
    let mut route = Route { kind: header[7], ..Route::default() };
    for (kind, value) in attributes(rest) {
        match kind {
            libc::RTA_OIF => route.interface = number(value)?,
            libc::RTA_GATEWAY => route.gateway = Some(address(value)?),
            libc::RTA_PREFSRC => route.source = Some(address(value)?),
            // A family, and then an address of it.
            RTA_VIA => route.gateway = Some(address(value.get(2..)?)?),
            RTA_ENCAP => route.is_encapsulated = true,
            libc::RTA_METRICS => route.mtu = find_number(value, RTAX_MTU),
            _ => {}
        }
    }
    Some(route)
}

/// A route by a gateway and with an MTU.
#[cfg(any(test, fuzzing))]
pub(super) fn fuzz_seed() -> Vec<u8> {
    let mut metrics = Vec::new();
    push_attribute(&mut metrics, RTAX_MTU, &1400_u32.to_ne_bytes());
    let mut route = vec![0; ROUTE_HEADER];
    push_attribute(&mut route, libc::RTA_OIF, &2_u32.to_ne_bytes());
    push_attribute(&mut route, libc::RTA_GATEWAY, &[192, 0, 2, 1]);
    push_attribute(&mut route, libc::RTA_METRICS, &metrics);
    route
}
