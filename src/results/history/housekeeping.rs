//! Rolls a history file up, and keeps it within its days and its size, in steps that each make a small transaction.
//!
//! It reads no clock: the time is that of the intervals that are written.

use std::collections::{BTreeSet, VecDeque};

use super::Settings;
use super::roll_up::{Policies, divide, roll_up};
use crate::results::aggregate::Extent;
use crate::store::Error;
use crate::store::history::{History, Period, Resolution, StoredSeries};
use crate::time::{MINUTE, Nanos, Span, Timestamp};

/// A quarter-hour is rolled up this long after its end, when the intervals that started in it have usually ended.
const SETTLING_TIME: Nanos = 2 * MINUTE;
/// With short intervals that is not waited for, once this much has been written, or so much for each series.
const MAX_UNROLLED_BYTES: usize = 8 << 20;
const MAX_UNROLLED_BYTES_EACH: usize = 4 << 10;

const SERIES_AT_ONCE: u32 = 256;
const INTERVALS_AT_ONCE: u32 = 256;
/// How often one transaction drops the oldest of something.
const DROPS_AT_ONCE: usize = 16;

pub(super) struct Housekeeping {
    settings: Settings,
    policies: Policies,
    tasks: VecDeque<Task>,
    unrolled_bytes: usize,
    has_warned: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Task {
    /// The series whose ids are above `after`. Unless it `is_early`, it leaves the `current` quarter-hour alone.
    RollUp {
        after: i64,
        current: Period,
        is_early: bool,
    },
    /// The finer rollups of this period are about to go.
    Divide {
        after: i64,
        period: Period,
    },
    Drop(Period),
    MakeRoom,
}

impl Housekeeping {
    pub fn new(settings: Settings, policies: Policies) -> Self {
        Self { settings, policies, tasks: VecDeque::new(), unrolled_bytes: 0, has_warned: false }
    }

    pub fn is_idle(&self) -> bool {
        self.tasks.is_empty()
    }

    /// What is left undone is found again after the next write.
    pub fn abandon(&mut self) {
        self.tasks.clear();
    }

    /// Is told of intervals that were added, which ended at about `time`, within their transaction.
    pub fn follow(&mut self, history: &mut History, time: Timestamp, bytes: usize) -> Result<(), Error> {
        self.unrolled_bytes += bytes;
        if !self.tasks.iter().any(|task| matches!(task, Task::RollUp { .. })) {
            let current = Resolution::QuarterHour.period_at(time + -SETTLING_TIME);
            let is_early = self.unrolled_bytes > MAX_UNROLLED_BYTES
                && self.unrolled_bytes > MAX_UNROLLED_BYTES_EACH.saturating_mul(history.series_count()?);
            if is_early || current != history.rolled_up_to() {
                self.unrolled_bytes = 0;
                self.tasks.push_back(Task::RollUp { after: 0, current, is_early });
            }
        }
        self.make_room(history)
    }

    /// Does as much of its tasks as makes a small transaction.
    pub fn step(&mut self, history: &mut History) -> Result<(), Error> {
        let mut series = 0;
        while series < SERIES_AT_ONCE as usize && !self.is_idle() {
            series += 1 + self.do_next(history)?;
        }
        Ok(())
    }

    /// Does some of the next task. Returns about as many series as that was the work of.
    fn do_next(&mut self, history: &mut History) -> Result<usize, Error> {
        Ok(match self.tasks.pop_front() {
            Some(Task::RollUp { after, current, is_early }) => {
                let all = history.series_after(after, SERIES_AT_ONCE)?;
                for series in all.iter().filter(|series| series.has_unrolled()) {
                    let must_wait = |extent: &Extent| must_wait(extent, series, current, is_early);
                    roll_up(history, series, &(self.policies)(&series.name), must_wait)?;
                }
                match all.last().filter(|_| all.len() == SERIES_AT_ONCE as usize) {
                    Some(last) => self.tasks.push_front(Task::RollUp { after: last.id, current, is_early }),
                    None => {
                        history.set_rolled_up_to(current);
                        self.plan_expiry(history, current)?;
                    }
                }
                self.make_room(history)?;
                all.len()
            }
            Some(Task::Divide { after, period }) => {
                let all = history.series_after(after, SERIES_AT_ONCE)?;
                for series in &all {
                    divide(history, period, series, &(self.policies)(&series.name))?;
                }
                if let Some(last) = all.last() {
                    self.tasks.push_front(Task::Divide { after: last.id, period });
                }
                all.len()
            }
            Some(Task::Drop(period)) => {
                let dropped = history.drop_rollups(period)?;
                if history.periods(period, 1)? == [period] {
                    self.tasks.push_front(Task::Drop(period));
                }
                dropped / 8
            }
            Some(Task::MakeRoom) => self.make_room(history).map(|()| SERIES_AT_ONCE as usize)?,
            None => 0,
        })
    }

