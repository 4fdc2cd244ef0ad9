use std::fs;
use std::path::Path;

use super::*;
use crate::compact;
use crate::results::aggregate::Aggregate;
use crate::results::{Figures, File};
use crate::store::history::{Head, Resolution};
use crate::time::{DAY, MINUTE, SECOND, SpanKind, Timestamp};

fn open(folder: &Path, settings: &str) -> HistoryFile {
    let policies = Box::new(|_: &str| Policy::default());
    HistoryFile::open(folder.into(), &toml::from_str(settings).unwrap(), File::MAIN.read_format_1, policies)
}

/// Interval `number` is that minute of 1970, and has one packet.
fn push(file: &HistoryFile, series: &str, number: u32, keep: u32, record: &str) {
    let (start, end) = (Timestamp(i64::from(number) * MINUTE), Timestamp(i64::from(number + 1) * MINUTE));
    let figures = Figures { start_time: Some(start), end_time: end, sent: 1, ..Figures::default() };
    let aggregate = compact::to_bytes(&Aggregate::of(&figures));
    let pending = Pending {
        head: Some(Head { last_number: number, keep, is_provisional: false, findings: record.into() }),
        intervals: vec![NewInterval { number, aggregate, record: record.into() }],
        spans: vec![Span { start, end, kind: SpanKind::Available }],
        time: Some(end),
        ..Pending::default()
    };
    file.push(&series.into(), pending, Urgency::Batched);
}

fn kept(series: &str, size: u32) -> Kept {
    Kept { name: series.into(), last: u32::MAX, size }
}

fn record(file: &HistoryFile, number: u32) -> Option<String> {
    file.record(&kept("s", 99), number).map(|bytes| String::from_utf8(bytes).unwrap())
}

/// The packets of a series' first day, rolled up or not.
fn packets(file: &HistoryFile, series: &str) -> u64 {
    let count = |SeriesView { history, stored, unwritten, .. }: SeriesView<'_>| {
        let series = stored.unwrap();
        let parts = read_parts(history, Resolution::Day.period_at(Timestamp(DAY - 1)), &series)?.0;
        let unrolled = history.intervals(&series, series.rolled_up, usize::MAX)?.len() + unwritten.len();
        Ok(parts.iter().map(|part| part.packets.sent).sum::<u64>() + unrolled as u64)
    };
    file.view(series, count).unwrap()
}

#[test]
fn each_series_keeps_its_latest_intervals_and_its_rollups_keep_the_rest() {
    let folder = tempfile::tempdir().unwrap();
    let file = open(folder.path(), "");
    for number in 1..=50 {
        push(&file, "s", number, 10, &number.to_string());
        push(&file, "it's", number, 99, "");
    }
    assert_eq!((file.numbers(&kept("s", 2)), record(&file, 50).unwrap()), (vec![49, 50], "50".into()));
    file.settle();
    file.close();

    let file = open(folder.path(), "");
    let (head, newest) = file.claim("s").unwrap();
    assert_eq!((head.last_number, newest), (50, Some((50, b"50".into()))));
    assert_eq!((file.numbers(&kept("s", 99)), packets(&file, "s")), (Vec::from_iter(41..=50), 50));
    file.push(&"s".into(), Pending { forgets: true, ..Pending::default() }, Urgency::Batched);
    for _ in 0..2 {
        assert_eq!((file.numbers(&kept("s", 99)).len(), file.numbers(&kept("it's", 99)).len()), (0, 50));
        file.flush();
    }
}

#[test]
fn at_the_size_limit_no_interval_goes_before_it_is_rolled_up() {
    let folder = tempfile::tempdir().unwrap();
    let file = open(folder.path(), "max-mib = 1\nflush-seconds = 3600");
    for number in 1..=1400 {
        push(&file, "s", number, 10_000, &"r".repeat(1900));
        if number % 100 == 0 {
            file.settle();
        }
    }
    let numbers = file.numbers(&kept("s", 10_000));
    assert!(numbers.len() > 100 && numbers.iter().copied().eq(1401 - numbers.len() as u32..=1400));
    assert_eq!(packets(&file, "s"), 1400);
    assert!(folder.path().join("history.db").metadata().unwrap().len() < 1300 << 10);
}

