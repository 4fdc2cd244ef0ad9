//! The alarms about the agent itself, whose troubles put every test's figures in doubt.

use crate::alarms::{AGENT, AlarmKey, AlarmType, Severity, Update};

/// What was last seen. Both are unknown at the start, when an alarm from before may stand.
#[derive(Default)]
pub(super) struct AgentAlarms {
    storage_fault: Option<Option<String>>,
    is_synchronized: Option<bool>,
}

impl AgentAlarms {
    /// A clock that has never been synchronized raises nothing: round trips do not need it to be.
    pub fn follow(&mut self, storage_fault: Option<String>, is_synchronized: bool) -> Vec<Update> {
        let mut updates = Vec::new();
        if self.storage_fault.as_ref() != Some(&storage_fault) {
            updates.push(match self.storage_fault.insert(storage_fault) {
                Some(cause) => raise(
                    AlarmType::NotRecording,
                    Severity::Major,
                    format!("Results are not being stored: {cause}. Tests and alarms go on."),
                ),
                None => clear(AlarmType::NotRecording, "Results are being stored again."),
            });
        }
        match (self.is_synchronized.replace(is_synchronized), is_synchronized) {
            (Some(true), false) => updates.push(raise(
                AlarmType::ClockLost,
                Severity::Minor,
                "The system clock is no longer synchronized, so one-way delay is neither shown nor judged. \
                 Check the time daemon and its sources."
                    .to_owned(),
            )),
            (None | Some(false), true) => {
                updates.push(clear(AlarmType::ClockLost, "The system clock is synchronized again."));
            }
            _ => {}
        }
        updates
    }
}

pub(super) fn keys() -> [AlarmKey; 2] {
    [AlarmType::NotRecording, AlarmType::ClockLost].map(key)
}

fn raise(alarm_type: AlarmType, severity: Severity, text: String) -> Update {
    Update::Raise { key: key(alarm_type), severity, text, alt_resource: None }
}

fn clear(alarm_type: AlarmType, text: &str) -> Update {
    Update::Clear { key: key(alarm_type), text: text.to_owned() }
}

fn key(alarm_type: AlarmType) -> AlarmKey {
    AlarmKey { resource: AGENT.to_owned(), alarm_type, qualifier: String::new() }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each look, whether it raised or cleared the alarm of this type.
    fn outcomes(wanted: AlarmType, looks: &[(Option<&str>, bool)]) -> Vec<Option<bool>> {
        let (mut alarms, mut outcomes) = (AgentAlarms::default(), Vec::new());
        for &(fault, is_synchronized) in looks {
            let updates = alarms.follow(fault.map(String::from), is_synchronized);
            outcomes.push(updates.iter().find_map(|update| match update {
                Update::Raise { key, .. } => (key.alarm_type == wanted).then_some(true),
                Update::Clear { key, .. } => (key.alarm_type == wanted).then_some(false),
            }));
        }
        outcomes
    }

    #[test]
    fn only_a_clock_that_was_synchronized_can_be_lost() {
        let looks = [false, false, true, true, false, false, true].map(|it| (None, it));
        let expected = [None, None, Some(false), None, Some(true), None, Some(false)];
        assert_eq!(outcomes(AlarmType::ClockLost, &looks), expected);
    }

    #[test]
    fn the_recording_alarm_follows_the_fault() {
        let looks = [None, None, Some("full"), Some("full"), Some("damaged"), None].map(|it| (it, true));
        let expected = [Some(false), None, Some(true), None, Some(true), Some(false)];
        assert_eq!(outcomes(AlarmType::NotRecording, &looks), expected);
    }
}
