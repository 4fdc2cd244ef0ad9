//! The drafts' worked cases, and the eBPF program beside the code for captures.

mod config;
mod health;
mod kernel;
mod tables;

use std::sync::{Arc, LazyLock};

use super::block_builder::BlockBuilder;
use super::flow::Flow;
use super::observer::Observer;
use super::packet::Weight;
use crate::capture::testing::{PacketBuilder, packet};
use crate::time::{MILLISECOND, Nanos, SECOND};
use crate::yang::model::ippmd_marking::{self, MARKING};
use crate::yang::{Node, Schema, testing};

/// An even block, in 2026.
const FIRST: u64 = 1_767_225_600;

static SCHEMA: LazyLock<Schema> = LazyLock::new(|| Schema::load(super::MODULES, None, Vec::new()).unwrap());

/// Each is the further JSON members of a flow with a period of one second.
fn configuration(role: &str, flows: &[&str]) -> Node {
    let common = format!(r#""interface": "lo", "direction": "ingress", "role": "{role}", "period": 1000"#);
    let entries: Vec<_> = flows
        .iter()
        .enumerate()
        .map(|(name, more)| format!(r#"{{"name": "{name}", {common}, {more}}}"#))
        .collect();
    testing::tree(&SCHEMA, &format!(r#"{{"{MARKING}": {{"flow": [{}]}}}}"#, entries.join(",")))
}

fn flow(role: &str, members: &str) -> Arc<Flow> {
    let root = configuration(role, &[members]);
    let flow = ippmd_marking::Reader::of(&root).marking().flow().iter().next().unwrap();
    Arc::new(Flow::read(&flow.to_node()).unwrap())
}

/// The time at `offset` into the block that is `block` after the first.
fn time(block: u64, offset: Nanos) -> Nanos {
    (FIRST + block) as Nanos * SECOND + offset
}

fn observe(
    flow: &Arc<Flow>,
    frames: impl IntoIterator<Item = (Nanos, Vec<u8>)>,
    mtu: Option<usize>,
) -> BlockBuilder {
    let mut observer = Observer::new(flow.clone(), false);
    for (time, bytes) in frames {
        let packet = packet(&bytes);
        observer.observe(&packet, Weight::of(&packet, mtu), time as u64).unwrap();
    }
    observer.finish()
}

fn with_dscp(dscp: u8) -> PacketBuilder {
    PacketBuilder { traffic_class: dscp << 2, ..PacketBuilder::between("192.0.2.1:5000", "192.0.2.2:6000") }
}
