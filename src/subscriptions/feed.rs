//! A subscription to the notification stream: replay, then live events, filtered for one subscriber.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use chrono::{DateTime, Utc};
use portable_atomic::AtomicU64;

use crate::budget::Budget;
use crate::datastore::{Access, Cursor, Datastore, Event, Filter, Overrun, Query, Waker, gather};
use crate::yang::model::ietf_netconf_notifications::{self, netconf_config_change};
use crate::yang::{Error, Node, Path, Place, Schema, SchemaNode, Tag};

pub(crate) struct Feed {
    filter: Filter,
    pub stop: Option<DateTime<Utc>>,
    /// Where the replay began, until it is complete.
    replay: Option<DateTime<Utc>>,
    cursor: Cursor,
    budget: Budget,
}

pub(crate) enum Delivery {
    Event(Arc<Event>),
    /// An event that the filter or access control kept back.
    Excluded,
    ReplayComplete,
    /// The stop time has passed. This is the last, as is a failure.
    Complete,
    /// The subscriber would miss an event if it went on.
    Failed(Error),
}

impl Feed {
    /// With a `start`, the stored events since then come first.
    pub fn new(
        datastore: &Datastore,
        waker: Waker,
        filter: Filter,
        start: Option<DateTime<Utc>>,
        stop: Option<DateTime<Utc>>,
    ) -> Result<Self, Error> {
        let unreadable =
            |cause| Error::new(Tag::OperationFailed, format!("the replay log cannot be read: {cause}"));
        let requirement = filter.requirement(&datastore.schema).bounded();
        Ok(Self {
            filter,
            stop,
            replay: start,
            budget: datastore.budget.clone(),
            cursor: datastore.notifier.cursor(start, requirement, waker).map_err(unreadable)?,
        })
    }

    /// `None` until the waker is woken, or [`Self::wait`] has passed.
    pub fn next(&mut self, schema: &Schema, access: &Access) -> Option<Delivery> {
        if !self.cursor.is_replaying() && self.replay.take().is_some() {
            return Some(Delivery::ReplayComplete);
        }
        let is_past_stop = |time| self.stop.is_some_and(|stop| time > stop);
        let has_stopped = is_past_stop(Utc::now());
        Some(match self.cursor.next() {
            Ok(None) => return has_stopped.then_some(Delivery::Complete),
            Ok(Some(event)) if is_past_stop(event.time()) => match self.replay.take() {
                Some(_) => Delivery::ReplayComplete,
                None => Delivery::Complete,
            },
            // The clock may have been set back while the log was written.
            Ok(Some(event)) if self.replay.is_some_and(|start| event.time() < start) => self.exclude(),
            Ok(Some(event)) => self.deliver(event, schema, access).unwrap_or_else(Delivery::Failed),
            Err(Overrun) => Delivery::Failed(Error::new(
                Tag::ResourceDenied,
                "the subscriber fell behind by more than the agent keeps",
            )),
        })
    }

    /// The time until the feed ends by itself.
    pub fn wait(&self) -> Option<Duration> {
        self.stop.map(|stop| (stop - Utc::now()).to_std().unwrap_or_default())
    }

    pub fn set_filter(&mut self, schema: &Schema, filter: Filter) {
        self.cursor.set_requirement(filter.requirement(schema).bounded());
        self.filter = filter;
    }

    /// Counts the events that the filter or access control kept back.
    pub fn excluded(&self) -> &Arc<AtomicU64> {
        &self.cursor.excluded
    }

    fn exclude(&self) -> Delivery {
        self.cursor.excluded.fetch_add(1, Relaxed);
        Delivery::Excluded
    }

    fn deliver(&self, event: Arc<Event>, schema: &Schema, access: &Access) -> Result<Delivery, Error> {
        if access.is_unrestricted() && matches!(self.filter, Filter::All) {
            return Ok(Delivery::Event(event));
        }
        let Some((path, notification)) = event.tree.as_ref().and_then(Node::event) else {
            return Ok(self.exclude());
        };
        let root = Place::root(schema, None, event.tree.clone(), true).filtered_within(&self.budget);
        let is_whole = access.is_unrestricted() || !may_disclose(&notification.schema);
        let visible = |place: &Place<'_>| is_whole || !discloses(place, path.len(), access);
        if !access.receives(&path) || !self.filter.passes(&root, &visible)? {
            return Ok(self.exclude());
        }
        Ok(Delivery::Event(match is_whole {
            true => event,
            false => Event::new(schema, event.time(), gather(&root, &Query::default(), &visible)?).into(),
        }))
    }
}

fn may_disclose(notification: &SchemaNode) -> bool {
    notification.module.name == ietf_netconf_notifications::MODULE.name
        || notification.any_descendant(&|node| node.deny_all)
}

/// Whether a part of a notification is a secret, or tells of a change to a node that the user may not read.
fn discloses(place: &Place<'_>, event_depth: usize, access: &Access) -> bool {
    let is_standard = place.schema().module.name == ietf_netconf_notifications::MODULE.name;
    let edit = place.node().filter(|_| is_standard).and_then(netconf_config_change::edit::Reader::try_of);
    let target = edit.and_then(|edit| edit.target());
    let is_unreadable =
        |target| !Path::parse(place.modules(), target, None).is_ok_and(|path| access.may_read(&path));
    place.depth() > event_depth && place.schema().deny_all && !access.sees(place)
        || target.is_some_and(is_unreadable)
}
