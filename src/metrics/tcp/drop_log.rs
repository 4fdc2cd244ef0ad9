//! When a watched interface's packets were dropped, from readings of the kernel's count.

use std::collections::VecDeque;

use super::LIVE_DISORDER;
use crate::capture::Drops;
use crate::time::{MILLISECOND, Nanos, SECOND, Timestamp};

const READING_INTERVAL: Nanos = 10 * MILLISECOND;

/// A SYN this soon after a drop may be the second of its connection (RFC 6298, Section 2.1).
const SYN_TIMEOUT: Nanos = 3 * SECOND;

/// Beyond that the two oldest become one.
const MAX_ENTRIES: usize = 4096;

pub(super) struct DropLog {
    entries: VecDeque<Drops>,
    /// Of the latest reading.
    time: Timestamp,
    count: u32,
}

impl DropLog {
    pub fn new(now: Timestamp) -> Self {
        Self { entries: VecDeque::new(), time: now, count: 0 }
    }

    pub fn is_due(&self, now: Timestamp) -> bool {
        now - self.time >= READING_INTERVAL
    }

    /// `count` is of all drops so far, and may wrap.
    pub fn note(&mut self, now: Timestamp, count: u32) {
        let packets = count.wrapping_sub(self.count).into();
        if packets > 0 {
            self.entries.push_back(Drops { times: self.time + -LIVE_DISORDER..=now + SYN_TIMEOUT, packets });
        }
        if self.entries.len() > MAX_ENTRIES
            && let Some(oldest) = self.entries.pop_front()
        {
            let next = &mut self.entries[0];
            next.times = *oldest.times.start()..=*next.times.end();
            next.packets += oldest.packets;
        }
        (self.time, self.count) = (now, count);
    }

    pub fn into_entries(self) -> Vec<Drops> {
        self.entries.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: Nanos) -> Timestamp {
        Timestamp(millis * MILLISECOND)
    }

    #[test]
    fn drops_are_placed_around_the_readings_that_they_came_between() {
        let mut log = DropLog::new(at(0));
        for (millis, count) in [(100, 0), (200, 7), (60_000, 7)] {
            log.note(at(millis), count);
        }
        assert_eq!(log.into_entries(), [Drops { times: at(50)..=at(3200), packets: 7 }]);
    }

    #[test]
    fn a_full_log_joins_its_oldest_entries() {
        let mut log = DropLog::new(at(0));
        for count in 1..=4098 {
            log.note(at(count.into()), count);
        }
        let entries = log.into_entries();
        assert_eq!((entries.len(), &entries[0]), (4096, &Drops { times: at(-50)..=at(3003), packets: 3 }));
    }
}
