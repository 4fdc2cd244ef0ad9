//! What a controller sees and causes: state, restarts, and its own absence.

use std::fs;

use crate::common::{Agent, ippmd};
use crate::config::*;

#[test]
fn the_capabilities_list_what_can_run_and_a_function_chooses_among_them() {
    let settings =
        format!("[lmap]\ntags = ['lab']\n{SHELL}version = '1.0'\nfunctions = {{ 'urn:x' = ['client'] }}");
    let mut controller = Controller::new(&settings);
    let data = controller.client.get(&lmap(""));
    assert_eq!(data.texts("lmap/capabilities/tag"), ["lab"]);
    assert!(
        data.has("lmap/agent/last-started") && data.text("lmap/capabilities/version").starts_with("ippmd ")
    );
    let names = data.texts("lmap/capabilities/tasks/task/name");
    assert!(["stamp", "lmap-report", "sh"].iter().all(|name| names.contains(name)), "{names:?}");

    let function = |role| format!("<function><uri>urn:x</uri><role>{role}</role></function>");
    controller.edit(&(task("fits", &function("client")) + &task("other", &function("server"))));
    assert_eq!(controller.run("fits", &[("", "echo a")]).text("table/function/uri"), "urn:x");
    assert_eq!(verdict(&controller.run("other", &[("", "echo a")])).0, 127);
}

#[test]
fn state_shows_the_last_run_and_the_last_failure_and_makes_nothing_up() {
    let mut controller = Controller::new(SHELL);
    controller.edit(&schedule("s", "", &script("a", "echo oops >&2; exit 7", "")));
    let state = controller.state("s");
    assert!(state.at("action").children.iter().all(|leaf| !leaf.name.starts_with("last-")), "{state:?}");

    let (failed, passed) = (controller.start("s", ""), controller.start("s", &script("a", "true", "")));
    let state = controller.state("s");
    for node in [&state, state.at("action")] {
        let leaves = ["state", "invocations", "failures", "overlaps", "suppressions", "storage"];
        assert_eq!(leaves.map(|leaf| node.text(leaf)), ["enabled", "2", "1", "0", "0", "0"]);
    }
    let last = |leaves: [&str; 3]| leaves.map(|leaf| state.text(&format!("action/last-{leaf}")));
    assert_eq!(last(["completion", "status", "message"]), [passed.text("end"), "0", ""]);
    assert_eq!(
        last(["failed-completion", "failed-status", "failed-message"]),
        [failed.text("end"), "7", "oops"]
    );
    assert_eq!(state.text("action/last-invocation"), passed.text("start"));
}

#[test]
fn startup_fires_for_the_initial_configuration_and_actions_keep_their_order() {
    let builder = Agent::builder().settings(SHELL);
    let note = builder.path("note");
    let actions =
        ["z", "a", "m"].map(|name| script(name, &format!("printf {name} >> {}", note.display()), ""));
    let config =
        lmap(&(task("sh", "<program>sh</program>") + &schedule("s", "<startup/>", &actions.concat())));
    let file = builder.write("init.xml", config);
    let mut agent = builder.args(["--init".as_ref(), file.as_os_str()]).start();
    for expected in ["zam", "zamzam"] {
        crate::common::wait_until(expected, || fs::read_to_string(&note).is_ok_and(|text| text == expected));
        agent.restart();
    }
}

#[test]
fn losing_the_controller_suppresses_measurements_and_its_return_resumes_them() {
    let mut controller = Controller::new(SHELL);
    let config = [
        "<agent><controller-timeout>2</controller-timeout></agent><suppressions><suppression><name>orphaned</name>\
         <start>lost</start><end>back</end><match>measurement:*</match></suppression></suppressions>",
        &schedule("lost", "<controller-lost/>", &script("a", "sleep 3", "")),
        &schedule("back", "<controller-connected/>", &script("a", "true", "")),
        &schedule("s", EACH_SECOND, &script("a", "true", "<suppression-tag>measurement:x</suppression-tag>")),
    ];
    controller.edit(&config.concat());

    // Listening is no contact. The action on "lost" marks three seconds in which nothing may start.
    let mut starts = Vec::new();
    let lost = loop {
        match controller.result() {
            result if result.text("schedule") == "lost" => break result,
            result => starts.push(result.text("start").to_owned()),
        }
    };
    let time = |text: &str| chrono::DateTime::parse_from_rfc3339(text).unwrap();
    assert!(
        !starts.is_empty() && starts.iter().all(|start| time(start) < time(lost.text("start"))),
        "{starts:?}"
    );

    controller.edit("<agent><controller-timeout>600</controller-timeout></agent>");
    let mut next = std::iter::repeat_with(|| controller.result().text("schedule").to_owned());
    assert!(next.any(|name| name == "back") && next.any(|name| name == "s"));
    assert!(controller.state("s").value::<u32>("action/suppressions") >= 2);
    assert_eq!(controller.client.get(&lmap("")).text("lmap/suppressions/suppression/state"), "enabled");
}

#[test]
fn a_zone_that_does_not_exist_is_refused_by_a_commit_and_offline() {
    let mut controller = Controller::new("");
    let any = ["month", "day-of-month", "day-of-week", "hour", "minute", "second"]
        .map(|name| leaf(name, "*"))
        .concat();
    let timing = format!("<calendar>{any}<timezone-offset>+99:99</timezone-offset></calendar>");
    let (config, words) = (lmap(&schedule("s", &timing, "")), "+99:99 is not between");
    let error = controller.client.edit_error(&config);
    assert!(error.tag == "invalid-value" && error.message.contains(words), "{error:?}");
    let file = controller.agent.path("bad.xml");
    fs::write(&file, config).unwrap();
    let output = ippmd().arg("validate").arg(file).output().unwrap();
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(words),
        "{output:?}"
    );
}
