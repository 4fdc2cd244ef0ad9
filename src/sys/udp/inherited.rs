//! Sockets that another process holds too, or has used before.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET};
use socket2::{Domain, Protocol};

use super::member::MemberEnd;
use super::{Batch, Socket};
use crate::sys::scope::ScopeId;

impl Socket {
    /// Takes over a socket that is bound to `address` in `scope`. It keeps the datagrams that wait in it and its place
    /// in its group, and is otherwise like a new one, even if its last process was killed during a send.
    pub fn inherit(file: OwnedFd, address: SocketAddr, scope: ScopeId) -> io::Result<Self> {
        let inner = socket2::Socket::from(file);
        let member = (scope.network.member_link != 0).then(|| Box::new(MemberEnd::new(address, scope)));
        let is_bound_there = |it: SocketAddr| (it.ip(), it.port()) == (address.ip(), address.port());
        let fits = match member {
            Some(_) => inner.domain()? == Domain::PACKET,
            None => {
                inner.protocol()? == Some(Protocol::UDP)
                    && inner.local_addr()?.as_socket().is_some_and(is_bound_there)
                    && inner.peer_addr().is_err()
            }
        };
        if !fits {
            return Err(io::Error::other("it is not the socket that its name says"));
        }
        inner.set_nonblocking(true)?;
        let socket = Self {
            inner,
            is_ipv4: address.is_ipv4(),
            reports_errors: false,
            sees_queue_drops: false,
            member,
        };
        if socket.member.is_some() {
            socket.set_member_options(address, scope)?;
        } else {
            socket.set_options()?;
            socket.allow_overlap(false)?;
            match address {
                SocketAddr::V4(_) => socket.set(IPPROTO_IP, libc::IP_TOS, 0)?,
                SocketAddr::V6(_) => socket.set_option(IPPROTO_IPV6, libc::IPV6_RTHDR, &[0_u8][..0])?,
            }
        }
        socket.set(SOL_SOCKET, libc::SO_PRIORITY, 0)?;
        // Even setting no mark takes a capability.
        if socket.inner.mark()? != 0 {
            socket.inner.set_mark(0)?;
        }
        let mut departures = Batch::for_departures();
        while departures.fill(&socket, Batch::CAPACITY, libc::MSG_ERRQUEUE).is_ok() {}
        socket.number_departures()?;
        Ok(socket)
    }

    /// For a socket that stays open a moment longer in another process. Meanwhile it takes no datagram from one that
    /// overlaps it, and no new socket joins its group.
    pub fn stop_receiving(&self) {
        // A failure leaves things as they are for that moment.
        _ = self.allow_group(false);
        _ = self.inner.local_addr().and_then(|itself| match self.member {
            None => self.inner.connect(&itself),
            Some(_) => Ok(()),
        });
    }
}
