//! A session's subscriptions: one of RFC 5277, or many of RFC 8639 and RFC 8641.

mod delivery;
mod listing;
mod policy;
mod refusal;

use chrono::{DateTime, Utc};

use listing::Listed;
pub(super) use listing::Listings;
use policy::{Policy, Subject};
use refusal::Reason;

use super::operations::filter_parameter;
use super::request::{Parameters, missing, require};
use super::session::Session;
use crate::budget::{Purpose, Reservation};
use crate::datastore::{Feed, Push, Query};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications::{establish_subscription, modify_subscription};
use crate::yang::model::notifications::create_subscription::{self, START_TIME, STOP_TIME};
use crate::yang::{Error, Layer, Node, Tag, shorten};

/// The one event stream.
pub(super) const STREAM: &str = "NETCONF";
const MAX_PER_SESSION: usize = 64;

#[derive(Default)]
pub(super) struct Subscriptions {
    /// From `create-subscription`.
    plain: Option<(Feed, Reservation)>,
    dynamic: Vec<Dynamic>,
}

struct Dynamic {
    listed: Listed,
    source: Source,
    /// For itself and its filter.
    memory: Reservation,
}

enum Source {
    Events(Feed),
    Updates { push: Box<Push>, next_patch: u32 },
}

impl Subscriptions {
    pub fn is_empty(&self) -> bool {
        self.plain.is_none() && self.dynamic.is_empty()
    }

    fn find(&mut self, id: u32) -> Option<&mut Dynamic> {
        self.dynamic.iter_mut().find(|dynamic| dynamic.listed.id == id && !dynamic.listed.is_killed())
    }
}

impl Session {
    /// RFC 5277, Section 2.1.1.
    pub(super) fn create_subscription(
        &mut self,
        input: create_subscription::Reader<'_>,
        mut parameters: Parameters,
    ) -> Result<(), Error> {
        let refuse = |tag, message: &str| Err(Error::new(tag, message).layer(Layer::Protocol));
        if self.subscriptions.plain.is_some() {
            return refuse(Tag::OperationFailed, "this session has a subscription already");
        }
        if !self.subscriptions.is_empty() {
            return refuse(
                Tag::OperationNotSupported,
                "this session has dynamic subscriptions; use establish-subscription",
            );
        }
        check_stream(input.stream())?;
        let start = policy::time(START_TIME, input.start_time())?;
        let stop = policy::time(STOP_TIME, input.stop_time())?;
        let bad = |name, message| Err(Error::element(Tag::BadElement, name, message).layer(Layer::Protocol));
        match (start, stop) {
            (None, Some(_)) => return Err(missing(START_TIME)),
            (Some(start), _) if start > Utc::now() => return bad(START_TIME, "startTime is in the future"),
            (Some(start), Some(stop)) if stop < start => {
                return bad(STOP_TIME, "stopTime is before startTime");
            }
            (Some(_), _) if self.datastore.notifier.replay().is_none() => {
                return refuse(Tag::OperationFailed, "the agent keeps no events for replay");
            }
            _ => {}
        }
        let filter = filter_parameter(&self.datastore.schema, parameters.take(create_subscription::FILTER))?;
        let memory = self.datastore.budget.reserve(Purpose::Subscription, self.wire.memory().bytes())?;
        self.subscriptions.plain = Some((Feed::new(&self.datastore, filter, start, stop)?, memory));
        Ok(())
    }

