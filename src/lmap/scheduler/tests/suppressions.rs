//! What suppressions hold back, and for how long.

use super::*;

/// The schedule `s`, every 10 seconds, under one suppression.
fn under(suppression: Value, takes: u32, more_events: &[Value]) -> Value {
    let suppression = with(with(suppression, "name", "quiet"), "match", ["x", "[k-m]*"].as_slice());
    let events = [&[every("e", 10)], more_events].concat();
    lmap(events.into(), json!([schedule("s", "e", takes)]), json!([suppression]))
}

fn window() -> Value {
    json!({"start": "from", "end": "to"})
}

#[test]
fn a_period_includes_its_start_and_not_its_end() {
    let world = World::new(&under(window(), 0, &[once("from", 20), once("to", 40)])).pass(50);
    assert_eq!(world.starts("s"), [0, 10, 40, 50]);
    assert_eq!(world.counts("s"), [[4, 2, 0, 0]; 2]);
}

#[test]
fn without_events_it_lasts_from_its_creation_to_its_removal() {
    let suppressed = under(json!({}), 0, &[]);
    let free = with(suppressed.clone(), "suppressions", json!({}));
    let world = World::new(&free).pass(5).edit(&suppressed).pass(10).restart(1).pass(9).edit(&free).pass(5);
    assert_eq!(world.starts("s"), [0, 30]);
}

#[test]
fn only_stop_running_ends_what_has_begun() {
    let run = |stop| {
        World::new(&under(json!({"start": "from", "stop-running": stop}), 25, &[once("from", 5)])).pass(30)
    };
    assert_eq!([run(false).spans("s"), run(true).spans("s")], [["a 0-25"], ["a 0-5"]]);
    // A trigger that is both suppressed and overlapping counts once.
    assert_eq!(run(false).counts("s")[0], [1, 3, 0, 0]);
}

#[test]
fn an_action_is_suppressed_by_its_own_tags_and_the_rest_go_on() {
    let mut config = under(json!({"start": "from", "stop-running": true}), 0, &[once("from", 1)]);
    let actions = [with(action("hit", 5), "suppression-tag", ["lab"].as_slice()), action("m", 1)];
    config["schedules"]["schedule"] = json!([{"name": "s", "start": "e", "tag": ["m"], "action": actions}]);
    let world = World::new(&config).pass(19);
    assert_eq!(world.spans("s"), ["hit 0-1", "m 1-2", "m 10-11"]);
    assert_eq!(world.counts("s"), [[2, 0, 0, 0], [1, 1, 0, 0], [2, 0, 0, 0]]);
}

#[test]
fn a_recurring_period_is_found_again_after_a_restart_an_edit_or_a_step() {
    let to = json!({"name": "to", "periodic": {"interval": 1000, "start": second(500)}});
    let config = under(window(), 0, &[every("from", 1000), to]);
    let active = |world: &World| world.scheduler.is_active("quiet").unwrap();
    let mut world = World::new(&json!({})).pass(100).edit(&config);
    assert!(active(&world));
    for (seconds, expected) in [(500, false), (500, true), (7300, true), (200, false)] {
        world = world.restart(seconds);
        assert_eq!(active(&world), expected);
    }
    world = world.step_clock(-200);
    assert!(active(&world));
    assert!(!active(&world.step_clock(3200)));
}

#[test]
fn a_start_that_its_spread_delays_past_the_end_does_not_suppress_for_ever() {
    let events = [with(once("from", 1), "random-spread", 100_000), once("to", 2)];
    assert_eq!(World::new(&under(window(), 0, &events)).pass(100_010).counts("s")[0], [10_002, 0, 0, 0]);
}

#[test]
fn measurements_pause_while_the_controller_is_lost_even_across_a_restart() {
    let events = [
        json!({"name": "from", "controller-lost": [null]}),
        json!({"name": "to", "controller-connected": [null]}),
    ];
    let config = with(under(window(), 0, &events), "agent", json!({"controller-timeout": 25}));
    let world = World::new(&config).pass(45).restart(1).pass(19).contact().pass(10).restart(1).pass(4);
    assert_eq!(world.starts("s"), [0, 10, 20, 70, 80]);
}
