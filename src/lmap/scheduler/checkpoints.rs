//! The few facts that the scheduler needs after a restart and cannot work out from the clock.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::alarms::AlarmKey;
use crate::lmap::config::Name;
use crate::time::Timestamp;

/// What a [`Mark`] is about. The serialised forms of both are stored.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(in crate::lmap) enum Subject {
    /// Marked while the controller is lost.
    Controller,
    /// Marked once this event has fired.
    Immediate(Name),
    /// The latest change of this suppression that the wall clock did not bring about.
    Suppression(Name),
    /// Marked from when this event acts on the raise of this alarm until it acts on its clear.
    Alarm(Name, Arc<AlarmKey>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::lmap) struct Mark {
    pub time: Timestamp,
    pub active: bool,
}

pub(in crate::lmap) type Marks = HashMap<Subject, Mark>;

/// New marks, and `None` for those that are gone.
pub(in crate::lmap) type Changes = HashMap<Subject, Option<Mark>>;

pub(super) struct Checkpoints {
    pub marks: Marks,
    pub unsaved: Changes,
}

impl Checkpoints {
    pub fn get(&self, subject: &Subject) -> Option<Mark> {
        self.marks.get(subject).copied()
    }

    pub fn set(&mut self, subject: Subject, time: Timestamp, active: bool) {
        self.unsaved.insert(subject.clone(), Some(Mark { time, active }));
        self.marks.insert(subject, Mark { time, active });
    }

    /// Returns whether the subject had a mark.
    pub fn forget(&mut self, subject: Subject) -> bool {
        let had = self.marks.remove(&subject).is_some();
        if had {
            self.unsaved.insert(subject, None);
        }
        had
    }
}
