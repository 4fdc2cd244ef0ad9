//! Writes operational state and notifications. Every list that can be long is built only as it is read.

mod interval;
mod kind;
mod reflector;
mod sender;
#[cfg(feature = "simulation")]
pub(super) mod simulation;
mod sweep;

use std::sync::Arc;

pub(super) use interval::Parameters;
pub(crate) use kind::StampKind;
pub(super) use reflector::ListenerView;
pub(super) use sender::SenderView;
pub(super) use sweep::SweepView;

use super::component::{StampState, Tables};
use super::config::DEFAULT_INTERVAL;
use crate::time::Format;
use crate::yang::model::ietf_key_chain;
use crate::yang::model::ietf_stamp::{self, TimestampFormat, stamp::stamp_session_sender::test_session};
use crate::yang::model::ippmd_stamp::SynchronizationSource;
use crate::yang::{Builder, Key};

/// By their code points, from 1 (RFC 8972, Section 5.4).
pub(super) const SYNCHRONIZATION_SOURCES: &[SynchronizationSource] = &[
    SynchronizationSource::Ntp,
    SynchronizationSource::Ptp,
    SynchronizationSource::SsuBits,
    SynchronizationSource::Gnss,
    SynchronizationSource::FreeRunning,
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Status {
    Disabled,
    Waiting,
    Attached,
}

pub(super) fn write(root: &mut Builder, stamp_state: &Arc<StampState>) {
    let tables = stamp_state.tables.read();
    let has_chains = !tables.chains.is_empty();
    let has_senders = !tables.senders.is_empty();
    let reflector = tables.listeners.enabled.map(|enabled| (enabled, tables.listeners.limits.peers()));
    drop(tables);

    if has_chains {
        ietf_key_chain::Writer::of(root).key_chains(|out| {
            let state = stamp_state.clone();
            out.lazy_key_chain(keys(stamp_state, |tables| tables.chains.names()), move |name, out| {
                state.tables.read().chains.write(name, out)
            });
        });
    }
    if has_senders {
        ietf_stamp::Writer::of(root).stamp(|out| {
            out.stamp_session_sender(|out| {
                out.lazy_test_session(
                    keys(stamp_state, |tables| tables.senders.ids()),
                    by_id(stamp_state, values_in_use),
                );
            });
        });
    }
    ietf_stamp::Writer::of(root).stamp_state(|out| {
        if has_senders {
            out.stamp_session_sender_state(|out| sender::write(out, stamp_state));
        }
        if let Some((enabled, peers)) = reflector {
            out.stamp_session_refl_state(|out| reflector::write(out, stamp_state, enabled, peers));
        }
    });
}

/// The configuration leaves whose operational values are not the configured ones.
fn values_in_use(stamp_state: &Arc<StampState>, id: u32, out: &mut test_session::Writer) -> Option<()> {
    let (default_interval, repeats_left) = stamp_state.tables.read().senders.values_in_use(id)?;
    out.interval(default_interval.then_some(DEFAULT_INTERVAL)).repeat(repeats_left);
    Some(())
}

/// The keys of a lazy list.
fn keys(stamp_state: &Arc<StampState>, keys: fn(&Tables) -> Vec<Key>) -> impl Fn() -> Vec<Key> + use<> {
    let stamp_state = stamp_state.clone();
    move || keys(&stamp_state.tables.read())
}

/// Fills the entries of a lazy list by `session-id`. `fill` gives nothing for one that does not exist.
fn by_id<W>(
    stamp_state: &Arc<StampState>,
    fill: fn(&Arc<StampState>, u32, &mut W) -> Option<()>,
) -> impl Fn(&Key, &mut W) -> bool + use<W> {
    let stamp_state = stamp_state.clone();
    move |key, out| key.parse().and_then(|id| fill(&stamp_state, id, out)).is_some()
}

impl From<Format> for TimestampFormat {
    fn from(format: Format) -> Self {
        match format {
            Format::Ntp => Self::NtpFormat,
            Format::Ptp => Self::PtpFormat,
        }
    }
}
