//! Asks the kernel how it would send a datagram, and hears when the answer may have changed (`rtnetlink(7)`).

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, NetlinkAddr, bind, recv, send};
use socket2::{Socket, Type};

const HEADER: usize = 16;
const ROUTE_HEADER: usize = 12;
const LINK_HEADER: usize = 16;

const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;
const RTA_DPORT: u16 = 29;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTAX_MTU: u16 = 2;
const XFRM_MSG_GETSPDINFO: u16 = 0x25;
const XFRMA_SPD_INFO: u16 = 1;

/// A socket for requests, which the kernel answers before the send returns, or else one for announcements.
pub(crate) struct Netlink(OwnedFd);

/// A UDP datagram of this host, as far as routing looks at it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RouteQuery {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub traffic_class: u8,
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
    pub mtu: Option<u32>,
    /// By MPLS, SRv6 or the like.
    pub is_encapsulated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Link {
    /// `ARPHRD_ETHER` and so on.
    pub kind: u16,
    pub mtu: u32,
}

impl Netlink {
    pub fn for_routes() -> io::Result<Self> {
        Self::open(libc::NETLINK_ROUTE, 0)
    }

    /// Hears of links, addresses, routes, rules and next hops.
    pub fn routing_changes() -> io::Result<Self> {
        use libc::{
            RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_IFADDR,
            RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_LINK, RTNLGRP_NEXTHOP,
        };
        let ipv4 = [RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE];
        let ipv6 = [RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE];
        let groups = [RTNLGRP_LINK, RTNLGRP_NEXTHOP].into_iter().chain(ipv4).chain(ipv6);
        Self::open(libc::NETLINK_ROUTE, groups.fold(0, |all, group| all | 1 << (group - 1)))
    }

    /// Hears of nftables and of IPsec's policies, as far as the kernel has them.
    pub fn policy_changes() -> io::Result<Vec<Self>> {
        const XFRMNLGRP_POLICY: i32 = 4;
        let wanted =
            [(libc::NETLINK_NETFILTER, libc::NFNLGRP_NFTABLES), (libc::NETLINK_XFRM, XFRMNLGRP_POLICY)];
        let open = |(protocol, group): (_, i32)| {
            unless_unsupported(Self::open(protocol, 1 << (group - 1))).transpose()
        };
        wanted.into_iter().filter_map(open).collect()
    }

    /// Whether anything was announced since the last call. What did not fit the socket counts too.
    pub fn take_changes(&self) -> bool {
        const MAX_READS: usize = 1024;
        let has_more =
            |_: &usize| recv(self.0.as_raw_fd(), &mut [0], MsgFlags::empty()) != Err(Errno::EAGAIN);
        (0..MAX_READS).take_while(has_more).count() > 0
    }

    pub fn route(&self, query: &RouteQuery) -> io::Result<Route> {
        let RouteQuery { source, destination, traffic_class, fwmark, interface } = *query;
        let (family, bits) = if destination.is_ipv4() { (libc::AF_INET, 32) } else { (libc::AF_INET6, 128) };
        let mut request = vec![family as u8, bits, bits, traffic_class];
        request.resize(ROUTE_HEADER, 0);
        for (kind, address) in [(libc::RTA_DST, destination), (libc::RTA_SRC, source)] {
            match address.ip() {
                IpAddr::V4(address) => push_attribute(&mut request, kind, &address.octets()),
                IpAddr::V6(address) => push_attribute(&mut request, kind, &address.octets()),
            }
        }
        push_attribute(&mut request, RTA_IP_PROTO, &[libc::IPPROTO_UDP as u8]);
        push_attribute(&mut request, RTA_SPORT, &source.port().to_be_bytes());
        push_attribute(&mut request, RTA_DPORT, &destination.port().to_be_bytes());
        push_attribute(&mut request, libc::RTA_MARK, &fwmark.to_ne_bytes());
        if let Some(index) = interface {
            push_attribute(&mut request, libc::RTA_OIF, &index.to_ne_bytes());
        }
        self.request(libc::RTM_GETROUTE, &request, parse_route)
    }

    pub fn link(&self, index: u32) -> io::Result<Link> {
        let mut request = [0; LINK_HEADER];
        request[4..8].copy_from_slice(&index.to_ne_bytes());
        self.request(libc::RTM_GETLINK, &request, parse_link)
    }

