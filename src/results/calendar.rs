//! Time zones, and the ways in which people write a time or a range.

use std::ops::Range;

use jiff::ToSpan;
use jiff::civil::{Date, DateTime};
use jiff::tz::{Offset, TimeZone};

use crate::time::{DAY, HOUR, MINUTE, Nanos, SECOND, Timestamp};

const FORMS: &str = "write it as 2026-11-05T08:00:00Z, 2026-11-05T08:00, 2026-11-05, 2026-11, 24h, 7d, now, \
                     today, yesterday, this-month or last-month";

#[derive(Clone, Debug)]
pub(crate) struct Zone {
    name: Box<str>,
    rules: TimeZone,
}

/// A range as a request gives it.
#[derive(Clone, Copy, Default)]
pub(super) struct RangeText<'a> {
    pub from: Option<&'a str>,
    pub to: Option<&'a str>,
    pub period: Option<&'a str>,
}

impl Default for Zone {
    fn default() -> Self {
        Self { name: "UTC".into(), rules: TimeZone::UTC }
    }
}

impl Zone {
    pub fn parse(name: &str) -> Result<Self, String> {
        let rules = match name {
            "UTC" | "utc" | "Z" => Some(TimeZone::UTC),
            _ if name.starts_with(['+', '-']) => offset(name).map(TimeZone::fixed),
            // Without a rule, POSIX would read UTC+1 as an hour behind UTC.
            _ if name.contains(',') => TimeZone::posix(name).ok(),
            _ => TimeZone::get(name).ok().filter(|rules| !rules.is_unknown()),
        };
        let unknown = || {
            format!(
                "this machine knows no time zone {name:?}; give a name from its tzdata such as Europe/Berlin, \
                 an offset such as +05:30, or a rule such as CET-1CEST,M3.5.0,M10.5.0/3"
            )
        };
        rules.map(|rules| Self { name: name.into(), rules }).ok_or_else(unknown)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// What its clocks show.
    pub fn local(&self, time: Timestamp) -> DateTime {
        self.rules.to_datetime(instant(time))
    }

    /// As in RFC 3339, to the second, with its offset.
    pub fn format(&self, time: Timestamp) -> String {
        instant(time).to_zoned_datetime(self.rules.clone()).strftime("%Y-%m-%dT%H:%M:%S%:z").to_string()
    }

    /// A time that its clocks skip is moved on by the skip, and one that they show twice is the first of the two.
    pub(super) fn at(&self, local: DateTime) -> Option<Timestamp> {
        timestamp(self.rules.to_timestamp(local).ok()?)
    }

    /// The first moment of the date after that of `time`.
    pub(super) fn next_day(&self, time: Timestamp) -> Option<Timestamp> {
        self.at(self.local(time).date().tomorrow().ok()?.into())
    }

    /// The first moment of the month after that of `time`.
    pub(super) fn next_month(&self, time: Timestamp) -> Option<Timestamp> {
        self.at(self.local(time).date().last_of_month().tomorrow().ok()?.into())
    }

    /// A moment as an empty range, or the month, the date or the span up to `now` that `text` names.
    pub(super) fn parse_time(&self, text: &str, now: Timestamp) -> Result<Range<Timestamp>, String> {
        let today = self.local(now).date();
        let day = |date: Date| self.at(date.into()).and_then(|start| Some(start..self.next_day(start)?));
        let month = |date: Date| {
            self.at(date.first_of_month().into()).and_then(|start| Some(start..self.next_month(start)?))
        };
        let moment = |time: Timestamp| time..time;
        let text = text.trim();
        let range = match text {
            "now" => Some(moment(now)),
            "today" => day(today),
            "yesterday" => today.yesterday().ok().and_then(day),
            "this-month" => month(today),
            "last-month" => today.first_of_month().checked_sub(1.month()).ok().and_then(month),
            _ if let Some(span) = span(text) => Some(now + -span..now),
            _ if text.contains('[') || text.get(4..5) != Some("-") => None,
            _ if text.len() == "2026-11".len() => format!("{text}-01").parse().ok().and_then(month),
            _ if text.len() == "2026-11-05".len() => text.parse().ok().and_then(day),
            _ if let Ok(time) = text.parse() => timestamp(time).map(moment),
            _ => text.parse().ok().and_then(|local| self.at(local)).map(moment),
        };
        let range = range.ok_or_else(|| format!("{text:?} is not a time; {FORMS}"))?;
        if range.start.0 < -DAY { Err(format!("{text:?} is before 1970")) } else { Ok(range) }
    }
}

impl RangeText<'_> {
    pub fn is_given(&self) -> bool {
        self.from.or(self.to).or(self.period).is_some()
    }

    /// It ends `now` at the latest. Without a start it is `default_length` long.
    pub fn resolve(
        &self,
        zone: &Zone,
        now: Timestamp,
        default_length: Nanos,
    ) -> Result<Range<Timestamp>, String> {
        let start_of =
            |text: Option<&str>| text.map(|text| Ok(zone.parse_time(text, now)?.start)).transpose();
        let range = match self.period {
            Some(_) if self.from.or(self.to).is_some() => return Err("give a period, or from and to".into()),
            Some(period) => match zone.parse_time(period, now)? {
                moment if moment.is_empty() => {
                    return Err(format!(
                        "{period:?} is a moment; a period is a month, a date or a span such as 24h"
                    ));
                }
                period => period,
            },
            None => {
                let to: Result<_, String> = start_of(self.to);
                let to = to?.unwrap_or(now);
                start_of(self.from)?.unwrap_or((to.min(now) + -default_length).max(Timestamp(0)))..to
            }
        };
        let [from, to] = [range.start, range.end].map(|time| zone.format(time));
        if range.start >= now {
            Err(format!("the range starts at {from}, which has not come yet on the agent's clock"))
        } else if range.is_empty() {
            Err(format!(
                "the range from {from} to {to} is empty; a date or a month stands for its first moment, \
                 and a whole one is a period"
            ))
        } else {
            Ok(range.start..range.end.min(now))
        }
    }
}

