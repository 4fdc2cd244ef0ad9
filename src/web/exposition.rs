//! The metrics, in Prometheus's text format. `docs/monitoring.md` lists them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage};
use nix::sys::time::TimeValLike;

use super::test_series;
use super::text::{Text, escape, seconds};
use crate::budget::{Denied, Purpose, Reserved};
use crate::datastore::{Datastore, MetricFamily};
use crate::results::{Health, Results};
use crate::time::Timestamp;

/// A test, or any other thing, with a longer name gets no series.
const MAX_NAME_BYTES: usize = 128;
/// The series of one test, and its snapshot.
const TEST_BYTES: usize = 4 << 10;
const BUCKET_BYTES: usize = 128;

pub(super) struct Exposition {
    datastore: Arc<Datastore>,
    results: Arc<Results>,
    max_tests: AtomicUsize,
    /// Of each test's histogram; zero if they have none.
    delay_buckets: usize,
    started: Timestamp,
}

impl Exposition {
    pub fn new(
        datastore: Arc<Datastore>,
        results: Arc<Results>,
        max_tests: usize,
        delay_buckets: usize,
    ) -> Self {
        Self { datastore, results, max_tests: max_tests.into(), delay_buckets, started: Timestamp::now() }
    }

    pub fn set_max_tests(&self, max_tests: usize) {
        self.max_tests.store(max_tests, Relaxed);
    }

    /// The text, once there is memory for it. However many tests there are, one text at a time can be had.
    pub fn reserve_and_write(&self) -> Result<Reserved, Denied> {
        let budget = &self.datastore.budget;
        let estimate = self.results.tests().len().min(self.max_tests.load(Relaxed))
            * (TEST_BYTES + self.delay_buckets * BUCKET_BYTES);
        let memory = budget.reserve(Purpose::Request, estimate.min(budget.largest_request() / 2))?;
        Ok(Reserved::new(self.to_text(), memory))
    }

    pub fn to_text(&self) -> String {
        let mut out = Text::default();
        let mut all: Vec<_> = self.results.tests().into_iter().map(|test| (test.snapshot(), test)).collect();
        all.sort_unstable_by(|(_, a), (_, b)| (a.protocol(), a.id()).cmp(&(b.protocol(), b.id())));
        let count = all.len();
        let [down, failed] = [Health::Down, Health::Failed]
            .map(|health| all.iter().filter(|(snapshot, _)| snapshot.verdict.health == health).count());
        let alarms: usize = all.iter().map(|(snapshot, _)| snapshot.crossings.raised().count()).sum();
        let shown = all
            .into_iter()
            .filter(|(_, test)| test.id().len() <= MAX_NAME_BYTES)
            .take(self.max_tests.load(Relaxed));
        let (mut tests, mut histograms) = (Vec::new(), Vec::new());
        for (snapshot, test) in shown {
            let labels = format!("protocol=\"{}\",test=\"{}\"", test.protocol(), escape(test.id()));
            histograms.extend(test.delay_histogram().map(|histogram| (labels.clone(), histogram)));
            tests.push((labels, snapshot));
        }

        out.family(
            "ippmd_build_info",
            "The version of the agent.",
            [(concat!("version=\"", env!("CARGO_PKG_VERSION"), "\""), 1)],
        );
        out.single("ippmd_tests", "Configured tests.", Some(count));
        out.single("ippmd_tests_down", "Tests whose health is down.", Some(down));
        out.single("ippmd_tests_failed", "Tests whose health is failed.", Some(failed));
        out.single(
            "ippmd_tests_omitted",
            "Tests that have no series of their own here.",
            Some(count - tests.len()),
        );
        out.single("ippmd_alarms_raised", "Thresholds that are crossed, in all tests.", Some(alarms));
        let recording = self.results.recording();
        out.single(
            "ippmd_history_recording",
            "Whether results are being stored.",
            Some(u8::from(recording.fault.is_none())),
        );
        out.single(
            "ippmd_history_unrecorded_intervals_total",
            "Intervals that could not be stored.",
            Some(recording.unrecorded_intervals),
        );
        out.single(
            "ippmd_clock_synchronized",
            "Whether the kernel takes its clock to be synchronized.",
            Some(u8::from(crate::sys::clock::quality().synchronized)),
        );
        self.process(&mut out);
        test_series::write(&mut out, &tests);
        if self.delay_buckets > 0 {
            test_series::write_histograms(&mut out, &histograms);
        }
        for MetricFamily { name, help, label, samples } in self.datastore.metrics() {
            let shown = samples
                .iter()
                .filter(|(thing, _)| thing.len() <= MAX_NAME_BYTES)
                .take(self.max_tests.load(Relaxed));
            out.family(
                name,
                help,
                shown.map(|(thing, value)| (format!("{label}=\"{}\"", escape(thing)), value)),
            );
        }
        out.0
    }

    fn process(&self, out: &mut Text) {
        let cpu = getrusage(UsageWho::RUSAGE_SELF)
            .ok()
            .map(|usage| seconds((usage.user_time() + usage.system_time()).num_nanoseconds()));
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let resident = status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok());
        out.single(
            "process_start_time_seconds",
            "When the agent started, in Unix time.",
            Some(seconds(self.started.0)),
        );
        out.single("process_cpu_seconds_total", "Processor time used.", cpu);
        out.single(
            "process_resident_memory_bytes",
            "Memory in use.",
            resident.map(|kibibytes| kibibytes * 1024),
        );
        out.single(
            "process_open_fds",
            "Open files and sockets.",
            std::fs::read_dir("/proc/self/fd").ok().map(Iterator::count),
        );
        out.single(
            "process_max_fds",
            "The limit on them.",
            getrlimit(Resource::RLIMIT_NOFILE).ok().map(|(soft, _)| soft),
        );
    }
}
