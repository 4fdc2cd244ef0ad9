//! Results as typed values.

use std::time::{Duration, SystemTime};

use crate::stats::{self, Summary};
use crate::time::Timestamp;

/// One closed interval of one test. `docs/stamp.md` defines the figures.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TestResult {
    /// `stamp` or `twamp`.
    pub protocol: String,
    /// The session-id of a STAMP test, or the name of a TWAMP one.
    pub test: String,
    /// The interval's number in the test's history.
    pub interval: u32,
    /// When the interval began.
    pub start: SystemTime,
    /// When it ended.
    pub end: SystemTime,
    /// Probes that were sent.
    pub sent: u64,
    /// Those that were answered in time.
    pub received: u64,
    /// Those that were lost, in either direction.
    pub lost: u64,
    /// Those lost on the way there, if the reflector counts its replies.
    pub lost_forward: Option<u64>,
    /// Those lost on the way back, likewise.
    pub lost_backward: Option<u64>,
    /// `None` if nothing came back.
    pub round_trip: Option<Delay>,
    /// `None` also unless both clocks could be trusted.
    pub forward: Option<Delay>,
    /// Likewise.
    pub backward: Option<Delay>,
    /// Time in which the path counted as down.
    pub unavailable: Duration,
}

/// Delay in nanoseconds. It is signed, since the error of two clocks can exceed it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Delay {
    /// The least.
    pub min: i64,
    /// The mean.
    pub mean: i64,
    /// The greatest.
    pub max: i64,
    /// The mean difference between consecutive probes, if there were two.
    pub variation: Option<i64>,
    /// Each configured percentile, such as 99.9, and its delay.
    pub percentiles: Vec<(f64, i64)>,
}

impl TestResult {
    pub(super) fn new(protocol: &str, test: &str, interval: u32, summary: &Summary) -> Self {
        let Summary { packets, delay, loss, .. } = summary;
        let one_way =
            |delay: &Option<_>| delay.as_ref().filter(|_| summary.clock.one_way_trusted).map(Delay::new);
        let time = |time: Timestamp| chrono::DateTime::from_timestamp_nanos(time.0).into();
        Self {
            protocol: protocol.to_owned(),
            test: test.to_owned(),
            interval,
            start: time(summary.start_time),
            end: time(summary.end_time.unwrap_or(summary.start_time)),
            sent: packets.sent,
            received: packets.received,
            lost: loss.two_way.map_or(0, |loss| loss.count),
            lost_forward: loss.forward.map(|loss| loss.count),
            lost_backward: loss.backward.map(|loss| loss.count),
            round_trip: delay.two_way.as_ref().map(Delay::new),
            forward: one_way(&delay.forward),
            backward: one_way(&delay.backward),
            unavailable: Duration::from_nanos(summary.availability.unavailable.max(0) as u64),
        }
    }
}

impl Delay {
    fn new(delay: &stats::Delay) -> Self {
        Self {
            min: delay.min,
            mean: delay.avg,
            max: delay.max,
            variation: delay.variation.map(|variation| variation.avg),
            percentiles: delay.percentiles.iter().map(|each| (each.percent.into(), each.delay)).collect(),
        }
    }
}
