//! The blocks of other agents. Whoever wires the agent together fetches them; this only reads them.

use std::str::FromStr;

use tokio_util::sync::DropGuard;

use super::block::{Block, Cell, CellId, Sample};
use super::entry::MAX_SAMPLES;
use crate::time::MILLISECOND;
use crate::yang::model::ippmd_marking::All;
use crate::yang::model::ippmd_marking::marking_block::{
    self,
    cell::{self, sample},
};
use crate::yang::xml::Element;

pub(crate) const NAMESPACE: &str = "urn:ippmd:yang:ippmd-marking";

/// 64 classes in three colours.
const MAX_CELLS: usize = 192;

/// The other agents that this one may follow.
pub(crate) trait Peers: Send + Sync {
    fn knows(&self, name: &str) -> bool;

    /// Passes a peer's events to `sink`, on another thread.
    fn follow(&self, name: &str, sink: Box<dyn FnMut(PeerEvent) + Send>) -> Result<Following, String>;
}

/// Dropping it ends the following, without waiting for that.
pub(crate) type Following = DropGuard;

pub(crate) enum PeerEvent {
    Subscribed,
    /// Why there is no subscription. It will be tried again.
    Lost(String),
    /// With the name of its flow.
    Block(String, Box<Block>),
}

/// Reads a `marking-block` notification.
pub(crate) fn read(event: &Element) -> Result<PeerEvent, String> {
    let block = Block {
        number: leaf(event, marking_block::NUMBER)?,
        period: i64::from(leaf::<u32>(event, marking_block::PERIOD)?) * MILLISECOND,
        guard_band: i64::from(leaf::<u32>(event, marking_block::GUARD_BAND)?) * MILLISECOND,
        method: leaf(event, marking_block::METHOD)?,
        scheme: leaf(event, marking_block::SCHEME)?,
        is_synchronized: optional(event, marking_block::CLOCK_SYNCHRONIZED)?,
        doubts: list(event, marking_block::DOUBT, 16, value)?,
        unmarked: leaf(event, marking_block::UNMARKED_PACKETS)?,
        cells: list(event, marking_block::CELL, MAX_CELLS, cell)?,
    };
    Ok(PeerEvent::Block(leaf(event, marking_block::FLOW)?, Box::new(block)))
}

fn cell(node: &Element) -> Result<Cell, String> {
    let mut samples: Vec<_> = list(node, cell::SAMPLE, MAX_SAMPLES, |node| {
        Ok(Sample {
            time: leaf(node, sample::TIME)?,
            packets: leaf(node, sample::PACKETS)?,
            hash: optional(node, sample::HASH)?,
        })
    })?;
    samples.sort_by_key(|sample| sample.time);
    Ok(Cell {
        id: CellId { class: unless_all(node, cell::CLASS)?, colour: unless_all(node, cell::COLOUR)? },
        packets: leaf(node, cell::PACKETS)?,
        bytes: leaf(node, cell::BYTES)?,
        first_time: leaf(node, cell::FIRST_TIME)?,
        mean_time: leaf(node, cell::MEAN_TIME)?,
        overtook: leaf(node, cell::OVERTOOK)?,
        bounds: optional(node, cell::OPENED_BY)?.zip(optional(node, cell::CLOSED_BY)?).map(Into::into),
        samples,
    })
}

fn list<T, C: FromIterator<T>>(
    parent: &Element,
    name: &str,
    limit: usize,
    read: impl Fn(&Element) -> Result<T, String>,
) -> Result<C, String> {
    let entries = parent.children.iter().filter(|child| child.name == name);
    if entries.clone().count() > limit {
        return Err(format!("it has more than {limit} of {name}"));
    }
    entries.map(read).collect()
}

fn unless_all<T: FromStr>(parent: &Element, name: &str) -> Result<Option<T>, String> {
    if leaf::<String>(parent, name)? == All::All.name() { Ok(None) } else { leaf(parent, name).map(Some) }
}

fn leaf<T: FromStr>(parent: &Element, name: &str) -> Result<T, String> {
    optional(parent, name)?.ok_or_else(|| format!("{name} is missing"))
}

fn optional<T: FromStr>(parent: &Element, name: &str) -> Result<Option<T>, String> {
    parent.child(name).map(value).transpose()
}

fn value<T: FromStr>(node: &Element) -> Result<T, String> {
    node.text.parse().map_err(|_| format!("{} has a value that it cannot have", node.name))
}
