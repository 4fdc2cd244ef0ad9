//! Results on their way from one schedule to another.

use crate::config::*;

const TO_SINK: &str = "<destination>sink</destination>";

fn with_sink(settings: &str, sink: &str) -> Controller {
    let mut controller = Controller::new(&format!("{settings}\n{SHELL}header = false"));
    controller.edit(&schedule("sink", "", sink));
    controller
}

#[test]
fn input_survives_a_kill_and_stays_until_a_run_succeeds() {
    let mut controller = with_sink("", "");
    controller.start("source", &script("a", "echo 1", TO_SINK));
    controller.start("source", &script("a", "echo 2", ""));
    controller.agent.kill();
    controller.restart();
    assert!(controller.state("sink").value::<u64>("storage") > 0);
    assert_eq!(lines(&controller.start("sink", &script("a", "cat; exit 1", ""))), ["1", "2"]);
    assert_eq!(lines(&controller.start("sink", &script("a", "cat", ""))), ["1", "2"]);
    assert_eq!(lines(&controller.start("sink", "")), [""; 0]);
    assert_eq!(controller.state("sink").text("storage"), "0");
}

#[test]
fn the_mode_says_who_gets_the_input() {
    for (mode, expected) in [("sequential", &[][..]), ("parallel", &["y:in"]), ("pipelined", &["y:x:in"])] {
        let actions = script("x", "sed s/^/x:/", "") + &script("y", "sed s/^/y:/", "");
        let mut controller = with_sink("", &(leaf("execution-mode", mode) + &actions));
        controller.start("source", &script("a", "echo in", TO_SINK));
        let mut results = [controller.start("sink", ""), controller.result()];
        results.sort_by_key(|result| result.text("action").to_owned());
        assert_eq!(lines(&results[0]), ["x:in"], "{mode}");
        assert_eq!(lines(&results[1]), expected, "{mode}");
    }
}

#[test]
fn a_full_queue_keeps_old_results_and_holds_back_new_measurements() {
    let mut controller = with_sink("[lmap]\nqueue-bytes = 65536", &script("a", "wc -l", ""));
    assert_eq!(verdict(&controller.start("source", &script("a", "seq 6000", TO_SINK))).0, 0);
    assert_eq!(verdict(&controller.start("source", "")), (75, "not run, since the queue of results is full"));
    assert_eq!(lines(&controller.start("sink", "")), ["6000"]);
    assert_eq!(verdict(&controller.start("source", "")).0, 0);

    // What waits for a schedule that is gone makes way.
    controller.edit(&format!(
        "{}{}",
        "<schedules><schedule nc:operation='delete'><name>sink</name></schedule>\
         <schedule nc:operation='delete'><name>source</name></schedule></schedules>",
        schedule("new", "", "")
    ));
    assert_eq!(
        verdict(&controller.start("other", &script("a", "echo", "<destination>new</destination>"))).0,
        0
    );
}

#[test]
fn a_full_queue_holds_back_no_reaction() {
    let mut controller = with_sink("[lmap]\nqueue-bytes = 65536", "");
    controller.start("source", &script("a", "seq 6000", TO_SINK));
    let on_alarm = "<alarm xmlns='urn:ippmd:yang:ippmd-lmap'><alarm-type>test-failed</alarm-type></alarm>";
    controller.edit(&schedule("react", on_alarm, &script("a", "echo ran", TO_SINK)));
    controller.client.edit(
        "<checks xmlns='urn:ippmd:yang:ippmd-checks'><check><name>a</name><network-instance>none</network-instance>
         <tcp><target>127.0.0.1</target><port>9</port></tcp></check></checks>",
    );
    let result = controller.result();
    assert_eq!(lines(&result), ["ran"]);
    assert_eq!(verdict(&result), (75, "run, but the result is dropped, since the queue of results is full"));
}

#[test]
fn a_name_is_never_a_path() {
    let mut controller = with_sink("", "");
    let files = |controller: &Controller| {
        let folders = [controller.agent.path(""), controller.agent.state_dir()];
        let all = folders.iter().flat_map(|folder| folder.read_dir().unwrap());
        all.map(|entry| entry.unwrap().path()).collect::<std::collections::BTreeSet<_>>()
    };
    let before = files(&controller);
    for name in ["../x", ".", "a'b\"c <&> \\ %00 é"] {
        controller.edit(&schedule(name, "", &script(name, "cat", "")));
        controller.start("source", &script("a", "echo safe", &leaf("destination", name)));
        assert_eq!(lines(&controller.start(name, "")), ["safe"]);
    }
    assert_eq!(files(&controller), before);
}
