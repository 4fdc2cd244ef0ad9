//! Limits of the process, and scheduling of its threads.

use std::io;
use std::os::unix::thread::JoinHandleExt;
use std::thread::JoinHandle;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Raises the limit on open files as far as the process may, and returns it.
pub(crate) fn raise_open_file_limit() -> io::Result<u64> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(if setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok() { hard } else { soft } as u64)
}

/// Has the kernel kill the process of `command` when the thread that spawns it ends.
#[cfg(any(feature = "cli", feature = "lmap"))]
pub(crate) fn kill_with_parent(command: &mut std::process::Command) {
    use std::os::unix::process::CommandExt;

    let parent = nix::unistd::getpid();
    let prepare = move || {
        nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL)?;
        if nix::unistd::getppid() == parent { Ok(()) } else { Err(nix::errno::Errno::ESRCH.into()) }
    };
    // SAFETY: between fork and exec, `prepare` makes system calls and nothing else.
    unsafe { command.pre_exec(prepare) };
}

/// Keeps `thread` on one CPU.
pub(crate) fn pin<T>(thread: &JoinHandle<T>, cpu: usize) -> io::Result<()> {
    if cpu >= libc::CPU_SETSIZE as usize {
        return Err(io::Error::from_raw_os_error(libc::EINVAL));
    }
    // SAFETY: an all-zero set is empty, `cpu` lies within it, and the handle keeps the thread's id valid.
    outcome(unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(cpu, &mut set);
        libc::pthread_setaffinity_np(thread.as_pthread_t() as _, size_of_val(&set), &set)
    })
}

/// Lets `thread` run ahead of every ordinary one.
pub(crate) fn make_realtime<T>(thread: &JoinHandle<T>, priority: u8) -> io::Result<()> {
    // SAFETY: `sched_param` holds only integers, and the handle keeps the thread's id valid.
    outcome(unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = priority.into();
        libc::pthread_setschedparam(thread.as_pthread_t() as _, libc::SCHED_FIFO, &parameters)
    })
}

/// Has the calling thread give way to the others, and above all to the packet threads.
pub(crate) fn lower_priority() {
    // SAFETY: it takes only a number. On Linux it applies to this thread alone, and a failure changes nothing.
    unsafe { libc::nice(10) };
}

/// Has the calling thread run sooner when it wakes on a busy core, and get no more of that core (Linux 6.12).
pub(crate) fn ask_for_short_slices() {
    const SHORTEST_SLICE: u64 = 100_000;
    // SAFETY: `sched_attr` holds only integers, for which zero is valid. The kernel reads as much of it as its `size`
    // says, and a failure changes nothing.
    unsafe {
        let mut wanted: libc::sched_attr = std::mem::zeroed();
        wanted.size = size_of_val(&wanted) as u32;
        wanted.sched_flags = libc::SCHED_FLAG_KEEP_POLICY as u64;
        wanted.sched_nice = libc::getpriority(libc::PRIO_PROCESS, 0);
        wanted.sched_runtime = SHORTEST_SLICE;
        libc::syscall(libc::SYS_sched_setattr, 0, &raw const wanted, 0);
    }
}

fn outcome(code: libc::c_int) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code)) }
}
