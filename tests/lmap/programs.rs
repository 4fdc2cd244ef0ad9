//! External programs.

use std::fs;
use std::path::Path;

use crate::common::{Agent, wait_for, wait_until};
use crate::config::*;

fn is_alive(pid: &str) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

fn line_in(file: &Path) -> String {
    wait_for("the program's note", || Some(fs::read_to_string(file).ok()?.strip_suffix('\n')?.to_owned()))
}

#[test]
fn output_is_the_table_and_the_exit_code_is_the_status() {
    let mut controller = Controller::new(SHELL);
    let result =
        controller.run("sh", &[("", r"printf 'a,b\r\n<1>,\033\n'; echo first >&2; echo last >&2; exit 3")]);
    assert_eq!(verdict(&result), (3, "last"));
    assert_eq!(lines(&result), ["a,b", "<1>,\u{fffd}"]);
    let result = controller.run("sh", &[("", r"printf 'a\n1234\n56'; kill -USR1 $$")]);
    assert_eq!((verdict(&result).0, lines(&result)), (-10, vec!["a".into(), "1234".into()]));
}

#[test]
fn options_are_literal_arguments_and_the_environment_is_clean() {
    let mut controller = Controller::new(
        "[lmap.programs.print]\npath = '/usr/bin/printf'\narguments = ['%s\\n']\nheader = false\n\
         [lmap.programs.env]\npath = '/usr/bin/env'\nenvironment = { ONLY = 'this' }\noptions = ['-u']",
    );
    controller.edit(&task("print", "<option><id>0</id><name>of the task</name></option>"));
    let result = controller.run("print", &[("$(id); `id`", "* $HOME"), ("", "> x")]);
    assert_eq!(lines(&result), ["of the task", "$(id); `id`", "* $HOME", "> x"]);
    assert_eq!(result.texts("option/id"), ["0", "0-2", "1"]);

    assert_eq!(lines(&controller.run("env", &[("-u", "PATH")])), ["ONLY=this"]);
    for (option, words) in [(("", "true"), "do not allow"), (("-u", "-i"), "may not start with")] {
        let result = controller.run("env", &[option]);
        assert!(verdict(&result).0 == 126 && verdict(&result).1.contains(words), "{result:?}");
    }
}

#[test]
fn a_program_that_the_settings_do_not_list_is_never_run() {
    let mut controller = Controller::new("");
    let trace = controller.agent.path("trace");
    controller.edit(&task("touch", "<program>/usr/bin/touch</program>"));
    let result = controller.run("touch", &[("", trace.to_str().unwrap())]);
    assert_eq!(verdict(&result), (127, "the program \"/usr/bin/touch\" is not among the capabilities"));
    assert!(!trace.exists());
}

#[test]
fn a_program_that_breaks_a_limit_ends_with_its_group_and_keeps_its_finished_rows() {
    let mut controller = Controller::new(&format!(
        "{SHELL}output-bytes = 20\n{}timeout = 2",
        SHELL.replace(".sh]", ".brief]")
    ));
    let result = controller.run("sh", &[("", "yes 123456")]);
    assert_eq!(
        (verdict(&result).1, lines(&result)),
        ("its output is over 20 bytes", vec!["123456".into(); 2])
    );
    assert_ne!(verdict(&result).0, 0);

    let result = controller.run("brief", &[("", r"sleep 600 & printf 'pid\n%s\n12' $!; wait")]);
    assert_eq!(verdict(&result), (-15, "ended after its timeout of 2 s"));
    let [_, pid] = &lines(&result)[..] else { panic!("{result:?}") };
    wait_until("the child's child to end", || !is_alive(pid));
}

#[test]
fn an_aborted_action_passes_on_only_whole_rows() {
    let mut controller = Controller::new(SHELL);
    let note = controller.agent.path("note");
    let stubborn = format!(r"trap '' TERM; printf 'n\n1234\n56'; echo > {}; sleep 600", note.display());
    let more = "<suppression-tag>slow</suppression-tag>";
    controller.edit(&schedule("s", NOW, &(script("first", &stubborn, more) + &script("second", "cat", ""))));
    line_in(&note);
    controller.edit(
        "<suppressions><suppression><name>q</name><match>s*</match><stop-running>true</stop-running>\
         </suppression></suppressions>",
    );
    assert_eq!(verdict(&controller.result()), (-9, "told to finish"));
    assert_eq!(lines(&controller.result()), ["n", "1234"]);
    assert_eq!(controller.state("s").texts("action/state"), ["suppressed", "enabled"]);
}

#[test]
fn a_program_does_not_outlive_an_agent_that_is_killed() {
    let mut controller = Controller::new(SHELL);
    let note = controller.agent.path("note");
    controller.edit(&schedule(
        "s",
        NOW,
        &script("a", &format!("echo $$ > {}; exec sleep 600", note.display()), ""),
    ));
    let pid = line_in(&note);
    assert!(is_alive(&pid));
    controller.agent.kill();
    wait_until("the program to end", || !is_alive(&pid));
}

#[test]
fn faulty_settings_stop_the_start() {
    for (settings, words) in [
        ("[lmap.programs.p]\npath = 'ping'", "lmap.programs.p: it needs a path that starts with /"),
        ("[lmap.programs.p]\npath = '/etc/passwd'", "not a file that the agent can execute"),
        ("[lmap.programs.stamp]\npath = '/bin/sh'", "\"stamp\" is empty or taken"),
        ("[lmap.channels.c]\nurl = 'http://127.0.0.1'", "lmap.channels.c: the URL must start with https://"),
        ("[lmap.channels.c]\nurl = 'https://127.0.0.1'\nca = 'none.pem'", "none.pem: No such file"),
        ("[lmap]\nqueue-bytes = 1", "lmap.queue-bytes: it must be at least"),
    ] {
        let said = Agent::builder().settings(settings).refusal();
        assert!(said.contains(words), "{said}");
    }
}
