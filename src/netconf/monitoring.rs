//! The server's own state: sessions, locks and modules (RFC 6022), and the event stream (RFC 5277, 8639).

use std::sync::atomic::Ordering::Relaxed;

use super::service::{Counters, Netconf, ServerState};
use super::subscriptions::STREAM;
use crate::datastore::{Change, Component, Plan};
use crate::time::date_and_time;
use crate::yang::{Builder, Error, Key, Node, Schema, Step, Tag};

const DESCRIPTION: &str = "Every notification of the agent.";

/// Without the feature `configured`, the list of subscriptions is only for reading (RFC 8639, Section 2.8).
pub(crate) fn check(configuration: &Node) -> Result<(), Error> {
    let Some(configured) = configuration.child("ietf-subscribed-notifications:subscriptions") else {
        return Ok(());
    };
    let message = "subscriptions cannot be configured; use establish-subscription";
    Err(Error::new(Tag::OperationNotSupported, message).at([Step::to(configured)].into_iter().collect()))
}

impl Component for Netconf {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        if !change.forced {
            check(&change.after)?;
        }
        Ok(Box::new(|| ()))
    }

    fn state(&self, root: &mut Builder) {
        let server = &self.0;
        root.container("netconf-state", |state| {
            state.graft(&server.fixed_state);
            state.container("datastores", |datastores| server.datastores(datastores));
            state.container("statistics", |statistics| server.statistics(statistics));
            state.container("sessions", |sessions| {
                let listed = server.clone();
                let found = server.clone();
                let keys = move || listed.sessions.lock().keys().map(Key::new).collect();
                sessions
                    .lazy_list("session", keys, move |key, session| found.session(key, session).is_some());
            });
        });
        server.streams(root);
        server.subscriptions.state(root);
    }
}

/// The part of `netconf-state` that never changes.
pub(super) fn fixed_state(schema: &Schema, capabilities: &[String]) -> Node {
    let mut root = Builder::new(&schema.root);
    root.container("netconf-state", |state| {
        state.container("capabilities", |all| _ = all.leaf_list("capability", capabilities));
        state.container("schemas", |schemas| {
            for text in schema.texts() {
                schemas.entry("schema", |entry| {
                    entry
                        .leaf("identifier", text.name)
                        .leaf("version", text.revision)
                        .leaf("format", "ietf-netconf-monitoring:yang");
                    entry.leaf("namespace", text.namespace).leaf_list("location", ["NETCONF"]);
                });
            }
        });
    });
    root.finish().container("netconf-state")
}

impl ServerState {
    fn datastores(&self, datastores: &mut Builder) {
        for &store in self.datastore.stores() {
            datastores.entry("datastore", |entry| {
                entry.leaf("name", store.name());
                let Some(lock) = self.datastore.lock_on(store) else { return };
                entry.container("locks", |locks| {
                    locks.container("global-lock", |global| {
                        global
                            .leaf("locked-by-session", lock.session)
                            .leaf("locked-time", date_and_time(lock.since));
                    });
                });
            });
        }
    }

    fn statistics(&self, out: &mut Builder) {
        let statistics = &self.statistics;
        out.leaf("netconf-start-time", date_and_time(self.started))
            .leaf("in-bad-hellos", statistics.bad_hellos.load(Relaxed))
            .leaf("in-sessions", statistics.sessions.load(Relaxed))
            .leaf("dropped-sessions", statistics.dropped_sessions.load(Relaxed));
        counters(&statistics.totals, out);
    }

    fn session(&self, key: &Key, out: &mut Builder) -> Option<()> {
        let entry = self.sessions.lock().get(&key.parse()?)?.clone();
        out.leaf("transport", entry.transport)
            .leaf("username", &entry.client.user)
            .optional("source-host", entry.client.address)
            .leaf("login-time", date_and_time(entry.login_time));
        counters(&entry.counters, out);
        Some(())
    }

    fn streams(&self, root: &mut Builder) {
        let replay = self.datastore.notifier.replay();
        let created = replay.map(|replay| date_and_time(replay.created));
        let aged = replay.and_then(|replay| replay.aged).map(date_and_time);
        root.container("netconf", |netconf| {
            netconf.container("streams", |streams| {
                streams.entry("stream", |stream| {
                    stream
                        .leaf("name", STREAM)
                        .leaf("description", DESCRIPTION)
                        .leaf("replaySupport", replay.is_some());
                    stream
                        .optional("replayLogCreationTime", created.as_ref())
                        .optional("replayLogAgedTime", aged.as_ref());
                });
            });
        });
        root.container("ietf-subscribed-notifications:streams", |streams| {
            streams.entry("stream", |stream| {
                stream
                    .leaf("name", STREAM)
                    .leaf("description", DESCRIPTION)
                    .optional("replay-support", replay.map(|_| ""));
                stream
                    .optional("replay-log-creation-time", created.as_ref())
                    .optional("replay-log-aged-time", aged.as_ref());
            });
        });
    }
}

fn counters(counters: &Counters, out: &mut Builder) {
    for (name, counter) in
        ["in-rpcs", "in-bad-rpcs", "out-rpc-errors", "out-notifications"].into_iter().zip(counters)
    {
        out.leaf(name, counter.load(Relaxed));
    }
}