/// Such as 90m or 7d.
fn span(text: &str) -> Option<Nanos> {
    let units = [('s', SECOND), ('m', MINUTE), ('h', HOUR), ('d', DAY), ('w', 7 * DAY)];
    let (digits, unit) =
        units.into_iter().find_map(|(letter, unit)| Some((text.strip_suffix(letter)?, unit)))?;
    Nanos::from(digits.parse::<u32>().ok()?).checked_mul(unit)
}

/// Such as +05:30 or -08.
fn offset(text: &str) -> Option<Offset> {
    let (hours, minutes) = text[1..].split_once(':').unwrap_or((&text[1..], "0"));
    let [hours, minutes] = [hours, minutes].map(|digits| digits.parse::<u8>().ok().map(i32::from));
    let seconds = hours.filter(|&it| it < 24)? * 3600 + minutes.filter(|&it| it < 60)? * 60;
    Offset::from_seconds(if text.starts_with('-') { -seconds } else { seconds }).ok()
}

fn instant(time: Timestamp) -> jiff::Timestamp {
    jiff::Timestamp::from_nanosecond(time.0.into()).expect("its years are those of 1678 to 2262")
}

fn timestamp(time: jiff::Timestamp) -> Option<Timestamp> {
    time.as_nanosecond().try_into().ok().map(Timestamp)
}

/// A time zone, a start and an end, with a line for each.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.lines();
    let zone = lines.next().and_then(|name| Zone::parse(name).ok()).unwrap_or_default();
    let now = Timestamp(1_800_000_000 * SECOND);
    let given = RangeText { from: lines.next(), to: lines.next(), period: None };
    for text in [given, RangeText { period: given.from, ..RangeText::default() }] {
        if let Ok(range) = text.resolve(&zone, now, DAY) {
            assert!(range.start < range.end && range.end <= now);
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn berlin() -> Zone {
        Zone::parse("CET-1CEST,M3.5.0,M10.5.0/3").unwrap()
    }

    fn resolve(from: Option<&str>, to: Option<&str>, period: Option<&str>) -> Result<String, String> {
        let now = "2026-04-10T12:00:00Z".parse().unwrap();
        let range = RangeText { from, to, period }.resolve(&berlin(), now, DAY)?;
        Ok(format!("{} {}", range.start, range.end))
    }

    #[test]
    fn periods_follow_the_zone_through_a_change_to_summer_time() {
        for (period, range) in [
            ("2026-03", "2026-02-28T23:00:00Z 2026-03-31T22:00:00Z"),
            ("last-month", "2026-02-28T23:00:00Z 2026-03-31T22:00:00Z"),
            ("2026-03-29", "2026-03-28T23:00:00Z 2026-03-29T22:00:00Z"),
            ("yesterday", "2026-04-08T22:00:00Z 2026-04-09T22:00:00Z"),
            ("this-month", "2026-03-31T22:00:00Z 2026-04-10T12:00:00Z"),
            ("90m", "2026-04-10T10:30:00Z 2026-04-10T12:00:00Z"),
        ] {
            assert_eq!(resolve(None, None, Some(period)).unwrap(), range);
        }
    }

    #[test]
    fn a_time_is_local_unless_it_has_an_offset() {
        for (from, start) in [
            ("2026-01-05T08:00:00.5-05:00", "2026-01-05T13:00:00.500Z"),
            ("2026-01-05T08:00+00:00", "2026-01-05T08:00:00Z"),
            ("2026-01-05 08:00", "2026-01-05T07:00:00Z"),
            ("2026-03-29T02:30", "2026-03-29T01:30:00Z"),
            ("2026-02", "2026-01-31T23:00:00Z"),
        ] {
            assert_eq!(resolve(Some(from), None, None).unwrap(), format!("{start} 2026-04-10T12:00:00Z"));
        }
        assert_eq!(resolve(None, Some("1d"), None).unwrap(), "2026-04-08T12:00:00Z 2026-04-09T12:00:00Z");
    }

    #[test]
    fn what_is_no_range_is_refused_with_the_cause() {
        for (from, to, period, cause) in [
            (Some("2026-02-30"), None, None, "is not a time"),
            (Some("05.11.2026"), None, None, "is not a time"),
            (Some("9999-01"), None, None, "is not a time"),
            (Some("99999d"), None, None, "before 1970"),
            (Some("2026-03"), Some("2026-03"), None, "is empty"),
            (Some("2026-05"), None, None, "has not come yet"),
            (Some("24h"), None, Some("today"), "give a period, or"),
            (None, None, Some("now"), "is a moment"),
        ] {
            let error = resolve(from, to, period).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
        assert!(["UTC+1", "+24:00", "../../etc/passwd", "+"].iter().all(|name| Zone::parse(name).is_err()));
        assert_eq!(Zone::parse("-03:30").unwrap().format(Timestamp(0)), "1969-12-31T20:30:00-03:30");
    }
}
