//! Which flows of a sweep are worse than the rest. `docs/stamp.md` gives the rules with an example.
//!
//! Any share of the flows may be on a bad branch, so neither rule compares with the mean or the median of all.

use super::Moments;
use crate::time::Nanos;

/// What is less likely than this among equal flows is not put down to chance.
const CHANCE: f64 = 0.001;

/// How far a flow's true mean delay is taken to lie from the measured one at most, in standard errors.
const STANDARD_ERRORS: f64 = 5.0;

/// Fewer delays than this tell too little of their own spread.
const MIN_DELAYS: u64 = 10;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Losses {
    pub lost: u64,
    /// With the lost ones.
    pub probes: u64,
}

/// The *rest* is what remains after the lossier flows have been split off, for as long as that is no chance. A flow
/// outside it is worse if its own loss beside the rest is no chance either.
pub(super) fn worse_in_loss(flows: &[Losses]) -> Vec<bool> {
    let mut rest: Vec<_> = (0..flows.len()).filter(|&flow| flows[flow].probes > 0).collect();
    rest.sort_by(|&one, &other| flows[one].ratio().total_cmp(&flows[other].ratio()));
    let losses = |some: &[usize]| some.iter().map(|&flow| flows[flow]).collect::<Vec<_>>();
    let mut outside = Vec::new();
    while let Some(at) = split(&losses(&rest)) {
        outside.extend(rest.drain(at..));
    }
    let rest = Losses::sum(&losses(&rest));
    let mut is_worse = vec![false; flows.len()];
    for flow in outside {
        is_worse[flow] = flows[flow].log_chance_beside(rest) < CHANCE.ln();
    }
    is_worse
}

/// A flow is worse if its mean delay, at the least that it may be, exceeds another's at the most by over `margin`.
pub(super) fn worse_in_delay(flows: &[Moments], margin: Nanos) -> Vec<bool> {
    let bounds = flows.iter().map(|flow| {
        let count = flow.count as f64;
        let reach = STANDARD_ERRORS * (flow.squares / (count - 1.0) / count).sqrt();
        (flow.count >= MIN_DELAYS).then_some((flow.mean - reach, flow.mean + reach))
    });
    let best = bounds.clone().flatten().map(|(_, most)| most).fold(f64::INFINITY, f64::min);
    bounds.map(|bounds| bounds.is_some_and(|(least, _)| least > best + margin as f64)).collect()
}

/// Where the lossier of the `sorted` flows begin, unless chance explains every such place.
///
/// The flows were sorted by their luck too. So each chance is multiplied by the ways to choose that many flows, and by
/// the number of places that are tried.
fn split(sorted: &[Losses]) -> Option<usize> {
    let count = sorted.len();
    let all = Losses::sum(sorted);
    let mut better = Losses::default();
    let mut log_ways = ((count.checked_sub(1)?) as f64).ln();
    let mut best = (CHANCE.ln(), None);
    for at in 1..count {
        better = Losses::sum(&[better, sorted[at - 1]]);
        log_ways += ((count + 1 - at) as f64 / at as f64).ln();
        let worse = Losses { lost: all.lost - better.lost, probes: all.probes - better.probes };
        let log_chance = worse.log_chance_beside(better) + log_ways;
        if log_chance < best.0 {
            best = (log_chance, Some(at));
        }
    }
    best.1
}

impl Losses {
    fn sum(all: &[Self]) -> Self {
        Self { lost: all.iter().map(|it| it.lost).sum(), probes: all.iter().map(|it| it.probes).sum() }
    }

    fn ratio(self) -> f64 {
        self.lost as f64 / self.probes as f64
    }

    /// The logarithm of an upper bound (Chernoff's) on the chance that so many of the losses of both fall on these
    /// probes, if each probe is as likely to be lost as any other.
    fn log_chance_beside(self, others: Self) -> f64 {
        if self.ratio() <= others.ratio() {
            return 0.0;
        }
        let ratio = Self::sum(&[self, others]).ratio();
        let term =
            |part: Self| if part.lost == 0 { 0.0 } else { part.lost as f64 * (ratio / part.ratio()).ln() };
        term(self) + term(others)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::time::MILLISECOND;

    const NONE: [usize; 0] = [];

    fn named(verdicts: Vec<bool>) -> Vec<usize> {
        (0..verdicts.len()).filter(|&flow| verdicts[flow]).collect()
    }

    fn lossy(lost: &[u64], probes: u64) -> Vec<usize> {
        named(worse_in_loss(&lost.iter().map(|&lost| Losses { lost, probes }).collect::<Vec<_>>()))
    }

    fn moments(delays: impl Iterator<Item = Nanos>) -> Moments {
        let mut all = Moments::default();
        delays.for_each(|delay| all.merge(Moments::of(delay)));
        all
    }

    #[test]
    fn the_examples_of_the_manual() {
        assert_eq!(lossy(&[0, 9, 1, 12, 0, 10, 0, 4], 100), [1, 3, 5]);
        assert_eq!(lossy(&[0, 3, 1, 4, 0, 2, 0, 1], 100), NONE);
        let around = |mean: Nanos| moments((0..100).map(|n| (mean + n % 2 * 2 - 1) * MILLISECOND));
        assert_eq!(named(worse_in_delay(&[10, 12, 13].map(around), MILLISECOND)), [2]);
    }

    #[test]
    fn any_share_of_the_flows_may_be_bad() {
        for bad in 1..16 {
            let lost: Vec<_> = (0..16).map(|flow| if flow < bad { 30 } else { 0 }).collect();
            assert_eq!(lossy(&lost, 100), Vec::from_iter(0..bad));
        }
        assert_eq!(lossy(&[100; 16], 100), NONE);
        assert_eq!(lossy(&[0; 16], 0), NONE);
    }

    #[test]
    fn a_dead_branch_does_not_hide_a_lossy_one() {
        assert_eq!(lossy(&[0, 0, 0, 0, 12, 10, 100, 100], 100), [4, 5, 6, 7]);
    }

    #[test]
    fn equal_flows_are_not_named_for_their_luck() {
        let mut random = SmallRng::seed_from_u64(1);
        for (flows, probes, ratio) in [(2, 100, 0.1), (16, 100, 0.01), (16, 10, 0.5), (256, 20, 0.1)] {
            for _ in 0..100 {
                let mut draw = || (0..probes).filter(|_| random.random_bool(ratio)).count() as u64;
                assert_eq!(lossy(&Vec::from_iter((0..flows).map(|_| draw())), probes), NONE);

                // A long tail, and no margin to hide behind.
                let mut delay = || (1e6 / random.random_range(0.001..1.0_f64)) as Nanos;
                let delays = (0..flows).map(|_| moments((0..probes).map(|_| delay())));
                assert_eq!(named(worse_in_delay(&Vec::from_iter(delays), 0)), NONE);
            }
        }
    }

    #[test]
    fn a_few_delays_or_one_outlier_name_no_flow() {
        let steady = |count, delay| moments((0..count).map(|_| delay));
        let mut spiked = steady(99, MILLISECOND);
        spiked.merge(Moments::of(2000 * MILLISECOND));
        let flows = [steady(100, MILLISECOND), steady(9, 50 * MILLISECOND), spiked, steady(0, 0)];
        assert_eq!(named(worse_in_delay(&flows, 0)), NONE);
    }
}
