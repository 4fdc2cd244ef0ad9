//! Thresholds, and whether a test's figures cross them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::Deserialize;

use super::figures::{Figures, Statistics};
use crate::alarms::Severity;
use crate::compact::{Compact, Reader, Writer, compact_struct};
use crate::stats::{Direction, Percent};
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Threshold {
    pub name: String,
    pub metric: Metric,
    pub direction: Direction,
    /// In the metric's unit: nanoseconds, percent or packets.
    pub raise: f64,
    pub clear: f64,
    pub severity: Severity,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Metric {
    Delay(Statistic),
    Variation(Statistic),
    LossRatio,
    RemarkedPackets,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Statistic {
    Average,
    Maximum,
    Percentile(Percent),
}

/// How each threshold that has been judged stands, by its name. It is stored, so that an alarm raised
/// before a restart clears after it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub(crate) struct Crossings(BTreeMap<String, Crossing>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Crossing {
    pub raised: bool,
    pub since: Option<Timestamp>,
    /// The figure that was judged last.
    pub value: f64,
    /// The figure that raised it. Absent in what release 0.1.0 stored.
    raised_by: Option<f64>,
    /// The level that it was above, which an edit may have changed since.
    raised_above: Option<f64>,
    /// What re-marked packets then arrived with.
    arrived_with: Option<u8>,
}

/// A threshold's alarm was raised or cleared.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ThresholdChange {
    pub(super) name: String,
    /// Absent if it was cleared because the threshold was withdrawn, or the ends were edited.
    pub(super) cause: Option<Cause>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Cause {
    pub interval: u32,
    pub threshold: Threshold,
    pub crossing: Crossing,
}

impl Crossings {
    pub fn get(&self, name: &str) -> Option<&Crossing> {
        self.0.get(name)
    }

    /// The names of those that are raised.
    pub fn raised(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|(_, crossing)| crossing.raised).map(|(name, _)| name.as_str())
    }

    pub(super) fn judge(
        &mut self,
        thresholds: &[Threshold],
        interval: u32,
        figures: &Figures,
    ) -> Vec<ThresholdChange> {
        let mut changes = Vec::new();
        for threshold in thresholds {
            let Some(figure) = threshold.figure(figures) else { continue };
            let crossing = self.0.entry(threshold.name.clone()).or_default();
            let value = *figure.start();
            crossing.value = value;
            let raised = value > threshold.raise || (crossing.raised && *figure.end() > threshold.clear);
            if raised != crossing.raised {
                *crossing = Crossing {
                    raised,
                    since: Some(figures.end_time),
                    value,
                    raised_by: raised.then_some(value),
                    raised_above: raised.then_some(threshold.raise),
                    arrived_with: threshold.arrived_with(figures).filter(|_| raised),
                };
                let cause = Some(Cause { interval, threshold: threshold.clone(), crossing: *crossing });
                changes.push(ThresholdChange { name: threshold.name.clone(), cause });
            }
        }
        changes
    }

    /// Drops those whose thresholds are gone in `after`, or now judge another figure.
    pub(super) fn withdraw(&mut self, before: &[Threshold], after: &[Threshold]) -> Vec<ThresholdChange> {
        let subject = |thresholds: &[Threshold], name: &str| {
            let threshold = thresholds.iter().find(|threshold| threshold.name == name)?;
            Some((threshold.metric, threshold.direction))
        };
        let gone = self.0.extract_if(.., |name, _| match (subject(before, name), subject(after, name)) {
            (Some(before), Some(after)) => before != after,
            (_, after) => after.is_none(),
        });
        let raised = gone.filter(|(_, crossing)| crossing.raised);
        raised.map(|(name, _)| ThresholdChange { name, cause: None }).collect()
    }
}

compact_struct!(Crossing { raised, since, value, raised_by, raised_above, arrived_with });

impl Compact for Crossings {
    fn write(&self, out: &mut Writer) {
        out.put(&Vec::from_iter(self.0.clone()));
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        input.list(Reader::take::<(String, Crossing)>).map(Self)
    }
}

impl Threshold {
    /// The least and the most that the figure can be. They differ where loss has no known direction, and
    /// then there is no figure if the threshold lies between them.
    fn figure(&self, figures: &Figures) -> Option<RangeInclusive<f64>> {
        let figures = &figures.directions[self.direction];
        let exact = match self.metric {
            Metric::Delay(statistic) => statistic.of(&figures.delay)?,
            Metric::Variation(statistic) => statistic.of(&figures.variation)?,
            Metric::RemarkedPackets => figures.remarked? as f64,
            Metric::LossRatio => {
                let (least, most) = figures.loss_bounds.or(figures.loss.map(|loss| (loss, loss)))?;
                let (least, most) = (f64::from(least), f64::from(most));
                return (least > self.raise || most <= self.raise).then_some(least..=most);
            }
        };
        Some(exact..=exact)
    }

