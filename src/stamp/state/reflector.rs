//! `stamp-session-refl-state`.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use super::sender::flagged;
use super::{Status, format_name, sessions};
use crate::results::state::{address, ends};
use crate::stamp::component::StampState;
use crate::stamp::peers::{Peer, PeerId};
use crate::stamp::reflector::{Counters, Discard};
use crate::time::{Format, Timestamp};
use crate::yang::{Builder, Key};

/// A copy of one entry's state, to be written without a lock.
pub(in crate::stamp) struct ListenerView {
    pub status: Status,
    pub reason: Option<String>,
    pub counters: Counters,
    pub format: Format,
}

pub(super) fn write(out: &mut Builder, stamp_state: &Arc<StampState>, enabled: bool, peers: usize) {
    let discards = stamp_state.services.engine.discards();
    out.leaf("reflector-light-admin-status", enabled).leaf("peers", peers).container("discards", |out| {
        out.leaf("no-session", discards.unclaimed).leaf("socket-overflow", discards.overflow);
    });
    sessions(out, "listener", stamp_state, |tables| tables.listeners.ids(), listener);
    sessions(out, "test-session-state", stamp_state, |tables| tables.listeners.ids(), session);
}

fn listener(stamp_state: &Arc<StampState>, id: u32, out: &mut Builder) -> Option<()> {
    let ListenerView { status, reason, counters, .. } = stamp_state.tables.lock().listeners.view(id)?;
    let status = match status {
        Status::Disabled => "disabled",
        Status::Waiting => "waiting",
        Status::Attached => "listening",
    };
    out.leaf("status", status)
        .optional("reason", reason)
        .leaf("rcv-packets", counters.received)
        .leaf("sent-packets", counters.sent)
        .leaf("evicted-peers", counters.evicted_peers)
        .container("tlvs", |out| flagged(out, counters.flagged));
    out.container("discards", |out| {
        for reason in Discard::ALL {
            out.leaf(reason.name(), counters.discards[reason as usize]);
        }
    });
    Some(())
}

/// The standard entry. It appears with the first packet, and its 32-bit counters wrap.
fn session(stamp_state: &Arc<StampState>, id: u32, out: &mut Builder) -> Option<()> {
    let ListenerView { counters, format, .. } = stamp_state.tables.lock().listeners.view(id)?;
    let (sender, reflector) = counters.latest?;
    let unsent = counters.discards[Discard::SendError as usize];
    ends(out, sender, reflector, None);
    out.leaf("reflector-timestamp-format", format_name(format))
        .leaf("sent-packets", counters.sent as u32)
        .leaf("rcv-packets", counters.received as u32)
        .leaf("sent-packets-error", unsent as u32)
        .leaf("rcv-packets-error", (counters.discards.iter().sum::<u64>() - unsent) as u32)
        .optional("last-sent-seq", counters.last_sent)
        .optional("last-rcv-seq", counters.last_received);

    let stamp_state = stamp_state.clone();
    let peers = Arc::new(LazyLock::new(move || {
        let peers = stamp_state.tables.lock().listeners.peers(id);
        peers
            .into_iter()
            .map(|(id, peer, last_heard)| (peer_key(&id), (peer, last_heard)))
            .collect::<HashMap<_, _>>()
    }));
    let listed = peers.clone();
    let fill = move |key: &Key, out: &mut Builder| {
        peers.get(key).map(|(it, last_heard)| peer(out, it, *last_heard)).is_some()
    };
    out.lazy_list("peer", move || listed.keys().cloned().collect(), fill);
    Some(())
}

fn peer_key(PeerId { sender, reflector, ssid, dscp }: &PeerId) -> Key {
    Key::new(address(*sender, None)).and(sender.port()).and(reflector.ip()).and(ssid).and(dscp)
}

fn peer(out: &mut Builder, peer: &Peer, last_heard: Timestamp) {
    out.leaf("rcv-packets", peer.received)
        .leaf("last-rcv-seq", peer.last_received)
        .leaf("last-heard", last_heard);
    if let Some((network, code)) = peer.access_report {
        out.container("access-report", |out| {
            out.leaf("access-network", if network == 1 { "3gpp" } else { "non-3gpp" })
                .leaf("return-code", code);
        });
    }
}
