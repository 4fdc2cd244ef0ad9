//! Points in time, and their forms on the wire.
//!
//! Work is scheduled on the [`Monotonic`] clock, and packets are stamped with the wall clock's
//! [`Timestamp`]. The difference of two timestamps is signed [`Nanos`], since they may come from two clocks.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use chrono::{DateTime, SecondsFormat};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A signed span of time in nanoseconds.
pub(crate) type Nanos = i64;

pub(crate) const MICROSECOND: Nanos = 1000;
pub(crate) const MILLISECOND: Nanos = 1_000_000;
pub(crate) const SECOND: Nanos = 1_000_000_000;
pub(crate) const MINUTE: Nanos = 60 * SECOND;
pub(crate) const HOUR: Nanos = 60 * MINUTE;
pub(crate) const DAY: Nanos = 24 * HOUR;

/// Seconds from the NTP epoch, 1900, to the Unix epoch.
const NTP_TO_UNIX: i64 = 2_208_988_800;

/// Wall-clock time: nanoseconds of UTC since 1970. Its text form is that of RFC 3339.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timestamp(pub Nanos);

impl Timestamp {
    pub fn now() -> Self {
        Self(SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos))
    }
}

impl Sub for Timestamp {
    type Output = Nanos;

    fn sub(self, earlier: Self) -> Nanos {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Nanos> for Timestamp {
    type Output = Self;

    fn add(self, span: Nanos) -> Self {
        Self(self.0.saturating_add(span))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&DateTime::from_timestamp_nanos(self.0).to_rfc3339_opts(SecondsFormat::AutoSi, true))
    }
}

impl FromStr for Timestamp {
    type Err = chrono::ParseError;

    /// Times beyond the years 1678 to 2262 become the earliest or the latest timestamp.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let time = DateTime::parse_from_rfc3339(text)?;
        Ok(Self(time.timestamp().saturating_mul(SECOND)) + Nanos::from(time.timestamp_subsec_nanos()))
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// Nanoseconds on a clock that never steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Monotonic(pub Nanos);

impl Sub for Monotonic {
    type Output = Nanos;

    fn sub(self, earlier: Self) -> Nanos {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Nanos> for Monotonic {
    type Output = Self;

    fn add(self, span: Nanos) -> Self {
        Self(self.0.saturating_add(span))
    }
}

/// A stretch of time in which one thing was found of a path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Span<T = Timestamp> {
    pub start: T,
    pub end: T,
    pub kind: SpanKind,
}

/// The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SpanKind {
    Unavailable = 0,
    Available = 1,
    /// Unavailable because the far end refused the test, so there were no packets.
    Refused = 2,
}

impl Span<Monotonic> {
    /// The same on the wall clock, as that stands `now`. It is rounded to milliseconds, since the two clocks cannot be
    /// read at one instant, and a slot that began on the second would otherwise begin just before it.
    pub fn on_wall_clock(self, now: &Now) -> Span {
        let round =
            |time| Timestamp((now.wall_at(time) + MILLISECOND / 2).0.div_euclid(MILLISECOND) * MILLISECOND);
        Span { start: round(self.start), end: round(self.end), kind: self.kind }
    }
}

/// One moment on both clocks, and what is known of the wall clock then.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Now {
    pub monotonic: Monotonic,
    pub wall: Timestamp,
    pub quality: ClockQuality,
    /// How often the wall clock has been seen to step.
    pub steps: u32,
}

impl Now {
    /// What the wall clock shows at `moment`, unless it steps.
    pub fn wall_at(&self, moment: Monotonic) -> Timestamp {
        self.wall + (moment - self.monotonic)
    }
}

/// How well a wall clock keeps UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ClockQuality {
    pub synchronized: bool,
    /// The estimated distance from UTC.
    pub error: Nanos,
    /// TAI minus UTC in seconds, or zero if nobody has told the kernel.
    pub tai_offset: i32,
}

/// The 64-bit timestamp formats of test packets (RFC 8186).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Format {
    /// Seconds of UTC since 1900, and a binary fraction.
    #[default]
    Ntp,
    /// Seconds of TAI since 1970, and nanoseconds.
    Ptp,
}

impl Format {
    pub fn encode(self, time: Timestamp, tai_offset: i32) -> u64 {
        let seconds = time.0.div_euclid(SECOND) + self.epoch(tai_offset);
        let nanos = time.0.rem_euclid(SECOND) as u64;
        let fraction = match self {
            Self::Ntp => (nanos << 32).div_ceil(SECOND as u64),
            Self::Ptp => nanos,
        };
        (seconds as u64) << 32 | fraction
    }

    /// The seconds wrap every 136 years, so the result is the reading nearest to `near`.
    pub fn decode(self, wire: u64, near: Timestamp, tai_offset: i32) -> Timestamp {
        let near = near.0.div_euclid(SECOND);
        let ahead = ((wire >> 32) as u32).wrapping_sub((near + self.epoch(tai_offset)) as u32) as i32;
        let fraction = wire & 0xffff_ffff;
        let nanos = match self {
            Self::Ntp => (fraction * SECOND as u64) >> 32,
            Self::Ptp => fraction,
        };
        Timestamp((near + i64::from(ahead)).saturating_mul(SECOND)) + nanos as Nanos
    }

    fn epoch(self, tai_offset: i32) -> i64 {
        match self {
            Self::Ntp => NTP_TO_UNIX,
            Self::Ptp => tai_offset.into(),
        }
    }
}

/// The Error Estimate field of a test packet (RFC 4656, Section 4.1.2, and RFC 8186).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ErrorEstimate(pub u16);

impl ErrorEstimate {
    const SYNCHRONIZED: u16 = 0x8000;
    const PTP: u16 = 0x4000;

