//! Datagrams with a Segment Routing Header (RFC 8754).

use std::io;
use std::net::Ipv6Addr;

use libc::{IPPROTO_IPV6, IPV6_RTHDR};

use super::Socket;

/// The most segments that a datagram visits before its destination.
pub(crate) const MAX_SEGMENTS: usize = 16;

const SEGMENT_ROUTING: u8 = 4;

impl Socket {
    /// What `send` sends visits `segments` in their order, and then its destination.
    ///
    /// Linux takes this header only as an option of the socket, and not with a datagram.
    pub fn by_segments<T>(
        &self,
        segments: &[Ipv6Addr],
        send: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        if self.member.is_some() || segments.len() > MAX_SEGMENTS {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let count = segments.len() as u8;
        let mut header = vec![0, 2 * (count + 1), SEGMENT_ROUTING, count, count, 0, 0, 0];
        // The list runs backward, and the kernel puts the destination first.
        header.extend([Ipv6Addr::UNSPECIFIED].iter().chain(segments.iter().rev()).flat_map(Ipv6Addr::octets));
        self.set_option(IPPROTO_IPV6, IPV6_RTHDR, &header[..])?;
        let outcome = send();
        // Removing the socket's only header takes no memory, so it cannot fail.
        let _ = self.set_option(IPPROTO_IPV6, IPV6_RTHDR, &header[..0]);
        outcome
    }
}
