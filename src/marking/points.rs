//! The flows of this agent: runs them in the kernel, and closes their blocks when they are due.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use tracing::{info, warn};

use super::block::{Block, Doubt};
use super::block_builder::BlockBuilder;
use super::config::overlap_with;
use super::flow::Flow;
use super::hooks::{Hooks, Placement, Unplaced};
use super::kernel::Kernel;
use crate::sys::clock::{self, Offsets};
use crate::sys::scope::StalenessCheck;
use crate::time::{MILLISECOND, Nanos, Timestamp};

/// An entry is read this long after it settles, in case a processor was held up between clock and count.
const MARGIN: Nanos = 20 * MILLISECOND;

/// An agent that was held up for longer reports only the blocks with packets, and this many others.
const MAX_BEHIND: u64 = 64;

/// Blocks, each with the name of its flow.
pub(super) type Closed = Vec<(String, Block)>;

pub(super) struct Points {
    points: BTreeMap<String, Point>,
    hooks: Hooks,
    offsets: Offsets,
    /// When the clock, the hooks and the counters were last found in order.
    last_checked: Timestamp,
}

struct Point {
    /// `None` for a stored one that this version refuses.
    flow: Option<Arc<Flow>>,
    /// Or why it is not running.
    run: Result<Run, String>,
}

struct Run {
    flow: Arc<Flow>,
    placement: Placement,
    serial: u32,
    builder: BlockBuilder,
    /// The first block that has not been closed.
    next: u64,
}

impl Points {
    pub fn new() -> Self {
        Self {
            points: BTreeMap::new(),
            hooks: Hooks::default(),
            offsets: Offsets::read(),
            last_checked: clock::wall(),
        }
    }

    pub fn flows(&self) -> impl Iterator<Item = (&str, &Flow)> {
        self.points.iter().filter_map(|(name, point)| Some((name.as_str(), point.flow.as_deref()?)))
    }

    pub fn flow(&self, name: &str) -> Option<&Flow> {
        self.points.get(name)?.flow.as_deref()
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.points.keys()
    }

    /// Whether a flow runs, or why it does not.
    pub fn status(&self, name: &str) -> Option<Result<(), String>> {
        Some(self.points.get(name)?.run.as_ref().map(drop).map_err(String::clone))
    }

    /// Attaches the program at a flow's interface, where it does nothing until a flow is started. `None` while there
    /// is no such interface.
    pub fn place(&mut self, flow: &Flow) -> Result<Option<Placement>, String> {
        match self.hooks.place(flow, self.offsets.tai) {
            Err(Unplaced::Missing(_)) => Ok(None),
            placed => placed.map(Some).map_err(Unplaced::into_reason),
        }
    }

    /// Ends the flows in `removed` and starts those in `added`. Returns the last blocks of the former.
    pub fn change(&mut self, removed: &[String], added: Vec<(String, Result<Arc<Flow>, String>)>) -> Closed {
        let mut closed = self.follow_host();
        let now = clock::wall();
        let mut ended = Vec::new();
        for name in removed {
            if let Some(Point { run: Ok(run), .. }) = self.points.remove(name) {
                run.halt();
                ended.push((name.clone(), run));
            }
        }
        let names: Vec<_> = added.iter().map(|(name, _)| name.clone()).collect();
        for (name, flow) in added {
            let run = Err(flow.as_ref().err().cloned().unwrap_or_default());
            self.points.insert(name, Point { flow: flow.ok(), run });
        }
        self.start(names);
        closed.extend(self.collect(ended, now));
        closed
    }

    /// Follows the clock and the interfaces, and closes the blocks that are due.
    pub fn poll(&mut self) -> Closed {
        let mut closed = self.follow_host();
        let waiting = self.points.iter().filter(|(_, point)| point.run.is_err());
        self.start(waiting.map(|(name, _)| name.clone()).collect());
        closed.extend(self.collect(Vec::new(), clock::wall()));
        closed
    }

    /// When the next block is due.
    pub fn due(&self) -> Option<Timestamp> {
        self.points
            .values()
            .flat_map(|point| &point.run)
            .map(|run| run.builder.closing(run.next) + MARGIN)
            .min()
    }

    /// Starts these flows, or notes why each has to wait.
    fn start(&mut self, names: Vec<String>) {
        let mut placements = HashMap::new();
        for name in names {
            let Some(flow) = self.points.get(&name).and_then(|point| point.flow.clone()) else { continue };
            let placement = placements
                .entry((flow.scope.clone(), flow.direction))
                .or_insert_with(|| self.hooks.place(&flow, self.offsets.tai).map_err(Unplaced::into_reason));
            let run = placement.clone().and_then(|placement| match self.rival(&flow, &placement) {
                Some(other) => Err(overlap_with(other)),
                None => Run::start(flow, placement),
            });
            let Some(point) = self.points.get_mut(&name) else { continue };
            match (&point.run, &run) {
                (Err(before), Err(cause)) if before != cause => warn!(flow = name, "not running: {cause}"),
                (Err(before), Ok(_)) if !before.is_empty() => info!(flow = name, "running"),
                _ => {}
            }
            point.run = run;
        }
    }

    /// A running flow that takes the same packets, and that the configuration did not show: it names the interface
    /// in another way, as by its VRF.
    fn rival(&self, flow: &Flow, placement: &Placement) -> Option<&str> {
        let is_rival = |run: &Run| {
            run.placement.hook.number == placement.hook.number
                && run.flow.scope != flow.scope
                && run.flow.selector.overlaps(&flow.selector)
        };
        self.points.iter().find(|(_, point)| point.run.as_ref().is_ok_and(is_rival)).map(|(name, _)| &**name)
    }

