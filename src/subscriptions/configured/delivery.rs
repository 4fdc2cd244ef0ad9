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

use super::{Definition, ReceiverStatus};
use crate::datastore::{Notifier, Waker};
use crate::subscriptions::policy::Subject;
use crate::subscriptions::receiver::Output;
use crate::subscriptions::subscription::terminated;
use crate::subscriptions::{Next, Publisher, Receiver, Subscription, Trigger};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications::subscriptions::subscription::receivers::receiver::State;
use crate::yang::model::ietf_subscribed_notifications::{self as subscribed, identities};
use crate::yang::{Builder, Encoding, Tag};

/// When a subscription is tried again that the agent lacked the means for.
const RETRY: Duration = Duration::from_secs(5);

/// A transport's queue of notifications. It never blocks, and refuses only a long one that finds no memory.
pub(crate) trait Outbox: Receiver {
    fn has_room(&self) -> bool;

    /// How many notifications have entered it, and how many of those have left.
    fn progress(&self) -> (u64, u64);

    /// Discards a notification that cannot be finished. Says why, if the queue itself refused it.
    fn abandon(&mut self) -> Option<String>;
}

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
    /// The earliest time to make one.
    retry: Instant,
    /// A replay is only for its first one.
    may_replay: bool,
    /// Where a replay begins that the receiver has yet to be told of.
    replay_start: Option<DateTime<Utc>>,
    /// The receiver has yet to be told of the present terms.
    is_modified: bool,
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
        for gone in old.iter().filter(|it| matches!(it.state, State::Active | State::Suspended)) {
            self.context.notify(outbox, |root| {
                terminated(root, gone.definition.id, identities::NO_SUCH_SUBSCRIPTION)
            });
        }
    }

    /// Has each subscription begin again with `subscription-started`, since the receiver may have missed something.
    pub fn restart(&mut self) {
        self.all.iter_mut().for_each(Delivery::restart);
    }

    /// In place of a turn, while nothing can be sent.
    pub fn disconnect(&mut self, reason: &str) {
        for delivery in self.all.iter_mut().filter(|it| it.state != State::Disconnected) {
            delivery.restart();
            delivery.status.set(State::Connecting, Some(reason));
            if delivery.definition.has_stopped() {
                delivery.conclude();
            }
        }
    }

    /// Gives each a turn, and says how soon one needs another. One that waits for the outbox needs it once that has
    /// moved. While the agent `is_stopping` there are only events, since its state is being taken apart.
    pub fn deliver(&mut self, outbox: &mut dyn Outbox, is_stopping: bool) -> Option<Duration> {
        // When room is short, each is first in its turn.
        if !outbox.has_room() && self.all.len() > 1 {
            self.all.rotate_left(1);
        }
        let due = self.all.iter_mut().filter(|it| !is_stopping || it.is_stream());
        due.filter_map(|delivery| delivery.take_turn(&self.context, outbox)).min()
    }
}

impl Context {
    fn notify(&self, outbox: &mut dyn Outbox, fill: impl FnOnce(&mut Builder)) {
        let mut out =
            Output { datastore: &self.publisher.datastore, receiver: outbox, encoding: Encoding::Json };
        // An outbox takes any that comes in one part.
        _ = out.notify(fill);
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
            mark: 0,
        };
        if delivery.definition.has_stopped() {
            delivery.conclude();
        }
        delivery
    }

    fn is_stream(&self) -> bool {
        matches!(self.definition.policy.subject, Subject::Stream { .. })
    }

    fn enter(&mut self, state: State, reason: Option<&str>) {
        self.state = state;
        self.status.set(state, reason);
    }

    fn modify(&mut self, definition: Arc<Definition>, context: &Context) {
        let old = mem::replace(&mut self.definition, definition);
        if self.definition.has_terms_of(&old, &context.publisher.datastore.schema) {
            return;
        }
        self.is_modified = true;
        self.retry = Instant::now();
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
        self.subscription = None;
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
        if !self.subscribe(context, outbox) {
            return Some(self.retry.saturating_duration_since(Instant::now()));
        }
        self.announce(context, outbox);
        // A periodic update is not to grow old behind the one before it.
        if !has_left
            && matches!(
                self.definition.policy.subject,
                Subject::Datastore { trigger: Trigger::Periodic { .. }, .. }
            )
        {
            return None;
        }
        let entered = outbox.progress().0;
        let next = self.subscription.as_mut()?.deliver(outbox);
        if outbox.progress().0 > entered {
            self.mark = outbox.progress().0;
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

    /// Tells the receiver what it must know before the next record, which makes it active.
    fn announce(&mut self, context: &Context, outbox: &mut dyn Outbox) {
        let (definition, datastore) = (&self.definition, &context.publisher.datastore);
        match (self.state, mem::take(&mut self.is_modified)) {
            (State::Connecting, _) => {
                let replay_start = self.replay_start.take();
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
            (State::Suspended, false) => context.notify(outbox, |root| {
                subscribed::Writer::of(root).subscription_resumed(|event| _ = event.id(definition.id));
            }),
            _ => return,
        }
        self.enter(State::Active, None);
    }

    fn suspend(&mut self, reason: &str, cause: &str, context: &Context, outbox: &mut dyn Outbox) {
        let id = self.definition.id;
        warn!(id, receiver = ?self.status.name(), "a configured subscription is suspended: {cause}");
        context.notify(outbox, |root| {
            subscribed::Writer::of(root).subscription_suspended(|event| _ = event.id(id).reason(reason));
        });
        self.subscription = None;
        self.mark = outbox.progress().0;
        self.enter(State::Suspended, Some(cause));
    }

    fn complete(&mut self, context: &Context, outbox: &mut dyn Outbox) -> Option<Duration> {
        if self.state != State::Connecting {
            context.notify(outbox, |root| {
                subscribed::Writer::of(root).subscription_completed(|event| _ = event.id(self.definition.id));
            });
        }
        self.conclude();
        None
    }
}
