//! Puts a program first at an interface: by tcx if the kernel has it, and else as a classic tc filter.

use std::io;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use aya::programs::tc::SchedClassifierLink;
use aya::programs::{LinkOrder, TcAttachType};

use super::Object;
use super::purpose::error_number;
use crate::sys::netlink::{Filter, Link, Netlink};
use crate::sys::scope::ResolvedScope;

/// One for each agent that has a filter at an interface and direction.
const HANDLES: std::ops::Range<u32> = 0x1990..0x19a0;

pub(crate) struct Attachment {
    /// It also keeps the namespace's number from going to another.
    netlink: Netlink,
    way: Way,
}

enum Way {
    Tcx { _link: SchedClassifierLink },
    Classic { filter: Filter, program_id: u32, _handle_lock: UnixDatagram },
}

impl Attachment {
    /// `netlink` and `link` are of the namespace of `scope`. A classic filter outlasts an agent that is killed.
    pub fn first(
        object: &mut Object,
        name: &str,
        scope: &ResolvedScope,
        netlink: Netlink,
        link: &Link,
        side: TcAttachType,
    ) -> Result<Self, String> {
        let action = format!("attach to {}", link.name);
        let purpose = object.purpose;
        let program = object.program(name)?;
        let linked = scope.enter(|| super::link(program, &link.name, side, LinkOrder::first()));
        match linked.map_err(|cause| cause.to_string())? {
            Ok(link) => return Ok(Self { netlink, way: Way::Tcx { _link: link } }),
            Err(error) if error_number(&error) == Some(libc::EINVAL) => {}
            Err(error) => return Err(purpose.explain(&action, &error)),
        }
        let program = object.descriptor(name)?;
        let attach = || {
            let is_egress = side == TcAttachType::Egress;
            let (filter, lock) = scope.enter(|| lock_handle(link.index, is_egress))??;
            let program_id = netlink.replace_filter(filter, program.as_fd(), name)?;
            io::Result::Ok(Way::Classic { filter, program_id, _handle_lock: lock })
        };
        let way = attach().map_err(|error| purpose.explain(&action, &error))?;
        Ok(Self { netlink, way })
    }

    /// Anyone may delete a classic filter or its qdisc, but not a tcx link.
    pub fn is_in_place(&self) -> bool {
        match self.way {
            Way::Tcx { .. } => true,
            Way::Classic { filter, program_id, .. } => {
                self.netlink.filter_program(filter).is_ok_and(|id| id == program_id)
            }
        }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if let Way::Classic { filter, .. } = self.way
            && self.is_in_place()
            && let Err(cause) = self.netlink.delete_filter(filter)
        {
            tracing::warn!("cannot delete a tc filter: {cause}");
        }
    }
}

/// Finds a handle that no running agent has, by the name of an abstract socket, which is unique in a namespace and
/// ends with its process. A filter with that handle is left over, and can be replaced.
fn lock_handle(interface: u32, is_egress: bool) -> io::Result<(Filter, UnixDatagram)> {
    for handle in HANDLES {
        let name = SocketAddr::from_abstract_name(format!("ippmd/tc/{interface}/{is_egress}/{handle:x}"))?;
        match UnixDatagram::bind_addr(&name) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            bound => return Ok((Filter { interface, is_egress, handle }, bound?)),
        }
    }
    Err(io::Error::other(format!("{} other agents have tc filters there", HANDLES.len())))
}
