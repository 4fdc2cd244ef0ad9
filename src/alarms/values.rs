//! Converts between the list's types and the values of `ietf-alarms`.

use super::alarm::{OperatorChange, OperatorState, StatusChange};
use super::{AlarmKey, AlarmType, Severity};
use crate::yang::Key;
use crate::yang::model::ietf_alarms::alarms::alarm_list::alarm;
use crate::yang::model::ietf_alarms::groupings::{alarm_state_change_parameters, operator_parameters};
use crate::yang::model::ietf_alarms::{self as model, SeverityWithClear, WritableOperatorState};
use crate::yang::typed::convert;

impl AlarmKey {
    /// The key of its entry, in either list.
    pub(super) fn to_entry_key(&self) -> Key {
        alarm::key(&self.resource, self.alarm_type.identity(), &self.qualifier)
    }

    pub(super) fn from_entry_key(key: &Key) -> Option<Self> {
        let mut values = key.values();
        Some(Self {
            resource: values.next()?.to_owned(),
            alarm_type: AlarmType::from_identity(values.next()?)?,
            qualifier: values.next()?.to_owned(),
        })
    }
}

impl StatusChange {
    pub fn write(&self, out: &mut alarm_state_change_parameters::Writer) {
        let severity = match self.severity {
            None => SeverityWithClear::Cleared,
            Some(Severity::Indeterminate) => SeverityWithClear::Indeterminate,
            Some(Severity::Warning) => SeverityWithClear::Warning,
            Some(Severity::Minor) => SeverityWithClear::Minor,
            Some(Severity::Major) => SeverityWithClear::Major,
            Some(Severity::Critical) => SeverityWithClear::Critical,
        };
        out.time(self.time).perceived_severity(severity).alarm_text(&self.text);
    }
}

impl OperatorChange {
    pub fn write(&self, out: &mut operator_parameters::Writer) {
        out.time(self.time).operator(&self.operator).state(self.state).text(self.text.as_ref());
    }
}

convert!(Severity => model::Severity: Indeterminate, Warning, Minor, Major, Critical);
convert!(model::Severity => Severity: Indeterminate, Warning, Minor, Major, Critical);
convert!(OperatorState => model::OperatorState: None, Ack, Closed, Shelved, UnShelved);
convert!(model::OperatorState => OperatorState: None, Ack, Closed, Shelved, UnShelved);
convert!(WritableOperatorState => OperatorState: None, Ack, Closed);
