//! Reads the packets of one host as they pass an interface, in both directions.

use std::io::{self, IoSliceMut};
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, LinkAddr, MsgFlags, recvmsg};
use nix::sys::time::TimeSpec;

use super::filter::{self, Scope};
use super::{Frame, Link};
use crate::sys::{self, clock};
use crate::time::{Nanos, Timestamp};

/// Room for the headers of tunnels, IP and TCP, with all their options.
const SNAPSHOT: usize = 1024;

/// The header of a Linux cooked capture, which is put before each packet.
const COOKED: usize = 16;

pub(crate) struct Tap {
    socket: socket2::Socket,
    host: IpAddr,
    buffer: [u8; COOKED + SNAPSHOT],
    control: Vec<u8>,
}

impl Tap {
    /// The kernel passes on little else than the packets from and to `host`, and tunnels that may hold them.
    pub fn open(place: &sys::scope::Scope, host: IpAddr) -> Result<Self, String> {
        let interface = place.interface.as_deref().unwrap_or_default();
        let place = place.resolve().map_err(|error| error.to_string())?;
        let index = place.id.device().ok_or("there is no interface to watch")?;
        let program = filter::program(host, Scope { has_tunnels: true, has_other_protocols: true });
        let opened = place.enter(|| sys::tap::open(index, &program)).map_err(|error| error.to_string())?;
        let socket = opened.map_err(|cause| match cause.kind() {
            io::ErrorKind::PermissionDenied => format!("watching {interface} needs CAP_NET_RAW"),
            _ => format!("cannot watch {interface}: {cause}"),
        })?;
        Ok(Self { socket, host, buffer: [0; _], control: nix::cmsg_space!(TimeSpec) })
    }

    /// Leaves out the tunnels from now on, whose packets could crowd out the host's. If those are plain IP, it also
    /// leaves out every other protocol.
    pub fn ignore_tunnels(&self, is_plain_ip: bool) -> io::Result<()> {
        let scope = Scope { has_tunnels: false, has_other_protocols: !is_plain_ip };
        self.socket.attach_filter(&filter::program(self.host, scope))
    }

    /// Whether the kernel has named IP as the protocol of a tap's frame.
    pub fn is_plain_ip(frame: &Frame<'_>) -> bool {
        frame.link == Link::Cooked && matches!(frame.bytes.get(14..COOKED), Some([0x08, 0x00] | [0x86, 0xdd]))
    }

    /// Nothing if no packet comes within `timeout`, or none that counts.
    pub fn next_frame(&mut self, timeout: Nanos) -> io::Result<Option<Frame<'_>>> {
        let mut buffers = [IoSliceMut::new(&mut self.buffer[COOKED..])];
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
        let Some(from) = message.address.filter(|&from| !is_twin(from)) else { return Ok(None) };
        let time = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::ScmTimestampns(time) => Some(Timestamp(clock::nanos(time.as_ref()))),
            _ => None,
        });
        let time = time.unwrap_or_else(clock::wall);
        let length = COOKED + message.bytes;
        self.buffer[1] = from.pkttype();
        self.buffer[2..4].copy_from_slice(&from.hatype().to_be_bytes());
        self.buffer[5] = from.halen().min(6) as u8;
        self.buffer[6..12].copy_from_slice(&from.addr().unwrap_or_default());
        // The kernel gives it in network order.
        self.buffer[14..COOKED].copy_from_slice(&from.protocol().to_ne_bytes());
        Ok(Some(Frame::new(time, Link::Cooked, &self.buffer[..length.min(COOKED + SNAPSHOT)], length)))
    }

    /// How many packets found no room while they waited to be read.
    pub fn drops(&self) -> io::Result<u32> {
        sys::socket::drops(&self.socket)
    }
}
