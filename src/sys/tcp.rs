//! The DSCP of TCP connections.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use libc::{IPPROTO_TCP, c_int, socklen_t};
use socket2::SockRef;

/// Marks what the socket sends from now on. A listener passes the mark on to its connections.
pub(crate) fn set_dscp(socket: &impl AsFd, dscp: u8) -> io::Result<()> {
    let socket = SockRef::from(socket);
    let class = u32::from(dscp) << 2;
    if socket.local_addr()?.is_ipv4() { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }
}

/// Has a listener keep the headers of each SYN, for [`syn_dscp`].
pub(crate) fn save_syn(listener: &impl AsFd) -> io::Result<()> {
    let on: c_int = 1;
    // SAFETY: the kernel reads as many bytes as `on` has.
    let result = unsafe {
        let fd = listener.as_fd().as_raw_fd();
        let length = size_of_val(&on) as socklen_t;
        libc::setsockopt(fd, IPPROTO_TCP, libc::TCP_SAVE_SYN, (&raw const on).cast(), length)
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// The DSCP that an accepted connection's SYN arrived with. It can be read once, and not after a SYN cookie.
pub(crate) fn syn_dscp(stream: &impl AsFd) -> Option<u8> {
    let mut headers = [0_u8; 512];
    let mut length = headers.len() as socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `headers`.
    let result = unsafe {
        let fd = stream.as_fd().as_raw_fd();
        let headers = headers.as_mut_ptr().cast();
        libc::getsockopt(fd, IPPROTO_TCP, libc::TCP_SAVED_SYN, headers, &mut length)
    };
    let [first, second, ..] = headers;
    match first >> 4 {
        4 if result == 0 => Some(second >> 2),
        6 if result == 0 => Some((first & 0xf) << 2 | second >> 6),
        _ => None,
    }
}
