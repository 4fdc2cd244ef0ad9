//! Events that follow alarms.

use super::*;
use crate::alarms::{AlarmKey, AlarmType, Severity, Status};
use crate::lmap::alarm::AlarmedTest;
use crate::lmap::scheduler::alarm_events::MAX_FOLLOWED;
use crate::results::{Definition, Label};

fn on_alarm(name: &str, rule: Value) -> Value {
    json!({"name": name, "ippmd-lmap:alarm": rule})
}

/// The event `e` with this rule, and the schedule `s` that it starts.
fn reacting(rule: Value, takes: u32) -> Value {
    lmap(json!([on_alarm("e", rule)]), json!([schedule("s", "e", takes)]), json!([]))
}

/// The `test-down` of a STAMP test with the label `site=a`.
fn down(id: impl ToString) -> Alarm {
    let id = id.to_string();
    let key = AlarmKey { resource: id.clone(), alarm_type: AlarmType::TestDown, qualifier: String::new() };
    let status = Status {
        key: Arc::new(key),
        is_raised: true,
        is_shelved: false,
        severity: Severity::Critical,
        time: at(START),
        text: "it is down".into(),
    };
    labelled(Alarm { status, test: None }, "a")
}

fn labelled(alarm: Alarm, site: &str) -> Alarm {
    let labels = vec![Label { name: "site".into(), value: site.into() }];
    let definition = Arc::new(Definition { labels, ..Definition::default() });
    let test = AlarmedTest { protocol: "stamp", id: alarm.status.key.resource.clone(), definition };
    Alarm { test: Some(Arc::new(test)), ..alarm }
}

fn of_type(id: &str, alarm_type: AlarmType, qualifier: &str, severity: Severity) -> Alarm {
    let mut alarm = down(id);
    alarm.status.key = Arc::new(AlarmKey { resource: id.into(), alarm_type, qualifier: qualifier.into() });
    alarm.status.severity = severity;
    alarm
}

fn up(id: impl ToString) -> Alarm {
    let mut alarm = down(id);
    alarm.status.is_raised = false;
    alarm
}

fn shelved(mut alarm: Alarm) -> Alarm {
    alarm.status.is_shelved = true;
    alarm
}

fn detail<'a>(result: &'a Record, name: &str) -> Option<&'a str> {
    result.options.iter().find(|option| option.id == format!("alarm-{name}"))?.value.as_deref()
}

impl World {
    fn alarm(mut self, alarm: Alarm) -> Self {
        self.alarms.retain(|other| other.status.key != alarm.status.key);
        self.alarms.push(alarm.clone());
        self.scheduler.observe(alarm, self.now);
        self.pass(0)
    }

    /// Each finished run of a schedule, as "start resource state".
    fn reactions(&self, schedule: &str) -> Vec<String> {
        let describe = |it| [detail(it, "resource").unwrap(), detail(it, "state").unwrap()].join(" ");
        self.of(schedule).map(|it| format!("{} {}", seconds(it.start), describe(it))).collect()
    }

    fn statistics(&self) -> Statistics {
        self.scheduler.alarm_statistics().next().unwrap().1
    }
}

#[test]
fn an_outage_fires_once_at_its_start_and_once_at_its_end() {
    let mut reworded = down(1);
    reworded.status.text = "for another reason".into();
    let world = World::new(&reacting(json!({}), 1)).pass(5).alarm(down(1)).pass(100).alarm(reworded);
    let world = world.pass(100).alarm(up(1)).pass(999);
    assert_eq!(world.reactions("s"), ["5 1 raised", "205 1 cleared"]);
    assert_eq!(world.statistics(), Statistics { firings: 2, ..Statistics::default() });
    assert_eq!((world.stored.len(), world.scheduler.next_deadline(world.now)), (0, None));
}