    /// What it would need to be judged in full. Re-marking that shows in only one direction is judged by that.
    pub(super) fn lacks(&self, figures: &Figures) -> Option<&'static str> {
        let counts_both = self.metric == Metric::RemarkedPackets && self.direction == Direction::TwoWay;
        match self.figure(figures) {
            None => Some("the figure"),
            _ if counts_both && figures.directions.forward.remarked.is_none() => Some("the forward figure"),
            _ if counts_both && figures.directions.backward.remarked.is_none() => Some("the backward figure"),
            _ => None,
        }
    }

    /// The threshold, and the figure that raised its alarm or else the latest, in words.
    pub fn describe(&self, crossing: &Crossing) -> String {
        let mut text = self.describe_figure(crossing.raised_by.unwrap_or(crossing.value));
        if let Some(dscp) = crossing.arrived_with {
            text += &format!(" (they arrive with DSCP {dscp})");
        }
        let (relation, level) = match crossing.raised {
            true => ("above", crossing.raised_above.unwrap_or(self.raise)),
            false => ("within", self.clear),
        };
        format!("{text}, {relation} the threshold \"{}\" of {}", self.name, self.metric.quantity(level))
    }

    /// Such as "mean round-trip delay is 12.5 ms".
    fn describe_figure(&self, value: f64) -> String {
        let direction = self.direction.in_words();
        let subject = match self.metric {
            Metric::Delay(statistic) => format!("{} {direction} delay", statistic.name()),
            Metric::Variation(statistic) => format!("{} {direction} delay variation", statistic.name()),
            Metric::LossRatio => format!("{direction} loss"),
            Metric::RemarkedPackets => format!("{direction} re-marking"),
        };
        format!("{subject} is {}", self.metric.quantity(value))
    }

    fn arrived_with(&self, figures: &Figures) -> Option<u8> {
        let judged = [Direction::Forward, Direction::Backward]
            .into_iter()
            .filter(|&direction| [Direction::TwoWay, direction].contains(&self.direction));
        let remarked =
            judged.map(|direction| &figures.directions[direction]).find(|it| it.remarked > Some(0));
        remarked?.dscp.filter(|_| self.metric == Metric::RemarkedPackets)
    }
}

impl Metric {
    /// A value with its unit. It is not rounded, so that it never reads as equal to a threshold that it crossed.
    pub(super) fn quantity(self, value: f64) -> String {
        match self {
            Self::LossRatio => format!("{value}%"),
            Self::RemarkedPackets if value == 1.0 => "1 packet".to_owned(),
            Self::RemarkedPackets => format!("{value} packets"),
            _ if value.abs() >= 1e6 => format!("{} ms", value / 1e6),
            _ => format!("{} us", value / 1e3),
        }
    }
}

impl Statistic {
    fn of(self, statistics: &Statistics) -> Option<f64> {
        let nanos = match self {
            Self::Average => statistics.avg,
            Self::Maximum => statistics.max,
            Self::Percentile(wanted) => {
                statistics.percentiles.iter().find(|(percent, _)| *percent == wanted).map(|&(_, value)| value)
            }
        };
        nanos.map(|nanos| nanos as f64)
    }

