//! `ippmd demo`, as a new user runs it.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{Child, ChildStdout, Stdio};

use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::common::{Signal, ippmd, wait_until};

/// A line of the circuit's table, with its delays in milliseconds.
#[derive(Debug)]
struct Interval {
    sent: f64,
    forward_lost: f64,
    backward_lost: f64,
    forward_delay: f64,
    backward_delay: f64,
}

fn intervals(text: &str) -> Vec<Interval> {
    let interval = |line: &str| {
        let cells: Option<Vec<f64>> = line.split_whitespace().skip(1).map(|cell| cell.parse().ok()).collect();
        let [sent, forward_lost, backward_lost, forward_delay, backward_delay, _, _] = cells?[..] else {
            return None;
        };
        Some(Interval { sent, forward_lost, backward_lost, forward_delay, backward_delay })
    };
    text.lines().filter_map(interval).collect()
}

/// `text` on one line, with one space between words.
fn unwrapped(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn agents(output: &str) -> [&str; 2] {
    let pids: Vec<_> =
        output.lines().filter_map(|line| line.split_once("(process ")?.1.strip_suffix(')')).collect();
    pids.try_into().expect(output)
}

/// Checks that both agents named in `output` have gone, and their files with them.
#[track_caller]
fn assert_tidied_up(output: &str, temporary: &Path) {
    assert!(agents(output).iter().all(|pid| !Path::new("/proc").join(pid).exists()), "{output}");
    assert_eq!(fs::read_dir(temporary).unwrap().count(), 0);
}

/// Runs the demo until its tests are configured. Also gives what it has printed, and the rest of its output.
fn start(temporary: &Path) -> (Child, String, Lines<BufReader<ChildStdout>>) {
    let mut demo = ippmd().arg("demo").env("TMPDIR", temporary).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    let printed: Vec<_> =
        lines.by_ref().map(Result::unwrap).take_while(|line| !line.starts_with("Waiting")).collect();
    (demo, printed.join("\n"), lines)
}

/// A busy machine can only add to a delay, so no delay has an upper bound here.
#[test]
fn the_circuit_opens_healthy_degrades_alarms_and_recovers() {
    let temporary = tempfile::tempdir().unwrap();
    let output = ippmd().arg("demo").env("TMPDIR", temporary.path()).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    assert!(text.lines().all(|line| line.chars().count() <= 100 && !line.contains(['\x1b', '<'])), "{text}");
    let (healthy, rest) = text.split_once(">> The relay now adds 80 ms").expect(&text);
    let (impaired, rest) = rest.split_once(">> The relay is repaired").expect(&text);
    let (repaired, report) = rest.split_once("The report").expect(&text);
    let assert_says = |part, words: &str| assert!(unwrapped(part).contains(words), "no {words:?} in {text}");

    for (is_built, test) in [
        (true, "stamp 1 ok Circuit to Paris customer=acme,site=paris"),
        (cfg!(feature = "twamp"), "twamp voice ok"),
        (cfg!(feature = "checks"), "tcp frontend ok"),
        (cfg!(feature = "checks"), "http portal ok"),
        (cfg!(feature = "checks"), "dns resolver ok"),
    ] {
        assert_eq!(unwrapped(healthy).contains(test), is_built, "{test} in {text}");
    }
    let is_healthy = |it: &Interval| {
        it.forward_lost + it.backward_lost == 0.0 && it.forward_delay >= 5.0 && it.backward_delay >= 5.0
    };
    assert!(intervals(healthy).iter().any(is_healthy), "{text}");

    let is_impaired = |it: &Interval| {
        (it.forward_lost - it.sent / 10.0).abs() < 1.0 && it.backward_lost == 0.0 && it.forward_delay >= 85.0
    };
    assert!(intervals(impaired).iter().any(is_impaired), "{text}");
    assert_says(impaired, "stamp test 1 goes from ok to degraded");
    assert_says(impaired, "ALARM major stamp test 1 \"Circuit to Paris\" [customer=acme");
    assert_says(impaired, "above the threshold \"lossy\" of 2%");
    assert_says(impaired, "above the threshold \"slow\" of 50 ms");

    assert!(repaired.matches("ALARM cleared").count() >= 2, "{text}");
    assert_says(repaired, "stamp test 1 goes from degraded to ok");
    assert!(intervals(repaired).iter().any(is_healthy), "{text}");

    assert_says(report, "missed round-trip loss at most 0.5%");
    assert_says(report, "missed p99 round-trip delay at most 50 ms");
    assert_tidied_up(&text, temporary.path());
}

#[test]
fn an_interrupted_demo_leaves_nothing_behind() {
    let temporary = tempfile::tempdir().unwrap();
    let (mut demo, printed, _output) = start(temporary.path());
    kill(Pid::from_raw(demo.id() as i32), Signal::SIGINT).unwrap();
    assert_eq!(demo.wait().unwrap().code(), Some(130));
    assert_tidied_up(&printed, temporary.path());
}

#[test]
fn a_demo_whose_output_is_closed_leaves_nothing_behind() {
    let temporary = tempfile::tempdir().unwrap();
    let (mut demo, printed, output) = start(temporary.path());
    drop(output);
    assert_eq!(demo.wait().unwrap().code(), Some(141));
    assert_tidied_up(&printed, temporary.path());
}

#[test]
fn the_agents_end_with_a_demo_that_is_killed() {
    let temporary = tempfile::tempdir().unwrap();
    let (mut demo, printed, _output) = start(temporary.path());
    demo.kill().unwrap();
    demo.wait().unwrap();
    // An orphan stays a zombie where no init reaps it.
    let has_ended =
        |pid: &&str| fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |it| it.contains(") Z "));
    wait_until("the agents to end", || agents(&printed).iter().all(has_ended));
}
