//! What has been found about a test and outlasts a restart. The JSON is what format 1 stored, so no field is renamed.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::Deserialize;

use super::figures::Figures;
use super::series::from_record;
use super::status::Health;
use super::thresholds::Crossings;
use crate::compact::{self, Compact, Reader, Writer, compact_enum, compact_struct};
use crate::stats::{Percent, Spread};
use crate::time::{Nanos, Timestamp};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Findings {
    /// The latest change that the sliding window found.
    pub path: Option<PathChange>,
    /// The latest change that subscribers were told, which may also be a refusal or its end.
    pub announced_path: Option<PathChange>,
    pub alarms: Crossings,
    #[serde(rename = "latest-figures")]
    pub latest: Option<Arc<Latest>>,
    /// The test has been broken since `latest`, or has had its ends edited.
    pub is_latest_outdated: bool,
    pub health: Option<HealthSince>,
    /// Time in which the far end refused the test. The next interval reports it.
    pub unreported_outage: Nanos,
    #[serde(rename = "latest")]
    round_trip: Option<Box<RoundTrip>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub(crate) struct PathChange {
    pub available: bool,
    pub since: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub(super) struct HealthSince {
    pub health: Health,
    pub since: Timestamp,
}

/// The interval that closed last.
#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Latest {
    pub id: u32,
    pub figures: Figures,
}

/// The latest interval as release 0.1.0 stored it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct RoundTrip {
    id: u32,
    end_time: Option<Timestamp>,
    reflector: Option<SocketAddr>,
    sent: u64,
    lost: u64,
    loss: Option<Percent>,
    delay: Option<Spread>,
    variation: Option<Nanos>,
    percentiles: Vec<(Percent, Nanos)>,
    one_way: Option<[Nanos; 2]>,
}

impl Findings {
    /// A test that has nothing stored starts with none.
    pub fn parse(record: &[u8]) -> Self {
        let mut findings: Self = from_record(record).unwrap_or_default();
        if let Some(round_trip) = findings.round_trip.take() {
            findings.latest = Some(Arc::new(Latest::from(*round_trip)));
        }
        findings.announced_path = findings.announced_path.or(findings.path);
        findings
    }

    /// The latest interval is in the history too. It is repeated here only `with_latest`, since findings are
    /// written with every interval.
    pub fn to_record(&self, with_latest: bool) -> Vec<u8> {
        compact::to_bytes(&Self { latest: self.latest.clone().filter(|_| with_latest), ..self.clone() })
    }

    /// Takes the newest interval of the history for the latest, unless it has a later one.
    pub fn with_latest(mut self, newest: Option<Latest>) -> Self {
        if let Some(newest) =
            newest.filter(|newest| self.latest.as_ref().is_none_or(|own| own.id < newest.id))
        {
            self.latest = Some(Arc::new(newest));
        }
        self
    }

    /// For a test that comes back after its deletion, which cleared its alarms.
    pub fn without_alarms(&self) -> Self {
        Self { alarms: Crossings::default(), health: None, ..self.clone() }
    }

    /// A path is taken to be available until it is found not to be.
    pub fn is_available(&self) -> bool {
        self.path.is_none_or(|path| path.available)
    }
}

impl Compact for Findings {
    fn write(&self, out: &mut Writer) {
        let Self {
            path,
            announced_path,
            alarms,
            latest,
            is_latest_outdated,
            health,
            unreported_outage,
            round_trip: _,
        } = self;
        out.put(path).put(announced_path).put(alarms).put(latest).put(is_latest_outdated);
        out.put(health).put(unreported_outage);
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            path: input.take()?,
            announced_path: input.take()?,
            alarms: input.take()?,
            latest: input.take()?,
            is_latest_outdated: input.take()?,
            health: input.take()?,
            unreported_outage: input.take()?,
            round_trip: None,
        })
    }
}

compact_struct!(PathChange { available, since });
compact_struct!(HealthSince { health, since });
compact_struct!(Latest { id, figures });
compact_enum!(Health { Ok = 0, Pending = 1, Stopped = 2, Degraded = 3, Down = 4, Failed = 5 });

impl From<RoundTrip> for Latest {
    fn from(old: RoundTrip) -> Self {
        let mut figures = Figures {
            end_time: old.end_time.unwrap_or_default(),
            reflector: old.reflector,
            sent: old.sent,
            received: old.sent.saturating_sub(old.lost),
            ..Figures::default()
        };
        let two_way = &mut figures.directions.two_way;
        two_way.lost = Some(old.lost);
        two_way.loss = old.loss;
        two_way.delay = old.delay.map(Into::into).unwrap_or_default();
        two_way.delay.percentiles = old.percentiles;
        two_way.variation.avg = old.variation;
        figures.directions.forward.delay.avg = old.one_way.map(|[forward, _]| forward);
        figures.directions.backward.delay.avg = old.one_way.map(|[_, backward]| backward);
        Self { id: old.id, figures }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_findings_of_the_first_release_are_read_whole_and_written_back() {
        let released = r#"{"path":{"available":false,"since":"2026-12-21T17:00:00Z"},
            "alarms":{"lossy":{"raised":true,"since":"2026-12-21T17:37:14Z","value":20.0}},
            "latest":{"id":9,"end-time":"2026-12-21T17:37:14Z","reflector":"127.0.0.1:862","sent":5,"lost":1,
            "loss":20.0,"delay":{"min":7,"avg":8,"max":9},"variation":2,"percentiles":[[95.0,9]],"one-way":[3,5]}}"#;
        let findings = Findings::parse(&Findings::parse(released.as_bytes()).to_record(true));
        assert!(!findings.is_available());
        assert_eq!(findings.alarms.raised().collect::<Vec<_>>(), ["lossy"]);
        let Latest { id, figures } = &*findings.latest.unwrap();
        let (two_way, backward) = (&figures.directions.two_way, &figures.directions.backward);
        assert_eq!((*id, figures.sent, two_way.lost, two_way.loss), (9, 5, Some(1), Some(20.0.into())));
        assert_eq!(
            (two_way.delay.max, two_way.variation.avg, backward.delay.avg),
            (Some(9), Some(2), Some(5))
        );
        assert_eq!(two_way.delay.percentiles, [(95.0.into(), 9)]);
    }
}
