//! One subscription for one receiver, on the thread that sends what it has.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use chrono::Utc;
use parking_lot::Mutex;
use portable_atomic::AtomicU64;
use tracing::warn;

use super::policy::{Policy, Subject};
use super::receiver::{Content, Disconnected, Output, Receiver, Unsent};
use super::{Delivery, Feed, Publisher, Push, Update};
use crate::datastore::{Client, Query, Waker};
use crate::yang::model::ietf_subscribed_notifications::{self, identities};
use crate::yang::model::nc_notifications;
use crate::yang::{Builder, Error};

/// What one subscription may send before the others, and the client's requests, get their turn.
const BATCH_SIZE: usize = 32;
/// When an update that found no memory is tried again.
const MEMORY_RETRY: Duration = Duration::from_secs(1);

/// Dropping it ends it, and tells the receiver nothing.
pub(crate) struct Subscription {
    pub control: Arc<Control>,
    publisher: Arc<Publisher>,
    client: Client,
    /// The policy that `source` follows.
    policy: Arc<Policy>,
    source: Source,
}

/// What other threads know of a subscription, and ask of it.
pub(crate) struct Control {
    /// `None` for a subscription of RFC 5277.
    pub id: Option<u32>,
    /// Where its receiver fetches it (RFC 8650).
    pub uri: Option<String>,
    pub sent: AtomicU64,
    pub excluded: Arc<AtomicU64>,
    requests: Mutex<Requests>,
    waker: Waker,
}

#[derive(Clone)]
pub(super) struct Requests {
    pub policy: Arc<Policy>,
    pub resync: bool,
    pub end: Option<End>,
}

#[derive(Clone, Copy)]
pub(super) enum End {
    Deleted,
    Killed,
}

enum Source {
    Events(Feed),
    Updates { push: Box<Push>, next_patch: u32 },
}

/// What a subscription needs after its turn.
pub(crate) enum Next {
    /// Another turn after this time, or when the waker is woken.
    Wait(Option<Duration>),
    /// It has reached its stop time.
    Complete,
    /// It was deleted or killed, or its named filter has gone. The receiver knows.
    Ended,
    /// It cannot go on without missing something. The receiver does not know: see [`Subscription::terminate`].
    Failed(Error),
}

impl Subscription {
    /// It sends what `client` may read. Events and changes are kept for it from now on.
    pub fn new(
        publisher: &Arc<Publisher>,
        waker: &Waker,
        client: &Client,
        id: Option<u32>,
        uri: Option<String>,
        policy: Policy,
    ) -> Result<Self, Error> {
        let (datastore, filter) = (&publisher.datastore, policy.filter.compiled.clone());
        let (source, excluded) = match &policy.subject {
            Subject::Stream { replay_start } => {
                let feed = Feed::new(datastore, waker.clone(), filter, *replay_start, policy.stop)?;
                let excluded = feed.excluded().clone();
                (Source::Events(feed), excluded)
            }
            Subject::Datastore { source, trigger, .. } => {
                let query = Query { filter, ..Query::default() };
                let push = Push::new(datastore, waker.clone(), client, *source, query, trigger.clone())?;
                (Source::Updates { push: push.into(), next_patch: 0 }, Arc::default())
            }
        };
        let policy = Arc::new(policy);
        let requests = Mutex::new(Requests { policy: policy.clone(), resync: false, end: None });
        let control =
            Control { id, uri, sent: AtomicU64::default(), excluded, requests, waker: waker.clone() };
        Ok(Self {
            control: control.into(),
            publisher: publisher.clone(),
            client: client.clone(),
            policy,
            source,
        })
    }