    fn name(self) -> String {
        match self {
            Self::Average => "mean".to_owned(),
            Self::Maximum => "maximum".to_owned(),
            Self::Percentile(percent) => format!("p{}", f64::from(percent)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::{Delay, Loss, Summary};

    fn threshold(metric: Metric, direction: Direction) -> Threshold {
        Threshold { name: "it".into(), metric, direction, raise: 10.0, clear: 5.0, severity: Severity::Minor }
    }

    fn figures(summary: &Summary) -> Figures {
        Figures::of_probes(summary, ([192, 0, 2, 1], 862).into())
    }

    /// The intervals, numbered from 1, that raised and cleared the alarm in turn.
    fn changes(threshold: Threshold, intervals: impl IntoIterator<Item = Figures>) -> Vec<u32> {
        let (mut crossings, thresholds, mut changes) = (Crossings::default(), [threshold], Vec::new());
        for (figures, id) in intervals.into_iter().zip(1..) {
            changes.extend(crossings.judge(&thresholds, id, &figures));
        }
        changes.iter().map(|change| change.cause.as_ref().unwrap().interval).collect()
    }

    fn delayed(avg: Option<i64>) -> Figures {
        let mut summary = Summary::default();
        summary.delay.two_way = avg.map(|avg| Delay { avg, ..Delay::default() });
        summary.delay.forward = summary.delay.two_way.clone();
        figures(&summary)
    }

    /// Of 100 probes, so many were lost on the way there, and so many in an unknown direction.
    fn lossy((count, unknown): (u64, u64)) -> Figures {
        let mut summary = Summary::default();
        summary.packets.sent = 100;
        summary.packets.received = 100 - count - unknown;
        summary.packets.lost_in_unknown_direction = unknown;
        summary.loss.forward = Some(Loss { count, percent: Percent::ratio(count, 100), ..Loss::default() });
        figures(&summary)
    }

    #[test]
    fn loss_of_unknown_direction_leaves_no_one_way_figure() {
        let forward = threshold(Metric::LossRatio, Direction::Forward);
        let shown = |loss| {
            let figures = lossy(loss);
            (figures.directions.forward.lost, figures.directions.forward.loss, forward.lacks(&figures))
        };
        assert_eq!(shown((3, 0)), (Some(3), Some(3.0.into()), None));
        assert_eq!(shown((3, 1)), (None, None, None));
        assert_eq!(shown((0, 58)), (None, None, Some("the figure")));
    }

    #[test]
    fn an_alarm_rises_above_one_value_and_clears_at_another() {
        let delays = [Some(10), Some(11), Some(6), None, Some(12), Some(5), Some(10), Some(11)];
        let metric = Metric::Delay(Statistic::Average);
        assert_eq!(changes(threshold(metric, Direction::TwoWay), delays.map(delayed)), [2, 6, 8]);
        assert!(changes(threshold(metric, Direction::Forward), delays.map(delayed)).is_empty());
    }

    #[test]
    fn loss_of_unknown_direction_neither_raises_nor_clears_a_one_way_alarm() {
        let losses = [(0, 50), (11, 0), (0, 100), (0, 6), (2, 3)];
        assert_eq!(changes(threshold(Metric::LossRatio, Direction::Forward), losses.map(lossy)), [2, 5]);
    }

    #[test]
    fn an_alarm_goes_with_its_subject_and_outlasts_a_change_of_values() {
        let before = [threshold(Metric::Delay(Statistic::Average), Direction::TwoWay)];
        let mut crossings = Crossings::default();
        crossings.judge(&before, 1, &delayed(Some(20)));
        let raised_higher = [Threshold { raise: 30.0, ..before[0].clone() }];
        assert_eq!(crossings.withdraw(&before, &raised_higher), []);
        assert!(raised_higher[0].describe(crossings.get("it").unwrap()).ends_with("\"it\" of 0.01 us"));
        assert_eq!(crossings.withdraw(&[], &before), []);
        for after in [vec![], vec![threshold(Metric::LossRatio, Direction::TwoWay)]] {
            let cleared = ThresholdChange { name: "it".into(), cause: None };
            assert_eq!(crossings.clone().withdraw(&before, &after), [cleared]);
        }
    }

    #[test]
    fn re_marking_that_shows_in_one_direction_is_not_the_whole_round_trip() {
        let lacks = |direction, forward, backward| {
            let mut summary = Summary::default();
            (summary.path.forward.remarked, summary.path.backward.remarked) = (forward, backward);
            threshold(Metric::RemarkedPackets, direction).lacks(&figures(&summary))
        };
        assert_eq!(lacks(Direction::TwoWay, Some(0), Some(0)), None);
        assert_eq!(lacks(Direction::TwoWay, None, Some(0)), Some("the forward figure"));
        assert_eq!(lacks(Direction::TwoWay, Some(0), None), Some("the backward figure"));
        assert_eq!(lacks(Direction::Forward, None, Some(0)), Some("the figure"));
        assert_eq!(lacks(Direction::Backward, None, Some(0)), None);
    }

    #[test]
    fn an_alarm_is_described_by_the_figure_that_raised_it() {
        let described = |threshold: Threshold, intervals: &[Figures]| {
            let (mut crossings, thresholds) = (Crossings::default(), [threshold]);
            for figures in intervals {
                crossings.judge(&thresholds, 1, figures);
            }
            thresholds[0].describe(crossings.get("it").unwrap())
        };
        let slow =
            Threshold { raise: 5e5, ..threshold(Metric::Delay(Statistic::Average), Direction::TwoWay) };
        assert_eq!(
            described(slow, &[delayed(Some(12_500_000)), delayed(Some(600_000))]),
            "mean round-trip delay is 12.5 ms, above the threshold \"it\" of 500 us"
        );
        let mut summary = Summary::default();
        (summary.path.forward.dscp, summary.path.forward.remarked) = (Some(46), Some(0));
        (summary.path.backward.dscp, summary.path.backward.remarked) = (Some(8), Some(11));
        assert_eq!(
            described(threshold(Metric::RemarkedPackets, Direction::TwoWay), &[figures(&summary)]),
            "round-trip re-marking is 11 packets (they arrive with DSCP 8), above the threshold \"it\" of 10 packets"
        );
    }
}
