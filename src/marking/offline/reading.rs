//! Counts the flow's packets in one capture.

use std::path::Path;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::Error;
use super::findings::{Findings, Remark};
use crate::capture::{Event, File, Frame, MAX_DISORDER, Packet, Selected, Selection, TCP};
use crate::marking::block_builder::BlockBuilder;
use crate::marking::flow::Flow;
use crate::marking::observer::{CutShort, Observer};
use crate::marking::packet::Weight;
use crate::time::Timestamp;

/// Counters and samples kept for one capture: some 2 GiB.
const MAX_ENTRIES: usize = 1 << 23;

pub(super) struct Reading {
    flow: Arc<Flow>,
    mtu: Option<usize>,
    /// One for each phase. The first count a frame's outermost marked packet, and the second its innermost,
    /// if that is another.
    outer: Vec<Observer>,
    inner: Vec<Observer>,
    /// Whether some frames had several marked packets, and whether some had one whole one.
    has_nested: bool,
    has_single: bool,
    has_several_interfaces: bool,
    /// The times of the earliest and the latest frame of any kind.
    span: Option<[Timestamp; 2]>,
    findings: Findings,
}

impl Reading {
    pub fn of(path: &Path, flow: &Arc<Flow>, phases: &[bool], mtu: Option<usize>) -> Result<Self, Error> {
        let unreadable = |cause| Error::Capture { path: path.to_owned(), cause };
        let mut file = File::open(path, &CancellationToken::new()).map_err(unreadable)?;
        let observers =
            || phases.iter().map(|&is_inverted| Observer::new(flow.clone(), is_inverted)).collect();
        let mut reading = Self {
            flow: flow.clone(),
            mtu,
            outer: observers(),
            inner: observers(),
            has_nested: false,
            has_single: false,
            has_several_interfaces: false,
            span: None,
            findings: Findings::new(flow.period),
        };
        let mut selection = Selection::new(MAX_DISORDER).across_nat();
        while let Some(frame) = file.next_frame().map_err(unreadable)? {
            reading.add(&frame, &mut selection);
            reading.handle_events(&mut selection, path)?;
        }
        selection.finish();
        reading.handle_events(&mut selection, path)?;
        reading.findings.is_cut_off = file.is_cut_off();
        reading.findings.note_drops(file.drops());
        Ok(reading)
    }

    /// Whether the second phase fits better than the first.
    pub fn is_inverted(&self) -> bool {
        matches!(&self.outer[..], [plain, inverted] if inverted.out_of_step < plain.out_of_step)
    }

    /// Whether the marked packets are inside marked packets here, and not in the `other`.
    pub fn is_in_tunnel_unlike(&self, other: &Self) -> bool {
        self.has_nested && !self.has_single && !other.has_nested
    }

    pub fn finish(self, phase: usize, is_inner: bool) -> (BlockBuilder, Findings) {
        let mut builder = if is_inner { self.inner } else { self.outer }.swap_remove(phase).finish();
        let [first, last] = self.span.unwrap_or_default();
        builder.began(first);
        builder.ended(last);
        (builder, self.findings)
    }

    fn add(&mut self, frame: &Frame<'_>, selection: &mut Selection) {
        self.findings.frames += 1;
        self.has_several_interfaces |= frame.interface > 0;
        let [first, last] = self.span.unwrap_or([frame.time; 2]);
        self.span = Some([first.min(frame.time), last.max(frame.time)]);
        selection.add(frame, |packet| {
            // Each fragment has counted by itself, as it does at a live point.
            if packet.is_reassembled || !self.flow.selector.takes(packet) {
                return false;
            }
            let is_marked = self.outer[0].is_marked(packet);
            if !is_marked {
                // It is not hashed, and so cannot be too short.
                _ = observe(&mut self.outer, packet, Weight::of(packet, self.mtu), frame.time);
            }
            is_marked
        });
    }

    fn handle_events(&mut self, selection: &mut Selection, path: &Path) -> Result<(), Error> {
        while let Some((time, event)) = selection.pop() {
            match event {
                Event::Packet(selected) => self
                    .count(&selected, time)
                    .map_err(|CutShort| Error::CutShort { path: path.to_owned(), number: selected.number })?,
                Event::Copy => self.findings.add(time, Remark::Copy),
                Event::Undecoded(kind) => self.findings.add(time, Remark::Undecoded(kind)),
                // A step's blocks do not depend on the order, unless another interface's copies are missed.
                Event::OutOfOrder(_) if self.flow.method.has_steps() && !self.has_several_interfaces => {}
                Event::OutOfOrder(later) => self.findings.note_disorder(time..=later),
            }
        }
        let sizes = self.outer.iter().chain(&self.inner).map(Observer::size).chain([self.findings.size()]);
        if sizes.max() > Some(MAX_ENTRIES) { Err(Error::TooLong(path.to_owned())) } else { Ok(()) }
    }

    fn count(&mut self, selected: &Selected, time: Timestamp) -> Result<(), CutShort> {
        self.findings.has_marked = true;
        self.has_nested |= selected.inner.is_some();
        self.has_single |= selected.inner.is_none() && selected.outer.fragment.is_none();
        if selected.is_ambiguous {
            self.findings.add(time, Remark::Ambiguous);
        }
        let packet = selected.innermost();
        let weight = Weight::of(packet, self.mtu);
        if weight.segments == 1 {
            self.findings.note_length(time, weight.bytes, packet.protocol == TCP);
        }
        let outer = &selected.outer;
        let mut outer_weight = Weight::of(outer, self.mtu);
        if let Some(inner) = &selected.inner {
            observe(&mut self.inner, inner, weight, time)?;
            // Each segment gets the tunnel's headers. A fragment has been on the wire as it is.
            if weight.segments > 1 && outer.fragment.is_none() {
                let headers = outer.length.saturating_sub(inner.length) as u64;
                outer_weight = Weight { bytes: weight.bytes + weight.segments * headers, ..weight };
            }
        }
        observe(&mut self.outer, outer, outer_weight, time)
    }
}

fn observe(
    observers: &mut [Observer],
    packet: &Packet<'_>,
    weight: Weight,
    time: Timestamp,
) -> Result<(), CutShort> {
    observers
        .iter_mut()
        .try_for_each(|observer| observer.observe(packet, weight, time.0.max(0).unsigned_abs()))
}
