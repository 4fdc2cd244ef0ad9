//! Reads the configuration into typed values, and refuses what the schema cannot.

use std::net::SocketAddr;
use std::sync::Arc;

use super::chains::Lookup;
use super::keys::KeyChain;
use super::peers;
use super::reflector::{Behaviour, Pattern};
use super::sender::{Extensions, Profile};
use super::state::{Parameters, SYNCHRONIZATION_SOURCES};
use super::tlv::answer::Policy;
use super::tlv::request::{AccessReport, Requests};
use crate::engine::packet::Layout;
use crate::engine::{Endpoint, Schedule, StartError, Stream, check_ends, is_link_local};
use crate::results::config::{address, invalid};
use crate::results::{self, Definition, Ends, Metric, Threshold};
use crate::stats::{Intervals, Method, Percent};
use crate::sys::udp::{DEFAULT_TTL, is_unicast};
use crate::time::{Format, MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::yang::model::ietf_stamp::stamp::stamp_session_sender::test_session;
use crate::yang::{Error, Node};

/// The model gives `interval` no default. In microseconds.
pub(super) const DEFAULT_INTERVAL: u32 = 1_000_000;

/// A sender's `test-session`, but for its definition. Any change to this restarts the test.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Test {
    pub source: Endpoint,
    pub profile: Profile,
    pub schedule: Schedule,
    pub parameters: Arc<Parameters>,
}

impl Test {
    pub fn read(node: &Node, chains: &Lookup<'_>) -> Result<Self, Error> {
        let mut interface = node.text("interface").map(Box::from);
        let mut end = |ip, port| {
            let ip = address(node, ip, &mut interface)?.ok_or_else(|| invalid(format!("{ip} is missing")))?;
            Ok::<_, Error>(SocketAddr::new(ip, node.get(port).unwrap_or_default()))
        };
        let from = end("sender-ip", "sender-udp-port")?;
        let to = end("reflector-ip", "reflector-udp-port")?;
        let source = Endpoint { address: from, interface };
        let profile = profile(node, to, chains)?;
        check_ends(&source, to, profile.packet_size())?;

        let percentiles = ["first-percentile", "second-percentile", "third-percentile"]
            .map(|name| node.get(name).filter(|&percent| percent != Percent::ZERO));
        let schedule = schedule(node, &percentiles)?;
        let parameters = Parameters {
            sender: from,
            reflector: to,
            zone: source.interface.clone().filter(|_| is_link_local(from.ip()) || is_link_local(to.ip())),
            padding: node.get("packet-padding-size").unwrap_or_default(),
            interval: node.get("interval").unwrap_or(DEFAULT_INTERVAL),
            dscp: profile.dscp,
            format: profile.format,
            percentiles,
        };
        Ok(Self { source, profile, schedule, parameters: Arc::new(parameters) })
    }

    /// Why it never gives a threshold's figure.
    pub fn lacks(&self, threshold: &Threshold) -> Option<String> {
        let sees_dscp = self.profile.extensions.as_ref().is_some_and(|it| it.tlvs.class_of_service.is_some());
        if threshold.metric == Metric::RemarkedPackets && !sees_dscp {
            return Some("re-marking shows only with the class-of-service extension".to_owned());
        }
        results::config::probes_lack(&self.schedule.method, threshold)
    }
}

pub(super) fn definition(node: &Node) -> Definition {
    let session = test_session::Reader::of(node);
    let addresses = session.as_session_parameters();
    let ends = Ends {
        source: Some(results::config::end(addresses.sender_ip(), Some(addresses.sender_udp_port()))),
        target: Some(results::config::end(addresses.reflector_ip(), Some(addresses.reflector_udp_port()))),
        dscp: Some(session.dscp_value()),
    };
    Definition::read(session.as_monitoring_parameters(), ends)
}

fn profile(node: &Node, reflector: SocketAddr, chains: &Lookup<'_>) -> Result<Profile, Error> {
    let keys = security(node, chains);
    let is_stamp = node.text("protocol") == Some("stamp");
    if keys.is_some() && !is_stamp {
        return Err(invalid("TWAMP Light has no authenticated mode; remove security, or use STAMP".into()));
    }
    let dscp = node.get("dscp-value").unwrap_or_default();
    let padding: usize = node.get("packet-padding-size").unwrap_or_default();
    Ok(Profile {
        reflector,
        dscp,
        ttl: node.get("ttl").unwrap_or(DEFAULT_TTL),
        size: Layout::new(keys.is_some()).twamp_header + padding,
        random_padding: node.text("padding-fill") == Some("random"),
        format: format(node, "sender-timestamp-format"),
        extensions: is_stamp.then(|| extensions(node, dscp, keys.as_ref(), chains)).transpose()?,
        keys,
    })
}

