//! Tells forward from backward loss by the sequence numbers of a stateful reflector (RFC 8762, Section 4).
//!
//! The reflector numbers its replies. A number that never arrives, a *hole*, is a reply lost on the way
//! back, and the other unanswered probes were lost on the way out. Looking at holes, and not at the
//! difference of two counters, keeps the answer right when probes are copied or reordered.

use std::collections::VecDeque;
use std::ops::Range;

/// With this many holes at once the counter is no longer followed, and further losses get no direction.
const MAX_HOLES: usize = 1 << 18;

/// How far the counter may run ahead of the probes, through copies, and still be the same counter.
const COPY_ALLOWANCE: u64 = 1024;

/// A reflector's sequence number, extended so that it never wraps or repeats: each time that the
/// reflector's counter starts anew, a new era begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Mark {
    era: u32,
    number: i64,
}

#[derive(Debug, Default)]
pub(super) struct ReflectorCounter {
    era: Option<Era>,
    holes: VecDeque<Hole>,
    /// The mark of the last answered probe that was settled.
    settled: Option<Mark>,
}

#[derive(Debug)]
struct Era {
    id: u32,
    lowest: i64,
    highest: i64,
    /// How many probes had been sent when the era's first reply arrived.
    began: u64,
    /// The probe whose reply had the highest number.
    leader: u64,
}

#[derive(Debug)]
struct Hole {
    era: u32,
    numbers: Range<i64>,
    /// How many probes had been sent when the hole showed. It belongs to one of them.
    sent: u64,
}

/// How many of a run of unanswered probes are known to have reached the reflector, and known not to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Split {
    pub reached: u64,
    pub missed: u64,
}

impl ReflectorCounter {
    /// Notes the first reply to `probe`, at a time when `sent` probes have been sent.
    pub fn first_reply(&mut self, number: u32, probe: u64, sent: u64) -> Mark {
        self.further_reply(number, probe, sent).unwrap_or_else(|| {
            let id = self.era.as_ref().map_or(0, |era| era.id.wrapping_add(1));
            let number = number.into();
            self.era = Some(Era { id, lowest: number, highest: number, began: sent, leader: probe });
            Mark { era: id, number }
        })
    }

    /// Notes a copy or a late reply. Returns nothing if its number does not fit the counter so far.
    pub fn further_reply(&mut self, number: u32, probe: u64, sent: u64) -> Option<Mark> {
        let era = self.era.as_mut().filter(|_| self.holes.len() < MAX_HOLES)?;
        let ahead = i64::from(number.wrapping_sub(era.highest as u32) as i32);
        let mark = Mark { era: era.id, number: era.highest + ahead };
        let skipped = if ahead > 0 && ahead as u64 <= sent - era.leader + COPY_ALLOWANCE {
            era.leader = probe;
            std::mem::replace(&mut era.highest, mark.number) + 1..mark.number
        } else if probe < era.began && (1..=era.began as i64).contains(&(era.lowest - mark.number)) {
            mark.number + 1..std::mem::replace(&mut era.lowest, mark.number)
        } else {
            return self.fill(mark).then_some(mark);
        };
        self.insert(Hole { era: mark.era, numbers: skipped, sent });
        Some(mark)
    }

    /// Splits the `count` unanswered probes that precede the one answered with `next`. A probe may have
    /// been overtaken, so holes up to `furthest`, the highest mark of the answered probes that follow
    /// without a break, are theirs too.
    pub fn split(&mut self, count: u64, next: Mark, furthest: Mark) -> Split {
        let Some(previous) = self.settled.filter(|previous| previous.era == next.era) else {
            // The counter may be an old one, so it shows only how many probes can have arrived at most.
            let known = self.take_holes(next, count);
            let lowest = self.era.as_ref().filter(|era| era.id == next.era).map(|era| era.lowest);
            let earlier = u64::from(lowest.unwrap_or(next.number) as u32);
            let missed = if self.settled.is_none() { (count - known).saturating_sub(earlier) } else { 0 };
            return Split { reached: known, missed };
        };
        let between = self.holes.iter().take_while(|hole| hole.start() < next);
        let between = between.filter(|hole| hole.start() > previous).map(Hole::size).sum::<u64>();
        let reached = self.take_holes(furthest, count);
        if between > count {
            // Something else moves this counter too.
            return Split::default();
        }
        Split { reached, missed: count - reached }
    }

    /// Notes that `probe` was answered with `mark`, and that all before it are settled.
    pub fn settle(&mut self, probe: u64, mark: Mark) {
        self.settled = self.settled.max(Some(mark));
        while self.holes.front().is_some_and(|hole| hole.sent <= probe + 1 || hole.era < mark.era) {
            self.holes.pop_front();
        }
    }

    /// Removes up to `most` of the holes below `limit` in its era, and counts them.
    fn take_holes(&mut self, limit: Mark, most: u64) -> u64 {
        let mut taken = 0;
        while let Some(hole) = self.holes.front_mut().filter(|hole| taken < most && hole.start() < limit) {
            if hole.era == limit.era {
                let count = hole.size().min(most - taken);
                hole.numbers.start += count as i64;
                taken += count;
            }
            if hole.era != limit.era || hole.numbers.is_empty() {
                self.holes.pop_front();
            }
        }
        taken
    }

    fn fill(&mut self, mark: Mark) -> bool {
        let index = self.holes.partition_point(|hole| hole.start() <= mark).wrapping_sub(1);
        let holds = |hole: &&mut Hole| hole.era == mark.era && hole.numbers.contains(&mark.number);
        let Some(hole) = self.holes.get_mut(index).filter(holds) else { return false };
        let above = Hole { numbers: mark.number + 1..hole.numbers.end, ..*hole };
        hole.numbers.end = mark.number;
        if hole.numbers.is_empty() {
            self.holes.remove(index);
        }
        self.insert(above);
        true
    }

    fn insert(&mut self, hole: Hole) {
        if !hole.numbers.is_empty() {
            self.holes.insert(self.holes.partition_point(|other| other.start() < hole.start()), hole);
        }
    }
}

impl Mark {
    pub fn is_in_era_of(self, other: Self) -> bool {
        self.era == other.era
    }
}

impl Hole {
    fn start(&self) -> Mark {
        Mark { era: self.era, number: self.numbers.start }
    }

    fn size(&self) -> u64 {
        (self.numbers.end - self.numbers.start) as u64
    }
}
