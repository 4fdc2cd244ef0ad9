//! Blocks and results in the form of `ippmd-marking`.

use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::block::{Block, Cell, CellId};
use super::component::MarkingState;
use super::flow::Colour;
use super::join::{Figures, Outcome};
use super::measurements::LocalFlow;
use crate::compact::Compact;
use crate::results::Series;
use crate::time::MILLISECOND;
use crate::yang::model::ippmd_marking::groupings::{block, cell_id, figures, result, status};
use crate::yang::model::ippmd_marking::marking::{flow, measurement};
use crate::yang::model::ippmd_marking::{self, All};
use crate::yang::typed::Union;
use crate::yang::{Builder, Key};

pub(super) fn write(root: &mut Builder, marking_state: &Arc<MarkingState>) {
    let [flows, each_flow, measurements, each_measurement] = [(); 4].map(|()| marking_state.clone());
    ippmd_marking::Writer::of(root).marking(|out| {
        out.lazy_flow(
            move || flows.measurements.lock().flows.keys().map(Key::new).collect(),
            move |key, out| key.parse::<String>().and_then(|name| flow(out, &each_flow, &name)).is_some(),
        );
        out.lazy_measurement(
            move || measurements.measurements.lock().all.keys().map(Key::new).collect(),
            move |key, out| {
                key.parse::<String>().and_then(|name| measurement(out, &each_measurement, &name)).is_some()
            },
        );
    });
}

fn flow(out: &mut flow::Writer, marking_state: &Arc<MarkingState>, name: &str) -> Option<()> {
    let LocalFlow { blocks, waiting_reason, .. } = marking_state.measurements.lock().flows.get(name)?.clone();
    status(out.as_status(), waiting_reason, &blocks);
    out.lazy_block(ids(&blocks), move |key, out| {
        record(&blocks, key).map(|it| block(out.as_block(), &it)).is_some()
    });
    Some(())
}

fn measurement(out: &mut measurement::Writer, marking_state: &Arc<MarkingState>, name: &str) -> Option<()> {
    let measurements = marking_state.measurements.lock();
    let measurement = measurements.all.get(name)?;
    let mut peers = measurement.points.iter().flat_map(|point| &point.peer);
    let waiting_reason = peers.find_map(|peer| {
        Some(format!("peer {peer:?}: {}", measurements.peers.get(peer)?.state.waiting_reason()?))
    });
    let results = measurement.test.series().clone();
    drop(measurements);
    status(out.as_status(), waiting_reason, &results);
    out.lazy_result(ids(&results), move |key, out| {
        record(&results, key).map(|it| result(out.as_result(), &it)).is_some()
    });
    Some(())
}

fn status(out: &mut status::Writer, waiting_reason: Option<String>, history: &Series) {
    out.status(if waiting_reason.is_some() { status::Status::Waiting } else { status::Status::Running })
        .reason(waiting_reason)
        .storage_fault(history.storage_fault());
}

/// The keys of a lazy list of what `history` holds.
fn ids(history: &Arc<Series>) -> impl Fn() -> Vec<Key> + use<> {
    let history = history.clone();
    move || history.ids().into_iter().map(Key::new).collect()
}

fn record<T: Compact + DeserializeOwned>(history: &Series, key: &Key) -> Option<T> {
    history.record(key.parse()?)
}

pub(super) fn block(out: &mut block::Writer, block: &Block) {
    out.number(block.number)
        .start_time(block.start())
        .period(block.period / MILLISECOND)
        .doubt(block.doubts.iter().copied())
        .guard_band(block.guard_band / MILLISECOND)
        .method(block.method)
        .scheme(block.scheme)
        .clock_synchronized(block.is_synchronized)
        .unmarked_packets(block.unmarked);
    for it in &block.cells {
        out.cell(class(it.id), colour(it.id), |out| cell(out, it));
    }
}

fn cell(out: &mut block::cell::Writer, cell: &Cell) {
    out.packets(cell.packets)
        .bytes(cell.bytes)
        .first_time(cell.first_time)
        .mean_time(cell.mean_time)
        .overtook(cell.overtook)
        .opened_by(cell.bounds.map(|[opener, _]| opener))
        .closed_by(cell.bounds.map(|[_, closer]| closer));
    for (index, sample) in cell.samples.iter().enumerate() {
        out.sample(index, |out| _ = out.time(sample.time).packets(sample.packets).hash(sample.hash));
    }
}

pub(super) fn result(out: &mut result::Writer, outcome: &Outcome) {
    out.number(outcome.block)
        .start_time(outcome.start)
        .period(outcome.period_ns / MILLISECOND)
        .doubt(outcome.doubts.iter().copied())
        .clocks_synchronized(outcome.clocks_synchronized);
    figures(out.as_figures(), &outcome.total);
    for it in &outcome.cells {
        out.cell(class(it.id), colour(it.id), |out| figures(out.as_figures(), &it.figures));
    }
}

fn class(id: CellId) -> Union<All, u8> {
    id.class.map_or(Union::Named(All::All), Union::Other)
}

fn colour(id: CellId) -> cell_id::Colour {
    match id.colour {
        Some(Colour::Green) => cell_id::Colour::Green,
        Some(Colour::Yellow) => cell_id::Colour::Yellow,
        Some(Colour::Red) => cell_id::Colour::Red,
        None => cell_id::Colour::All,
    }
}

fn figures(out: &mut figures::Writer, figures: &Figures) {
    out.sent_packets(figures.sent)
        .received_packets(figures.received)
        .lost_packets(figures.lost)
        .sent_bytes(figures.sent_bytes)
        .received_bytes(figures.received_bytes)
        .lost_bytes(figures.lost_bytes)
        .mean_delay(figures.mean_delay_ns)
        .mean_delay_biased(figures.mean_delay_ns.and(Some(figures.mean_delay_biased)))
        .delay(figures.delay_ns)
        .variation(figures.variation_ns)
        .samples(figures.samples)
        .min_delay(figures.min_delay_ns)
        .median_delay(figures.median_delay_ns)
        .max_delay(figures.max_delay_ns)
        .max_variation(figures.max_variation_ns);
}
