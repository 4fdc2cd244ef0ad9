//! The metrics, in Prometheus's text format. `docs/monitoring.md` lists them.
//!
//! A figure that was not measured has no sample: a zero would be a wrong one.

use std::fmt::{Display, Write};
use std::sync::Arc;

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage};
use nix::sys::time::TimeValLike;

use crate::results::{Latest, Overview, Recorder};
use crate::time::{Nanos, Timestamp};

/// A test with a longer name gets no series.
const MAX_NAME_BYTES: usize = 128;

pub(super) struct Exposition {
    recorder: Arc<Recorder>,
    max_tests: usize,
    started: Timestamp,
}

#[derive(Default)]
struct Text(String);

/// One test's labels, and what is known of it.
type Test = (String, Overview);

impl Exposition {
    pub fn new(recorder: Arc<Recorder>, max_tests: usize) -> Self {
        Self { recorder, max_tests, started: Timestamp::now() }
    }

    pub fn to_text(&self) -> String {
        let (mut out, all) = (Text::default(), self.recorder.overviews());
        let (count, down) = (all.len(), all.iter().filter(|test| !test.is_up).count());
        let alarms: usize = all.iter().map(|test| test.raised_alarms).sum();
        let shown = all.into_iter().filter(|test| test.name.len() <= MAX_NAME_BYTES).take(self.max_tests);
        let tests: Vec<Test> = shown
            .map(|test| (format!("protocol=\"{}\",test=\"{}\"", test.system, escape(&test.name)), test))
            .collect();

        out.family(
            "ippmd_build_info",
            "The version of the agent.",
            [(concat!("version=\"", env!("CARGO_PKG_VERSION"), "\""), 1)],
        );
        out.single("ippmd_tests", "Configured tests.", Some(count));
        out.single("ippmd_tests_down", "Tests whose path is down.", Some(down));
        out.single(
            "ippmd_tests_omitted",
            "Tests that have no series of their own here.",
            Some(count - tests.len()),
        );
        out.single("ippmd_alarms_raised", "Alarms that stand, in all tests.", Some(alarms));
        let (is_recording, unrecorded) = self.recorder.recording();
        out.single(
            "ippmd_history_recording",
            "Whether results are being stored.",
            Some(u8::from(is_recording)),
        );
        out.single(
            "ippmd_history_unrecorded_intervals_total",
            "Intervals that could not be stored.",
            Some(unrecorded),
        );
        out.single(
            "ippmd_clock_synchronized",
            "Whether the kernel takes its clock to be synchronized.",
            Some(u8::from(crate::sys::clock::quality().synchronized)),
        );
        self.process(&mut out);
        out.tests(&tests);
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

impl Text {
    fn tests(&mut self, tests: &[Test]) {
        let mut each = |name, help, figure: fn(&Overview) -> Option<f64>| {
            self.family(name, help, tests.iter().filter_map(|(labels, test)| Some((labels, figure(test)?))));
        };
        each("ippmd_test_path_up", "Whether the path is up. Absent until something is known.", |test| {
            (!test.is_up || test.latest.is_some()).then_some(f64::from(test.is_up))
        });
        each("ippmd_test_alarms_raised", "The test's alarms that stand.", |test| {
            Some(test.raised_alarms as f64)
        });
        each("ippmd_test_sent_packets_total", "Probes sent in closed intervals.", |test| {
            Some(test.totals.sent as f64)
        });
        each("ippmd_test_lost_packets_total", "Those of them that were lost.", |test| {
            Some(test.totals.lost as f64)
        });
        each("ippmd_test_unavailable_seconds_total", "Time in which the path was down.", |test| {
            Some(seconds(test.totals.unavailable))
        });
        each("ippmd_test_interval_end_timestamp_seconds", "When the latest interval ended.", |test| {
            Some(seconds(test.latest.as_ref()?.end_time?.0))
        });
        each("ippmd_test_loss_ratio", "Round-trip loss in the latest interval.", |test| {
            Some(f64::from(test.latest.as_ref()?.loss?) / 100.0)
        });
        each(
            "ippmd_test_delay_variation_seconds",
            "Mean round-trip delay variation in the latest interval.",
            |test| test.latest.as_ref()?.variation.map(seconds),
        );

        let mut by_label = |name, help, label, figures: fn(&Latest) -> Vec<(String, f64)>| {
            let samples = tests.iter().flat_map(|(labels, test)| {
                test.latest
                    .iter()
                    .flat_map(figures)
                    .map(move |(value, figure)| (format!("{labels},{label}=\"{value}\""), figure))
            });
            self.family(name, help, samples);
        };
        by_label("ippmd_test_info", "Where the test's probes went.", "reflector", |latest| {
            latest.reflector.iter().map(|address| (address.to_string(), 1.0)).collect()
        });
        by_label(
            "ippmd_test_delay_seconds",
            "Round-trip delay in the latest interval.",
            "statistic",
            |latest| {
                let spread = latest
                    .delay
                    .iter()
                    .flat_map(|delay| [("min", delay.min), ("mean", delay.avg), ("max", delay.max)]);
                let percentiles = latest
                    .percentiles
                    .iter()
                    .map(|&(percent, delay)| (format!("p{}", f64::from(percent)), seconds(delay)));
                spread.map(|(name, delay)| (name.to_owned(), seconds(delay))).chain(percentiles).collect()
            },
        );
        by_label(
            "ippmd_test_one_way_delay_seconds",
            "Mean one-way delay in the latest interval, if the clocks were trusted.",
            "direction",
            |latest| {
                ["forward", "backward"]
                    .map(str::to_owned)
                    .into_iter()
                    .zip(latest.one_way.into_iter().flatten().map(seconds))
                    .collect()
            },
        );
    }

    fn single(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.family(name, help, value.map(|value| ("", value)));
    }

    fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl AsRef<str>, impl Display)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        for (labels, value) in samples {
            let written = match labels.as_ref() {
                "" => writeln!(self.0, "{name} {value}"),
                labels => writeln!(self.0, "{name}{{{labels}}} {value}"),
            };
            written.expect("writing to a String cannot fail");
        }
    }
}

fn seconds(time: Nanos) -> f64 {
    time as f64 / 1e9
}

fn escape(label: &str) -> String {
    label.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}
