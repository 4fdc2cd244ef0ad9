//! The errors of dynamic subscriptions (RFC 8640, Section 7, and RFC 8650, Section 3.3).

use super::policy::MIN_PERIOD;
use crate::datastore::Parameters;
use crate::yang::model::ietf_subscribed_notifications::{
    self as subscribed, groupings::subscription_policy_modifiable,
};
use crate::yang::model::ietf_yang_push::{self as push, groupings::hints};
use crate::yang::{Error, Tag, xml};

#[derive(Clone, Copy)]
pub(super) enum Reason {
    EncodingUnsupported,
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
        let (tag, identity) = match self {
            Self::EncodingUnsupported => (Tag::InvalidValue, subscribed::identities::ENCODING_UNSUPPORTED),
            Self::FilterUnsupported => (Tag::InvalidValue, subscribed::identities::FILTER_UNSUPPORTED),
            Self::InsufficientResources => {
                (Tag::ResourceDenied, subscribed::identities::INSUFFICIENT_RESOURCES)
            }
            Self::NoSuchSubscription => (Tag::InvalidValue, subscribed::identities::NO_SUCH_SUBSCRIPTION),
            Self::ReplayUnsupported => {
                (Tag::OperationNotSupported, subscribed::identities::REPLAY_UNSUPPORTED)
            }
            Self::DatastoreNotSubscribable => {
                (Tag::InvalidValue, push::identities::DATASTORE_NOT_SUBSCRIBABLE)
            }
            Self::NoSuchSubscriptionResync => {
                (Tag::InvalidValue, push::identities::NO_SUCH_SUBSCRIPTION_RESYNC)
            }
            Self::OnChangeUnsupported => {
                (Tag::OperationNotSupported, push::identities::ON_CHANGE_UNSUPPORTED)
            }
            Self::OnChangeSyncUnsupported => {
                (Tag::OperationNotSupported, push::identities::ON_CHANGE_SYNC_UNSUPPORTED)
            }
            Self::PeriodUnsupported => (Tag::InvalidValue, push::identities::PERIOD_UNSUPPORTED),
        };
        Error::new(tag, message).app_tag(identity)
    }

    pub fn not_ours(self, id: u32) -> Error {
        self.error(format!("this subscriber has no subscription {id}"))
    }
}

/// Whether the error is that the subscription which a request names does not exist.
#[cfg(feature = "restconf")]
pub(crate) fn is_no_such_subscription(error: &Error) -> bool {
    let identities =
        [subscribed::identities::NO_SUCH_SUBSCRIPTION, push::identities::NO_SUCH_SUBSCRIPTION_RESYNC];
    error.app_tag.as_deref().is_some_and(|tag| identities.contains(&tag))
}

/// Blames the filter, unless the cause has a reason of its own.
pub(super) fn of_filter(parameters: &Parameters, cause: Error) -> Error {
    if cause.is_transient {
        return Reason::InsufficientResources.error(&cause.message);
    }
    if cause.app_tag.as_deref() == Some(push::identities::ON_CHANGE_UNSUPPORTED) {
        return cause;
    }
    with_hint(
        Reason::FilterUnsupported.error(&cause.message),
        parameters,
        hints::FILTER_FAILURE_HINT,
        &cause.message,
    )
}

/// Gives the shortest period as a hint, if the period is the cause.
pub(super) fn of_period(parameters: &Parameters, cause: Error) -> Error {
    if cause.app_tag.as_deref() != Some(push::identities::PERIOD_UNSUPPORTED) {
        return cause;
    }
    with_hint(cause, parameters, hints::PERIOD_HINT, &MIN_PERIOD.to_string())
}

/// Adds a hint to `error-info`, in the structure for this operation and kind of subscription.
fn with_hint(mut error: Error, parameters: &Parameters, name: &str, hint: &str) -> Error {
    let target = subscription_policy_modifiable::Reader::of(&parameters.input);
    let is_push = name == hints::PERIOD_HINT || target.as_datastore_criteria().datastore().is_some();
    let (kind, module) =
        if is_push { ("datastore", push::MODULE.name) } else { ("stream", subscribed::MODULE.name) };
    let holder = format!("{}-{kind}-error-info", parameters.name());
    error.info = format!("<{holder} xmlns=\"urn:ietf:params:xml:ns:yang:{module}\">");
    xml::push_element(&mut error.info, name, hint);
    error.info += &format!("</{holder}>");
    error
}
