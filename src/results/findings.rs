//! What has been found about a test and outlasts a restart. Fields may be added, and never renamed.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::figures::Figures;
use super::status::Health;
use super::thresholds::Crossings;
use crate::stats::{Percent, Spread};
use crate::time::{Nanos, Timestamp};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    #[serde(rename = "latest", skip_serializing)]
    round_trip: Option<Box<RoundTrip>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PathChange {
    pub available: bool,
    pub since: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct HealthSince {
    pub health: Health,
    pub since: Timestamp,
}

/// The interval that closed last.
#[derive(Clone, Debug, Serialize, Deserialize)]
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
    pub fn parse(text: &str) -> Self {
        let mut findings: Self = serde_json::from_str(text).unwrap_or_default();
        if let Some(round_trip) = findings.round_trip.take() {
            findings.latest = Some(Arc::new(Latest::from(*round_trip)));
        }
        findings.announced_path = findings.announced_path.or(findings.path);
        findings
    }

    /// A path is taken to be available until it is found not to be.
    pub fn is_available(&self) -> bool {
        self.path.is_none_or(|path| path.available)
    }
}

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
        let findings = Findings::parse(&serde_json::to_string(&Findings::parse(released)).unwrap());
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
