//! The dynamic subscriptions of all sessions, as `/subscriptions` lists them (RFC 8639, Section 2.8).

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

use super::STREAM;
use super::policy::{CENTISECOND, Policy, Subject};
use crate::datastore::{Client, Trigger};
use crate::time::date_and_time;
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
        root.container("ietf-subscribed-notifications:subscriptions", |all| {
            all.lazy_list("subscription", keys, move |key, entry| {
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

    fn state(&self, out: &mut Builder) {
        let policy = self.policy();
        match &policy.subject {
            Subject::Stream { replay_start } => {
                _ = out.leaf("stream", STREAM).optional("replay-start-time", replay_start.map(date_and_time))
            }
            Subject::Datastore { identity, trigger, .. } => {
                describe(trigger, out.leaf("datastore", identity))
            }
        }
        if let Some((name, content)) = &policy.filter.given {
            out.leaf(name, content);
        }
        out.optional("stop-time", policy.stop.map(date_and_time))
            .leaf("encoding", "ietf-subscribed-notifications:encode-xml");
        out.container("receivers", |receivers| {
            receivers.entry("receiver", |receiver| {
                receiver.leaf("name", &self.receiver).leaf("state", "active");
                receiver
                    .leaf("sent-event-records", self.sent.load(Relaxed))
                    .leaf("excluded-event-records", self.excluded.load(Relaxed));
            });
        });
    }
}

fn describe(trigger: &Trigger, out: &mut Builder) {
    let centiseconds = |time: &Duration| time.as_millis() / CENTISECOND.as_millis();
    match trigger {
        Trigger::Periodic { period, anchor } => out.container("periodic", |periodic| {
            periodic.leaf("period", centiseconds(period)).optional("anchor-time", anchor.map(date_and_time));
        }),
        Trigger::OnChange { dampening, sync_on_start, excluded } => out.container("on-change", |on_change| {
            on_change
                .leaf("dampening-period", centiseconds(dampening))
                .leaf("sync-on-start", sync_on_start)
                .leaf_list("excluded-change", excluded);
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
