//! The clocks of a 32-bit processor from January 2038 on, when the C library's `clock_gettime` fails.

use nix::errno::Errno;
use nix::time::ClockId;

use crate::time::{Nanos, SECOND};

/// Linux 5.1 gave it one number on all processors, but for the offset of MIPS.
const SYS_CLOCK_GETTIME64: libc::c_long =
    if cfg!(any(target_arch = "mips", target_arch = "mips32r6")) { 4403 } else { 403 };

pub(super) fn read(clock: ClockId) -> nix::Result<Nanos> {
    let mut time = [0_i64; 2];
    // SAFETY: the kernel writes a `__kernel_timespec`, which is two 64-bit integers.
    Errno::result(unsafe { libc::syscall(SYS_CLOCK_GETTIME64, clock.as_raw(), &raw mut time) })?;
    let [seconds, nanos] = time;
    Ok(seconds.saturating_mul(SECOND).saturating_add(nanos))
}