    /// The periods of one resolution go together with all others of the same hour or day. A report can use them only
    /// if they are all there. Those that a wrong clock has left in the future do not count.
    fn plan_expiry(&mut self, history: &History, current: Period) -> Result<(), Error> {
        for resolution in Resolution::OF_ROLLUPS {
            let mut all = history.periods(resolution.period_at(Timestamp(0)), usize::MAX)?;
            all.retain(|period| period.time().start <= current.time().end);
            let Some(surplus) = all.len().checked_sub(self.settings.periods(resolution)) else { continue };
            let parent =
                |period: &Period| resolution.coarser().unwrap_or(resolution).period_at(period.time().start);
            let first_kept = parent(&all[surplus]);
            for siblings in
                all.chunk_by(|a, b| parent(a) == parent(b)).take_while(|it| parent(&it[0]) < first_kept)
            {
                let period = parent(&siblings[0]);
                self.tasks.extend(resolution.coarser().map(|_| Task::Divide { after: 0, period }));
                self.tasks.extend(siblings.iter().copied().map(Task::Drop));
            }
        }
        Ok(())
    }

    /// Whichever resolution takes the most room gives up its oldest, so that none can push out the others.
    fn make_room(&mut self, history: &mut History) -> Result<(), Error> {
        for _ in 0..DROPS_AT_ONCE {
            if !history.exceeds(self.settings.max_bytes())? || !self.drop_oldest(history)? {
                return Ok(());
            }
        }
        if !self.tasks.contains(&Task::MakeRoom) {
            self.tasks.push_front(Task::MakeRoom);
        }
        Ok(())
    }

    /// False if there is nothing left to drop.
    fn drop_oldest(&mut self, history: &mut History) -> Result<bool, Error> {
        if history.is_mostly_spans() && history.drop_oldest_spans()? {
            self.warn_of_early_loss();
            return Ok(true);
        }
        for resolution in history.largest_first() {
            if resolution == Resolution::Interval {
                if self.drop_oldest_intervals(history)? {
                    return Ok(true);
                }
            } else if let Some(oldest) = history.periods(resolution.period_at(Timestamp(0)), 1)?.pop() {
                self.warn_of_early_loss();
                return history.drop_rollups(oldest).map(|_| true);
            }
        }
        Ok(false)
    }

    fn warn_of_early_loss(&mut self) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(
                "the history is at `max-mib` or at the size of its disk, so its oldest goes early"
            );
        }
    }

    /// No interval goes before it is rolled up.
    fn drop_oldest_intervals(&self, history: &mut History) -> Result<bool, Error> {
        let oldest = history.oldest_intervals(INTERVALS_AT_ONCE)?;
        let mut done = BTreeSet::new();
        for &(id, series) in oldest.iter().rev() {
            if done.insert(series)
                && let Some(series) =
                    history.series_after(series - 1, 1)?.pop().filter(|it| it.rolled_up < id)
            {
                roll_up(history, &series, &(self.policies)(&series.name), |_| false)?;
            }
        }
        history.drop_intervals(oldest.iter().map(|&(id, _)| id))?;
        Ok(!oldest.is_empty())
    }
}

/// An interval waits for the rest of its quarter-hour, so that its rollups are written once. A recent one also waits
/// until the sliding window has decided all its time, which its violations depend on.
fn must_wait(interval: &Extent, series: &StoredSeries, current: Period, is_early: bool) -> bool {
    let (now, length) = (current.time().start, current.resolution.length());
    let is_undecided = series.last_span.is_some_and(|last| last.end + Span::JITTER < interval.end);
    let is_current = (now..now + 2 * length).contains(&interval.start);
    is_current && !is_early || is_undecided && (now + -length..now + 2 * length).contains(&interval.end)
}
