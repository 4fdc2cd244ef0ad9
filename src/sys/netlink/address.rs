//! The IP addresses of interfaces.

use std::io;
use std::net::IpAddr;

use super::{Netlink, address, find, find_number, number};

const ADDRESS_HEADER: usize = 8;

const IFA_FLAGS: u16 = 8;

pub(crate) struct Address {
    /// The index of its interface.
    pub link: u32,
    pub ip: IpAddr,
    pub prefix_length: u8,
    /// `IFA_F_TENTATIVE` and so on.
    pub flags: u32,
}

impl Netlink {
    pub fn addresses(&self) -> io::Result<Vec<Address>> {
        // Other families than IP's have addresses too.
        let all = self.dump(libc::RTM_GETADDR, &[0; ADDRESS_HEADER], |reply| Some(parse(reply)))?;
        Ok(all.into_iter().flatten().collect())
    }
}

pub(super) fn parse(reply: &[u8]) -> Option<Address> {
    let (&[family, prefix_length, flags, _, ref link @ ..], rest) =
        reply.split_first_chunk::<ADDRESS_HEADER>()?;
    // Where there are both, the second is the far end of a point-to-point link.
    let ip = address(find(rest, libc::IFA_LOCAL).or_else(|| find(rest, libc::IFA_ADDRESS))?)?;
    matches!(family.into(), libc::AF_INET | libc::AF_INET6).then_some(Address {
        link: number(link)?,
        ip,
        prefix_length,
        flags: find_number(rest, IFA_FLAGS).unwrap_or(flags.into()),
    })
}

#[cfg(any(test, fuzzing))]
pub(super) fn fuzz_seed() -> Vec<u8> {
    let mut reply = vec![libc::AF_INET as u8, 24, 0, 0, 1, 0, 0, 0];
    super::push_address(&mut reply, libc::IFA_LOCAL, [192, 0, 2, 1].into());
    reply
}
