//! The state of a configured subscription and of its receivers (RFC 8639, Section 2.8).

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::Definition;
use crate::datastore::{Client, Datastore};
use crate::subscriptions::subscription::Control;
use crate::yang::model::ietf_subscribed_notifications::subscriptions::subscription::receivers::receiver::{
    self, State,
};
use crate::yang::model::ietf_subscribed_notifications::subscriptions::subscription::{
    self, ConfiguredSubscriptionState,
};

/// What `/subscriptions` adds to the configuration of one.
pub(crate) struct Entry {
    pub datastore: Arc<Datastore>,
    /// Absent if it is invalid.
    pub definition: Option<Arc<Definition>>,
    pub receivers: Vec<Arc<ReceiverStatus>>,
}

pub(crate) struct ReceiverStatus {
    /// Its user is the receiver's name.
    pub(super) client: Client,
    /// The action `reset` was invoked, and has yet to take effect.
    pub(super) is_reset: AtomicBool,
    progress: Mutex<Progress>,
}

struct Progress {
    state: State,
    reason: Option<String>,
    /// It has the counters since the last suspension.
    control: Option<Arc<Control>>,
    sent_before: u64,
    excluded_before: u64,
}

impl Entry {
    pub(in crate::subscriptions) fn state(&self, out: &mut subscription::Writer) {
        out.configured_subscription_state(match &self.definition {
            None => ConfiguredSubscriptionState::Invalid,
            Some(definition) if definition.has_stopped() => ConfiguredSubscriptionState::Concluded,
            Some(_) => ConfiguredSubscriptionState::Valid,
        });
        out.receivers(|receivers| {
            for status in &self.receivers {
                receivers.receiver(status.name(), |out| status.state(&self.datastore, out));
            }
        });
    }
}

impl ReceiverStatus {
    pub fn connecting(name: &str) -> Arc<Self> {
        let progress = Progress {
            state: State::Connecting,
            reason: None,
            control: None,
            sent_before: 0,
            excluded_before: 0,
        };
        Arc::new(Self { client: Client::receiver(name), is_reset: false.into(), progress: progress.into() })
    }

    /// One that nothing will be sent to.
    pub fn disconnected(name: &str, reason: &str) -> Arc<Self> {
        let status = Self::connecting(name);
        status.set(State::Disconnected, Some(reason));
        status
    }

    pub fn name(&self) -> &str {
        &self.client.user
    }

    /// RFC 8639, Section 2.5.5. The receiver's thread is then to be woken. False if it is disconnected.
    pub fn reset(&self) -> bool {
        let is_served = self.progress.lock().state != State::Disconnected;
        self.is_reset.store(is_served, Relaxed);
        is_served
    }

    pub(super) fn set(&self, state: State, reason: Option<&str>) {
        let mut progress = self.progress.lock();
        progress.state = state;
        progress.reason = reason.map(String::from);
    }

    /// Goes on counting with another's counters.
    pub(super) fn count_with(&self, control: Arc<Control>) {
        let mut progress = self.progress.lock();
        (progress.sent_before, progress.excluded_before) = progress.counters();
        progress.control = Some(control);
    }

    /// What to tell an operator whose receiver would get an empty stream.
    pub(super) fn lack_of_access(&self, datastore: &Datastore) -> Option<String> {
        let cause = datastore.access(&self.client).why_nothing_is_readable()?;
        Some(format!("access control lets the user {:?} read nothing: {cause}", self.name()))
    }

    fn state(&self, datastore: &Datastore, out: &mut receiver::Writer) {
        let lack_of_access = self.lack_of_access(datastore);
        let progress = self.progress.lock();
        let (sent, excluded) = progress.counters();
        out.state(progress.state).sent_event_records(sent).excluded_event_records(excluded);
        out.reason(progress.reason.as_ref().or(lack_of_access.as_ref()));
    }
}

impl Progress {
    fn counters(&self) -> (u64, u64) {
        let now = self.control.as_ref().map(|it| (it.sent.load(Relaxed), it.excluded.load(Relaxed)));
        let (sent, excluded) = now.unwrap_or_default();
        (self.sent_before + sent, self.excluded_before + excluded)
    }
}
