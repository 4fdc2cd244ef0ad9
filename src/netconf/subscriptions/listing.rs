//! The dynamic subscriptions of all sessions, as `/subscriptions` lists them (RFC 8639, Section 2.8).

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use portable_atomic::AtomicU64;

use super::STREAM;
use super::policy::{CENTISECOND, FilterText, Policy, Subject};
use crate::datastore::{Client, Trigger};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications::subscriptions::subscription::{
    self, receivers::receiver,
};
use crate::yang::model::ietf_subscribed_notifications::{self, identities};
use crate::yang::{Builder, Key};

/// RFC 8639, Section 6, leaves the lower half of the ids to configured subscriptions.
const FIRST_ID: u32 = 1 << 31;

#[derive(Clone, Default)]
pub(in crate::netconf) struct Listings(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    listings: BTreeMap<u32, Arc<Listing>>,
    count: u32,
}

pub(super) struct Listing {
    pub id: u32,
    pub sent: AtomicU64,
    pub excluded: AtomicU64,
    receiver: String,
    policy: Mutex<Arc<Policy>>,
    killed: AtomicBool,
}

/// A subscription's place in the list, which it keeps until this is dropped.
pub(super) struct Listed(Arc<Listing>, Listings);

impl Listings {
    pub(super) fn add(&self, client: &Client, policy: Policy) -> Listed {
        let mut table = self.0.lock();
        let id = loop {
            let id = FIRST_ID | table.count;
            table.count = table.count.wrapping_add(1);
            if !table.listings.contains_key(&id) {
                break id;
            }
        };
        let receiver = format!("NETCONF session {}", client.session);
        let listing = Arc::new(Listing {
            id,
            sent: AtomicU64::default(),
            excluded: AtomicU64::default(),
            receiver,
            policy: Mutex::new(Arc::new(policy)),
            killed: AtomicBool::default(),
        });
        table.listings.insert(id, listing.clone());
        Listed(listing, self.clone())
    }

    /// False if there is no such subscription.
    pub(super) fn kill(&self, id: u32) -> bool {
        let Some(listing) = self.0.lock().listings.remove(&id) else { return false };
        listing.killed.store(true, Relaxed);
        true
    }

    pub fn state(&self, root: &mut Builder) {
        let listed = self.0.clone();
        let found = self.0.clone();
        let keys = move || listed.lock().listings.keys().map(Key::new).collect();
        let find = move |key: &Key| found.lock().listings.get(&key.parse()?).cloned();
        ietf_subscribed_notifications::Writer::of(root).subscriptions(|all| {
            all.lazy_subscription(keys, move |key, entry| {
                let Some(listing) = find(key) else { return false };
                listing.state(entry);
                true
            });
        });
    }
}

impl Listing {
    pub fn policy(&self) -> Arc<Policy> {
        self.policy.lock().clone()
    }

    pub fn set_policy(&self, policy: Policy) {
        *self.policy.lock() = Arc::new(policy);
    }

    pub fn is_killed(&self) -> bool {
        self.killed.load(Relaxed)
    }

    fn state(&self, out: &mut subscription::Writer) {
        let policy = self.policy();
        let (subtree, xpath) = match &policy.filter.given {
            Some(FilterText::Subtree(text)) => (Some(text), None),
            Some(FilterText::XPath(text)) => (None, Some(text)),
            None => (None, None),
        };
        match &policy.subject {
            Subject::Stream { replay_start } => {
                out.stream(STREAM).replay_start_time(replay_start.map(date_and_time));
                out.stream_subtree_filter(subtree).stream_xpath_filter(xpath);
            }
            Subject::Datastore { identity, trigger, .. } => {
                out.datastore(identity).datastore_subtree_filter(subtree).datastore_xpath_filter(xpath);
                describe(trigger, out);
            }
        }
        out.stop_time(policy.stop.map(date_and_time)).encoding(identities::ENCODE_XML);
        out.receivers(|receivers| {
            receivers.receiver(&self.receiver, |out| {
                out.state(receiver::State::Active)
                    .sent_event_records(self.sent.load(Relaxed))
                    .excluded_event_records(self.excluded.load(Relaxed));
            });
        });
    }
}

fn describe(trigger: &Trigger, out: &mut subscription::Writer) {
    let centiseconds = |time: &Duration| time.as_millis() / CENTISECOND.as_millis();
    match trigger {
        Trigger::Periodic { period, anchor } => out.periodic(|periodic| {
            periodic.period(centiseconds(period)).anchor_time(anchor.map(date_and_time));
        }),
        Trigger::OnChange { dampening, sync_on_start, excluded } => out.on_change(|on_change| {
            on_change
                .dampening_period(centiseconds(dampening))
                .sync_on_start(*sync_on_start)
                .excluded_change(excluded.iter().copied());
        }),
    };
}

impl Deref for Listed {
    type Target = Listing;

    fn deref(&self) -> &Listing {
        &self.0
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.1.kill(self.id);
    }
}
