//! What it costs an agent to push its results, and to have subscribers that want none of them.
//! `docs/performance.md` explains each figure.
//!
//! `cargo bench --bench push -- NAME...` runs some of `both`, `gnmi`, `udp-notif` and `unmatched`, by default the
//! first and the last. It fails if a result is missing. `IPPMD_BENCH_TESTS`, `IPPMD_BENCH_SUBSCRIBERS` and
//! `IPPMD_BENCH_INTERVALS` set the sizes, and `IPPMD` names another build of the agent.

#[path = "../../tests/common/mod.rs"]
pub mod common;

mod gnmi;
mod gnmi_messages;
#[allow(dead_code, reason = "the benchmark of packets uses the rest")]
#[path = "../common/machine.rs"]
mod machine;
mod receiver;
#[allow(dead_code, reason = "the benchmark of packets uses the rest")]
#[path = "../common/sessions.rs"]
mod sessions;
mod udp_notif;
mod unmatched;

use std::thread::sleep;
use std::time::{Duration, Instant};

use common::{Agent, wait_until};
use machine::{Steal, cpu_seconds};
use receiver::{IntervalIds, Receiver};
use sessions::{Ports, RESULTS, Reflector, Sender};

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const MEASUREMENT_INTERVAL: Duration = Duration::from_secs(10);
/// Before a phase, so that what was set up or ended for it is no part of it.
const SETTLING: Duration = Duration::from_secs(10);

/// One agent's tests, which a second agent answers.
struct Bench {
    sender: Sender,
    /// Only if a phase needs it, so that the others run on a build without gNMI.
    gnmi: Option<gnmi::Server>,
    /// In each phase. Six take in one flush of the history.
    intervals: u32,
}

fn main() {
    let mut phases: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if phases.is_empty() {
        phases = vec!["both".into(), "unmatched".into()];
    }
    let (steal, reflector) = (Steal::begin(), Reflector::start());
    let mut bench = Bench::start(&reflector, phases.iter().any(|phase| phase == "both" || phase == "gnmi"));
    let (tests, seconds) = (bench.sender.sessions, (MEASUREMENT_INTERVAL * bench.intervals).as_secs());
    println!("The agent's share of a core with {tests} tests, over {seconds} s each");

    sleep(SETTLING);
    let probing = bench.share_of_core("the probes alone");
    bench.start_closing_intervals();
    let (before, _) = bench.share_and_results(&format!("a result from each every {MEASUREMENT_INTERVAL:?}"));
    let shares: Vec<f64> = phases.iter().map(|phase| bench.run(phase)).collect();
    // Taken on both sides, since the history grows and the machine's speed drifts.
    let plain = before.midpoint(bench.share_and_results("no subscriber again").0);

    let micros_a_result = |share: f64| share * MEASUREMENT_INTERVAL.as_micros() as f64 / f64::from(tests);
    println!("A result costs {:.0} µs without its probes", micros_a_result(plain - probing));
    for (phase, share) in phases.iter().zip(shares) {
        let more = share - plain;
        println!(
            "  {phase:9} adds {more:.3} of a core: {:.0} µs a result, or {:.2} of its cost",
            micros_a_result(more),
            more / (plain - probing)
        );
    }
    println!("  {steal}");
}

impl Bench {
    /// The tests run, and close no interval.
    fn start(reflector: &Reflector, has_gnmi: bool) -> Self {
        let mut builder = Agent::builder();
        let gnmi = has_gnmi.then(|| gnmi::Server::new(&builder));
        if let Some(server) = &gnmi {
            builder = server.add_settings(builder);
        }
        let sender = Sender::of(builder.start(), Ports::Shared, PROBE_INTERVAL);
        let mut bench = Self { sender, gnmi, intervals: size("IPPMD_BENCH_INTERVALS", 6) };
        bench.sender.set_enabled(false);
        bench.sender.add(size("IPPMD_BENCH_TESTS", 10_000), reflector);
        bench.set_measurement_interval(Duration::from_secs(3600));
        bench.sender.set_enabled(true);
        bench
    }