#[test]
fn flapping_fires_once_a_hold_down_and_ends_in_the_true_state() {
    let flapping = || {
        let flap = |world: World, _| world.alarm(down(1)).pass(4).alarm(up(1)).pass(3);
        (0..10).fold(World::new(&reacting(json!({"hold-down": 25}), 1)), flap)
    };
    // It is down at 50, and from 70 on up.
    let fired = ["0 1 raised", "25 1 cleared", "50 1 raised", "75 1 cleared"];
    let world = flapping().pass(999);
    assert_eq!(world.reactions("s"), fired);
    assert_eq!((world.statistics().firings, world.statistics().undone), (4, (20 - 4) / 2));
    assert_eq!(flapping().alarm(down(1)).pass(999).reactions("s"), fired[..3]);
}

#[test]
fn each_alarm_has_its_own_hold_down() {
    let world = World::new(&reacting(json!({}), 0)).alarm(down(1)).pass(10).alarm(down(2)).pass(10);
    let world = world.alarm(up(2)).alarm(up(1));
    assert_eq!(world.statistics().held_down, 2);
    assert_eq!(world.pass(99).reactions("s"), ["0 1 raised", "10 2 raised", "60 1 cleared", "70 2 cleared"]);
}

#[test]
fn two_events_can_start_and_end_a_schedule_and_a_suppression() {
    let events = json!([
        on_alarm("down", json!({"fire-on": "raise"})),
        on_alarm("up", json!({"fire-on": "clear"})),
        every("tick", 50)
    ]);
    let long = json!({"name": "long", "start": "down", "end": "up", "action": [action("a", 9999)]});
    let quiet = json!([{"name": "quiet", "start": "down", "end": "up", "match": ["m"]}]);
    let world = World::new(&lmap(events, json!([long, schedule("s", "tick", 1)]), quiet));
    let world = world.pass(10).alarm(down(1)).pass(100).alarm(up(1)).pass(50);
    assert_eq!((world.spans("long"), world.starts("s")), (vec!["a 10-110".to_owned()], vec![0, 150]));
}

#[test]
fn alarms_wait_for_a_running_schedule_and_none_is_an_overlap() {
    let world = (1..=3).fold(World::new(&reacting(json!({}), 10)), |world, id| world.alarm(down(id)));
    assert_eq!(world.statistics().waiting, 2);
    // The third outage is over before its turn.
    let world = world.pass(5).alarm(up(3)).pass(999);
    assert_eq!(world.reactions("s"), ["0 1 raised", "10 2 raised", "20 3 raised", "80 3 cleared"]);
    assert_eq!(world.counts("s")[0], [4, 0, 0, 0]);
    assert_eq!(world.of("s").map(|it| seconds(it.event.unwrap())).collect::<Vec<_>>(), [0, 0, 0, 80]);
}

#[test]
fn a_waiting_clear_is_withdrawn_if_the_alarm_stands_again() {
    let world = World::new(&reacting(json!({"hold-down": 1}), 10)).alarm(down(1)).pass(2).alarm(up(1));
    let world = world.pass(2).alarm(down(1)).pass(99);
    assert_eq!((world.reactions("s"), world.statistics().undone), (vec!["0 1 raised".to_owned()], 1));
}

#[test]
fn alarms_beyond_the_limit_are_counted() {
    let mut world = World::new(&reacting(json!({}), 9999));
    (0..MAX_FOLLOWED + 7).for_each(|id| world.scheduler.observe(down(id), world.now));
    let expected = Statistics { firings: 1, waiting: MAX_FOLLOWED - 1, held_down: 1, undone: 0, dropped: 7 };
    assert_eq!(world.pass(1).statistics(), expected);
}

