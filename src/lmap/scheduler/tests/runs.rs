//! How the actions of a schedule are run.

use super::*;

/// The schedule `s`, every 100 seconds, with the actions `z` of 3 seconds, `y` of 1 and `x` of 2.
fn three(mode: &str) -> Value {
    let actions = [action("z", 3), action("y", 1), action("x", 2)];
    json!({"name": "s", "start": "e", "execution-mode": mode, "action": actions})
}

fn only(schedule: Value) -> Value {
    lmap(json!([every("e", 100), once("end", 4)]), json!([schedule]), json!([]))
}

#[test]
fn actions_run_in_the_order_given_or_all_at_once() {
    let spans = |mode| World::new(&only(three(mode))).pass(99).spans("s");
    assert_eq!([spans("sequential"), spans("pipelined")], [["z 0-3", "y 3-4", "x 4-6"]; 2]);
    assert_eq!(spans("parallel"), ["y 0-1", "x 0-2", "z 0-3"]);
}

#[test]
fn a_trigger_during_a_run_is_an_overlap() {
    let world = World::new(&only(schedule("s", "e", 250))).pass(599);
    assert_eq!(world.spans("s"), ["a 0-250", "a 300-550"]);
    assert_eq!(world.counts("s"), [[2, 0, 4, 0]; 2]);
}

#[test]
fn an_end_or_a_duration_stops_the_run_and_not_the_schedule() {
    let world = World::new(&only(with(three("sequential"), "duration", 2))).pass(199);
    assert_eq!(world.spans("s"), ["z 0-2", "z 100-102"]);
    let world = World::new(&only(with(schedule("s", "e", 50), "end", "end"))).pass(199);
    assert_eq!(world.spans("s"), ["a 0-4", "a 100-150"]);
}

#[test]
fn failures_are_counted_once_for_the_run_and_do_not_end_it() {
    let mut schedule = three("sequential");
    for position in [0, 1] {
        schedule["action"][position]["option"] = json!([{"id": "status", "value": "-9"}]);
    }
    let world = World::new(&only(schedule)).pass(199).edit(&only(three("sequential"))).pass(100);
    assert_eq!(world.counts("s"), [[3, 0, 0, 2], [3, 0, 0, 2], [3, 0, 0, 2], [3, 0, 0, 0]]);
    let first = &world.scheduler.schedules()["s"].actions[0];
    let ended =
        [&first.last, &first.last_failed].map(|it| it.as_ref().map(|it| (seconds(it.time), it.status)));
    assert_eq!(ended, [Some((203, 0)), Some((100, -9))]);
}

#[test]
fn a_schedule_may_have_no_actions() {
    assert_eq!(World::new(&only(json!({"name": "s", "start": "e"}))).pass(100).counts("s"), [[2, 0, 0, 0]]);
}

#[test]
fn an_edit_stops_only_what_it_removes() {
    let changed = |actions| only(with(three("sequential"), "action", actions));
    let started = || World::new(&only(three("sequential"))).pass(1);
    let world = started().edit(&changed(json!([action("z", 9), action("x", 5), action("new", 1)]))).pass(98);
    assert_eq!(world.spans("s"), ["z 0-3", "x 3-8"]);
    assert_eq!(started().edit(&changed(json!([action("y", 1)]))).pass(98).spans("s"), ["z 0-1", "y 1-2"]);
    assert_eq!(started().edit(&json!({})).pass(999).spans("s"), ["z 0-1"]);
}

#[test]
fn a_result_names_the_actions_that_overlapped_it() {
    let schedules = json!([three("sequential"), schedule("other", "late", 9)]);
    let world = World::new(&lmap(json!([once("e", 0), once("late", 2)]), schedules, json!([]))).pass(99);
    let names =
        |result: &Record| result.conflicts.iter().map(|it| it.action_name.as_deref().unwrap()).collect();
    assert_eq!(world.results.iter().map(names).collect::<Vec<String>>(), ["a", "a", "a", "zyx"]);
}

#[test]
fn actions_beyond_the_limit_wait_their_turn() {
    let config = lmap(json!([once("e", 0)]), json!([three("parallel"), schedule("t", "e", 1)]), json!([]));
    let world = World::starting(START, 2, &config).pass(99);
    assert_eq!([world.spans("s"), world.spans("t")].concat(), ["y 0-1", "z 0-3", "x 1-3", "a 3-4"]);
}

#[test]
fn a_result_has_the_tags_of_task_schedule_and_action_once() {
    let actions = json!([with(action("a", 0), "tag", ["c", "a"].as_slice())]);
    let mut config = only(json!({"name": "s", "start": "e", "tag": ["b", "a"], "action": actions}));
    config["tasks"]["task"][0]["tag"] = json!(["a"]);
    assert_eq!(World::new(&config).results[0].tags, ["a", "b", "c"]);
}