    fn start_closing_intervals(&mut self) {
        self.set_measurement_interval(MEASUREMENT_INTERVAL);
        sleep(2 * MEASUREMENT_INTERVAL);
        wait_until("every test to be ok", || {
            let state =
                self.sender.client.get(&format!("<tests xmlns='{RESULTS}'><test><health/></test></tests>"));
            state.texts("tests/test/health") == vec!["ok"; self.sender.sessions as usize]
        });
    }

    fn set_measurement_interval(&mut self, interval: Duration) {
        let leaf = format!("<measurement-interval>{}</measurement-interval>", interval.as_secs());
        self.sender.edit(0..self.sender.sessions, |_| leaf.clone());
    }

    /// The agent's share of a core in that phase.
    fn run(&mut self, phase: &str) -> f64 {
        let gnmi = || Box::new(self.gnmi.as_ref().unwrap().subscribe());
        let udp_notif = || Box::new(udp_notif::Collector::configure(&self.sender.agent));
        let receivers: Vec<Box<dyn Receiver>> = match phase {
            "both" => vec![gnmi(), udp_notif()],
            "gnmi" => vec![gnmi()],
            "udp-notif" => vec![udp_notif()],
            "unmatched" => return self.with_unmatched_subscribers(),
            _ => panic!("no phase is called {phase}"),
        };
        self.with_receivers(receivers)
    }

    fn with_receivers(&mut self, mut receivers: Vec<Box<dyn Receiver>>) -> f64 {
        let names: Vec<_> = receivers.iter().map(|receiver| receiver.name()).collect();
        let (share, closed) = self.share_and_results(&format!("pushed by {}", names.join(" and ")));
        let missing: Vec<_> = receivers.iter_mut().map(|receiver| receiver.report(&closed)).collect();
        assert!(missing.iter().all(|&count| count == 0), "results are missing");
        share
    }

    fn with_unmatched_subscribers(&mut self) -> f64 {
        let count = size("IPPMD_BENCH_SUBSCRIBERS", 500);
        let subscribers = unmatched::subscribe(&self.sender.agent, count, self.sender.sessions);
        let (share, _) = self.share_and_results(&format!("{count} subscribers that match nothing"));
        subscribers.into_iter().for_each(unmatched::close);
        share
    }

    /// Also gives the test and the number of each interval that closed meanwhile.
    fn share_and_results(&mut self, what: &str) -> (f64, Vec<IntervalIds>) {
        sleep(SETTLING);
        let before = self.latest_intervals();
        let share = self.share_of_core(what);
        let mut closed = Vec::new();
        for (first, last) in before.into_iter().zip(self.latest_intervals()) {
            let numbers = first.interval + 1..=last.interval;
            closed.extend(numbers.map(|interval| IntervalIds { interval, ..last }));
        }
        // An agent that falls behind would seem cheap, and its receivers would miss nothing.
        let due = (self.sender.sessions * self.intervals) as usize;
        println!("    {} intervals closed, where {due} were due", closed.len());
        assert!(closed.len() * 100 >= due * 95, "the agent does not keep up");
        (share, closed)
    }

    /// Asks nothing of the agent meanwhile. Over whole intervals, so that each test closes as many.
    fn share_of_core(&self, what: &str) -> f64 {
        let agent = &self.sender.agent;
        let (start, before) = (Instant::now(), cpu_seconds(agent.pid()));
        sleep(MEASUREMENT_INTERVAL * self.intervals);
        let share = (cpu_seconds(agent.pid()) - before) / start.elapsed().as_secs_f64();
        println!("  {what:38} {share:.3}, and {} MiB resident", agent.resident_memory() >> 20);
        share
    }

    /// Of every test, in their order.
    fn latest_intervals(&mut self) -> Vec<IntervalIds> {
        let filter =
            format!("<tests xmlns='{RESULTS}'><test><id/><latest><interval-id/></latest></test></tests>");
        let state = self.sender.client.get(&filter);
        let mut latest: Vec<_> = (state.all("tests/test").iter())
            .map(|test| IntervalIds { test: test.value("id"), interval: test.value("latest/interval-id") })
            .collect();
        assert_eq!(latest.len(), self.sender.sessions as usize);
        latest.sort();
        latest
    }
}

fn size(variable: &str, default: u32) -> u32 {
    std::env::var(variable)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{variable} is no number")))
}
