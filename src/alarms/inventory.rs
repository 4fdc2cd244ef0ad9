//! The types of alarm that can be raised (RFC 8632, Section 4.2).

use std::sync::Arc;

use imbl::OrdMap;
use parking_lot::Mutex;

use super::{AlarmType, Severity};

/// An identity and a qualifier.
pub(super) type Entry = (AlarmType, Arc<str>);

pub(super) struct Inventory(Mutex<Entries>);

struct Entries {
    /// How many declarations each entry has.
    declared: OrdMap<Entry, usize>,
    /// The same, when a change was last looked for.
    known: OrdMap<Entry, usize>,
}

/// Keeps a type of alarm in the inventory for as long as it lives.
#[must_use]
pub(crate) struct Declaration {
    inventory: Arc<Inventory>,
    entry: Entry,
}

impl Inventory {
    /// It starts with the types that take no qualifier, and never loses those.
    pub fn new() -> Self {
        let fixed = AlarmType::ALL.into_iter().filter(|alarm_type| !alarm_type.takes_qualifier());
        let declared: OrdMap<Entry, usize> =
            fixed.map(|alarm_type| ((alarm_type, Arc::from("")), 1_usize)).collect();
        Self(Mutex::new(Entries { known: declared.clone(), declared }))
    }

    pub fn declare(self: &Arc<Self>, alarm_type: AlarmType, qualifier: &str) -> Declaration {
        let entry = (alarm_type, Arc::from(qualifier));
        *self.0.lock().declared.entry(entry.clone()).or_default() += 1;
        Declaration { inventory: self.clone(), entry }
    }

    pub fn entries(&self) -> Vec<Entry> {
        let declared = self.0.lock().declared.clone();
        declared.keys().cloned().collect()
    }

    pub fn contains(&self, entry: &Entry) -> bool {
        self.0.lock().declared.contains_key(entry)
    }

    /// Whether the entries are others than at the last call.
    pub fn take_change(&self) -> bool {
        let mut entries = self.0.lock();
        let declared = entries.declared.clone();
        let known = std::mem::replace(&mut entries.known, declared.clone());
        drop(entries);
        known.diff(&declared).any(|item| !matches!(item, imbl::ordmap::DiffItem::Update { .. }))
    }
}

impl Drop for Declaration {
    fn drop(&mut self) {
        let declared = &mut self.inventory.0.lock().declared;
        match declared.get_mut(&self.entry) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(declared.remove(&self.entry)),
        }
    }
}

impl AlarmType {
    fn takes_qualifier(self) -> bool {
        matches!(self, Self::ThresholdCrossed | Self::DscpRemarked | Self::CertificateExpiring)
    }

    /// Those that it can have.
    pub(super) fn severities(self) -> &'static [Severity] {
        match self {
            Self::TestDown => &[Severity::Critical],
            Self::TestFailed | Self::NotRecording => &[Severity::Major],
            Self::ClockLost => &[Severity::Minor],
            Self::CertificateExpiring => &[Severity::Warning, Severity::Major],
            // The threshold sets it.
            Self::ThresholdCrossed | Self::DscpRemarked => &Severity::ALL,
        }
    }

    /// What it means, and what to do about it.
    pub(super) fn description(self) -> &'static str {
        match self {
            Self::TestDown => {
                "The test's path is unavailable, or its far end refuses it or does not answer. Check the path, \
                 and that the far end runs and admits this agent."
            }
            Self::TestFailed => {
                "The agent cannot run the test, or its result is overdue. The alarm's text names what is \
                 lacking, such as an address, a port or a key."
            }
            Self::ThresholdCrossed => {
                "A result of the test is beyond the threshold that the qualifier names. Look for congestion, \
                 errors or a new route on the path."
            }
            Self::DscpRemarked => {
                "The test's packets arrive with another DSCP than they were sent with, more often than the \
                 threshold that the qualifier names allows. Check the QoS policies along the path."
            }
            Self::NotRecording => {
                "Results are measured but cannot be stored. Check that the state folder can be written and \
                 that its disk has room."
            }
            Self::ClockLost => {
                "The clock is no longer synchronised, so one-way delays cannot be trusted. Check NTP or PTP on \
                 the agent's host."
            }
            Self::CertificateExpiring => {
                "A certificate in the file of the setting that the qualifier names expires within 30 days, or \
                 has expired. Replace it, and reload the agent."
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_stays_until_its_last_declaration_goes() {
        let inventory = Arc::new(Inventory::new());
        let slow = (AlarmType::ThresholdCrossed, Arc::from("slow"));
        let first = inventory.declare(slow.0, "slow");
        assert!(inventory.take_change());
        let second = inventory.declare(slow.0, "slow");
        assert!(!inventory.take_change());
        drop(first);
        assert!(inventory.contains(&slow) && !inventory.take_change());
        drop(second);
        assert!(!inventory.contains(&slow) && inventory.take_change());
        assert!(!inventory.take_change());
    }

    #[test]
    fn what_comes_and_goes_unseen_is_no_change() {
        let inventory = Arc::new(Inventory::new());
        drop(inventory.declare(AlarmType::DscpRemarked, "voice"));
        drop(inventory.declare(AlarmType::TestDown, ""));
        assert!(!inventory.take_change());
        let names: Vec<_> = inventory.entries().iter().map(|(alarm_type, _)| alarm_type.name()).collect();
        assert_eq!(names, ["test-down", "test-failed", "not-recording", "clock-lost"]);
    }
}
