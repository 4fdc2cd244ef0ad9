//! A few datagrams that leave by one system call.

use std::io;
use std::os::fd::AsRawFd;

use socket2::SockAddr;

use super::control::Control;
use super::{Envelope, SendOptions, Socket};

/// Each datagram has an owner of type `T`.
pub(crate) struct Outbox<T> {
    queued: Vec<Outgoing<T>>,
    payloads: Vec<u8>,
    /// Empty between calls.
    buffers: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

pub(crate) struct Outgoing<T> {
    pub owner: T,
    pub options: SendOptions,
    pub is_timed: bool,
    payload: std::ops::Range<usize>,
    destination: SockAddr,
    control: Control,
}

impl<T> Outbox<T> {
    pub fn new() -> Self {
        Self { queued: Vec::new(), payloads: Vec::new(), buffers: Vec::new(), headers: Vec::new() }
    }

    pub fn push(&mut self, payload: &[u8], envelope: &Envelope, owner: T) {
        let start = self.payloads.len();
        self.payloads.extend_from_slice(payload);
        self.queued.push(Outgoing {
            owner,
            options: envelope.options(),
            is_timed: envelope.departure.is_some(),
            payload: start..self.payloads.len(),
            destination: envelope.destination.into(),
            control: envelope.control(),
        });
    }

    pub fn queued(&self) -> &[Outgoing<T>] {
        &self.queued
    }

    /// Sends the datagrams in `range`, whose options the socket must have. It stops at one that the kernel
    /// refuses, and returns how many came before it. Only if that is the first does it tell the cause.
    pub fn send(&mut self, range: std::ops::Range<usize>, socket: &Socket) -> io::Result<usize> {
        let queued = &self.queued[range];
        for outgoing in queued {
            let payload = &self.payloads[outgoing.payload.clone()];
            self.buffers
                .push(libc::iovec { iov_base: payload.as_ptr().cast_mut().cast(), iov_len: payload.len() });
        }
        self.headers.extend(queued.iter().zip(&mut self.buffers).map(header));
        // SAFETY: each header points into `queued`, `buffers` and `payloads`, with their true lengths, and those
        // are only read.
        let sent = unsafe {
            libc::sendmmsg(socket.inner.as_raw_fd(), self.headers.as_mut_ptr(), self.headers.len() as _, 0)
        };
        self.headers.clear();
        self.buffers.clear();
        usize::try_from(sent).map_err(|_| io::Error::last_os_error())
    }

    pub fn clear(&mut self) {
        self.queued.clear();
        self.payloads.clear();
    }
}

fn header<T>((outgoing, buffer): (&Outgoing<T>, &mut libc::iovec)) -> libc::mmsghdr {
    // SAFETY: it holds only integers and raw pointers, for which zero is valid.
    let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
    let message = &mut header.msg_hdr;
    message.msg_name = outgoing.destination.as_ptr().cast_mut().cast();
    message.msg_namelen = outgoing.destination.len();
    message.msg_iov = buffer;
    message.msg_iovlen = 1;
    message.msg_control = outgoing.control.bytes.as_ptr().cast_mut().cast();
    message.msg_controllen = outgoing.control.length as _;
    header
}
