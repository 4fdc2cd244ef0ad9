//! The tests of `stamp-session-sender`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use super::{parse, security, sweep, tlv_keys};
use crate::engine::packet::Layout;
use crate::engine::{BindError, Endpoint, Engine, Schedule, Stream, check_ends, is_link_local};
use crate::results::config::{check_treatment, instance, invalid, member_link, parse_address};
use crate::results::{self, Definition, Ends, Metric, Threshold};
use crate::stamp::chains::Lookup;
use crate::stamp::keys::KeyChain;
use crate::stamp::sender::{Extensions, Profile, Sockets};
use crate::stamp::state::Parameters;
use crate::stamp::tlv::request::{AccessReport, Requests};
use crate::stamp::tlv::routing::request::{ReturnPath, Routing};
use crate::stats::{Direction, Intervals, Method, Percent, SweptField};
use crate::sys::scope::Scope;
use crate::time::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::yang::Error;
use crate::yang::model::ietf_stamp::SessionReflectorMode;
use crate::yang::model::ietf_stamp::stamp::stamp_session_sender::test_session::{
    self, Distribution, PaddingFill, Protocol, extensions,
};
use crate::yang::model::ippmd_stamp::groupings::access_report::AccessNetwork;

/// The model gives `interval` no default. In microseconds.
pub(in crate::stamp) const DEFAULT_INTERVAL: u32 = 1_000_000;

/// A sender's `test-session`, but for its definition. Any change to this restarts the test.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::stamp) struct Test {
    pub source: Endpoint,
    pub profile: Profile,
    pub schedule: Schedule,
    pub parameters: Arc<Parameters>,
}

impl Test {
    pub fn read(session: test_session::Reader<'_>, chains: &Lookup<'_>) -> Result<Self, Error> {
        let instance = instance(session.as_network_instance());
        let member_link = member_link(session.as_member_link()).map(Box::from);
        let mut scope = Scope { instance, interface: session.interface().map(Box::from), member_link };
        let mut end =
            |name, ip, port| parse_address(name, ip, &mut scope).map(|ip| SocketAddr::new(ip, port));
        let ends = session.as_session_parameters();
        let from = end(test_session::SENDER_IP, ends.sender_ip(), ends.sender_udp_port())?;
        let to = end(test_session::REFLECTOR_IP, ends.reflector_ip(), ends.reflector_udp_port())?;
        let source = Endpoint { address: from, scope };
        let profile = profile(session, to, chains)?;
        check_ends(&source, to, profile.packet_size())?;
        check_treatment(profile.treatment, &source.scope)?;

        let given = session.as_stamp_session_percentile();
        let percentiles = [given.first_percentile(), given.second_percentile(), given.third_percentile()]
            .map(|text| text.parse().ok().filter(|&percent| percent != Percent::ZERO));
        let schedule = schedule(session, &percentiles)?;
        sweep::check(schedule.method.sweep, &source, &profile)?;
        let parameters = Parameters {
            sender: from,
            reflector: to,
            zone: source
                .scope
                .interface
                .clone()
                .filter(|_| is_link_local(from.ip()) || is_link_local(to.ip())),
            padding: session.packet_padding_size(),
            interval: session.interval().unwrap_or(DEFAULT_INTERVAL),
            dscp: profile.dscp,
            format: profile.format,
            percentiles,
        };
        Ok(Self { source, profile, schedule, parameters: Arc::new(parameters) })
    }

    pub fn bind(&self, engine: &Engine) -> Result<Sockets, BindError> {
        self.profile.treatment.check_permission().map_err(BindError::Treatment)?;
        Sockets::bind(engine, &self.source, &self.profile, &self.schedule)
    }

    /// Why it never gives a threshold's figure.
    pub fn lacks(&self, threshold: &Threshold) -> Option<String> {
        let sees_dscp = self.profile.extensions.as_ref().is_some_and(|it| it.tlvs.class_of_service.is_some());
        if threshold.metric == Metric::RemarkedPackets && !sees_dscp {
            return Some("re-marking shows only with the class-of-service extension".to_owned());
        }
        let is_one_way_loss =
            threshold.metric == Metric::LossRatio && threshold.direction != Direction::TwoWay;
        if is_one_way_loss && sweeps_labels(&self.schedule.method) {
            return Some("a sweep over flow labels gives no one-way loss".to_owned());
        }
        results::config::probes_lack(&self.schedule.method, threshold)
    }
}

pub(in crate::stamp) fn definition(session: test_session::Reader<'_>) -> Definition {
    let addresses = session.as_session_parameters();
    let ends = Ends {
        source: Some(results::config::end(addresses.sender_ip(), Some(addresses.sender_udp_port()))),
        target: Some(results::config::end(addresses.reflector_ip(), Some(addresses.reflector_udp_port()))),
        dscp: Some(session.dscp_value()),
        instance: instance(session.as_network_instance()),
        member_link: member_link(session.as_member_link()).map(str::to_owned),
    };
    Definition::read(session.as_monitoring_parameters(), ends)
}

