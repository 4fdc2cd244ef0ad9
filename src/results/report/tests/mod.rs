//! A real meter, monitor and history file on a virtual clock, held to a list of every probe.

mod doubts;
mod oracle;
mod scenario;

use std::sync::LazyLock;

use oracle::Oracle;
use parking_lot::Mutex;
use scenario::{Agent, at, window};

use super::*;
use crate::results::objectives::Outcome::{Met, Missed, Unknown};
use crate::store::history::Resolution::{Day, Hour, Interval, QuarterHour};
use crate::time::{DAY, HOUR, MINUTE};

/// It has run from 2025-03-12 to 2026-04-20T12:00, in Berlin's time.
static AFTER_400_DAYS: LazyLock<Mutex<(Agent, Oracle)>> = LazyLock::new(|| Mutex::new(scenario::run()));

fn report(edges: &[&str]) -> Report {
    AFTER_400_DAYS.lock().0.report(&edges.iter().map(|text| at(text)).collect::<Vec<_>>())
}

/// Holds a part of a report to the probes of the intervals that start in `packets`.
#[track_caller]
fn check(part: &Part, packets: Range<Timestamp>) {
    let (agent, oracle) = &*AFTER_400_DAYS.lock();
    oracle.check(part, packets, &agent.policy.lock());
}

#[test]
fn every_month_and_every_date_is_exact_whatever_its_age() {
    let months = (4..=16).map(|month| format!("{}-{:02}", 2025 + (month - 1) / 12, (month - 1) % 12 + 1));
    let months: Vec<_> = months.collect();
    let year = report(&months.iter().map(|it| &**it).collect::<Vec<_>>());
    assert_eq!((year.steps.len(), year.whole.time.excluded), (12, (53 * 2 + 3 + 3) * HOUR));
    let unmeasured: Ranges = year.unmeasured.iter().cloned().collect();
    assert!(year.whole.time.unmeasured > 0);
    for part in year.steps.iter().chain([&year.whole]) {
        check(part, part.range.clone());
        assert_eq!(unmeasured.time_within(&part.range), part.time.unmeasured);
        assert_eq!(part.resolutions, [Interval; 2]);
    }
    let changes = [
        ("2025-03-30", "2025-03-31", 23),
        ("2025-10-26", "2025-10-27", 25),
        ("2026-03-29", "2026-03-30", 23),
    ];
    for (date, next, hours) in changes {
        let day = report(&[date, next]).whole;
        check(&day, day.range.clone());
        assert_eq!(day.time.available + day.time.excluded, hours * HOUR);
    }
}

#[test]
fn an_end_is_cut_at_the_finest_resolution_that_is_left_and_time_is_exact() {
    for (from, to, resolution, packets) in [
        ("2026-04-20T09:07", "2026-04-20T11:52", Interval, ["2026-04-20T09:10", "2026-04-20T11:55"]),
        ("2026-04-19T09:17", "2026-04-19T16:53", QuarterHour, ["2026-04-19T09:15", "2026-04-19T17:00"]),
        ("2026-04-19T09:15", "2026-04-19T16:45", Interval, ["2026-04-19T09:15", "2026-04-19T16:45"]),
        ("2026-03-28T09:17", "2026-03-30T16:45", Hour, ["2026-03-28T09:00", "2026-03-30T17:00"]),
        ("2026-03-28T09:00", "2026-03-30T16:00", Interval, ["2026-03-28T09:00", "2026-03-30T16:00"]),
        ("2025-12-10T03:00", "2025-12-11T20:00", Day, ["2025-12-10T01:00", "2025-12-12T00:00"]),
    ] {
        let whole = report(&[from, to]).whole;
        check(&whole, at(packets[0])..at(packets[1]));
        assert_eq!(whole.resolutions, [resolution; 2], "{from}");
    }
}

