//! Works out a report from the list of all probes, in the plainest way.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::results::history::Policy;
use crate::results::report::{Part, Time};
use crate::stats::Direction;
use crate::stats::simulation::Fate;
use crate::time::{DAY, MINUTE, Nanos, Timestamp};

#[derive(Default)]
pub struct Oracle {
    intervals: Vec<Vec<Probe>>,
    open: Vec<Probe>,
}

/// It stands for the minute that follows it.
#[derive(Clone, Copy)]
pub struct Probe {
    pub sent: Timestamp,
    pub fate: Fate,
    pub is_unavailable: bool,
    /// The clock stepped later in its interval.
    pub is_moved: bool,
}

impl Oracle {
    pub fn add(&mut self, probe: Probe) {
        self.open.push(probe);
    }

    pub fn close_interval(&mut self) {
        self.intervals.extend(Some(std::mem::take(&mut self.open)).filter(|probes| !probes.is_empty()));
    }

    /// An interval in which the clock steps is all on the new time.
    pub fn move_open_interval(&mut self, step: Nanos) {
        self.open.iter_mut().for_each(|probe| (probe.sent, probe.is_moved) = (probe.sent + step, true));
    }

    #[track_caller]
    pub fn check(&self, part: &Part, packets: Range<Timestamp>, policy: &Policy) {
        let context = format!("{} to {}", part.range.start, part.range.end);
        assert_eq!(part.time, self.time(&part.range, policy), "{context}");
        let (counted, excluded) = self.intervals_in(&packets, policy);
        let all = || counted.iter().copied().flatten();
        // Only a later reply in the same interval tells the direction.
        let lost_in = |fate| {
            let told = |probes: &&[Probe]| {
                let answered = probes.iter().rposition(|probe| delays(probe).is_some()).unwrap_or(0);
                probes[..answered].iter().filter(|probe| probe.fate == fate).count() as u64
            };
            Some(counted.iter().map(told).sum())
        };
        let packets = &part.counted.packets;
        assert_eq!(
            [packets.sent, packets.received, packets.lost, part.counted.intervals, part.excluded.intervals]
                .map(|it| it as usize),
            [
                all().count(),
                all().filter_map(delays).count(),
                all().filter(|it| delays(it).is_none()).count(),
                counted.len(),
                excluded
            ],
            "{context}"
        );
        assert_eq!(
            [packets.forward_lost, packets.backward_lost],
            [Fate::LostForward, Fate::LostBackward].map(lost_in),
            "{context}"
        );

        for direction in Direction::ALL {
            let trusted =
                counted.iter().filter(|probes| direction == Direction::TwoWay || !probes[0].is_moved);
            let mut samples: Vec<_> = trusted
                .copied()
                .flatten()
                .filter_map(delays)
                .map(|delays| delays[direction as usize])
                .collect();
            samples.sort_unstable();
            let (delay, mean) =
                (&part.counted.delay[direction], samples.iter().sum::<Nanos>() / samples.len() as Nanos);
            assert_eq!((delay.min, delay.max), (samples[0], samples[samples.len() - 1]), "{context}");
            assert!((delay.mean().unwrap() - mean).abs() <= 1, "{context}");
            for per_mille in [10, 500, 950, 990, 999] {
                let exact = samples[(samples.len() * per_mille).div_ceil(1000) - 1];
                let near = part.counted.percentile(direction, (per_mille as f64 / 10.0).into()).unwrap();
                assert!((near - exact).abs() <= exact / 100, "{context}: {near} for {exact}");
            }
        }
    }

    /// For each of the scenario's objectives: the intervals that are free of violation, violated, and severely so.
    pub fn violations(&self, range: &Range<Timestamp>, policy: &Policy) -> [[u64; 3]; 3] {
        let mut counts = [[0; 3]; 3];
        for probes in self.intervals_in(range, policy).0 {
            let percent =
                |is_bad: fn(&&Probe) -> bool| 100 * probes.iter().filter(is_bad).count() / probes.len();
            let grade =
                |value: usize, limits: [usize; 2]| limits.iter().filter(|&&limit| value > limit).count();
            counts[0][grade(percent(|probe| probe.is_unavailable), [0, 50])] += 1;
            counts[1][grade(percent(|probe| delays(probe).is_none()), [0, 30])] += 1;
            if let Some([slowest, ..]) = probes.iter().filter_map(delays).max() {
                counts[2][grade(slowest as usize, [20_000_000, 25_000_000])] += 1;
            }
        }
        counts
    }

    /// Those that start in `range` and count, and how many more touch a maintenance window.
    fn intervals_in(&self, range: &Range<Timestamp>, policy: &Policy) -> (Vec<&[Probe]>, usize) {
        // The window of January came too late to tell its packets from the rest of their day.
        let too_late = super::scenario::at("2026-01-14T10:00");
        let windows: Vec<_> =
            windows(range, policy).into_iter().filter(|window| window.start != too_late).collect();
        let all = self.intervals.iter().map(Vec::as_slice).filter(|probes| range.contains(&probes[0].sent));
        let (excluded, counted): (Vec<_>, _) = all
            .partition(|probes| probes.iter().any(|probe| windows.iter().any(|it| it.contains(&probe.sent))));
        (counted, excluded.len())
    }

    fn time(&self, range: &Range<Timestamp>, policy: &Policy) -> Time {
        let mut is_unavailable = BTreeMap::new();
        for probe in self.intervals.iter().flatten().filter(|probe| range.contains(&probe.sent)) {
            *is_unavailable.entry(probe.sent).or_default() |= probe.is_unavailable;
        }
        let (windows, mut time) = (windows(range, policy), Time::default());
        for minute in (range.start.0..range.end.0).step_by(MINUTE as usize).map(Timestamp) {
            *match is_unavailable.get(&minute) {
                _ if windows.iter().any(|window| window.contains(&minute)) => &mut time.excluded,
                Some(true) => &mut time.unavailable,
                Some(false) => &mut time.available,
                None => &mut time.unmeasured,
            } += MINUTE;
        }
        time
    }
}

fn windows(range: &Range<Timestamp>, policy: &Policy) -> Vec<Range<Timestamp>> {
    policy.windows.iter().flat_map(|window| window.occurrences(range.start..range.end + DAY)).collect()
}

fn delays(probe: &Probe) -> Option<[Nanos; 3]> {
    let Fate::Answered { forward, backward } = probe.fate else { return None };
    Some([forward + backward, forward, backward])
}
