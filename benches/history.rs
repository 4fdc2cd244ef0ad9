//! What the history of 1,000 tests costs the disk, a report and a start. `docs/performance.md` explains each figure.
//!
//! `cargo bench --features simulation --bench history -- NAME...` runs only `disk` or `report`.

#[path = "../tests/common/mod.rs"]
pub mod common;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant, SystemTime};

use common::Agent;
use ippmd::simulation::{Simulation, Stretch};
use nix::sys::resource::{UsageWho, getrusage};

const TESTS: u32 = 1000;
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    for (name, run) in [("disk", disk as fn()), ("report", report)] {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            run();
        }
    }
}

/// The third hour, when both the history and the replay log drop as much as they add.
fn disk() {
    println!("{TESTS} tests with a probe a second and intervals of a minute, for each interval");
    for (name, settings) in [("with replay", ""), ("without", "datastore.replay-events = 0")] {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut simulation = simulate(folder.path(), folder.path(), settings);
        let stretch =
            Stretch { start: SystemTime::now() - 3 * HOUR, interval: MINUTE, intervals: 180, probes: 60 };
        let (mut before, written) = ([0; 2], || ["wchar", "write_bytes"].map(|it| figure("self/io", it)));
        simulation.run(&stretch, |round| before = if round == 120 { written() } else { before });
        let [asked, reached] =
            [0, 1].map(|index| (written()[index] - before[index]) / (60 * u64::from(TESTS)));
        simulation.stop();
        println!("  {name}: {asked} bytes written, {reached} as the kernel counts whole pages");
        if settings.is_empty() {
            let history = folder.path().join("history.db");
            println!(
                "  kept: {} bytes in the history",
                kept(&history, "intervals", "count(*) FROM intervals")
            );
            let events = folder.path().join("events.db");
            println!(
                "  kept: {} bytes in the replay log",
                kept(&events, "chunks", "sum(records) FROM classes")
            );
            println!(
                "  kept for each quarter-hour: {}",
                kept(&history, "quarter_hours", "count(*) FROM quarter_hours")
            );
        }
    }
}

/// 33 days in intervals of an hour, to be made in minutes, and then the latest hour as it would be.
fn report() {
    println!("{TESTS} tests with three objectives and a weekly maintenance window");
    let mut agent = Agent::builder().settings("history.max-mib = 1024").start();
    agent.connect().edit(&configuration());
    agent.stop();
    let empty = timed_start(&mut agent);
    agent.stop();

    let (folder, now) = (tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), SystemTime::now());
    let settings = "datastore.replay-events = 0\nhistory.max-mib = 1024";
    let mut simulation = simulate(folder.path(), &agent.state_dir(), settings);
    simulation.run(&Stretch { start: now - 793 * HOUR, interval: HOUR, intervals: 792, probes: 300 }, |_| {});
    simulation.run(&Stretch { start: now - HOUR, interval: MINUTE, intervals: 60, probes: 60 }, |_| {});
    simulation.stop();
    let history = agent.state_dir().join("history.db");
    let [hour, day] = ["hours", "days"].map(|table| kept(&history, table, &format!("count(*) FROM {table}")));
    println!(
        "  {} MiB: {hour} bytes for each hour, {day} for each day",
        history.metadata().unwrap().len() >> 20
    );

    let full = timed_start(&mut agent);
    println!(
        "  start: {:.2} s and {} KiB read; without a history {:.2} s and {} KiB",
        full.0, full.1, empty.0, empty.1
    );
    let status = format!("{}/status", agent.pid());
    for arguments in
        [&["--from", "31d", "--json"][..], &["--from", "31d", "--to", "1d", "--csv"], &["--json"]]
    {
        fs::write(format!("/proc/{}/clear_refs", agent.pid()), "5").unwrap();
        let (before, start) = (figure(&status, "VmRSS"), Instant::now());
        let mut command = Command::new(env!("CARGO_BIN_EXE_ippmd"));
        let output =
            command.arg("report").args(arguments).arg("--state-dir").arg(agent.state_dir()).output().unwrap();
        let seconds = start.elapsed().as_secs_f64();
        assert_eq!(
            String::from_utf8(output.stdout).unwrap().matches("127.0.0.1:61000").count(),
            TESTS as usize
        );
        println!(
            "  report {}: {seconds:.2} s; the agent grows by {} MiB, to {}; no command has taken over {}",
            arguments.join(" "),
            (figure(&status, "VmHWM") - before) >> 10,
            figure(&status, "VmHWM") >> 10,
            getrusage(UsageWho::RUSAGE_CHILDREN).unwrap().max_rss() >> 10,
        );
    }
}

/// The agent has `folder` for its state, and its history in `history`.
fn simulate(folder: &Path, history: &Path, settings: &str) -> Simulation {
    let path = folder.join("settings.toml");
    let own = format!("state-dir = '.'\nsocket = 'socket'\nlisten = []\nhistory.dir = {history:?}\n");
    // The simulation says when a batch is due.
    fs::write(&path, format!("{own}history.flush-seconds = 3600\n{settings}")).unwrap();
    Simulation::start(&path, TESTS).unwrap()
}

/// The sessions are disabled, so that no probe is sent.
fn configuration() -> String {
    let objectives = [("availability", 99.9), ("loss-ratio", 0.2), ("delay", 5e7)].map(|(metric, limit)| {
        format!(
            "<objective xmlns='urn:ippmd:yang:ippmd-stamp'>\
             <name>{metric}</name><metric>{metric}</metric><limit>{limit}</limit></objective>"
        )
    });
    let session = |id: u32| {
        format!(
            "<test-session><session-id>{id}</session-id><test-session-enable>false</test-session-enable>\
             <sender-ip>127.0.0.1</sender-ip><sender-udp-port>61000</sender-udp-port>\
             <reflector-ip>127.1.{}.{}</reflector-ip>{}</test-session>",
            id / 200,
            1 + id % 200,
            objectives.concat()
        )
    };
    format!(
        "<stamp xmlns='urn:ietf:params:xml:ns:yang:ietf-stamp'><stamp-session-sender>{}</stamp-session-sender></stamp>\
         <reporting xmlns='urn:ippmd:yang:ippmd-reports'><maintenance-window><name>weekly</name>\
         <start>2020-01-05T02:00:00Z</start><end>2020-01-05T04:00:00Z</end><recurrence><every>week</every></recurrence>\
         </maintenance-window></reporting>",
        (1..=TESTS).map(session).collect::<String>()
    )
}

/// The seconds until it is ready, and the KiB that it has read by then.
fn timed_start(agent: &mut Agent) -> (f64, u64) {
    let start = Instant::now();
    agent.restart();
    (start.elapsed().as_secs_f64(), figure(&format!("{}/io", agent.pid()), "rchar") >> 10)
}

/// The bytes of a table's pages, used or not, for each of the things that `count` selects.
fn kept(file: &Path, table: &str, count: &str) -> i64 {
    let connection = rusqlite::Connection::open(file).unwrap();
    let number = |sql: &str| connection.query_row(sql, [], |row| row.get::<_, i64>(0)).unwrap();
    let (things, free) = (number(&format!("SELECT {count}")), number("PRAGMA freelist_count"));
    // It is never committed.
    connection.execute_batch(&format!("BEGIN; DROP TABLE {table}")).unwrap();
    (number("PRAGMA freelist_count") - free) * number("PRAGMA page_size") / things
}

/// A field of a file in `/proc`.
fn figure(file: &str, field: &str) -> u64 {
    let text = fs::read_to_string(format!("/proc/{file}")).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
    line.trim().trim_end_matches(" kB").parse().unwrap()
}
