//! Attaches the program to an interface.

use std::sync::Arc;

use aya::programs::tc::SchedClassifierLink;
use aya::programs::{LinkOrder, TcAttachType};
use nix::ifaddrs::getifaddrs;
use parking_lot::Mutex;

use super::Kernel;
use crate::marking::flow::Direction;

/// The program at one interface, in one direction.
pub(in crate::marking) struct Hook {
    _link: SchedClassifierLink,
    pub index: u32,
    pub kernel: Arc<Mutex<Kernel>>,
}

impl Hook {
    pub fn attach(
        kernel: Arc<Mutex<Kernel>>,
        interface: &str,
        index: u32,
        direction: Direction,
    ) -> Result<Self, String> {
        let (name, side) = match (is_ethernet(interface)?, direction) {
            (true, Direction::Ingress) => ("ippmd_ether_in", TcAttachType::Ingress),
            (true, Direction::Egress) => ("ippmd_ether_out", TcAttachType::Egress),
            (false, Direction::Ingress) => ("ippmd_ip_in", TcAttachType::Ingress),
            (false, Direction::Egress) => ("ippmd_ip_out", TcAttachType::Egress),
        };
        // First, since another program's verdict may end the chain.
        let link = kernel.lock().programs.attach(name, interface, side, LinkOrder::first())?;
        Ok(Self { _link: link, index, kernel })
    }
}

/// Whether its frames start with an Ethernet header, as opposed to an IP header.
fn is_ethernet(interface: &str) -> Result<bool, String> {
    let all = getifaddrs().map_err(|cause| format!("cannot list the interfaces: {cause}"))?;
    let mut own = all.filter(|entry| entry.interface_name == interface).peekable();
    own.peek().ok_or_else(|| format!("{interface} is not the main name of an interface"))?;
    // One with no link-layer address, as tun and WireGuard are, is listed without its type.
    match own.find_map(|entry| Some(entry.address?.as_link_addr()?.hatype())) {
        Some(libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK) => Ok(true),
        Some(libc::ARPHRD_NONE) | None => Ok(false),
        Some(other) => {
            Err(format!("{interface} has link type {other}; only Ethernet and plain IP links can be used"))
        }
    }
}
