//! The findings about a test, in the groupings that `/tests` and the systems' own models share.

use std::sync::Arc;

use super::figures;
use crate::results::thresholds::Crossing;
use crate::results::{PathChange, Results, Snapshot, Test, ThresholdChange};
use crate::yang::model::ippmd_results::PathState;
use crate::yang::model::ippmd_results::groupings::{
    alarm_event, monitoring_state, path_event, path_status, recording_state, threshold_state,
};

pub(crate) fn monitoring_state(out: &mut monitoring_state::Writer, test: &Arc<Test>) {
    let snapshot = test.snapshot();
    path_status(out.as_path_status(), &snapshot);
    if let Some(latest) = &snapshot.latest {
        out.latest(|out| {
            out.interval_id(latest.id).end_time(latest.figures.end_time);
            if let Some(present) = snapshot.figures() {
                figures::brief(out.as_brief_figures(), present);
            }
        });
    }
    for threshold in &snapshot.definition.thresholds {
        let crossing = snapshot.crossings.get(&threshold.name);
        out.alarm(&threshold.name, |out| threshold_state(out.as_threshold_state(), crossing));
    }
}

pub(crate) fn alarm_event(out: &mut alarm_event::Writer, change: &ThresholdChange) {
    let cause = change.cause.as_ref();
    out.name(&change.name)
        .raised(cause.is_some_and(|cause| cause.crossing.raised))
        .interval_id(cause.map(|cause| cause.interval))
        .value(cause.and_then(|cause| threshold_value(cause.crossing.value)));
}

pub(crate) fn path_event(out: &mut path_event::Writer, change: &PathChange) {
    out.path_state(path_state(change.available)).since(change.since);
}

pub(crate) fn recording_state(out: &mut recording_state::Writer, results: &Results) {
    let recording = results.recording();
    out.recording(recording.fault.is_none())
        .reason(recording.fault)
        .unrecorded_intervals(recording.unrecorded_intervals);
}

pub(super) fn path_status(out: &mut path_status::Writer, snapshot: &Snapshot) {
    out.path_state(snapshot.path_is_up.map(path_state)).path_state_since(snapshot.path_since);
}

pub(super) fn threshold_state(out: &mut threshold_state::Writer, crossing: Option<&Crossing>) {
    out.raised(crossing.is_some_and(|crossing| crossing.raised))
        .since(crossing.and_then(|crossing| crossing.since))
        .value(crossing.and_then(|crossing| threshold_value(crossing.value)));
}

fn path_state(is_up: bool) -> PathState {
    if is_up { PathState::Up } else { PathState::Down }
}

/// The canonical form, if the type can hold it. It ends at about a day of nanoseconds.
pub(in crate::results) fn threshold_value(value: f64) -> Option<String> {
    let point = if value.fract() == 0.0 { ".0" } else { "" };
    (value.abs() < 9e13).then(|| format!("{value}{point}"))
}
