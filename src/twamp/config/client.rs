//! `client` and `session-sender`. A test is a request and the sender session of the same name.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::{Commit, is_on, keys, metrics, modes};
use crate::engine::{Endpoint, Engine, Schedule, Stream, check_ends, unspecified};
use crate::results::config::{address, invalid};
use crate::results::{self, Definition, Ends};
use crate::stats::{Intervals, Method};
use crate::time::{Nanos, SECOND};
use crate::twamp::client::{ModePolicy, NotRunning, Padding, Plan, SessionRequest, Target};
use crate::twamp::crypto::Secret;
use crate::twamp::mode::Modes;
use crate::yang::model::ietf_twamp::twamp;
use crate::yang::model::ietf_twamp::twamp::client::ctrl_connection::{self, test_session_request};
use crate::yang::model::ietf_twamp::twamp::session_sender::test_session;
use crate::yang::{Error, Key, Node};

/// The most that `loss-threshold` allows, in seconds.
const LONGEST_WAIT: u32 = 3600;

/// What a commit touches, each as it is now unless it was deleted.
#[derive(Default)]
pub(in crate::twamp) struct ClientChange {
    pub connections: BTreeMap<String, Option<Connection>>,
    /// Of the sender sessions. One also changes with its request, which has the ends.
    pub definitions: BTreeMap<String, Option<Definition>>,
    /// The requests of those connections, each with the name of its own.
    pub connection_of_request: HashMap<String, String>,
}

pub(in crate::twamp) struct Connection {
    pub target: Result<Target, NotRunning>,
    pub plans: Vec<(String, Result<Plan, NotRunning>)>,
}

/// What all connections have in common.
#[derive(PartialEq)]
struct Common {
    preferences: Vec<Modes>,
    keys: BTreeMap<String, Secret>,
}

struct Reader<'a> {
    commit: &'a Commit,
    client: Node,
    sender: Node,
    common: Result<Common, String>,
    /// The connection of each request before the commit.
    connection_of_request: &'a HashMap<String, String>,
    touched: BTreeSet<String>,
    /// Absent if ports are not to be tried.
    engine: Option<&'a Engine>,
}

impl ClientChange {
    pub fn read(
        commit: &Commit,
        connection_of_request: &HashMap<String, String>,
        engine: Option<&Engine>,
    ) -> Result<Self, Error> {
        let mut change = Self::default();
        if !commit.touches("client") && !commit.touches("session-sender") {
            return Ok(change);
        }
        let [(old_client, old_sender), (client, sender)] = [&commit.before, &commit.after]
            .map(|twamp| (twamp.container("client"), twamp.container("session-sender")));
        let common = commit.refuse_unless_forced(&[&client], Common::read(&client))?;

        let connections = old_client.changed_entries(&client, "ctrl-connection");
        let mut touched: BTreeSet<String> = connections.iter().filter_map(|(key, ..)| key.parse()).collect();
        let switches = |client, sender| [client, sender].map(|role| is_on(role, "admin-state"));
        if switches(&old_client, &old_sender) != switches(&client, &sender)
            || Common::read(&old_client).ok().as_ref() != common.as_ref().ok()
        {
            touched.extend(client.entries("ctrl-connection").map(name));
        }
        for (key, _, session) in old_sender.changed_entries(&sender, "test-session") {
            let name: String = key.parse().unwrap_or_default();
            touched.extend(connection_of_request.get(&name).cloned());
            if let Some(session) = &session {
                let checked = schedule(session, 0).and_then(|schedule| {
                    let lacks = |threshold: &_| results::config::probes_lack(&schedule.method, threshold);
                    definition(session, Ends::default()).check(lacks)
                });
                let _ = commit.refuse_unless_forced(&[&sender, session], checked)?;
            }
            change.definitions.insert(name, session.map(|session| definition(&session, Ends::default())));
        }

        let reader = Reader { commit, client, sender, common, connection_of_request, touched, engine };
        for name in &reader.touched {
            let node = reader.client.entry("ctrl-connection", &Key::new(name));
            let connection = match node {
                Some(node) => Some(reader.connection(node, &mut change.connection_of_request)?),
                None => None,
            };
            change.connections.insert(name.clone(), connection);
        }
        change.add_ends(&old_client, &reader);
        Ok(change)
    }

