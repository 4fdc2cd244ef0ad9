//! The subscriptions of all subscribers, as `/subscriptions` lists them (RFC 8639, Section 2.8).

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::refusal::Reason;
use super::subscription::Control;
use crate::budget::Reservation;
use crate::datastore::Client;
use crate::yang::model::ietf_subscribed_notifications;
use crate::yang::model::ietf_subscribed_notifications::subscriptions::subscription::{
    self, receivers::receiver,
};
use crate::yang::{Builder, Error, Key};

/// RFC 8639, Section 6, leaves the lower half of the ids to configured subscriptions.
pub(super) const FIRST_ID: u32 = 1 << 31;
/// For a NETCONF session, or for a user of a protocol without sessions.
const MAX_PER_SUBSCRIBER: usize = 64;

#[derive(Clone, Default)]
pub(super) struct Listings(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    listings: BTreeMap<u32, Arc<Listing>>,
    count: u32,
    #[cfg(feature = "udp-notif")]
    configured: BTreeMap<u32, Arc<super::configured::Entry>>,
}

pub(super) struct Listing {
    pub control: Arc<Control>,
    pub owner: Client,
    pub receiver: String,
    /// False until its receiver has come for it.
    pub is_active: AtomicBool,
    /// For the subscription and its filter.
    pub memory: Mutex<Reservation>,
}

impl Listings {
    pub fn next_id(&self) -> u32 {
        let mut table = self.0.lock();
        loop {
            let id = FIRST_ID | table.count;
            table.count = table.count.wrapping_add(1);
            if !table.listings.contains_key(&id) {
                return id;
            }
        }
    }

    pub fn add(&self, listing: Listing) -> Result<(), Error> {
        let mut table = self.0.lock();
        if table.listings.values().filter(|other| other.is_of(&listing.owner)).count() >= MAX_PER_SUBSCRIBER {
            let message = format!("a subscriber may have {MAX_PER_SUBSCRIBER} subscriptions");
            return Err(Reason::InsufficientResources.error(message));
        }
        table.listings.insert(listing.control.number(), listing.into());
        Ok(())
    }

    pub fn get(&self, id: u32) -> Option<Arc<Listing>> {
        self.0.lock().listings.get(&id).cloned()
    }

    pub fn remove(&self, control: &Arc<Control>) {
        let mut table = self.0.lock();
        if table.listings.get(&control.number()).is_some_and(|listed| Arc::ptr_eq(&listed.control, control)) {
            table.listings.remove(&control.number());
        }
    }

    pub fn state(&self, root: &mut Builder) {
        let (listed, found) = (self.clone(), self.clone());
        let keys = move || {
            let table = listed.0.lock();
            let ids = table.listings.keys();
            #[cfg(feature = "udp-notif")]
            let ids = ids.chain(table.configured.keys());
            ids.map(Key::new).collect()
        };
        ietf_subscribed_notifications::Writer::of(root).subscriptions(|all| {
            all.lazy_subscription(keys, move |key, entry| {
                #[cfg(feature = "udp-notif")]
                if let Some(configured) =
                    key.parse().and_then(|id| found.0.lock().configured.get(&id).cloned())
                {
                    configured.state(entry);
                    return true;
                }
                key.parse().and_then(|id| found.get(id)).map(|listing| listing.state(entry)).is_some()
            });
        });
    }
}

#[cfg(feature = "udp-notif")]
impl super::Publisher {
    /// Replaces the configured subscriptions in the list.
    pub fn list_configured(&self, entries: BTreeMap<u32, Arc<super::configured::Entry>>) {
        self.listings.0.lock().configured = entries;
    }
}

impl Listing {
    pub fn is_of(&self, client: &Client) -> bool {
        let Client { session, user, account, .. } = &self.owner;
        (*session, user, *account) == (client.session, &client.user, client.account)
    }

    fn state(&self, out: &mut subscription::Writer) {
        let Control { uri, sent, excluded, .. } = &*self.control;
        let policy = self.control.policy();
        policy.write(out.as_subscription_policy());
        policy.write_trigger(out.as_update_policy());
        let state =
            if self.is_active.load(Relaxed) { receiver::State::Active } else { receiver::State::Suspended };
        out.uri(uri.as_ref()).receivers(|receivers| {
            receivers.receiver(&self.receiver, |out| {
                out.state(state)
                    .sent_event_records(sent.load(Relaxed))
                    .excluded_event_records(excluded.load(Relaxed));
            });
        });
    }
}
