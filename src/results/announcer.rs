//! Turns the changes that a test's monitor has found into notifications and alarms.

use std::collections::HashMap;
use std::sync::Arc;

use super::agent_alarms;
use super::monitor::{Change, Changes, Snapshot, Verdict};
use super::state;
use super::status::Health;
use super::test::Test;
use super::thresholds::{Metric, Threshold, ThresholdChange};
use crate::alarms::{AGENT, AlarmKey, AlarmType, Alarms, Severity, Update};
use crate::datastore::Notifier;
use crate::yang::{Path, Schema};

/// The health that raises each, and its severity.
const HEALTH_ALARMS: [(Health, AlarmType, Severity); 2] = [
    (Health::Down, AlarmType::TestDown, Severity::Critical),
    (Health::Failed, AlarmType::TestFailed, Severity::Major),
];

const THRESHOLD_ALARMS: [AlarmType; 2] = [AlarmType::ThresholdCrossed, AlarmType::DscpRemarked];

pub(super) struct Announcer {
    pub notifier: Notifier,
    schema: Arc<Schema>,
    pub alarms: Arc<Alarms>,
    /// For the next [`Self::update_alarms`].
    updates: Vec<Update>,
}

/// What the alarms of one test have in common.
struct Subject {
    resource: String,
    alt_resource: Option<String>,
    title: String,
}

impl Announcer {
    pub fn new(notifier: Notifier, schema: Arc<Schema>, alarms: Arc<Alarms>) -> Self {
        Self { notifier, schema, alarms, updates: Vec::new() }
    }

    pub fn changes(&mut self, test: &Test, changes: Changes, snapshot: &Snapshot) {
        let subject = self.subject(test, snapshot);
        for change in changes.list {
            match change {
                Change::Health { verdict, previous } => {
                    self.notifier.publish(|root| {
                        state::health_change(root, test, &snapshot.definition, &verdict, previous);
                    });
                    self.updates.extend(subject.health(&verdict));
                }
                Change::Threshold(change) => {
                    test.kind.announce_threshold(&test.id, &change, &self.notifier);
                    self.updates.extend(subject.threshold(&change));
                }
                Change::Path(change) => test.kind.announce_path(&test.id, &change, &self.notifier),
            }
        }
        if changes.rewords_alarms {
            self.updates.extend(subject.health(&snapshot.verdict));
            for threshold in &snapshot.definition.thresholds {
                let crossing = snapshot.crossings.get(&threshold.name).filter(|crossing| crossing.raised);
                self.updates.extend(crossing.map(|it| subject.crossed(threshold, &threshold.describe(it))));
            }
        }
    }

    pub fn removal(&mut self, test: &Test, snapshot: &Snapshot) {
        let subject = self.subject(test, snapshot);
        self.updates.extend(HEALTH_ALARMS.map(|(_, alarm, _)| subject.clear(alarm, "", " was deleted")));
    }

    /// Clears the stored alarms that none of `tests` accounts for, as when a restart has undone a commit.
    pub fn clear_outdated(&mut self, tests: &[Arc<Test>]) {
        self.update_alarms();
        let mut raised = self.alarms.raised();
        raised.retain(|key| key.resource != AGENT);
        if raised.is_empty() {
            return;
        }
        let tests: HashMap<_, _> = tests.iter().map(|test| (self.resource(test), test)).collect();
        for key in raised {
            let stands = tests.get(&key.resource).map(|test| test.snapshot()).is_some_and(|snapshot| {
                match THRESHOLD_ALARMS.contains(&key.alarm_type) {
                    true => snapshot.crossings.get(&key.qualifier).is_some_and(|crossing| crossing.raised),
                    false => {
                        snapshot.verdict.health.is_broken() || snapshot.verdict.health == Health::Pending
                    }
                }
            });
            if !stands {
                let text = "The agent has restarted, and the alarm no longer applies.".to_owned();
                self.updates.push(Update::Clear { key, text });
            }
        }
    }

