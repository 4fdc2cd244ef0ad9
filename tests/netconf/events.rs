//! `<create-subscription>` (RFC 5277), and the base notifications (RFC 6470).

use chrono::{DateTime, Utc};

use crate::common::{ADMIN, Client, Framing, NC, Xml};
use crate::lab::*;
use crate::{BULKY, assert_serves};

const CHANGE: &str = "netconf-config-change";

#[test]
fn a_change_is_announced_with_its_author_and_its_edits() {
    let (agent, mut watcher) = start();
    let mut editor = agent.connect();
    editor.edit(&lab(&format!("<motto>m</motto>{}{}", port("a", ""), port("b", ""))));
    watcher.subscribe("");

    let before = Utc::now() - chrono::TimeDelta::seconds(1);
    editor.edit(&lab(&format!("<motto>n</motto>{}{}", port_to("delete", "a", ""), port("c", "<dhcp/>"))));
    let notification = watcher.notification();
    assert!((before..Utc::now()).contains(&notification.value::<DateTime<Utc>>("eventTime")));
    let event = event_of(&notification);
    assert_eq!((&*event.namespace, &*event.name), (EVENTS, CHANGE));
    let author = format!("session-id={} source-host=127.0.0.1 username={ADMIN}", editor.session_id());
    assert_eq!(event.at("changed-by").outline(), author);
    let edits: Vec<_> = changes(event).into_iter().map(|edit| edit.replace("merge", "replace")).collect();
    assert_eq!(edits, ["create /lab/port[name='c']", "delete /lab/port[name='a']", "replace /lab/motto"]);
}

#[test]
fn what_changes_nothing_in_running_is_not_announced() {
    let (_agent, mut client) = start();
    client.edit(&motto("m"));
    client.subscribe("");
    client.edit(&motto("m"));
    client.ok("<commit/>");
    client.edit_error(&lab(&port("a", "<peer>b</peer>")));
    client.ok(&edit("candidate", &lab("<tag>t</tag>")));
    client.ok(&edit("candidate", &lab("<open>true</open>")));
    client.ok("<commit/>");
    assert_eq!(changes(&next_event(&mut client, CHANGE)), ["create /lab/open", "create /lab/tag[.='t']"]);
}

#[test]
fn sessions_are_announced_with_the_way_they_end() {
    let (agent, mut watcher) = start();
    watcher.subscribe("");
    for reason in ["closed", "killed", "dropped"] {
        let client = agent.connect();
        let who = format!("session-id={} source-host=127.0.0.1", client.session_id());
        assert_eq!(
            next_event(&mut watcher, "netconf-session-start").outline(),
            format!("{who} username={ADMIN}")
        );
        let mut killer = String::new();
        match reason {
            "closed" => client.close(),
            "killed" => {
                watcher.ok(&kill(client.session_id()));
                killer = format!("killed-by={} ", watcher.session_id());
            }
            _ => drop(client),
        }
        let expected = format!("{killer}{who} termination-reason={reason} username={ADMIN}");
        assert_eq!(next_event(&mut watcher, "netconf-session-end").outline(), expected);
    }
    let rude = Client::silent(agent.log_in(ADMIN).netconf(), Framing::EndOfMessage);
    rude.send("<hello/>");
    assert_eq!(watcher.event("netconf-session-end").text("termination-reason"), "bad-hello");
}

#[test]
fn a_filter_picks_whole_events_in_either_namespace() {
    let (agent, mut admin) = start_from(builder().user("second", "administrator = true"));
    let mut second = agent.connect_as("second");
    admin.edit(&lab("<tag>t</tag>"));
    let subtree =
        format!("<{CHANGE} xmlns='{EVENTS}'><changed-by><username>second</username></changed-by></{CHANGE}>");
    let select =
        format!("xmlns:e='{EVENTS}' type='xpath' select=\"/e:{CHANGE}[e:changed-by/e:username='second']\"");
    let watchers = [
        format!("<filter type='subtree'>{subtree}</filter>"),
        format!("<filter xmlns='{NC}' type='subtree'>{subtree}</filter>"),
        format!("<filter nc:type='subtree'>{subtree}</filter>"),
        format!("<stream>NETCONF</stream><filter {select}/>"),
        format!("<nc:filter xmlns:e='{EVENTS}' nc:type='xpath' nc:select=\"//e:username = 'second'\"/>"),
    ]
    .map(|filter| {
        let mut watcher = agent.connect();
        watcher.ok(&create_subscription(&filter));
        watcher
    });
    admin.edit(&site("Oslo"));
    second.edit(&motto("m"));
    for mut watcher in watchers {
        assert_eq!(changes(&next_event(&mut watcher, CHANGE)), ["create /lab/motto"]);
    }
}

#[test]
fn a_faulty_request_subscribes_to_nothing() {
    let (_agent, mut client) = start();
    let (start, stop) = (
        |at| format!("<startTime>{}</startTime>", from_now(at)),
        |at| format!("<stopTime>{}</stopTime>", from_now(at)),
    );
    for (parameters, tag, culprit) in [
        (stop(60_000), "missing-element", "startTime"),
        (start(-1000) + &stop(-2000), "bad-element", "stopTime"),
        (start(600_000), "bad-element", "startTime"),
    ] {
        let error = refused(&mut client, &create_subscription(&parameters), tag);
        assert_eq!((&*error.kind, error.xml.text("error-info/bad-element")), ("protocol", culprit));
    }
    for parameters in ["<stream>gossip</stream>", "<startTime>noon</startTime>", &xpath("/l:lab[")] {
        refused_as(
            &mut client,
            &create_subscription(parameters),
            &["invalid-value", "bad-element", "bad-attribute"],
        );
    }
    client.subscribe("");
    refused_as(&mut client, &create_subscription(""), &["operation-failed", "in-use"]);
}

#[test]
fn the_ok_comes_first_and_no_message_lands_inside_another() {
    let (agent, mut editor) = start();
    std::thread::scope(|scope| {
        let watching = scope.spawn(|| {
            for framing in [Framing::Chunked, Framing::EndOfMessage].repeat(2) {
                let mut client = agent.connect_with(ADMIN, framing);
                client.send_rpc(&create_subscription(""));
                assert!(Xml::parse(&client.receive().unwrap()).has("ok"));
                client.notification();
                (0..10).for_each(|_| assert!(client.data(BULKY).text.trim_end().ends_with('}')));
                assert_serves(&mut client);
            }
        });
        (0..).take_while(|_| !watching.is_finished()).for_each(|n| editor.edit(&motto(n)));
    });
}

#[test]
fn the_streams_are_listed_both_ways() {
    let (_agent, mut client) = start();
    let data = client.get(&format!(
        "<netconf xmlns='urn:ietf:params:xml:ns:netmod:notification'/><streams xmlns='{SUBSCRIBED}'/>"
    ));
    let (old, new) =
        (data.at("netconf/streams/stream[name=NETCONF]"), data.at("streams/stream[name=NETCONF]"));
    assert!(old.text("replaySupport") == "true" && new.has("replay-support"));
    assert_eq!(old.text("replayLogCreationTime"), new.text("replay-log-creation-time"));
}
