//! The kernel's clocks, and what it knows of their accuracy.

mod quality;

use std::time::Duration;

use nix::time::{ClockId, ClockNanosleepFlags, clock_gettime, clock_nanosleep};

pub(crate) use quality::{Settings, StatedError, quality};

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
    let time = Duration::from_nanos(time.0 as u64).into();
    let _ = clock_nanosleep(ClockId::CLOCK_MONOTONIC, ClockNanosleepFlags::TIMER_ABSTIME, &time);
}

fn read(clock: ClockId) -> Nanos {
    let time = clock_gettime(clock).expect("every Linux has the monotonic and the real-time clock");
    nanos(time.as_ref())
}

pub(crate) fn nanos(time: &libc::timespec) -> Nanos {
    (time.tv_sec as Nanos).saturating_mul(SECOND).saturating_add(time.tv_nsec as Nanos)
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
