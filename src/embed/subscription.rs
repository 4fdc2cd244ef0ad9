//! A host's subscription to the agent's notifications.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use chrono::Utc;
use tokio_util::sync::CancellationToken;

use super::handle::{AgentHandle, Request};
use super::{Encoding, RpcError};
use crate::datastore::{Event, Filter, Waker, leaf_value};
use crate::subscriptions::{Delivery, Feed};
use crate::threads::Thread;
use crate::yang::{Node, Place, Schema, Tag};

/// Each has a thread.
pub(super) const MAX_SUBSCRIPTIONS: usize = 64;

type Subscriber = Box<dyn FnMut(Result<Notification, RpcError>) + Send>;

/// Dropping it ends the subscription, and waits for a call of the subscriber that is under way on another thread.
/// So a subscriber may drop no subscription but its own.
#[must_use = "dropping it ends the subscription"]
pub struct Subscription {
    ended: CancellationToken,
    _thread: Thread,
}

/// One notification.
#[derive(Clone)]
pub struct Notification {
    /// Its module and name, such as `ippmd-stamp:stamp-result`.
    pub name: String,
    /// Its `eventTime`.
    pub time: SystemTime,
    /// The notification inside its ancestors, if it has any, in the encoding of the session.
    pub content: String,
    tree: Node,
    schema: Arc<Schema>,
}

impl Subscription {
    pub(super) fn start(
        handle: &Arc<AgentHandle>,
        request: Request,
        filter: Filter,
        encoding: Encoding,
        mut subscriber: Subscriber,
    ) -> Result<Self, RpcError> {
        let permit = handle.subscriptions.clone().try_acquire_owned().map_err(|_| {
            RpcError::new(
                Tag::ResourceDenied,
                format!("the host has {MAX_SUBSCRIPTIONS} subscriptions already"),
            )
        })?;
        let waker = request.datastore.waker();
        let feed = Feed::new(&request.datastore, waker.clone(), filter, None, None).map_err(RpcError::of)?;
        let ended = CancellationToken::new();
        let own_end = ended.clone();
        let thread = handle.spawn("host-subscriber", move |handle| {
            let _permit = permit;
            // A host that had lost its subscriber unawares would take silence for health.
            let _guard = request.datastore.panic_monitor.guard("a subscriber of the host's");
            if let Err(cause) = deliver(handle, &request, feed, &waker, encoding, &own_end, &mut subscriber) {
                subscriber(Err(cause));
            }
        })?;
        Ok(Self { ended, _thread: thread.into() })
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.ended.cancel();
    }
}

/// Goes on until the host has `ended` the subscription.
fn deliver(
    handle: &AgentHandle,
    Request { datastore, client, .. }: &Request,
    mut feed: Feed,
    waker: &Waker,
    encoding: Encoding,
    ended: &CancellationToken,
    subscriber: &mut Subscriber,
) -> Result<(), RpcError> {
    while !ended.is_cancelled() {
        if !handle.stopping.is_cancelled() {
            handle.running()?;
        } else if feed.stop.is_none() {
            // What has been published until now is still delivered.
            feed.stop = Some(Utc::now());
        }
        match feed.next(&datastore.schema, &datastore.access(client)) {
            Some(Delivery::Event(event)) => {
                subscriber(Ok(Notification::new(&datastore.schema, &event, encoding)?))
            }
            Some(Delivery::Failed(cause)) => return Err(RpcError::of(cause)),
            Some(Delivery::Excluded | Delivery::ReplayComplete) => {}
            Some(Delivery::Complete) | None if feed.stop.is_some() => return Err(RpcError::stopped()),
            Some(Delivery::Complete) | None => handle.runtime.block_on(async {
                tokio::select! {
                    () = waker.wait(None) => {}
                    _ = datastore.panic_monitor.failure() => {}
                    () = handle.stopping.cancelled() => {}
                    () = ended.cancelled() => {}
                }
            }),
        }
    }
    Ok(())
}

impl Notification {
    fn new(schema: &Arc<Schema>, event: &Event, encoding: Encoding) -> Result<Self, RpcError> {
        let unreadable =
            || RpcError::new(Tag::OperationFailed, "a notification in the replay log cannot be read");
        let tree = event.tree.clone().ok_or_else(unreadable)?;
        let node = &tree.event().ok_or_else(unreadable)?.1.schema;
        Ok(Self {
            name: format!("{}:{}", node.module.name, node.name),
            time: event.time().into(),
            content: match encoding {
                Encoding::Xml => event.xml(),
                Encoding::Json => event.json(schema).ok_or_else(unreadable)?,
            }
            .to_owned(),
            tree,
            schema: schema.clone(),
        })
    }

    /// The value of one leaf, or `None` if it is not there. `xpath` starts at the notification, as `health` does.
    pub fn value(&self, xpath: &str) -> Result<Option<String>, RpcError> {
        let root = Place::root(&self.schema, None, Some(self.tree.clone()), true);
        let event = self.tree.event().and_then(|(path, _)| root.find(&path));
        event.map_or(Ok(None), |event| leaf_value(&event, xpath, &|_| true)).map_err(RpcError::of)
    }
}

impl fmt::Debug for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Notification")
            .field("name", &self.name)
            .field("time", &self.time)
            .finish_non_exhaustive()
    }
}
