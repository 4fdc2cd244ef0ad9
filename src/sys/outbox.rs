//! A few datagrams that leave by one system call.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use smallvec::SmallVec;
use socket2::SockAddr;

use super::control::Control;
use super::udp::{Envelope, Socket};

#[derive(Default)]
pub(crate) struct Outbox {
    queued: Vec<Outgoing>,
    payloads: Vec<u8>,
    /// The owner of each datagram that the kernel refused, and why it did.
    pub failures: Vec<(u64, io::Error)>,
}

struct Outgoing {
    owner: u64,
    length: usize,
    destination: SockAddr,
    control: Control,
}

impl Outbox {
    pub fn push(&mut self, payload: &[u8], envelope: &Envelope, owner: u64) {
        let destination = envelope.destination.into();
        let control = envelope.control();
        self.payloads.extend_from_slice(payload);
        self.queued.push(Outgoing { owner, length: payload.len(), destination, control });
    }

    /// Sends them all, in order. One that is refused does not hold up the others.
    pub fn send(&mut self, socket: &Socket) {
        let mut rest = &self.payloads[..];
        let buffers = self.queued.iter().filter_map(|outgoing| rest.split_off(..outgoing.length));
        let buffers: SmallVec<[_; 8]> = buffers.map(io::IoSlice::new).collect();
        let mut headers: SmallVec<[_; 8]> = self.queued.iter().zip(&buffers).map(header).collect();
        let mut done = 0;
        while done < headers.len() {
            let socket = socket.as_fd().as_raw_fd();
            let rest = &mut headers[done..];
            // SAFETY: each header points into `queued` and `buffers`, with their true lengths, and those
            // are only read.
            let sent = unsafe { libc::sendmmsg(socket, rest.as_mut_ptr(), rest.len() as _, 0) };
            // The call reports an error only for its first datagram.
            if sent <= 0 {
                self.failures.push((self.queued[done].owner, io::Error::last_os_error()));
            }
            done += sent.max(1) as usize;
        }
        drop(buffers);
        self.queued.clear();
        self.payloads.clear();
    }
}

fn header((outgoing, buffer): (&Outgoing, &io::IoSlice<'_>)) -> libc::mmsghdr {
    // SAFETY: it holds only integers and raw pointers, for which zero is valid.
    let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
    let message = &mut header.msg_hdr;
    message.msg_name = outgoing.destination.as_ptr().cast_mut().cast();
    message.msg_namelen = outgoing.destination.len();
    // An `IoSlice` is laid out as an `iovec`.
    message.msg_iov = std::ptr::from_ref(buffer).cast_mut().cast();
    message.msg_iovlen = 1;
    message.msg_control = outgoing.control.bytes.as_ptr().cast_mut().cast();
    message.msg_controllen = outgoing.control.length as _;
    header
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, UdpSocket};

    use super::*;

    #[test]
    fn a_refused_datagram_is_reported_and_the_others_leave_in_order() {
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        let open = receiver.local_addr().unwrap();
        let forbidden = (Ipv4Addr::new(127, 255, 255, 255), open.port()).into();
        let mut outbox = Outbox::default();
        for (owner, destination) in (1..).zip([open, forbidden, open, open]) {
            let envelope = Envelope { destination, source: None, traffic_class: 0, ttl: 1, timed: false };
            outbox.push(&vec![owner; owner.into()], &envelope, owner.into());
        }
        outbox.send(&Socket::new(open.ip(), None).unwrap());
        assert!(matches!(&outbox.failures[..], [(2, error)] if error.raw_os_error() == Some(libc::EACCES)));
        for expected in [&[1][..], &[3; 3], &[4; 4]] {
            let mut buffer = [0; 8];
            let length = receiver.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..length], expected);
        }
    }
}
