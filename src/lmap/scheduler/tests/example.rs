//! The configuration that RFC 8194 gives in Appendix B.

use super::*;

/// The appendix means `E1` to be hourly, and gives it an interval of 3,600,000 seconds.
fn example(interval: u32) -> Value {
    let option = |name: &str, value: &str| json!([{"id": name, "name": name, "value": value}]);
    let trace = |name: &str, target| json!({"name": name, "task": "traceroute", "option": option("target", target), "destination": ["S3"]});
    json!({
        "agent": {"agent-id": "550e8400-e29b-41d4-a716-446655440000", "report-agent-id": true},
        "tasks": {"task": [
            {"name": "update-ping-targets", "program": "fping-update-targets"},
            {"name": "ping-all-targets", "program": "fping"},
            {"name": "traceroute", "program": "mtr", "option": [{"id": "csv", "name": "--csv"}]},
            {"name": "report", "program": "lmap-report"},
            {"name": "ippm-udp-latency-client", "program": "ippm-udp-latency", "tag": ["active"],
             "function": [{"uri": "urn:example:tbd", "role": ["client"]}]},
        ]},
        "schedules": {"schedule": [
            {"name": "S1", "start": "E1", "execution-mode": "sequential", "suppression-tag": ["measurement:ping"],
             "action": [
                {"name": "A1", "task": "update-ping-targets"},
                {"name": "A2", "task": "ping-all-targets", "destination": ["S3"]},
            ]},
            {"name": "S2", "start": "E1", "execution-mode": "parallel",
             "suppression-tag": ["measurement:traceroute"],
             "action": [trace("A1", "2001:db8::1"), trace("A2", "2001:db8::2")]},
            {"name": "S3", "start": "E2", "action": [
                {"name": "A1", "task": "report", "option": option("collector", "https://collector.example.com/")},
            ]},
        ]},
        "suppressions": {"suppression": [
            {"name": "orphaned", "start": "controller-lost", "end": "controller-connected",
             "match": ["measurement:*"]},
        ]},
        "events": {"event": [
            {"name": "E1", "random-spread": 60, "periodic": {
                "interval": interval, "start": "2016-09-01T00:00:00+00:00", "end": "2016-11-01T00:00:00+00:00",
            }},
            {"name": "E2", "calendar": {
                "month": ["*"], "day-of-week": ["monday"], "day-of-month": ["*"],
                "hour": [4], "minute": [0], "second": [0], "timezone-offset": "+00:00",
            }},
            {"name": "controller-lost", "controller-lost": [null]},
            {"name": "controller-connected", "controller-connected": [null]},
        ]},
    })
}

/// The times of the events behind the runs of one action.
fn events(world: &World, schedule: &str, action: &str) -> Vec<String> {
    let runs = world.of(schedule).filter(|result| result.action.as_deref() == Some(action));
    runs.map(|result| result.event.unwrap().to_string()).collect()
}

#[test]
fn ours_is_the_published_example() {
    let Some(folder) = std::env::var_os("IPPMD_PUBLISHED_EXAMPLES") else {
        return crate::testing::skip(
            " IPPMD_PUBLISHED_EXAMPLES does not name a folder of the published examples",
        );
    };
    let published = std::fs::read_to_string(std::path::Path::new(&folder).join("lmap-b-config.xml")).unwrap();
    assert_eq!(tree(&published), World::new(&example(3_600_000)).tree);
}

#[test]
fn as_published_it_measures_twice_and_reports_on_mondays() {
    let world = World::starting("2016-08-31T12:00:00Z", 256, &example(3_600_000)).pass(92 * 86_400);
    // 3,600,000 seconds are 41 days and 16 hours.
    for (schedule, action) in [("S1", "A1"), ("S1", "A2"), ("S2", "A1"), ("S2", "A2")] {
        assert_eq!(events(&world, schedule, action), ["2016-09-01T00:00:00Z", "2016-10-12T16:00:00Z"]);
    }
    let mondays = [(9, [5, 12, 19, 26].as_slice()), (10, &[3, 10, 17, 24, 31]), (11, &[7, 14, 21, 28])];
    let mondays = mondays
        .map(|(month, days)| days.iter().map(move |day| format!("2016-{month:02}-{day:02}T04:00:00Z")));
    assert_eq!(events(&world, "S3", "A1"), mondays.into_iter().flatten().collect::<Vec<_>>());
    assert!(world.of("S3").all(|result| Some(result.start) == result.event));
}

#[test]
fn as_meant_it_measures_in_every_hour_of_september() {
    let world = World::starting("2016-08-31T23:30:00Z", 256, &example(3600)).pass(30 * 86_400);
    let hours =
        (1..=30).flat_map(|day| (0..24).map(move |hour| format!("2016-09-{day:02}T{hour:02}:00:00Z")));
    let hours: Vec<_> = hours.collect();
    assert_eq!([events(&world, "S1", "A2"), events(&world, "S2", "A1")], [hours.clone(), hours]);
    assert_eq!(world.counts("S1"), [[720, 0, 0, 0]; 3]);

    // The spread is drawn for the event, so both schedules have the same; and it covers its range evenly.
    let delays = |schedule| -> Vec<_> {
        world.of(schedule).map(|it| it.start - it.event.unwrap()).step_by(2).collect()
    };
    assert_eq!(delays("S1"), delays("S2"));
    let within =
        |quarter: i64| delays("S1").iter().filter(|delay| delay.div_euclid(15 * SECOND) == quarter).count();
    let quarters = [0, 1, 2, 3].map(within);
    assert!(
        quarters.iter().sum::<usize>() == 720 && quarters.iter().all(|count| *count > 140),
        "{quarters:?}"
    );
}
