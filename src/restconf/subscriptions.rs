//! Dynamic subscriptions (RFC 8650). One request establishes a subscription, and another fetches its notifications.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hyper::{Method, StatusCode};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::encoding::Encoding;
use super::exchange::Exchange;
use super::fault::Fault;
use super::options::Options;
use crate::datastore::Parameters;
use crate::subscriptions::{self, Subscriber, Subscription};
use crate::yang::{Node, Tag};

pub(super) const LOCATION: &str = "/restconf/subscriptions/";

/// A subscription that nobody fetches in this time ends.
const FETCH_TIME: Duration = Duration::from_secs(60);

/// The subscriptions that have yet to be fetched, each with the timer that ends it.
#[derive(Default)]
pub(super) struct Unfetched(Arc<Mutex<HashMap<u32, (Subscription, AbortHandle)>>>);

impl Unfetched {
    fn add(&self, subscription: Subscription) {
        let (id, table) = (subscription.control.number(), Arc::downgrade(&self.0));
        let timer = tokio::spawn(async move {
            tokio::time::sleep(FETCH_TIME).await;
            table.upgrade().map(|table| table.lock().remove(&id));
        });
        self.0.lock().insert(id, (subscription, timer.abort_handle()));
    }

    fn take(&self, id: u32) -> Option<Subscription> {
        let (subscription, timer) = self.0.lock().remove(&id)?;
        timer.abort();
        Some(subscription)
    }

    /// Drops those that were deleted or killed, so that they count against no limit and hold nothing.
    fn drop_ended(&self) {
        for (_, (_, timer)) in
            self.0.lock().extract_if(|_, (subscription, _)| subscription.control.has_ended())
        {
            timer.abort();
        }
    }
}

impl Exchange {
    /// Runs an operation on subscriptions, and returns its output if it has any.
    pub(super) fn manage_subscription(
        &mut self,
        parameters: Parameters,
        reply: Encoding,
    ) -> Result<Option<Node>, Fault> {
        let server = &self.server;
        let authority =
            self.authority().or_else(|| server.default_authority()).unwrap_or(super::NO_ADDRESS.to_owned());
        // RFC 8639, Section 2.4.2: by default the notifications are encoded as the request was.
        let default = Encoding::of_body(&self.request.headers).unwrap_or(reply);
        let subscriber = Subscriber {
            client: &self.client,
            memory: &self.memory,
            waker: &self.datastore.waker(),
            receiver: format!("RESTCONF user {}", self.client.user),
            encodings: &[default, Encoding::Xml, Encoding::Json],
            uri_prefix: Some(format!("https://{authority}{LOCATION}")),
        };
        let outcome = server.publisher.invoke(subscriber, parameters).map_err(|error| {
            match subscriptions::is_no_such_subscription(&error) {
                true => Fault::from(error).with_status(StatusCode::NOT_FOUND),
                false => error.into(),
            }
        });
        let (established, output) = outcome?.unzip();
        server.unfetched.drop_ended();
        established.into_iter().for_each(|subscription| server.unfetched.add(subscription));
        Ok(output)
    }

    pub(super) fn fetch_subscription(&mut self, id: u32) -> Result<(), Fault> {
        Options::parse(self.request.uri.query(), &[])?;
        self.negotiate_events()?;
        let publisher = &self.server.publisher;
        if !publisher.is_owned_by(&self.client, id) {
            return Err(Fault::not_found(format!("this user has no subscription {id}")));
        }
        if self.request.method != Method::GET {
            return self.send_events(None);
        }
        // RFC 8650, Section 3.4.
        let in_use = || Fault::new(StatusCode::CONFLICT, Tag::InUse, "another request has this subscription");
        let subscription = self.server.unfetched.take(id).ok_or_else(in_use)?;
        publisher.activate(id);
        self.send_events(Some(subscription))
    }
}
