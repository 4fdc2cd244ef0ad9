//! The eBPF program and its maps.

mod hook;
mod layout;
mod shapes;

use std::collections::{HashMap, HashSet};
use std::error::Error;

use aya::EbpfLoader;
use aya::maps::{self, Array, MapData, MapError};

pub(super) use hook::Hook;
pub(super) use shapes::Shapes;

use self::layout::{Bucket, BucketKey, Fields, MAX_ALIKE, MAX_SHAPES, SLOTS};
use super::block_builder::BlockBuilder;
use super::entry::Kind;
use super::flow::Flow;
use crate::sys::bpf;
use crate::time::{Nanos, Timestamp};

static PROGRAM: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/marking.o"));

/// Linux 6.1 lets a program read the TAI clock.
const PURPOSE: bpf::Purpose = bpf::Purpose { name: "marking", oldest_kernel: [6, 1] };

/// Room for counters and samples, of 136 bytes each. Every processor has counters of its own.
const ENTRIES_PER_PROCESSOR: u32 = 1 << 15;
const MAX_ENTRIES: u32 = 1 << 19;

pub(super) struct Kernel {
    programs: bpf::Object,
    /// Making one reads all of the kernel's types, so the hooks share this one.
    loader: EbpfLoader<'static>,
    /// The numbers that hooks have.
    hooks: HashSet<u16>,
    control: Array<MapData, layout::Control>,
    buckets: maps::HashMap<MapData, BucketKey, Bucket>,
    flows: Array<MapData, layout::FlowBytes>,
    meters: maps::HashMap<MapData, u64, layout::MeterBytes>,
    entries: maps::HashMap<MapData, layout::EntryKey, layout::Entry>,
    full_at: Array<MapData, u64>,
    clock_offset: Nanos,
    /// Each mask, and how many flows have it.
    shapes: [(Fields, usize); MAX_SHAPES],
    /// By slot.
    installed: HashMap<u16, Installed>,
    last_serial: u32,
}

struct Installed {
    shape: usize,
    bucket: BucketKey,
    meters: Vec<u64>,
}

impl Kernel {
    /// `clock_offset` is TAI less UTC.
    pub fn load(clock_offset: Nanos) -> Result<Self, String> {
        Self::load_with(EbpfLoader::new(), clock_offset)
    }

    fn load_with(mut loader: EbpfLoader<'static>, clock_offset: Nanos) -> Result<Self, String> {
        let processors = std::thread::available_parallelism().map_or(1, |count| count.get() as u32);
        loader.map_max_entries("entries", processors.saturating_mul(ENTRIES_PER_PROCESSOR).min(MAX_ENTRIES));
        let mut programs = bpf::Object::load(&mut loader, PROGRAM, PURPOSE)?;
        Ok(Self {
            control: programs.take_map("control")?,
            buckets: programs.take_map("buckets")?,
            flows: programs.take_map("flows")?,
            meters: programs.take_map("meters")?,
            entries: programs.take_map("entries")?,
            full_at: programs.take_map("full_at")?,
            programs,
            loader,
            hooks: HashSet::new(),
            clock_offset,
            shapes: [([0; _], 0); _],
            installed: HashMap::new(),
            last_serial: 0,
        })
    }

    /// Starts a flow at the hook with this number, and returns the serial number of its entries.
    pub fn add(&mut self, flow: &Flow, hook: u16) -> Result<u32, String> {
        let (mask, values) = layout::exact(&flow.selector);
        let known = self.shapes.iter().position(|&(known, users)| users > 0 && known == mask);
        let free = || self.shapes.iter().position(|&(_, users)| users == 0);
        let shape = known.or_else(free).ok_or_else(shapes::too_many_shapes)?;
        let key = layout::bucket_key(&values, hook, shape);
        let mut bucket = self.buckets.get(&key, 0).unwrap_or_default();
        let place = bucket.iter().position(|&slot| slot == 0).ok_or_else(shapes::too_many_alike)?;
        let mut serials = (1..=SLOTS).map(|step| self.last_serial.wrapping_add(step));
        let serial =
            serials.find(|&it| !self.installed.contains_key(&slot(it))).ok_or("there are too many flows")?;
        self.last_serial = serial;
        bucket[place] = slot(serial) + 1;

        let meters: Vec<_> = layout::meters(flow, serial).collect();
        let keys = meters.iter().map(|&(key, _)| key).collect();
        self.installed.insert(slot(serial), Installed { shape, bucket: key, meters: keys });
        self.shapes[shape] = (mask, self.shapes[shape].1 + 1);
        // The bucket comes last, since it is what leads packets to the rest.
        let written = (meters.iter().try_for_each(|(key, meter)| self.meters.insert(key, meter, 0)))
            .and_then(|()| self.flows.set(slot(serial).into(), layout::flow(flow, serial), 0))
            .and_then(|()| self.write_control())
            .and_then(|()| self.buckets.insert(key, bucket, 0));
        written.map(|()| serial).map_err(|error| {
            self.remove(serial);
            explain("add the flow to the eBPF maps", &error)
        })
    }