    /// Defines anew each session whose connection is touched: with the ends of its request, if it still has one.
    fn add_ends(&mut self, old_client: &Node, Reader { client, sender, touched, .. }: &Reader<'_>) {
        for (client, is_present) in [(old_client, false), (client, true)] {
            for connection in touched.iter().filter_map(|it| client.entry("ctrl-connection", &Key::new(it))) {
                let connection = ctrl_connection::Reader::of(connection);
                for request in connection.test_session_request() {
                    let Some(session) = sender.entry("test-session", &request.entry_key()) else { continue };
                    let ends = if is_present { ends(connection, request) } else { Ends::default() };
                    self.definitions.insert(request.name().to_owned(), Some(definition(session, ends)));
                }
            }
        }
    }
}

impl Common {
    fn read(client: &Node) -> Result<Self, Error> {
        let mut chain = BTreeMap::new();
        for entry in client.entries("mode-preference-chain") {
            let priority: u16 = entry.get("priority").unwrap_or_default();
            let mode = modes(entry.text("mode"))?.filter(|mode| !mode.is_empty());
            chain.insert(priority, mode.ok_or_else(|| invalid(format!("priority {priority} has no mode")))?);
        }
        Ok(Self {
            preferences: chain.into_values().collect(),
            keys: keys(twamp::client::Reader::of(client).as_key_management())?,
        })
    }
}

impl Reader<'_> {
    fn connection(&self, node: &Node, claimed: &mut HashMap<String, String>) -> Result<Connection, Error> {
        let addressed = self.commit.refuse_unless_forced(&[&self.client, node], target(node))?;
        let target = match is_on(&self.client, "admin-state") {
            true => addressed
                .clone()
                .and_then(|target| self.with_mode_policy(target, node))
                .map_err(NotRunning::Because),
            false => Err(NotRunning::Disabled),
        };
        let mut plans = Vec::new();
        for request_node in node.entries("test-session-request") {
            let name = name(request_node);
            let place = [&self.client, node, request_node];
            let session = self.sender.entry("test-session", &Key::new(&name));
            let read = self.claim(&name, node, claimed).and_then(|()| match &addressed {
                Ok(target) => plan(request_node, session, target),
                Err(_) => Ok(None),
            });
            let plan = match (self.commit.refuse_unless_forced(&place, read)?, &target) {
                (Err(reason), _) => Err(NotRunning::Because(reason)),
                (_, Err(hold)) => Err(hold.clone()),
                (Ok(None), _) => {
                    Err(NotRunning::Because("session-sender has no test-session of this name".into()))
                }
                _ if !is_on(&self.sender, "admin-state") => Err(NotRunning::Disabled),
                (Ok(Some(plan)), Ok(target)) => {
                    // At start-up the test tries for itself, and says why it fails.
                    let _ = self.commit.refuse_unless_forced(
                        &place,
                        self.try_port(&plan.request, target, node, request_node),
                    )?;
                    Ok(plan)
                }
            };
            plans.push((name, plan));
        }
        Ok(Connection { target, plans })
    }

    /// `key-id` is no reference, so its key may come in a later commit.
    fn with_mode_policy(&self, mut target: Target, node: &Node) -> Result<Target, String> {
        let common = self.common.as_ref()?;
        target.mode_policy.preferences.clone_from(&common.preferences);
        if let Some(id) = node.text("key-id") {
            let secret = common.keys.get(id).ok_or_else(|| format!("key-chain has no key {id:?}"))?;
            target.mode_policy.key = Some((id.to_owned(), secret.clone()));
        }
        Ok(target)
    }

    /// Sender sessions are known by their names alone.
    fn claim(
        &self,
        request: &str,
        connection: &Node,
        claimed: &mut HashMap<String, String>,
    ) -> Result<(), Error> {
        let untouched = self
            .connection_of_request
            .get(request)
            .filter(|&connection_name| !self.touched.contains(connection_name));
        if let Some(other) = untouched.or(claimed.get(request)) {
            return Err(invalid(format!("ctrl-connection {other:?} has a request named {request:?} too")));
        }
        claimed.insert(request.to_owned(), name(connection));
        Ok(())
    }

    /// Refuses a new request for a port that another program holds. The port is kept only during runs.
    fn try_port(
        &self,
        request: &SessionRequest,
        target: &Target,
        connection: &Node,
        request_node: &Node,
    ) -> Result<(), Error> {
        let before = self.commit.before.container("client");
        let before = before.entry("ctrl-connection", &connection.key());
        let is_new =
            before.and_then(|it| it.entry("test-session-request", &request_node.key())) != Some(request_node);
        match self
            .engine
            .filter(|_| is_new && request.sender_port.is_some())
            .map(|it| it.bind(&source(request, target)))
        {
            Some(Err(error)) if !error.is_not_on_host() => Err(error.into()),
            _ => Ok(()),
        }
    }
}

