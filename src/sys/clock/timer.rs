//! A timer on the wall clock, for moments that are days or years away.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::{timespec, wall};
use crate::time::{SECOND, Timestamp};

struct Timer(TimerFd);

impl AsRawFd for Timer {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

/// Completes at `time`, or as soon as the wall clock is stepped. Nothing wakes until then.
pub(crate) async fn until_time_or_step(time: Timestamp) -> io::Result<()> {
    let timer = TimerFd::new(ClockId::CLOCK_REALTIME, TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK)?;
    let absolute = TimerSetTimeFlags::TFD_TIMER_ABSTIME | TimerSetTimeFlags::TFD_TIMER_CANCEL_ON_SET;
    // Only an absolute timer hears of a step, and 32 bits hold no such time after January 2038. Zero would disarm it.
    let (expiration, flags) = if size_of_val(&timespec(0).tv_sec()) > 4 {
        (TimeSpec::from_duration(Duration::from_nanos(time.0.max(1).unsigned_abs())), absolute)
    } else if wall().0 / SECOND < i32::MAX.into() {
        (timespec(time.0.max(1)), absolute)
    } else {
        (timespec((time - wall()).max(1)), TimerSetTimeFlags::empty())
    };
    timer.set(Expiration::OneShot(expiration), flags)?;
    // SAFETY: the timer owns its descriptor, and nothing else has the timer.
    let timer = unsafe { AsyncFd::register_with_interest(Timer(timer), Interest::READABLE) }?;
    timer.readable().await.map(drop)
}
