//! What sockets of any kind have in common.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use super::check;

/// Marks what the socket sends from now on. A listener passes the mark on to its connections.
#[cfg(any(feature = "twamp", feature = "udp-notif"))]
pub(crate) fn set_dscp(socket: &impl AsFd, dscp: u8) -> io::Result<()> {
    let socket = socket2::SockRef::from(socket);
    let class = u32::from(dscp) << 2;
    if socket.local_addr()?.is_ipv4() { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }
}

/// How many packets the kernel has dropped at this socket. The count wraps.
pub(crate) fn drops(socket: &impl AsFd) -> io::Result<u32> {
    memory_counter(socket, libc::SK_MEMINFO_DROPS)
}

/// What the packets that it has sent take of its send buffer, while they wait in this host's queues.
pub(crate) fn unsent_bytes(socket: &impl AsFd) -> io::Result<u32> {
    memory_counter(socket, libc::SK_MEMINFO_WMEM_ALLOC)
}

fn memory_counter(socket: &impl AsFd, which: libc::c_int) -> io::Result<u32> {
    let mut counters = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut length = size_of_val(&counters) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `counters`.
    check(unsafe {
        let counters = counters.as_mut_ptr().cast();
        libc::getsockopt(
            socket.as_fd().as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            counters,
            &mut length,
        )
    })?;
    Ok(counters[which as usize])
}

/// Returns once there is something to read, `timeout` has passed, or a signal has come.
#[cfg(any(test, feature = "metrics"))]
pub(crate) fn wait_for_input(socket: &impl AsFd, timeout: crate::time::Nanos) -> io::Result<()> {
    wait_for_any(std::slice::from_ref(socket), timeout)
}

/// As `wait_for_input`, for any of the `sockets`.
#[cfg(any(test, feature = "metrics", feature = "trace"))]
pub(crate) fn wait_for_any(sockets: &[impl AsFd], timeout: crate::time::Nanos) -> io::Result<()> {
    use nix::poll::{PollFd, PollFlags, ppoll};

    let mut sockets: Vec<_> = sockets.iter().map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN)).collect();
    match ppoll(&mut sockets, Some(super::clock::timespec(timeout)), None) {
        Ok(_) | Err(nix::errno::Errno::EINTR) => Ok(()),
        Err(cause) => Err(cause.into()),
    }
}