    /// Its entries stay, for [`Self::drain_entries`].
    pub fn remove(&mut self, serial: u32) {
        let Some(Installed { shape, bucket: key, meters }) = self.installed.remove(&slot(serial)) else {
            return;
        };
        let mut bucket = [0; MAX_ALIKE];
        let others = self.buckets.get(&key, 0).into_iter().flatten().filter(|&it| it != slot(serial) + 1);
        bucket.iter_mut().zip(others).for_each(|(place, other)| *place = other);
        let written =
            if bucket[0] == 0 { self.buckets.remove(&key) } else { self.buckets.insert(key, bucket, 0) };
        self.shapes[shape].1 -= 1;
        for key in meters {
            // It is missing if the flow could not be added.
            let _ = self.meters.remove(&key);
        }
        if let Err(error) = written.and(self.write_control()) {
            tracing::warn!("{}", explain("remove a flow from the eBPF maps", &error));
        }
    }

    pub fn set_clock_offset(&mut self, offset: Nanos) {
        self.clock_offset = offset;
        if let Err(error) = self.write_control() {
            tracing::warn!("{}", explain("tell the eBPF program the time", &error));
        }
    }

    /// Moves to each flow's block builder the entries that have settled by its time, and drops those of other flows.
    pub fn drain_entries(
        &mut self,
        builders: &mut HashMap<u32, (&mut BlockBuilder, Timestamp)>,
    ) -> Result<(), String> {
        let fault = |error: MapError| explain("read the counters", &error);
        // Removing the key that a walk stands on would start it over.
        for bytes in self.entries.keys().collect::<Result<Vec<_>, _>>().map_err(fault)? {
            let owner =
                layout::entry_key(&bytes).and_then(|(serial, key)| Some((key, builders.get_mut(&serial)?)));
            if let Some((key, (builder, now))) = owner {
                if builder.settling(&key) > *now {
                    continue;
                }
                let entry = self.entries.get(&bytes, 0).map_err(fault)?;
                match key.kind {
                    Kind::Gate => builder.open(key.block, key.cell, layout::opener(entry)),
                    _ => builder.add(key, &layout::tally(entry)),
                }
            }
            self.entries.remove(&bytes).map_err(fault)?;
        }
        Ok(())
    }

    /// When a packet last found no room for its entry. The start of 1970 if none has.
    pub fn full_at(&self) -> Timestamp {
        Timestamp(self.full_at.get(&0, 0).map_or(0, |time| time as Nanos))
    }

    fn write_control(&mut self) -> Result<(), MapError> {
        let shapes = self.shapes.map(|(mask, users)| (users > 0).then_some(mask));
        self.control.set(0, layout::control(self.clock_offset, &shapes), 0)
    }
}

fn slot(serial: u32) -> u16 {
    (serial % SLOTS) as u16
}

fn explain(action: &str, error: &(dyn Error + 'static)) -> String {
    PURPOSE.explain(action, error)
}

/// Runs the program on given frames, without attaching it.
#[cfg(test)]
impl Kernel {
    /// The hook that the frames seem to come from.
    pub const NO_HOOK: u16 = 0;

    pub fn for_replay() -> Result<Self, String> {
        let mut loader = EbpfLoader::new();
        loader.override_global("replays", &1_u32, true);
        Self::load_with(loader, 0)
    }

    /// Returns the frame as it is afterwards. `segment` is the payload of each segment of an offloaded one.
    pub fn replay(&mut self, frame: &[u8], time: u64, segment: u32) -> Vec<u8> {
        use aya::{TestRun, TestRunOptions};

        let mut context = [0; 192];
        let mut after = vec![0; frame.len()];
        context[152..160].copy_from_slice(&time.to_ne_bytes());
        context[176..180].copy_from_slice(&segment.to_ne_bytes());
        let data_in = Some(frame);
        let ctx_in = Some(&context[..]);
        let options = TestRunOptions { data_in, ctx_in, data_out: Some(&mut after), ..TestRunOptions::new() };
        let verdict = self.programs.program("ippmd_ether").unwrap().test_run(options).unwrap().return_value;
        assert_eq!(verdict as i32, -1, "every packet goes on");
        after
    }
}