fn extensions(
    test: &Node,
    dscp: u8,
    keys: Option<&KeyChain>,
    chains: &Lookup<'_>,
) -> Result<Extensions, Error> {
    let node = test.container("extensions");
    let is_on = |name| node.get(name) == Some(true);
    let access_report = node.child("access-report").map(|report| AccessReport {
        access_id: if report.text("access-network") == Some("3gpp") { 1 } else { 2 },
        return_code: report.get("return-code").unwrap_or_default(),
        retransmit_after: report.get::<Nanos>("retransmit-after").unwrap_or_default() * MILLISECOND,
        retransmissions: report.get("retransmissions").unwrap_or_default(),
    });
    let id: i64 = test.get("session-id").unwrap_or_default();
    Ok(Extensions {
        ssid: node.get("ssid").unwrap_or((id - 1).rem_euclid(u16::MAX.into()) as u16 + 1),
        stop_on_zero_ssid: node.text("on-zero-ssid") == Some("stop"),
        tlvs: Requests {
            location: is_on("location"),
            timestamp_information: is_on("timestamp-information"),
            class_of_service: node
                .child("class-of-service")
                .map(|class| class.get("reply-dscp").unwrap_or(dscp)),
            direct_measurement: is_on("direct-measurement"),
            access_report,
            follow_up: is_on("follow-up-telemetry"),
            keys: tlv_keys(&node, keys, chains)?,
        },
    })
}

fn schedule(node: &Node, percentiles: &[Option<Percent>]) -> Result<Schedule, Error> {
    let seconds = |name| node.get::<Nanos>(name).unwrap_or_default() * SECOND;
    let interval = Nanos::from(node.get("interval").unwrap_or(DEFAULT_INTERVAL)) * MICROSECOND;
    let stream =
        match (node.text("distribution"), node.get::<Nanos>("max-interval").map(|it| it * MICROSECOND)) {
            (_, Some(longest)) if longest < interval => {
                return Err(invalid("max-interval must not be less than the interval".into()));
            }
            (Some("poisson"), longest) => Stream::Poisson { mean: interval, longest },
            _ => Stream::Periodic { interval },
        };
    let count = node.get("number-of-packets");
    let mut method = Method::new(count);
    match count {
        Some(_) => method.loss_threshold = seconds("session-timeout"),
        None => {
            method.intervals = Some(Intervals { length: seconds("measurement-interval"), aligned: false })
        }
    }
    method.directional = node.text("test-session-reflector-mode") == Some("stateful");
    method.percentiles = percentiles.iter().flatten().copied().collect();
    method.percentiles.sort_unstable();
    method.percentiles.dedup();
    let method = Arc::new(results::config::method(
        test_session::Reader::of(node).as_measurement_parameters(),
        method,
    )?);
    Ok(Schedule {
        stream,
        count,
        span: None,
        repeats: node.get("repeat"),
        pause: seconds("repeat-interval"),
        method,
    })
}

/// A reflector's `test-session`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Entry {
    pub pattern: Pattern,
    pub behaviour: Behaviour,
}

impl Entry {
    pub fn read(node: &Node, chains: &Lookup<'_>) -> Result<Self, Error> {
        let keys = security(node, chains);
        let configured = node.text("dscp-handling-mode") == Some("use-configured-value");
        let dscp = node.get("dscp-value").filter(|_| configured);
        let tlvs =
            (node.get("process-tlvs") == Some(true)).then(|| policy(node, dscp, keys.as_ref(), chains));
        let behaviour = Behaviour {
            dscp,
            format: format(node, "reflector-timestamp-format"),
            tlvs: tlvs.transpose()?,
            keys,
            ssid: node.get("ssid"),
            rate_limit: node.get("rate-limit"),
        };
        Ok(Self { pattern: pattern(node)?, behaviour })
    }
}

fn pattern(node: &Node) -> Result<Pattern, Error> {
    let mut interface = node.text("interface").map(Box::from);
    let local = address(node, "reflector-ip", &mut interface)?;
    let peer = address(node, "sender-ip", &mut interface)?;
    if let Some(group) = local.into_iter().chain(peer).find(|&it| !is_unicast(it) && !it.is_unspecified()) {
        return Err(StartError::NotUnicast(group).into());
    }
    if let Some((local, peer)) = local.zip(peer).filter(|(local, peer)| local.is_ipv4() != peer.is_ipv4()) {
        return Err(StartError::Families(peer, local).into());
    }
    if let Some(local) = local.filter(|&local| is_link_local(local) && interface.is_none()) {
        return Err(StartError::NoZone(local).into());
    }
    let port = node.get("reflector-udp-port").unwrap_or_default();
    Ok(Pattern { port, local, peer, peer_port: node.get("sender-udp-port"), interface })
}

