//! Reads the packets of one host as they pass an interface, in both directions.

use std::io::{self, IoSliceMut};
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, LinkAddr, MsgFlags, recvmsg};
use nix::sys::time::TimeSpec;

use super::{Frame, Link};
use crate::sys::{self, clock};
use crate::time::{Nanos, Timestamp};

/// Room for the IP and TCP headers with all their options.
const SNAPSHOT: usize = 256;

pub(crate) struct Tap {
    socket: socket2::Socket,
    buffer: [u8; SNAPSHOT],
    control: Vec<u8>,
}

impl Tap {
    /// The kernel passes on little else than the packets from and to `host`.
    pub fn open(interface: &str, host: IpAddr) -> Result<Self, String> {
        let index = nix::net::if_::if_nametoindex(interface)
            .map_err(|_| format!("there is no interface named {interface}"))?;
        let socket = sys::tap::open(index, host).map_err(|cause| match cause.kind() {
            io::ErrorKind::PermissionDenied => format!("watching {interface} needs CAP_NET_RAW"),
            _ => format!("cannot watch {interface}: {cause}"),
        })?;
        Ok(Self { socket, buffer: [0; _], control: nix::cmsg_space!(TimeSpec) })
    }

    /// Nothing if no packet comes within `timeout`, or none that counts.
    pub fn next_frame(&mut self, timeout: Nanos) -> io::Result<Option<Frame<'_>>> {
        let mut buffers = [IoSliceMut::new(&mut self.buffer)];
        let flags = MsgFlags::MSG_TRUNC | MsgFlags::MSG_DONTWAIT;
        let message = match recvmsg::<LinkAddr>(
            self.socket.as_raw_fd(),
            &mut buffers,
            Some(&mut self.control),
            flags,
        ) {
            Err(Errno::EAGAIN) => return sys::socket::wait_for_input(&self.socket, timeout).map(|()| None),
            message => message?,
        };
        // Loopback shows each packet as it leaves, and again as it arrives.
        let is_twin = |from: LinkAddr| {
            from.hatype() == libc::ARPHRD_LOOPBACK && from.pkttype() == libc::PACKET_OUTGOING
        };
        if message.address.is_some_and(is_twin) {
            return Ok(None);
        }
        let time = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::ScmTimestampns(time) => Some(Timestamp(clock::nanos(time.as_ref()))),
            _ => None,
        });
        let time = time.unwrap_or_else(clock::wall);
        let length = message.bytes;
        Ok(Some(Frame { time, link: Link::Raw, bytes: &self.buffer[..length.min(SNAPSHOT)], length }))
    }

    /// How many packets found no room while they waited to be read.
    pub fn drops(&self) -> io::Result<u32> {
        sys::socket::drops(&self.socket)
    }
}
