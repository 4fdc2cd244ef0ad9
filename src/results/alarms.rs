//! Thresholds, and the alarms that they raise and clear.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::stats::{Direction, Percent, Summary};
use crate::time::Timestamp;

/// What is done with a test's results.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Rules {
    pub(super) history_size: u32,
    pub(super) thresholds: Vec<Threshold>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Threshold {
    pub name: String,
    pub metric: Metric,
    pub direction: Direction,
    /// Nanoseconds or percent.
    pub raise: f64,
    pub clear: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Metric {
    Delay(Statistic),
    Variation(Statistic),
    LossRatio,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Statistic {
    Average,
    Maximum,
    Percentile(Percent),
}

/// What has been found about a test. It is stored, so that an alarm raised before a restart clears after it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Findings {
    /// The latest change of the path.
    pub path: Option<PathChange>,
    pub alarms: BTreeMap<String, Alarm>,
    pub latest: Option<super::latest::Latest>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct PathChange {
    pub(super) available: bool,
    pub(super) since: Timestamp,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Alarm {
    pub raised: bool,
    pub since: Option<Timestamp>,
    pub value: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AlarmChange {
    pub(super) name: String,
    pub(super) raised: bool,
    /// The interval and its figure, unless the threshold was withdrawn.
    pub(super) cause: Option<(u32, f64)>,
}

impl Findings {
    pub fn is_available(&self) -> bool {
        self.path.is_none_or(|path| path.available)
    }

    pub fn judge(&mut self, rules: &Rules, interval: u32, summary: &Summary) -> Vec<AlarmChange> {
        let mut changes = Vec::new();
        for threshold in &rules.thresholds {
            let Some(figure) = threshold.figure(summary) else { continue };
            let alarm = self.alarms.entry(threshold.name.clone()).or_default();
            alarm.value = *figure.start();
            let raised = alarm.value > threshold.raise || (alarm.raised && *figure.end() > threshold.clear);
            if raised != alarm.raised {
                (alarm.raised, alarm.since) = (raised, summary.end_time);
                let cause = Some((interval, alarm.value));
                changes.push(AlarmChange { name: threshold.name.clone(), raised, cause });
            }
        }
        changes
    }

    /// Drops the alarms whose thresholds are gone in `after`, or now judge another figure.
    pub fn withdraw(&mut self, before: &Rules, after: &Rules) -> Vec<AlarmChange> {
        let subject = |rules: &Rules, name: &str| {
            let threshold = rules.thresholds.iter().find(|threshold| threshold.name == name)?;
            Some((threshold.metric, threshold.direction))
        };
        let gone =
            self.alarms.extract_if(.., |name, _| match (subject(before, name), subject(after, name)) {
                (Some(before), Some(after)) => before != after,
                (_, after) => after.is_none(),
            });
        let raised = gone.filter(|(_, alarm)| alarm.raised);
        raised.map(|(name, _)| AlarmChange { name, raised: false, cause: None }).collect()
    }
}

impl Threshold {
    /// The least and the most that the figure can be. They differ where loss has no known direction.
    fn figure(&self, summary: &Summary) -> Option<RangeInclusive<f64>> {
        let one_way = self.direction != Direction::TwoWay;
        let delay = summary.delay[self.direction].as_ref();
        let nanos = match self.metric {
            Metric::Delay(_) if one_way && !summary.clock.one_way_trusted => return None,
            Metric::Delay(Statistic::Average) => delay?.avg,
            Metric::Delay(Statistic::Maximum) => delay?.max,
            Metric::Delay(Statistic::Percentile(percent)) => delay?.percentile(percent)?.delay,
            Metric::Variation(_) if one_way && summary.clock.stepped => return None,
            Metric::Variation(Statistic::Average) => delay?.variation?.avg,
            Metric::Variation(Statistic::Maximum) => delay?.variation?.max,
            Metric::Variation(Statistic::Percentile(percent)) => delay?.percentile(percent)?.variation?,
            Metric::LossRatio => {
                let (loss, packets) = (summary.loss[self.direction]?, &summary.packets);
                let undirected = if one_way { packets.lost_in_unknown_direction } else { 0 };
                let lost = loss.count + undirected;
                let most = match self.direction {
                    Direction::Backward => Percent::ratio(lost, packets.received + lost),
                    _ => Percent::ratio(lost, packets.sent),
                };
                // A probe that a stop left in flight may have been lost.
                let most = if packets.received == 0 { 100.0 } else { most?.into() };
                return Some(loss.percent?.into()..=most);
            }
        };
        Some(nanos as f64..=nanos as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::{Delay, Loss};

    fn rules(metric: Metric, direction: Direction) -> Rules {
        let threshold = Threshold { name: "it".into(), metric, direction, raise: 10.0, clear: 5.0 };
        Rules { history_size: 1, thresholds: vec![threshold] }
    }

    /// The intervals, numbered from 1, that raised and cleared the alarm in turn.
    fn changes(rules: &Rules, summaries: impl IntoIterator<Item = Summary>) -> Vec<u32> {
        let mut findings = Findings::default();
        let changes =
            summaries.into_iter().zip(1..).flat_map(|(summary, id)| findings.judge(rules, id, &summary));
        changes.map(|change| change.cause.unwrap().0).collect()
    }

    fn delayed(avg: Option<i64>) -> Summary {
        let mut summary = Summary::default();
        summary.delay.two_way = avg.map(|avg| Delay { avg, ..Delay::default() });
        summary.delay.forward = summary.delay.two_way.clone();
        summary
    }

    #[test]
    fn an_alarm_rises_above_one_value_and_clears_at_another() {
        let delays = [Some(10), Some(11), Some(6), None, Some(12), Some(5), Some(10), Some(11)];
        let metric = Metric::Delay(Statistic::Average);
        assert_eq!(changes(&rules(metric, Direction::TwoWay), delays.map(delayed)), [2, 6, 8]);
        assert!(changes(&rules(metric, Direction::Forward), delays.map(delayed)).is_empty());
    }

    #[test]
    fn loss_of_unknown_direction_neither_raises_nor_clears_a_one_way_alarm() {
        let lossy = |(count, unknown)| {
            let mut summary = Summary::default();
            (summary.packets.sent, summary.packets.received) = (100, 100 - count - unknown);
            summary.packets.lost_in_unknown_direction = unknown;
            summary.loss.forward =
                Some(Loss { count, percent: Percent::ratio(count, 100), ..Loss::default() });
            summary
        };
        let losses = [(0, 50), (11, 0), (0, 100), (0, 6), (2, 3)];
        assert_eq!(changes(&rules(Metric::LossRatio, Direction::Forward), losses.map(lossy)), [2, 5]);
    }

    #[test]
    fn an_alarm_goes_with_its_subject_and_outlasts_a_change_of_values() {
        let before = rules(Metric::Delay(Statistic::Average), Direction::TwoWay);
        let mut findings = Findings::default();
        findings.judge(&before, 1, &delayed(Some(20)));
        let mut raised_higher = before.clone();
        raised_higher.thresholds[0].raise = 30.0;
        assert_eq!(findings.withdraw(&before, &raised_higher), []);
        assert_eq!(findings.withdraw(&Rules::default(), &before), []);
        for after in [Rules::default(), rules(Metric::LossRatio, Direction::TwoWay)] {
            let cleared = AlarmChange { name: "it".into(), raised: false, cause: None };
            assert_eq!(findings.clone().withdraw(&before, &after), [cleared]);
        }
    }
}
