//! Measurements as a kind of test: one that has only the forward direction, and a block for its interval.

use serde::Deserialize;

use super::join::Outcome;
use super::measurements::Point;
use super::state;
use crate::compact::{self, compact_struct};
use crate::datastore::Notifier;
use crate::results::{self, Definition, DirectionFigures, Ends, Figures, Interval, Kind, Metric, Model};
use crate::results::{Aggregate, File, Statistic, Statistics, Storage, Subject, Threshold};
use crate::stats::{AvailableTime, Direction, Percent};
use crate::time::{Monotonic, Now};
use crate::yang::model::ippmd_marking::marking::{MEASUREMENT, measurement};
use crate::yang::model::ippmd_marking::{self, MARKING};
use crate::yang::{Error, Node};

/// Marking has a history file of its own, so that its blocks do not push out the intervals of other tests.
pub(super) const FILE: File = File { folder: "marking", read_format_1 };

/// Where the blocks of flows are kept.
pub(super) const BLOCKS: Storage = Storage { file: FILE, prefix: "flow" };

const MEASUREMENTS: &str = "measurement";

const MEDIAN: f64 = 50.0;

pub(super) struct MarkingKind;

/// A result as it is stored.
#[derive(Deserialize)]
pub(super) struct Record {
    #[serde(flatten)]
    outcome: Outcome,
    /// Both points are on one agent, so their delay needs no synchronization.
    #[serde(default)]
    has_one_clock: bool,
    availability: Option<AvailableTime>,
}

compact_struct!(Record { outcome, has_one_clock, availability });

impl Kind for MarkingKind {
    fn protocol(&self) -> &'static str {
        "marking"
    }

    fn model(&self) -> Model {
        Model {
            configuration: &[MARKING, MEASUREMENT],
            results: &[MARKING, MEASUREMENT, measurement::STATUS],
        }
    }

    fn storage(&self) -> Storage {
        Storage { file: FILE, prefix: MEASUREMENTS }
    }

    fn read_record(&self, record: &[u8]) -> Option<Figures> {
        Some(results::from_record::<Record>(record)?.figures())
    }
}

impl Record {
    pub fn new(outcome: Outcome, [upstream, downstream]: &[Point; 2]) -> Self {
        Self { outcome, has_one_clock: upstream.peer == downstream.peer, availability: None }
    }

    /// A block that a peer replays after an outage is as old as its end says.
    pub fn ended(&self, now: &Now) -> Monotonic {
        now.monotonic + -(now.wall - (self.outcome.start + self.outcome.period_ns)).max(0)
    }

    fn doubt(&self) -> Option<String> {
        let doubts: Vec<_> = self.outcome.doubts.iter().map(ToString::to_string).collect();
        match self.outcome.total.sent {
            _ if !doubts.is_empty() => Some(format!("the block is in doubt ({})", doubts.join(", "))),
            None | Some(0) => Some("no packet of the flow passed the upstream point".to_owned()),
            Some(_) => None,
        }
    }

    fn forward(&self) -> DirectionFigures {
        let total = &self.outcome.total;
        let lost = total.lost.and_then(|lost| u64::try_from(lost).ok());
        let delay = Statistics {
            min: total.min_delay_ns,
            avg: total.delay_ns,
            max: total.max_delay_ns,
            percentiles: Vec::from_iter(total.median_delay_ns.map(|median| (MEDIAN.into(), median))),
        };
        let is_causal = delay.min.or(delay.avg).is_some_and(|least| least >= 0);
        let is_trusted = is_causal && (self.has_one_clock || self.outcome.clocks_synchronized == Some(true));
        DirectionFigures {
            lost,
            loss: lost.zip(total.sent).and_then(|(lost, sent)| Percent::ratio(lost, sent)),
            delay: if is_trusted { delay } else { Statistics::default() },
            variation: Statistics {
                avg: total.variation_ns.map(i64::saturating_abs),
                max: total.max_variation_ns,
                ..Statistics::default()
            },
            ..DirectionFigures::default()
        }
    }
}

impl Interval for Record {
    fn figures(&self) -> Figures {
        let Outcome { start, period_ns, total, .. } = &self.outcome;
        let mut figures = Figures {
            start_time: Some(*start),
            end_time: *start + *period_ns,
            availability: self.availability,
            doubt: self.doubt(),
            ..Figures::default()
        };
        if figures.doubt.is_none() {
            figures.sent = total.sent.unwrap_or(0);
            figures.received = total.received.unwrap_or(0);
            figures.directions.forward = self.forward();
        }
        figures
    }

    fn record(&mut self, availability: AvailableTime) -> Vec<u8> {
        self.availability = Some(availability);
        compact::to_bytes(self)
    }

    fn announce(&self, test: &str, id: u32, notifier: &Notifier) {
        notifier.publish_result(|root| {
            ippmd_marking::Writer::of(root)
                .marking_result(|out| state::result(out.measurement(test).id(id).as_result(), &self.outcome));
        });
    }
}

/// A result that was stored without its availability has packets, and its time is unmeasured.
fn read_format_1(series: &str, record: &str) -> Option<(Aggregate, AvailableTime)> {
    let figures = MarkingKind.read_record(record.as_bytes()).filter(|_| series.starts_with(MEASUREMENTS))?;
    Some((Aggregate::of(&figures), figures.availability.unwrap_or_default()))
}

pub(super) fn definition(node: &Node) -> Definition {
    let measurement = measurement::Reader::of(node);
    let [source, target] = Point::both(node).map(|point| Some(point.to_string()));
    let ends = Ends { source, target, ..Ends::default() };
    Definition {
        history_size: measurement.as_status().history_size(),
        availability: results::config::availability(measurement.as_availability_parameters()),
        ..Definition::read_parts(
            measurement.as_identification(),
            measurement.as_thresholds(),
            measurement.as_objectives(),
            ends,
        )
    }
}

/// Refuses a threshold or an objective on a figure that marking never gives.
pub(super) fn check(measurement: &Node) -> Result<(), Error> {
    let lacks = |threshold: &Threshold| match threshold.metric {
        _ if threshold.direction != Direction::Forward => Some("marking measures only the direction forward"),
        Metric::RemarkedPackets => Some("marking does not count re-marked packets"),
        Metric::Delay(Statistic::Percentile(percent)) if percent != MEDIAN.into() => {
            Some("the only percentile of marking's delay is 50")
        }
        Metric::Variation(Statistic::Percentile(_)) => Some("marking's delay variation has no percentiles"),
        _ => None,
    };
    let definition = definition(measurement);
    if let Some(objective) = definition.objectives.iter().find(|it| matches!(it.subject, Subject::Delay(..)))
    {
        let cause = "marking times too few packets for a percentile of their delay";
        return Err(results::config::invalid(format!("objective {:?}: {cause}", objective.name)));
    }
    definition.check(|threshold| lacks(threshold).map(String::from))
}