#[test]
fn a_spread_delays_each_firing_and_keeps_an_alarms_changes_in_order() {
    let event = with(on_alarm("e", json!({"hold-down": 1})), "random-spread", 100);
    let world = World::new(&lmap(json!([event]), json!([schedule("s", "e", 0)]), json!([])));
    let world = (0..200).fold(world, |world, id| world.alarm(down(id)).alarm(up(id))).pass(50);
    assert!((50..200).contains(&world.results.len()), "{}", world.results.len());
    let world = world.pass(151);
    for id in 0..200 {
        let own = world.of("s").filter(|it| detail(it, "test") == Some(&id.to_string()));
        assert_eq!(own.map(|it| detail(it, "state").unwrap()).collect::<Vec<_>>(), ["raised", "cleared"]);
    }
}

#[test]
fn an_event_takes_only_the_alarms_that_meet_all_its_conditions() {
    let taken = |rule| {
        let alarms = [
            down("a"),
            labelled(down("b"), "b"),
            of_type("c", AlarmType::ThresholdCrossed, "lossy", Severity::Major),
            of_type("d", AlarmType::ThresholdCrossed, "slow", Severity::Warning),
            Alarm { test: None, ..of_type("e", AlarmType::ClockLost, "", Severity::Minor) },
        ];
        let world = alarms.into_iter().fold(World::new(&reacting(rule, 0)), World::alarm);
        world.of("s").map(|it| detail(it, "resource").unwrap()).collect::<String>()
    };
    assert_eq!(taken(json!({})), "abcde");
    assert_eq!(taken(json!({"alarm-type": ["test-down", "clock-lost"]})), "abe");
    assert_eq!(taken(json!({"qualifier-match": "s.*"})), "d");
    assert_eq!(taken(json!({"minimum-severity": "major"})), "abc");
    assert_eq!(taken(json!({"test": [{"protocol": "*", "id": "b"}, {"protocol": "twamp", "id": "c"}]})), "b");
    assert_eq!(taken(json!({"label": [{"name": "site"}]})), "abcd");
    assert_eq!(taken(json!({"label": [{"name": "site", "value": "a"}], "minimum-severity": "major"})), "ac");
}

#[test]
fn an_alarm_that_has_fired_is_followed_to_its_clear() {
    let start = || World::new(&reacting(json!({"label": [{"name": "site", "value": "a"}]}), 0));
    let ended_by = |change: Alarm, clear: Alarm| {
        let world = start().alarm(down(1)).pass(100).alarm(change).pass(100).alarm(clear);
        assert_eq!(world.reactions("s"), ["0 1 raised", "200 1 cleared"]);
        detail(&world.results[1], "label-site").map(String::from)
    };
    assert_eq!(ended_by(shelved(down(1)), shelved(up(1))).unwrap(), "a");
    assert_eq!(ended_by(labelled(down(1), "b"), labelled(up(1), "b")).unwrap(), "b");
    // The test is deleted.
    assert_eq!(ended_by(down(1), Alarm { test: None, ..up(1) }).unwrap(), "a");
    assert_eq!(start().alarm(labelled(down(1), "b")).alarm(up(1)).pass(99).results, []);
}

#[test]
fn a_shelved_alarm_fires_only_if_it_outlasts_the_shelf() {
    let world = World::new(&reacting(json!({}), 0)).alarm(shelved(down(1))).alarm(shelved(down(2)));
    let world = world.pass(10).alarm(shelved(up(1))).pass(10).alarm(up(1)).alarm(down(2)).pass(99);
    assert_eq!(world.reactions("s"), ["20 2 raised"]);
}

#[test]
fn a_shelf_withdraws_the_raises_that_wait() {
    let world = World::new(&reacting(json!({}), 10)).alarm(down(1)).alarm(down(2)).alarm(down(3));
    let world = world.alarm(shelved(down(2))).alarm(up(3)).alarm(shelved(up(3))).pass(99);
    assert_eq!((world.reactions("s"), world.statistics().undone), (vec!["0 1 raised".to_owned()], 2));
}