/// Without its preferences and its key.
fn target(node: &Node) -> Result<Target, Error> {
    let mut interface = None;
    let client = own_address(node, "client-ip", &mut interface)?;
    let server = peer(node, "server-ip", &mut interface)?;
    let server = SocketAddr::new(server, node.get("server-tcp-port").unwrap_or_default());
    if server.port() == 0 {
        return Err(invalid("server-tcp-port cannot be 0".into()));
    }
    let address = (client.unwrap_or(unspecified(server.ip())), 0).into();
    check_ends(&Endpoint { address, interface: interface.clone() }, server, 0)?;
    let mode_policy = ModePolicy {
        preferences: Vec::new(),
        dscp_ecn: is_on(node, "dscp-ecn-monitoring"),
        key: None,
        max_count_exponent: node.get("max-count-exponent").unwrap_or_default(),
    };
    let dscp = node.get("control-packet-dscp").unwrap_or_default();
    Ok(Target { client, server, interface, dscp, mode_policy, zero_addresses: is_on(node, "zero-addresses") })
}

/// A request without its session is checked all the same.
fn plan(request_node: &Node, session: Option<&Node>, target: &Target) -> Result<Option<Plan>, Error> {
    let mut interface = None;
    let sender = own_address(request_node, "sender-ip", &mut interface)?;
    let reflector = peer(request_node, "reflector-ip", &mut interface)?;
    if sender.is_none() && reflector.is_ipv4() != target.server.is_ipv4() {
        return Err(invalid("sender-ip is needed, since reflector-ip and server-ip differ in family".into()));
    }
    if target.zero_addresses
        && (reflector != target.server.ip() || sender.is_some() && sender != target.client)
    {
        return Err(invalid("with zero-addresses, a test runs between client-ip and server-ip".into()));
    }
    let address = (sender.unwrap_or(unspecified(reflector)), 0).into();
    let zone = interface.clone().or(target.interface.clone());
    check_ends(&Endpoint { address, interface: zone }, (reflector, 0).into(), 0)?;

    let Some(session) = session else { return Ok(None) };
    let timeout = request_node.get("timeout").unwrap_or_default();
    let mut request = SessionRequest {
        sender,
        sender_port: request_node.get("sender-udp-port"),
        reflector,
        reflector_port: request_node.get("reflector-udp-port"),
        interface,
        start_time: request_node.get("start-time").unwrap_or_default(),
        timeout,
        dscp: request_node.get("test-packet-dscp").unwrap_or_default(),
        ecn: session.get("ecn").unwrap_or_default(),
        ttl: session.get("ttl").unwrap_or_default(),
        padding: request_node.get("padding-length").map_or(Padding::Even, Padding::Octets),
        random_padding: session.text("fill-mode") == Some("random"),
        reflected_length: request_node.get("reflected-length").unwrap_or_default(),
        schedule: schedule(session, timeout)?,
        metrics: Vec::new(),
    };
    metrics::apply(request_node, session, &mut request).map_err(invalid)?;
    let pause = request_node.get::<Nanos>("repeat-interval").unwrap_or_default() * SECOND;
    Ok(Some(Plan {
        request,
        repeats: request_node.get("repeat").filter(|&repeats| repeats != u32::MAX),
        pause,
    }))
}

