//! The tests that trace themselves: now and then while they are up, and once when they go down.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::component::AgentTracer;
use super::kept::{Attempt, Kept, Occasion, Unconfirmed};
use super::{Options, Origin, state};
use crate::results::{Results, Snapshot, Test};
use crate::sys::clock;
use crate::threads::Thread;
use crate::vitals::PanicMonitor;
use crate::yang::model::ippmd_results::tests::test;
use crate::yang::model::ippmd_trace::groupings::kept_trace;

/// Each runs one trace at a time. Only the first also takes those of tests that are up, so an outage never waits for one.
const THREADS: usize = 2;

/// The least time between the starts of one thread's traces. A hop's first probe cannot wait for the turn of a router
/// that is not yet known, and routers answer about one a second.
const SPACING: Duration = Duration::from_secs(THREADS as u64);

/// How often the health of those tests is looked at.
const POLL: Duration = Duration::from_millis(500);

pub(super) struct SelfTraces {
    tracer: Arc<AgentTracer>,
    results: Arc<Results>,
    /// By the address of the test, which the entry keeps from being used again.
    entries: Mutex<HashMap<usize, (Arc<Test>, Kept)>>,
    /// Whether there has been a commit or a stop since each thread last looked.
    is_woken: Mutex<[bool; THREADS]>,
    woken: Condvar,
    threads: Mutex<Vec<Thread>>,
    panic_monitor: PanicMonitor,
}

impl SelfTraces {
    pub fn new(tracer: Arc<AgentTracer>, results: Arc<Results>, panic_monitor: &PanicMonitor) -> Arc<Self> {
        Arc::new(Self {
            tracer,
            results,
            entries: Mutex::default(),
            is_woken: Mutex::default(),
            woken: Condvar::new(),
            threads: Mutex::default(),
            panic_monitor: panic_monitor.clone(),
        })
    }

    /// The configuration has changed. The threads are started when a test first needs them.
    pub fn wake(self: &Arc<Self>) {
        let mut threads = self.threads.lock();
        while threads.len() < THREADS && self.results.has_self_traced() && !self.is_stopping() {
            let (this, index) = (self.clone(), threads.len());
            match Thread::spawn(format!("trace-{index}"), move || this.run(index)) {
                Ok(thread) => threads.push(thread),
                Err(cause) => return tracing::error!("tests cannot trace themselves: {cause}"),
            }
        }
        *self.is_woken.lock() = [true; THREADS];
        self.woken.notify_all();
    }

    /// The tracer must have been stopped.
    pub fn stop(self: &Arc<Self>) {
        self.wake();
        self.threads.lock().clear();
    }

    pub fn write(&self, test: &Arc<Test>, out: &mut test::Writer) {
        let Some(kept) = self.entries.lock().get(&address(test)).map(|(_, kept)| kept.clone()) else {
            return;
        };
        if kept.good.is_none() && kept.down.is_none() {
            return;
        }
        out.traces(|out| {
            if let Some(attempt) = &kept.good {
                out.last_good(|out| write_attempt(out, attempt));
            }
            if let Some(attempt) = &kept.down {
                out.last_down(|out| write_attempt(out, attempt));
            }
            if let Some(attempt) = &kept.good_before_down {
                out.good_before_down(|out| write_attempt(out, attempt));
            }
        });
    }

    fn is_stopping(&self) -> bool {
        self.tracer.tracer.stopping().is_cancelled()
    }

    fn run(&self, index: usize) {
        let _guard = self.panic_monitor.guard("the tracing of tests");
        while !self.is_stopping() {
            if let Some((test, occasion, before)) = self.take_due(index == 0) {
                let next = Instant::now() + SPACING;
                self.trace(&test, occasion, &before);
                self.woken.wait_while_until(&mut self.is_woken.lock(), |_| !self.is_stopping(), next);
                continue;
            }
            let has_tests = self.results.has_self_traced();
            let mut is_woken = self.is_woken.lock();
            match is_woken[index] {
                true => {}
                false if has_tests => _ = self.woken.wait_for(&mut is_woken, POLL),
                false => self.woken.wait(&mut is_woken),
            }
            is_woken[index] = false;
        }
    }

    /// The most urgent trace, and of those the one whose test has waited longest.
    fn take_due(&self, takes_up: bool) -> Option<(Arc<Test>, Occasion, Snapshot)> {
        let tests: HashMap<_, _> = self
            .results
            .self_traced()
            .into_iter()
            .map(|test| (address(&test), (test.snapshot(), test)))
            .collect();
        let now = clock::monotonic();
        let mut entries = self.entries.lock();
        entries.retain(|address, _| tests.contains_key(address));
        let mut due = Vec::new();
        for (address, (snapshot, test)) in &tests {
            let (_, kept) = entries.entry(*address).or_insert_with(|| (test.clone(), Kept::default()));
            let (definition, verdict) = (&snapshot.definition, &snapshot.verdict);
            kept.follow_ends(&definition.ends);
            kept.confirm(verdict.health, snapshot.path_since, snapshot.figures(), now);
            let occasion = definition
                .self_trace
                .and_then(|wanted| kept.due(&wanted, verdict.health, verdict.since, now));
            let occasion = occasion.filter(|&occasion| takes_up || occasion == Occasion::Down);
            due.extend(occasion.map(|occasion| (occasion, kept.held_until(occasion), *address)));
        }
        let (occasion, _, address) = due.into_iter().min()?;
        let (snapshot, test) = tests.get(&address)?.clone();
        entries.get_mut(&address)?.1.begin(occasion, snapshot.verdict.since, now);
        Some((test, occasion, snapshot))
    }

    fn trace(&self, test: &Arc<Test>, occasion: Occasion, before: &Snapshot) {
        let start = clock::wall();
        let outcome = match (test.flow(), before.definition.self_trace) {
            (Some(flow), Some(wanted)) => {
                let options =
                    Options { probes: wanted.probes, finds_mtu: wanted.finds_mtu, ..Options::default() };
                self.tracer.trace(&flow, Origin::Test, &options).map_err(|error| error.to_string())
            }
            _ => Err("the test has no address to trace".to_owned()),
        };
        let mut entries = self.entries.lock();
        let Some((_, kept)) =
            entries.get_mut(&address(test)).filter(|(_, it)| it.ends == before.definition.ends)
        else {
            return;
        };
        let attempt = outcome.map_err(|cause| (start, cause));
        match occasion {
            Occasion::Down => kept.end(occasion, attempt, false, clock::monotonic()),
            Occasion::Up => {
                let (end, path_since) = (clock::wall(), before.path_since);
                kept.unconfirmed = Some(Box::new(Unconfirmed { attempt, end, path_since }));
            }
        }
    }
}

fn address(test: &Arc<Test>) -> usize {
    Arc::as_ptr(test).addr()
}

fn write_attempt(out: &mut kept_trace::Writer, attempt: &Attempt) {
    match attempt {
        Ok(report) => state::write(out.as_result(), report),
        Err((time, cause)) => _ = out.start_time(time).error(cause),
    }
}