    /// Whether any IPsec policy applies to what arrives or leaves.
    pub fn has_ipsec_policies() -> io::Result<bool> {
        let Some(socket) = unless_unsupported(Self::open(libc::NETLINK_XFRM, 0))? else {
            return Ok(false);
        };
        socket.request(XFRM_MSG_GETSPDINFO, &[0; 4], |reply| {
            let (_, counts) = attributes(reply.get(4..)?).find(|&(kind, _)| kind == XFRMA_SPD_INFO)?;
            Some(counts.get(..8)? != [0; 8])
        })
    }

    fn open(protocol: libc::c_int, groups: u32) -> io::Result<Self> {
        let socket = Socket::new(libc::AF_NETLINK.into(), Type::DGRAM.nonblocking(), Some(protocol.into()))?;
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        Ok(Self(socket.into()))
    }

    fn request<T>(&self, kind: u16, body: &[u8], parse: impl FnOnce(&[u8]) -> Option<T>) -> io::Result<T> {
        let length = ((HEADER + body.len()) as u32).to_ne_bytes();
        let flags = (libc::NLM_F_REQUEST as u16).to_ne_bytes();
        let message = [&length[..], &kind.to_ne_bytes(), &flags, &[0; 8], body].concat();
        send(self.0.as_raw_fd(), &message, MsgFlags::empty())?;
        // What matters of a longer reply comes first.
        let mut reply = [0; 1024];
        let length = recv(self.0.as_raw_fd(), &mut reply, MsgFlags::empty())?;
        let body = reply.get(HEADER..length).unwrap_or_default();
        if i32::from(u16::from_ne_bytes([reply[4], reply[5]])) == libc::NLMSG_ERROR {
            return Err(io::Error::from_raw_os_error(
                number(body).map_or(libc::EPROTO, |it| (it as i32).wrapping_neg()),
            ));
        }
        parse(body).ok_or_else(|| Errno::EPROTO.into())
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn unless_unsupported(opened: io::Result<Netlink>) -> io::Result<Option<Netlink>> {
    match opened {
        Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(None),
        opened => opened.map(Some),
    }
}

fn parse_route(reply: &[u8]) -> Option<Route> {
    let (header, rest) = reply.split_first_chunk::<ROUTE_HEADER>()?;
    let mut route = Route { kind: header[7], ..Route::default() };
    for (kind, value) in attributes(rest) {
        match kind {
            libc::RTA_OIF => route.interface = number(value)?,
            libc::RTA_GATEWAY => route.gateway = Some(address(value)?),
            // A family, and then an address of it.
            RTA_VIA => route.gateway = Some(address(value.get(2..)?)?),
            RTA_ENCAP => route.is_encapsulated = true,
            libc::RTA_METRICS => route.mtu = find_number(value, RTAX_MTU),
            _ => {}
        }
    }
    Some(route)
}

fn parse_link(reply: &[u8]) -> Option<Link> {
    let (header, rest) = reply.split_first_chunk::<LINK_HEADER>()?;
    Some(Link { kind: u16::from_ne_bytes([header[2], header[3]]), mtu: find_number(rest, libc::IFLA_MTU)? })
}

/// The type and value of each, up to the first that is cut short.
fn attributes(mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[a, b, c, d] = rest.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = rest.get(4..length)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16, value))
    })
}

fn push_attribute(message: &mut Vec<u8>, kind: u16, value: &[u8]) {
    message.extend((4 + value.len() as u16).to_ne_bytes());
    message.extend(kind.to_ne_bytes());
    message.extend(value);
    message.resize(message.len().next_multiple_of(4), 0);
}

fn find_number(bytes: &[u8], wanted: u16) -> Option<u32> {
    number(attributes(bytes).find(|&(kind, _)| kind == wanted)?.1)
}

fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(reply: &[u8]) {
    let _ = (parse_route(reply), parse_link(reply));
    assert!(attributes(reply).map(|(_, value)| 4 + value.len()).sum::<usize>() <= reply.len());
}

/// A route by a gateway and with an MTU, and a link.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_seeds() -> Vec<Vec<u8>> {
    let (mut route, mut metrics, mut link) = (vec![0; ROUTE_HEADER], Vec::new(), vec![0; LINK_HEADER]);
    push_attribute(&mut metrics, RTAX_MTU, &1400_u32.to_ne_bytes());
    push_attribute(&mut route, libc::RTA_OIF, &2_u32.to_ne_bytes());
    push_attribute(&mut route, libc::RTA_GATEWAY, &[192, 0, 2, 1]);
    push_attribute(&mut route, libc::RTA_METRICS, &metrics);
    push_attribute(&mut link, libc::IFLA_MTU, &1500_u32.to_ne_bytes());
    vec![route, link]
}
