//! The operations on dynamic subscriptions (RFC 8639, Section 2.4, and RFC 8641, Section 4.4).

use std::sync::Arc;

use super::listing::Listing;
use super::policy::{Policy, Subject};
use super::refusal::{self, Reason};
use super::subscription::End;
use super::{Publisher, Push, Subscription, Trigger};
use crate::budget::{Purpose, Reservation};
use crate::datastore::{Client, Parameters, Waker, require};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications::{
    delete_subscription, establish_subscription, kill_subscription, modify_subscription,
};
use crate::yang::model::ietf_yang_push::resync_subscription;
use crate::yang::{Encoding, Error, Layer, Node, Tag};

/// Who makes a request, and by which transport.
pub(crate) struct Subscriber<'a> {
    pub client: &'a Client,
    /// The request's reservation.
    pub memory: &'a Reservation,
    /// For a new subscription.
    pub waker: &'a Waker,
    /// The name of its receiver in `/subscriptions`.
    pub receiver: String,
    /// Those of the transport, with the default first.
    pub encodings: &'a [Encoding],
    /// What the id is appended to, if the receiver is to fetch its subscription from a URI.
    pub uri_prefix: Option<String>,
}

impl Publisher {
    /// Runs an operation of [`super::MODULES`]. That of a new subscription returns it, and the output.
    pub fn invoke(
        self: &Arc<Self>,
        subscriber: Subscriber<'_>,
        parameters: Parameters,
    ) -> Result<Option<(Subscription, Node)>, Error> {
        let (path, node) = (&parameters.path.clone(), &parameters.input.clone());
        if let Some(input) = establish_subscription::called(path, node) {
            return self.establish(subscriber, input, parameters).map(Some);
        } else if let Some(input) = modify_subscription::called(path, node) {
            self.modify(&subscriber, input, parameters)?;
        } else if let Some(input) = delete_subscription::called(path, node) {
            self.end(&*self.own(subscriber.client, input.id(), Reason::NoSuchSubscription)?, End::Deleted);
        } else if let Some(input) = kill_subscription::called(path, node) {
            let absent = || {
                Reason::NoSuchSubscription.error(format!("there is no dynamic subscription {}", input.id()))
            };
            self.end(&*self.listings.get(input.id()).ok_or_else(absent)?, End::Killed);
        } else if let Some(input) = resync_subscription::called(path, node) {
            self.resync(subscriber.client, input.id())?;
        } else {
            let message = format!("\"{}\" is not supported", parameters.name());
            return Err(Error::new(Tag::OperationNotSupported, message).layer(Layer::Protocol));
        }
        Ok(None)
    }

    #[cfg(feature = "restconf")]
    pub fn is_owned_by(&self, client: &Client, id: u32) -> bool {
        self.listings.get(id).is_some_and(|listing| listing.is_of(client))
    }

    /// Notes that the receiver has come for a subscription with a URI.
    #[cfg(feature = "restconf")]
    pub fn activate(&self, id: u32) {
        if let Some(listing) = self.listings.get(id) {
            listing.is_active.store(true, std::sync::atomic::Ordering::Relaxed);
        }
    }

    fn establish(
        self: &Arc<Self>,
        Subscriber { client, memory: request, waker, receiver, encodings, uri_prefix }: Subscriber<'_>,
        input: establish_subscription::Reader<'_>,
        mut parameters: Parameters,
    ) -> Result<(Subscription, Node), Error> {
        let memory = self.datastore.budget.reservation(Purpose::Subscription);
        cover(&memory, request)?;
        let policy = Policy::establish(self, input, &mut parameters, encodings)?;
        let replay_start = match policy.subject {
            Subject::Stream { replay_start } => Some(replay_start),
            Subject::Datastore { .. } => None,
        };
        let earliest = self.datastore.notifier.replay().map(|log| log.aged.unwrap_or(log.created));
        let revised =
            earliest.filter(|earliest| replay_start.flatten().is_some_and(|start| start < *earliest));
        let id = self.listings.next_id();
        let uri = uri_prefix.map(|prefix| format!("{prefix}{id}"));
        let subscription =
            Subscription::new(self, waker, client, Some(id), uri.clone(), policy).map_err(|error| {
                if replay_start.is_some() { error } else { refusal::of_filter(&parameters, error) }
            })?;
        self.listings.add(Listing {
            control: subscription.control.clone(),
            owner: client.clone(),
            receiver,
            is_active: uri.is_none().into(),
            memory: memory.into(),
        })?;
        let mut output = parameters.output();
        establish_subscription::output::Writer::of(&mut output)
            .id(id)
            .uri(uri)
            .replay_start_time_revision(revised.map(date_and_time));
        Ok((subscription, output.finish()))
    }

    /// What the request leaves out stays as it was.
    fn modify(
        &self,
        Subscriber { client, memory, .. }: &Subscriber<'_>,
        input: modify_subscription::Reader<'_>,
        mut parameters: Parameters,
    ) -> Result<(), Error> {
        require(input, modify_subscription::ID)?;
        let listing = self.own(client, input.id(), Reason::NoSuchSubscription)?;
        cover(&listing.memory.lock(), memory)?;
        let policy = listing.control.policy().modify(
            self,
            input.as_subscription_policy_modifiable(),
            input.as_update_policy_modifiable(),
            &mut parameters,
        )?;
        if let Subject::Datastore { source, trigger, .. } = &policy.subject {
            Push::check(&self.datastore, client, *source, &policy.filter.compiled, trigger)
                .map_err(|error| refusal::of_filter(&parameters, error))?;
        }
        listing.control.request(|requests| requests.policy = policy.into());
        Ok(())
    }

    fn resync(&self, client: &Client, id: u32) -> Result<(), Error> {
        let listing = self.own(client, id, Reason::NoSuchSubscriptionResync)?;
        let policy = listing.control.policy();
        let Some(Trigger::OnChange { sync_on_start: true, .. }) = policy.trigger() else {
            return Err(Reason::OnChangeSyncUnsupported
                .error("only an on-change subscription with sync-on-start can be resynchronised"));
        };
        listing.control.request(|requests| requests.resync = true);
        Ok(())
    }

    fn end(&self, listing: &Listing, end: End) {
        self.listings.remove(&listing.control);
        listing.control.request(|requests| requests.end = Some(end));
    }

    fn own(&self, client: &Client, id: u32, absent: Reason) -> Result<Arc<Listing>, Error> {
        self.listings.get(id).filter(|listing| listing.is_of(client)).ok_or_else(|| absent.not_ours(id))
    }
}

/// A subscription keeps no more than it took to read its request.
fn cover(kept: &Reservation, request: &Reservation) -> Result<(), Error> {
    kept.grow_to(request.bytes()).map_err(|denied| Reason::InsufficientResources.error(denied.to_string()))
}
