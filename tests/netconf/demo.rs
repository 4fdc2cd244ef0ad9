//! `ippmd demo`, as a new user runs it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::common::{Signal, ippmd};

/// Checks that both agents named in `output` have gone, and their files with them.
#[track_caller]
fn assert_tidied_up(output: &str, temporary: &Path) {
    let pids: Vec<_> =
        output.lines().filter_map(|line| line.split_once("(process ")?.1.strip_suffix(')')).collect();
    assert_eq!(pids.len(), 2, "{output}");
    assert!(pids.iter().all(|pid| !Path::new("/proc").join(pid).exists()), "{pids:?}");
    assert_eq!(fs::read_dir(temporary).unwrap().count(), 0);
}

#[test]
fn the_demo_shows_its_requests_and_real_measurements() {
    let temporary = tempfile::tempdir().unwrap();
    let output = ippmd().arg("demo").env("TMPDIR", temporary.path()).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    assert!(text.contains("<stamp-session-reflector>") && text.contains("<stamp-session-sender>"), "{text}");
    assert!(text.lines().all(|line| line.chars().count() <= 80 && !line.contains('\x1b')), "{text}");

    let rows =
        text.lines().skip_while(|line| !line.contains("UTC")).skip(1).take_while(|line| !line.is_empty());
    let mut total = 0.0;
    for row in rows {
        let cells: Vec<f64> =
            row.split_whitespace().skip(1).take(6).map(|cell| cell.parse().expect(row)).collect();
        let [sent, back, lost, min, avg, max] = cells[..] else { panic!("{row}") };
        assert!(back == sent && lost == 0.0 && 0.0 < min && min <= avg && avg <= max, "{row}");
        total += sent;
    }
    assert!(total > 0.0 && text.contains(&format!("{total} of {total} packets came back")), "{text}");
    assert_tidied_up(&text, temporary.path());
}

#[test]
fn an_interrupted_demo_leaves_nothing_behind() {
    let temporary = tempfile::tempdir().unwrap();
    let mut demo =
        ippmd().arg("demo").env("TMPDIR", temporary.path()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let start: Vec<_> = lines.by_ref().take_while(|line| !line.contains("UTC")).collect();
    kill(Pid::from_raw(demo.id() as i32), Signal::SIGINT).unwrap();
    assert_eq!(demo.wait().unwrap().code(), Some(130));
    assert_tidied_up(&start.join("\n"), temporary.path());
}
