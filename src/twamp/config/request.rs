//! Reads one test: the server of its connection, its request, and its sender session.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use super::metrics;
use crate::engine::{Endpoint, Schedule, Stream, check_ends, unspecified};
use crate::results::config::{check_treatment, instance, invalid, member_link, parse_address};
use crate::results::{self, Definition, Ends};
use crate::stats::{Intervals, Method};
use crate::sys::scope::Scope;
use crate::time::{Nanos, SECOND};
use crate::twamp::client::{ModePolicy, Padding, Plan, SessionRequest, Target};
use crate::yang::Error;
use crate::yang::model::ietf_twamp::PaddingFillMode;
use crate::yang::model::ietf_twamp::twamp::client::ctrl_connection::{self, test_session_request};
use crate::yang::model::ietf_twamp::twamp::session_sender::test_session;

/// The most that `loss-threshold` allows, in seconds.
const LONGEST_WAIT: u32 = 3600;

/// Without its preferences and its key.
pub(super) fn target(connection: ctrl_connection::Reader<'_>) -> Result<Target, Error> {
    let mut scope = Scope::of(instance(connection.as_network_instance()));
    let client = own_address(ctrl_connection::CLIENT_IP, connection.client_ip(), &mut scope)?;
    let server = parse_address(ctrl_connection::SERVER_IP, connection.server_ip(), &mut scope)?;
    let server = SocketAddr::new(server, connection.server_tcp_port());
    if server.port() == 0 {
        return Err(invalid("server-tcp-port cannot be 0".into()));
    }
    let address = (client.unwrap_or(unspecified(server.ip())), 0).into();
    check_ends(&Endpoint { address, scope: scope.clone() }, server, 0)?;
    let mode_policy = ModePolicy {
        preferences: Vec::new(),
        dscp_ecn: connection.dscp_ecn_monitoring(),
        key: None,
        max_count_exponent: connection.as_max_count_exponent().max_count_exponent(),
    };
    let dscp = connection.control_packet_dscp();
    Ok(Target { client, server, scope, dscp, mode_policy, zero_addresses: connection.zero_addresses() })
}

/// A request without its session is checked all the same.
pub(super) fn plan(
    request_node: test_session_request::Reader<'_>,
    session: Option<test_session::Reader<'_>>,
    target: &Target,
) -> Result<Option<Plan>, Error> {
    let mut scope = Scope::of(target.scope.instance.clone());
    let sender = own_address(test_session_request::SENDER_IP, request_node.sender_ip(), &mut scope)?;
    let reflector =
        parse_address(test_session_request::REFLECTOR_IP, request_node.reflector_ip(), &mut scope)?;
    if sender.is_none() && reflector.is_ipv4() != target.server.is_ipv4() {
        return Err(invalid("sender-ip is needed, since reflector-ip and server-ip differ in family".into()));
    }
    if target.zero_addresses
        && (reflector != target.server.ip() || sender.is_some() && sender != target.client)
    {
        return Err(invalid("with zero-addresses, a test runs between client-ip and server-ip".into()));
    }
    let address = (sender.unwrap_or(unspecified(reflector)), 0).into();
    let interface = scope.interface.clone();
    let scope = scope.or_interface(target.scope.interface.clone());
    check_ends(&Endpoint { address, scope }, (reflector, 0).into(), 0)?;

    let Some(session) = session else { return Ok(None) };
    // A deviation keeps it to the 32 bits that the wire has for seconds.
    let timeout = request_node.timeout().try_into().unwrap_or_default();
    let mut request = SessionRequest {
        sender,
        sender_port: request_node.sender_udp_port().other(),
        reflector,
        reflector_port: request_node.reflector_udp_port(),
        interface,
        member_link: member_link(request_node.as_member_link()).map(Box::from),
        start_time: request_node.start_time(),
        timeout,
        dscp: request_node.test_packet_dscp(),
        ecn: session.ecn(),
        ttl: session.ttl(),
        treatment: results::config::probe_treatment(session.as_probe_treatment()),
        padding: request_node.padding_length().map_or(Padding::Even, |it| Padding::Octets(it as usize)),
        random_padding: session.fill_mode() == PaddingFillMode::Random,
        reflected_length: request_node.reflected_length(),
        schedule: schedule(session, timeout)?,
        metrics: Vec::new(),
    };
    check_treatment(request.treatment, &source(&request, target).scope)?;
    metrics::apply(request_node, session, &mut request).map_err(invalid)?;
    Ok(Some(Plan {
        request,
        repeats: Some(request_node.repeat()).filter(|&repeats| repeats != u32::MAX),
        pause: Nanos::from(request_node.repeat_interval()) * SECOND,
    }))
}

