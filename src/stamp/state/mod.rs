//! Writes operational state and notifications. Every list that can be long is built only as it is read.

mod interval;
mod reflector;
mod sender;

use std::sync::Arc;

pub(super) use interval::{Announcer, Parameters};
pub(super) use reflector::ListenerView;
pub(super) use sender::SenderView;

use super::component::{Shared, Tables};
use super::config::DEFAULT_INTERVAL;
use crate::time::Format;
use crate::yang::{Builder, Key};

/// By their code points, from 1 (RFC 8972, Section 5.4).
pub(super) const SYNCHRONIZATION_SOURCES: &[&str] = &["ntp", "ptp", "ssu-bits", "gnss", "free-running"];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Status {
    Disabled,
    Waiting,
    Attached,
}

pub(super) fn write(root: &mut Builder, shared: &Arc<Shared>) {
    let tables = shared.tables.lock();
    let (has_chains, has_senders) = (!tables.chains.is_empty(), !tables.senders.is_empty());
    let reflector = tables.listeners.enabled.map(|enabled| (enabled, tables.listeners.shared.peers()));
    drop(tables);

    if has_chains {
        root.container("ietf-key-chain:key-chains", |out| {
            let fill =
                |shared: &Arc<Shared>, name: &Key, out: &mut _| shared.tables.lock().chains.write(name, out);
            list(out, "key-chain", shared, |tables| tables.chains.names(), fill);
        });
    }
    if has_senders {
        root.container("ietf-stamp:stamp", |out| {
            out.container("stamp-session-sender", |out| {
                sessions(out, "test-session", shared, |tables| tables.senders.ids(), values_in_use);
            });
        });
    }
    root.container("ietf-stamp:stamp-state", |out| {
        if has_senders {
            out.container("stamp-session-sender-state", |out| sender::write(out, shared));
        }
        if let Some((enabled, peers)) = reflector {
            out.container("stamp-session-refl-state", |out| reflector::write(out, shared, enabled, peers));
        }
    });
}

/// The configuration leaves whose operational values are not the configured ones.
fn values_in_use(shared: &Arc<Shared>, id: u32, out: &mut Builder) -> Option<()> {
    let (default_interval, repeats_left) = shared.tables.lock().senders.values_in_use(id)?;
    out.optional("interval", default_interval.then_some(DEFAULT_INTERVAL)).optional("repeat", repeats_left);
    Some(())
}

/// A list by `session-id`.
fn sessions(
    out: &mut Builder,
    name: &str,
    shared: &Arc<Shared>,
    ids: fn(&Tables) -> Vec<Key>,
    fill: fn(&Arc<Shared>, u32, &mut Builder) -> Option<()>,
) {
    list(out, name, shared, ids, move |shared, key, out| {
        key.parse().and_then(|id| fill(shared, id, out)).is_some()
    });
}

fn list(
    out: &mut Builder,
    name: &str,
    shared: &Arc<Shared>,
    keys: fn(&Tables) -> Vec<Key>,
    fill: impl Fn(&Arc<Shared>, &Key, &mut Builder) -> bool + Send + Sync + 'static,
) {
    let (for_keys, shared) = (shared.clone(), shared.clone());
    out.lazy_list(name, move || keys(&for_keys.tables.lock()), move |key, out| fill(&shared, key, out));
}

fn format_name(format: Format) -> &'static str {
    match format {
        Format::Ntp => "ntp-format",
        Format::Ptp => "ptp-format",
    }
}
