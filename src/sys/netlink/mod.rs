//! Asks the kernel about interfaces and routes, and hears of changes (`rtnetlink(7)`).
//!
//! A socket speaks for the network namespace that it was opened in.

#[cfg(feature = "system")]
mod address;
mod changes;
#[cfg(feature = "marking")]
mod filter;
mod link;
mod neighbour;
mod route;

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

#[cfg(feature = "system")]
pub(crate) use address::Address;
#[cfg(feature = "marking")]
pub(crate) use filter::Filter;
pub(crate) use link::Link;
#[cfg(feature = "system")]
pub(crate) use link::LinkState;
pub(crate) use neighbour::{MacAddress, Neighbour};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, NetlinkAddr, bind, recv, send};
pub(crate) use route::{Route, RouteQuery};
use socket2::{Socket, Type};

const HEADER: usize = 16;

/// Holds the description of any interface, without its virtual functions.
const REPLY: usize = 16 << 10;

/// A socket for requests, which the kernel answers before the send returns, or else one for announcements.
pub(crate) struct Netlink(OwnedFd);

impl Netlink {
    pub fn for_routes() -> io::Result<Self> {
        Self::open(libc::NETLINK_ROUTE, 0)
    }

    fn open(protocol: libc::c_int, groups: u32) -> io::Result<Self> {
        let socket = Socket::new(libc::AF_NETLINK.into(), Type::DGRAM.nonblocking(), Some(protocol.into()))?;
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        Ok(Self(socket.into()))
    }

    fn request<T>(&self, kind: u16, body: &[u8], parse: impl FnOnce(&[u8]) -> Option<T>) -> io::Result<T> {
        self.request_with(kind, 0, body, parse)
    }

    /// For a request that has no answer but an acknowledgement.
    #[cfg(feature = "marking")]
    fn command(&self, kind: u16, flags: libc::c_int, body: &[u8]) -> io::Result<()> {
        self.request_with(kind, libc::NLM_F_ACK | flags, body, |_| Some(()))
    }

    fn request_with<T>(
        &self,
        kind: u16,
        flags: libc::c_int,
        body: &[u8],
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> io::Result<T> {
        self.send(kind, flags, body)?;
        let mut buffer = [0; REPLY];
        let (kind, body) = messages(self.receive(&mut buffer)?).next().ok_or(Errno::EPROTO)?;
        check(kind, body)?;
        parse(body).ok_or_else(|| Errno::EPROTO.into())
    }

    /// Asks for every object of a kind.
    fn dump<T>(&self, kind: u16, body: &[u8], parse: impl Fn(&[u8]) -> Option<T>) -> io::Result<Vec<T>> {
        self.send(kind, libc::NLM_F_DUMP, body)?;
        let mut buffer = [0; REPLY];
        let mut all = Vec::new();
        loop {
            for (kind, body) in messages(self.receive(&mut buffer)?) {
                check(kind, body)?;
                if i32::from(kind) == libc::NLMSG_DONE {
                    return Ok(all);
                }
                all.push(parse(body).ok_or(Errno::EPROTO)?);
            }
        }
    }

    fn send(&self, kind: u16, flags: libc::c_int, body: &[u8]) -> io::Result<()> {
        let length = ((HEADER + body.len()) as u32).to_ne_bytes();
        let flags = ((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes();
        let message = [&length[..], &kind.to_ne_bytes(), &flags, &[0; 8], body].concat();
        send(self.0.as_raw_fd(), &message, MsgFlags::empty())?;
        Ok(())
    }

    fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        let length = recv(self.0.as_raw_fd(), buffer, MsgFlags::empty())?;
        Ok(&buffer[..length])
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The type and body of each. What matters of one that is cut short comes first, so it is given too.
fn messages(mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[a, b, c, d, e, f, ..] = rest.first_chunk::<HEADER>()?;
        let length = (u32::from_ne_bytes([a, b, c, d]) as usize).min(rest.len());
        let body = rest.get(HEADER..length)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([e, f]), body))
    })
}

/// Fails if the message reports an error.
fn check(kind: u16, body: &[u8]) -> io::Result<()> {
    match number(body).map_or(libc::EPROTO, |code| (code as i32).wrapping_neg()) {
        code if code != 0 && i32::from(kind) == libc::NLMSG_ERROR => Err(io::Error::from_raw_os_error(code)),
        _ => Ok(()),
    }
}

/// The type and value of each, up to the first that is cut short.
fn attributes(mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[a, b, c, d] = rest.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = rest.get(4..length)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16, value))
    })
}

fn push_attribute(message: &mut Vec<u8>, kind: u16, value: &[u8]) {
    message.extend((4 + value.len() as u16).to_ne_bytes());
    message.extend(kind.to_ne_bytes());
    message.extend(value);
    message.resize(message.len().next_multiple_of(4), 0);
}

fn push_address(message: &mut Vec<u8>, kind: u16, address: IpAddr) {
    match address {
        IpAddr::V4(address) => push_attribute(message, kind, &address.octets()),
        IpAddr::V6(address) => push_attribute(message, kind, &address.octets()),
    }
}

fn push_text(message: &mut Vec<u8>, kind: u16, text: &str) {
    push_attribute(message, kind, &[text.as_bytes(), &[0]].concat());
}

fn find(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find(|&(kind, _)| kind == wanted).map(|(_, value)| value)
}

fn find_number(bytes: &[u8], wanted: u16) -> Option<u32> {
    number(find(bytes, wanted)?)
}

fn find_text(bytes: &[u8], wanted: u16) -> Option<&str> {
    std::ffi::CStr::from_bytes_until_nul(find(bytes, wanted)?).ok()?.to_str().ok()
}

fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(reply: &[u8]) {
    let _ = (route::parse(reply), link::parse(reply), neighbour::parse(reply));
    #[cfg(feature = "marking")]
    filter::parse_program(reply);
    #[cfg(feature = "system")]
    let _ = (address::parse(reply), link::parse_state(reply));
    assert!(attributes(reply).map(|(_, value)| 4 + value.len()).sum::<usize>() <= reply.len());
    assert!(messages(reply).map(|(_, body)| HEADER + body.len()).sum::<usize>() <= reply.len());
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_seeds() -> Vec<Vec<u8>> {
    vec![
        route::fuzz_seed(),
        link::fuzz_seed(),
        #[cfg(feature = "system")]
        address::fuzz_seed(),
    ]
}