pub(super) fn definition(session: test_session::Reader<'_>, ends: Ends) -> Definition {
    Definition::read(session.as_monitoring_parameters(), ends)
}

/// A port that is left to negotiation is no part of them.
pub(super) fn ends(
    connection: ctrl_connection::Reader<'_>,
    request: test_session_request::Reader<'_>,
) -> Ends {
    let source = request.sender_ip().or(connection.client_ip());
    Ends {
        source: source.map(|address| results::config::end(address, request.sender_udp_port().other())),
        target: Some(results::config::end(request.reflector_ip(), request.reflector_udp_port())),
        dscp: Some(request.test_packet_dscp()),
        instance: instance(connection.as_network_instance()),
        member_link: member_link(request.as_member_link()).map(str::to_owned),
    }
}

pub(super) fn schedule(session: test_session::Reader<'_>, timeout: u32) -> Result<Schedule, Error> {
    let gap = |seconds: Option<&str>| Some((seconds?.parse::<f64>().ok()? * SECOND as f64).round() as Nanos);
    let stream = match (gap(session.lambda()), gap(session.max_interval())) {
        (Some(mean), Some(longest)) if longest < mean => {
            return Err(invalid("max-interval must not be less than lambda".into()));
        }
        (Some(mean), longest) => Stream::Poisson { mean, longest },
        (None, _) => Stream::Periodic { interval: gap(session.periodic_interval()).unwrap_or(SECOND) },
    };
    // It is 0 only in a stored configuration that lacks it.
    let count = Some(session.number_of_packets().into()).filter(|&count| count > 0);
    let mut method = Method { directional: session.stateful_reflector(), ..Method::new(count) };
    match session.measurement_interval().map(Nanos::from) {
        Some(seconds) => method.intervals = Some(Intervals { length: seconds * SECOND, aligned: false }),
        None if timeout > 0 => method.loss_threshold = Nanos::from(timeout.min(LONGEST_WAIT)) * SECOND,
        None => {}
    }
    let percentiles: BTreeSet<_> = session.percentile().filter_map(|it| it.parse().ok()).collect();
    if !percentiles.is_empty() {
        method.percentiles = percentiles.into_iter().collect();
    }
    Ok(Schedule::once(stream, count, results::config::method(session.as_measurement_parameters(), method)?))
}

pub(super) fn source(request: &SessionRequest, target: &Target) -> Endpoint {
    let ip = request.sender.or(target.client).unwrap_or(unspecified(request.reflector));
    let interface = request.interface.clone().or(target.scope.interface.clone());
    let scope = Scope { interface, member_link: request.member_link.clone(), ..target.scope.clone() };
    Endpoint { address: (ip, request.sender_port.unwrap_or(0)).into(), scope }
}

/// An unspecified address leaves the choice to us, as none does.
fn own_address(name: &str, text: Option<&str>, scope: &mut Scope) -> Result<Option<IpAddr>, Error> {
    let address = text.map(|text| parse_address(name, text, scope)).transpose()?;
    Ok(address.filter(|ip| !ip.is_unspecified()))
}
