//! Compares two captures, as two points would have seen their packets.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::block_builder::BlockBuilder;
use super::flow::Flow;
use super::join::Outcome;
use super::observer::Observer;
use super::packet::Weight;
use crate::capture::{self, File, Packet};
use crate::time::Timestamp;

/// Counters and samples kept for one capture: some 2 GiB.
const MAX_ENTRIES: usize = 1 << 23;

/// A longer run of blocks with no packet in either capture is left out.
const MAX_EMPTY: u64 = 1000;

/// Larger than any jumbo frame.
const MAX_ON_WIRE: u64 = 9216;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{} {cause}", path.display())]
    Capture { path: PathBuf, cause: capture::Error },
    #[error("{} has too little of packet {number} to hash it; capture 128 bytes or more", path.display())]
    CutShort { path: PathBuf, number: u64 },
    #[error("{} has too many blocks; split it, or check the period", .0.display())]
    TooLong(PathBuf),
    #[error("{} has no marked packet of the flow, among {packets} packets", path.display())]
    Unmarked { path: PathBuf, packets: u64 },
}

/// Yields the outcome of each block, oldest first.
pub(crate) struct Comparison {
    builders: [BlockBuilder; 2],
    latest: Option<Outcome>,
    /// Packets that were counted as one, though they must have been segmented on the wire.
    pub oversized: u64,
}

struct Reading {
    observers: Vec<Observer>,
    /// The times of the earliest and the latest packet of any kind.
    span: Option<[Timestamp; 2]>,
    packets: u64,
    oversized: u64,
}

/// With an `mtu`, longer TCP packets count as the segments that they became.
pub(crate) fn compare(flow: Flow, [up, down]: [&Path; 2], mtu: Option<usize>) -> Result<Comparison, Error> {
    let flow = Arc::new(flow);
    // Another maker's marker may use either mark in the even periods, so both are tried.
    let phases = if flow.method.has_steps() { &[false, true][..] } else { &[false] };
    let upstream = Reading::of(up, &flow, phases, mtu)?;
    let is_inverted =
        matches!(&upstream.observers[..], [plain, inverted] if inverted.out_of_step < plain.out_of_step);
    let downstream = Reading::of(down, &flow, &[is_inverted], mtu)?;

    let packets = upstream.packets;
    let oversized = upstream.oversized + downstream.oversized;
    let builders = [upstream.finish(is_inverted.into()), downstream.finish(0)];
    if !builders[0].has_packets() {
        return Err(Error::Unmarked { path: up.to_owned(), packets });
    }
    Ok(Comparison { builders, latest: None, oversized })
}

impl Iterator for Comparison {
    type Item = Outcome;

    fn next(&mut self) -> Option<Outcome> {
        let oldest = self.builders.iter().filter_map(BlockBuilder::oldest).min()?;
        let following = self.latest.as_ref().map(|latest| latest.block + 1);
        let number = following.filter(|following| oldest - following <= MAX_EMPTY).unwrap_or(oldest);
        let [up, down] = self.builders.each_mut().map(|builder| builder.close(number));
        self.latest = Some(Outcome::join(&up, &down, self.latest.as_ref()));
        self.latest.clone()
    }
}

impl Reading {
    fn of(path: &Path, flow: &Arc<Flow>, phases: &[bool], mtu: Option<usize>) -> Result<Self, Error> {
        let unreadable = |cause| Error::Capture { path: path.to_owned(), cause };
        let mut file = File::open(path).map_err(unreadable)?;
        let observers = phases.iter().map(|&is_inverted| Observer::new(flow.clone(), is_inverted)).collect();
        let mut reading = Self { observers, span: None, packets: 0, oversized: 0 };
        while let Some(frame) = file.next_frame().map_err(unreadable)? {
            reading.packets += 1;
            let [first, last] = reading.span.unwrap_or([frame.time; 2]);
            reading.span = Some([first.min(frame.time), last.max(frame.time)]);
            let Some(packet) = Packet::of(&frame).filter(|packet| flow.selector.takes(packet)) else {
                continue;
            };
            let weight = Weight::of(&packet, mtu);
            reading.oversized += u64::from(weight.segments == 1 && weight.bytes > MAX_ON_WIRE);
            for observer in &mut reading.observers {
                let observed = observer.observe(&packet, weight, frame.time.0.max(0).unsigned_abs());
                observed.map_err(|_| Error::CutShort { path: path.to_owned(), number: reading.packets })?;
                if observer.size() > MAX_ENTRIES {
                    return Err(Error::TooLong(path.to_owned()));
                }
            }
        }
        Ok(reading)
    }

    fn finish(mut self, observer: usize) -> BlockBuilder {
        let mut builder = self.observers.swap_remove(observer).finish();
        let [first, last] = self.span.unwrap_or_default();
        builder.began(first);
        builder.ended(last);
        builder
    }
}
