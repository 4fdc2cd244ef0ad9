//! Writes operational state and notifications. Every list that can be long is built only as it is read.

mod interval;
mod reflector;
mod sender;

use std::sync::Arc;

pub(super) use interval::{Announcer, Parameters};
pub(super) use reflector::ListenerView;
pub(super) use sender::SenderView;

use super::component::{StampState, Tables};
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

pub(super) fn write(root: &mut Builder, stamp_state: &Arc<StampState>) {
    let tables = stamp_state.tables.lock();
    let has_chains = !tables.chains.is_empty();
    let has_senders = !tables.senders.is_empty();
    let reflector = tables.listeners.enabled.map(|enabled| (enabled, tables.listeners.limits.peers()));
    drop(tables);

    if has_chains {
        root.container("ietf-key-chain:key-chains", |out| {
            let fill = |stamp_state: &Arc<StampState>, name: &Key, out: &mut _| {
                stamp_state.tables.lock().chains.write(name, out)
            };
            list(out, "key-chain", stamp_state, |tables| tables.chains.names(), fill);
        });
    }
    if has_senders {
        root.container("ietf-stamp:stamp", |out| {
            out.container("stamp-session-sender", |out| {
                sessions(out, "test-session", stamp_state, |tables| tables.senders.ids(), values_in_use);
            });
        });
    }
    root.container("ietf-stamp:stamp-state", |out| {
        if has_senders {
            out.container("stamp-session-sender-state", |out| sender::write(out, stamp_state));
        }
        if let Some((enabled, peers)) = reflector {
            out.container("stamp-session-refl-state", |out| {
                reflector::write(out, stamp_state, enabled, peers)
            });
        }
    });
}

/// The configuration leaves whose operational values are not the configured ones.
fn values_in_use(stamp_state: &Arc<StampState>, id: u32, out: &mut Builder) -> Option<()> {
    let (default_interval, repeats_left) = stamp_state.tables.lock().senders.values_in_use(id)?;
    out.optional("interval", default_interval.then_some(DEFAULT_INTERVAL)).optional("repeat", repeats_left);
    Some(())
}

/// A list by `session-id`.
fn sessions(
    out: &mut Builder,
    name: &str,
    stamp_state: &Arc<StampState>,
    ids: fn(&Tables) -> Vec<Key>,
    fill: fn(&Arc<StampState>, u32, &mut Builder) -> Option<()>,
) {
    list(out, name, stamp_state, ids, move |stamp_state, key, out| {
        key.parse().and_then(|id| fill(stamp_state, id, out)).is_some()
    });
}

fn list(
    out: &mut Builder,
    name: &str,
    stamp_state: &Arc<StampState>,
    keys: fn(&Tables) -> Vec<Key>,
    fill: impl Fn(&Arc<StampState>, &Key, &mut Builder) -> bool + Send + Sync + 'static,
) {
    let for_keys = stamp_state.clone();
    let stamp_state = stamp_state.clone();
    out.lazy_list(name, move || keys(&for_keys.tables.lock()), move |key, out| fill(&stamp_state, key, out));
}

fn format_name(format: Format) -> &'static str {
    match format {
        Format::Ntp => "ntp-format",
        Format::Ptp => "ptp-format",
    }
}
