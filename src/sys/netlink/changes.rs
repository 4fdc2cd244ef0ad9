//! Hears when the way that a datagram takes may have changed.

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};

use super::{Netlink, attributes};

const XFRM_MSG_GETSPDINFO: u16 = 0x25;
const XFRMA_SPD_INFO: u16 = 1;

impl Netlink {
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
}

fn unless_unsupported(opened: io::Result<Netlink>) -> io::Result<Option<Netlink>> {
    match opened {
        Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(None),
        opened => opened.map(Some),
    }
}
