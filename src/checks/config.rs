//! Reads the entries of `/checks/check`.

use std::net::IpAddr;
use std::sync::Arc;

use super::check::{Check, Probe};
use super::kind::CheckKind;
use super::{dns, http};
use crate::engine::{Schedule, Stream};
use crate::net::resolver::Family;
use crate::results::config::{end, instance, invalid, method, packet_steering, parse_address, probes_lack};
use crate::results::{Definition, Ends, Metric, Threshold};
use crate::stats::{Direction, Intervals, Method};
use crate::sys::scope::Scope;
use crate::time::{MILLISECOND, Nanos, SECOND};
use crate::yang::Error;
use crate::yang::model::ippmd_checks::RecordType;
use crate::yang::model::ippmd_checks::checks::check::{self, AddressFamily};
use crate::yang::typed::Union;

pub(super) fn definition(entry: check::Reader<'_>) -> Definition {
    let target = (entry.icmp().map(|icmp| icmp.target().to_owned()))
        .or_else(|| entry.tcp().map(|tcp| end(tcp.target(), Some(tcp.port()))))
        .or_else(|| entry.dns().map(|dns| end(dns.target(), Some(dns.port()))))
        .or_else(|| Some(http::Url::parse(entry.http()?.url()).ok()?.to_string()));
    let ends = Ends {
        source: entry.source().map(str::to_owned),
        target,
        dscp: Some(entry.dscp()),
        instance: instance(entry.as_network_instance()),
        member_link: None,
    };
    Definition::read(entry.as_monitoring_parameters(), ends)
}

pub(super) fn read(entry: check::Reader<'_>, definition: &Definition) -> Result<Check, Error> {
    let mut scope =
        Scope::of(definition.ends.instance.clone()).or_interface(entry.interface().map(Box::from));
    let source = entry.source().map(|text| parse_address(check::SOURCE, text, &mut scope)).transpose()?;
    let (probe, mut host, port) = probe(entry).map_err(invalid)?;
    if host.split('%').next().is_some_and(|bare| bare.parse::<IpAddr>().is_ok()) {
        host = parse_address("the target", &host, &mut scope)?.to_string();
    }
    let mut treatment = packet_steering(entry.as_packet_steering());
    treatment.may_fragment = entry.icmp().is_some_and(|icmp| icmp.fragment());
    let check = Check {
        schedule: schedule(entry, &probe)?,
        probe,
        host,
        port,
        family: entry.address_family().map(|family| match family {
            AddressFamily::Ipv4 => Family::Ipv4,
            AddressFamily::Ipv6 => Family::Ipv6,
        }),
        source,
        scope,
        dscp: entry.dscp(),
        ttl: entry.ttl(),
        treatment,
    };
    check.validate().map_err(invalid)?;
    definition.check(|threshold| lacks(&check, threshold))?;
    Ok(check)
}

/// Also of an entry that cannot be read.
pub(super) fn kind(entry: check::Reader<'_>) -> CheckKind {
    match (entry.tcp(), entry.dns(), entry.http()) {
        (Some(_), ..) => CheckKind::Tcp,
        (_, Some(_), _) => CheckKind::Dns,
        (.., Some(_)) => CheckKind::Http,
        _ => CheckKind::Icmp,
    }
}

/// Also gives the host and the port.
fn probe(entry: check::Reader<'_>) -> Result<(Probe, String, u16), String> {
    if let Some(icmp) = entry.icmp() {
        return Ok((Probe::Icmp { size: icmp.size() }, icmp.target().into(), 0));
    }
    if let Some(tcp) = entry.tcp() {
        return Ok((Probe::Tcp, tcp.target().into(), tcp.port()));
    }
    if let Some(given) = entry.dns() {
        let question =
            dns::Question::new(given.query(), record_type(given.r#type()), given.expected_rcode())?;
        return Ok((Probe::Dns(question), given.target().into(), given.port()));
    }
    let given = entry.http().ok_or("a check needs a kind: icmp, tcp, dns or http")?;
    let request = http::Request {
        url: http::Url::parse(given.url())?,
        is_head: given.method() == check::http::Method::Head,
        expected_statuses: given.expected_status().collect(),
        max_redirects: given.max_redirects(),
        max_body: given.max_body(),
        authorities: given.ca_certificates().map(Arc::from),
    };
    request.validate()?;
    let (host, port) = (request.url.host().to_owned(), request.url.port());
    Ok((Probe::Http(Box::new(request)), host, port))
}

fn record_type(given: Union<RecordType, u16>) -> u16 {
    match given {
        Union::Named(name) => dns::record_type(&name.to_string()).expect("the model's names are among ours"),
        Union::Other(number) => number,
    }
}

fn schedule(entry: check::Reader<'_>, probe: &Probe) -> Result<Schedule, Error> {
    let interval = Nanos::from(entry.interval()) * MILLISECOND;
    let length = Nanos::from(entry.measurement_interval()) * SECOND;
    if length < interval {
        return Err(invalid(
            "measurement-interval is shorter than interval, so results would be empty".into(),
        ));
    }
    let usual = Method {
        loss_threshold: probe.default_loss_threshold(),
        intervals: Some(Intervals { length, aligned: false }),
        ..Method::new(None)
    };
    let method = method(entry.as_measurement_parameters(), usual)?;
    let mut schedule = Schedule::once(Stream::Periodic { interval }, None, method);
    schedule.share_method();
    Ok(schedule)
}

/// Why it never gives a threshold's figure.
fn lacks(check: &Check, threshold: &Threshold) -> Option<String> {
    if threshold.direction != Direction::TwoWay {
        return Some("a check measures only the round trip".to_owned());
    }
    if threshold.metric == Metric::RemarkedPackets {
        return Some("a check cannot see re-marking; a trace of it can".to_owned());
    }
    probes_lack(&check.schedule.method, threshold)
}
