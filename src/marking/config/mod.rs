//! Reads a `flow` into a typed value, and refuses what the schema cannot.

mod classes;

use std::str::FromStr;

use super::flow::{Class, Field, Flow, Meter, Method, Role};
use super::kernel::Shapes;
use super::selector::{Prefix, Selector};
use crate::capture::WITH_PORTS;
use crate::time::{MILLISECOND, Nanos};
use crate::yang::{Error, Node, Path, Step, Tag};

pub(super) const ROOT: &str = "ippmd-marking:marking";

impl Flow {
    /// The flow of that name in a valid configuration, as a point that observes would have it.
    pub(crate) fn observing(configuration: &Node, name: &str) -> Result<Self, String> {
        let root = configuration.container(ROOT);
        let node = root.entries("flow").find(|flow| flow.text("name") == Some(name));
        read(node.ok_or_else(|| format!("it has no flow {name:?}"))?, Role::Observe)
    }

    pub(super) fn read(node: &Node) -> Result<Self, String> {
        read(node, required(node, "role")?)
    }
}

fn read(node: &Node, role: Role) -> Result<Flow, String> {
    let (method, matrix): (Method, _) = (required(node, "method")?, required(node, "matrix")?);
    let millis = |name| required::<Nanos>(node, name).map(|count| count * MILLISECOND);
    let mut flow = Flow {
        interface: required(node, "interface")?,
        direction: required(node, "direction")?,
        role,
        selector: selector(&node.container("match"))?,
        period: millis("period")?,
        guard_band: millis("guard-band")?,
        method,
        matrix,
        field: Field::Dscp,
        classes: Vec::new(),
        meter: meter(node)?,
        samples: if matches!(method, Method::Double | Method::Multiplexed) {
            required(node, "samples")?
        } else {
            1
        },
        hash_bits: if method.is_hashed() { required(node, "hash-bits")? } else { 0 },
        step_bit: if method == Method::HashedDouble { required(node, "step-bit")? } else { 0 },
    };
    flow.check_timing()?;
    let label = node.child("flow-label");
    if method.marks().len() == 1 && !matrix.has_colours() {
        flow.field = Field::None;
        if label.is_some() {
            return Err(format!("the method {method} marks no packet, so remove flow-label"));
        }
    } else if let Some(label) = label {
        flow.field = Field::FlowLabel {
            prefix: required(label, "prefix")?,
            overwrites: required(label, "overwrite")?,
        };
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
    let unmarked = match node.entries("class").next() {
        Some(_) => flow.classes.iter().fold(0, |all, class| all | class.dscps),
        None => flow.selector.dscps,
    };
    let marked = Class::codepoints_of(&flow.classes);
    // A marking point takes its codepoints too, to notice packets that come with one.
    flow.selector.dscps =
        if flow.field == Field::Dscp && role != Role::Mark { marked } else { marked | unmarked };
    Ok(flow)
}

fn selector(node: &Node) -> Result<Selector, String> {
    let mut selector = Selector { protocol: node.get("protocol"), ..Selector::ANY };
    for (end, name) in ["source", "destination"].into_iter().enumerate() {
        if let Some((version, prefix)) = node.text(&format!("{name}-prefix")).and_then(Prefix::parse) {
            selector.prefixes[end] = prefix;
            if selector.version.replace(version).is_some_and(|other| other != version) {
                return Err("one of its prefixes is IPv4, and the other IPv6".into());
            }
        }
        if let Some(first) = node.get(&format!("{name}-port")) {
            selector.ports[end] = Some(first..=node.get(&format!("last-{name}-port")).unwrap_or(first));
            if let Some(protocol) = selector.protocol.filter(|protocol| !WITH_PORTS.contains(protocol)) {
                return Err(format!("protocol {protocol} has no ports"));
            }
        }
    }
    let set = |name| {
        let members = node.entries(name).filter_map(|entry| entry.as_str().parse::<u8>().ok());
        members.map(|member| 1_u64 << member).reduce(|all, bit| all | bit)
    };
    selector.dscps = set("dscp").unwrap_or(selector.dscps);
    selector.priorities = set("vlan-priority").map_or(selector.priorities, |bits| bits as u16);
    Ok(selector)
}

fn is_one_connection(selector: &Selector) -> bool {
    let is_exact =
        |end: usize| selector.prefixes[end].mask.count_ones() == 32 && selector.single_port(end).is_some();
    selector.version == Some(4) && selector.protocol.is_some() && is_exact(0) && is_exact(1)
}

/// The meter in a flow or a class.
fn meter(parent: &Node) -> Result<Option<Meter>, String> {
    let Some(node) = parent.child("meter") else { return Ok(None) };
    let peak_rate = node.get("peak-rate");
    let meter = Meter {
        committed_rate: required(node, "committed-rate")?,
        committed_burst: required(node, "committed-burst")?,
        peak_rate,
        other_burst: required(node, if peak_rate.is_some() { "peak-burst" } else { "excess-burst" })?,
    };
    if peak_rate.is_some_and(|peak| peak < meter.committed_rate) {
        return Err("a meter's peak-rate is below its committed-rate".into());
    }
    Ok(Some(meter))
}

fn required<T: FromStr>(node: &Node, name: &str) -> Result<T, String> {
    node.get(name).ok_or_else(|| format!("{name} is missing"))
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
            return Err((
                name,
                format!("it takes some of the same packets or codepoints as the flow {other:?}"),
            ));
        }
        shapes.count(flow).map_err(|cause| (name, cause))?;
        all.push((name, flow));
    }
    Ok(())
}

fn overlap(a: &Flow, b: &Flow) -> bool {
    a.direction == b.direction && a.selector.overlaps(&b.selector) && a.interface == b.interface
}

/// The refusal of an entry of one of the lists in `root`.
pub(super) fn refusal(root: &Node, list: &str, name: &str, tag: Tag, cause: &str) -> Error {
    let mut path = Path::default().join(Step::to(root));
    if let Some(entry) = root.entries(list).find(|entry| entry.text("name") == Some(name)) {
        path.push(Step::to(entry));
    }
    Error::new(tag, format!("{list} {name:?}: {cause}")).at(path)
}
