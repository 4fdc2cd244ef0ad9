//! The least that a sender of many sessions can do: it sends their probes from one socket, and reads the time at
//! which each left and each reply. It keeps nothing, and is woken as seldom as a busy packet thread.

use std::mem;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::socket::{SockaddrIn, SockaddrLike, TimestampingFlag, setsockopt, sockopt};
use nix::time::{ClockId, ClockNanosleepFlags, clock_gettime, clock_nanosleep};

use crate::floor::{self, BATCH, Batch, LENGTH};
use crate::sessions::reflector_ip;

const SLEEP: Duration = Duration::from_micros(100);

/// Probes each of the reflector's first `sessions` addresses `rate` times a second, until it is killed.
pub fn send(port: u16, sessions: u32, rate: u32) {
    let socket = UdpSocket::bind("127.1.0.1:0").unwrap();
    floor::ask_for_headers(&socket);
    let stamps = TimestampingFlag::SOF_TIMESTAMPING_SOFTWARE
        | TimestampingFlag::SOF_TIMESTAMPING_RX_SOFTWARE
        | TimestampingFlag::SOF_TIMESTAMPING_TX_SOFTWARE
        | TimestampingFlag::SOF_TIMESTAMPING_OPT_TSONLY
        | TimestampingFlag::SOF_TIMESTAMPING_OPT_ID;
    setsockopt(&socket, sockopt::Timestamping, &stamps).unwrap();
    nix::sys::prctl::set_timerslack(1).unwrap();

    let monotonic = || Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC).unwrap());
    let (start, mut batch, mut next) = (monotonic(), Batch::new(), 0);
    loop {
        let due = ((monotonic() - start).as_secs_f64() * f64::from(sessions * rate)) as u32;
        // Turns that passed while the process stood still are skipped.
        next = next.max(due.saturating_sub(sessions));
        let count = (due - next).min(BATCH as u32);
        send_probes(&socket, (next..next + count).map(|it| (it % sessions, it / sessions)), port);
        next += count;
        for flags in [libc::MSG_DONTWAIT, libc::MSG_DONTWAIT | libc::MSG_ERRQUEUE] {
            while batch.receive(&socket, flags) == BATCH {}
        }
        if next == due {
            let end = monotonic() + SLEEP;
            let flags = ClockNanosleepFlags::TIMER_ABSTIME;
            // Being stopped and continued may end it early.
            let _ = clock_nanosleep(ClockId::CLOCK_MONOTONIC, flags, &end.into());
        }
    }
}

/// Each is given as its session and its sequence number.
fn send_probes(socket: &UdpSocket, probes: impl Iterator<Item = (u32, u32)>, port: u16) {
    // SAFETY: they hold only integers and raw pointers, for which zero is valid.
    let (mut headers, mut vectors, mut peers): (
        [libc::mmsghdr; BATCH],
        [libc::iovec; BATCH],
        [SockaddrIn; BATCH],
    ) = unsafe { mem::zeroed() };
    let (mut packets, mut count) = ([[0; LENGTH]; BATCH], 0);
    for (session, sequence) in probes {
        packets[count] = floor::probe(sequence);
        peers[count] = std::net::SocketAddrV4::new(reflector_ip(session), port).into();
        vectors[count] = libc::iovec { iov_base: packets[count].as_mut_ptr().cast(), iov_len: LENGTH };
        let header = &mut headers[count].msg_hdr;
        (header.msg_iov, header.msg_iovlen) = (&raw mut vectors[count], 1);
        (header.msg_name, header.msg_namelen) = (peers[count].as_ptr().cast_mut().cast(), peers[count].len());
        count += 1;
    }
    // SAFETY: the first `count` headers point at the arrays above, with their true lengths.
    unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count as _, 0) };
}
