//! How well the wall clock keeps UTC, by what the time daemon has told the kernel and what the operator has stated.
//!
//! Daemons differ in what they tell:
//!
//! | Daemon | Clears `STA_UNSYNC` | `esterror` | `maxerror` |
//! |---|---|---|---|
//! | ntpd, and chrony with `rtcsync` | Yes | Its estimate | Its bound |
//! | chrony without `rtcsync` | No | Its estimate | Its bound |
//! | systemd-timesyncd | Yes | Zero | Zero |
//! | linuxptp | Yes | Left at 16 s | Zero |
//!
//! An estimate is whole microseconds, so one under 1 µs cannot be told from none. The kernel adds 500 µs a second to
//! `maxerror`, up to 16 s.

use std::str::FromStr;

use parking_lot::RwLock;
use serde::Deserialize;

use crate::time::{ClockQuality, MICROSECOND, MILLISECOND, Nanos, SECOND};

/// The kernel's own figure for a clock that nobody steers.
const UNKNOWN_ERROR: Nanos = 16 * SECOND;

/// For a daemon that gives no estimate. A client of one distant server can be off by this much.
const ASSUMED_ERROR: Nanos = 100 * MILLISECOND;

/// A `maxerror` beyond this shows that the daemon has been silent for about an hour, so its estimate is out of date.
const STALE: Nanos = 2 * SECOND;

/// A process has one wall clock, so what was last stated of it holds for all.
static STATED: RwLock<Settings> = RwLock::new(Settings { synchronized: None, error_us: None });

/// The `[clock]` table of the settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    /// Overrides the kernel.
    pub synchronized: Option<bool>,
    /// The error of the synchronized clock, unless the daemon estimates more.
    pub error_us: Option<StatedError>,
}

/// Read as microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "i64")]
pub(crate) struct StatedError(Nanos);

impl TryFrom<i64> for StatedError {
    type Error = &'static str;

    fn try_from(micros: i64) -> Result<Self, Self::Error> {
        let nanos =
            Some(micros.saturating_mul(MICROSECOND)).filter(|nanos| (1..=UNKNOWN_ERROR).contains(nanos));
        nanos.map(Self).ok_or("a clock's error is a whole number of microseconds, from 1 to 16000000")
    }
}

impl FromStr for StatedError {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse::<i64>().unwrap_or(0).try_into()
    }
}

impl Settings {
    pub fn apply(self) {
        *STATED.write() = self;
    }
}

pub(crate) fn quality() -> ClockQuality {
    // SAFETY: `timex` holds only integers, for which zero is valid.
    let mut state: libc::timex = unsafe { std::mem::zeroed() };
    // SAFETY: the pointer is to a live `timex`, and with `modes` zero the call only reads the clock.
    let is_read = unsafe { libc::adjtimex(&mut state) } >= 0;
    let nanos = |micros| if is_read { (micros as Nanos).saturating_mul(MICROSECOND) } else { UNKNOWN_ERROR };
    let (synchronized, error) =
        judge(state.status, nanos(state.esterror), nanos(state.maxerror), *STATED.read());
    ClockQuality { synchronized, error, tai_offset: state.tai }
}

/// Whether the clock is synchronized, and its error.
fn judge(status: libc::c_int, estimate: Nanos, bound: Nanos, stated: Settings) -> (bool, Nanos) {
    let stated_error = stated.error_us.map(|StatedError(nanos)| nanos);
    let has_estimate = (1..UNKNOWN_ERROR).contains(&estimate);
    // ntpd, which sets `STA_PLL`, gives tiny errors while it is still looking for a server.
    let is_chrony = estimate < UNKNOWN_ERROR && status & libc::STA_PLL == 0;
    let is_steered = bound < UNKNOWN_ERROR
        && status & libc::STA_CLOCKERR == 0
        && (status & libc::STA_UNSYNC == 0 || is_chrony);
    let error = match (is_steered, has_estimate) {
        (false, _) if stated.synchronized == Some(true) => stated_error.unwrap_or(ASSUMED_ERROR),
        (false, _) => UNKNOWN_ERROR,
        (true, true) => (if bound > STALE { bound } else { estimate }).max(stated_error.unwrap_or(0)),
        // The bound tells only how long ago the clock was set. NTP allows 15 µs for each such second (RFC 5905).
        (true, false) => stated_error.unwrap_or(ASSUMED_ERROR) + bound * 15 / 500,
    };
    (stated.synchronized.unwrap_or(is_steered), error)
}

#[cfg(test)]
mod tests {
    use libc::{STA_PLL, STA_UNSYNC};

    use super::*;

    const US: Nanos = MICROSECOND;

    #[test]
    fn each_daemon_is_taken_at_its_word_and_no_further() {
        for (daemon, status, estimate, bound, expected) in [
            ("none", STA_UNSYNC, UNKNOWN_ERROR, UNKNOWN_ERROR, (false, UNKNOWN_ERROR)),
            ("chrony", 0, 40 * US, 9000 * US, (true, 40 * US)),
            ("chrony without rtcsync", STA_UNSYNC, 40 * US, 9000 * US, (true, 40 * US)),
            ("chrony without rtcsync, within 1 µs", STA_UNSYNC, 0, 0, (true, 100 * MILLISECOND)),
            ("chrony, stopped two hours ago", 0, 40 * US, 3600 * MILLISECOND, (true, 3600 * MILLISECOND)),
            ("chrony, stopped yesterday", STA_UNSYNC, 40 * US, UNKNOWN_ERROR, (false, UNKNOWN_ERROR)),
            ("ntpd", STA_PLL, 300 * US, 80_000 * US, (true, 300 * US)),
            ("ntpd without a server", STA_PLL | STA_UNSYNC, 16 * US, 516 * US, (false, UNKNOWN_ERROR)),
            ("timesyncd, just now", STA_PLL, 0, 0, (true, 100 * MILLISECOND)),
            ("timesyncd, 2000 s ago", STA_PLL, 0, SECOND, (true, 130 * MILLISECOND)),
            ("linuxptp", 0, UNKNOWN_ERROR, 500 * US, (true, 100_015 * US)),
        ] {
            assert_eq!(judge(status, estimate, bound, Settings::default()), expected, "{daemon}");
        }
    }

    #[test]
    fn a_stated_error_lies_between_a_microsecond_and_that_of_a_free_clock() {
        let read = ["0", "0.5", "-1", "1", "16000000", "16000001"]
            .map(|it| it.parse().ok().map(|StatedError(it)| it));
        assert_eq!(read, [None, None, None, Some(US), Some(UNKNOWN_ERROR), None]);
    }

    #[test]
    fn the_settings_say_what_the_kernel_cannot_know() {
        let error = Settings { synchronized: None, error_us: "2".parse().ok() };
        assert_eq!(judge(0, UNKNOWN_ERROR, 500 * US, error), (true, 17 * US));
        assert_eq!(judge(0, 40 * US, 9000 * US, error), (true, 40 * US));
        let unsteered = |stated| judge(STA_UNSYNC, UNKNOWN_ERROR, UNKNOWN_ERROR, stated);
        assert_eq!(unsteered(error), (false, UNKNOWN_ERROR));
        assert_eq!(unsteered(Settings { synchronized: Some(true), ..error }), (true, 2 * US));
        assert!(!judge(0, 40 * US, 9000 * US, Settings { synchronized: Some(false), ..error }).0);
    }
}
