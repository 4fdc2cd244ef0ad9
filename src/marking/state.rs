//! Blocks and results in the form of `ippmd-marking`.

use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::block::{Block, Cell, CellId};
use super::component::MarkingState;
use super::config::ROOT;
use super::join::{Figures, Outcome};
use crate::results::Series;
use crate::time::MILLISECOND;
use crate::yang::{Builder, Key};

pub(super) fn write(root: &mut Builder, marking_state: &Arc<MarkingState>) {
    let [flows, each_flow, measurements, each_measurement] = [(); 4].map(|()| marking_state.clone());
    root.container(ROOT, |marking| {
        marking.lazy_list(
            "flow",
            move || flows.points.lock().names().map(Key::new).collect(),
            move |key, entry| key.parse::<String>().and_then(|name| flow(entry, &each_flow, &name)).is_some(),
        );
        marking.lazy_list(
            "measurement",
            move || measurements.measurements.lock().all.keys().map(Key::new).collect(),
            move |key, entry| {
                key.parse::<String>().and_then(|name| measurement(entry, &each_measurement, &name)).is_some()
            },
        );
    });
}

fn flow(entry: &mut Builder, marking_state: &Arc<MarkingState>, name: &str) -> Option<()> {
    let waiting_reason = marking_state.points.lock().status(name)?.err();
    let blocks = marking_state.measurements.lock().flows.get(name)?.blocks.clone();
    status(entry, waiting_reason);
    history(entry, blocks, "block", block);
    Some(())
}

fn measurement(entry: &mut Builder, marking_state: &Arc<MarkingState>, name: &str) -> Option<()> {
    let measurements = marking_state.measurements.lock();
    let measurement = measurements.all.get(name)?;
    let mut peers = measurement.points.iter().flat_map(|point| &point.peer);
    let waiting_reason = peers.find_map(|peer| {
        Some(format!("peer {peer:?}: {}", measurements.peers.get(peer)?.state.waiting_reason()?))
    });
    let results = measurement.test.series().clone();
    drop(measurements);
    status(entry, waiting_reason);
    history(entry, results, "result", result);
    Some(())
}

fn status(entry: &mut Builder, waiting_reason: Option<String>) {
    entry
        .leaf("status", if waiting_reason.is_some() { "waiting" } else { "running" })
        .optional("reason", waiting_reason);
}

fn history<T: DeserializeOwned + 'static>(
    entry: &mut Builder,
    series: Arc<Series>,
    list: &str,
    write: fn(&mut Builder, &T),
) {
    entry.optional("storage-fault", series.storage_fault());
    let for_keys = series.clone();
    entry.lazy_list(
        list,
        move || for_keys.ids().into_iter().map(Key::new).collect(),
        move |key, entry| key.parse().and_then(|id| series.record(id)).map(|it| write(entry, &it)).is_some(),
    );
}

pub(super) fn block(node: &mut Builder, block: &Block) {
    node.leaf("number", block.number)
        .leaf("start-time", block.start())
        .leaf("period", block.period / MILLISECOND)
        .leaf_list("doubt", &block.doubts)
        .leaf("guard-band", block.guard_band / MILLISECOND)
        .leaf("method", block.method)
        .leaf("scheme", block.scheme)
        .optional("clock-synchronized", block.is_synchronized)
        .leaf("unmarked-packets", block.unmarked);
    for it in &block.cells {
        node.entry("cell", |entry| cell(entry, it));
    }
}

fn cell(node: &mut Builder, cell: &Cell) {
    keys(node, cell.id)
        .leaf("packets", cell.packets)
        .leaf("bytes", cell.bytes)
        .leaf("first-time", cell.first_time)
        .leaf("mean-time", cell.mean_time)
        .leaf("overtook", cell.overtook)
        .optional("opened-by", cell.bounds.map(|[opener, _]| opener))
        .optional("closed-by", cell.bounds.map(|[_, closer]| closer));
    for (index, sample) in cell.samples.iter().enumerate() {
        node.entry("sample", |entry| {
            entry.leaf("index", index).leaf("time", sample.time);
            entry.leaf("packets", sample.packets).optional("hash", sample.hash);
        });
    }
}

pub(super) fn result(node: &mut Builder, outcome: &Outcome) {
    node.leaf("number", outcome.block)
        .leaf("start-time", outcome.start)
        .leaf("period", outcome.period_ns / MILLISECOND)
        .leaf_list("doubt", &outcome.doubts)
        .optional("clocks-synchronized", outcome.clocks_synchronized);
    figures(node, &outcome.total);
    for cell in &outcome.cells {
        node.entry("cell", |entry| figures(keys(entry, cell.id), &cell.figures));
    }
}

fn keys(node: &mut Builder, id: CellId) -> &mut Builder {
    let all = || "all".to_owned();
    node.leaf("class", id.class.map_or_else(all, |class| class.to_string()))
        .leaf("colour", id.colour.map_or_else(all, |colour| colour.to_string()))
}

fn figures(node: &mut Builder, figures: &Figures) {
    node.optional("sent-packets", figures.sent)
        .optional("received-packets", figures.received)
        .optional("lost-packets", figures.lost)
        .optional("sent-bytes", figures.sent_bytes)
        .optional("received-bytes", figures.received_bytes)
        .optional("lost-bytes", figures.lost_bytes)
        .optional("mean-delay", figures.mean_delay_ns)
        .optional("mean-delay-biased", figures.mean_delay_ns.and(Some(figures.mean_delay_biased)))
        .optional("delay", figures.delay_ns)
        .optional("variation", figures.variation_ns)
        .leaf("samples", figures.samples)
        .optional("min-delay", figures.min_delay_ns)
        .optional("median-delay", figures.median_delay_ns)
        .optional("max-delay", figures.max_delay_ns)
        .optional("max-variation", figures.max_variation_ns);
}
