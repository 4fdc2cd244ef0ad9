//! Adds intervals to the rollups of their quarter-hour, their hour and their day, all at once.
//!
//! So each resolution has exactly the intervals up to a series' `rolled_up`. A rollup has a part for each side of any
//! edge that a report is likely to ask for: of a maintenance window, or midnight in the configured time zone.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::sync::Arc;

use crate::compact;
use crate::results::Definition;
use crate::results::aggregate::{Aggregate, Extent};
use crate::results::calendar::Zone;
use crate::results::maintenance::Window;
use crate::results::ranges::{Ranges, Timeline};
use crate::store::Error;
use crate::store::history::{History, Period, Resolution, StoredSeries};
use crate::time::{DAY, Timestamp};

/// Beyond this, the parts of a rollup reach across edges.
const MAX_PARTS: usize = 64;

/// Gives the policy for the name of a series.
pub(in crate::results) type Policies = Box<dyn Fn(&str) -> Policy + Send>;

/// What the configuration says about a series now.
#[derive(Clone, Default)]
pub(in crate::results) struct Policy {
    pub definition: Arc<Definition>,
    pub windows: Vec<Arc<Window>>,
    pub zone: Zone,
}

/// The edges in and around one period.
struct Edges<'a> {
    maintenance: Ranges,
    zone: &'a Zone,
}

struct Rollup<'a> {
    edges: Edges<'a>,
    parts: Vec<Aggregate>,
    stored_bytes: usize,
}

/// Rolls up a series' intervals as far as the first that `must_wait`, and drops those that it no longer keeps.
pub(super) fn roll_up(
    history: &mut History,
    series: &StoredSeries,
    policy: &Policy,
    must_wait: impl Fn(&Extent) -> bool,
) -> Result<(), Error> {
    let ids = history.intervals(series, 0, usize::MAX)?;
    let (mut intervals, mut rolled_up) = (Vec::new(), series.rolled_up);
    for &(id, _) in ids.iter().rev().filter(|&&(id, _)| id > series.rolled_up) {
        let interval: Option<Aggregate> = compact::from_bytes(&history.aggregate(id)?);
        if interval.as_ref().is_some_and(|interval| must_wait(&interval.extent)) {
            break;
        }
        intervals.extend(interval);
        rolled_up = id;
    }
    if let Some(extent) = intervals.iter().map(|interval| interval.extent).reduce(Extent::union) {
        let timeline = Timeline::of(&history.spans(series, &(extent.start..extent.end))?);
        let mut rollups = BTreeMap::new();
        for mut interval in intervals {
            interval.count_violations(&policy.definition.objectives, &timeline);
            for period in Resolution::OF_ROLLUPS.map(|resolution| resolution.period_at(interval.extent.start))
            {
                match rollups.entry(period) {
                    Entry::Vacant(entry) => entry.insert(Rollup::load(history, period, series, policy)?),
                    Entry::Occupied(entry) => entry.into_mut(),
                }
                .add(&interval);
            }
        }
        rollups.iter().try_for_each(|(&period, rollup)| rollup.store(history, period, series))?;
    }
    history.set_rolled_up(series.id, rolled_up)?;
    let surplus = ids.iter().skip(series.keep as usize).map(|&(id, _)| id);
    history.drop_intervals(surplus.filter(|&id| id <= rolled_up))
}

/// Makes a rollup anew from the finer ones, if it reaches across an edge that was declared after it was made.
pub(super) fn divide(
    history: &mut History,
    period: Period,
    series: &StoredSeries,
    policy: &Policy,
) -> Result<(), Error> {
    let mut rollup = Rollup::load(history, period, series, policy)?;
    if rollup.parts.iter().all(|part| part.intervals == 1 || !rollup.edges.cross(part.extent)) {
        return Ok(());
    }
    let count = |parts: &[Aggregate]| parts.iter().map(|part| part.intervals).sum::<u64>();
    let expected = count(&std::mem::take(&mut rollup.parts));
    for child in period.children() {
        read_parts(history, child, series)?.0.iter().for_each(|part| rollup.add(part));
    }
    if count(&rollup.parts) == expected { rollup.store(history, period, series) } else { Ok(()) }
}

/// The parts of a rollup, and the bytes that they take.
pub(in crate::results) fn read_parts(
    history: &History,
    period: Period,
    series: &StoredSeries,
) -> Result<(Vec<Aggregate>, usize), Error> {
    let Some(stored) = history.rollup(period, series.id)? else { return Ok((Vec::new(), 0)) };
    Ok((compact::from_bytes(&stored).ok_or(Error::Unreadable("rollup"))?, stored.len()))
}

impl<'a> Rollup<'a> {
    fn load(
        history: &History,
        period: Period,
        series: &StoredSeries,
        policy: &'a Policy,
    ) -> Result<Self, Error> {
        let (parts, stored_bytes) = read_parts(history, period, series)?;
        // The last interval that starts in it may end well after it.
        let around: Range<Timestamp> = period.time().start..period.time().end + DAY;
        let maintenance =
            policy.windows.iter().flat_map(|window| window.occurrences(around.clone())).collect();
        Ok(Self { edges: Edges { maintenance, zone: &policy.zone }, parts, stored_bytes })
    }

    fn add(&mut self, more: &Aggregate) {
        let fitting = self.parts.iter().rposition(|part| !self.edges.cross(part.extent.union(more.extent)));
        match fitting.or((self.parts.len() >= MAX_PARTS).then(|| self.parts.len() - 1)) {
            Some(index) => self.parts[index].merge(more),
            None => self.parts.push(more.clone()),
        }
    }

    fn store(&self, history: &mut History, period: Period, series: &StoredSeries) -> Result<(), Error> {
        history.put_rollup(period, series.id, &compact::to_bytes(&self.parts), self.stored_bytes)
    }
}

impl Edges<'_> {
    fn cross(&self, extent: Extent) -> bool {
        let time = extent.start..extent.end;
        self.maintenance.within(&time).any(|covered| covered != time)
            || self.zone.local(extent.start).date() != self.zone.local(extent.last_start).date()
    }
}
