//! Spreads datagrams out, so that a burst of results does not overflow the collector's socket.

use std::time::{Duration, Instant};

/// What the rate allows in this time may leave at once. At the default rate that is 24 datagrams, where Linux's
/// default receive buffer holds about 90.
const BURST: Duration = Duration::from_millis(4);

/// A larger datagram counts as several.
const UNIT_BYTES: usize = 1500;

pub(super) struct Pacer {
    /// When all that was sent is paid for.
    paid: Instant,
}

impl Pacer {
    pub fn new(now: Instant) -> Self {
        Self { paid: now }
    }

    /// `None` if a datagram may leave now. Otherwise the time until a whole burst may.
    pub fn wait(&self, now: Instant) -> Option<Duration> {
        (self.paid >= now + BURST).then(|| self.paid - now)
    }

    /// `rate` is in datagrams per second.
    pub fn count(&mut self, now: Instant, bytes: usize, rate: u32) {
        self.paid = self.paid.max(now) + Duration::from_secs(bytes.div_ceil(UNIT_BYTES) as u64) / rate;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size of each burst in one second, for a sender that always has more.
    fn bursts(bytes: usize, rate: u32) -> Vec<u32> {
        let mut pacer = Pacer::new(Instant::now());
        // Time spent idle earns nothing.
        let start = pacer.paid + Duration::from_secs(60);
        let (mut now, mut bursts) = (start, Vec::new());
        while now < start + Duration::from_secs(1) {
            let burst = bursts.push_mut(0);
            while pacer.wait(now).is_none() {
                pacer.count(now, bytes, rate);
                *burst += 1;
            }
            now += pacer.wait(now).unwrap();
        }
        bursts
    }

    #[test]
    fn the_rate_is_kept_in_short_bursts() {
        assert_eq!(bursts(1400, 5000), [20; 250]);
        assert_eq!(bursts(100, 10), [1; 10]);
    }

    #[test]
    fn a_large_datagram_counts_as_several() {
        assert_eq!(bursts(6000, 5000), [5; 250]);
        assert_eq!(bursts(60_000, 4000), [1; 100]);
    }
}
