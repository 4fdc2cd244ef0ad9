//! Control messages (`cmsg(3)`), written to and read from plain bytes.

use libc::{c_int, cmsghdr};

const HEADER: usize = size_of::<cmsghdr>().next_multiple_of(ALIGNMENT);
const ALIGNMENT: usize = size_of::<usize>();

/// Room for the control messages of one datagram.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(super) struct Control {
    pub bytes: [u8; 192],
    pub length: usize,
}

impl Control {
    pub const EMPTY: Self = Self { bytes: [0; _], length: 0 };

    pub fn push<T: Plain>(&mut self, level: c_int, kind: c_int, value: T) {
        // SAFETY: `cmsghdr` holds only integers. Some C libraries give it private padding fields.
        let mut header: cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (HEADER + size_of::<T>()) as _;
        header.cmsg_level = level;
        header.cmsg_type = kind;
        write(&mut self.bytes[self.length..], header);
        write(&mut self.bytes[self.length + HEADER..], value);
        self.length += HEADER + size_of::<T>().next_multiple_of(ALIGNMENT);
    }

    /// The level, type and data of each message.
    pub fn messages(&self) -> impl Iterator<Item = (c_int, c_int, &[u8])> {
        let mut rest = self.bytes.get(..self.length).unwrap_or_default();
        std::iter::from_fn(move || {
            let header: cmsghdr = read(rest)?;
            let length: usize = header.cmsg_len as _;
            let data = rest.get(HEADER..length)?;
            rest = rest.get(length.next_multiple_of(ALIGNMENT)..).unwrap_or_default();
            Some((header.cmsg_level, header.cmsg_type, data))
        })
    }
}

/// A C type that can be copied to and from bytes.
///
/// # Safety
///
/// Every bit pattern must be a valid value, and the type must have no implicit padding.
pub(super) unsafe trait Plain: Copy {}

macro_rules! plain {
    ($($name:ty),*) => {
        // SAFETY: these are integers, and kernel structures made of integers with no gaps between them.
        $(unsafe impl Plain for $name {})*
    };
}
plain!(u8, c_int, cmsghdr, libc::timespec, libc::in_pktinfo, libc::in6_pktinfo, libc::sock_extended_err, u32);

pub(super) fn read<T: Plain>(bytes: &[u8]) -> Option<T> {
    let bytes = bytes.get(..size_of::<T>())?;
    // SAFETY: the slice is as long as a `T`, and any bytes make a valid one.
    Some(unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}

fn write<T: Plain>(bytes: &mut [u8], value: T) {
    let bytes = &mut bytes[..size_of::<T>()];
    // SAFETY: the slice is as long as a `T`, all of whose bytes are initialised.
    unsafe { bytes.as_mut_ptr().cast::<T>().write_unaligned(value) }
}
