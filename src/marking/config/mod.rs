//! Reads a `flow` into a typed value, and refuses what the schema cannot.

mod classes;

use super::flow::{Class, Field, Flow, Matrix, Meter, Method, Role};
use super::kernel::Shapes;
use super::selector::{Prefix, Selector};
use crate::capture::WITH_PORTS;
use crate::results::config::instance;
use crate::sys::scope::Scope;
use crate::time::{MILLISECOND, Nanos};
use crate::yang::model::ippmd_marking;
use crate::yang::model::ippmd_marking::groupings::meter;
use crate::yang::model::ippmd_marking::marking::{self, flow, measurement};
use crate::yang::{Error, Node, Step, Tag};

impl Flow {
    /// The flow of that name in a valid configuration, as a point that observes would have it.
    pub(crate) fn observing(configuration: &Node, name: &str) -> Result<Self, String> {
        let flows = ippmd_marking::Reader::of(configuration).marking().flow();
        let node = flows.get(&flow::key(name));
        read(node.ok_or_else(|| format!("it has no flow {name:?}"))?, Role::Observe)
    }

    pub(super) fn read(node: &Node) -> Result<Self, String> {
        let node = flow::Reader::of(node);
        read(node, node.role().into())
    }
}

fn read(node: flow::Reader<'_>, role: Role) -> Result<Flow, String> {
    let method = Method::from(node.method());
    let matrix = Matrix::from(node.matrix());
    let mut flow = Flow {
        scope: Scope::of(instance(node.as_network_instance())).or_interface(Some(node.interface().into())),
        direction: node.direction().into(),
        role,
        selector: selector(node.r#match())?,
        period: Nanos::from(node.period()) * MILLISECOND,
        guard_band: Nanos::from(node.guard_band()) * MILLISECOND,
        method,
        matrix,
        field: Field::Dscp,
        classes: Vec::new(),
        meter: meter(node.as_meter())?,
        samples: if matches!(method, Method::Double | Method::Multiplexed) { node.samples() } else { 1 },
        hash_bits: if method.is_hashed() { node.hash_bits() } else { 0 },
        step_bit: if method == Method::HashedDouble { node.step_bit() } else { 0 },
    };
    flow.check_timing()?;
    let label = node.flow_label();
    if method.marks().len() == 1 && !matrix.has_colours() {
        flow.field = Field::None;
        if label.is_some() {
            return Err(format!("the method {method} marks no packet, so remove flow-label"));
        }
    } else if let Some(label) = label {
        flow.field = Field::FlowLabel { prefix: label.prefix(), overwrites: label.overwrite() };
        if flow.selector.version.replace(6) == Some(4) {
            return Err("IPv4 has no flow label".into());
        }
    }
    if method == Method::HashedDouble && !is_one_connection(&flow.selector) {
        return Err(
            "hashed-double follows the identification of one IPv4 connection, so match must give both \
                    addresses, the protocol and both ports"
                .into(),
        );
    }

    flow.classes = classes::read(node, &flow)?;
    let unmarked = if node.class().is_empty() {
        flow.selector.dscps
    } else {
        flow.classes.iter().fold(0, |all, class| all | class.dscps)
    };
    let marked = Class::codepoints_of(&flow.classes);
    // A marking point takes its codepoints too, to notice packets that come with one.
    flow.selector.dscps =
        if flow.field == Field::Dscp && role != Role::Mark { marked } else { marked | unmarked };
    Ok(flow)
}

fn selector(node: flow::r#match::Reader<'_>) -> Result<Selector, String> {
    let mut selector = Selector { protocol: node.protocol(), ..Selector::ANY };
    let source = (node.source_prefix(), node.source_port(), node.last_source_port());
    let destination = (node.destination_prefix(), node.destination_port(), node.last_destination_port());
    for (end, (prefix, first_port, last_port)) in [source, destination].into_iter().enumerate() {
        if let Some((version, prefix)) = prefix.and_then(Prefix::parse) {
            selector.prefixes[end] = prefix;
            if selector.version.replace(version).is_some_and(|other| other != version) {
                return Err("one of its prefixes is IPv4, and the other IPv6".into());
            }
        }
        if let Some(first) = first_port {
            selector.ports[end] = Some(first..=last_port.unwrap_or(first));
            if let Some(protocol) = selector.protocol.filter(|protocol| !WITH_PORTS.contains(protocol)) {
                return Err(format!("protocol {protocol} has no ports"));
            }
        }
    }

    selector.dscps = bit_set(node.dscp()).unwrap_or(selector.dscps);
    selector.priorities = bit_set(node.vlan_priority()).map_or(selector.priorities, |bits| bits as u16);
    Ok(selector)
}

/// Nothing if there are no members.
fn bit_set(members: impl Iterator<Item = u8>) -> Option<u64> {
    members.map(|member| 1 << member).reduce(|all, bit| all | bit)
}

fn is_one_connection(selector: &Selector) -> bool {
    let is_exact =
        |end: usize| selector.prefixes[end].mask.count_ones() == 32 && selector.single_port(end).is_some();
    selector.version == Some(4) && selector.protocol.is_some() && is_exact(0) && is_exact(1)
}

/// The meter in a flow or a class.
fn meter(parent: meter::Reader<'_>) -> Result<Option<Meter>, String> {
    let Some(node) = parent.meter() else { return Ok(None) };
    let peak_rate = node.peak_rate();

    let meter = Meter {
        committed_rate: node.committed_rate(),
        committed_burst: node.committed_burst().into(),
        peak_rate,
        other_burst: node.peak_burst().or(node.excess_burst()).unwrap_or_default().into(),
    };
    if peak_rate.is_some_and(|peak| peak < meter.committed_rate) {
        return Err("a meter's peak-rate is below its committed-rate".into());
    }
    Ok(Some(meter))
}

/// Checks that `added` can run beside `kept`, which are known to fit together. A fault names its flow.
pub(super) fn check_together<'a>(
    kept: impl Iterator<Item = (&'a str, &'a Flow)>,
    added: impl Iterator<Item = (&'a str, &'a Flow)>,
) -> Result<(), (&'a str, String)> {
    let mut all: Vec<_> = kept.collect();
    let mut shapes = Shapes::default();
    for (_, flow) in &all {
        // What was stored is never refused, so one of these may be a flow that does not run.
        let _ = shapes.count(flow);
    }
    for (name, flow) in added {
        if let Some((other, _)) = all.iter().find(|(_, other)| overlap(flow, other)) {
            return Err((name, overlap_with(other)));
        }
        shapes.count(flow).map_err(|cause| (name, cause))?;
        all.push((name, flow));
    }
    Ok(())
}

fn overlap(a: &Flow, b: &Flow) -> bool {
    a.direction == b.direction && a.selector.overlaps(&b.selector) && a.scope == b.scope
}

pub(super) fn overlap_with(other: &str) -> String {
    format!("it takes some of the same packets or codepoints as the flow {other:?}")
}

pub(super) fn flow_refusal(root: marking::Reader<'_>, name: &str, tag: Tag, cause: &str) -> Error {
    let entry = root.flow().get(&flow::key(name)).map(flow::Reader::to_step);
    refusal(root, entry, tag, format!("flow {name:?}: {cause}"))
}

pub(super) fn measurement_refusal(root: marking::Reader<'_>, name: &str, cause: &str) -> Error {
    let entry = root.measurement().get(&measurement::key(name)).map(measurement::Reader::to_step);
    refusal(root, entry, Tag::InvalidValue, format!("measurement {name:?}: {cause}"))
}

fn refusal(root: marking::Reader<'_>, entry: Option<Step>, tag: Tag, message: String) -> Error {
    Error::new(tag, message).at([root.to_step()].into_iter().chain(entry).collect())
}