    /// Ends the flows that have lost their interface or their hook, and after a step of the clock starts the others
    /// anew. Nobody knows when either happened, so every block that was open at the last check is partial.
    fn follow_host(&mut self) -> Closed {
        let mut check = StalenessCheck::default();
        let mut attached = HashMap::new();
        let mut ended = self.take_runs(|Run { flow, placement: Placement { hook, scope }, .. }| {
            check.is_stale(&flow.scope, *scope)
                || !*attached.entry(hook.number).or_insert_with(|| hook.is_attached())
        });
        ended.iter().for_each(|(_, run)| run.halt());
        ended.extend(self.follow_clock());
        if ended.is_empty() { Closed::new() } else { self.collect(ended, self.last_checked) }
    }

    /// Returns the runs that it has replaced.
    fn follow_clock(&mut self) -> Vec<(String, Run)> {
        let now = Offsets::read();
        if !now.has_stepped_from(&self.offsets) {
            return Vec::new();
        }
        self.offsets = now;
        let Some(kernel) = self.hooks.kernel() else { return Vec::new() };
        warn!("the clock has stepped, so the open blocks are partial");
        kernel.lock().set_clock_offset(now.tai);
        let ended = self.take_runs(|_| true);
        // One at a time, so that each flow's marks go uncleared for only a moment.
        for (name, old) in &ended {
            old.halt();
            self.points
                .entry(name.clone())
                .and_modify(|it| it.run = Run::start(old.flow.clone(), old.placement.clone()));
        }
        ended
    }

    fn take_runs(&mut self, mut is_wanted: impl FnMut(&Run) -> bool) -> Vec<(String, Run)> {
        let mut taken = Vec::new();
        for (name, point) in &mut self.points {
            if point.run.as_ref().is_ok_and(&mut is_wanted)
                && let Ok(run) = std::mem::replace(&mut point.run, Err(String::new()))
            {
                taken.push((name.clone(), run));
            }
        }
        taken
    }

    /// Closes what is due of the running flows, and all that is left of those that were halted after `end`.
    fn collect(&mut self, mut ended: Vec<(String, Run)>, end: Timestamp) -> Closed {
        let now = clock::wall();
        let mut closed = Closed::new();
        let Some(kernel) = self.hooks.kernel() else { return closed };
        if ended.is_empty() && self.due().is_none_or(|due| due > now) {
            self.note_overflow(&kernel.lock(), &mut [], now);
            return closed;
        }
        let settled = now + -MARGIN;
        let running = self.points.values_mut().flat_map(|point| &mut point.run).map(|run| (run, settled));
        let runs = running.chain(ended.iter_mut().map(|(_, run)| (run, Timestamp(Nanos::MAX))));
        let mut builders: HashMap<_, _> =
            runs.map(|(run, until)| (run.serial, (&mut run.builder, until))).collect();
        if let Err(cause) = kernel.lock().drain_entries(&mut builders) {
            warn!("{cause}");
            builders.values_mut().for_each(|(it, _)| it.doubt(Timestamp(0)..=now, Doubt::Partial));
        }
        self.note_overflow(&kernel.lock(), &mut ended, now);

        for (name, mut run) in ended {
            run.builder.ended(end);
            let last = run.number_at(end);
            run.close(&name, last, &mut closed);
        }
        for (name, point) in &mut self.points {
            let Ok(run) = &mut point.run else { continue };
            let mut recent = (run.next..=run.number_at(now)).rev();
            if let Some(last) = recent.find(|&number| run.builder.closing(number) <= settled) {
                run.close(name, last, &mut closed);
            }
        }
        let is_synchronized = Some(clock::quality().synchronized);
        closed.iter_mut().for_each(|(_, block)| block.is_synchronized = is_synchronized);
        closed
    }

    fn note_overflow(&mut self, kernel: &Kernel, ended: &mut [(String, Run)], now: Timestamp) {
        let since = std::mem::replace(&mut self.last_checked, now);
        let full_at = kernel.full_at();
        // A time that lies ahead is from before a step of the clock.
        if (since + -MARGIN..=clock::wall()).contains(&full_at) {
            let running = self.points.values_mut().flat_map(|point| &mut point.run);
            for run in running.chain(ended.iter_mut().map(|(_, run)| run)) {
                run.builder.doubt(since.min(full_at)..=full_at, Doubt::Overflow);
            }
        }
    }
}

impl Run {
    fn start(flow: Arc<Flow>, placement: Placement) -> Result<Self, String> {
        let before = clock::wall();
        let serial = placement.hook.kernel.lock().add(&flow, placement.hook.number)?;
        let mut run = Self { builder: BlockBuilder::new(flow.clone()), flow, placement, serial, next: 0 };
        run.builder.began(clock::wall());
        run.next = run.number_at(before);
        Ok(run)
    }

    fn halt(&self) {
        self.placement.hook.kernel.lock().remove(self.serial);
    }

    fn number_at(&self, time: Timestamp) -> u64 {
        (time.0.max(0) / self.flow.period).unsigned_abs()
    }

    /// Closes the blocks up to `last`.
    fn close(&mut self, name: &str, last: u64, closed: &mut Closed) {
        while self.next <= last {
            let recent = last.saturating_sub(MAX_BEHIND);
            let number = self.builder.oldest().unwrap_or(recent).min(recent).max(self.next);
            closed.push((name.to_owned(), self.builder.close(number)));
            self.next = number + 1;
        }
    }
}