    /// Returns the output.
    pub(super) fn establish_subscription(
        &mut self,
        input: establish_subscription::Reader<'_>,
        mut parameters: Parameters,
    ) -> Result<Node, Error> {
        if self.subscriptions.plain.is_some() {
            // RFC 8640, Section 3.
            return Err(Error::new(
                Tag::OperationNotSupported,
                "this session has a subscription from create-subscription",
            ));
        }
        if self.subscriptions.dynamic.len() >= MAX_PER_SESSION {
            return Err(Reason::InsufficientResources
                .error(format!("a session may have {MAX_PER_SESSION} subscriptions")));
        }
        let memory = self.datastore.budget.reservation(Purpose::Subscription);
        cover(&memory, self.wire.memory())?;
        let policy = Policy::establish(&self.datastore, input, &mut parameters)?;
        let filter = policy.filter.compiled.clone();
        let mut revised = None::<DateTime<Utc>>;
        let source = match &policy.subject {
            Subject::Stream { replay_start } => {
                let earliest = self.datastore.notifier.replay().map(|log| log.aged.unwrap_or(log.created));
                revised = earliest.filter(|earliest| replay_start.is_some_and(|start| start < *earliest));
                Source::Events(Feed::new(&self.datastore, filter, *replay_start, policy.stop)?)
            }
            Subject::Datastore { source, trigger, .. } => {
                let push = Push::new(
                    &self.datastore,
                    &self.client,
                    *source,
                    Query { filter, ..Query::default() },
                    trigger.clone(),
                );
                Source::Updates {
                    push: Box::new(push.map_err(|error| refusal::of_filter(&parameters, error))?),
                    next_patch: 0,
                }
            }
        };
        let listed = self.server.subscriptions.add(&self.client, policy);
        let mut output = parameters.output();
        establish_subscription::output::Writer::of(&mut output)
            .id(listed.id)
            .replay_start_time_revision(revised.map(date_and_time));
        self.subscriptions.dynamic.push(Dynamic { listed, source, memory });
        Ok(output.finish())
    }

    /// What the request leaves out stays as it was.
    pub(super) fn modify_subscription(
        &mut self,
        input: modify_subscription::Reader<'_>,
        mut parameters: Parameters,
    ) -> Result<(), Error> {
        require(input, modify_subscription::ID)?;
        let id = input.id();
        let dynamic = self.subscriptions.find(id).ok_or_else(|| Reason::NoSuchSubscription.not_ours(id))?;
        cover(&dynamic.memory, self.wire.memory())?;
        let policy = dynamic.listed.policy().modify(
            &self.datastore,
            input.as_subscription_policy_modifiable(),
            input.as_update_policy_modifiable(),
            &mut parameters,
        )?;
        let filter = policy.filter.compiled.clone();
        match (&mut dynamic.source, &policy.subject) {
            (Source::Updates { push, .. }, Subject::Datastore { trigger, .. }) => {
                let changed = push.modify(
                    &self.datastore,
                    &self.client,
                    Query { filter, ..Query::default() },
                    trigger.clone(),
                );
                changed.map_err(|error| refusal::of_filter(&parameters, error))?;
            }
            (Source::Events(feed), _) => {
                feed.filter = filter;
                feed.stop = policy.stop;
            }
            (Source::Updates { .. }, Subject::Stream { .. }) => {
                unreachable!("a modified policy keeps its kind of subject")
            }
        }
        dynamic.listed.set_policy(policy);
        Ok(())
    }

    pub(super) fn delete_subscription(&mut self, id: u32) -> Result<(), Error> {
        self.subscriptions.find(id).ok_or_else(|| Reason::NoSuchSubscription.not_ours(id))?;
        self.subscriptions.dynamic.retain(|dynamic| dynamic.listed.id != id);
        Ok(())
    }

    pub(super) fn kill_subscription(&self, id: u32) -> Result<(), Error> {
        if !self.server.subscriptions.kill(id) {
            return Err(Reason::NoSuchSubscription.error(format!("there is no subscription {id}")));
        }
        self.datastore.notifier.wake();
        Ok(())
    }

    pub(super) fn resync_subscription(&mut self, id: u32) -> Result<(), Error> {
        let dynamic =
            self.subscriptions.find(id).ok_or_else(|| Reason::NoSuchSubscriptionResync.not_ours(id))?;
        if let Source::Updates { push, .. } = &mut dynamic.source
            && push.resync()
        {
            return Ok(());
        }
        Err(Reason::OnChangeSyncUnsupported
            .error("only an on-change subscription with sync-on-start can be resynchronised"))
    }
}

/// A subscription keeps no more than it took to read its request.
fn cover(kept: &Reservation, request: &Reservation) -> Result<(), Error> {
    kept.grow_to(request.bytes()).map_err(|denied| Reason::InsufficientResources.error(denied.to_string()))
}

fn check_stream(name: &str) -> Result<(), Error> {
    if name == STREAM {
        return Ok(());
    }
    Err(Error::new(
        Tag::InvalidValue,
        format!("there is no stream \"{}\"; the only one is {STREAM}", shorten(name)),
    ))
}
