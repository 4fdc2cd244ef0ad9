//! A session's subscriptions: one of RFC 5277, or many dynamic ones (RFC 8640).

use std::mem;
use std::time::Duration;

use chrono::Utc;

use super::operations::filter_parameter;
use super::service::Counter;
use super::session::{Session, TerminationReason};
use crate::budget::{Purpose, Reservation};
use crate::datastore::{Parameters, missing};
use crate::subscriptions::{self, Disconnected, Next, Policy, Receiver, Subscriber, Subscription};
use crate::yang::model::ietf_subscribed_notifications::establish_subscription;
use crate::yang::model::notifications::create_subscription::{self, START_TIME, STOP_TIME};
use crate::yang::{Encoding, Error, Layer, Node, Tag};

#[derive(Default)]
pub(super) struct Subscriptions {
    all: Vec<Subscription>,
    /// If the only one is from `create-subscription`: its memory.
    plain: Option<Reservation>,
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
        if !self.subscriptions.all.is_empty() {
            return refuse(
                Tag::OperationNotSupported,
                "this session has dynamic subscriptions; use establish-subscription",
            );
        }
        subscriptions::check_stream(input.stream())?;
        let start = subscriptions::time(START_TIME, input.start_time())?;
        let stop = subscriptions::time(STOP_TIME, input.stop_time())?;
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
        let policy = Policy::plain(filter, start, stop, Encoding::Xml);
        let subscription =
            Subscription::new(&self.server.publisher, &self.waker, &self.client, None, None, policy)?;
        self.subscriptions = Subscriptions { all: vec![subscription], plain: Some(memory) };
        Ok(())
    }

    /// Runs an operation on dynamic subscriptions, and returns its output if it has any.
    pub(super) fn manage_subscription(&mut self, parameters: Parameters) -> Result<Option<Node>, Error> {
        // RFC 8640, Section 3.
        if self.subscriptions.plain.is_some()
            && establish_subscription::called(&parameters.path, &parameters.input).is_some()
        {
            let message = "this session has a subscription from create-subscription";
            return Err(Error::new(Tag::OperationNotSupported, message));
        }
        let subscriber = Subscriber {
            client: &self.client,
            memory: self.wire.memory(),
            waker: &self.waker,
            receiver: format!("NETCONF session {}", self.client.session),
            encodings: &[Encoding::Xml],
            uri_prefix: None,
        };
        let (established, output) = self.server.publisher.invoke(subscriber, parameters)?.unzip();
        self.subscriptions.all.extend(established);
        Ok(output)
    }

    /// Gives each subscription a turn, and says how soon one needs another.
    pub(super) fn deliver(&mut self) -> Result<Option<Duration>, TerminationReason> {
        let mut waits = Vec::new();
        for mut subscription in mem::take(&mut self.subscriptions.all) {
            match subscription.deliver(self)? {
                Next::Wait(wait) => {
                    waits.extend(wait);
                    self.subscriptions.all.push(subscription);
                }
                Next::Complete | Next::Ended => self.subscriptions.plain = None,
                Next::Failed(cause) => {
                    subscription.terminate(self, &cause)?;
                    // A client of RFC 5277 may not know what it was told.
                    if self.subscriptions.plain.is_some() {
                        return Err(TerminationReason::Other);
                    }
                }
            }
        }
        Ok(waits.into_iter().min())
    }
}

impl Receiver for Session {
    fn send(&mut self, text: &str, is_last: bool) -> Result<(), Disconnected> {
        self.wire.write(text, is_last).map_err(|_| Disconnected)?;
        if is_last {
            self.count(Counter::Notifications);
        }
        Ok(())
    }

    fn indents(&self) -> bool {
        self.server.indents()
    }
}

impl From<Disconnected> for TerminationReason {
    fn from(_: Disconnected) -> Self {
        Self::Dropped
    }
}
