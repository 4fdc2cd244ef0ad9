//! Maintenance windows: whom they cover, and when they come.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use jiff::ToSpan;
use jiff::civil::Date;

use super::calendar::Zone;
use super::config::invalid;
use super::definition::Label;
use crate::time::{DAY, Timestamp};
use crate::yang::model::ippmd_reports::groupings::selection;
use crate::yang::model::ippmd_reports::reporting::maintenance_window::{self, recurrence::Every};
use crate::yang::model::ippmd_reports::{self, reporting};
use crate::yang::{Error, Node};

/// The `reporting` container.
#[derive(Default)]
pub(super) struct Reporting {
    pub zone: Zone,
    pub windows: Vec<Arc<Window>>,
    /// Why a part of it was left out, so that a report would be wrong.
    pub fault: Option<Error>,
}

pub(super) struct Window {
    pub name: String,
    pub description: Option<String>,
    pub selection: Selection,
    pub first: Range<Timestamp>,
    pub recurrence: Option<Recurrence>,
}

pub(super) struct Recurrence {
    pub every: Every,
    pub until: Option<Timestamp>,
    pub zone: Zone,
}

/// Takes the tests that it lists, if it lists any, and that have all its labels.
#[derive(Default)]
pub(crate) struct Selection {
    /// Protocols and ids.
    tests: BTreeSet<(String, String)>,
    labels: Vec<(String, Option<String>)>,
}

impl Reporting {
    pub fn of(configuration: &Node) -> reporting::Reader<'_> {
        ippmd_reports::Reader::of(configuration).reporting()
    }

    pub fn read(configuration: &Node) -> Self {
        let given = Self::of(configuration);
        let mut reporting = Self::default();
        match Zone::parse(given.time_zone()) {
            Ok(zone) => reporting.zone = zone,
            Err(cause) => reporting.fault = Some(invalid(cause).at([given.to_step()].into_iter().collect())),
        }
        for entry in given.maintenance_window() {
            match Window::read(entry, &reporting.zone) {
                Ok(window) => reporting.windows.push(Arc::new(window)),
                Err(cause) => {
                    let fault = invalid(format!("maintenance window {:?}: {cause}", entry.name()));
                    reporting
                        .fault
                        .get_or_insert(fault.at([given.to_step(), entry.to_step()].into_iter().collect()));
                }
            }
        }
        reporting
    }
}

impl Window {
    /// Those that reach into `range`, in order and whole.
    pub fn occurrences(&self, range: Range<Timestamp>) -> impl Iterator<Item = Range<Timestamp>> {
        let later = self.recurrence.iter().flat_map(move |recurrence| {
            let Recurrence { every, until, zone } = recurrence;
            let [start, end] = [self.first.start, self.first.end].map(|time| zone.local(time));
            let days_long = (end.date() - start.date()).get_days();
            // An earlier one has ended by then, however the clocks were changed.
            let skipped = ((range.start - self.first.end) / every.longest() - 1).max(0);
            let dates =
                (skipped + 1..).map_while(move |count| every.after(start.date(), count).ok()).flatten();
            let all = dates.map_while(move |date| {
                let last_date = date.checked_add(days_long.days()).ok()?;
                let start = zone.at(date.to_datetime(start.time()))?;
                let end = zone.at(last_date.to_datetime(end.time()))?;
                // As the clocks are changed, the end can come to lie before the start.
                Some(start..if end > start { end } else { start + (self.first.end - self.first.start) })
            });
            all.take_while(|it| until.is_none_or(|until| it.start <= until))
        });
        let all = std::iter::once(self.first.clone()).chain(later);
        all.take_while(move |it| it.start < range.end).filter(move |it| it.end > range.start)
    }

    fn read(entry: maintenance_window::Reader<'_>, default_zone: &Zone) -> Result<Self, String> {
        let time = |text: &str| text.parse::<Timestamp>().map_err(|_| format!("{text:?} is not a time"));
        let first = time(entry.start())?..time(entry.end())?;
        if first.is_empty() {
            return Err("its end must be after its start".into());
        }
        let mut recurrence = None;
        if let Some(given) = entry.recurrence() {
            if first.end - first.start > given.every().shortest() {
                return Err("it lasts until it comes again".into());
            }
            let until = given.until().map(time).transpose()?;
            if until.is_some_and(|until| until < first.start) {
                return Err("its until is before its start".into());
            }
            recurrence = Some(Recurrence {
                every: given.every(),
                until,
                zone: given.time_zone().map_or_else(|| Ok(default_zone.clone()), Zone::parse)?,
            });
        }
        Ok(Self {
            name: entry.name().to_owned(),
            description: entry.description().filter(|text| !text.is_empty()).map(String::from),
            selection: Selection::read(entry.as_selection()),
            first,
            recurrence,
        })
    }
}

