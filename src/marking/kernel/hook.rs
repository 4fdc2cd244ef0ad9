//! Leads the packets of one interface and direction to the program.

use std::sync::Arc;

use aya::maps::{Array, MapData, ProgramArray};
use aya::programs::TcAttachType;
use parking_lot::Mutex;

use super::{Kernel, PURPOSE, explain};
use crate::marking::flow::Direction;
use crate::sys::bpf::{self, Attachment};
use crate::sys::netlink::Link;
use crate::sys::scope::ResolvedScope;

static PROGRAM: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/hook.o"));
const NAME: &str = "ippmd_hook";

/// A copy of `bpf/hook.c`, attached.
pub(in crate::marking) struct Hook {
    attachment: Attachment,
    /// The kernel empties it once it is closed.
    _next: ProgramArray<MapData>,
    pub number: u16,
    pub kernel: Arc<Mutex<Kernel>>,
}

impl Hook {
    /// `index` is that of an interface in the namespace of `scope`.
    pub fn attach(
        shared: Arc<Mutex<Kernel>>,
        scope: &ResolvedScope,
        index: u32,
        direction: Direction,
    ) -> Result<Self, String> {
        let netlink = scope.netlink().map_err(|cause| cause.to_string())?;
        let link = netlink.link(index).map_err(|cause| format!("cannot look at the interface: {cause}"))?;
        let mut kernel = shared.lock();
        let number =
            (1..=u16::MAX).find(|it| !kernel.hooks.contains(it)).ok_or("there are too many hooks")?;

        let mut object = bpf::Object::load(&mut kernel.loader, PROGRAM, PURPOSE)?;
        object.program(NAME)?;
        let mut own_number: Array<MapData, u32> = object.take_map("number")?;
        let mut next: ProgramArray<MapData> = object.take_map("next")?;
        let target = kernel.programs.descriptor(program_for(&link)?)?;
        (own_number.set(0, u32::from(number), 0).and_then(|()| next.set(0, target, 0)))
            .map_err(|error| explain("lead packets to the eBPF program", &error))?;

        let side = match direction {
            Direction::Ingress => TcAttachType::Ingress,
            Direction::Egress => TcAttachType::Egress,
        };
        // First, since another program's verdict may end the chain.
        let attachment = Attachment::first(&mut object, NAME, scope, netlink, &link, side)?;
        kernel.hooks.insert(number);
        drop(kernel);
        Ok(Self { attachment, _next: next, number, kernel: shared })
    }

    /// Whether it has not been taken off its interface.
    pub fn is_attached(&self) -> bool {
        self.attachment.is_in_place()
    }
}

impl Drop for Hook {
    fn drop(&mut self) {
        self.kernel.lock().hooks.remove(&self.number);
    }
}

/// By whether its frames start with an Ethernet header, or with an IP header.
fn program_for(link: &Link) -> Result<&'static str, String> {
    const ARPHRD_RAWIP: u16 = 519;
    match link.kind {
        libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK => Ok("ippmd_ether"),
        libc::ARPHRD_NONE | libc::ARPHRD_PPP | ARPHRD_RAWIP => Ok("ippmd_ip"),
        other => {
            Err(format!("{} has link type {other}; only Ethernet and plain IP links can be used", link.name))
        }
    }
}