fn policy(
    entry: &Node,
    dscp: Option<u8>,
    keys: Option<&KeyChain>,
    chains: &Lookup<'_>,
) -> Result<Policy, Error> {
    let node = entry.container("extensions");
    let listed = node.entries("permitted-dscp").filter_map(|dscp| dscp.as_str().parse::<u8>().ok());
    let listed = listed.map(|dscp| 1 << dscp).reduce(|set: u64, dscp| set | dscp);
    let source =
        SYNCHRONIZATION_SOURCES.iter().zip(1..).find(|it| node.text("synchronization-source") == Some(it.0));
    Ok(Policy {
        keys: tlv_keys(&node, keys, chains)?,
        report_location: node.get("report-location") == Some(true),
        permitted_dscp: listed.or(dscp.map(|dscp| 1 << dscp)).unwrap_or(u64::MAX),
        synchronization_source: source
            .map(|it| it.1)
            .or(node.get("synchronization-source"))
            .unwrap_or_default(),
    })
}

pub(super) fn reflector_options(role: &Node) -> peers::Options {
    let default = peers::Options::default();
    peers::Options {
        stateful: role.text("reflector-mode-state") == Some("stateful"),
        ref_wait: role.get::<Nanos>("ref-wait").map_or(default.ref_wait, |seconds| seconds * SECOND),
        max_peers: role.get("max-peers").unwrap_or(default.max_peers),
    }
}

fn security(node: &Node, chains: &Lookup<'_>) -> Option<KeyChain> {
    Some(chains(node.child("security")?.text("key-chain").unwrap_or_default()))
}

/// The authenticated mode protects TLVs with its own keys (RFC 8972, Section 4.8).
fn tlv_keys(
    extensions: &Node,
    keys: Option<&KeyChain>,
    chains: &Lookup<'_>,
) -> Result<Option<KeyChain>, Error> {
    match (extensions.text("hmac-key-chain"), keys) {
        (Some(_), Some(_)) => {
            Err(invalid("hmac-key-chain is for the unauthenticated mode; remove it".into()))
        }
        (name, _) => Ok(name.map(chains).or(keys.cloned())),
    }
}

fn format(node: &Node, name: &str) -> Format {
    if node.text(name) == Some("ptp-format") { Format::Ptp } else { Format::Ntp }
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use super::*;
    use crate::yang::{Schema, testing};

    static SCHEMA: LazyLock<Schema> =
        LazyLock::new(|| Schema::load(crate::stamp::MODULES, None, Vec::new()).unwrap());

    fn read(id: u32, members: &str) -> Test {
        let ends = r#""sender-ip": "fe80::1%eth0", "sender-udp-port": 50000, "reflector-ip": "fe80::2""#;
        let sender = format!(r#"{{"test-session": [{{"session-id": {id}, {ends} {members}}}]}}"#);
        let root = testing::tree(
            &SCHEMA,
            &format!(r#"{{"ietf-stamp:stamp": {{"stamp-session-sender": {sender}}}}}"#),
        );
        let sender = root.container("stamp/stamp-session-sender");
        Test::read(sender.entries("test-session").next().unwrap(), &|_| KeyChain::default()).unwrap()
    }

    #[test]
    fn the_defaults_are_ten_base_packets_a_second_apart() {
        let Test { source, profile, schedule, .. } = read(7, "");
        assert_eq!(source.to_string(), "[fe80::1]:50000 on eth0");
        assert_eq!((profile.reflector.port(), profile.packet_size(), profile.ssid()), (862, 44, 7));
        assert_eq!(
            (schedule.count, schedule.stream.interval(), schedule.repeats),
            (Some(10), SECOND, Some(0))
        );
        assert_eq!((schedule.method.loss_threshold, schedule.method.exact), (900 * SECOND, true));
    }

    #[test]
    fn a_continuous_test_has_intervals_and_a_short_loss_threshold() {
        let Schedule { count, method, .. } = read(1, r#", "number-of-packets": "forever""#).schedule;
        assert_eq!((count, method.loss_threshold, method.exact), (None, 3 * SECOND, false));
        assert_eq!(method.intervals, Some(Intervals { length: 60 * SECOND, aligned: false }));
    }

    #[test]
    fn padding_counts_from_the_twamp_header() {
        let size = |padding, more| {
            read(1, &format!(r#", "packet-padding-size": {padding} {more}"#)).profile.packet_size()
        };
        let secure = r#", "security": {"key-chain": "k"}"#;
        assert_eq!([size(0, ""), size(31, ""), size(30, secure), size(100, secure)], [44, 45, 112, 148]);
    }

    #[test]
    fn the_default_ssid_is_never_zero() {
        assert_eq!([0, 1, 65_535, 65_536].map(|id| read(id, "").profile.ssid()), [65_535, 1, 65_535, 1]);
    }
}
