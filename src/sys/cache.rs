//! Asks the processor for memory before it is needed, so that the waits for many cache lines overlap.

const LINE: usize = 64;

/// Only the start of anything longer is fetched.
const MAX_BYTES: usize = 2048;

pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    prefetch_bytes(std::ptr::from_ref(value).cast(), size_of_val(value));
}

/// For room that holds no `T` yet. Any address will do.
pub(crate) fn prefetch_at<T>(address: *const T) {
    prefetch_bytes(address.cast(), size_of::<T>());
}

fn prefetch_bytes(start: *const u8, length: usize) {
    let skipped = start.addr() % LINE;
    let mut offset = 0;
    while offset < skipped + length.min(MAX_BYTES) {
        prefetch_line(start.wrapping_sub(skipped).wrapping_add(offset));
        offset += LINE;
    }
}

#[inline(always)]
#[allow(unused_variables, reason = "other processors go without")]
fn prefetch_line(address: *const u8) {
    // SAFETY: a prefetch never faults, and every x86-64 processor has it.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    // SAFETY: a prefetch never faults.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
}