    /// Sends some of what it has.
    pub fn deliver(&mut self, receiver: &mut dyn Receiver) -> Result<Next, Disconnected> {
        let publisher = self.publisher.clone();
        let out = &mut Output { datastore: &publisher.datastore, receiver, encoding: self.policy.encoding };
        if let Some(next) = self.follow_requests(out)? {
            return Ok(next);
        }
        let Self { control, client, policy, source, .. } = self;
        let (push, next_patch) = match source {
            Source::Events(feed) => return send_events(feed, client, control, out),
            Source::Updates { push, next_patch } => (push, next_patch),
        };
        let left = policy.stop.map(|stop| (stop - Utc::now()).to_std().unwrap_or_default());
        if left == Some(Duration::ZERO) {
            return Ok(Next::Complete);
        }
        match send_update(control.number(), push, next_patch, client, out) {
            Ok(true) => {
                control.sent.fetch_add(1, Relaxed);
                Ok(Next::Wait(Some(Duration::ZERO)))
            }
            Ok(false) => Ok(Next::Wait(push.wait().into_iter().chain(left).min())),
            Err(Unsent::Refused(cause)) if cause.is_transient => Ok(Next::Wait(Some(MEMORY_RETRY))),
            Err(Unsent::Refused(cause)) => Ok(Next::Failed(cause)),
            Err(Unsent::Disconnected) => Err(Disconnected),
        }
    }

    /// For an agent that stops: see [`Push::flush`]. False if it is to have no more turns.
    #[cfg(feature = "udp-notif")]
    pub(super) fn flush(&mut self) -> bool {
        match &mut self.source {
            Source::Events(_) => true,
            Source::Updates { push, .. } => push.flush(),
        }
    }

    /// Tells the receiver of a failure. RFC 8639, Section 2.7.3, has that only by way of a suspension. RFC 5277 has
    /// no word for it, and its `notificationComplete` would say that nothing was missed, so the id is then 0.
    pub fn terminate(&self, receiver: &mut dyn Receiver, cause: &Error) -> Result<(), Disconnected> {
        let id = self.control.number();
        warn!(id, user = ?self.client.user, "a subscription is ended: {}", cause.message);
        let mut out =
            Output { datastore: &self.publisher.datastore, receiver, encoding: self.policy.encoding };
        out.notify(|root| suspended(root, id, identities::INSUFFICIENT_RESOURCES))?;
        out.notify(|root| terminated(root, id, identities::SUSPENSION_TIMEOUT))
    }

    /// Takes up what was asked of it, and a change of its named filter. Says what is next if that ends it.
    fn follow_requests(&mut self, out: &mut Output<'_>) -> Result<Option<Next>, Disconnected> {
        let id = self.control.number();
        let (Requests { policy, resync, end }, is_filter_changed) = {
            let mut requests = self.control.requests.lock();
            let is_filter_changed = self.publisher.follow_named_filter(&mut requests.policy);
            let taken = requests.clone();
            requests.resync = false;
            (taken, is_filter_changed)
        };
        let reason = match (end, &is_filter_changed) {
            (Some(End::Deleted), _) => return Ok(Some(Next::Ended)),
            (Some(End::Killed), _) => Some(identities::NO_SUCH_SUBSCRIPTION),
            (None, Err(_)) => Some(identities::FILTER_UNAVAILABLE),
            (None, Ok(_)) if Arc::ptr_eq(&policy, &self.policy) => None,
            (None, &Ok(is_filter_changed)) => match self.apply(policy) {
                Err(cause) if is_filter_changed && !cause.is_transient => {
                    Some(identities::FILTER_UNAVAILABLE)
                }
                Err(cause) => return Ok(Some(Next::Failed(cause))),
                // RFC 8639, Section 2.7.2, and RFC 8650, Section 3.4.
                Ok(()) if is_filter_changed || self.control.uri.is_some() => {
                    out.notify(|root| self.write_modified(root)).map(|()| None)?
                }
                Ok(()) => None,
            },
        };
        if let (true, Source::Updates { push, .. }) = (resync, &mut self.source) {
            push.resync();
        }
        reason.map(|reason| out.notify(|root| terminated(root, id, reason)).map(|()| Next::Ended)).transpose()
    }

    fn apply(&mut self, policy: Arc<Policy>) -> Result<(), Error> {
        let datastore = &self.publisher.datastore;
        let filter = (policy.filter.text != self.policy.filter.text).then(|| policy.filter.compiled.clone());
        match (&mut self.source, &policy.subject) {
            (Source::Updates { push, .. }, Subject::Datastore { trigger, .. }) => {
                push.modify(datastore, &self.client, filter, trigger.clone())?;
            }
            (Source::Events(feed), _) => {
                filter.into_iter().for_each(|filter| feed.set_filter(&datastore.schema, filter));
                feed.stop = policy.stop;
            }
            (Source::Updates { .. }, Subject::Stream { .. }) => {
                unreachable!("a modified policy keeps its kind of subject")
            }
        }
        self.policy = policy;
        Ok(())
    }

