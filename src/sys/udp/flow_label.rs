//! Leases of IPv6 flow labels.
//!
//! Linux lets a socket send with any label until some program in its network namespace has taken one for itself, as
//! `ping -F` does. From then on it refuses a label that the socket has not leased.

use std::io;
use std::net::IpAddr;

use super::{Envelope, MAX_FLOW_LABEL, Socket};

/// `in6_flowlabel_req` of `linux/in6.h`.
#[repr(C)]
#[derive(Default)]
struct Request {
    destination: [u8; 16],
    label: u32,
    action: u8,
    share: u8,
    flags: u16,
    expires: u16,
    linger: u16,
    padding: u32,
}

const GET: u8 = 0;
const SHARE_WITH_ANY: u8 = 255;
const CREATE: u16 = 1;

impl Socket {
    /// The lease ends with the socket, and keeps the label from nobody else.
    pub(super) fn lease_flow_label(&self, envelope: &Envelope) -> io::Result<()> {
        let IpAddr::V6(destination) = envelope.destination.ip() else { return Ok(()) };
        let label = envelope.flow_label & MAX_FLOW_LABEL;
        let request = Request {
            destination: destination.octets(),
            label: label.to_be(),
            action: GET,
            share: SHARE_WITH_ANY,
            flags: CREATE,
            ..Request::default()
        };
        self.set_option(libc::IPPROTO_IPV6, libc::IPV6_FLOWLABEL_MGR, &request).map_err(|error| {
            let is_limit = error.raw_os_error() == Some(libc::ENOBUFS);
            let hint = if is_limit { "; more than 32 labels need CAP_NET_ADMIN" } else { "" };
            io::Error::other(format!("the kernel does not grant flow label {label}: {error}{hint}"))
        })
    }
}
