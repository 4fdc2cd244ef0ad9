//! `stamp-session-refl-state`.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use super::sender::flagged;
use super::{Status, by_id, keys};
use crate::results::state::address;
use crate::stamp::component::StampState;
use crate::stamp::counters::{Counters, Discard, Routed};
use crate::stamp::peers::{PeerId, PeerView};
use crate::time::Format;
use crate::yang::Key;
use crate::yang::model::ietf_stamp::stamp_state::stamp_session_refl_state::test_session_state::{self, peer};
use crate::yang::model::ietf_stamp::stamp_state::stamp_session_refl_state::{self, listener};
use crate::yang::model::ippmd_stamp::AnsweringPath;
use crate::yang::model::ippmd_stamp::groupings::access_report::AccessNetwork;

const HAS_KERNEL_REFLECTOR: bool = cfg!(feature = "kernel-reflector");

/// A copy of one entry's state, to be written without a lock.
pub(in crate::stamp) struct ListenerView {
    pub status: Status,
    pub reason: Option<String>,
    pub counters: Counters,
    pub format: Format,
    /// While it listens: whether the kernel answers, and why it leaves some or all to the socket.
    pub path: Option<(bool, Option<String>)>,
}

pub(super) fn write(
    out: &mut stamp_session_refl_state::Writer,
    stamp_state: &Arc<StampState>,
    enabled: bool,
    peers: usize,
) {
    let discards = stamp_state.services.engine.discards();
    out.reflector_light_admin_status(enabled).peers(peers).discards(|out| {
        out.no_session(discards.unclaimed).socket_overflow(discards.overflow);
    });
    let ids = || keys(stamp_state, |tables| tables.listeners.ids());
    out.lazy_listener(ids(), by_id(stamp_state, listener));
    out.lazy_test_session_state(ids(), by_id(stamp_state, session));
}

fn listener(stamp_state: &Arc<StampState>, id: u32, out: &mut listener::Writer) -> Option<()> {
    let ListenerView { status, reason, counters, path, .. } = stamp_state.tables.read().listeners.view(id)?;
    let status = match status {
        Status::Disabled => listener::Status::Disabled,
        Status::Waiting => listener::Status::Waiting,
        Status::Attached => listener::Status::Listening,
    };
    out.status(status)
        .reason(reason)
        .rcv_packets(counters.received)
        .sent_packets(counters.sent)
        .evicted_peers(counters.evicted_peers)
        .tlvs(|out| flagged(out, counters.flagged));
    if let Some((is_kernel, reason)) = path.filter(|_| HAS_KERNEL_REFLECTOR) {
        out.answered_by(answering_path(is_kernel))
            .kernel_reason(reason)
            .kernel_sent_packets(counters.sent_by_kernel);
    }
    let routed = |fate: Routed| counters.routed[fate as usize];
    out.wrong_destination_node(routed(Routed::WrongNode)).return_path(|out| {
        out.no_reply(routed(Routed::NoReply))
            .followed(routed(Routed::Followed))
            .not_permitted(routed(Routed::NotPermitted))
            .unsupported(routed(Routed::Unsupported))
            .unusable(routed(Routed::Unusable));
    });
    out.discards(|out| {
        let count = |reason: Discard| counters.discards[reason as usize];
        out.too_short(count(Discard::TooShort))
            .bad_hmac(count(Discard::BadHmac))
            .no_send_key(count(Discard::NoSendKey))
            .bad_source(count(Discard::BadSource))
            .bad_destination(count(Discard::BadDestination))
            .r#loop(count(Discard::Loop))
            .rate_limit(count(Discard::RateLimit))
            .wrong_member_link(count(Discard::WrongMemberLink))
            .send_error(count(Discard::SendError));
    });
    Some(())
}

/// The standard entry. It appears with the first packet, and its 32-bit counters wrap.
fn session(stamp_state: &Arc<StampState>, id: u32, out: &mut test_session_state::Writer) -> Option<()> {
    let ListenerView { counters, format, .. } = stamp_state.tables.read().listeners.view(id)?;
    let (sender, reflector) = counters.latest?;
    let unsent = counters.discards[Discard::SendError as usize];
    out.sender_ip(address(sender, None)).sender_udp_port(sender.port());
    out.reflector_ip(address(reflector, None)).reflector_udp_port(reflector.port());
    out.reflector_timestamp_format(format)
        .sent_packets(counters.sent as u32)
        .rcv_packets(counters.received as u32)
        .sent_packets_error(unsent as u32)
        .rcv_packets_error((counters.discards.iter().sum::<u64>() - unsent) as u32)
        .last_sent_seq(counters.last_sent)
        .last_rcv_seq(counters.last_received);

    let stamp_state = stamp_state.clone();
    let peers = Arc::new(LazyLock::new(move || {
        let peers = stamp_state.tables.read().listeners.peers(id);
        peers.into_iter().map(|(id, peer)| (peer_key(&id), peer)).collect::<HashMap<_, _>>()
    }));
    let listed = peers.clone();
    out.lazy_peer(
        move || listed.keys().cloned().collect(),
        move |key, out| {
            let Some(found) = peers.get(key) else { return false };
            peer(out, found);
            true
        },
    );
    Some(())
}

fn peer_key(PeerId { sender, reflector, ssid, dscp }: &PeerId) -> Key {
    peer::key(address(*sender, None), sender.port(), reflector.ip(), ssid, dscp)
}

fn peer(out: &mut peer::Writer, peer: &PeerView) {
    out.rcv_packets(peer.received).last_rcv_seq(peer.last_received).last_heard(peer.last_heard);
    if HAS_KERNEL_REFLECTOR {
        out.answered_by(answering_path(peer.is_in_kernel));
    }
    if let Some((network, code)) = peer.access_report {
        out.access_report(|out| {
            out.access_network(if network == 1 { AccessNetwork::_3gpp } else { AccessNetwork::Non3gpp })
                .return_code(code);
        });
    }
}

fn answering_path(is_kernel: bool) -> AnsweringPath {
    if is_kernel { AnsweringPath::Kernel } else { AnsweringPath::Socket }
}
