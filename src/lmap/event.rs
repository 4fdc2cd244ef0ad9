//! When an event fires (RFC 8193, Section 3.11).

use chrono::DateTime;

use super::calendar::{Calendar, Zone};
use crate::time::{Nanos, SECOND, Timestamp};

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Event {
    pub timing: Timing,
    pub spread: Nanos,
    /// Never zero.
    pub cycle: Option<Nanos>,
}

/// An `end` is the last moment at which the event may fire.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Timing {
    /// It has no type, or one that no clock or state of the scheduler fires: `alarm`.
    #[default]
    Never,
    /// Periodic with no `start`: it counts from its configuration, on the monotonic clock.
    Every {
        interval: Nanos,
        end: Option<Timestamp>,
    },
    Periodic {
        interval: Nanos,
        start: Timestamp,
        end: Option<Timestamp>,
    },
    Calendar {
        calendar: Calendar,
        start: Option<Timestamp>,
        end: Option<Timestamp>,
    },
    OneOff(Timestamp),
    Immediate,
    Startup,
    ControllerLost,
    ControllerConnected,
}

impl Event {
    /// The multiple of the cycle interval since 1970 that is nearest to `time`. A tie goes to the later.
    pub fn cycle_number(&self, time: Timestamp) -> Option<String> {
        let cycle = self.cycle?;
        let seconds = (time + cycle / 2).0.div_euclid(cycle) * (cycle / SECOND);
        Some(DateTime::from_timestamp(seconds, 0)?.format("%Y%m%d.%H%M%S").to_string())
    }
}

impl Timing {
    /// Whether the wall clock alone says when it fires, so that past firings can be worked out.
    pub fn follows_wall_clock(&self) -> bool {
        matches!(self, Self::Periodic { .. } | Self::Calendar { .. } | Self::OneOff(_))
    }

    /// The first firing at or after `from`, for a timing that follows the wall clock.
    pub fn next(&self, from: Timestamp, zone: Zone) -> Option<Timestamp> {
        let (time, end) = match self {
            Self::Periodic { interval, start, end } => (next_multiple(start.0, *interval, from.0)?, *end),
            Self::Calendar { calendar, start, end } => {
                let from = next_multiple(0, SECOND, start.map_or(from, |start| start.max(from)).0)?;
                (calendar.next(from / SECOND, zone)?.checked_mul(SECOND)?, *end)
            }
            Self::OneOff(time) if *time >= from => (time.0, None),
            _ => return None,
        };
        Some(Timestamp(time)).filter(|time| end.is_none_or(|end| *time <= end))
    }

    /// The last firing from 1970 up to `until`.
    pub fn previous(&self, until: Timestamp, zone: Zone) -> Option<Timestamp> {
        let first_from = |from| self.next(from, zone).filter(|time| *time <= until);
        // Firings are at least a second apart, so there is none between `found` and a limit that near.
        let mut found = first_from(Timestamp(0))?;
        let mut limit = until + 1;
        while limit - found > SECOND {
            let middle = Timestamp(found.0.midpoint(limit.0));
            match first_from(middle) {
                Some(later) => found = later,
                None => limit = middle,
            }
        }
        Some(found)
    }
}

/// The first of `origin`, `origin + step`, ... that is not before `from`.
pub(super) fn next_multiple(origin: Nanos, step: Nanos, from: Nanos) -> Option<Nanos> {
    if from <= origin {
        return Some(origin);
    }
    origin.checked_add_unsigned(from.abs_diff(origin).checked_next_multiple_of(step.unsigned_abs())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Timestamp {
        text.parse().unwrap()
    }

    #[test]
    fn the_cycle_number_is_the_nearest_multiple() {
        let number = |cycle: i64, time| {
            Event { cycle: Some(cycle * SECOND), ..Event::default() }.cycle_number(at(time))
        };
        assert_eq!(number(3600, "2016-09-01T00:40:00Z").unwrap(), "20160901.010000");
        assert_eq!(number(3600, "2016-09-01T00:29:59.9Z").unwrap(), "20160901.000000");
        assert_eq!(number(3600, "2016-09-01T02:30:00+02:00").unwrap(), "20160901.010000");
        assert_eq!(number(86_400, "2016-12-31T12:00:00Z").unwrap(), "20170101.000000");
        assert_eq!(number(u32::MAX.into(), "2040-01-01T00:00:00Z").unwrap(), "21060207.062815");
    }

    #[test]
    fn a_periodic_event_keeps_its_phase_and_includes_its_end() {
        let start = at("2020-01-01T00:00:07.5Z");
        let end = at("2026-01-01T00:01:07.5Z");
        let timing = Timing::Periodic { interval: 60 * SECOND, start, end: Some(end) };
        let utc = |_| 0;
        assert_eq!(timing.next(Timestamp(0), utc), Some(start));
        assert_eq!(timing.next(at("2026-01-01T00:00:08Z"), utc), Some(end));
        assert_eq!(timing.next(end + 1, utc), None);
        assert_eq!(timing.previous(start + -1, utc), None);
        assert_eq!(timing.previous(end + -1, utc), Some(at("2026-01-01T00:00:07.5Z")));
        assert_eq!(timing.previous(at("2030-01-01T00:00:00Z"), utc), Some(end));
    }

    #[test]
    fn extreme_values_do_not_overflow() {
        let interval = Nanos::from(u32::MAX) * SECOND;
        let timing = Timing::Periodic { interval, start: at("0001-01-01T00:00:00Z"), end: None };
        assert!(timing.next(at("2026-01-01T00:00:00Z"), |_| 0).is_some());
        assert_eq!(timing.next(at("9999-01-01T00:00:00Z"), |_| 0), None);
    }
}
