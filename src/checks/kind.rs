//! Checks as kinds of test, and what is stored with each of their intervals.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Deserialize;

use super::state;
use crate::compact::{compact_enum, compact_struct};
use crate::datastore::Notifier;
use crate::net::Target;
use crate::results::{self, Figures, Kind, Model, Record, SessionParameters};
use crate::stats::{Cause, Outcomes, Summary};
use crate::time::{Nanos, Timestamp};
use crate::yang::model::ippmd_checks::checks::check;
use crate::yang::model::ippmd_checks::{self, checks};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub(crate) enum CheckKind {
    Icmp,
    Tcp,
    Dns,
    Http,
}

/// What was last seen of the target.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub(crate) struct TargetState {
    /// With port zero for ICMP.
    pub destination: Option<SocketAddr>,
    pub lookup_time: Option<Nanos>,
    pub status: Option<u16>,
    pub certificate_expiry: Option<Timestamp>,
}

/// Held only to copy. A packet thread only tries to lock it.
pub(crate) type SharedTargetState = Arc<Mutex<TargetState>>;

/// What an interval has beside the figures of any test.
#[derive(Deserialize)]
pub(super) struct Details {
    pub kind: CheckKind,
    pub target: TargetState,
    pub outcomes: Outcomes,
}

compact_enum!(CheckKind { Icmp = 0, Tcp = 1, Dns = 2, Http = 3 });
compact_struct!(TargetState { destination, lookup_time, status, certificate_expiry });
compact_struct!(Details { kind, target, outcomes });

impl CheckKind {
    pub fn name(self) -> &'static str {
        ["icmp", "tcp", "dns", "http"][self as usize]
    }

    /// Whether its probes can fail in this way.
    pub fn can_have(self, cause: Cause) -> bool {
        match cause {
            Cause::Timeout | Cause::Unreachable => true,
            Cause::Refused => self != Self::Icmp,
            Cause::Rcode => self == Self::Dns,
            Cause::Status | Cause::Certificate | Cause::Tls | Cause::Protocol | Cause::Redirect => {
                self == Self::Http
            }
        }
    }

    pub(super) fn as_kind(self) -> &'static dyn Kind {
        &[Self::Icmp, Self::Tcp, Self::Dns, Self::Http][self as usize]
    }
}

impl Kind for CheckKind {
    fn protocol(&self) -> &'static str {
        self.name()
    }

    fn model(&self) -> Model {
        Model {
            configuration: &[ippmd_checks::CHECKS, checks::CHECK],
            results: &[ippmd_checks::CHECKS, checks::CHECK, check::STATE, check::state::LATEST],
        }
    }

    fn read_record(&self, record: &[u8]) -> Option<Figures> {
        Some(results::from_record::<Record<Details>>(record)?.figures())
    }
}

impl TargetState {
    pub fn set_target(&mut self, target: &Target, port: u16) {
        self.destination = Some(SocketAddr::new(target.address, port));
        self.lookup_time = target.lookup_time.and_then(|time| time.as_nanos().try_into().ok());
    }
}

impl SessionParameters for Details {
    fn reflector(&self) -> SocketAddr {
        self.target.destination.unwrap_or(([0; 4], 0).into())
    }

    fn announce(&self, test: &str, id: u32, summary: &Summary, notifier: &Notifier) {
        notifier.publish_result(|root| {
            ippmd_checks::Writer::of(root).check_result(|out| {
                state::result(out.name(test).interval_id(id).as_result(), self, summary);
            });
        });
    }
}
