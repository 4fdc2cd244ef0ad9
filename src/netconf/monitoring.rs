//! The server's own state: sessions, locks and modules (RFC 6022), and the event stream (RFC 5277).

use std::sync::atomic::Ordering::Relaxed;

use super::service::{Counter, Counters, Netconf, ServerState};
use crate::datastore::{Component, PartialLocks, Store, Transport};
use crate::subscriptions::{STREAM, STREAM_DESCRIPTION};
use crate::time::date_and_time;
use crate::yang::model::ietf_netconf_monitoring::groupings::common_counters;
use crate::yang::model::ietf_netconf_monitoring::netconf_state::schemas::schema::Location;
use crate::yang::model::ietf_netconf_monitoring::netconf_state::{datastores, sessions::session, statistics};
use crate::yang::model::ietf_netconf_monitoring::{self, NetconfDatastoreType, identities};
use crate::yang::model::{ippmd_netconf, nc_notifications};
use crate::yang::{Builder, Key, Node, Path, Schema};

impl Component for Netconf {
    fn state(&self, root: &mut Builder) {
        let server = &self.0;
        ietf_netconf_monitoring::Writer::of(root).netconf_state(|state| {
            state.as_builder().add_children_of(&server.fixed_state);
            state.datastores(|datastores| server.datastores(datastores));
            state.statistics(|statistics| server.statistics(statistics));
            state.sessions(|sessions| {
                let listed = server.clone();
                let found = server.clone();
                let keys = move || listed.sessions.lock().keys().map(Key::new).collect();
                sessions.lazy_session(keys, move |key, session| found.session(key, session).is_some());
            });
        });
        server.streams(root);
    }
}

/// The part of `netconf-state` that never changes.
pub(super) fn fixed_state(schema: &Schema, capabilities: &[String]) -> Node {
    let mut root = Builder::new(&schema.root);
    ietf_netconf_monitoring::Writer::of(&mut root).netconf_state(|state| {
        state.capabilities(|all| _ = all.capability(capabilities));
        state.schemas(|schemas| {
            for text in schema.texts() {
                schemas.schema(text.name, text.revision, identities::YANG, |entry| {
                    entry.namespace(text.namespace).location([Location::Netconf]);
                });
            }
        });
    });
    ietf_netconf_monitoring::Reader::of(&root.finish()).netconf_state().to_node()
}

impl ServerState {
    fn datastores(&self, datastores: &mut datastores::Writer) {
        for &store in self.datastore.stores() {
            let name = match store {
                Store::Running => NetconfDatastoreType::Running,
                Store::Candidate => NetconfDatastoreType::Candidate,
                Store::Startup => NetconfDatastoreType::Startup,
            };
            datastores.datastore(name, |entry| {
                let partial = self.datastore.partial_locks();
                if store == Store::Running && !partial.all().is_empty() {
                    entry.locks(|locks| partial_locks(partial, locks));
                    return;
                }
                let Some(lock) = self.datastore.lock_on(store) else { return };
                entry.locks(|locks| {
                    locks.global_lock(|global| {
                        global.locked_by_session(lock.session).locked_time(date_and_time(lock.since));
                    });
                });
            });
        }
    }

    fn statistics(&self, out: &mut statistics::Writer) {
        let statistics = &self.statistics;
        out.netconf_start_time(date_and_time(self.started))
            .in_bad_hellos(statistics.bad_hellos.load(Relaxed))
            .in_sessions(statistics.sessions.load(Relaxed))
            .dropped_sessions(statistics.dropped_sessions.load(Relaxed));
        counters(&statistics.totals, out.as_common_counters());
    }

    fn session(&self, key: &Key, out: &mut session::Writer) -> Option<()> {
        let entry = self.sessions.lock().get(&key.parse()?)?.clone();
        out.transport(transport_identity(entry.client.transport))
            .username(&entry.client.user)
            .source_host(entry.client.address)
            .login_time(date_and_time(entry.login_time));
        counters(&entry.counters, out.as_common_counters());
        Some(())
    }

    fn streams(&self, root: &mut Builder) {
        let replay = self.datastore.notifier.replay();
        let created = replay.map(|replay| date_and_time(replay.created));
        let aged = replay.and_then(|replay| replay.aged).map(date_and_time);
        nc_notifications::Writer::of(root).netconf(|netconf| {
            netconf.streams(|streams| {
                streams.stream(STREAM, |stream| {
                    stream.description(STREAM_DESCRIPTION).replay_support(replay.is_some());
                    stream.replay_log_creation_time(created.as_ref()).replay_log_aged_time(aged.as_ref());
                });
            });
        });
    }
}

fn partial_locks(locks: PartialLocks, out: &mut datastores::datastore::locks::Writer) {
    let listed = locks.clone();
    let keys = move || listed.all().iter().map(|held| Key::new(held.id)).collect();
    out.lazy_partial_lock(keys, move |key, out| {
        let Some(held) = key.parse().and_then(|id| locks.get(id)) else { return false };
        out.locked_by_session(held.lock.session).locked_time(date_and_time(held.lock.since));
        out.select(&held.select).locked_node(locks.scope(held.id).map(Path::to_string));
        true
    });
}

fn counters(counters: &Counters, out: &mut common_counters::Writer) {
    let count = |counter: Counter| counters[counter as usize].load(Relaxed);
    out.in_rpcs(count(Counter::Rpcs)).in_bad_rpcs(count(Counter::BadRpcs));
    out.out_rpc_errors(count(Counter::RpcErrors)).out_notifications(count(Counter::Notifications));
}

fn transport_identity(transport: Transport) -> Option<&'static str> {
    match transport {
        Transport::Ssh => Some(identities::NETCONF_SSH),
        Transport::Tls => Some(identities::NETCONF_TLS),
        Transport::Local => Some(ippmd_netconf::identities::NETCONF_LOCAL),
        Transport::Restconf | Transport::Gnmi | Transport::Library => None,
    }
}
