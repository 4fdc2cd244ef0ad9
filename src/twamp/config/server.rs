//! `server` and `session-reflector`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{is_on, keys, modes};
use crate::auth::Sources;
use crate::engine::{Endpoint, StartError, is_link_local};
use crate::results::config::{invalid, parse_address};
use crate::sys::udp::is_unicast;
use crate::time::{Nanos, SECOND};
use crate::twamp::mode::Modes;
use crate::twamp::server::dialogue::Timers;
use crate::twamp::server::{Limit, Policy};
use crate::yang::{Error, Node};

/// Nothing if the server is off. The reflector answers only what the server grants, so it needs no
/// configuration of its own to start.
pub(in crate::twamp) fn policy(twamp: &Node) -> Result<Option<Policy>, Error> {
    let server = twamp.container("server");
    let reflector = twamp.container("session-reflector");
    let [count_exponent, max_count_exponent] =
        ["count", "max-count-exponent"].map(|leaf| server.get(leaf).unwrap_or_default());
    if count_exponent > max_count_exponent {
        return Err(invalid(format!(
            "count {count_exponent} exceeds max-count-exponent {max_count_exponent}"
        )));
    }
    let keys = keys(&server)?;
    let modes = match modes(&server, "modes")? {
        Some(modes) if modes.security().is_empty() => {
            return Err(invalid(
                "modes needs one of the four security modes, such as unauthenticated".into(),
            ));
        }
        Some(modes) => modes,
        None if keys.is_empty() => Modes::OPEN,
        None => Modes::ENCRYPTED | Modes::AUTHENTICATED | Modes::MIXED,
    };
    let seconds = |node: &Node, leaf| node.get::<Nanos>(leaf).unwrap_or_default() * SECOND;
    let limit = |name| Limit {
        name,
        total: server.get(name).unwrap_or_default(),
        per_client: server.get(&format!("{name}-per-client")).unwrap_or_default(),
    };
    let policy = Policy {
        listen: listen(&server)?,
        dscp: server.get("control-packet-dscp"),
        count_exponent,
        max_count_exponent,
        modes: modes.with(Modes::DSCP_ECN, is_on(&server, "dscp-ecn-monitoring")),
        keys,
        clients: clients(&server)?,
        third_party_senders: is_on(&server, "allow-third-party-senders"),
        translated_senders: is_on(&server, "allow-translated-senders"),
        max_connections: limit("max-connections"),
        max_sessions: limit("max-sessions"),
        timers: Timers {
            servwait: seconds(&server, "servwait"),
            refwait: seconds(&reflector, "refwait"),
            message: seconds(&server, "handshake-timeout"),
        },
        reflecting: is_on(&reflector, "admin-state"),
    };
    Ok((!server.is_empty() && is_on(&server, "admin-state")).then_some(policy))
}

/// Without the addresses that an unspecified one covers.
fn listen(server: &Node) -> Result<Vec<Endpoint>, Error> {
    let port = server.get("server-tcp-port").unwrap_or_default();
    let mut endpoints = Vec::new();
    for entry in server.entries("listen-address") {
        let mut interface = None;
        let ip = parse_address("listen-address", entry.as_str(), &mut interface)?;
        if !is_unicast(ip) && !ip.is_unspecified() {
            return Err(StartError::NotUnicast(ip).into());
        }
        if is_link_local(ip) && interface.is_none() {
            return Err(StartError::NoZone(ip).into());
        }
        let endpoint = Endpoint { address: (ip, port).into(), interface };
        if !endpoints.contains(&endpoint) {
            endpoints.push(endpoint);
        }
    }
    let everywhere = [SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)), (Ipv6Addr::UNSPECIFIED, port).into()]
        .map(|address| Endpoint { address, interface: None });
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

fn clients(server: &Node) -> Result<Option<Sources>, Error> {
    let prefixes: Vec<_> = server.entries("allowed-client").map(Node::as_str).collect();
    let clients = (!prefixes.is_empty()).then(|| prefixes.join(",").parse()).transpose();
    clients.map_err(|_| invalid("allowed-client must give IPv4 prefixes in the IPv4 form".into()))
}
