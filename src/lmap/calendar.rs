//! Finds the next second that a calendar event matches. Times here are whole seconds since 1970.
//!
//! Where the zone's offset changes, a calendar that takes every hour follows real time. One that names
//! its hours keeps each appointment once: on the first pass of a repeated time, and at the jump for
//! times that are left out.

use chrono::{DateTime, Datelike, Local, TimeZone};

const DAY: i64 = 86_400;

/// The longest wait for a date that exists: 29 February on a given weekday, across a century.
const HORIZON_DAYS: i64 = 41 * 366;

/// Gives the seconds by which local time is ahead of UTC at a moment.
pub(super) type Zone = fn(i64) -> i64;

pub(super) fn system_zone(moment: i64) -> i64 {
    let utc = DateTime::from_timestamp(moment, 0).unwrap_or_default().naive_utc();
    Local.offset_from_utc_datetime(&utc).local_minus_utc().into()
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Calendar {
    pub months: Set,
    pub days: Set,
    /// Monday is 1.
    pub weekdays: Set,
    pub hours: Set,
    pub minutes: Set,
    pub seconds: Set,
    /// `None` for the system's zone.
    pub offset: Option<i64>,
}

/// Numbers below 64.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Set(pub u64);

impl Set {
    pub const ALL: Self = Self(u64::MAX);

    fn has(self, number: impl Into<i64>) -> bool {
        self.0 >> number.into() & 1 == 1
    }
}

impl Calendar {
    /// The first match at or after `from`.
    pub fn next(&self, mut from: i64, zone: Zone) -> Option<i64> {
        if let Some(offset) = self.offset {
            return Some(self.next_local(from + offset)? - offset);
        }
        let names_hours = !(0..24).all(|hour| self.hours.has(hour));
        let mut offset = zone(from - 1);
        loop {
            let local = self.next_local(from + offset)?;
            let due = local - offset;
            match first_change(zone, offset, from, due) {
                Some(jump) if names_hours && local < jump + zone(jump) => return Some(jump),
                Some(jump) => (from, offset) = (jump, zone(jump)),
                None if names_hours && is_second_pass(zone, due) => from = due + 1,
                None => return Some(due),
            }
        }
    }

    fn next_local(&self, from: i64) -> Option<i64> {
        let today = from.div_euclid(DAY);
        let dates = DateTime::from_timestamp(from, 0)?.date_naive().iter_days();
        (today..today + HORIZON_DAYS).zip(dates).find_map(|(day, date)| {
            let matches = self.months.has(date.month())
                && self.days.has(date.day())
                && self.weekdays.has(date.weekday().number_from_monday());
            Some(day * DAY + matches.then(|| self.time_of_day((from - day * DAY).max(0)))??)
        })
    }

    fn time_of_day(&self, mut time: i64) -> Option<i64> {
        while time < DAY {
            let step = match time {
                _ if !self.hours.has(time / 3600) => 3600,
                _ if !self.minutes.has(time / 60 % 60) => 60,
                _ if !self.seconds.has(time % 60) => 1,
                _ => return Some(time),
            };
            time += step - time % step;
        }
        None
    }
}

/// The first moment in `from..=to` with another offset. No zone changes and changes back within a day.
fn first_change(zone: Zone, offset: i64, from: i64, to: i64) -> Option<i64> {
    let mut changed = (from..to).step_by(DAY as usize).chain([to]).find(|&moment| zone(moment) != offset)?;
    let mut same = (changed - DAY).max(from - 1);
    while changed - same > 1 {
        let middle = same.midpoint(changed);
        *(if zone(middle) == offset { &mut same } else { &mut changed }) = middle;
    }
    Some(changed)
}

/// Whether local clocks have shown the time of `moment` once already.
fn is_second_pass(zone: Zone, moment: i64) -> bool {
    let earlier = zone(moment - DAY);
    let set_back = earlier - zone(moment);
    set_back > 0 && zone(moment - set_back) == earlier
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const ALWAYS: Calendar = Calendar {
        months: Set::ALL,
        days: Set::ALL,
        weekdays: Set::ALL,
        hours: Set::ALL,
        minutes: Set::ALL,
        seconds: Set::ALL,
        offset: None,
    };

    fn at(text: &str) -> i64 {
        DateTime::parse_from_rfc3339(text).unwrap().timestamp()
    }

    fn only(number: u32) -> Set {
        Set(1 << number)
    }

    /// Central Europe in 2026: 02:00 became 03:00 on 29 March, and 03:00 became 02:00 on 25 October.
    fn berlin(moment: i64) -> i64 {
        if (1_774_746_000..1_792_890_000).contains(&moment) { 7200 } else { 3600 }
    }

    #[track_caller]
    fn assert_fires(calendar: &Calendar, from: &str, expected: &[&str]) {
        let all =
            std::iter::successors(calendar.next(at(from), berlin), |last| calendar.next(last + 1, berlin));
        let expected: Vec<_> = expected.iter().map(|text| at(text)).collect();
        assert_eq!(all.take(expected.len()).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn both_day_fields_must_match() {
        let midnight =
            Calendar { hours: only(0), minutes: only(0), seconds: only(0), offset: Some(0), ..ALWAYS };
        let friday_13 = Calendar { days: only(13), weekdays: only(5), ..midnight };
        let expected = ["2026-02-13T00:00:00Z", "2026-03-13T00:00:00Z", "2026-11-13T00:00:00Z"];
        assert_fires(&friday_13, "2026-01-01T00:00:00Z", &expected);
    }

    #[test]
    fn dates_that_a_month_lacks_are_skipped() {
        let noon =
            Calendar { hours: only(12), minutes: only(0), seconds: only(0), offset: Some(-19_800), ..ALWAYS };
        let expected =
            ["2026-01-31T12:00:00-05:30", "2026-03-31T12:00:00-05:30", "2026-05-31T12:00:00-05:30"];
        assert_fires(&Calendar { days: only(31), ..noon }, "2026-01-01T00:00:00Z", &expected);

        let leap_monday = Calendar { months: only(2), days: only(29), weekdays: only(1), ..noon };
        let expected =
            ["2044-02-29T12:00:00-05:30", "2072-02-29T12:00:00-05:30", "2112-02-29T12:00:00-05:30"];
        assert_fires(&leap_monday, "2026-01-01T00:00:00Z", &expected);
        assert_eq!(Calendar { months: only(2), days: only(30), ..ALWAYS }.next(0, berlin), None);
    }

    #[test]
    fn a_named_hour_comes_once_on_the_days_when_clocks_change() {
        let nightly = Calendar { hours: only(2), minutes: only(30), seconds: only(0), ..ALWAYS };
        let spring = ["2026-03-28T02:30:00+01:00", "2026-03-29T03:00:00+02:00", "2026-03-30T02:30:00+02:00"];
        assert_fires(&nightly, "2026-03-28T00:00:00Z", &spring);
        assert_fires(&nightly, spring[1], &spring[1..]);
        let autumn = ["2026-10-24T02:30:00+02:00", "2026-10-25T02:30:00+02:00", "2026-10-26T02:30:00+01:00"];
        assert_fires(&nightly, "2026-10-24T00:00:00Z", &autumn);
    }

    #[test]
    fn every_hour_means_every_real_hour() {
        let hourly = Calendar { minutes: only(30), seconds: only(0), ..ALWAYS };
        assert_fires(&hourly, "2026-03-29T00:00:00Z", &["2026-03-29T00:30:00Z", "2026-03-29T01:30:00Z"]);
        let autumn = ["2026-10-25T00:30:00Z", "2026-10-25T01:30:00Z", "2026-10-25T02:30:00Z"];
        assert_fires(&hourly, "2026-10-25T00:00:00Z", &autumn);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_search_agrees_with_trying_every_second(
            [hours, minutes, seconds] in [0..24_u32, 0..60, 0..60],
            more in any::<[u64; 2]>(),
            from in 0..2_000_000_000_i64,
            offset in -50_000..50_000_i64,
        ) {
            let sparse = more[0] & more[1];
            let [hours, minutes, seconds] = [hours, minutes, seconds].map(|n| Set(1 << n | sparse.rotate_left(n)));
            let calendar = Calendar { hours, minutes, seconds, offset: Some(offset), ..ALWAYS };
            let expected = (from..).find(|moment| {
                let time = (moment + offset).rem_euclid(DAY);
                hours.has(time / 3600) && minutes.has(time % 3600 / 60) && seconds.has(time % 60)
            });
            prop_assert_eq!(calendar.next(from, berlin), expected);
        }
    }
}
