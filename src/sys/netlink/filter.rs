//! eBPF programs as classic tc filters (`tc-bpf(8)`).

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use super::{Netlink, find, find_number, find_text, push_attribute, push_text};

const TC_HEADER: usize = 20;

/// The parent of the `clsact` qdisc, which the `ingress` qdisc has too.
const TC_H_CLSACT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const INGRESS_PARENT: u32 = 0xffff_fff2;
const EGRESS_PARENT: u32 = 0xffff_fff3;
const FIRST_PRIORITY: u32 = 1;

const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;

/// Names a `bpf` filter of the first priority, for every protocol.
#[derive(Clone, Copy)]
pub(crate) struct Filter {
    pub interface: u32,
    pub is_egress: bool,
    pub handle: u32,
}

impl Netlink {
    /// Puts it ahead of the others, and returns the kernel's id for the program.
    pub fn replace_filter(&self, filter: Filter, program: BorrowedFd<'_>, name: &str) -> io::Result<u32> {
        self.provide_qdisc(filter)?;
        // One that is changed would keep its place. Mostly there is none.
        let _ = self.delete_filter(filter);
        let mut options = Vec::new();
        push_attribute(&mut options, TCA_BPF_FD, &program.as_raw_fd().to_ne_bytes());
        push_text(&mut options, TCA_BPF_NAME, name);
        push_attribute(&mut options, TCA_BPF_FLAGS, &TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes());
        let mut request = filter.request();
        push_attribute(&mut request, libc::TCA_OPTIONS, &options);
        self.create(libc::RTM_NEWTFILTER, &request).map_err(|error| match error.raw_os_error() {
            Some(libc::ENOENT) => io::Error::other("this kernel has neither tcx nor CONFIG_NET_CLS_BPF"),
            Some(libc::EINVAL) => io::Error::other("a tc filter of another kind or protocol has priority 1"),
            Some(libc::EOPNOTSUPP) => io::Error::other("its tc filters are a block that interfaces share"),
            _ => error,
        })?;
        self.filter_program(filter)
    }

    pub fn filter_program(&self, filter: Filter) -> io::Result<u32> {
        self.request(libc::RTM_GETTFILTER, &filter.request(), parse_program)
    }

    /// The qdisc stays, since others may have come to use it.
    pub fn delete_filter(&self, filter: Filter) -> io::Result<()> {
        self.command(libc::RTM_DELTFILTER, 0, &filter.request())
    }

    fn provide_qdisc(&self, filter: Filter) -> io::Result<()> {
        let mut request = header(filter.interface, CLSACT_HANDLE, TC_H_CLSACT, 0);
        push_text(&mut request, libc::TCA_KIND, "clsact");
        let Err(error) = self.create(libc::RTM_NEWQDISC, &request) else { return Ok(()) };
        match error.raw_os_error() {
            Some(libc::ENOENT) => {
                Err(io::Error::other("this kernel has neither tcx nor CONFIG_NET_SCH_INGRESS"))
            }
            // The `ingress` qdisc would take the filter, and show it the packets that arrive.
            Some(libc::EEXIST) if filter.is_egress && !self.has_clsact(filter.interface)? => {
                Err(io::Error::other(
                    "it has the qdisc ingress, which sees nothing leave; replace that by clsact",
                ))
            }
            Some(libc::EEXIST) => Ok(()),
            _ => Err(error),
        }
    }

    fn has_clsact(&self, interface: u32) -> io::Result<bool> {
        let request = header(interface, 0, TC_H_CLSACT, 0);
        self.request_with(libc::RTM_GETQDISC, libc::NLM_F_ECHO, &request, |reply| {
            Some(find_text(reply.get(TC_HEADER..)?, libc::TCA_KIND)? == "clsact")
        })
    }

    fn create(&self, kind: u16, body: &[u8]) -> io::Result<()> {
        self.command(kind, libc::NLM_F_CREATE | libc::NLM_F_EXCL, body)
    }
}

impl Filter {
    fn request(self) -> Vec<u8> {
        let parent = if self.is_egress { EGRESS_PARENT } else { INGRESS_PARENT };
        let protocol = (libc::ETH_P_ALL as u16).to_be();
        let mut request =
            header(self.interface, self.handle, parent, FIRST_PRIORITY << 16 | u32::from(protocol));
        push_text(&mut request, libc::TCA_KIND, "bpf");
        request
    }
}

fn header(interface: u32, handle: u32, parent: u32, info: u32) -> Vec<u8> {
    [0, interface, handle, parent, info].map(u32::to_ne_bytes).concat()
}

pub(super) fn parse_program(reply: &[u8]) -> Option<u32> {
    find_number(find(reply.get(TC_HEADER..)?, libc::TCA_OPTIONS)?, TCA_BPF_ID)
}
