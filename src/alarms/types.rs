//! What the rest of the agent says about an alarm.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::yang::model::ietf_alarms;
use crate::yang::model::ippmd_alarms::identities;

/// The resource of the agent's own alarms.
pub(crate) const AGENT: &str = "ippmd";

/// What identifies an alarm (RFC 8632, Section 3.4). LMAP stores its serialised form.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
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
    CertificateExpiring,
}

/// A name that the modules do not have.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct UnknownName;

impl Severity {
    pub const ALL: [Self; 5] = [Self::Indeterminate, Self::Warning, Self::Minor, Self::Major, Self::Critical];

    pub fn name(self) -> &'static str {
        ietf_alarms::Severity::from(self).name()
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
    pub const ALL: [Self; 7] = [
        Self::TestDown,
        Self::TestFailed,
        Self::ThresholdCrossed,
        Self::DscpRemarked,
        Self::NotRecording,
        Self::ClockLost,
        Self::CertificateExpiring,
    ];

    /// The identity's name, without its module.
    pub fn name(self) -> &'static str {
        self.identity().trim_start_matches("ippmd-alarms:")
    }

    /// As `module:name`.
    pub(super) fn identity(self) -> &'static str {
        match self {
            Self::TestDown => identities::TEST_DOWN,
            Self::TestFailed => identities::TEST_FAILED,
            Self::ThresholdCrossed => identities::THRESHOLD_CROSSED,
            Self::DscpRemarked => identities::DSCP_REMARKED,
            Self::NotRecording => identities::NOT_RECORDING,
            Self::ClockLost => identities::CLOCK_LOST,
            Self::CertificateExpiring => identities::CERTIFICATE_EXPIRING,
        }
    }

    pub(super) fn from_identity(identity: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|alarm_type| alarm_type.identity() == identity)
    }

    /// Whether the alarm's resource is a test, as opposed to the agent.
    pub(super) fn is_test_alarm(self) -> bool {
        !matches!(self, Self::NotRecording | Self::ClockLost | Self::CertificateExpiring)
    }

    pub(super) fn is_derived_from_or_self(self, identity: &str) -> bool {
        let base = if self.is_test_alarm() { identities::TEST_ALARM } else { identities::AGENT_ALARM };
        [self.identity(), base, ietf_alarms::identities::ALARM_TYPE_ID].contains(&identity)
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
