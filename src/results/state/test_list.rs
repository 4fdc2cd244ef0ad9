//! `/tests`, its action, and the notification of a change of health.

use std::sync::Arc;

use super::{figures, monitoring};
use crate::datastore::{Call, StateChange, StateChanges, Version};
use crate::results::calendar::Zone;
use crate::results::config::{invalid, read_time_range};
use crate::results::monitor::{Snapshot, Verdict};
use crate::results::status::Activity;
use crate::results::test_table::Tests;
use crate::results::{Definition, Health, Metric, Statistic, Test, Threshold};
use crate::sys::clock;
use crate::time::Nanos;
use crate::yang::model::ippmd_results::groupings::summary;
use crate::yang::model::ippmd_results::tests::test::{self, get_history};
use crate::yang::model::ippmd_results::{self as model};
use crate::yang::{Builder, Error, Key, Path, Step};

pub(in crate::results) const TEST_LIST: &[&str] = &[model::TESTS, model::tests::TEST];

/// The intervals in one reply to `get-history`, which is built whole.
const HISTORY_PAGE: usize = 1000;
/// One of them, as a tree and as text.
const INTERVAL_BYTES: usize = 8 << 10;
/// A snapshot with its figures, and the way to its entry.
const CHANGE_BYTES: usize = 1 << 10;

pub(in crate::results) fn test_list(root: &mut Builder, tests: &Arc<Tests>) {
    let for_keys = tests.clone();
    let tests = tests.clone();
    model::Writer::of(root).tests(|out| {
        out.lazy_test(
            move || for_keys.keys(),
            move |key, out| {
                let Some(test) = tests.get(key) else { return false };
                entry(out, &test.snapshot());
                tests.details.read().iter().for_each(|write| write(&test, out));
                true
            },
        );
    });
}

/// The key of the entry of `/tests` that `path` ends at, if it does.
pub(in crate::results) fn test_key(path: &[Step]) -> Option<Key> {
    let is_entry = path.len() == TEST_LIST.len() && path[0].schema.module.name == model::MODULE.name;
    is_entry.then(|| test::Reader::key_in(path)).flatten()
}

pub(in crate::results) fn get_history(
    call: &Call<'_>,
    tests: &Tests,
    output: &mut Builder,
) -> Option<Result<(), Error>> {
    let input = get_history::called(call.path, call.input)?;
    // A test that was deleted just now has no history.
    let test = test::Reader::key_in(call.path).and_then(|key| tests.get(&key));
    Some(test.map_or(Ok(()), |test| write_history(call, input, &test, &tests.reporting().zone, output)))
}

fn write_history(
    call: &Call<'_>,
    input: get_history::Reader<'_>,
    test: &Test,
    default_zone: &Zone,
    output: &mut Builder,
) -> Result<(), Error> {
    let out = get_history::output::Writer::of(output);
    let (range, zone) = read_time_range(input.as_time_range(), default_zone)?;
    let range = range
        .is_given()
        .then(|| range.resolve(&zone, clock::wall(), Nanos::MAX))
        .transpose()
        .map_err(invalid)?;
    test.catch_up(false);
    let mut ids = test.series.ids();
    ids.retain(|&id| Some(id) > input.after());
    call.memory.add(ids.len().min(HISTORY_PAGE) * INTERVAL_BYTES)?;
    let mut written = Vec::new();
    for id in ids {
        if written.len() == HISTORY_PAGE {
            out.continue_after(written.last());
            break;
        }
        let Some(stored) = test.stored_figures(id) else { continue };
        if range.as_ref().is_none_or(|range| range.contains(&stored.start_time.unwrap_or(stored.end_time))) {
            out.interval(id, |out| figures::write(out.as_figures(), &stored));
            written.push(id);
        }
    }
    Ok(())
}

pub(in crate::results) fn health_change(
    root: &mut Builder,
    test: &Test,
    definition: &Definition,
    verdict: &Verdict,
    previous: Option<Health>,
) {
    model::Writer::of(root).health_change(|out| {
        out.protocol(test.protocol()).id(test.id()).previous_health(previous);
        summary(out.as_summary(), definition, verdict);
    });
}

