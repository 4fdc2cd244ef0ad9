//! When events fire.

use super::*;

/// The schedule `s` on the event `e`.
fn on(event: Value) -> Value {
    lmap(json!([with(event, "name", "e")]), json!([schedule("s", "e", 0)]), json!([]))
}

fn unanchored(interval: u32) -> Value {
    json!({"periodic": {"interval": interval}})
}

#[test]
fn a_periodic_event_without_a_start_fires_at_once_and_keeps_its_rhythm_through_an_edit() {
    let ending = json!({"periodic": {"interval": 10, "end": second(33)}});
    let world =
        World::new(&on(json!({}))).pass(3).edit(&on(unanchored(10))).pass(15).edit(&on(ending)).pass(99);
    assert_eq!(world.starts("s"), [3, 13, 23, 33]);
}

#[test]
fn what_lies_in_the_past_is_not_made_up_for() {
    let world = World::new(&on(every("e", 10))).pass(15).restart(22).pass(13);
    assert_eq!(world.starts("s"), [0, 10, 40, 50]);
    assert_eq!(World::new(&on(once("e", -1))).pass(99).starts("s"), [0; 0]);
    assert_eq!(World::new(&on(once("e", 7))).pass(99).restart(1).pass(99).starts("s"), [7]);
}

#[test]
fn a_calendar_keeps_to_its_zone_and_its_bounds() {
    let calendar = json!({"calendar": {
        "month": ["january"], "day-of-month": ["*"], "day-of-week": ["friday", "sunday"],
        "hour": [1], "minute": [0], "second": [0, 30], "timezone-offset": "+05:30",
        "start": "2026-01-01T19:30:01Z", "end": "2026-01-08T19:30:00Z",
    }});
    let world = World::new(&on(calendar)).pass(40 * 86_400);
    let expected =
        ["01T19:30:30", "03T19:30:00", "03T19:30:30", "08T19:30:00"].map(|it| at(&format!("2026-01-{it}Z")));
    assert_eq!(world.of("s").map(|result| result.start).collect::<Vec<_>>(), expected);
}

#[test]
fn immediate_fires_once_when_it_is_configured() {
    let immediate = on(json!({"immediate": [null]}));
    let none = on(json!({}));
    let other_edit = with(immediate.clone(), "agent", json!({"group-id": "g"}));
    let world = World::new(&none).pass(1).edit(&immediate).pass(1).edit(&other_edit).restart(1);
    assert_eq!(world.edit(&none).pass(1).edit(&immediate).starts("s"), [1, 4]);
}

#[test]
fn startup_fires_at_each_start_and_never_for_an_edit() {
    let world = World::new(&on(json!({}))).pass(1).edit(&on(json!({"startup": [null]})));
    assert_eq!(world.restart(4).restart(4).starts("s"), [5, 9]);
}

#[test]
fn each_contact_restarts_the_timer_and_only_a_return_is_an_event() {
    let events =
        json!([{"name": "l", "controller-lost": [null]}, {"name": "c", "controller-connected": [null]}]);
    let config = lmap(events, json!([schedule("lost", "l", 0), schedule("back", "c", 0)]), json!([]));
    let world = World::new(&with(config, "agent", json!({"controller-timeout": 10})));
    let world =
        world.pass(9).contact().pass(41).contact().pass(1).contact().pass(20).restart(9).pass(20).contact();
    assert_eq!([world.starts("lost"), world.starts("back")], [[19, 61], [50, 100]]);
}

#[test]
fn a_spread_larger_than_the_interval_delays_every_firing_and_loses_none() {
    let event = json!({"random-spread": 300, "cycle-interval": 60,
                       "periodic": {"interval": 10, "start": START, "end": second(9990)}});
    let world = World::new(&on(event)).pass(10_290);
    let mut events: Vec<_> = world.of("s").map(|result| seconds(result.event.unwrap())).collect();
    events.sort_unstable();
    assert_eq!(events, (0..10_000).step_by(10).collect::<Vec<_>>());
    assert!(world.of("s").all(|result| (0..=300 * SECOND).contains(&(result.start - result.event.unwrap()))));
    let cycle =
        |time| world.of("s").find(|it| seconds(it.event.unwrap()) == time).unwrap().cycle_number.clone();
    assert_eq!([20, 30].map(|time| cycle(time).unwrap()), ["20260101.000000", "20260101.000100"]);
}

#[test]
fn firings_that_wait_out_their_spread_are_bounded() {
    let world = World::new(&on(with(unanchored(1), "random-spread", u32::MAX))).pass(1000);
    assert_eq!(world.scheduler.events.delayed_count(), 100);
    assert_eq!(world.edit(&on(json!({}))).scheduler.events.delayed_count(), 0);
}

#[test]
fn a_small_step_of_the_clock_neither_repeats_nor_loses_a_firing() {
    let world = World::new(&on(every("e", 30))).pass(35).step_clock(-10).pass(30).step_clock(10).pass(25);
    assert_eq!(world.starts("s"), [0, 30, 65, 90]);
    assert_eq!(
        world.of("s").map(|result| seconds(result.event.unwrap())).collect::<Vec<_>>(),
        [0, 30, 60, 90]
    );
}

#[test]
fn after_a_large_step_events_go_on_from_the_new_time() {
    let year = 365 * 86_400;
    let world = World::new(&on(every("e", 60))).pass(70).step_clock(year).pass(60).step_clock(-year).pass(60);
    assert_eq!(world.starts("s"), [0, 60, year + 120, 180]);
    let world = World::new(&on(once("e", 100))).pass(200).step_clock(-150).pass(200);
    assert_eq!(world.starts("s"), [100]);
}

#[test]
fn a_rhythm_and_a_duration_ignore_the_wall_clock() {
    let mut config = on(unanchored(100));
    config["schedules"]["schedule"] = json!([with(schedule("s", "e", 999), "duration", 50)]);
    let world = World::new(&config).pass(10).step_clock(-1000).pass(140);
    assert_eq!(world.spans("s"), ["a 0--950", "a -900--850"]);
}
