//! Has the C library give freed memory back to the system. glibc keeps it otherwise, in a heap for each thread.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Trimming visits every heap, so it is done once for all the small work of this long.
const TRIM_DELAY: Duration = Duration::from_secs(10);

/// For a process that is ours, before it starts a thread.
///
/// glibc would raise both thresholds to fit the largest block that was ever freed, such as the 19 MiB of a password
/// check, and then keep that much in each heap. It would also make eight heaps for each core, and since requests run
/// on any thread, each would in time grow to hold one. With only one for each core, reads wait for a commit's heap.
pub(crate) fn keep_little() {
    #[cfg(target_env = "gnu")]
    {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let heaps = (2 * cores).clamp(4, 64) as libc::c_int;
        let limits = [
            (libc::M_MMAP_THRESHOLD, 512 << 10),
            (libc::M_TRIM_THRESHOLD, 512 << 10),
            (libc::M_ARENA_MAX, heaps),
        ];
        for (limit, value) in limits {
            // SAFETY: it only sets a number, under the allocator's lock.
            unsafe { libc::mallopt(limit, value) };
        }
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
