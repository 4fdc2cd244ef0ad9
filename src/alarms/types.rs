//! What the rest of the agent says about an alarm.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// What identifies an alarm (RFC 8632, Section 3.4).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct AlarmKey {
    /// An instance identifier as a `Path` displays it, or text that does not start with `/`.
    pub resource: String,
    pub alarm_type: AlarmType,
    pub qualifier: String,
}

/// The state that an alarm is to have.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Update {
    Raise { key: AlarmKey, severity: Severity, text: String, alt_resource: Option<String> },
    Clear { key: AlarmKey, text: String },
}

/// Mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Severity {
    Indeterminate,
    Warning,
    Minor,
    Major,
    Critical,
}

/// The concrete identities of `ippmd-alarms`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum AlarmType {
    TestDown,
    TestFailed,
    ThresholdCrossed,
    DscpRemarked,
    NotRecording,
    ClockLost,
}

/// A name that the modules do not have.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct UnknownName;

impl Severity {
    pub const ALL: [Self; 5] = [Self::Indeterminate, Self::Warning, Self::Minor, Self::Major, Self::Critical];

    pub fn name(self) -> &'static str {
        match self {
            Self::Indeterminate => "indeterminate",
            Self::Warning => "warning",
            Self::Minor => "minor",
            Self::Major => "major",
            Self::Critical => "critical",
        }
    }
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Severity {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, UnknownName> {
        Self::ALL.into_iter().find(|severity| severity.name() == name).ok_or(UnknownName)
    }
}

impl AlarmType {
    pub const ALL: [Self; 6] = [
        Self::TestDown,
        Self::TestFailed,
        Self::ThresholdCrossed,
        Self::DscpRemarked,
        Self::NotRecording,
        Self::ClockLost,
    ];

    /// The identity's name, without its module.
    pub fn name(self) -> &'static str {
        match self {
            Self::TestDown => "test-down",
            Self::TestFailed => "test-failed",
            Self::ThresholdCrossed => "threshold-crossed",
            Self::DscpRemarked => "dscp-remarked",
            Self::NotRecording => "not-recording",
            Self::ClockLost => "clock-lost",
        }
    }
}

impl fmt::Display for AlarmType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for AlarmType {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, UnknownName> {
        Self::ALL.into_iter().find(|alarm_type| alarm_type.name() == name).ok_or(UnknownName)
    }
}