#[test]
fn a_suppressed_schedule_counts_its_alarms_and_holds_up_none() {
    let events = json!([on_alarm("e", json!({})), once("end", 10)]);
    let quiet = json!([{"name": "quiet", "end": "end", "match": ["m"]}]);
    let world = World::new(&lmap(events, json!([schedule("s", "e", 1)]), quiet));
    let world = world.alarm(down(1)).alarm(down(2)).pass(20).alarm(down(3)).pass(99);
    assert_eq!((world.reactions("s"), world.counts("s")[0]), (vec!["20 3 raised".to_owned()], [1, 2, 0, 0]));
}

#[test]
fn a_restart_repeats_nothing_and_loses_no_state() {
    let world = World::new(&reacting(json!({}), 10)).alarm(down(1)).alarm(down(2)).pass(20);
    // The clear of 2 is held down, the run for 3 is under way, and 4 waits for it.
    let world = world.alarm(up(2)).alarm(down(3)).alarm(down(4)).restart(10).pass(70).restart(0);
    let world = world.alarm(up(1)).pass(99);
    let expected = ["0 1 raised", "10 2 raised", "30 2 cleared", "40 4 raised", "100 1 cleared"];
    assert_eq!(world.reactions("s"), expected);
}

#[test]
fn an_alarm_that_a_restart_took_off_the_list_is_cleared() {
    let mut world = World::new(&reacting(json!({}), 0)).alarm(down(1));
    world.alarms.clear();
    let world = world.restart(10).pass(90).alarm(down(1));
    assert_eq!(world.reactions("s"), ["0 1 raised", "10 1 cleared", "100 1 raised"]);
}

#[test]
fn a_new_event_fires_for_what_stands_and_an_edited_one_does_not_again() {
    let nothing = lmap(json!([]), json!([]), json!([]));
    let world = World::new(&nothing).alarm(down(1)).alarm(up(2)).pass(10).edit(&reacting(json!({}), 0));
    let world = world.pass(90).edit(&reacting(json!({"hold-down": 5}), 0)).pass(100);
    assert_eq!((world.reactions("s"), world.stored.len()), (vec!["10 1 raised".to_owned()], 1));
    assert_eq!(world.edit(&nothing).stored, Marks::new());
}

#[test]
fn a_reaction_that_fails_is_not_repeated_and_one_that_flips_its_alarm_is_held_down() {
    let mut failing = reacting(json!({}), 0);
    failing["schedules"]["schedule"][0]["action"][0]["option"] = json!([{"id": "status", "value": "1"}]);
    let full = Alarm { test: None, ..of_type("ippmd", AlarmType::NotRecording, "", Severity::Major) };
    // Each failure raises the same alarm.
    let world = World::new(&failing).alarm(down(1)).alarm(full.clone()).alarm(full).pass(999);
    assert_eq!(world.counts("s")[0], [2, 0, 0, 2]);

    let mut world = World::new(&reacting(json!({}), 0)).alarm(down(1));
    for _ in 0..200 {
        let is_raised = detail(world.results.last().unwrap(), "state") == Some("raised");
        world = world.alarm(if is_raised { up(1) } else { down(1) }).pass(1);
    }
    assert_eq!(world.starts("s"), [0, 60, 120, 180]);
}

#[test]
fn what_cannot_be_honoured_is_refused() {
    let refusal = |events: Vec<Value>| {
        let after = tree(&json!({"ietf-lmap-control:lmap": {"events": {"event": events}}}).to_string());
        let change = Change { before: Node::empty(&SCHEMA.root), after, forced: false };
        Delta::read(&change).err().map(|error| error.to_string())
    };
    let many = |count| (0..count).map(|number| on_alarm(&format!("e{number}"), json!({}))).collect();
    assert_eq!(refusal(many(64)), None);
    assert!(refusal(many(65)).unwrap().contains("at most 64 events"));
    let unclosed = on_alarm("e", json!({"qualifier-match": "("}));
    assert!(refusal(vec![unclosed]).unwrap().contains("cannot be used"));
}
