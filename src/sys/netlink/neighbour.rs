//! What ARP and neighbour discovery have found.

use std::io;
use std::net::IpAddr;

use super::{Netlink, find, push_address};

const NEIGHBOUR_HEADER: usize = 12;

pub(crate) type MacAddress = [u8; 6];

/// By default one that the kernel does not know.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Neighbour {
    pub address: Option<MacAddress>,
    /// The kernel has no need to ask again, or is asking.
    pub is_attended: bool,
}

impl Netlink {
    pub fn neighbour(&self, interface: u32, address: IpAddr) -> io::Result<Neighbour> {
        let mut request = vec![0; NEIGHBOUR_HEADER];
        request[0] = if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 } as u8;
        request[4..8].copy_from_slice(&interface.to_ne_bytes());
        push_address(&mut request, libc::NDA_DST, address);
        match self.request(libc::RTM_GETNEIGH, &request, parse) {
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) => Ok(Neighbour::default()),
            found => found,
        }
    }
}

pub(super) fn parse(reply: &[u8]) -> Option<Neighbour> {
    let (header, rest) = reply.split_first_chunk::<NEIGHBOUR_HEADER>()?;
    let state = u16::from_ne_bytes([header[8], header[9]]);
    Some(Neighbour {
        address: find(rest, libc::NDA_LLADDR).and_then(|address| address.try_into().ok()),
        is_attended: !matches!(state, libc::NUD_NONE | libc::NUD_STALE | libc::NUD_FAILED),
    })
}
