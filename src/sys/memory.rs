//! Has the C library give freed memory back to the system. glibc keeps it otherwise, in a heap for each thread.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Trimming visits every heap, so it is done once for all the small work of this long.
const TRIM_DELAY: Duration = Duration::from_secs(10);

/// For a process that is ours. glibc would raise both limits to fit the largest block that was ever freed, such as
/// the 19 MiB of a password check, and then keep that much in each heap.
pub(crate) fn keep_little() {
    #[cfg(target_env = "gnu")]
    for limit in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        // SAFETY: it only sets a number, under the allocator's lock.
        unsafe { libc::mallopt(limit, 512 << 10) };
    }
}

pub(crate) fn trim() {
    // SAFETY: it touches only free blocks, under the allocator's locks.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Leaves no timer behind once it has trimmed.
pub(crate) fn trim_later() {
    static IS_DUE: AtomicBool = AtomicBool::new(false);
    if cfg!(target_env = "gnu") && !IS_DUE.swap(true, SeqCst) {
        let started = std::thread::Builder::new().name("trim".into()).spawn(|| {
            std::thread::sleep(TRIM_DELAY);
            IS_DUE.store(false, SeqCst);
            trim();
        });
        IS_DUE.fetch_and(started.is_ok(), SeqCst);
    }
}
