//! `get-report`.

use std::sync::Arc;

use super::{Part, Question, Report, steps};
use crate::datastore::Call;
use crate::results::aggregate::Aggregate;
use crate::results::config::{invalid, read_time_range};
use crate::results::history::Policy;
use crate::results::maintenance::Selection;
use crate::results::objectives::{Objective, Outcome, Subject};
use crate::results::report::verdicts::Verdict;
use crate::results::state::threshold_value;
use crate::results::test_table::Tests;
use crate::results::{Health, Snapshot, Test};
use crate::stats::{Direction, Percent};
use crate::store::history::Resolution;
use crate::sys::clock;
use crate::time::{DAY, Timestamp};
use crate::yang::model::ippmd_reports::get_report::{self, output};
use crate::yang::model::ippmd_reports::groupings::{direction_figures, figures};
use crate::yang::model::{ippmd_reports, ippmd_results};
use crate::yang::typed::convert;
use crate::yang::{Builder, Error, Schema, Tag};

/// A reply is built whole. It ends with the test that takes it beyond this.
const PAGE_BYTES: usize = 8 << 20;
/// What the figures of a test or a step take as a tree and as text, and what an entry of any other list does.
const FIGURES_BYTES: usize = 16 << 10;
const ENTRY_BYTES: usize = 1 << 10;

/// The outages, the windows and the stretches of unmeasured time that are listed for one test.
const MAX_LISTED: usize = 1000;

const PERCENTILES: [f64; 4] = [50.0, 95.0, 99.0, 99.9];

pub(in crate::results) fn invoke(
    call: &Call<'_>,
    tests: &Tests,
    schema: &Schema,
    output: &mut Builder,
) -> Option<Result<(), Error>> {
    let input = get_report::called(call.path, call.input)?;
    Some(answer(call, input, tests, schema, output::Writer::of(output)))
}

fn answer(
    call: &Call<'_>,
    input: get_report::Reader<'_>,
    tests: &Tests,
    schema: &Schema,
    out: &mut output::Writer,
) -> Result<(), Error> {
    let failed = |cause: String| Error::new(Tag::OperationFailed, cause);
    let reporting = tests.reporting();
    if let Some(fault) = &reporting.fault {
        return Err(failed(format!("the configuration of reporting cannot be used: {fault}")));
    }
    let (range, zone) = read_time_range(input.as_time_range(), &reporting.zone)?;
    let first_asked = input.after().and_then(|after| after.time().parse().ok());
    let now = clock::wall().min(first_asked.unwrap_or(Timestamp(i64::MAX)));
    let range = range.resolve(&zone, now, DAY).map_err(invalid)?;
    let divisions = steps::divisions(&range, input.step(), &zone).map_err(invalid)?;
    let selection = Selection::read(input.as_selection());
    let mut percentiles: Vec<Percent> = input.percentile().filter_map(|text| text.parse().ok()).collect();
    if percentiles.is_empty() {
        percentiles = PERCENTILES.map(Percent::from).into();
    }
    out.from(range.start).to(range.end).time_zone(zone.name());

    let (mut bytes, mut last) = (0, None::<Arc<Test>>);
    for test in tests.after(input.after().map(|after| Tests::key(after.protocol(), after.id()))) {
        let may_read = || {
            tests
                .results_path(schema, &Tests::key(test.protocol(), &test.id))
                .is_some_and(|path| call.access.may_read(&path))
        };
        if !selection.takes(test.protocol(), &test.id, &test.definition().labels) || !may_read() {
            continue;
        }
        if let Some(last) = last.as_ref().filter(|_| bytes >= PAGE_BYTES) {
            out.continue_after(|out| _ = out.protocol(last.protocol()).id(last.id()).time(now));
            break;
        }
        test.catch_up(false);
        let (policy, snapshot) = (reporting.policy(&test), test.snapshot());
        let in_progress_from = up_since_latest(&snapshot).filter(|_| range.end == now);
        let latest_spans = test.monitor.lock().spans().to_vec();
        let make = |edges| {
            let question = Question {
                series: &test.series.name,
                policy: &policy,
                edges,
                in_progress_from,
                latest_spans: &latest_spans,
            };
            Report::make(&test.series.file, &question).map_err(failed)
        };
        let mut report = make(&divisions[0])?;
        for coarser in &divisions[1..] {
            if report.steps.iter().skip(1).any(|step| step.resolutions[0] != Resolution::Interval) {
                report = make(coarser)?;
            }
        }
        if input.step().is_none() {
            report.steps.clear();
            report.unmeasured.clear();
        }
        report.note_long_lists();
        if range.end == now && snapshot.verdict.health.is_broken() {
            let (health, reason) =
                (snapshot.verdict.health, snapshot.verdict.reason.as_deref().unwrap_or_default());
            report
                .notes
                .push(format!("its health is {health}, which the figures may not show yet: {reason}"));
        }
        call.memory.add(report.bytes())?;
        bytes += report.bytes();
        out.test(test.protocol(), test.id(), |out| {
            write_test(out, &policy, &report, &percentiles, snapshot.verdict.health == Health::Down);
        });
        last = Some(test);
    }
    Ok(())
}

/// The end of the test's latest interval, if the test is up and its path has been so since.
fn up_since_latest(snapshot: &Snapshot) -> Option<Timestamp> {
    let end = snapshot.latest.as_ref()?.figures.end_time;
    (snapshot.verdict.health.is_up() && snapshot.path_since.is_none_or(|since| since <= end)).then_some(end)
}