#[test]
fn each_outage_lies_where_it_happened() {
    let report = report(&["2025-04", "2026-04-20T12:00"]);
    let outages: Vec<_> = report.outages.iter().map(|it| (it.range.clone(), it.excluded)).collect();
    let expected = scenario::OUTAGES
        .map(|(start, minutes, excluded)| (at(start)..at(start) + minutes * MINUTE, excluded * MINUTE));
    assert_eq!(outages, expected);
}

#[test]
fn restarts_steps_of_the_clock_and_days_that_are_gone_are_unmeasured() {
    let unmeasured = |from, to| report(&[from, to]).whole.time.unmeasured;
    assert_eq!(unmeasured("2025-07", "2025-08"), 3 * DAY + 37 * MINUTE);
    assert_eq!(unmeasured("2025-09", "2025-10"), HOUR);
    assert_eq!(unmeasured("2025-11", "2025-12"), 0);
    let gone = report(&["2025-03-12", "2025-03-13"]).whole;
    assert_eq!((gone.time.unmeasured, gone.counted.packets.sent), (DAY, 0));
    assert_eq!(unmeasured("2025-03-16T12:00", "2025-03-18"), 0);
}

#[test]
fn an_objective_is_unknown_only_if_what_is_not_known_decides() {
    for (from, to, outcomes) in [
        ("2025-04", "2025-05", [Met, Met, Met]),
        // An outage of 200 minutes.
        ("2025-05", "2025-06", [Missed, Missed, Met]),
        // One of 100 minutes, in a window.
        ("2025-06", "2025-07", [Met, Met, Met]),
        // The agent was off for three days.
        ("2025-07", "2025-08", [Unknown, Unknown, Unknown]),
        // An hour was skipped, and five days were slow.
        ("2025-09", "2025-10", [Unknown, Met, Missed]),
        // A window was declared a week after its outage.
        ("2025-12", "2026-01", [Met, Met, Met]),
        // One was declared when only the day was left.
        ("2026-01", "2026-02", [Met, Unknown, Met]),
    ] {
        let report = report(&[from, to]);
        assert_eq!(report.verdicts.iter().map(|it| it.outcome).collect::<Vec<_>>(), outcomes, "{from}");
        assert!(report.verdicts.iter().all(|it| it.reason.is_some() == (it.outcome == Unknown)));
        assert_eq!(
            report.notes.iter().any(|note| note.contains("only whole days were left")),
            from == "2026-01"
        );
    }
}

#[test]
fn violated_intervals_are_counted_at_any_age() {
    for range in [["2025-05", "2025-06"], ["2025-09", "2025-10"], ["2026-04", "2026-04-20T12:00"]] {
        let report = report(&range);
        let counts = report
            .verdicts
            .iter()
            .map(|Verdict { violations: it, .. }| [it.violation_free, it.violated, it.severely_violated]);
        let (agent, oracle) = &*AFTER_400_DAYS.lock();
        assert_eq!(
            counts.collect::<Vec<_>>(),
            oracle.violations(&report.whole.range, &agent.policy.lock()),
            "{range:?}"
        );
    }
}

#[test]
fn only_the_interval_in_progress_of_a_test_that_is_up_is_not_held_against_it() {
    let (agent, _) = &*AFTER_400_DAYS.lock();
    let policy = Policy { windows: vec![window("2000-01-01T00:00", 1, None)], ..agent.policy.lock().clone() };
    for (from, is_up, outcome) in [("06:00", true, Met), ("06:00", false, Unknown), ("11:30", true, Unknown)]
    {
        let edges = [at(&format!("2026-04-20T{from}")), at("2026-04-20T12:04")];
        let in_progress_from = is_up.then(|| at("2026-04-20T12:00"));
        let question = Question {
            series: scenario::SERIES,
            policy: &policy,
            edges: &edges,
            in_progress_from,
            latest_spans: &[],
        };
        let report = Report::make(&agent.file, &question).unwrap();
        assert_eq!((report.whole.time.unmeasured, report.verdicts[0].outcome), (4 * MINUTE, outcome));
    }
}
