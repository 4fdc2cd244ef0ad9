//! The least that a reflector and a sender can do, and still learn what ippmd learns of each packet: the
//! kernel's time of arrival, the TTL, the TOS and the local address.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};
use std::{mem, ptr};

use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_gettime, clock_nanosleep};

pub const BATCH: usize = 32;
pub const LENGTH: usize = 44;
const SECOND: u64 = 1_000_000_000;
const NTP_TO_UNIX: u64 = 2_208_988_800;

/// Buffers for `recvmmsg`, which `sendmmsg` then sends back.
#[repr(C)]
pub struct Batch {
    headers: [libc::mmsghdr; BATCH],
    vectors: [libc::iovec; BATCH],
    peers: [libc::sockaddr_in; BATCH],
    controls: [[u64; 24]; BATCH],
    packets: [[u8; LENGTH]; BATCH],
}

impl Batch {
    pub fn new() -> Box<Self> {
        // SAFETY: it holds only integers and raw pointers, for which zero is valid.
        Box::new(unsafe { mem::zeroed() })
    }

    /// Returns how many datagrams came.
    pub fn receive(&mut self, socket: &UdpSocket, flags: libc::c_int) -> usize {
        for index in 0..BATCH {
            self.vectors[index] =
                libc::iovec { iov_base: self.packets[index].as_mut_ptr().cast(), iov_len: LENGTH };
            let header = &mut self.headers[index].msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (&raw mut self.vectors[index], 1);
            (header.msg_name, header.msg_namelen) = ((&raw mut self.peers[index]).cast(), 16);
            (header.msg_control, header.msg_controllen) = ((&raw mut self.controls[index]).cast(), 192);
        }
        let (socket, headers) = (socket.as_raw_fd(), self.headers.as_mut_ptr());
        // SAFETY: each header points at buffers of this batch, with their true lengths.
        unsafe { libc::recvmmsg(socket, headers, BATCH as _, flags as _, ptr::null_mut()) }.max(0) as usize
    }

    /// The time of arrival in nanoseconds, and the TTL.
    fn arrival(&self, index: usize) -> (u64, u8) {
        let (header, mut arrived, mut ttl) = (&self.headers[index].msg_hdr, 0, 0);
        // SAFETY: the kernel has filled the control buffer, and each message's type says what its data is.
        unsafe {
            let mut message = libc::CMSG_FIRSTHDR(header);
            while let Some(control) = message.as_ref() {
                let data = libc::CMSG_DATA(message);
                match (control.cmsg_level, control.cmsg_type) {
                    (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                        arrived = Duration::from(data.cast::<TimeSpec>().read_unaligned()).as_nanos() as u64;
                    }
                    (libc::IPPROTO_IP, libc::IP_TTL) => {
                        ttl = data.cast::<libc::c_int>().read_unaligned() as u8
                    }
                    _ => {}
                }
                message = libc::CMSG_NXTHDR(header, message);
            }
        }
        (arrived, ttl)
    }

    fn send_back(&mut self, socket: &UdpSocket, count: usize) {
        self.headers[..count].iter_mut().for_each(|header| header.msg_hdr.msg_controllen = 0);
        // SAFETY: the headers still point at this batch, and now name each datagram's source.
        unsafe { libc::sendmmsg(socket.as_raw_fd(), self.headers.as_mut_ptr(), count as _, 0) };
    }
}

/// Answers probes for as long as `goes_on`, which is told when each arrived.
pub fn reflect(address: SocketAddr, mut goes_on: impl FnMut(u64) -> bool) {
    let (socket, mut batch, mut going) = (open(address), Batch::new(), true);
    while going {
        let count = batch.receive(&socket, libc::MSG_WAITFORONE);
        for index in 0..count {
            let (arrived, ttl) = batch.arrival(index);
            let packet = &mut batch.packets[index];
            packet.copy_within(..14, 24);
            packet[16..24].copy_from_slice(&to_ntp(arrived));
            packet[40] = ttl;
            packet[4..12].copy_from_slice(&to_ntp(now()));
            going &= goes_on(arrived);
        }
        batch.send_back(&socket, count);
    }
}

/// Sends a probe each millisecond, skipping the turns that it misses. Prints the median round trip in ns.
pub fn send(port: u16, count: u32) {
    const INTERVAL: Duration = Duration::from_millis(1);
    let (socket, mut batch, mut delays) = (open(loopback(0)), Batch::new(), Vec::new());
    socket.connect(loopback(port)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(3))).unwrap();
    nix::sys::prctl::set_timerslack(1).unwrap();
    let monotonic = || Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC).unwrap());
    let mut due = monotonic();
    for sequence in 0..count {
        while due <= monotonic() {
            due += INTERVAL;
        }
        clock_nanosleep(ClockId::CLOCK_MONOTONIC, ClockNanosleepFlags::TIMER_ABSTIME, &due.into()).unwrap();
        let (mut probe, sent) = (probe(sequence), now());
        probe[4..12].copy_from_slice(&to_ntp(sent));
        socket.send(&probe).unwrap();
        assert_eq!(batch.receive(&socket, libc::MSG_WAITFORONE), 1);
        let held = from_ntp(&batch.packets[0][4..12]) as i64 - from_ntp(&batch.packets[0][16..24]) as i64;
        delays.push((batch.arrival(0).0 as i64 - sent as i64 - held) as f64);
    }
    println!("{}", crate::percentile(&delays, 50.0));
}

pub fn probe(sequence: u32) -> [u8; LENGTH] {
    let mut probe = [0; LENGTH];
    probe[..4].copy_from_slice(&sequence.to_be_bytes());
    probe[4..12].copy_from_slice(&to_ntp(now()));
    probe[13] = 1;
    probe
}

pub fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn open(address: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
    ask_for_headers(&socket);
    socket
}

pub fn ask_for_headers(socket: &UdpSocket) {
    setsockopt(socket, sockopt::Ipv4RecvTtl, &true).unwrap();
    setsockopt(socket, sockopt::IpRecvTos, &true).unwrap();
    setsockopt(socket, sockopt::Ipv4PacketInfo, &true).unwrap();
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64
}

fn to_ntp(nanos: u64) -> [u8; 8] {
    ((nanos / SECOND + NTP_TO_UNIX) << 32 | (((nanos % SECOND) << 32) / SECOND)).to_be_bytes()
}

/// Nanoseconds since the start of the NTP era.
fn from_ntp(bytes: &[u8]) -> u64 {
    ((u128::from(u64::from_be_bytes(bytes.try_into().unwrap())) * u128::from(SECOND)) >> 32) as u64
}
