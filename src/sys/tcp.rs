//! The DSCP of TCP connections, and what the kernel has measured of their handshakes.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use libc::{IPPROTO_TCP, c_int, socklen_t};

/// Of a connection that has sent nothing but its handshake.
pub(crate) struct Info {
    /// From the SYN that was answered to its SYN-ACK. Absent if none has come.
    pub round_trip: Option<Duration>,
    pub retransmissions: u32,
}

pub(crate) fn info(stream: &impl AsFd) -> io::Result<Info> {
    /// `struct tcp_info` up to `tcpi_total_retrans`. The C libraries differ in how much of it they declare.
    const WORDS: usize = 26;
    const RTT: usize = 17;
    const ESTABLISHED: u8 = 1;
    let mut bytes = [0; 4 * WORDS];
    get(stream, libc::TCP_INFO, &mut bytes)?;
    let word = |index: usize| u32::from_ne_bytes(bytes.as_chunks().0[index]);
    // A handshake of less than a microsecond, or one that was sent again without timestamps, gives no figure.
    let is_answered = word(RTT) > 0 || bytes[0] == ESTABLISHED;
    let round_trip = is_answered.then(|| Duration::from_micros(word(RTT).into()));
    Ok(Info { round_trip, retransmissions: word(WORDS - 1) })
}

/// Lets a bind to port zero leave the port to `connect`, which can use each one for many destinations.
pub(crate) fn defer_port(socket: &impl AsFd) -> io::Result<()> {
    turn_on(socket, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT)
}

/// Has a listener keep the headers of each SYN, for [`syn_dscp`].
pub(crate) fn save_syn(listener: &impl AsFd) -> io::Result<()> {
    turn_on(listener, IPPROTO_TCP, libc::TCP_SAVE_SYN)
}

/// The DSCP that an accepted connection's SYN arrived with. It can be read once, and not after a SYN cookie.
pub(crate) fn syn_dscp(stream: &impl AsFd) -> Option<u8> {
    let mut headers = [0_u8; 512];
    get(stream, libc::TCP_SAVED_SYN, &mut headers).ok()?;
    let [first, second, ..] = headers;
    match first >> 4 {
        4 => Some(second >> 2),
        6 => Some((first & 0xf) << 2 | second >> 6),
        _ => None,
    }
}

fn turn_on(socket: &impl AsFd, level: c_int, option: c_int) -> io::Result<()> {
    let on: c_int = 1;
    let length = size_of_val(&on) as socklen_t;
    // SAFETY: the kernel reads as many bytes as `on` has.
    super::check(unsafe {
        libc::setsockopt(socket.as_fd().as_raw_fd(), level, option, (&raw const on).cast(), length)
    })
}

fn get(stream: &impl AsFd, option: c_int, value: &mut [u8]) -> io::Result<()> {
    let mut length = value.len() as socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `value`.
    super::check(unsafe {
        libc::getsockopt(
            stream.as_fd().as_raw_fd(),
            IPPROTO_TCP,
            option,
            value.as_mut_ptr().cast(),
            &mut length,
        )
    })
}