fn definition(session: &Node, ends: Ends) -> Definition {
    Definition::read(test_session::Reader::of(session).as_monitoring_parameters(), ends)
}

/// A port that is left to negotiation is no part of them.
fn ends(connection: ctrl_connection::Reader<'_>, request: test_session_request::Reader<'_>) -> Ends {
    let source = request.sender_ip().or(connection.client_ip());
    Ends {
        source: source.map(|address| results::config::end(address, request.sender_udp_port().other())),
        target: Some(results::config::end(request.reflector_ip(), request.reflector_udp_port())),
        dscp: Some(request.test_packet_dscp()),
    }
}

fn schedule(session: &Node, timeout: u32) -> Result<Schedule, Error> {
    let gap = |leaf| session.get::<f64>(leaf).map(|seconds| (seconds * SECOND as f64).round() as Nanos);
    let stream = match (gap("lambda"), gap("max-interval")) {
        (Some(mean), Some(longest)) if longest < mean => {
            return Err(invalid("max-interval must not be less than lambda".into()));
        }
        (Some(mean), longest) => Stream::Poisson { mean, longest },
        (None, _) => Stream::Periodic { interval: gap("periodic-interval").unwrap_or(SECOND) },
    };
    let count = session.get("number-of-packets");
    let mut method = Method { directional: is_on(session, "stateful-reflector"), ..Method::new(count) };
    match session.get::<Nanos>("measurement-interval") {
        Some(seconds) => method.intervals = Some(Intervals { length: seconds * SECOND, aligned: false }),
        None if timeout > 0 => method.loss_threshold = Nanos::from(timeout.min(LONGEST_WAIT)) * SECOND,
        None => {}
    }
    let percentiles: BTreeSet<_> =
        session.entries("percentile").filter_map(|it| it.as_str().parse().ok()).collect();
    if !percentiles.is_empty() {
        method.percentiles = percentiles.into_iter().collect();
    }
    Ok(Schedule::once(
        stream,
        count,
        results::config::method(test_session::Reader::of(session).as_measurement_parameters(), method)?,
    ))
}

fn source(request: &SessionRequest, target: &Target) -> Endpoint {
    let ip = request.sender.or(target.client).unwrap_or(unspecified(request.reflector));
    let interface = request.interface.clone().or(target.interface.clone());
    Endpoint { address: (ip, request.sender_port.unwrap_or(0)).into(), interface }
}

/// An unspecified address leaves the choice to us, as none does.
fn own_address(node: &Node, leaf: &str, interface: &mut Option<Box<str>>) -> Result<Option<IpAddr>, Error> {
    Ok(address(node, leaf, interface)?.filter(|ip| !ip.is_unspecified()))
}

fn peer(node: &Node, leaf: &str, interface: &mut Option<Box<str>>) -> Result<IpAddr, Error> {
    Ok(address(node, leaf, interface)?.unwrap_or(Ipv4Addr::UNSPECIFIED.into()))
}

fn name(entry: &Node) -> String {
    entry.text("name").unwrap_or_default().to_owned()
}
