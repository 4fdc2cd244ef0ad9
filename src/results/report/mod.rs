//! Reports: what a test's history says of a range of time.
//!
//! Time comes from the spans, and is exact at any age. Packets come from the coarsest rollups that no edge of the
//! range, of a step or of a maintenance window cuts through.

#[cfg(any(feature = "cli", feature = "status-page"))]
pub(crate) mod html;
mod packets;
mod rpc;
mod steps;
#[cfg(test)]
mod tests;
mod verdicts;

use std::ops::Range;
use std::sync::Arc;

use packets::Packets;
pub(super) use rpc::invoke;
use verdicts::Verdict;

use super::aggregate::Aggregate;
use super::history::{HistoryFile, Policy};
use super::maintenance::Window;
use super::ranges::{Ranges, Timeline};
use crate::stats::Direction;
use crate::store::history::{MAX_SPANS_READ, Resolution};
use crate::time::{Nanos, Span, SpanKind, Timestamp, in_words};

/// The occurrences of maintenance windows that a report can have for one test.
const MAX_OCCURRENCES: usize = 100_000;

/// The interval in progress is overlooked only if it is no more than this part of the range.
const MAX_IN_PROGRESS_PART: Nanos = 10;

/// What is asked about one test.
struct Question<'a> {
    series: &'a str,
    policy: &'a Policy,
    /// The start of each step, and then the end of the last.
    edges: &'a [Timestamp],
    /// The range ends now, and the test has been up since its latest interval ended at this time: what follows is
    /// not missing, only not yet in.
    in_progress_from: Option<Timestamp>,
    /// Those that the history has not been given yet.
    latest_spans: &'a [Span],
}

/// One time that a maintenance window is open.
type Occurrence = (Arc<Window>, Range<Timestamp>);

struct Report {
    whole: Part,
    steps: Vec<Part>,
    outages: Vec<Outage>,
    maintenance: Vec<Occurrence>,
    unmeasured: Vec<Range<Timestamp>>,
    /// One for each objective.
    verdicts: Vec<Verdict>,
    notes: Vec<String>,
}

/// The whole range, or a step of it.
struct Part {
    range: Range<Timestamp>,
    time: Time,
    counted: Aggregate,
    excluded: Aggregate,
    /// At which the packets were cut, at the start and at the end.
    resolutions: [Resolution; 2],
}

/// The first four add up to the length of a range.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Time {
    available: Nanos,
    unavailable: Nanos,
    excluded: Nanos,
    unmeasured: Nanos,
    /// A part of the unavailable time.
    refused: Nanos,
}

#[derive(Debug, PartialEq)]
struct Outage {
    range: Range<Timestamp>,
    excluded: Nanos,
    /// No end of it is known, within the range or after.
    is_latest: bool,
}

impl Report {
    /// An error says why there can be none.
    fn make(file: &HistoryFile, question: &Question<'_>) -> Result<Self, String> {
        let &Question { series, policy, edges, in_progress_from, latest_spans } = question;
        let range = edges[0]..edges[edges.len() - 1];
        let maintenance = occurrences(policy, &range)?;
        let excluded: Ranges = maintenance.iter().map(|(_, range)| range.clone()).collect();

        let read = file.view(series, |view| {
            let mut spans = Vec::new();
            let mut last = view.stored.as_ref().and_then(|series| series.last_span);
            if let Some(series) = &view.stored {
                spans = view.history.spans(series, &range)?;
            }
            for &span in view.unwritten_spans.iter().chain(latest_spans) {
                spans.extend(span.follow(&mut last));
            }
            spans.extend(last);
            Ok((Packets::gather(&view, policy, edges, &excluded, &Timeline::of(&spans))?, spans, last))
        });
        let (packets, spans, last_span) =
            read.map_err(|cause| format!("the history cannot be read: {cause}"))?;

        let found = Timeline::of(&spans);
        let counted = found.without(&excluded);
        let time_of = |range: &Range<Timestamp>| Time::of(range, &counted, &excluded);
        let mut whole =
            Part::new(range.clone(), time_of(&range), [packets.resolutions[0], packets.last_resolution()]);
        let mut steps = Vec::new();
        for (index, [counted, excluded]) in packets.steps.iter().enumerate() {
            whole.counted.merge(counted);
            whole.excluded.merge(excluded);
            let range = edges[index]..edges[index + 1];
            let resolutions = [packets.resolutions[index], packets.resolutions[index + 1]];
            let step = Part::new(range.clone(), time_of(&range), resolutions);
            steps.push(Part { counted: counted.clone(), excluded: excluded.clone(), ..step });
        }

        let in_progress = in_progress_from.map(|from| from..range.end).filter(|rest| {
            (1..=(range.end - range.start) / MAX_IN_PROGRESS_PART).contains(&(rest.end - rest.start))
        });
        let missing = whole.time.unmeasured - in_progress.map_or(0, |rest| time_of(&rest).unmeasured);
        let missing = if missing > Span::JITTER { missing } else { 0 };
        let objectives = policy.definition.objectives.iter();
        let is_latest = |outage: &Range<Timestamp>| {
            last_span.is_some_and(|it: Span| {
                it.kind != SpanKind::Available && (it.start..=it.end).contains(&outage.end)
            })
        };
        let outage =
            |range| Outage { excluded: excluded.time_within(&range), is_latest: is_latest(&range), range };
        let in_range = |(window, time): Occurrence| {
            Some((window, time.start.max(range.start)..time.end.min(range.end)))
                .filter(|(_, time)| !time.is_empty())
        };
        Ok(Self {
            verdicts: objectives.map(|objective| Verdict::of(objective, &whole, missing, &packets)).collect(),
            notes: notes(&whole, &packets, spans.len()),
            outages: found.unavailable.within(&range).map(outage).collect(),
            maintenance: maintenance.into_iter().filter_map(in_range).collect(),
            unmeasured: unmeasured(&range, &found, &excluded),
            whole,
            steps,
        })
    }
}

