//! A packet socket (`packet(7)`) that gives packets from their IP header on, with their times.

use std::io;
use std::os::fd::AsRawFd;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

/// Only what is queued takes memory. Offloaded packets take 64 KiB each.
const RECEIVE_BUFFER: usize = 32 << 20;

/// Watches the interface with this index, for the packets that `filter` passes.
pub(crate) fn open(index: u32, filter: &[SockFilter]) -> io::Result<Socket> {
    // With no protocol it receives nothing until it is bound.
    let socket = Socket::new(Domain::PACKET, Type::DGRAM, None)?;
    socket.attach_filter(filter)?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    // Without CAP_NET_ADMIN the size is cut to net.core.rmem_max.
    if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    }
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; _],
    };
    // SAFETY: the kernel reads the given number of bytes, which is the size of `address`.
    super::check(unsafe {
        libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _)
    })?;
    Ok(socket)
}
