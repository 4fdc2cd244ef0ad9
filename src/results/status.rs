//! What a system says of a test, and the health that is made of it.

use std::fmt;
use std::sync::Arc;

use serde::Deserialize;

use crate::stats::Availability;
use crate::time::{Monotonic, Nanos};

/// The verdict on a test. `docs/health.md` defines each. They are in order from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Health {
    Down,
    Failed,
    Degraded,
    Pending,
    Ok,
    Stopped,
}

/// Whether a test runs, and why not. A system says only this: it cannot call a test healthy.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Status {
    pub(super) activity: Activity,
    /// Decides the health at once.
    pub(super) fault: Option<Fault>,
    /// What is to blame if the result turns out overdue.
    pub(super) obstacle: Option<Fault>,
    /// Why probes do not leave, which explains a path that is found down.
    pub(super) send_error: Option<Arc<str>>,
    /// The longest that a result may take, from the start or from the result before.
    pub(super) period: Nanos,
    /// How much longer the first result may take.
    pub(super) first_result_slack: Nanos,
    /// A start that lies ahead.
    pub(super) starts_at: Option<Monotonic>,
    /// The far end has refused the test since then, and the time is unavailable.
    pub(super) refused_since: Option<Monotonic>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Activity {
    Running,
    Scheduled,
    Waiting,
    Idle,
    Disabled,
}

/// Why there are no results, by whose side the cause is on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Fault {
    Agent(Arc<str>),
    FarEnd(Arc<str>),
}

impl Status {
    /// The configuration turns it off.
    pub const DISABLED: Self = Self::new(Activity::Disabled, 0);

    /// It has finished its runs, or was stopped.
    pub const IDLE: Self = Self::new(Activity::Idle, 0);

    /// It is measuring, and gives a result at least every `period`.
    pub fn running(period: Nanos) -> Self {
        Self::new(Activity::Running, period)
    }

    /// As [`Self::running`], before a run or between two.
    pub fn scheduled(period: Nanos) -> Self {
        Self::new(Activity::Scheduled, period)
    }

    /// It should run, and cannot.
    pub fn waiting(fault: Fault) -> Self {
        Self::new(Activity::Waiting, 0).with_fault(fault)
    }

    /// The far end has refused the test since that moment, or has not answered its request.
    pub fn refused(reason: Arc<str>, since: Monotonic) -> Self {
        Self { refused_since: Some(since), ..Self::waiting(Fault::FarEnd(reason)) }
    }

    /// The period counts from that moment at the earliest.
    pub fn starting_at(self, starts_at: Option<Monotonic>) -> Self {
        Self { starts_at, ..self }
    }

    pub fn with_fault(self, fault: Fault) -> Self {
        Self { fault: Some(fault), ..self }
    }

    /// Names what holds the test up. That is no fault unless it lasts until the result is overdue.
    pub fn with_obstacle(self, obstacle: Fault) -> Self {
        Self { obstacle: Some(obstacle), ..self }
    }

    /// Drops the sliding window that was kept from the last run, unless the next run will go on with it. A
    /// refusal reaches back over the slots of high loss that it ends with.
    pub fn settle_window(&mut self, is_restart: bool, window: &mut Option<Box<Availability>>) {
        if let Some(window) = window.take_if(|_| is_restart || !self.is_measuring()) {
            self.refused_since = self.refused_since.map(|since| window.outage_start(since));
        }
    }

    /// Whether results are to be expected.
    pub(super) fn is_measuring(&self) -> bool {
        matches!(self.activity, Activity::Running | Activity::Scheduled) && self.fault.is_none()
    }

    const fn new(activity: Activity, period: Nanos) -> Self {
        Self {
            activity,
            fault: None,
            obstacle: None,
            send_error: None,
            period,
            first_result_slack: 0,
            starts_at: None,
            refused_since: None,
        }
    }
}

impl Fault {
    pub fn agent(reason: impl Into<Arc<str>>) -> Self {
        Self::Agent(reason.into())
    }

    pub fn far_end(reason: impl Into<Arc<str>>) -> Self {
        Self::FarEnd(reason.into())
    }

    pub fn reason(&self) -> &Arc<str> {
        let (Self::Agent(reason) | Self::FarEnd(reason)) = self;
        reason
    }

    pub(super) fn health(&self) -> Health {
        match self {
            Self::Agent(_) => Health::Failed,
            Self::FarEnd(_) => Health::Down,
        }
    }
}

impl Health {
    pub const ALL: [Self; 6] =
        [Self::Down, Self::Failed, Self::Degraded, Self::Pending, Self::Ok, Self::Stopped];

    pub fn name(self) -> &'static str {
        ["down", "failed", "degraded", "pending", "ok", "stopped"][self as usize]
    }

    /// Whether a fresh result shows the path to be available.
    pub fn is_up(self) -> bool {
        matches!(self, Self::Ok | Self::Degraded)
    }

    /// Whether the test should give results, and does not.
    pub fn is_broken(self) -> bool {
        matches!(self, Self::Down | Self::Failed)
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
