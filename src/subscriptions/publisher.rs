//! What the subscriptions of all transports share: the stream, the named filters and the list of dynamic ones.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tracing::error;

use super::filters::NamedFilters;
use super::listing::Listings;
use super::policy::Policy;
use super::{STREAM, STREAM_DESCRIPTION, capabilities};
use crate::datastore::{Change, Component, Datastore, Plan};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications;
use crate::yang::{Builder, Error, Node, Schema, Step, Tag};

pub(crate) struct Publisher {
    pub datastore: Arc<Datastore>,
    pub(super) listings: Listings,
    filters: Mutex<Arc<NamedFilters>>,
    capabilities: OnceLock<Node>,
}

/// Refuses what a commit of `configuration` would.
pub(crate) fn check(schema: &Schema, configuration: &Node) -> Result<(), Error> {
    refuse_configured(configuration)?;
    NamedFilters::read(schema, configuration).1.map_or(Ok(()), Err)
}

/// Without the feature `configured`, the list of subscriptions is only for reading (RFC 8639, Section 2.8).
fn refuse_configured(configuration: &Node) -> Result<(), Error> {
    let configured = configuration.child(ietf_subscribed_notifications::SUBSCRIPTIONS);
    let Some(configured) = configured.filter(|_| !cfg!(feature = "udp-notif")) else {
        return Ok(());
    };
    let message = "subscriptions cannot be configured; use establish-subscription";
    Err(Error::new(Tag::OperationNotSupported, message).at([Step::to(configured)].into_iter().collect()))
}

impl Publisher {
    pub fn new(datastore: Arc<Datastore>) -> Arc<Self> {
        Arc::new(Self {
            datastore,
            listings: Listings::default(),
            filters: Mutex::default(),
            capabilities: OnceLock::new(),
        })
    }

    /// Those of the running configuration.
    pub fn filters(&self) -> Arc<NamedFilters> {
        self.filters.lock().clone()
    }

    /// Brings a policy that names a filter up to date, and says whether that changed it.
    pub(super) fn follow_named_filter(&self, policy: &mut Arc<Policy>) -> Result<bool, Error> {
        let Some(name) = &policy.filter.name else { return Ok(false) };
        let filters = self.filters();
        let filter = filters.get(policy.target(), name)?;
        let is_changed = filter.text != policy.filter.text;
        if is_changed {
            *policy = Arc::new(Policy { filter: filter.clone(), ..Policy::clone(policy) });
        }
        Ok(is_changed)
    }
}

impl Component for Publisher {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        if !change.forced {
            refuse_configured(&change.after)?;
        }
        if NamedFilters::node_in(&change.before) == NamedFilters::node_in(&change.after) {
            return Ok(Box::new(|| ()));
        }
        let (filters, fault) = NamedFilters::read(&self.datastore.schema, &change.after);
        match fault {
            Some(fault) if !change.forced => return Err(fault),
            Some(fault) => error!(cause = ?fault.to_string(), "a named filter cannot be used"),
            None => {}
        }
        Ok(Box::new(move || {
            *self.filters.lock() = filters.into();
            self.datastore.wake_subscribers();
        }))
    }

    fn state(&self, root: &mut Builder) {
        let replay = self.datastore.notifier.replay();
        ietf_subscribed_notifications::Writer::of(root).streams(|streams| {
            streams.stream(STREAM, |stream| {
                stream.description(STREAM_DESCRIPTION).replay_support(replay.is_some());
                stream.replay_log_creation_time(replay.map(|replay| date_and_time(replay.created)));
                stream.replay_log_aged_time(replay.and_then(|replay| replay.aged).map(date_and_time));
            });
        });
        self.listings.state(root);
        let capabilities = self.capabilities.get_or_init(|| {
            let mut root = Builder::new(&self.datastore.schema.root);
            capabilities::write(&mut root, &self.datastore);
            root.finish()
        });
        root.add_children_of(capabilities);
    }
}