    /// The error is rounded up, and the multiplier is never zero.
    pub fn new(quality: ClockQuality, format: Format) -> Self {
        let micros = (quality.error.clamp(1, 1000 * SECOND) as u64).div_ceil(1000);
        let units = (micros << 32).div_ceil(1_000_000);
        let mut scale = (u64::BITS - units.leading_zeros()).saturating_sub(8);
        if units.div_ceil(1 << scale) > 0xff {
            scale += 1;
        }
        let synchronized = if quality.is_true_in(format) { Self::SYNCHRONIZED } else { 0 };
        let ptp = if format == Format::Ptp { Self::PTP } else { 0 };
        Self(synchronized | ptp | (scale as u16) << 8 | units.div_ceil(1 << scale) as u16)
    }

    pub fn is_synchronized(self) -> bool {
        self.0 & Self::SYNCHRONIZED != 0
    }

    pub fn format(self) -> Format {
        if self.0 & Self::PTP == 0 { Format::Ntp } else { Format::Ptp }
    }

    pub fn error(self) -> Nanos {
        let units = u128::from(self.0 & 0xff) << (self.0 >> 8 & 0x3f);
        Nanos::try_from((units * SECOND as u128) >> 32).unwrap_or(Nanos::MAX)
    }
}

impl ClockQuality {
    /// Whether this clock can write and read true time in `format`. PTP's needs the offset of TAI.
    pub fn is_true_in(self, format: Format) -> bool {
        self.synchronized && (format == Format::Ntp || self.tai_offset != 0)
    }
}

/// A time of the management side, as YANG's `date-and-time`.
pub(crate) fn date_and_time(time: DateTime<chrono::Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Micros, true)
}

/// A span of time in its two largest units, such as "3 h 20 min". Below a minute it has milliseconds.
pub(crate) fn in_words(span: Nanos) -> String {
    let units = [(DAY, "d"), (HOUR, "h"), (MINUTE, "min"), (SECOND, "s")];
    match units.windows(2).find(|pair| span >= pair[0].0) {
        Some(&[(large, name), (small, _)]) if span % large < small => format!("{} {name}", span / large),
        Some(&[(large, first), (small, second)]) => {
            format!("{} {first} {} {second}", span / large, span % large / small)
        }
        _ if (1..MILLISECOND).contains(&span) => "under 1 ms".to_owned(),
        _ => format!("{} s", (span / MILLISECOND) as f64 / 1000.0),
    }
}

pub(crate) fn nanos(duration: Duration) -> Nanos {
    Nanos::try_from(duration.as_nanos()).unwrap_or(Nanos::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Timestamp {
        text.parse().unwrap()
    }

    #[test]
    fn known_timestamps_in_both_directions() {
        let time = at("2000-01-01T00:00:00.5Z");
        assert_eq!(Format::Ntp.encode(time, 37), 0xbc17_c200_8000_0000);
        assert_eq!(Format::Ntp.decode(0xbc17_c200_8000_0000, time, 37), time);
        assert_eq!(Format::Ptp.encode(time, 37), (946_684_837 << 32) + 500_000_000);
        assert_eq!(Format::Ptp.decode((946_684_837 << 32) + 500_000_000, time, 37), time);
    }

    #[test]
    fn no_nanosecond_is_lost_in_the_ntp_fraction() {
        for nanos in [0, 1, 2, 333_333_333, 999_999_999] {
            let time = at("2026-01-01T00:00:00Z") + nanos;
            assert_eq!(Format::Ntp.decode(Format::Ntp.encode(time, 0), time, 0), time);
        }
    }

    #[test]
    fn the_ntp_rollover_is_resolved_against_the_local_clock() {
        let before = at("2036-02-07T06:28:15Z");
        let after = at("2036-02-07T06:28:17Z");
        assert_eq!(Format::Ntp.encode(after, 0), 1 << 32);
        assert_eq!(Format::Ntp.decode(1 << 32, before, 0), after);
        assert_eq!(Format::Ntp.decode(0xffff_ffff << 32, after, 0), before);
    }

    #[test]
    fn error_estimates_round_up_and_never_have_multiplier_zero() {
        for error in [0, 1, 999, 61_000, 1_000_000, 16 * SECOND] {
            let estimate = ErrorEstimate::new(ClockQuality { error, ..Default::default() }, Format::Ntp);
            assert_ne!(estimate.0 & 0xff, 0);
            assert!((error..=error + error / 100 + 1010).contains(&estimate.error()), "{error}");
        }
        let second = ClockQuality { synchronized: true, error: SECOND, tai_offset: 37 };
        assert_eq!(ErrorEstimate::new(second, Format::Ptp).0, 0xc000 | 25 << 8 | 128);
    }

    #[test]
    fn ptp_time_is_not_called_synchronized_without_the_tai_offset() {
        let quality = ClockQuality { synchronized: true, error: 1000, tai_offset: 0 };
        assert!(ErrorEstimate::new(quality, Format::Ntp).is_synchronized());
        assert!(!ErrorEstimate::new(quality, Format::Ptp).is_synchronized());
    }

    #[test]
    fn a_span_in_words_has_its_two_largest_units() {
        let spans = [0, 5, 12_500_400_000, MINUTE, 3 * HOUR + 20 * MINUTE + SECOND, 31 * DAY + MINUTE];
        assert_eq!(spans.map(in_words), ["0 s", "under 1 ms", "12.5 s", "1 min", "3 h 20 min", "31 d"]);
    }

    #[test]
    fn far_dates_saturate() {
        assert_eq!(at("9999-12-31T23:59:59Z"), Timestamp(Nanos::MAX));
    }
}
