//! The kernel's clocks, and what it knows of their accuracy.

mod quality;
#[cfg(target_pointer_width = "32")]
mod time64;
#[cfg(feature = "tls")]
mod timer;

use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_gettime, clock_nanosleep};

pub(crate) use quality::{Settings, StatedError, quality};
#[cfg(feature = "tls")]
pub(crate) use timer::until_time_or_step;

use crate::time::{Monotonic, Nanos, Now, SECOND, Timestamp};

pub(crate) fn monotonic() -> Monotonic {
    Monotonic(read(ClockId::CLOCK_MONOTONIC))
}

pub(crate) fn wall() -> Timestamp {
    Timestamp(read(ClockId::CLOCK_REALTIME))
}

/// Both clocks, without what only a packet thread's [`Now`] knows of them.
pub(crate) fn now() -> Now {
    /// Readings further apart than this were interrupted, and are not of one moment.
    const SAME_MOMENT: Nanos = 100_000;
    let read = || Now { monotonic: monotonic(), wall: wall(), ..Now::default() };
    let first = read();
    if monotonic() - first.monotonic <= SAME_MOMENT { first } else { read() }
}

/// A signal may end it early.
pub(crate) fn sleep_until(time: Monotonic) {
    let time = timespec(time.0);
    let _ = clock_nanosleep(ClockId::CLOCK_MONOTONIC, ClockNanosleepFlags::TIMER_ABSTIME, &time);
}

fn read(clock: ClockId) -> Nanos {
    let time = clock_gettime(clock).map(|time| nanos(time.as_ref()));
    #[cfg(target_pointer_width = "32")]
    let time = time.or_else(|_| time64::read(clock));
    time.expect("every Linux has the monotonic and the real-time clock")
}

/// A time that the kernel has given. That is never negative, so one that it has cut to 32 bits is good until 2106.
pub(crate) fn nanos(time: &libc::timespec) -> Nanos {
    let seconds =
        if size_of_val(&time.tv_sec) == 4 { (time.tv_sec as u32).into() } else { time.tv_sec as Nanos };
    seconds.saturating_mul(SECOND).saturating_add(time.tv_nsec as Nanos)
}

/// A timeout, or a time on the monotonic clock. It is at most 68 years, which is what 32 bits hold.
pub(crate) fn timespec(nanos: Nanos) -> TimeSpec {
    let nanos = nanos.clamp(0, Nanos::from(i32::MAX) * SECOND);
    TimeSpec::new((nanos / SECOND) as _, (nanos % SECOND) as _)
}

/// How the wall clock stands to the others. Slewing moves them all alike, so only a step changes this.
#[cfg(feature = "capture")]
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offsets {
    /// TAI less UTC.
    pub tai: Nanos,
    /// The least and the most by which the wall clock can be ahead of the monotonic one.
    ahead: [Nanos; 2],
}

#[cfg(feature = "capture")]
impl Offsets {
    pub fn read() -> Self {
        let reading = |_| {
            let [before, tai, wall, after] = [
                ClockId::CLOCK_MONOTONIC,
                ClockId::CLOCK_TAI,
                ClockId::CLOCK_REALTIME,
                ClockId::CLOCK_MONOTONIC,
            ]
            .map(read);
            let tai = (tai - wall + SECOND / 2).div_euclid(SECOND) * SECOND;
            Self { tai, ahead: [wall - after, wall - before] }
        };
        // The quickest is one that nothing interrupted.
        let quickest = (0..3).map(reading).min_by_key(|it| it.ahead[1] - it.ahead[0]);
        quickest.expect("there are three")
    }

    pub fn has_stepped_from(&self, before: &Self) -> bool {
        const TOLERANCE: Nanos = 1000;
        self.tai != before.tai
            || self.ahead[0] > before.ahead[1] + TOLERANCE
            || self.ahead[1] < before.ahead[0] - TOLERANCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_after_2038_is_read_whatever_the_width_of_its_seconds() {
        let time: Timestamp = "2040-01-01T00:00:00.25Z".parse().unwrap();
        let given = TimeSpec::new((time.0 / SECOND) as _, 250_000_000);
        assert_eq!(Timestamp(nanos(given.as_ref())), time);
    }

    #[test]
    fn a_distant_deadline_stays_distant_and_a_past_one_is_now() {
        let longest = Nanos::from(i32::MAX) * SECOND;
        let times = [-1, SECOND + 1, (1 << 32) * SECOND, Nanos::MAX].map(|it| nanos(timespec(it).as_ref()));
        assert_eq!(times, [0, SECOND + 1, longest, longest]);
    }
}
