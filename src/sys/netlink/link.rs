//! Network interfaces.

use std::io;

use super::{Netlink, find, find_number, find_text, number, push_attribute, push_text};

const LINK_HEADER: usize = 16;

const RTEXT_FILTER_SKIP_STATS: u32 = 1 << 3;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Link {
    pub index: u32,
    pub name: Box<str>,
    /// `ARPHRD_ETHER` and so on.
    pub kind: u16,
    pub mtu: u32,
    /// What `ip link add` calls its type, such as `vrf`. A physical interface has none.
    pub driver: Option<Box<str>>,
    /// The index of the interface that it belongs to, and the type of that.
    master: Option<(u32, Box<str>)>,
}

/// What changes of an interface while it is in use.
#[cfg(feature = "system")]
pub(crate) struct LinkState {
    pub is_enabled: bool,
    /// `IF_OPER_UP` and so on.
    pub operation: u8,
    /// Empty if its link layer has none.
    pub address: Box<[u8]>,
    pub has_ipv4: bool,
    /// `None` without IPv6.
    pub ipv6_mtu: Option<u32>,
}

impl Link {
    pub fn is_vrf(&self) -> bool {
        self.driver.as_deref() == Some("vrf")
    }

    /// The index of the link aggregate that it is a member of.
    pub fn aggregate(&self) -> Option<u32> {
        self.master
            .as_ref()
            .filter(|(_, driver)| matches!(&**driver, "bond" | "team"))
            .map(|&(index, _)| index)
    }

    /// The index of the VRF device that it is, or that it belongs to.
    pub fn vrf(&self) -> Option<u32> {
        let master = self.master.as_ref().filter(|(_, driver)| **driver == *"vrf");
        if self.is_vrf() { Some(self.index) } else { master.map(|&(index, _)| index) }
    }
}

impl Netlink {
    pub fn link(&self, index: u32) -> io::Result<Link> {
        self.request(libc::RTM_GETLINK, &request(index), parse)
    }

    #[cfg(feature = "system")]
    pub fn links(&self) -> io::Result<Vec<(Link, LinkState)>> {
        self.dump(libc::RTM_GETLINK, &request(0), |reply| parse(reply).zip(parse_state(reply)))
    }

    /// Of a link aggregate. Any other interface has none.
    pub fn member_links(&self, aggregate: u32) -> io::Result<Vec<Link>> {
        let mut request = request(0);
        push_attribute(&mut request, libc::IFLA_MASTER, &aggregate.to_ne_bytes());
        let all = self.dump(libc::RTM_GETLINK, &request, parse)?;
        Ok(all.into_iter().filter(|link| link.aggregate() == Some(aggregate)).collect())
    }

    pub fn link_named(&self, name: &str) -> io::Result<Option<Link>> {
        if name.is_empty() || name.len() >= libc::IFNAMSIZ {
            return Ok(None);
        }
        let mut request = request(0);
        push_text(&mut request, libc::IFLA_IFNAME, name);
        match self.request(libc::RTM_GETLINK, &request, parse) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            found => found.map(Some),
        }
    }
}

fn request(index: u32) -> Vec<u8> {
    let mut request = vec![0; LINK_HEADER];
    request[4..8].copy_from_slice(&index.to_ne_bytes());
    push_attribute(&mut request, libc::IFLA_EXT_MASK, &RTEXT_FILTER_SKIP_STATS.to_ne_bytes());
    request
}

pub(super) fn parse(reply: &[u8]) -> Option<Link> {
    let (header, rest) = reply.split_first_chunk::<LINK_HEADER>()?;
    let details = find(rest, libc::IFLA_LINKINFO).unwrap_or_default();
    let master_driver = find_text(details, libc::IFLA_INFO_SLAVE_KIND).map(Box::from);
    Some(Link {
        index: number(&header[4..])?,
        name: find_text(rest, libc::IFLA_IFNAME).unwrap_or_default().into(),
        kind: u16::from_ne_bytes([header[2], header[3]]),
        mtu: find_number(rest, libc::IFLA_MTU)?,
        driver: find_text(details, libc::IFLA_INFO_KIND).map(Box::from),
        master: find_number(rest, libc::IFLA_MASTER).zip(master_driver),
    })
}

#[cfg(feature = "system")]
pub(super) fn parse_state(reply: &[u8]) -> Option<LinkState> {
    const IFLA_INET6_CONF: u16 = 2;
    const DEVCONF_MTU6: usize = 2;

    let (header, rest) = reply.split_first_chunk::<LINK_HEADER>()?;
    let families = find(rest, libc::IFLA_AF_SPEC).unwrap_or_default();
    let ipv6_settings = find(families, libc::AF_INET6 as u16).and_then(|ipv6| find(ipv6, IFLA_INET6_CONF));
    Some(LinkState {
        is_enabled: number(&header[8..])? & libc::IFF_UP as u32 != 0,
        operation: find(rest, libc::IFLA_OPERSTATE).and_then(<[u8]>::first).copied().unwrap_or_default(),
        address: find(rest, libc::IFLA_ADDRESS).unwrap_or_default().into(),
        has_ipv4: find(families, libc::AF_INET as u16).is_some(),
        ipv6_mtu: ipv6_settings.and_then(|settings| number(settings.get(4 * DEVCONF_MTU6..)?)),
    })
}

/// An interface in a VRF.
#[cfg(any(test, fuzzing))]
pub(super) fn fuzz_seed() -> Vec<u8> {
    let mut details = Vec::new();
    push_text(&mut details, libc::IFLA_INFO_KIND, "veth");
    push_text(&mut details, libc::IFLA_INFO_SLAVE_KIND, "vrf");
    let mut link = request(2);
    push_text(&mut link, libc::IFLA_IFNAME, "eth0");
    push_attribute(&mut link, libc::IFLA_MTU, &1500_u32.to_ne_bytes());
    push_attribute(&mut link, libc::IFLA_MASTER, &7_u32.to_ne_bytes());
    push_attribute(&mut link, libc::IFLA_LINKINFO, &details);
    link
}
