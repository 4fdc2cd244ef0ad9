//! The Linux system calls that measurement needs, behind a safe face.

#[cfg(feature = "bpf")]
pub(crate) mod bpf;
pub(crate) mod cache;
pub(crate) mod checksum;
#[cfg(feature = "lmap")]
pub(crate) mod child;
pub(crate) mod clock;
pub(crate) mod fd_store;
#[cfg(feature = "stamp")]
pub(crate) mod mapping;
pub(crate) mod memory;
pub(crate) mod netlink;
pub(crate) mod process;
pub(crate) mod scope;
pub(crate) mod socket;
#[cfg(feature = "metrics")]
pub(crate) mod tap;
#[cfg(any(feature = "checks", feature = "twamp"))]
pub(crate) mod tcp;
pub(crate) mod udp;
#[cfg(feature = "udp-notif")]
pub(crate) mod watched_socket;

/// The device and the inode, which tell whether two names are of one file.
pub(crate) fn file_id(path: &std::path::Path) -> std::io::Result<(u64, u64)> {
    use std::os::unix::fs::MetadataExt;
    path.metadata().map(|found| (found.dev(), found.ino()))
}

fn check(result: libc::c_int) -> std::io::Result<()> {
    if result < 0 { Err(std::io::Error::last_os_error()) } else { Ok(()) }
}
