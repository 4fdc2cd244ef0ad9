//! Keeps a sender for each receiver instance that a subscription uses.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::Utc;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tracing::error;

use super::config::Config;
use super::sender::{Sender, Services};
use super::status::Status;
use crate::datastore::{Call, Change, Component, MetricFamily, Plan};
use crate::net::Targets;
use crate::subscriptions::Publisher;
use crate::subscriptions::configured::{
    Assignment, Capabilities, Definition, Entry, ReceiverStatus, Startup,
};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications;
use crate::yang::model::ietf_subscribed_notifications::subscriptions::subscription;
use crate::yang::model::ietf_subscribed_notifications::subscriptions::subscription::receivers::receiver::{
    self, reset,
};
use crate::yang::{Builder, Error, Key, Tag};

/// Of the senders whose instance has gone, so many may go on with their queues past the next commit.
const MAX_FINISHING: usize = 16;

pub(crate) struct UdpNotif {
    services: Services,
    senders: Mutex<Senders>,
}

#[derive(Default)]
struct Senders {
    /// Until then, a read of the state would lack what is still starting.
    is_ready: bool,
    /// It takes effect once readers see it, so that nothing is sent under the access rules of before.
    pending: Option<Config>,
    /// By the name of their instance.
    running: BTreeMap<String, Sender>,
    /// They are sending their last messages, or have ended.
    finishing: Vec<Sender>,
}

impl UdpNotif {
    /// It is to be made before anything is published, and stopped after the last.
    pub fn new(publisher: Arc<Publisher>, targets: Targets) -> Self {
        let services = Services {
            startup: Startup::now(&publisher.datastore.notifier),
            publisher,
            targets: targets.into(),
            backlog: Arc::default(),
            stopping: CancellationToken::new(),
        };
        Self { services, senders: Mutex::default() }
    }

    fn activate(&self, senders: &mut Senders, Config { definitions, instances, receivers }: Config) {
        let mut old = std::mem::take(&mut senders.running);
        let mut assigned = BTreeMap::<&str, Vec<Assignment>>::new();
        let mut faults = BTreeMap::new();
        let is_used = |name: &str| definitions.values().flatten().any(|definition| definition.uses(name));
        for (name, instance) in instances.iter().filter(|(name, _)| is_used(name)) {
            let sender = instance.as_ref().map_err(|fault| fault.message.clone()).and_then(|instance| {
                let is_same =
                    old.get(name).is_some_and(|it| it.instance.endpoints.has_remote_of(&instance.endpoints));
                let kept = is_same.then(|| old.remove(name)).flatten();
                kept.map_or_else(|| Sender::start(name, instance.clone(), &self.services), Ok)
                    .map_err(|cause| format!("cannot start a thread: {cause}"))
            });
            match sender {
                Ok(sender) => _ = senders.running.insert(name.clone(), sender),
                Err(fault) => _ = faults.insert(name, fault),
            }
        }
        let mut entries = BTreeMap::new();
        for (id, names) in receivers {
            let status_of = |name: &String| {
                let definition = definitions[&id].as_ref().map_err(|fault| &*fault.message)?;
                let instance = &definition.receivers[name];
                let fault =
                    || faults.get(instance).map_or("there is no such receiver instance", String::as_str);
                let sender = senders.running.get(instance).ok_or_else(fault)?;
                let known =
                    sender.assignments.iter().find(|it| it.definition.id == id && it.status.name() == name);
                let status = known.map_or_else(|| ReceiverStatus::connecting(name), |it| it.status.clone());
                assigned
                    .entry(instance)
                    .or_default()
                    .push(Assignment { definition: definition.clone(), status: status.clone() });
                Ok(status)
            };
            let statuses: Vec<Result<_, &str>> = names.iter().map(status_of).collect();
            let statuses = statuses.into_iter().zip(&names);
            let entry = Entry {
                datastore: self.services.publisher.datastore.clone(),
                definition: definitions[&id].as_ref().ok().cloned(),
                receivers: statuses
                    .map(|(it, name)| it.unwrap_or_else(|fault| ReceiverStatus::disconnected(name, fault)))
                    .collect(),
            };
            entries.insert(id, Arc::new(entry));
        }
        self.services.publisher.list_configured(entries);

        senders.finishing.retain(|sender| !sender.is_finished());
        senders.finishing.iter().rev().skip(MAX_FINISHING).for_each(Sender::abort);
        for mut sender in old.into_values() {
            sender.configure(sender.instance.clone(), Vec::new());
            sender.finish();
            senders.finishing.push(sender);
        }
        for (name, sender) in &mut senders.running {
            if let Ok(instance) = &instances[name] {
                sender.configure(instance.clone(), assigned.remove(name.as_str()).unwrap_or_default());
            }
        }
    }

