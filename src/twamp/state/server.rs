//! The state of `server` and `session-reflector`.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::sync::Arc;

use super::{binary, entries, keys};
use crate::engine::Endpoint;
use crate::results::state::address;
use crate::sys::scope::NetworkId;
use crate::twamp::component::Roles;
use crate::twamp::mode::Modes;
use crate::twamp::reflector::Discard;
use crate::twamp::server::{Ends, Phase, Server, Statistics};
use crate::yang::Key;
use crate::yang::model::ietf_twamp::twamp::server::{ctrl_connection, statistics};
use crate::yang::model::ietf_twamp::twamp::session_reflector::test_session::{self, Status};
use crate::yang::model::ietf_twamp::{ServerCtrlConnectionState, twamp};
use crate::yang::model::ippmd_twamp::groupings::listeners;

pub(super) fn write(out: &mut twamp::Writer, roles: &Arc<Roles>) {
    let server = &roles.server;
    let server_state = roles.server_state.lock();
    if !server_state.is_configured {
        return;
    }
    out.server(|out| {
        out.reason(server_state.fault.as_ref()).modes(server.policy().map(|it| it.modes));
        for listeners in
            server_state.listeners.view().chunk_by(|a, b| a.0.scope.instance == b.0.scope.instance)
        {
            match listeners[0].0.scope.instance.name() {
                None => write_listeners(out.as_listeners(), listeners),
                Some(name) => {
                    _ = out.instance_state(name, |out| write_listeners(out.as_listeners(), listeners))
                }
            }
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

fn write_listeners(out: &mut listeners::Writer, listeners: &[(Endpoint, Option<String>)]) {
    for (endpoint, reason) in listeners {
        out.listener(address(endpoint.address, endpoint.scope.interface.as_deref()), |out| {
            out.port(endpoint.address.port()).listening(reason.is_none()).reason(reason.as_ref());
        });
    }
}

fn statistics(out: &mut statistics::Writer, statistics: &Statistics) {
    out.accepted_connections(statistics.accepted_connections)
        .refused_connections(statistics.refused_connections)
        .broken_connections(statistics.broken_connections)
        .accepted_sessions(statistics.accepted_sessions)
        .refused_sessions(statistics.refused_sessions);
    if let Some((time, client, instance, reason)) = &statistics.last_failure {
        out.last_failure(|out| {
            out.time(time).client_ip(client).network_instance(instance.name()).reason(reason);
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
    .network_instance(connection.instance.name())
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
    let Ends { network, remote, local } = session.connection;
    let counters = session.counters();
    let status = match session.phase {
        Phase::Accepted => Status::Accepted,
        Phase::Running => Status::Running,
        Phase::Stopped(_) => Status::Stopped,
    };
    out.sid(session.sid)
        .network_instance(session.instance.name())
        .parent_connection_client_ip(address(remote, None))
        .parent_connection_client_tcp_port(remote.port())
        .parent_connection_server_ip(own_address(network, local))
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
            .wrong_member_link(count(Discard::WrongMemberLink))
            .send_error(count(Discard::SendError));
    });
    Some(())
}

fn key(Ends { network, remote, local }: &Ends) -> Key {
    Key::new(address(*remote, None)).and(remote.port()).and(own_address(*network, *local)).and(local.port())
}

/// The standard keys are addresses and ports, which two networks may have in common. So outside the default one,
/// the server's address gets a zone (RFC 4007, Section 11) of three numbers: namespace, VRF and interface.
fn own_address(network: NetworkId, local: SocketAddr) -> String {
    let interface = if let SocketAddr::V6(local) = local { local.scope_id() } else { 0 };
    match network == NetworkId::default() {
        true => address(local, None),
        false => format!("{}%{}x{}x{interface}", local.ip(), network.namespace, network.vrf),
    }
}

/// Undoes [`key`].
fn ends(key: &Key) -> Option<Ends> {
    let mut values = key.values();
    let mut end = || {
        let text = values.next()?;
        let port = values.next()?.parse().ok()?;
        let (ip, zone) = text.split_once('%').unwrap_or((text, "0"));
        let numbers: Vec<u32> = zone.split('x').map(|number| number.parse().ok()).collect::<Option<_>>()?;
        let (network, interface) = match numbers[..] {
            [interface] => (NetworkId::default(), interface),
            [namespace, vrf, interface] => (NetworkId { namespace, vrf, member_link: 0 }, interface),
            _ => return None,
        };
        Some(match ip.parse().ok()? {
            IpAddr::V6(ip) => (network, SocketAddrV6::new(ip, port, 0, interface).into()),
            ip => (network, SocketAddr::new(ip, port)),
        })
    };
    let ((_, remote), (network, local)) = (end()?, end()?);
    Some(Ends { network, remote, local })
}