impl Every {
    fn shortest(self) -> i64 {
        self.longest().min(28 * DAY)
    }

    fn longest(self) -> i64 {
        match self {
            Self::Day => DAY,
            Self::Week => 7 * DAY,
            Self::Month | Self::MonthByWeekday => 31 * DAY,
        }
    }

    /// The date so many steps after `first`, if that month has it. It fails at the end of the calendar.
    fn after(self, first: Date, count: i64) -> Result<Option<Date>, jiff::Error> {
        let month = || first.first_of_month().checked_add(jiff::Span::new().try_months(count)?);
        Ok(match self {
            Self::Day => Some(first.checked_add(jiff::Span::new().try_days(count)?)?),
            Self::Week => Some(first.checked_add(jiff::Span::new().try_weeks(count)?)?),
            Self::Month => month()?.with().day(first.day()).build().ok(),
            Self::MonthByWeekday => {
                let week = (first.day() + 6) / 7;
                Some(month()?.nth_weekday_of_month(if week == 5 { -1 } else { week }, first.weekday())?)
            }
        })
    }
}

impl Selection {
    const ANY_PROTOCOL: &str = "*";

    pub fn read(given: selection::Reader<'_>) -> Self {
        Self {
            tests: given.test().iter().map(|it| (it.protocol().into(), it.id().into())).collect(),
            labels: given.label().iter().map(|it| (it.name().into(), it.value().map(String::from))).collect(),
        }
    }

    /// Whether it has no condition.
    #[cfg(feature = "lmap")]
    pub fn is_empty(&self) -> bool {
        self.tests.is_empty() && self.labels.is_empty()
    }

    pub fn takes(&self, protocol: &str, id: &str, labels: &[Label]) -> bool {
        let lists = |protocol: &str| self.tests.contains(&(protocol.to_owned(), id.to_owned()));
        let has = |(name, value): &(String, Option<String>)| {
            labels
                .iter()
                .any(|label| label.name == *name && value.as_ref().is_none_or(|it| *it == label.value))
        };
        self.labels.iter().all(has) && (self.tests.is_empty() || lists(protocol) || lists(Self::ANY_PROTOCOL))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::calendar::tests::berlin;
    use crate::time::MINUTE;

    /// The local start of each occurrence in a range, and its minutes.
    fn occurrences(every: Every, first: &str, minutes: i64, range: [&str; 2]) -> Vec<String> {
        let zone = berlin();
        let at = |text| zone.parse_time(text, Timestamp(0)).unwrap().start;
        let window = Window {
            name: "w".into(),
            description: None,
            selection: Selection::default(),
            first: at(first)..at(first) + minutes * MINUTE,
            recurrence: Some(Recurrence { every, until: Some(at("2027-01-01")), zone: berlin() }),
        };
        let describe =
            |it: Range<_>| format!("{} {}", &zone.format(it.start)[5..16], (it.end - it.start) / MINUTE);
        window.occurrences(at(range[0])..at(range[1])).map(describe).collect()
    }

    #[test]
    fn a_window_keeps_its_local_times_through_a_change_of_the_clocks() {
        let nightly = |range| occurrences(Every::Day, "2020-01-01T01:00", 180, range);
        assert_eq!(
            nightly(["2026-03-28T02:00", "2026-03-31"]),
            ["03-28T01:00 180", "03-29T01:00 120", "03-30T01:00 180"]
        );
        assert_eq!(nightly(["2026-10-25", "2026-10-26"]), ["10-25T01:00 240"]);
        assert_eq!(nightly(["2026-12-31", "2027-02"]), ["12-31T01:00 180"]);
        assert_eq!(
            occurrences(Every::Week, "2026-03-22T02:30", 30, ["2026-03-23", "2026-04"]),
            ["03-29T03:30 30"]
        );
        assert_eq!(
            occurrences(Every::Week, "2026-01-03T23:00", 120, ["2026-06-07", "2026-06-08"]),
            ["06-06T23:00 120"]
        );
    }

    #[test]
    fn a_monthly_window_goes_by_its_date_or_by_its_weekday() {
        let monthly = |every, first| occurrences(every, first, 60, ["2026-01", "2026-04"]);
        assert_eq!(monthly(Every::Month, "2019-12-31T22:00"), ["01-31T22:00 60", "03-31T22:00 60"]);
        let second_sunday = monthly(Every::MonthByWeekday, "2025-12-14T05:00");
        assert_eq!(second_sunday, ["01-11T05:00 60", "02-08T05:00 60", "03-08T05:00 60"]);
        let last_friday = monthly(Every::MonthByWeekday, "2026-01-30T05:00");
        assert_eq!(last_friday, ["01-30T05:00 60", "02-27T05:00 60", "03-27T05:00 60"]);
    }
}
