//! Alarms as LMAP sees them: which ones an event takes, and what its tasks are told.

use std::sync::Arc;

use crate::alarms::{AlarmType, Severity, Status, parse_pattern};
use crate::results::{Definition, Results, Selection};
use crate::time::{Nanos, SECOND};
use crate::yang::model::ietf_lmap_control::lmap::events::event::alarm::{self, FireOn};
use crate::yang::typed::convert;
use crate::yang::{Error, Pattern};

/// Starts the name of the detail that is a label of the test.
pub(super) const LABEL: &str = "label-";

/// The name and value of each thing that is known of an alarm. Programs and reports rely on the names.
pub(super) type Details = Vec<(String, String)>;

/// An alarm at one moment.
#[derive(Clone, Debug)]
pub(super) struct Alarm {
    pub status: Status,
    /// `None` for an alarm of the agent itself, or of a test that is gone.
    pub test: Option<Arc<AlarmedTest>>,
}

#[derive(Debug)]
pub(super) struct AlarmedTest {
    pub protocol: &'static str,
    pub id: String,
    pub definition: Arc<Definition>,
}

/// The `alarm` of an event.
pub(super) struct AlarmRule {
    pub hold_down: Nanos,
    fire_on: FireOn,
    types: Vec<alarm::AlarmType>,
    qualifier: Option<Pattern>,
    minimum_severity: Severity,
    tests: Selection,
}

impl Alarm {
    pub fn new(status: Status, results: &Results) -> Self {
        let test = results.test_by_resource(&status.key.resource).map(|test| AlarmedTest {
            protocol: test.protocol(),
            id: test.id().to_owned(),
            definition: test.definition(),
        });
        Self { status, test: test.map(Arc::new) }
    }

    pub fn details(&self) -> Details {
        let Status { key, is_raised, severity, time, text, .. } = &self.status;
        let test = self.test.as_deref();
        let definition = test.map(|test| &*test.definition);
        let fixed = [
            ("state", Some(if *is_raised { "raised" } else { "cleared" }.to_owned())),
            ("type", Some(key.alarm_type.to_string())),
            ("qualifier", Some(key.qualifier.clone()).filter(|qualifier| !qualifier.is_empty())),
            ("severity", Some(severity.to_string())),
            ("time", Some(time.to_string())),
            ("resource", Some(key.resource.clone())),
            ("text", Some(text.clone())),
            ("protocol", test.map(|test| test.protocol.to_owned())),
            ("test", test.map(|test| test.id.clone())),
            ("description", definition.and_then(|it| it.description.clone())),
            ("source", definition.and_then(|it| it.ends.source.clone())),
            ("target", definition.and_then(|it| it.ends.target.clone())),
            ("network-instance", definition.and_then(|it| Some(it.ends.instance.name()?.to_string()))),
        ];
        let known = fixed.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
        let labels = definition.into_iter().flat_map(|it| &it.labels);
        known.chain(labels.map(|it| (format!("{LABEL}{}", it.identifier()), it.value.clone()))).collect()
    }
}

impl AlarmRule {
    pub fn read(given: alarm::Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            hold_down: Nanos::from(given.hold_down()) * SECOND,
            fire_on: given.fire_on(),
            types: given.alarm_type().collect(),
            qualifier: given.qualifier_match().map(parse_pattern).transpose()?,
            minimum_severity: given.minimum_severity().into(),
            tests: Selection::read(given.as_selection()),
        })
    }

    pub fn fires_on(&self, is_raise: bool) -> bool {
        self.fire_on != if is_raise { FireOn::Clear } else { FireOn::Raise }
    }

    /// Whether the alarm meets every condition, and is not shelved.
    pub fn takes(&self, Alarm { status, test }: &Alarm) -> bool {
        let takes_test = match test {
            Some(test) => self.tests.takes(test.protocol, &test.id, &test.definition.labels),
            None => self.tests.is_empty(),
        };
        takes_test
            && !status.is_shelved
            && status.severity >= self.minimum_severity
            && (self.types.is_empty() || self.types.contains(&status.key.alarm_type.into()))
            && self.qualifier.as_ref().is_none_or(|pattern| pattern.matches(&status.key.qualifier))
    }
}

convert!(AlarmType => alarm::AlarmType: TestDown, TestFailed, ThresholdCrossed, DscpRemarked, NotRecording, ClockLost, CertificateExpiring);
