//! Divides the range of a report.

use std::ops::Range;

use crate::results::calendar::Zone;
use crate::time::{HOUR, MINUTE, Nanos, Timestamp};
pub(super) use crate::yang::model::ippmd_reports::get_report::Step;

const MAX_STEPS: usize = 1000;
/// As many as a plot can show.
const MAX_AUTOMATIC_STEPS: usize = 200;

/// Ways to divide `range`, from fine to coarse. Each is the start of each step, and then the end of the last.
pub(super) fn divisions(
    range: &Range<Timestamp>,
    step: Option<Step>,
    zone: &Zone,
) -> Result<Vec<Vec<Timestamp>>, String> {
    let divided = |step, most| {
        let starts = std::iter::successors(Some(range.start), |&start| next(step, start, zone));
        let edges: Vec<_> =
            starts.take_while(|&start| start < range.end).chain([range.end]).take(most + 2).collect();
        (edges.len() <= most + 1).then_some(edges)
    };
    let divisions = match step {
        None => vec![vec![range.start, range.end]],
        Some(Step::Automatic) => {
            let steps = [Step::Minute, Step::QuarterHour, Step::Hour, Step::Day];
            let fitting: Vec<_> =
                steps.into_iter().filter_map(|step| divided(step, MAX_AUTOMATIC_STEPS)).collect();
            if fitting.is_empty() { Vec::from_iter(divided(Step::Month, MAX_STEPS)) } else { fitting }
        }
        Some(step) => Vec::from_iter(divided(step, MAX_STEPS)),
    };
    if divisions.is_empty() {
        return Err(format!(
            "the range has over {MAX_STEPS} such steps; take a longer step or a shorter range"
        ));
    }
    Ok(divisions)
}

fn next(step: Step, start: Timestamp, zone: &Zone) -> Option<Timestamp> {
    let multiple = |length: Nanos| Some(start + (length - start.0.rem_euclid(length)));
    match step {
        Step::Automatic | Step::Minute => multiple(MINUTE),
        Step::QuarterHour => multiple(15 * MINUTE),
        Step::Hour => multiple(HOUR),
        Step::Day => zone.next_day(start),
        Step::Month => zone.next_month(start),
    }
}
