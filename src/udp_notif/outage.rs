//! The time from an ICMP error until the collector is taken to be back.

use std::io;
use std::time::{Duration, Instant};

/// From an error until a probe, if nothing else is sent. It doubles with each probe.
const FIRST_PROBE: Duration = Duration::from_millis(500);
const LONGEST_PROBE: Duration = Duration::from_secs(8);
/// How long a datagram must draw no error after "port unreachable". Linux sends a host one of those a second.
const QUIET_PORT: Duration = Duration::from_secs(2);
/// And after any other error. ARP and neighbour discovery take 3 s to fail.
const QUIET_HOST: Duration = Duration::from_secs(5);

pub(super) struct Outage {
    next: Option<(Step, Instant)>,
    back_off: Duration,
    quiet: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    /// Nothing has left since the last error, so something is to be sent.
    Probe,
    /// What has left since then has drawn no error.
    End,
}

impl Outage {
    pub fn new() -> Self {
        Self { next: None, back_off: FIRST_PROBE, quiet: QUIET_PORT }
    }

    pub fn note_error(&mut self, kind: io::ErrorKind, now: Instant) {
        self.quiet = if kind == io::ErrorKind::ConnectionRefused { QUIET_PORT } else { QUIET_HOST };
        self.next = Some((Step::Probe, now + self.back_off));
    }

    pub fn note_sent(&mut self, now: Instant) {
        if !matches!(self.next, Some((Step::End, _))) {
            self.next = Some((Step::End, now + self.quiet));
        }
    }

    /// When [`Self::take_step`] has one.
    pub fn due(&self) -> Option<Instant> {
        self.next.map(|(_, due)| due)
    }

    pub fn take_step(&mut self, now: Instant) -> Option<Step> {
        let (step, _) = self.next.take_if(|&mut (_, due)| now >= due)?;
        self.back_off = (self.back_off * 2).min(LONGEST_PROBE);
        Some(step)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn probes_back_off_and_a_failing_arp_does_not_pass_for_a_return() {
        let (mut outage, mut now) = (Outage::new(), Instant::now());
        for wait in [500, 1000, 2000, 4000, 8000, 8000] {
            outage.note_error(io::ErrorKind::HostUnreachable, now);
            now += Duration::from_millis(wait);
            assert_eq!((outage.due(), outage.take_step(now)), (Some(now), Some(Step::Probe)));
            outage.note_sent(now);
            now += Duration::from_secs(4);
            assert_eq!(outage.take_step(now), None);
        }
        outage.note_sent(now);
        assert_eq!(outage.take_step(now + Duration::from_secs(1)), Some(Step::End));
    }
}