#[test]
fn a_path_that_flaps_loses_its_own_oldest_spans_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let file = open(folder.path(), "max-mib = 1");
    (1..=100).for_each(|number| push(&file, "s", number, 99, ""));
    for round in 0..20 {
        let span = |second: i64| Span {
            start: Timestamp(second * SECOND),
            end: Timestamp((second + 1) * SECOND),
            kind: [SpanKind::Available, SpanKind::Unavailable][second as usize % 2],
        };
        let spans = (round * 4000..(round + 1) * 4000).map(span).collect();
        let pending =
            Pending { head: Some(Head::default()), spans, time: Some(Timestamp(0)), ..Pending::default() };
        file.push(&"flaps".into(), pending, Urgency::Now);
        file.settle();
    }
    let spans = |name| {
        file.view(name, |it| it.history.spans(&it.stored.unwrap(), &(Timestamp(0)..Timestamp(DAY)))).unwrap()
    };
    let flaps = spans("flaps");
    assert!(
        (20_000..50_000).contains(&flaps.len())
            && flaps[0].start == Timestamp((80_000 - flaps.len() as i64) * SECOND)
    );
    assert_eq!((packets(&file, "s"), spans("s").len(), file.numbers(&kept("s", 99)).len()), (100, 1, 99));
}

#[test]
fn what_a_clock_has_left_in_the_future_takes_no_days_from_the_present() {
    let folder = tempfile::tempdir().unwrap();
    let file = open(folder.path(), "keep-days = 1");
    for number in [100_000, 102_000, 104_000, 106_000, 10, 30, 50] {
        push(&file, "s", number, 1, "");
        file.settle();
    }
    assert_eq!(packets(&file, "s"), 3);
}

#[test]
fn after_a_kill_no_number_is_used_twice() {
    let folder = tempfile::tempdir().unwrap();
    let file = open(folder.path(), "flush-seconds = 30");
    push(&file, "s", 7, 9, "");
    file.flush();
    drop(file);
    drop(open(folder.path(), "flush-seconds = 5"));
    for _ in 0..2 {
        let file = open(folder.path(), "");
        assert_eq!(file.claim("s").unwrap().0.last_number, 7 + 30 + 5);
        file.close();
    }
}

#[test]
fn a_file_that_opens_late_keeps_its_records_from_those_numbered_meanwhile() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("history.db");
    let file = open(folder.path(), "");
    push(&file, "s", 1, 9, "stored");
    file.close();
    let whole = fs::read(&path).unwrap();
    fs::write(&path, "damaged").unwrap();
    let file = open(folder.path(), "");

    fs::write(&path, whole).unwrap();
    push(&file, "s", 1, 9, "too early");
    file.flush();
    assert_eq!((record(&file, 1).as_deref(), file.unrecorded()), (Some("stored"), 1));
    assert_eq!(file.claim("s").unwrap().0.findings, b"stored");
}

#[test]
fn a_saved_file_that_is_put_back_under_a_running_agent_is_used() {
    let put_back: [fn(&Path, &Path); 2] =
        [|saved, path| fs::rename(saved, path).unwrap(), |saved, path| _ = fs::copy(saved, path).unwrap()];
    for put_back in put_back {
        let folder = tempfile::tempdir().unwrap();
        let [path, saved] = ["history.db", "saved"].map(|name| folder.path().join(name));
        let file = open(folder.path(), "");
        push(&file, "s", 1, 9, "saved");
        file.flush();
        fs::copy(&path, &saved).unwrap();
        file.push(&"s".into(), Pending { forgets: true, ..Pending::default() }, Urgency::Now);
        file.flush();

        put_back(&saved, &path);
        push(&file, "s", 5, 9, "later");
        file.flush();
        assert_eq!([1, 5].map(|number| record(&file, number).unwrap()), ["saved", "later"]);
    }
}

#[test]
fn damage_that_is_met_later_stops_the_recording_and_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("history.db");
    let file = open(folder.path(), "flush-seconds = 3600");
    (1..=9).for_each(|number| push(&file, "s", number, 99, &format!("{number}{}", "r".repeat(3000))));
    file.close();
    let mut bytes = fs::read(&path).unwrap();
    let first = bytes.chunks_mut(4096).find(|page| page.windows(3).any(|it| it == b"1rr")).unwrap();
    first.fill(0xff);
    fs::write(&path, bytes).unwrap();

    let file = open(folder.path(), "");
    assert_eq!(file.fault(), None);
    push(&file, "s", 40, 99, "");
    file.settle();
    assert!(file.fault().unwrap().contains("history.db is damaged"));
    fs::remove_file(path).unwrap();
    file.flush();
    assert_eq!(file.fault(), None);
}
