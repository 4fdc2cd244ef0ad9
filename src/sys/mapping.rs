//! Memory that is shared with the kernel.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::ptr::NonNull;

use portable_atomic::AtomicU64;

/// The values of an eBPF array, each of `WORDS` words that either side may change at any time.
pub(crate) struct SharedArray<const WORDS: usize>(NonNull<[[AtomicU64; WORDS]]>);

// SAFETY: it gives out only shared references to atomics.
unsafe impl<const WORDS: usize> Send for SharedArray<WORDS> {}
// SAFETY: the same.
unsafe impl<const WORDS: usize> Sync for SharedArray<WORDS> {}

impl<const WORDS: usize> SharedArray<WORDS> {
    /// The kernel refuses a `length` beyond the array's last page. The mapping outlasts the descriptor.
    pub fn map(array: impl AsFd, length: usize) -> io::Result<Self> {
        check_atomics()?;
        let bytes = length * size_of::<[AtomicU64; WORDS]>();
        let (access, file) = (libc::PROT_READ | libc::PROT_WRITE, array.as_fd().as_raw_fd());
        // SAFETY: it asks for new addresses, so no memory in use changes.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), bytes, access, libc::MAP_SHARED, file, 0) };
        let start = NonNull::new(start).filter(|start| start.as_ptr() != libc::MAP_FAILED);
        Ok(Self(NonNull::slice_from_raw_parts(start.ok_or_else(io::Error::last_os_error)?.cast(), length)))
    }
}

impl<const WORDS: usize> std::ops::Deref for SharedArray<WORDS> {
    type Target = [[AtomicU64; WORDS]];

    fn deref(&self) -> &Self::Target {
        // SAFETY: it is mapped until the drop, starts on a page, and any bytes make valid atomics.
        unsafe { self.0.as_ref() }
    }
}

impl<const WORDS: usize> Drop for SharedArray<WORDS> {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any more.
        unsafe { libc::munmap(self.0.as_ptr().cast(), size_of_val::<[_]>(self)) };
    }
}

/// Where the processor has no 64-bit atomics, locks within this process stand in for them. The kernel would not take
/// those, so either side could read half of a count.
pub(crate) fn check_atomics() -> io::Result<()> {
    if AtomicU64::is_lock_free() {
        return Ok(());
    }
    Err(io::Error::new(io::ErrorKind::Unsupported, "this processor has no 64-bit atomic operations"))
}
