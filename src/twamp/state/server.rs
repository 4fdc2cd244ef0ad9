//! The state of `server` and `session-reflector`.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::sync::Arc;

use super::{binary, entries, keys};
use crate::results::state::address;
use crate::twamp::component::Roles;
use crate::twamp::mode::Modes;
use crate::twamp::reflector::Discard;
use crate::twamp::server::{Ends, Phase, Server, Statistics};
use crate::yang::Key;
use crate::yang::model::ietf_twamp::twamp::server::{ctrl_connection, statistics};
use crate::yang::model::ietf_twamp::twamp::session_reflector::test_session::{self, Status};
use crate::yang::model::ietf_twamp::{ServerCtrlConnectionState, twamp};

pub(super) fn write(out: &mut twamp::Writer, roles: &Arc<Roles>) {
    let server = &roles.server;
    let server_state = roles.server_state.lock();
    if !server_state.is_configured {
        return;
    }
    out.server(|out| {
        out.reason(server_state.fault.as_ref()).modes(server.policy().map(|it| it.modes));
        for (endpoint, reason) in server_state.listeners.view() {
            out.listener(address(endpoint.address, endpoint.interface.as_deref()), |out| {
                out.port(endpoint.address.port()).listening(reason.is_none()).reason(reason);
            });
        }
        out.statistics(|out| statistics(out, &server.statistics.lock()));
        out.lazy_ctrl_connection(
            keys(server, |it| it.connections.lock().keys().map(key).collect()),
            entries(server, connection),
        );
    });
    out.session_reflector(|out| {
        out.lazy_test_session(
            keys(server, |it| it.sessions.lock().ends().map(key).collect()),
            entries(server, session),
        );
    });
}

fn statistics(out: &mut statistics::Writer, statistics: &Statistics) {
    out.accepted_connections(statistics.accepted_connections)
        .refused_connections(statistics.refused_connections)
        .broken_connections(statistics.broken_connections)
        .accepted_sessions(statistics.accepted_sessions)
        .refused_sessions(statistics.refused_sessions);
    if let Some((time, client, reason)) = &statistics.last_failure {
        out.last_failure(|out| {
            out.time(time).client_ip(client).reason(reason);
        });
    }
}

fn connection(server: &Server, key: &Key, out: &mut ctrl_connection::Writer) -> Option<()> {
    let connection = server.connections.lock().get(&ends(key)?)?.clone();
    out.state(if connection.in_servwait {
        ServerCtrlConnectionState::Servwait
    } else {
        ServerCtrlConnectionState::Active
    })
    .control_packet_dscp(connection.dscp)
    .count(connection.greeting.count.ilog2())
    .max_count_exponent(connection.max_count_exponent)
    .salt(binary(&connection.greeting.salt))
    .challenge(binary(&connection.greeting.challenge));
    if let Some(mode) = connection.mode {
        out.selected_mode(mode.bits()).dscp_ecn_selected(mode.has(Modes::DSCP_ECN));
    }
    if let Some((id, iv)) = connection.keyed {
        out.key_id(id).server_iv(binary(&iv));
    }
    Some(())
}

/// The standard counters have 32 bits, and wrap.
fn session(server: &Server, key: &Key, out: &mut test_session::Writer) -> Option<()> {
    let sessions = server.sessions.lock();
    let session = sessions.get(&ends(key)?)?;
    let Ends { remote, local } = session.connection;
    let counters = session.counters();
    let status = match session.phase {
        Phase::Accepted => Status::Accepted,
        Phase::Running => Status::Running,
        Phase::Stopped(_) => Status::Stopped,
    };
    out.sid(session.sid)
        .parent_connection_client_ip(address(remote, None))
        .parent_connection_client_tcp_port(remote.port())
        .parent_connection_server_ip(address(local, None))
        .parent_connection_server_tcp_port(local.port())
        .test_packet_dscp(session.dscp)
        .sent_packets(counters.sent as u32)
        .rcv_packets(counters.received as u32)
        .last_sent_seq(counters.last_sent)
        .last_rcv_seq(counters.last_received)
        .status(status)
        .source_port(counters.source.map(|source| source.port()));
    out.discards(|out| {
        let count = |reason: Discard| counters.discards[reason as usize];
        out.not_running(count(Discard::NotRunning))
            .too_short(count(Discard::TooShort))
            .bad_hmac(count(Discard::BadHmac))
            .bad_address(count(Discard::BadAddress))
            .r#loop(count(Discard::Loop))
            .send_error(count(Discard::SendError));
    });
    Some(())
}

fn key(Ends { remote, local }: &Ends) -> Key {
    Key::new(address(*remote, None)).and(remote.port()).and(address(*local, None)).and(local.port())
}

/// Undoes [`key`].
fn ends(key: &Key) -> Option<Ends> {
    let mut values = key.values();
    let mut end = || {
        let text = values.next()?;
        let port = values.next()?.parse().ok()?;
        let (ip, zone) = text.split_once('%').unwrap_or((text, "0"));
        Some(match ip.parse().ok()? {
            IpAddr::V6(ip) => SocketAddrV6::new(ip, port, 0, zone.parse().ok()?).into(),
            ip => SocketAddr::new(ip, port),
        })
    };
    Some(Ends { remote: end()?, local: end()? })
}
