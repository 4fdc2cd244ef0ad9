//! The state of `server` and `session-reflector`.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::sync::Arc;

use super::{binary, list};
use crate::results::state::address;
use crate::twamp::component::Roles;
use crate::twamp::mode::Modes;
use crate::twamp::reflector::Discard;
use crate::twamp::server::{Ends, Phase, Server, Statistics};
use crate::yang::{Builder, Key};

pub(super) fn write(out: &mut Builder, roles: &Arc<Roles>) {
    let server = &roles.server;
    let server_state = roles.server_state.lock();
    if !server_state.is_configured {
        return;
    }
    out.container("server", |out| {
        out.optional("reason", server_state.fault.as_ref())
            .optional("modes", server.policy().map(|it| it.modes));
        for (endpoint, reason) in server_state.listeners.view() {
            out.entry("listener", |out| {
                out.leaf("address", address(endpoint.address, endpoint.interface.as_deref()))
                    .leaf("port", endpoint.address.port())
                    .leaf("listening", reason.is_none())
                    .optional("reason", reason);
            });
        }
        out.container("statistics", |out| statistics(out, &server.statistics.lock()));
        list(
            out,
            "ctrl-connection",
            server,
            |it| it.connections.lock().keys().map(key).collect(),
            connection,
        );
    });
    out.container("session-reflector", |out| {
        list(out, "test-session", server, |it| it.sessions.lock().ends().map(key).collect(), session);
    });
}

fn statistics(out: &mut Builder, statistics: &Statistics) {
    out.leaf("accepted-connections", statistics.accepted_connections)
        .leaf("refused-connections", statistics.refused_connections)
        .leaf("broken-connections", statistics.broken_connections)
        .leaf("accepted-sessions", statistics.accepted_sessions)
        .leaf("refused-sessions", statistics.refused_sessions);
    if let Some((time, client, reason)) = &statistics.last_failure {
        out.container("last-failure", |out| {
            out.leaf("time", time).leaf("client-ip", client).leaf("reason", reason);
        });
    }
}

fn connection(server: &Server, key: &Key, out: &mut Builder) -> Option<()> {
    let connection = server.connections.lock().get(&ends(key)?)?.clone();
    out.leaf("state", if connection.in_servwait { "servwait" } else { "active" })
        .leaf("control-packet-dscp", connection.dscp)
        .leaf("count", connection.greeting.count.ilog2())
        .leaf("max-count-exponent", connection.max_count_exponent)
        .leaf("salt", binary(&connection.greeting.salt))
        .leaf("challenge", binary(&connection.greeting.challenge));
    if let Some(mode) = connection.mode {
        out.leaf("selected-mode", mode.bits()).leaf("dscp-ecn-selected", mode.has(Modes::DSCP_ECN));
    }
    if let Some((id, iv)) = connection.keyed {
        out.leaf("key-id", id).leaf("server-iv", binary(&iv));
    }
    Some(())
}

/// The standard counters have 32 bits, and wrap.
fn session(server: &Server, key: &Key, out: &mut Builder) -> Option<()> {
    let sessions = server.sessions.lock();
    let session = sessions.get(&ends(key)?)?;
    let Ends { remote, local } = session.connection;
    let counters = session.counters();
    let status = match session.phase {
        Phase::Accepted => "accepted",
        Phase::Running => "running",
        Phase::Stopped(_) => "stopped",
    };
    out.leaf("sid", session.sid)
        .leaf("parent-connection-client-ip", address(remote, None))
        .leaf("parent-connection-client-tcp-port", remote.port())
        .leaf("parent-connection-server-ip", address(local, None))
        .leaf("parent-connection-server-tcp-port", local.port())
        .leaf("test-packet-dscp", session.dscp)
        .leaf("sent-packets", counters.sent as u32)
        .leaf("rcv-packets", counters.received as u32)
        .optional("last-sent-seq", counters.last_sent)
        .optional("last-rcv-seq", counters.last_received)
        .leaf("status", status)
        .optional("source-port", counters.source.map(|source| source.port()));
    out.container("discards", |out| {
        for (name, count) in Discard::NAMES.into_iter().zip(counters.discards) {
            out.leaf(name, count);
        }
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
