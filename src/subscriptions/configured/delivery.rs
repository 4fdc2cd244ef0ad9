//! The state machine of each receiver (RFC 8639, Figure 9), on the thread of its instance.
//!
//! Events are kept for a receiver from the moment that it is configured, so one that is still connecting misses none
//! that the stream keeps.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use chrono::{DateTime, SubsecRound, Utc};
use tracing::warn;

use super::outbox::{Outbox, SizeCheck, TooLarge, notify, resumed};
use super::{Definition, ReceiverStatus};
use crate::datastore::{Notifier, Waker};
use crate::subscriptions::subscription::{suspended, terminated};
use crate::subscriptions::{Next, Publisher, Subscription, Trigger};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications::subscriptions::subscription::receivers::receiver::State;
use crate::yang::model::ietf_subscribed_notifications::{self as subscribed, identities};
use crate::yang::{Builder, Tag};

/// When a subscription is tried again that the agent lacked the means for.
const RETRY: Duration = Duration::from_secs(5);

/// One receiver of one subscription.
#[derive(Clone)]
pub(crate) struct Assignment {
    pub definition: Arc<Definition>,
    pub status: Arc<ReceiverStatus>,
}

/// Where the stream stood when the agent started, which is where a replay begins (Section 2.5.6).
#[derive(Clone, Copy)]
pub(crate) struct Startup {
    time: DateTime<Utc>,
    first_event: u64,
}

/// All that go to one receiver instance.
pub(crate) struct Deliveries {
    context: Context,
    all: Vec<Delivery>,
}

struct Context {
    publisher: Arc<Publisher>,
    waker: Waker,
    startup: Startup,
}

struct Delivery {
    definition: Arc<Definition>,
    status: Arc<ReceiverStatus>,
    state: State,
    /// Absent while it is suspended or concluded, or could not be made.
    subscription: Option<Subscription>,
    /// The earliest time to make one, or to announce it.
    retry: Instant,
    /// A replay is only for its first one.
    may_replay: bool,
    /// Where a replay begins that the receiver has yet to be told of.
    replay_start: Option<DateTime<Utc>>,
    /// The receiver has yet to be told of the present terms.
    is_modified: bool,
    /// The receiver was sent `subscription-started`, and no word of an end.
    is_known: bool,
    /// It is suspended until a record is small enough.
    too_large: Option<TooLarge>,
    /// How many notifications had entered the outbox after its last.
    mark: u64,
}

impl Startup {
    pub fn now(notifier: &Notifier) -> Self {
        Self { time: Utc::now().trunc_subsecs(6), first_event: notifier.next_number() }
    }
}

impl Deliveries {
    pub fn new(publisher: Arc<Publisher>, waker: Waker, startup: Startup) -> Self {
        Self { context: Context { publisher, waker, startup }, all: Vec::new() }
    }

    /// Takes up a new configuration.
    pub fn assign(&mut self, assignments: Vec<Assignment>, outbox: &mut dyn Outbox) {
        let mut old = mem::take(&mut self.all);
        for Assignment { definition, status } in assignments {
            let known = old.extract_if(.., |it| Arc::ptr_eq(&it.status, &status)).next();
            let delivery =
                self.all.push_mut(known.unwrap_or_else(|| Delivery::new(definition.clone(), status)));
            delivery.modify(definition, &self.context);
            if delivery.state == State::Connecting {
                delivery.subscribe(&self.context, outbox);
            }
        }
        for gone in old.iter().filter(|it| it.is_known) {
            self.context.notify(outbox, |root| {
                terminated(root, gone.definition.id, identities::NO_SUCH_SUBSCRIPTION)
            });
        }
    }

    /// Has each subscription begin again with `subscription-started`, since the receiver may have missed something.
    pub fn restart(&mut self) {
        self.all.iter_mut().for_each(Delivery::restart);
    }

    /// In place of a turn, while nothing can be sent. Past its stop time, a stream still has its events to send.
    pub fn disconnect(&mut self, reason: &str) {
        for delivery in self.all.iter_mut().filter(|it| it.state != State::Disconnected) {
            delivery.restart();
            delivery.status.set(State::Connecting, Some(reason));
            if delivery.definition.has_stopped() && !delivery.is_stream() {
                delivery.subscription = None;
            }
        }
    }