impl Report {
    fn lists(&self) -> [(&'static str, usize); 3] {
        [
            ("outages", self.outages.len()),
            ("maintenance windows", self.maintenance.len()),
            ("stretches of unmeasured time", self.unmeasured.len()),
        ]
    }

    fn note_long_lists(&mut self) {
        for (name, count) in self.lists() {
            if count > MAX_LISTED {
                self.notes.push(format!("only the first {MAX_LISTED} of its {count} {name} are listed"));
            }
        }
    }

    fn bytes(&self) -> usize {
        let listed: usize = self.lists().iter().map(|(_, count)| MAX_LISTED.min(*count)).sum();
        (1 + self.steps.len()) * FIGURES_BYTES + (listed + 3 * self.verdicts.len()) * ENTRY_BYTES
    }
}

fn write_test(
    out: &mut output::test::Writer,
    policy: &Policy,
    report: &Report,
    percentiles: &[Percent],
    is_down: bool,
) {
    let definition = &policy.definition;
    out.description(definition.description.as_ref())
        .source(definition.ends.source.as_ref())
        .target(definition.ends.target.as_ref())
        .dscp(definition.ends.dscp)
        .network_instance(definition.ends.instance.name())
        .member_link(definition.ends.member_link.as_ref())
        .outage_count(report.outages.iter().filter(|it| it.excluded < it.range.end - it.range.start).count())
        .note(&report.notes);
    for label in &definition.labels {
        out.label(&label.name, |out| _ = out.value(&label.value));
    }
    write_figures(out.as_figures(), &report.whole, percentiles);
    for outage in report.outages.iter().take(MAX_LISTED) {
        out.outage(|out| {
            out.start(outage.range.start).end(outage.range.end).excluded_time(outage.excluded);
            out.ongoing(outage.is_latest && is_down);
        });
    }
    for (window, time) in report.maintenance.iter().take(MAX_LISTED) {
        out.maintenance(|out| {
            out.name(&window.name).description(window.description.as_ref()).start(time.start).end(time.end);
        });
    }
    for time in report.unmeasured.iter().take(MAX_LISTED) {
        out.unmeasured(|out| _ = out.start(time.start).end(time.end));
    }
    for (objective, verdict) in definition.objectives.iter().zip(&report.verdicts) {
        out.objective(&objective.name, |out| {
            write_objective(out, objective, verdict, report.whole.counted.intervals)
        });
    }
    for step in &report.steps {
        out.step(|out| {
            write_figures(out.start(step.range.start).end(step.range.end).as_figures(), step, percentiles)
        });
    }
}

fn write_objective(
    out: &mut output::test::objective::Writer,
    objective: &Objective,
    verdict: &Verdict,
    intervals: u64,
) {
    let violations = &verdict.violations;
    let judged = violations.judged();
    out.metric(objective.subject)
        .text(objective.describe())
        .limit(threshold_value(objective.limit))
        .value(verdict.value.and_then(threshold_value))
        .verdict(verdict.outcome)
        .reason(verdict.reason.as_ref())
        .violation_free_intervals(violations.violation_free)
        .violated_intervals(violations.violated)
        .severely_violated_intervals(violations.severely_violated)
        .unjudged_intervals(intervals.saturating_sub(judged))
        .violated_interval_ratio(Percent::ratio(judged - violations.violation_free, judged))
        .severely_violated_interval_ratio(Percent::ratio(violations.severely_violated, judged));
}

fn write_figures(out: &mut figures::Writer, part: &Part, percentiles: &[Percent]) {
    let Part { time, counted, excluded, resolutions, .. } = part;
    let packets = &counted.packets;
    out.available_time(time.available)
        .unavailable_time(time.unavailable)
        .excluded_time(time.excluded)
        .unmeasured_time(time.unmeasured)
        .availability(time.availability())
        .intervals(counted.intervals)
        .sent_packets(packets.sent)
        .rcv_packets(packets.received)
        .unsent_packets(packets.unsent)
        .unsettled_packets(packets.unsettled)
        .loss_count(packets.lost)
        .loss_ratio(packets.loss_ratio(Direction::TwoWay))
        .loss_unknown_direction(packets.lost_in_unknown_direction())
        .excluded_sent_packets(excluded.packets.sent)
        .excluded_loss_count(excluded.packets.lost)
        .from_resolution(resolutions[0])
        .to_resolution(resolutions[1])
        .two_way(|out| write_direction(out, counted, Direction::TwoWay, percentiles))
        .forward(|out| write_direction(out, counted, Direction::Forward, percentiles))
        .backward(|out| write_direction(out, counted, Direction::Backward, percentiles));
}

fn write_direction(
    out: &mut direction_figures::Writer,
    counted: &Aggregate,
    direction: Direction,
    percentiles: &[Percent],
) {
    if direction != Direction::TwoWay {
        out.loss_count(counted.packets.loss(direction).0).loss_ratio(counted.packets.loss_ratio(direction));
    }
    let (delay, variation) = (&counted.delay[direction], &counted.variation[direction]);
    let (least, greatest) = delay.extremes().unzip();
    out.samples(Some(delay.count).filter(|&count| count > 0 && counted.has_sketch(direction)))
        .min_delay(least)
        .avg_delay(delay.mean())
        .max_delay(greatest)
        .avg_variation(variation.mean())
        .max_variation(variation.extremes().map(|(_, greatest)| greatest));
    for &percent in percentiles {
        if let Some(delay) = counted.percentile(direction, percent) {
            out.percentile(percent, |out| _ = out.delay(delay));
        }
    }
}

convert!(Resolution => ippmd_reports::Resolution: Interval, QuarterHour, Hour, Day);
convert!(Outcome => output::test::objective::Verdict: Met, Missed, Unknown);

impl From<Subject> for ippmd_results::ObjectiveMetric {
    fn from(subject: Subject) -> Self {
        match subject {
            Subject::Availability => Self::Availability,
            Subject::Loss(_) => Self::LossRatio,
            Subject::Delay(..) => Self::Delay,
        }
    }
}
