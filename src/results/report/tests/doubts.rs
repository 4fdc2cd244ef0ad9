//! What a report must not pass off as good. Times are in minutes of 1970.

use super::*;
use crate::results::history::{Pending, Urgency};
use crate::results::maintenance::Selection;
use crate::results::objectives::{Objective, Outcome, Subject};
use crate::results::{Definition, Figures, File};
use crate::store::history::{Head, NewInterval};

fn minutes(range: Range<i64>) -> Range<Timestamp> {
    Timestamp(range.start * MINUTE)..Timestamp(range.end * MINUTE)
}

/// Its replies all take a millisecond.
fn interval(time: Range<i64>, sent: u64, lost: u64, unsent: u64) -> Figures {
    let Range { start, end: end_time } = minutes(time);
    let received = sent - lost;
    let mut figures =
        Figures { start_time: Some(start), end_time, sent, received, unsent, ..Figures::default() };
    let two_way = &mut figures.directions.two_way;
    two_way.lost = Some(lost);
    [two_way.delay.min, two_way.delay.avg, two_way.delay.max] = [Some(1_000_000); 3];
    figures
}

/// On the first two hours, with objectives of 99% availability, 1% loss and a p99 of 2 ms.
fn report_on(intervals: &[Figures], spans: &[(Range<i64>, SpanKind)], window: Option<Range<i64>>) -> Report {
    let folder = tempfile::tempdir().unwrap();
    let policies = Box::new(|_: &str| Policy::default());
    let file =
        HistoryFile::open(folder.path().into(), &Default::default(), File::MAIN.read_format_1, policies);
    let stored = |(number, figures)| NewInterval {
        number,
        aggregate: crate::compact::to_bytes(&Aggregate::of(figures)),
        record: Vec::new(),
    };
    let span = |(time, kind): (Range<i64>, _)| Span {
        start: minutes(time.clone()).start,
        end: minutes(time).end,
        kind,
    };
    let pending = Pending {
        head: Some(Head::default()),
        intervals: (1..).zip(intervals).map(stored).collect(),
        spans: spans.iter().cloned().map(span).collect(),
        ..Pending::default()
    };
    file.push(&"s".into(), pending, Urgency::Now);
    file.flush();

    let limits = [
        (Subject::Availability, 99.0),
        (Subject::Loss(Direction::TwoWay), 1.0),
        (Subject::Delay(Direction::TwoWay, 99.0.into()), 2e6),
    ];
    let objectives = limits
        .map(|(subject, limit)| Objective { name: String::new(), subject, limit, critical_limit: None })
        .into();
    let window = window.map(|time| {
        let (name, selection) = (String::new(), Selection::default());
        Arc::new(Window { name, description: None, selection, first: minutes(time), recurrence: None })
    });
    let definition = Arc::new(Definition { objectives, ..Definition::default() });
    let policy = Policy { definition, windows: Vec::from_iter(window), ..Policy::default() };
    let edges = [Timestamp(0), Timestamp(2 * HOUR)];
    Report::make(
        &file,
        &Question { series: "s", policy: &policy, edges: &edges, in_progress_from: None, latest_spans: &[] },
    )
    .unwrap()
}

fn outcomes(report: &Report) -> Vec<Outcome> {
    report.verdicts.iter().map(|verdict| verdict.outcome).collect()
}

#[test]
fn an_outage_without_packets_meets_no_objective_of_loss_or_delay() {
    let good = interval(0..60, 3600, 0, 0);
    let spans = |kind| [(0..60, SpanKind::Available), (60..120, kind)];
    let refused = report_on(std::slice::from_ref(&good), &spans(SpanKind::Refused), None);
    let unrouted = report_on(&[good, interval(60..120, 0, 0, 3600)], &spans(SpanKind::Unavailable), None);
    for (report, reason) in
        [(&refused, "the far end refused the test for 1 h"), (&unrouted, "3600 probes could not be sent")]
    {
        assert_eq!((outcomes(report), report.whole.time.unavailable), (vec![Missed, Unknown, Unknown], HOUR));
        assert_eq!(report.verdicts[1].reason.as_deref(), Some(reason));
    }
    assert!(refused.notes[0].ends_with("has no packets and no intervals"));
}

#[test]
fn a_window_excuses_only_the_loss_of_intervals_that_lie_wholly_in_it() {
    let intervals = [interval(0..60, 3600, 0, 0), interval(60..120, 3600, 1400, 0)];
    for (window, loss) in [(60..120, Met), (60..61, Unknown)] {
        let report = report_on(&intervals, &[(0..120, SpanKind::Available)], Some(window));
        assert_eq!((outcomes(&report), report.whole.excluded.packets.lost), (vec![Met, loss, Met], 1400));
    }
}

#[test]
fn it_says_when_most_of_the_time_is_pauses_between_runs() {
    let runs = [interval(0..1, 60, 0, 0), interval(119..120, 60, 0, 0)];
    let report = report_on(&runs, &[(0..120, SpanKind::Available)], None);
    assert!(report.notes[0].starts_with("its runs took only 2 min of 2 h"), "{:?}", report.notes);
}

#[test]
fn a_mean_is_not_passed_off_as_the_greatest_delay() {
    let mut only_mean = interval(60..120, 3600, 0, 0);
    (only_mean.directions.two_way.delay.min, only_mean.directions.two_way.delay.max) = (None, None);
    let report = report_on(&[interval(0..60, 3600, 0, 0), only_mean], &[(0..120, SpanKind::Available)], None);
    let delay = report.whole.counted.delay.two_way;
    assert_eq!((delay.mean(), delay.extremes(), outcomes(&report)[2]), (Some(1_000_000), None, Unknown));
}
