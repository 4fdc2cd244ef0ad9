//! Replay from the stored log (RFC 5277, Section 3.3, and RFC 8639, Section 2.4.2.1).

use chrono::{DateTime, FixedOffset, Utc};

use crate::common::{Client, Xml};
use crate::lab::*;
use crate::subscriptions::{CHANGES, establish, request};

const LONG_AGO: &str = "2000-01-01T00:00:00Z";

/// Makes a change whose event bears the number `n`.
pub fn mark(client: &mut Client, n: usize) {
    client.edit(&lab(&port(&n.to_string(), "")));
}

/// The number of the change that `event` tells of.
#[track_caller]
pub fn number(event: &Xml) -> usize {
    event.text("edit/target").split(['\'', '"']).nth(1).unwrap().parse().unwrap()
}

fn replay(client: &mut Client, start: &str, stop: Option<&str>) {
    let filter = format!("<filter>{}</filter>", event_filter("netconf-config-change"));
    let stop = stop.map(|time| format!("<stopTime>{time}</stopTime>")).unwrap_or_default();
    client.ok(&create_subscription(&format!("{filter}<startTime>{start}</startTime>{stop}")));
}

/// The numbers of the changes that come before the event called `end`.
#[track_caller]
fn numbers_until(client: &mut Client, end: &str) -> Vec<usize> {
    let events = std::iter::repeat_with(|| event_of(&client.notification()).clone());
    events.take_while(|event| event.name != end).map(|event| number(&event)).collect()
}

fn start_with_lab(settings: &str) -> (crate::common::Agent, Client) {
    let (agent, mut client) = start_from(builder().settings(settings));
    mark(&mut client, 0);
    (agent, client)
}

#[test]
fn a_manager_that_was_away_misses_nothing_even_across_a_restart() {
    let (mut agent, mut client) = start_with_lab("");
    let since = Utc::now().with_timezone(&FixedOffset::east_opt(-5 * 3600).unwrap()).to_rfc3339();
    (1..4).for_each(|n| mark(&mut client, n));
    agent.restart();
    let mut client = agent.connect();
    mark(&mut client, 4);
    replay(&mut client, &since, None);
    assert_eq!(numbers_until(&mut client, "replayComplete"), [1, 2, 3, 4]);
    mark(&mut client, 5);
    assert_eq!(number(&next_event(&mut client, "netconf-config-change")), 5);
}

#[test]
fn a_replayed_event_is_the_same_as_it_was_live() {
    let (agent, mut client) = start_with_lab("");
    client.subscribe("");
    mark(&mut client, 1);
    let live = client.notification();
    let mut late = agent.connect();
    replay(&mut late, live.text("eventTime"), None);
    assert_eq!(format!("{:?}", late.notification()), format!("{live:?}"));
}

#[test]
fn events_during_a_replay_come_once_and_in_order() {
    let (agent, mut editor) = start_with_lab("");
    let since = from_now(0);
    (1..60).for_each(|n| mark(&mut editor, n));
    let mut client = agent.connect();
    std::thread::scope(|scope| {
        scope.spawn(|| (60..120).for_each(|n| mark(&mut editor, n)));
        replay(&mut client, &since, None);
        let mut seen = numbers_until(&mut client, "replayComplete");
        while seen.last() != Some(&119) {
            seen.push(number(&next_event(&mut client, "netconf-config-change")));
        }
        assert_eq!(seen, (1..120).collect::<Vec<_>>());
    });
}

#[test]
fn a_stop_time_ends_the_subscription_and_not_the_session() {
    let (_agent, mut client) = start_with_lab("");
    let since = from_now(0);
    mark(&mut client, 1);
    let until = from_now(0);
    mark(&mut client, 2);
    replay(&mut client, &since, Some(&until));
    assert_eq!(numbers_until(&mut client, "replayComplete"), [1]);
    let end = next_event(&mut client, "notificationComplete");
    assert_eq!(end.namespace, "urn:ietf:params:xml:ns:netmod:notification");

    let soon = from_now(500);
    replay(&mut client, &until, Some(&soon));
    assert_eq!(numbers_until(&mut client, "replayComplete"), [2]);
    next_event(&mut client, "notificationComplete");
    assert!(Utc::now() >= soon.parse::<DateTime<Utc>>().unwrap());
}

#[test]
fn the_log_is_bounded_and_says_what_it_has_lost() {
    let (_agent, mut client) = start_with_lab("[datastore]\nreplay-events = 10");
    (1..=40).for_each(|n| mark(&mut client, n));
    let reply = client
        .reply(&request("establish", &format!("{CHANGES}<replay-start-time>{LONG_AGO}</replay-start-time>")));
    assert_eq!(numbers_until(&mut client, "replay-completed"), (31..=40).collect::<Vec<_>>());
    let streams = client.get(&format!("<streams xmlns='{SUBSCRIBED}'/>"));
    assert_eq!(reply.text("replay-start-time-revision"), streams.text("streams/stream/replay-log-aged-time"));
}

#[test]
fn an_established_subscription_replays_too() {
    let (_agent, mut client) = start_with_lab("");
    let since = from_now(0);
    mark(&mut client, 1);
    let id = establish(&mut client, &format!("{CHANGES}<replay-start-time>{since}</replay-start-time>"));
    assert_eq!(number(&next_event(&mut client, "netconf-config-change")), 1);
    assert_eq!(next_event(&mut client, "replay-completed").value::<u32>("id"), id);
    mark(&mut client, 2);
    assert_eq!(number(&next_event(&mut client, "netconf-config-change")), 2);
}
