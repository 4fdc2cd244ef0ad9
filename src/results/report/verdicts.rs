//! Whether an objective was met over the range of a report.

use super::packets::Packets;
use super::{Part, Time};
use crate::results::aggregate::Violations;
use crate::results::objectives::{Counts, Objective, Outcome, Subject};
use crate::stats::Percent;
use crate::time::{Nanos, in_words};

#[derive(Debug)]
pub(super) struct Verdict {
    pub outcome: Outcome,
    /// In the unit of the limit.
    pub value: Option<f64>,
    /// Why the outcome is unknown.
    pub reason: Option<String>,
    pub violations: Violations,
}

impl Verdict {
    /// `missing` is the unmeasured time, without that of the interval in progress.
    pub fn of(objective: &Objective, whole: &Part, missing: Nanos, packets: &Packets) -> Self {
        let Time { available, unavailable, refused, .. } = whole.time;
        let [certain, uncertain] =
            [&packets.certain, &packets.uncertain].map(|it| objective.count_packets(it, objective.limit));
        let (worst, best) = if objective.subject == Subject::Availability {
            let time = Counts { good: available as u64, bad: unavailable as u64, unsure: missing as u64 };
            (time, time)
        } else {
            // The test would have gone on at its pace.
            let (probed, unprobed) = (whole.time.probed().max(1) as u128, (missing + refused) as u128);
            let unseen = (u128::from((certain + uncertain).total()) * unprobed).div_ceil(probed);
            let certain = certain + Counts::unsure(unseen.try_into().unwrap_or(u64::MAX));
            (certain + Counts { good: 0, ..uncertain }, certain + Counts { bad: 0, ..uncertain })
        };
        let outcome = objective.outcome(worst, best, objective.limit);

        let mut doubts = Vec::new();
        if missing > 0 {
            doubts.push(format!("{} of the range was not measured", in_words(missing)));
        }
        if refused > 0 && objective.subject != Subject::Availability {
            doubts.push(format!("the far end refused the test for {}", in_words(refused)));
        }
        let unsent = packets.certain.packets.unsent.saturating_add(packets.uncertain.packets.unsent);
        if unsent > 0 && objective.subject != Subject::Availability {
            doubts.push(format!("{unsent} probes could not be sent"));
        }
        if (certain + uncertain).unsure > unsent {
            doubts.push(match objective.subject {
                Subject::Delay(..) => "some delays are not known, or lie within 1% of the limit".to_owned(),
                _ => "some loss has no known direction".to_owned(),
            });
        }
        if uncertain.total() > 0 {
            doubts.push(
                "an interval or a rollup lies across an end of the range or of a maintenance window"
                    .to_owned(),
            );
        }
        let reason = if doubts.is_empty() {
            "nothing was measured that it applies to".to_owned()
        } else {
            doubts.join("; ")
        };
        let violations = whole.counted.violations.iter().find(|it| it.terms == objective.terms());
        Self {
            outcome,
            value: match objective.subject {
                Subject::Availability => whole.time.availability().map(f64::from),
                Subject::Loss(direction) => whole.counted.packets.loss_ratio(direction).map(f64::from),
                Subject::Delay(direction, percent) => {
                    whole.counted.percentile(direction, percent).map(|it| it as f64)
                }
            },
            reason: (outcome == Outcome::Unknown).then_some(reason),
            violations: violations.copied().unwrap_or_default(),
        }
    }
}

impl Time {
    /// The time that the packets stand for.
    pub(super) fn probed(self) -> Nanos {
        self.available + self.unavailable - self.refused
    }

    pub(super) fn availability(self) -> Option<Percent> {
        Percent::ratio(self.available as u64, (self.available + self.unavailable) as u64)
    }
}