    /// Whether an alarm stands that only a look at the clock or the disk can clear.
    pub fn has_agent_alarm(&self) -> bool {
        agent_alarms::keys().iter().any(|key| self.alarms.is_raised(key))
    }

    pub fn extend(&mut self, updates: Vec<Update>) {
        self.updates.extend(updates);
    }

    pub fn update_alarms(&mut self) {
        self.alarms.update(std::mem::take(&mut self.updates));
    }

    fn subject(&self, test: &Test, snapshot: &Snapshot) -> Subject {
        let configuration = Path::to_entry(&self.schema, test.kind.model().configuration, &[&test.id]);
        Subject {
            resource: self.resource(test),
            alt_resource: configuration.and_then(instance_identifier),
            title: snapshot.definition.title(test.protocol(), &test.id),
        }
    }

    /// The test's entry in `/tests`, or else its name in words.
    fn resource(&self, test: &Test) -> String {
        let entry = Path::to_entry(&self.schema, state::TEST_LIST, &[test.protocol(), &test.id]);
        entry.and_then(instance_identifier).unwrap_or_else(|| format!("{} test {}", test.protocol(), test.id))
    }
}

impl Subject {
    /// A pending test has yet to show that its fault is gone, so its alarm stays.
    fn health(&self, Verdict { health, reason, .. }: &Verdict) -> Vec<Update> {
        let verb = if *health == Health::Failed { "has" } else { "is" };
        let predicate = match reason {
            Some(reason) => format!(" {verb} {health}: {reason}"),
            None => format!(" {verb} {health}"),
        };
        let alarms = HEALTH_ALARMS.into_iter().filter(|_| *health != Health::Pending);
        let update = |(raised_by, alarm, severity)| match raised_by == *health {
            true => self.raise(alarm, "", severity, &predicate),
            false => self.clear(alarm, "", &predicate),
        };
        alarms.map(update).collect()
    }

    fn threshold(&self, change: &ThresholdChange) -> Vec<Update> {
        let ThresholdChange { name, cause, .. } = change;
        let Some(cause) = cause else {
            let predicate = format!(": the threshold \"{name}\" or what it judges was changed or removed");
            return THRESHOLD_ALARMS.map(|alarm| self.clear(alarm, name, &predicate)).into();
        };
        let (threshold, description) = (&cause.threshold, cause.threshold.describe(&cause.crossing));
        vec![match cause.crossing.raised {
            true => self.crossed(threshold, &description),
            false => self.clear(threshold.alarm_type(), name, &format!(": {description}")),
        }]
    }

    fn crossed(&self, threshold: &Threshold, description: &str) -> Update {
        self.raise(threshold.alarm_type(), &threshold.name, threshold.severity, &format!(": {description}"))
    }

    fn raise(&self, alarm_type: AlarmType, qualifier: &str, severity: Severity, predicate: &str) -> Update {
        let (key, text) = (self.key(alarm_type, qualifier), format!("{}{predicate}", self.title));
        Update::Raise { key, severity, text, alt_resource: self.alt_resource.clone() }
    }

    fn clear(&self, alarm_type: AlarmType, qualifier: &str, predicate: &str) -> Update {
        Update::Clear { key: self.key(alarm_type, qualifier), text: format!("{}{predicate}", self.title) }
    }

    fn key(&self, alarm_type: AlarmType, qualifier: &str) -> AlarmKey {
        AlarmKey { resource: self.resource.clone(), alarm_type, qualifier: qualifier.to_owned() }
    }
}

impl Threshold {
    pub(super) fn alarm_type(&self) -> AlarmType {
        match self.metric {
            Metric::RemarkedPackets => AlarmType::DscpRemarked,
            _ => AlarmType::ThresholdCrossed,
        }
    }
}

/// Nothing if a key has both kinds of quote, which an instance identifier cannot hold.
fn instance_identifier(path: Path) -> Option<String> {
    (path.expressible().len() == path.len()).then(|| path.to_string())
}