    fn with_statuses(&self, mut look: impl FnMut(&str, &Status)) {
        for (name, sender) in &self.senders.lock().running {
            look(name, &sender.status.lock());
        }
    }

    fn reset(&self, id: &Key, name: &Key) -> Result<(), Error> {
        for sender in self.senders.lock().running.values() {
            let is_named =
                |it: &&Assignment| Key::new(it.definition.id) == *id && Key::new(it.status.name()) == *name;
            if sender.assignments.iter().find(is_named).is_some_and(|it| it.status.reset()) {
                sender.retry_now();
                return Ok(());
            }
        }
        Err(Error::new(
            Tag::OperationFailed,
            "only a receiver of a valid configured subscription can be reset",
        ))
    }
}

impl Component for UdpNotif {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        if Definition::nodes_in(&change.before) == Definition::nodes_in(&change.after) {
            return Ok(Box::new(|| ()));
        }
        let config = Config::read(&Capabilities::of(&self.services.publisher.datastore), &change.after);
        for fault in config.faults() {
            if !change.forced {
                return Err(fault.clone());
            }
            error!(cause = ?fault.to_string(), "a configured subscription cannot run");
        }
        Ok(Box::new(move || self.senders.lock().pending = Some(config)))
    }

    fn committed(&self) {
        let senders = &mut *self.senders.lock();
        if let Some(config) = senders.pending.take_if(|_| senders.is_ready) {
            self.activate(senders, config);
        }
    }

    fn ready(&self) {
        self.senders.lock().is_ready = true;
        self.committed();
    }

    fn state(&self, root: &mut Builder) {
        self.with_statuses(|name, status| {
            ietf_subscribed_notifications::Writer::of(root).subscriptions(|all| {
                all.receiver_instances(|instances| {
                    instances.receiver_instance(name, |instance| {
                        instance.udp_notif_receiver(|receiver| _ = receiver.sender(|out| status.write(out)));
                    });
                });
            });
        });
    }

    fn invoke(&self, call: &Call<'_>, output: &mut Builder) -> Option<Result<(), Error>> {
        reset::called(call.path, call.input)?;
        let outcome =
            self.reset(&subscription::Reader::key_in(call.path)?, &receiver::Reader::key_in(call.path)?);
        Some(outcome.map(|()| _ = reset::output::Writer::of(output).time(date_and_time(Utc::now()))))
    }

    fn metrics(&self) -> Vec<MetricFamily> {
        let family = |name, help, figure: fn(&Status) -> u64| {
            let mut samples = Vec::new();
            self.with_statuses(|name, status| samples.push((name.to_owned(), figure(status))));
            MetricFamily { name, help, label: "receiver_instance", samples }
        };
        vec![
            family("ippmd_receiver_up", "Whether UDP-notif messages leave, and draw no ICMP error.", |it| {
                it.is_sending().into()
            }),
            family("ippmd_receiver_sent_messages_total", "Messages that have left whole.", |it| {
                it.sent_messages
            }),
            family("ippmd_receiver_dropped_messages_total", "Those that were too large to be sent.", |it| {
                it.dropped_messages
            }),
            family("ippmd_receiver_queued_messages", "Those that wait their turn.", |it| {
                it.queued_messages as u64
            }),
        ]
    }

    fn interrupt(&self) {
        self.services.stopping.cancel();
    }

    fn stop(&self) {
        self.interrupt();
        let senders = std::mem::take(&mut *self.senders.lock());
        // They all finish at once, and are then waited for as they are dropped.
        senders.running.values().for_each(Sender::finish);
    }
}
