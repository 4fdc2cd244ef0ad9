//! Sorts a test's rollups and intervals into the steps of a report.

use std::cell::OnceCell;

use crate::compact;
use crate::results::aggregate::{Aggregate, Extent};
use crate::results::history::{Policy, SeriesView, read_parts};
use crate::results::ranges::{Ranges, Timeline};
use crate::store::Error;
use crate::store::history::{History, Period, Resolution, StoredSeries};
use crate::time::{DAY, Timestamp};

pub(super) struct Packets {
    /// For each step, those that count and those of maintenance.
    pub steps: Vec<[Aggregate; 2]>,
    /// For each edge of a step, the coarsest rollup that lay across it and could not be divided.
    pub resolutions: Vec<Resolution>,
    /// The same for the edges of maintenance windows.
    pub mixed_with_maintenance: Option<Resolution>,
    /// What is known to count.
    pub certain: Aggregate,
    /// What lay across an end of the range or of a maintenance window, so that any part of it may count.
    pub uncertain: Aggregate,
}

struct Gatherer<'a> {
    edges: &'a [Timestamp],
    maintenance: &'a Ranges,
    policy: &'a Policy,
    timeline: &'a Timeline,
    /// The intervals that are rolled up and still kept, once they have been needed.
    intervals: OnceCell<Vec<Aggregate>>,
    packets: Packets,
}

#[derive(Clone, Copy, PartialEq)]
enum Maintenance {
    None,
    /// They lie wholly in it.
    All,
    /// Each touches it, so they are excluded, but not all their packets belong to it.
    Touched,
    Some,
}

impl Packets {
    pub fn gather(
        view: &SeriesView<'_>,
        policy: &Policy,
        edges: &[Timestamp],
        maintenance: &Ranges,
        timeline: &Timeline,
    ) -> Result<Self, Error> {
        let packets = Self {
            steps: vec![Default::default(); edges.len() - 1],
            resolutions: vec![Resolution::Interval; edges.len()],
            mixed_with_maintenance: None,
            certain: Aggregate::default(),
            uncertain: Aggregate::default(),
        };
        let mut gatherer =
            Gatherer { edges, maintenance, policy, timeline, intervals: OnceCell::new(), packets };
        if let Some(series) = &view.stored {
            gatherer.add_stored(view.history, series)?;
        }
        for aggregate in view.unwritten.iter().filter_map(|stored| compact::from_bytes(stored)) {
            gatherer.add_interval(aggregate);
        }
        Ok(gatherer.packets)
    }

    pub fn last_resolution(&self) -> Resolution {
        self.resolutions[self.steps.len()]
    }
}

impl Gatherer<'_> {
    fn add_stored(&mut self, history: &History, series: &StoredSeries) -> Result<(), Error> {
        let (from, to) = (self.edges[0], self.edges[self.edges.len() - 1]);
        let days = history.periods(Resolution::Day.period_at(from), ((to - from) / DAY + 2) as usize)?;
        for day in days.into_iter().take_while(|day| day.time().start < to) {
            self.add_rollup(history, series, day, &read_parts(history, day, series)?.0)?;
        }
        for (id, _) in history.intervals(series, series.rolled_up, usize::MAX)? {
            if let Some(aggregate) = compact::from_bytes(&history.aggregate(id)?) {
                self.add_interval(aggregate);
            }
        }
        Ok(())
    }

    /// Takes the finer rollups in its place if it lies across an edge, and they still have all its intervals.
    fn add_rollup(
        &mut self,
        history: &History,
        series: &StoredSeries,
        period: Period,
        parts: &[Aggregate],
    ) -> Result<(), Error> {
        let count =
            |parts: &[Aggregate]| parts.iter().map(|part| part.intervals).fold(0, u64::saturating_add);
        if parts.iter().any(|part| self.lies_across_edge(part)) {
            if period.resolution == Resolution::QuarterHour {
                let intervals = self.intervals_in(history, series, period)?;
                if count(&intervals) == count(parts) {
                    intervals.into_iter().for_each(|interval| self.add_interval(interval));
                    return Ok(());
                }
            } else {
                let read = |child| Ok((child, read_parts(history, child, series)?.0));
                let children = period.children().map(read).collect::<Result<Vec<_>, Error>>()?;
                if children.iter().map(|(_, parts)| count(parts)).fold(0, u64::saturating_add) == count(parts)
                {
                    return children
                        .iter()
                        .try_for_each(|(child, parts)| self.add_rollup(history, series, *child, parts));
                }
            }
        }
        parts.iter().for_each(|part| self.add(part, period.resolution));
        Ok(())
    }

    fn intervals_in(
        &self,
        history: &History,
        series: &StoredSeries,
        period: Period,
    ) -> Result<Vec<Aggregate>, Error> {
        if self.intervals.get().is_none() {
            let mut all = Vec::new();
            for (id, _) in history.intervals(series, 0, usize::MAX)? {
                if id <= series.rolled_up {
                    all.extend(compact::from_bytes::<Aggregate>(&history.aggregate(id)?));
                }
            }
            _ = self.intervals.set(all);
        }
        let all = self.intervals.get().into_iter().flatten();
        Ok(all.filter(|it| period.resolution.period_at(it.extent.start) == period).cloned().collect())
    }

    fn add_interval(&mut self, mut interval: Aggregate) {
        interval.count_violations(&self.policy.definition.objectives, self.timeline);
        self.add(&interval, Resolution::Interval);
    }

    fn add(&mut self, part: &Aggregate, resolution: Resolution) {
        let Extent { start, last_start, .. } = part.extent;
        let [first, middle, last] =
            [start, Timestamp(start.0.midpoint(last_start.0)), last_start].map(|it| self.edges_up_to(it));
        if last == 0 || first == self.edges.len() {
            return;
        }
        let maintenance = self.maintenance_of(part);
        let packets = &mut self.packets;
        for crossed in packets.resolutions.get_mut(first..last).unwrap_or_default() {
            *crossed = resolution.max(*crossed);
        }
        if let Some(step) = middle.checked_sub(1).and_then(|index| packets.steps.get_mut(index)) {
            step[usize::from(matches!(maintenance, Maintenance::All | Maintenance::Touched))].merge(part);
            if maintenance == Maintenance::Some {
                packets.mixed_with_maintenance = packets.mixed_with_maintenance.max(Some(resolution));
            }
        }
        match maintenance {
            _ if self.policy.definition.objectives.is_empty() => {}
            Maintenance::All => {}
            Maintenance::None if first > 0 && last < self.edges.len() => packets.certain.merge(part),
            _ => packets.uncertain.merge(part),
        }
    }

    fn lies_across_edge(&self, part: &Aggregate) -> bool {
        let [first, last] = [part.extent.start, part.extent.last_start].map(|time| self.edges_up_to(time));
        let is_outside = last == 0 || first == self.edges.len();
        first != last || !is_outside && self.maintenance_of(part) == Maintenance::Some
    }

    /// 0 before the range, 1 in its first step, and so on.
    fn edges_up_to(&self, time: Timestamp) -> usize {
        self.edges.partition_point(|&edge| edge <= time)
    }

    /// Which of its intervals touch a maintenance window.
    fn maintenance_of(&self, part: &Aggregate) -> Maintenance {
        let Extent { start, last_start, end, .. } = part.extent;
        match self.maintenance.within(&(start..end)).next() {
            None => Maintenance::None,
            Some(covered) if covered == (start..end) => Maintenance::All,
            Some(covered) if part.intervals == 1 || covered.start == start && covered.end > last_start => {
                Maintenance::Touched
            }
            Some(_) => Maintenance::Some,
        }
    }
}
