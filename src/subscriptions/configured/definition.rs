//! What the entries of `/subscriptions` ask for.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use chrono::{DateTime, Utc};

use super::invalid;
use crate::datastore::{Datastore, Filter, Notifiable, Store};
use crate::subscriptions::filters::{NamedFilters, Selection, Target};
use crate::subscriptions::listing::FIRST_ID;
use crate::subscriptions::policy::{Policy, Subject, check_stream, subscribable, time, trigger};
use crate::subscriptions::refusal::Reason;
use crate::subscriptions::{Push, Trigger};
use crate::yang::model::ietf_subscribed_notifications::groupings::{
    subscription_policy, subscription_policy_modifiable as modifiable,
};
use crate::yang::model::ietf_subscribed_notifications::subscriptions::subscription;
use crate::yang::model::ietf_subscribed_notifications::{self, identities};
use crate::yang::model::ietf_yang_push::groupings::update_policy_modifiable as update;
use crate::yang::{Builder, Encoding, Error, Node, Place, Schema, Tag};

const MAX_SUBSCRIPTIONS: usize = 64;
/// Of one subscription.
const MAX_RECEIVERS: usize = 16;

/// Each subscription by its id, or why it is invalid.
pub(crate) type Definitions = BTreeMap<u32, Result<Arc<Definition>, Error>>;

pub(crate) struct Definition {
    pub id: u32,
    /// Without a start of replay. A named filter is spelt out.
    pub(super) policy: Policy,
    pub(super) has_replay: bool,
    transport: &'static str,
    purpose: Option<String>,
    pub source_address: Option<IpAddr>,
    /// The name of each receiver's instance, by its own name.
    pub receivers: BTreeMap<String, String>,
}

/// What an agent has, of all that a subscription may ask for.
pub(crate) struct Capabilities<'a> {
    pub schema: &'a Schema,
    pub notifiable: &'a Notifiable,
    pub has_replay: bool,
    pub stores: &'a [Store],
}

impl<'a> Capabilities<'a> {
    pub fn of(datastore: &'a Datastore) -> Self {
        Self {
            schema: &datastore.schema,
            notifiable: datastore.notifiable(),
            has_replay: datastore.notifier.replay().is_some(),
            stores: datastore.stores(),
        }
    }
}

impl Definition {
    /// The parts of a configuration that [`Self::read_all`] depends on.
    pub fn nodes_in(configuration: &Node) -> [Node; 2] {
        let subscriptions = ietf_subscribed_notifications::Reader::of(configuration).subscriptions();
        [subscriptions.to_node(), NamedFilters::node_in(configuration)]
    }

    /// `transport` is the identity of the only one that there is.
    pub fn read_all(agent: &Capabilities<'_>, configuration: &Node, transport: &'static str) -> Definitions {
        let all = ietf_subscribed_notifications::Reader::of(configuration).subscriptions();
        if all.subscription().is_empty() {
            return Definitions::new();
        }
        let (filters, _) = NamedFilters::read(agent.schema, configuration);
        let read = |(position, entry): (usize, subscription::Reader<'_>)| {
            let definition = match position {
                ..MAX_SUBSCRIPTIONS => Self::read(agent, &filters, entry, transport),
                _ => Err(too_many(MAX_SUBSCRIPTIONS, "configured subscriptions")),
            };
            let path = [all.to_step(), entry.to_step()].into_iter().collect();
            (entry.id(), definition.map(Arc::new).map_err(|error| error.at(path)))
        };
        all.subscription().iter().enumerate().map(read).collect()
    }

    pub fn uses(&self, instance: &str) -> bool {
        self.receivers.values().any(|name| name == instance)
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.policy.stop.is_some_and(|stop| stop <= Utc::now())
    }

    pub(super) fn policy_replaying(&self, replay_start: Option<DateTime<Utc>>) -> Policy {
        let mut policy = self.policy.clone();
        if let Subject::Stream { replay_start: start } = &mut policy.subject {
            *start = replay_start;
        }
        policy
    }

    /// All its terms but the timing, with `policy` for its own.
    pub(super) fn write(&self, policy: &Policy, out: &mut subscription_policy::Writer) {
        policy.write(out);
        out.transport(self.transport).purpose(self.purpose.as_ref());
    }

    pub(super) fn write_modified(&self, root: &mut Builder) {
        ietf_subscribed_notifications::Writer::of(root).subscription_modified(|event| {
            self.write(&self.policy, event.id(self.id).as_subscription_policy());
            self.policy.write_trigger(event.as_update_policy());
        });
    }

    /// Whether a receiver would be told the same of both.
    pub(super) fn has_terms_of(&self, other: &Self, schema: &Schema) -> bool {
        let [own, other] = [self, other].map(|definition| {
            let mut root = Builder::new(&schema.root);
            definition.write_modified(&mut root);
            root.finish()
        });
        own == other
    }