    /// Gives each a turn, and says how soon one needs another. One that waits for the outbox needs it once that has
    /// moved. While the agent `is_stopping` there are only events and changes, since its state is being taken apart.
    pub fn deliver(&mut self, outbox: &mut dyn Outbox, is_stopping: bool) -> Option<Duration> {
        // When room is short, each is first in its turn.
        if !outbox.has_room() && self.all.len() > 1 {
            self.all.rotate_left(1);
        }
        let turn = |delivery: &mut Delivery| {
            let is_due = !is_stopping
                || delivery.is_stream()
                || delivery.subscription.as_mut().is_some_and(Subscription::flush);
            is_due.then(|| delivery.take_turn(&self.context, outbox))?
        };
        self.all.iter_mut().filter_map(turn).min()
    }
}

impl Context {
    fn notify(&self, outbox: &mut dyn Outbox, fill: impl FnOnce(&mut Builder)) {
        notify(&self.publisher.datastore, outbox, fill);
    }
}

impl Delivery {
    fn new(definition: Arc<Definition>, status: Arc<ReceiverStatus>) -> Self {
        let mut delivery = Self {
            definition,
            status,
            state: State::Connecting,
            subscription: None,
            retry: Instant::now(),
            may_replay: true,
            replay_start: None,
            is_modified: false,
            is_known: false,
            too_large: None,
            mark: 0,
        };
        if delivery.definition.has_stopped() {
            delivery.conclude();
        }
        delivery
    }

    fn is_stream(&self) -> bool {
        self.trigger().is_none()
    }

    fn trigger(&self) -> Option<&Trigger> {
        self.definition.policy.trigger()
    }

    fn enter(&mut self, state: State, reason: Option<&str>) {
        self.state = state;
        self.status.set(state, reason);
    }

    fn modify(&mut self, definition: Arc<Definition>, context: &Context) {
        let old = mem::replace(&mut self.definition, definition);
        // Even with the same terms, its instance may now take what was too large.
        self.retry = Instant::now();
        if self.definition.has_terms_of(&old, &context.publisher.datastore.schema) {
            return;
        }
        self.is_modified = true;
        match &self.subscription {
            Some(subscription) if self.definition.has_subject_of(&old) => {
                subscription
                    .control
                    .request(|requests| requests.policy = self.definition.policy.clone().into());
            }
            _ => self.subscription = None,
        }
        if self.state == State::Disconnected && !self.definition.has_stopped() {
            self.enter(State::Connecting, None);
        }
    }

    fn restart(&mut self) {
        if matches!(self.state, State::Active | State::Suspended) {
            self.enter(State::Connecting, None);
        }
    }

    fn conclude(&mut self) {
        (self.subscription, self.is_known) = (None, false);
        self.enter(State::Disconnected, Some("the subscription has reached its stop-time"));
    }

    fn take_turn(&mut self, context: &Context, outbox: &mut dyn Outbox) -> Option<Duration> {
        if self.status.is_reset.swap(false, Relaxed) {
            self.restart();
            self.retry = Instant::now();
        }
        let has_left = outbox.progress().1 >= self.mark;
        // It resumes once the receiver has caught up.
        if self.state == State::Disconnected
            || !outbox.has_room()
            || self.state == State::Suspended && !has_left
        {
            return None;
        }
        if self.subscription.is_none() && self.definition.has_stopped() {
            return self.complete(context, outbox);
        }
        if !(self.subscribe(context, outbox) && self.announce(context, outbox)) {
            return Some(self.retry.saturating_duration_since(Instant::now()));
        }
        // A periodic update is not to grow old behind the one before it.
        if !has_left && matches!(self.trigger(), Some(Trigger::Periodic { .. })) {
            return None;
        }
        let entered = outbox.progress().0;
        let next = self.subscription.as_mut()?.deliver(&mut SizeCheck {
            datastore: &context.publisher.datastore,
            outbox,
            id: self.definition.id,
            is_on_change: matches!(self.definition.policy.trigger(), Some(Trigger::OnChange { .. })),
            is_whole: false,
            too_large: &mut self.too_large,
        });
        if outbox.progress().0 > entered {
            self.mark = outbox.progress().0;
            self.follow_size();
        }
        let (reason, cause) = match next {
            Ok(Next::Wait(wait)) => return wait,
            Ok(Next::Complete) => return self.complete(context, outbox),
            Ok(Next::Failed(cause)) if self.is_stream() && cause.tag == Tag::ResourceDenied => {
                (identities::UNSUPPORTABLE_VOLUME, cause.message.clone())
            }
            Ok(Next::Failed(cause)) => (identities::INSUFFICIENT_RESOURCES, cause.message.clone()),
            // Nothing deletes or kills it, and its filter has no name.
            Ok(Next::Ended) | Err(_) => {
                let cause = outbox.abandon().unwrap_or_else(|| "an update could not be finished".into());
                (identities::INSUFFICIENT_RESOURCES, cause)
            }
        };
        if !self.is_stream() {
            self.retry = Instant::now() + RETRY;
        }
        self.suspend(reason, &cause, context, outbox);
        Some(Duration::ZERO)
    }