/// Tells on-change subscribers of a change to a test's entry. `None` stands for no entry.
pub(in crate::results) fn announce_entry(
    changes: &StateChanges,
    test: &Test,
    before: Option<Arc<Snapshot>>,
    after: Option<Arc<Snapshot>>,
) {
    changes.announce(|schema| {
        let (protocol, id) = (test.protocol(), test.id.clone());
        let path = Path::to_entry(schema, TEST_LIST, &[protocol, &id])?;
        let write = move |version, root: &mut Builder| {
            if let Some(snapshot) = if version == Version::Before { &before } else { &after } {
                model::Writer::of(root).tests(|out| _ = out.test(protocol, &id, |out| entry(out, snapshot)));
            }
        };
        Some(StateChange { path, record: Some(test::LATEST), bytes: CHANGE_BYTES, write: Box::new(write) })
    });
}

fn entry(out: &mut test::Writer, snapshot: &Snapshot) {
    summary(out.as_summary(), &snapshot.definition, &snapshot.verdict);
    monitoring::path_status(out.as_path_status(), snapshot);
    out.status(snapshot.activity).totals(|out| {
        let totals = snapshot.totals;
        out.sent_packets(totals.sent).loss_count(totals.lost).unavailable_time(totals.unavailable);
    });
    if let Some(latest) = &snapshot.latest {
        out.latest(|out| {
            out.interval_id(latest.id).end_time(latest.figures.end_time);
            if let Some(present) = snapshot.figures() {
                figures::write(out.as_figures(), present);
            }
        });
    }
    for threshold in &snapshot.definition.thresholds {
        let crossing = snapshot.crossings.get(&threshold.name);
        out.alarm(&threshold.name, |out| {
            monitoring::threshold_state(out.as_threshold_state(), crossing);
            let text = crossing.filter(|it| it.raised).map(|it| threshold.describe(it));
            out.severity(threshold.severity).text(text);
            terms(out, threshold);
        });
    }
}

/// What a threshold judges, and at which level.
fn terms(out: &mut test::alarm::Writer, threshold: &Threshold) {
    let (metric, statistic) = match threshold.metric {
        Metric::Delay(statistic) => (model::ThresholdMetric::Delay, Some(statistic)),
        Metric::Variation(statistic) => (model::ThresholdMetric::DelayVariation, Some(statistic)),
        Metric::LossRatio => (model::ThresholdMetric::LossRatio, None),
        Metric::RemarkedPackets => (model::ThresholdMetric::RemarkedPackets, None),
    };
    out.metric(metric).direction(threshold.direction).raise(monitoring::threshold_value(threshold.raise));
    match statistic {
        Some(Statistic::Average) => _ = out.statistic(model::Statistic::Average),
        Some(Statistic::Maximum) => _ = out.statistic(model::Statistic::Maximum),
        Some(Statistic::Percentile(percent)) => _ = out.statistic(percent),
        None => {}
    }
}

fn summary(out: &mut summary::Writer, definition: &Definition, verdict: &Verdict) {
    let ends = &definition.ends;
    out.description(definition.description.as_ref())
        .source(ends.source.as_ref())
        .target(ends.target.as_ref())
        .dscp(ends.dscp)
        .network_instance(ends.instance.name())
        .member_link(ends.member_link.as_ref())
        .health(verdict.health)
        .reason(verdict.reason.as_ref())
        .since(verdict.since);
    for label in &definition.labels {
        out.label(&label.name, |out| _ = out.value(&label.value));
    }
}

impl From<Health> for model::Health {
    fn from(health: Health) -> Self {
        match health {
            Health::Down => Self::Down,
            Health::Failed => Self::Failed,
            Health::Degraded => Self::Degraded,
            Health::Pending => Self::Pending,
            Health::Ok => Self::Ok,
            Health::Stopped => Self::Stopped,
        }
    }
}

impl From<Activity> for test::Status {
    fn from(activity: Activity) -> Self {
        match activity {
            Activity::Running => Self::Running,
            Activity::Scheduled => Self::Scheduled,
            Activity::Waiting => Self::Waiting,
            Activity::Idle => Self::Idle,
            Activity::Disabled => Self::Disabled,
        }
    }
}