    fn write_modified(&self, root: &mut Builder) {
        ietf_subscribed_notifications::Writer::of(root).subscription_modified(|event| {
            event.id(self.control.number()).uri(self.control.uri.as_ref());
            self.policy.write(event.as_subscription_policy());
            self.policy.write_trigger(event.as_update_policy());
        });
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.publisher.listings.remove(&self.control);
    }
}

impl Control {
    pub fn policy(&self) -> Arc<Policy> {
        self.requests.lock().policy.clone()
    }

    pub fn has_ended(&self) -> bool {
        self.requests.lock().end.is_some()
    }

    pub fn waker(&self) -> &Waker {
        &self.waker
    }

    /// It takes effect at the start of the subscription's next turn.
    pub(super) fn request(&self, ask: impl FnOnce(&mut Requests)) {
        ask(&mut self.requests.lock());
        self.waker.wake();
    }

    pub fn number(&self) -> u32 {
        self.id.unwrap_or(0)
    }
}

fn send_events(
    feed: &mut Feed,
    client: &Client,
    control: &Control,
    out: &mut Output<'_>,
) -> Result<Next, Disconnected> {
    let access = out.datastore.access(client);
    for _ in 0..BATCH_SIZE {
        match (feed.next(&out.datastore.schema, &access), control.id) {
            (None, _) => return Ok(Next::Wait(feed.wait())),
            (Some(Delivery::Event(event)), _) => {
                out.event(&event)?;
                control.sent.fetch_add(1, Relaxed);
            }
            (Some(Delivery::Excluded), _) => {}
            (Some(Delivery::ReplayComplete), Some(id)) => out.notify(|root| {
                ietf_subscribed_notifications::Writer::of(root).replay_completed(|event| _ = event.id(id));
            })?,
            (Some(Delivery::ReplayComplete), None) => {
                out.notify(|root| _ = nc_notifications::Writer::of(root).replay_complete(|_| {}))?;
            }
            (Some(Delivery::Complete), Some(_)) => return Ok(Next::Complete),
            (Some(Delivery::Complete), None) => {
                out.notify(|root| _ = nc_notifications::Writer::of(root).notification_complete(|_| {}))?;
                return Ok(Next::Complete);
            }
            (Some(Delivery::Failed(cause)), _) => return Ok(Next::Failed(cause)),
        }
    }
    Ok(Next::Wait(Some(Duration::ZERO)))
}

/// False if no update is due.
fn send_update(
    id: u32,
    push: &mut Push,
    next_patch: &mut u32,
    client: &Client,
    out: &mut Output<'_>,
) -> Result<bool, Unsent> {
    let sent = match push.next(out.datastore, client).map_err(Unsent::Refused)? {
        None => return Ok(false),
        Some(Update::Current) => out.push_update(id, Content::Read(client, push.source, &push.query)),
        Some(Update::Whole(tree)) => out.push_update(id, Content::Tree(&tree)),
        Some(Update::Changes { edits, incomplete, memory: _held }) => {
            let number = mem::replace(next_patch, next_patch.wrapping_add(1));
            out.push_change_update(id, number, edits, incomplete)?;
            return Ok(true);
        }
    };
    // RFC 8641, Section 3.7: patches are numbered anew after each whole update.
    *next_patch = 0;
    sent.inspect_err(|_| push.repeat()).map(|()| true)
}

pub(super) fn suspended(root: &mut Builder, id: u32, reason: &str) {
    ietf_subscribed_notifications::Writer::of(root)
        .subscription_suspended(|event| _ = event.id(id).reason(reason));
}

pub(super) fn terminated(root: &mut Builder, id: u32, reason: &str) {
    ietf_subscribed_notifications::Writer::of(root)
        .subscription_terminated(|event| _ = event.id(id).reason(reason));
}