    /// Takes up what the receiver was told of the last record's size.
    fn follow_size(&mut self) {
        let Some(too_large) = &self.too_large else {
            if self.state == State::Suspended {
                self.enter(State::Active, None);
            }
            return;
        };
        let cause = format!("a record was dropped ({}): {}", too_large.reason(), too_large.cause);
        // Later patches would not fit the receiver's copy, so it begins again with the whole selection.
        if matches!(self.trigger(), Some(Trigger::OnChange { sync_on_start: true, .. })) {
            self.subscription = None;
            self.retry = Instant::now() + if too_large.is_sync { RETRY } else { Duration::ZERO };
        }
        self.enter(State::Suspended, Some(&cause));
    }

    /// Makes the subscription if there is none and that is due. False if there still is none.
    fn subscribe(&mut self, context: &Context, outbox: &mut dyn Outbox) -> bool {
        if self.subscription.is_some() || Instant::now() < self.retry {
            return self.subscription.is_some();
        }
        let Context { publisher, waker, startup } = context;
        let log =
            publisher.datastore.notifier.replay().filter(|_| self.definition.has_replay && self.may_replay);
        let replay_start = log.map(|_| startup.time);
        let policy = self.definition.policy_replaying(replay_start);
        match Subscription::new(publisher, waker, &self.status.client, Some(self.definition.id), None, policy)
        {
            Ok(subscription) => {
                self.status.count_with(subscription.control.clone());
                self.subscription = Some(subscription);
                self.may_replay = false;
                self.replay_start = log.map(|log| log.aged.unwrap_or(log.created).max(startup.time));
            }
            Err(cause) => {
                self.retry = Instant::now() + RETRY;
                match self.state {
                    State::Active => {
                        self.suspend(identities::INSUFFICIENT_RESOURCES, &cause.message, context, outbox)
                    }
                    state => self.enter(state, Some(&cause.message)),
                }
            }
        }
        self.subscription.is_some()
    }

    /// Tells the receiver what it must know before the next record, which makes it active. False if it cannot be told.
    fn announce(&mut self, context: &Context, outbox: &mut dyn Outbox) -> bool {
        if self.state == State::Connecting && Instant::now() < self.retry {
            return false;
        }
        let (definition, datastore) = (&self.definition, &context.publisher.datastore);
        match (self.state, mem::take(&mut self.is_modified)) {
            (State::Connecting, _) => {
                let replay_start = self.replay_start;
                let previous = replay_start
                    .filter(|&start| start == context.startup.time)
                    .and_then(|_| datastore.notifier.time_of(context.startup.first_event - 1));
                context.notify(outbox, |root| {
                    subscribed::Writer::of(root).subscription_started(|event| {
                        event.id(definition.id).replay_previous_event_time(previous.map(date_and_time));
                        definition.write(
                            &definition.policy_replaying(replay_start),
                            event.as_subscription_policy(),
                        );
                        definition.policy.write_trigger(event.as_update_policy());
                    });
                });
                self.subscription.iter().for_each(|it| it.control.request(|requests| requests.resync = true));
                if let Some(cause) = self.status.lack_of_access(datastore) {
                    warn!(id = definition.id, "a configured subscription sends nothing, since {cause}");
                }
            }
            (_, true) => context.notify(outbox, |root| definition.write_modified(root)),
            (State::Suspended, false) if self.too_large.is_none() => {
                context.notify(outbox, |root| resumed(root, definition.id));
            }
            _ => return true,
        }
        if let Some(cause) = outbox.why_last_is_too_large() {
            self.retry = Instant::now() + RETRY;
            self.enter(State::Connecting, Some(&format!("the message with its terms was dropped: {cause}")));
            return false;
        }
        (self.is_known, self.too_large, self.replay_start) = (true, None, None);
        self.enter(State::Active, None);
        true
    }

    fn suspend(&mut self, reason: &str, cause: &str, context: &Context, outbox: &mut dyn Outbox) {
        let id = self.definition.id;
        warn!(id, receiver = ?self.status.name(), "a configured subscription is suspended: {cause}");
        context.notify(outbox, |root| suspended(root, id, reason));
        (self.subscription, self.too_large) = (None, None);
        self.mark = outbox.progress().0;
        self.enter(State::Suspended, Some(cause));
    }

    fn complete(&mut self, context: &Context, outbox: &mut dyn Outbox) -> Option<Duration> {
        if self.is_known {
            context.notify(outbox, |root| {
                subscribed::Writer::of(root).subscription_completed(|event| _ = event.id(self.definition.id));
            });
        }
        self.conclude();
        None
    }
}
