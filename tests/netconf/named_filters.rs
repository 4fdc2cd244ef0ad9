//! The filters of `/filters`, and the subscriptions that name them (RFC 8639, Section 2.2).

use crate::common::{NC, wait_until};
use crate::lab::*;
use crate::push::{contents, of, patch};
use crate::replay::{mark, number};
use crate::subscriptions::{establish, listed, request};

const BY_NAME: &str = "<stream>NETCONF</stream><stream-filter-name>f</stream-filter-name>";

fn stream_filter(operation: &str, content: &str) -> String {
    format!(
        "<filters xmlns='{SUBSCRIBED}'><stream-filter xmlns:nc='{NC}' nc:operation='{operation}'>\
         <name>f</name>{content}</stream-filter></filters>"
    )
}

fn selection_filter(select: &str) -> String {
    format!(
        "<filters xmlns='{SUBSCRIBED}'><selection-filter xmlns='{PUSH}'><filter-id>s</filter-id>\
         <datastore-xpath-filter xmlns:l='{LAB}'>{select}</datastore-xpath-filter></selection-filter></filters>"
    )
}

#[test]
fn a_subscription_follows_its_named_filter_until_that_is_deleted() {
    let (agent, mut manager) = start();
    let logins =
        format!("<stream-subtree-filter><netconf-session-start xmlns='{EVENTS}'/></stream-subtree-filter>");
    manager.edit(&stream_filter("create", &logins));
    let mut client = agent.connect();
    let id = establish(&mut client, BY_NAME);
    assert_eq!(listed(&mut manager, id).unwrap().text("stream-filter-name"), "f");
    mark(&mut manager, 1);
    let _other = agent.connect();
    next_event(&mut client, "netconf-session-start");

    let changes = format!(
        "<stream-xpath-filter xmlns:e='{EVENTS}'>/e:netconf-config-change[contains(., 'lab')]</stream-xpath-filter>"
    );
    manager.edit(&stream_filter("replace", &changes));
    assert_eq!(next_event(&mut client, "subscription-modified").text("stream-filter-name"), "f");
    mark(&mut manager, 2);
    assert_eq!(number(&next_event(&mut client, "netconf-config-change")), 2);

    manager.edit(&stream_filter("delete", ""));
    assert!(
        next_event(&mut client, "subscription-terminated").text("reason").ends_with("filter-unavailable")
    );
    wait_until("the subscription is unlisted", || listed(&mut manager, id).is_none());
    let error = refused(&mut client, &request("establish", BY_NAME), "invalid-value");
    assert_eq!(error.app_tag, "ietf-subscribed-notifications:filter-unsupported");
}

#[test]
fn a_named_selection_survives_a_restart_and_a_change_to_it_is_pushed() {
    let (mut agent, mut client) = start();
    client.edit(&(selection_filter("/l:lab/l:motto") + &lab("<motto>m</motto><tag>t</tag>")));
    agent.restart();
    let mut client = agent.connect();
    let inline = of("running", "", "<on-change/>");
    let (start, end) = (inline.find("<datastore-xpath").unwrap(), inline.find("<on-change").unwrap());
    let reference = format!("<selection-filter-ref xmlns='{PUSH}'>s</selection-filter-ref>");
    establish(&mut client, &inline.replace(&inline[start..end], &reference));
    assert_eq!(contents(&mut client), "lab{motto=m}");

    client.edit(&selection_filter("/l:lab/l:tag"));
    assert_eq!(next_event(&mut client, "subscription-modified").text("selection-filter-ref"), "s");
    assert_eq!(patch(&mut client), ["delete /lab:lab/motto", "create /lab:lab/tag=t tag=t"]);
}

#[test]
fn events_that_a_subscriber_is_not_woken_for_count_as_excluded() {
    let (agent, mut manager) = start();
    manager.edit(&stream_filter(
        "create",
        "<stream-xpath-filter>/netconf-config-change[datastore = 'startup']</stream-xpath-filter>",
    ));
    let mut client = agent.connect();
    let id = establish(&mut client, BY_NAME);
    (0..3).for_each(|number| mark(&mut manager, number));
    wait_until("all three are counted", || {
        let receiver = listed(&mut manager, id).unwrap().at("receivers/receiver").clone();
        ["excluded-event-records", "sent-event-records"].map(|leaf| receiver.value::<u64>(leaf)) == [3, 0]
    });
}
