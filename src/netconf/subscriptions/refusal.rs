//! The errors of dynamic subscriptions (RFC 8640, Section 7).

use crate::netconf::request::Parameters;
use crate::yang::{Error, Tag, xml};

const SUBSCRIBED: &str = "ietf-subscribed-notifications";
const PUSH: &str = "ietf-yang-push";

#[derive(Clone, Copy)]
pub(super) enum Reason {
    FilterUnsupported,
    InsufficientResources,
    NoSuchSubscription,
    ReplayUnsupported,
    DatastoreNotSubscribable,
    NoSuchSubscriptionResync,
    OnChangeUnsupported,
    OnChangeSyncUnsupported,
    PeriodUnsupported,
}

impl Reason {
    pub fn error(self, message: impl Into<String>) -> Error {
        let (tag, module, name) = match self {
            Self::FilterUnsupported => (Tag::InvalidValue, SUBSCRIBED, "filter-unsupported"),
            Self::InsufficientResources => (Tag::ResourceDenied, SUBSCRIBED, "insufficient-resources"),
            Self::NoSuchSubscription => (Tag::InvalidValue, SUBSCRIBED, "no-such-subscription"),
            Self::ReplayUnsupported => (Tag::OperationNotSupported, SUBSCRIBED, "replay-unsupported"),
            Self::DatastoreNotSubscribable => (Tag::InvalidValue, PUSH, "datastore-not-subscribable"),
            Self::NoSuchSubscriptionResync => (Tag::InvalidValue, PUSH, "no-such-subscription-resync"),
            Self::OnChangeUnsupported => (Tag::OperationNotSupported, PUSH, "on-change-unsupported"),
            Self::OnChangeSyncUnsupported => (Tag::OperationNotSupported, PUSH, "on-change-sync-unsupported"),
            Self::PeriodUnsupported => (Tag::InvalidValue, PUSH, "period-unsupported"),
        };
        Error::new(tag, message).app_tag(format!("{module}:{name}"))
    }

    pub fn not_ours(self, id: u32) -> Error {
        self.error(format!("this session has no subscription {id}"))
    }
}

pub(super) fn of_filter(parameters: &Parameters, cause: Error) -> Error {
    with_hint(
        Reason::FilterUnsupported.error(&cause.message),
        parameters,
        "filter-failure-hint",
        &cause.message,
    )
}

/// Adds a hint to `error-info`, in the structure for this operation and kind of subscription.
pub(super) fn with_hint(mut error: Error, parameters: &Parameters, name: &str, hint: &str) -> Error {
    let is_push = name == "period-hint" || parameters.input.child("datastore").is_some();
    let (kind, module) = if is_push { ("datastore", PUSH) } else { ("stream", SUBSCRIBED) };
    let holder = format!("{}-{kind}-error-info", parameters.name());
    error.info = format!("<{holder} xmlns=\"urn:ietf:params:xml:ns:yang:{module}\">");
    xml::push_element(&mut error.info, name, hint);
    error.info += &format!("</{holder}>");
    error
}