fn profile(
    session: test_session::Reader<'_>,
    reflector: SocketAddr,
    chains: &Lookup<'_>,
) -> Result<Profile, Error> {
    let keys = security(session.as_session_security(), chains);
    let is_stamp = session.protocol() == Protocol::Stamp;
    if keys.is_some() && !is_stamp {
        return Err(invalid("TWAMP Light has no authenticated mode; remove security, or use STAMP".into()));
    }
    if member_link(session.as_member_link()).is_some() && !is_stamp {
        return Err(invalid("TWAMP Light has no micro sessions; remove member-link, or use STAMP".into()));
    }
    Ok(Profile {
        reflector,
        dscp: session.dscp_value(),
        ttl: session.ttl(),
        flow_label: session.sweep().map_or(0, sweep::first_flow_label),
        treatment: results::config::probe_treatment(session.as_probe_treatment()),
        size: Layout::new(keys.is_some()).twamp_header + session.packet_padding_size() as usize,
        random_padding: session.padding_fill() == PaddingFill::Random,
        format: session.sender_timestamp_format().into(),
        extensions: is_stamp.then(|| extensions(session, reflector, keys.as_ref(), chains)).transpose()?,
        keys,
    })
}

fn extensions(
    session: test_session::Reader<'_>,
    reflector: SocketAddr,
    keys: Option<&KeyChain>,
    chains: &Lookup<'_>,
) -> Result<Extensions, Error> {
    let given = session.extensions();
    let default_ssid = (i64::from(session.session_id()) - 1).rem_euclid(u16::MAX.into()) as u16 + 1;
    let ssid = given.ssid().unwrap_or(default_ssid);
    let micro_session = member_link(session.as_member_link()).is_some();
    let path = return_path(given.return_path())?;
    if micro_session && path.is_explicit() {
        return Err(invalid("a micro session is answered on its own link; remove return-path".into()));
    }
    let node = given.destination_node().map(parse).transpose()?;
    Ok(Extensions {
        ssid,
        stop_on_zero_ssid: given.on_zero_ssid() == extensions::OnZeroSsid::Stop,
        tlvs: Requests {
            location: given.location(),
            timestamp_information: given.timestamp_information(),
            class_of_service: given
                .class_of_service()
                .map(|class| class.reply_dscp().unwrap_or(session.dscp_value())),
            direct_measurement: given.direct_measurement(),
            access_report: given.access_report().map(access_report),
            follow_up: given.follow_up_telemetry(),
            micro_session,
            routing: Routing::new(node, &path, reflector.ip(), ssid).map_err(invalid)?,
            keys: tlv_keys(given.hmac_key_chain(), keys, chains)?,
        },
    })
}

fn return_path(given: extensions::return_path::Reader<'_>) -> Result<ReturnPath, Error> {
    let segments: BTreeMap<_, _> = given.srv6_segment().iter().map(|it| (it.index(), it.sid())).collect();
    let labels: BTreeMap<_, _> = given.mpls_label().iter().map(|it| (it.index(), it.label())).collect();
    Ok(ReturnPath {
        same_link: given.same_link(),
        address: given.address().map(parse).transpose()?,
        segments: segments.into_values().map(parse).collect::<Result<_, _>>()?,
        labels: labels.into_values().collect(),
    })
}

fn access_report(given: extensions::access_report::Reader<'_>) -> AccessReport {
    let report = given.as_access_report();
    AccessReport {
        access_id: match report.access_network() {
            AccessNetwork::_3gpp => 1,
            AccessNetwork::Non3gpp => 2,
        },
        return_code: report.return_code(),
        retransmit_after: Nanos::from(given.retransmit_after()) * MILLISECOND,
        retransmissions: given.retransmissions(),
    }
}

fn schedule(session: test_session::Reader<'_>, percentiles: &[Option<Percent>]) -> Result<Schedule, Error> {
    let seconds = |seconds: u32| Nanos::from(seconds) * SECOND;
    let microseconds = |microseconds: u32| Nanos::from(microseconds) * MICROSECOND;
    let interval = microseconds(session.interval().unwrap_or(DEFAULT_INTERVAL));
    let stream = match (session.distribution(), session.max_interval().map(microseconds)) {
        (_, Some(longest)) if longest < interval => {
            return Err(invalid("max-interval must not be less than the interval".into()));
        }
        (Distribution::Poisson, longest) => Stream::Poisson { mean: interval, longest },
        (Distribution::Periodic, _) => Stream::Periodic { interval },
    };
    let count = session.number_of_packets().other().map(u64::from);
    let mut method = Method::new(count);
    match count {
        Some(_) => method.loss_threshold = seconds(session.session_timeout()),
        None => {
            let length = seconds(session.measurement_interval());
            method.intervals = Some(Intervals { length, aligned: false });
        }
    }
    method.sweep = session.sweep().map(sweep::read);
    // Labels share one count at the reflector, where they arrive out of order. A hole in it has no sure owner.
    method.directional =
        session.test_session_reflector_mode() == SessionReflectorMode::Stateful && !sweeps_labels(&method);
    method.percentiles = percentiles.iter().flatten().copied().collect();
    method.percentiles.sort_unstable();
    method.percentiles.dedup();
    Ok(Schedule {
        stream,
        count,
        span: None,
        repeats: session.repeat().other(),
        pause: seconds(session.repeat_interval()),
        method: Arc::new(results::config::method(session.as_measurement_parameters(), method)?),
    })
}

fn sweeps_labels(method: &Method) -> bool {
    method.sweep.is_some_and(|sweep| sweep.field == SweptField::FlowLabel)
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use super::*;
    use crate::yang::model::ietf_stamp;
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
        let sender = ietf_stamp::Reader::of(&root).stamp().stamp_session_sender();
        Test::read(sender.test_session().iter().next().unwrap(), &|_| KeyChain::default()).unwrap()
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
