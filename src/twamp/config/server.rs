//! `server` and `session-reflector`.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{keys, modes};
use crate::auth::Sources;
use crate::engine::{Endpoint, StartError, is_link_local};
use crate::results::config::{invalid, packet_steering, parse_address};
use crate::sys::scope::{Instance, Scope};
use crate::sys::udp::is_unicast;
use crate::time::{Nanos, SECOND};
use crate::twamp::mode::Modes;
use crate::twamp::server::dialogue::Timers;
use crate::twamp::server::{Limit, Policy};
use crate::yang::Error;
use crate::yang::model::ietf_twamp::twamp::{self, server};

/// Nothing if the server is off. The reflector answers only what the server grants, so it needs no
/// configuration of its own to start.
pub(in crate::twamp) fn policy(twamp: twamp::Reader<'_>) -> Result<Option<Policy>, Error> {
    let server = twamp.server();
    let reflector = twamp.session_reflector();
    let count_exponent = server.as_count().count();
    let max_count_exponent = server.as_max_count_exponent().max_count_exponent();
    if count_exponent > max_count_exponent {
        return Err(invalid(format!(
            "count {count_exponent} exceeds max-count-exponent {max_count_exponent}"
        )));
    }
    let keys = keys(server.as_key_management())?;
    let modes = match modes(server.modes())? {
        Some(modes) if modes.security().is_empty() => {
            return Err(invalid(
                "modes needs one of the four security modes, such as unauthenticated".into(),
            ));
        }
        Some(modes) => modes,
        None if keys.is_empty() => Modes::OPEN,
        None => Modes::ENCRYPTED | Modes::AUTHENTICATED | Modes::MIXED,
    };
    let mut instances: BTreeSet<_> = server.network_instance().map(Instance::named).collect();
    if instances.is_empty() {
        instances.insert(Instance::default());
    }
    let listen: Result<Vec<_>, _> = instances.iter().map(|instance| listen(server, instance)).collect();
    let policy = Policy {
        listen: listen?.concat(),
        instances,
        dscp: server.control_packet_dscp(),
        count_exponent,
        max_count_exponent,
        modes: modes.with(Modes::DSCP_ECN, server.dscp_ecn_monitoring()),
        keys,
        clients: clients(server)?,
        third_party_senders: server.allow_third_party_senders(),
        translated_senders: server.allow_translated_senders(),
        micro_sessions: server.allow_micro_sessions(),
        max_connections: Limit {
            name: server::MAX_CONNECTIONS,
            total: server.max_connections() as usize,
            per_client: server.max_connections_per_client() as usize,
        },
        max_sessions: Limit {
            name: server::MAX_SESSIONS,
            total: server.max_sessions() as usize,
            per_client: server.max_sessions_per_client() as usize,
        },
        timers: Timers {
            servwait: Nanos::from(server.servwait()) * SECOND,
            refwait: Nanos::from(reflector.refwait()) * SECOND,
            message: Nanos::from(server.handshake_timeout()) * SECOND,
        },
        reflecting: reflector.admin_state(),
        treatment: packet_steering(reflector.as_packet_steering()),
    };
    Ok((server.is_present() && server.admin_state()).then_some(policy))
}

/// Without the addresses that an unspecified one covers.
fn listen(server: server::Reader<'_>, instance: &Instance) -> Result<Vec<Endpoint>, Error> {
    let port = server.server_tcp_port();
    let mut endpoints = Vec::new();
    for text in server.listen_address() {
        let mut scope = Scope::of(instance.clone());
        let ip = parse_address(server::LISTEN_ADDRESS, text, &mut scope)?;
        if !is_unicast(ip) && !ip.is_unspecified() {
            return Err(StartError::NotUnicast(ip).into());
        }
        if is_link_local(ip) && scope.interface.is_none() {
            return Err(StartError::NoZone(ip).into());
        }
        let endpoint = Endpoint { address: (ip, port).into(), scope };
        if !endpoints.contains(&endpoint) {
            endpoints.push(endpoint);
        }
    }
    let everywhere = [SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)), (Ipv6Addr::UNSPECIFIED, port).into()]
        .map(|address| Endpoint { address, scope: Scope::of(instance.clone()) });
    if endpoints.is_empty() {
        return Ok(everywhere.into());
    }
    for any in everywhere {
        if endpoints.contains(&any) {
            endpoints.retain(|other| *other == any || other.address.is_ipv4() != any.address.is_ipv4());
        }
    }
    Ok(endpoints)
}

fn clients(server: server::Reader<'_>) -> Result<Option<Sources>, Error> {
    let prefixes: Vec<_> = server.allowed_client().collect();
    let clients = (!prefixes.is_empty()).then(|| prefixes.join(",").parse()).transpose();
    clients.map_err(|_| invalid("allowed-client must give IPv4 prefixes in the IPv4 form".into()))
}