    /// Whether a subscription can go on from where it was under `other`.
    pub(super) fn has_subject_of(&self, other: &Self) -> bool {
        let kind = |definition: &Self| match &definition.policy.subject {
            Subject::Stream { .. } => None,
            Subject::Datastore { source, trigger: Trigger::Periodic { .. }, .. } => Some((*source, None)),
            Subject::Datastore { source, trigger: Trigger::OnChange { sync_on_start, .. }, .. } => {
                Some((*source, Some(*sync_on_start)))
            }
        };
        kind(self) == kind(other)
    }

    fn read(
        agent: &Capabilities<'_>,
        filters: &NamedFilters,
        entry: subscription::Reader<'_>,
        transport: &'static str,
    ) -> Result<Self, Error> {
        if entry.id() >= FIRST_ID {
            return Err(invalid(format!("ids from {FIRST_ID} are for dynamic subscriptions")));
        }
        let terms = entry.as_subscription_policy();
        if terms.transport() != Some(transport) {
            return Err(invalid(format!("a configured subscription needs the transport {transport}")));
        }
        if terms.encoding().is_some_and(|encoding| encoding != identities::ENCODE_JSON) {
            return Err(Reason::EncodingUnsupported.error("a configured subscription has only encode-json"));
        }
        let target = terms.as_subscription_policy_dynamic().as_subscription_policy_modifiable();
        let has_replay = target.configured_replay();
        if has_replay && !agent.has_replay {
            return Err(Reason::ReplayUnsupported.error("the agent keeps no events for replay"));
        }
        let (subject, filter) =
            subject(agent, filters, target, entry.as_update_policy().as_update_policy_modifiable())?;
        let stop = time(modifiable::STOP_TIME, target.stop_time())?;
        Ok(Self {
            id: entry.id(),
            policy: Policy {
                subject,
                filter: Selection { name: None, ..filter },
                stop,
                encoding: Encoding::Json,
            },
            has_replay,
            transport,
            purpose: terms.purpose().map(String::from),
            source_address: entry.source_address().and_then(|address| address.parse().ok()),
            receivers: receivers(entry)?,
        })
    }
}

fn subject(
    agent: &Capabilities<'_>,
    filters: &NamedFilters,
    target: modifiable::Reader<'_>,
    update: update::Reader<'_>,
) -> Result<(Subject, Selection), Error> {
    let criteria = target.as_datastore_criteria();
    let Some(identity) = criteria.datastore() else {
        check_stream(target.stream().unwrap_or_default())?;
        let filter = match target.stream_filter_name() {
            Some(name) => filters.get(Target::Stream, name)?.clone(),
            None => Selection::of_stream(agent.schema, target.as_stream_filter_elements())?,
        };
        return Ok((Subject::Stream { replay_start: None }, filter));
    };
    let source = subscribable(identity, agent.stores)?;
    let objects = criteria.as_selection_filter_objects();
    let filter = match objects.selection_filter_ref() {
        Some(name) => filters.get(Target::Datastore, name)?.clone(),
        None => Selection::of_datastore(agent.schema, objects.as_selection_filter_types())?,
    };
    if let Filter::XPath(xpath) = &filter.compiled {
        xpath.select(&Place::root(agent.schema, None, None, false), &|_| true)?;
    }
    let trigger = trigger(update)?
        .ok_or_else(|| invalid("a subscription to a datastore needs periodic or on-change"))?;
    Push::check_on_change(agent.schema, agent.notifiable, source, &filter.compiled, &trigger)?;
    Ok((Subject::Datastore { identity: identity.to_owned(), source, trigger }, filter))
}

fn receivers(entry: subscription::Reader<'_>) -> Result<BTreeMap<String, String>, Error> {
    let listed = entry.receivers().receiver();
    if listed.len() > MAX_RECEIVERS {
        return Err(too_many(MAX_RECEIVERS, "receivers of a subscription"));
    }
    let mut receivers = BTreeMap::new();
    for receiver in listed {
        let instance = receiver.receiver_instance_ref();
        let instance = instance.ok_or_else(|| invalid("each receiver needs a receiver-instance-ref"))?;
        if receivers.values().any(|other| other == instance) {
            return Err(invalid(
                "two receivers have one receiver-instance-ref, which would get everything twice",
            ));
        }
        receivers.insert(receiver.name().to_owned(), instance.to_owned());
    }
    Ok(receivers)
}

fn too_many(limit: usize, what: &str) -> Error {
    Error::new(Tag::OperationFailed, format!("there may be at most {limit} {what}"))
        .app_tag("too-many-elements")
}
