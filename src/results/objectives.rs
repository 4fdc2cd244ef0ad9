//! Service level objectives, and how figures stand to them (RFC 9544).
//!
//! Each says that at most a share of something may be bad: time, packets, or delays above a limit. What is not known
//! is taken once as bad and once as good, and there is a verdict only if both agree.

use super::aggregate::{Aggregate, Violations};
use super::ranges::Timeline;
use super::thresholds::{Metric, Statistic};
use crate::stats::{Direction, Percent};
use crate::time::Nanos;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Objective {
    pub name: String,
    pub subject: Subject,
    /// Percent, or nanoseconds of delay.
    pub limit: f64,
    pub critical_limit: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Subject {
    Availability,
    Loss(Direction),
    Delay(Direction, Percent),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Met,
    Missed,
    Unknown,
}

/// Packets or nanoseconds, by how they stand to a limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Counts {
    pub good: u64,
    pub bad: u64,
    pub unsure: u64,
}

impl Objective {
    /// Why its limits make no sense.
    pub(super) fn fault(&self) -> Option<&'static str> {
        let critical = self.critical_limit.unwrap_or(self.limit);
        match self.subject {
            Subject::Availability | Subject::Loss(_) if self.limit.max(critical) > 100.0 => {
                Some("its limits are percentages, up to 100")
            }
            Subject::Availability if critical > self.limit => Some("critical-limit must not be above limit"),
            Subject::Loss(_) | Subject::Delay(..) if critical < self.limit => {
                Some("critical-limit must not be below limit")
            }
            _ => None,
        }
    }

    /// Such as "p99 round-trip delay at most 20 ms".
    pub(super) fn describe(&self) -> String {
        let limit = self.limit;
        match self.subject {
            Subject::Availability => format!("availability at least {limit}%"),
            Subject::Loss(direction) => format!("{} loss at most {limit}%", direction.in_words()),
            Subject::Delay(direction, percent) => {
                let limit = Metric::Delay(Statistic::Average).quantity(limit);
                format!("p{} {} delay at most {limit}", f64::from(percent), direction.in_words())
            }
        }
    }

    /// Is stored with the counts of violations, which then outlast a change of the name and no other.
    pub(super) fn terms(&self) -> u32 {
        let (kind, direction, percent) = match self.subject {
            Subject::Availability => (0, 0, 0.0),
            Subject::Loss(direction) => (1, direction as u64, 0.0),
            Subject::Delay(direction, percent) => (2, direction as u64, percent.into()),
        };
        let levels = [percent, self.limit, self.critical_limit.unwrap_or(-1.0)].map(f64::to_bits);
        let bytes = [kind, direction].into_iter().chain(levels).flat_map(u64::to_le_bytes);
        // FNV-1a, which unlike the standard hasher is the same in every release.
        bytes.fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
    }

    /// How the packets stand to `limit`. An objective of availability counts none.
    pub(super) fn count_packets(&self, packets: &Aggregate, limit: f64) -> Counts {
        let counts = match self.subject {
            Subject::Availability => return Counts::default(),
            Subject::Loss(direction) => {
                let (lost, offered) = packets.packets.loss(direction);
                let is_one_way = direction != Direction::TwoWay;
                let unsure = if is_one_way { packets.packets.lost_in_unknown_direction() } else { 0 };
                let bad = lost.unwrap_or(0);
                Counts { good: offered.saturating_sub(bad).saturating_sub(unsure), bad, unsure }
            }
            Subject::Delay(direction, _) => {
                let (delay, sketch, limit) =
                    (&packets.delay[direction], &packets.sketches[direction], limit as Nanos);
                let (good, bad) = match delay.extremes() {
                    Some((_, greatest)) if greatest <= limit => (delay.count, 0),
                    Some((least, _)) if least > limit => (0, delay.count),
                    // A sample can lie a 512th of itself outside its range.
                    _ => (
                        sketch.count_where(|values| *values.end() <= limit - limit / 512),
                        sketch.count_where(|values| *values.start() > limit.saturating_add(limit / 512)),
                    ),
                };
                Counts {
                    good,
                    bad,
                    unsure: packets.packets.received.saturating_sub(good).saturating_sub(bad),
                }
            }
        };
        counts + Counts::unsure(packets.packets.unsent)
    }

    /// `worst` and `best` are the same but for what may or may not belong to the range.
    pub(super) fn outcome(&self, worst: Counts, best: Counts, limit: f64) -> Outcome {
        let allowed = match self.subject {
            Subject::Availability => Percent::from(limit).complement(),
            Subject::Loss(_) => Percent::from(limit),
            Subject::Delay(_, percent) => percent.complement(),
        };
        if allowed.is_exceeded_by(best.bad, best.total()) {
            Outcome::Missed
        } else if worst.good == 0
            || allowed.is_exceeded_by(worst.bad.saturating_add(worst.unsure), worst.total())
        {
            Outcome::Unknown
        } else {
            Outcome::Met
        }
    }

    /// Nothing if the interval lacks the figure.
    fn violations(&self, interval: &Aggregate, timeline: &Timeline) -> Option<Violations> {
        let outcome = |limit| {
            let time = interval.extent.start..interval.extent.end;
            let counts = match self.subject {
                Subject::Availability => Counts {
                    good: timeline.available.time_within(&time) as u64,
                    bad: timeline.unavailable.time_within(&time) as u64,
                    unsure: 0,
                },
                _ => self.count_packets(interval, limit),
            };
            self.outcome(counts, counts, limit)
        };
        let none = Violations { terms: self.terms(), ..Violations::default() };
        match (outcome(self.limit), self.critical_limit.map(outcome)) {
            (Outcome::Met, _) => Some(Violations { violation_free: 1, ..none }),
            (Outcome::Missed, Some(Outcome::Missed)) => Some(Violations { severely_violated: 1, ..none }),
            (Outcome::Missed, _) => Some(Violations { violated: 1, ..none }),
            (Outcome::Unknown, _) => None,
        }
    }
}

impl Aggregate {
    /// Holds a single interval to each objective.
    pub(super) fn count_violations(&mut self, objectives: &[Objective], timeline: &Timeline) {
        self.violations = objectives.iter().filter_map(|it| it.violations(self, timeline)).collect();
        self.violations.sort_unstable_by_key(|violations| violations.terms);
        self.violations.dedup();
    }
}

impl Counts {
    pub fn unsure(count: u64) -> Self {
        Self { unsure: count, ..Self::default() }
    }

    pub fn total(self) -> u64 {
        self.good.saturating_add(self.bad).saturating_add(self.unsure)
    }
}

impl std::ops::Add for Counts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            good: self.good.saturating_add(other.good),
            bad: self.bad.saturating_add(other.bad),
            unsure: self.unsure.saturating_add(other.unsure),
        }
    }
}