impl Part {
    fn new(range: Range<Timestamp>, time: Time, resolutions: [Resolution; 2]) -> Self {
        Self { range, time, counted: Aggregate::default(), excluded: Aggregate::default(), resolutions }
    }
}

impl Time {
    fn of(range: &Range<Timestamp>, counted: &Timeline, excluded: &Ranges) -> Self {
        let [available, unavailable, refused, excluded] =
            [&counted.available, &counted.unavailable, &counted.refused, excluded]
                .map(|ranges| ranges.time_within(range));
        let unmeasured = (range.end - range.start) - available - unavailable - excluded;
        Self { available, unavailable, excluded, unmeasured, refused }
    }
}

fn unmeasured(range: &Range<Timestamp>, found: &Timeline, excluded: &Ranges) -> Vec<Range<Timestamp>> {
    let all = Ranges::from_iter([range.clone()]);
    all.without(&found.available).without(&found.unavailable).without(excluded).within(range).collect()
}

/// In the order of their starts. They reach a day beyond the range, as a rollup that it cuts may.
fn occurrences(policy: &Policy, range: &Range<Timestamp>) -> Result<Vec<Occurrence>, String> {
    let day = Resolution::Day.length();
    let around = range.start + -day..range.end + day;
    let all = policy
        .windows
        .iter()
        .flat_map(|window| window.occurrences(around.clone()).map(|it| (window.clone(), it)));
    let mut all: Vec<_> = all.take(MAX_OCCURRENCES + 1).collect();
    if all.len() > MAX_OCCURRENCES {
        return Err(format!(
            "a test has over {MAX_OCCURRENCES} maintenance windows in the range; ask for a shorter one"
        ));
    }
    all.sort_by_key(|(_, range)| range.start);
    Ok(all)
}

fn notes(whole: &Part, packets: &Packets, spans: usize) -> Vec<String> {
    let Aggregate { old_intervals, intervals, delay, extent, packets: counts, .. } = &whole.counted;
    let mut notes = Vec::new();
    if spans >= MAX_SPANS_READ {
        notes.push(format!(
            "the path changed over {MAX_SPANS_READ} times, and the time after that is given as unmeasured: ask for a \
             shorter range"
        ));
    }
    if whole.time.refused > 0 {
        notes.push(format!(
            "the far end refused the test for {}: that time is unavailable, and has no packets and no intervals",
            in_words(whole.time.refused)
        ));
    }
    if *intervals > 1 && extent.length < whole.time.probed() / 2 {
        notes.push(format!(
            "its runs took only {} of {}: a pause counts as the run before it, and an outage within one goes unseen",
            in_words(extent.length),
            in_words(whole.time.probed())
        ));
    }
    if *old_intervals > 0 {
        notes.push(format!(
            "{old_intervals} of its {intervals} intervals were stored by an earlier release, without a sketch of their \
             delays: there are no delay percentiles, and their outages are timed only to within an interval"
        ));
    } else if !Direction::ALL.into_iter().all(|direction| whole.counted.has_sketch(direction)) {
        notes.push(
            "this kind of test keeps no sketch of its delays: there are no delay percentiles".to_owned(),
        );
    }
    let undirected = counts.lost_in_unknown_direction();
    if undirected > 0 && counts.forward_lost.is_some() {
        notes.push(format!("{undirected} of its {} lost packets have no known direction", counts.lost));
    }
    if (1..delay.two_way.count).contains(&delay.forward.count) {
        let (trusted, all) = (delay.forward.count, delay.two_way.count);
        notes.push(format!(
            "one-way delay is of {trusted} of {all} packets: for the rest the clocks were not trusted"
        ));
    }
    if let Some(resolution) = packets.mixed_with_maintenance {
        notes.push(format!(
            "a maintenance window was declared when only whole {}s were left of its time: its time is excluded, \
             but some of its packets are counted",
            resolution.name()
        ));
    }
    notes
}
